"""``graphlqr-train``."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from graphlqr.cli.common import plain_values, preload, run_job
from graphlqr.cli.launch import launch
from graphlqr.errors import GraphlqrError


def job(config: DictConfig) -> None:
    def work(folder: Path) -> Any:
        from graphlqr.config import Config
        from graphlqr.wandb_keys import group_name

        values, hydra = plain_values(config), HydraConfig.get()
        trainer = Config.parse(values).trainer
        labels = {}
        if hydra.mode == RunMode.MULTIRUN:
            if trainer.devices * trainer.num_nodes > 1:
                raise GraphlqrError("DDP runs one config at a time; spread a sweep with shards")
            shard = f" shard {config.shard}" if config.shards > 1 else ""
            group = group_name(Path(hydra.sweep.dir))
            labels = {"name": folder.name + shard, "group": group}
        preload("graphlqr.pipeline.design")
        from graphlqr.pipeline.jobs import train

        return train(folder, **labels, **values)

    run_job(work, config)


def main() -> None:
    launch(job, "train")
