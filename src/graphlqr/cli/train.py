"""``graphlqr-train``."""

import contextlib
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from graphlqr.cli.common import job_labels, plain_values, preload, run_job
from graphlqr.cli.launch import launch
from graphlqr.errors import GraphlqrError


def job(config: DictConfig) -> None:
    def work(folder: Path) -> Any:
        from graphlqr.config import Config

        values, labels = plain_values(config), job_labels(folder, config)
        trainer = Config.parse(values).trainer
        if labels and trainer.devices * trainer.num_nodes > 1:
            raise GraphlqrError("DDP runs one config at a time; spread a sweep with shards")
        if values["logger"]["name"] == "wandb":
            # wandb.init imports this, which takes a second longer once torch's modules are loaded.
            with contextlib.suppress(ImportError):
                preload("wandb.apis.public")
        preload("graphlqr.pipeline.train")
        from graphlqr.pipeline.train import train

        return train(folder, **labels, **values)

    run_job(work, config)


def main() -> None:
    launch(job, "train")
