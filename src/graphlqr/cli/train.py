"""``graphlqr-train``."""

import contextlib
import math
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from graphlqr.cli.common import drawn, job_labels, plain_values, preload, run_job
from graphlqr.cli.launch import launch
from graphlqr.cli.search import is_search
from graphlqr.errors import GraphlqrError


def job(config: DictConfig) -> float | None:
    """A sweeper that searches, such as Optuna's, gets the validation cost back."""

    def work(folder: Path) -> Any:
        preload("graphlqr.config", "graphlqr.wandb_keys")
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

        return train(folder, figures=drawn, **labels, **values)

    run = run_job(work, config)
    if not is_search(HydraConfig.get().sweeper):
        return None
    from graphlqr.pipeline.objective import validation_cost

    return math.inf if run is None else validation_cost(run)


def main() -> None:
    launch(job, "train")
