"""Lightning's loggers, as a job uses them."""

import importlib.util
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from pytorch_lightning.utilities.rank_zero import rank_zero_only

from graphlqr.config import Config
from graphlqr.errors import require

_JOB_OVER = "finished"


class _OneBoard(TensorBoardLogger):
    """It stays open between a job's fits. Opened again within a second, it would lose its file."""

    def finalize(self, status: str) -> None:
        if status == _JOB_OVER:
            super().finalize(status)


def opened_logger(config: Config, folder: Path, wandb_run: Any, closing: ExitStack) -> Logger:
    # Lightning mutes the loggers of any process whose environment gives it another rank.
    rank_zero_only.rank = 0  # type: ignore[attr-defined]
    if wandb_run is not None:
        return WandbLogger(experiment=wandb_run)
    if config.logger.name == "tensorboard" and not importlib.util.find_spec("tensorboard"):
        require("tensorboardX", "tensorboard", "logger=tensorboard")
    writer = CSVLogger if config.logger.name == "csv" else _OneBoard
    logger = writer(folder, name="logs", version=f"{config.shard}-{os.getpid()}")
    closing.callback(logger.finalize, _JOB_OVER)
    return logger
