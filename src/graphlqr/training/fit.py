"""One Lightning fit over a stack of realizations."""

import logging
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.rollout.engines import Engine, Task
from graphlqr.training.data import InitialStates, Source, updates_per_epoch
from graphlqr.training.module import ControllerModule, Member
from graphlqr.training.penalties import Penalty


class Learner(NamedTuple):
    source: Source
    controller: Controller
    penalty: Penalty
    law: Controller
    """What runs on the source's system. It shares the controller's weights."""


class Trained(NamedTuple):
    weights: dict[str, np.ndarray]
    facts: dict[str, Any]
    """Columns for the results."""
    history: np.ndarray
    """Rows of update, training cost and validation cost."""
    multipliers: np.ndarray | None = None


class _Progress(pl.Callback):
    def __init__(self, advance: Callable[[float], object], share: float) -> None:
        self.advance, self.share = advance, share

    def on_train_batch_end(self, *arguments: Any, **options: Any) -> None:
        self.advance(self.share)


def fit(
    config: Config,
    learners: Sequence[Learner],
    kind: type[Engine],
    threads: int,
    logger: Logger | None = None,
    advance: Callable[[float], object] = lambda realizations: None,
) -> list[Trained]:
    """Train, and return the best validated weights: one result each, or one for a family."""
    sources = [learner.source for learner in learners]
    systems = [source.system for source in sources]
    laws = [learner.law for learner in learners]
    engine = kind(Task(systems, laws, config.trainer, config.steps, threads))
    members = [
        Member(x.controller, x.penalty, engine.model(i), x.law) for i, x in enumerate(learners)
    ]
    module = ControllerModule(config, members, engine)
    module.to(torch.float32 if config.trainer.precision == 32 else torch.float64)
    owners = learners[: len(module.best_score)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        trainer = _trainer(config, logger, _Progress(advance, len(owners) / module.updates))
        try:
            trainer.fit(module, datamodule=InitialStates(config, sources))
        except SystemExit:
            # Lightning turns Ctrl-C into an exit, which a sweep could not tell from a failed job.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
    history = np.stack(module.history, axis=1)
    return [
        Trained(
            owner.controller.weights(),
            {
                "engine": kind.name,
                "validation_cost": float(module.best_cost[i]),
                "best_update": int(module.best_update[i]),
                "failed_updates": int(module.failed_updates[i]),
            },
            history[i],
            owner.penalty.multipliers(),
        )
        for i, owner in enumerate(owners)
    ]


def is_main_process(config: Config) -> bool:
    """Under DDP, only the first process evaluates, stores and logs."""
    if config.trainer.devices * config.trainer.num_nodes == 1:
        return True
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in ranks)


def _trainer(config: Config, logger: Logger | None, progress: _Progress) -> pl.Trainer:
    options, data = config.trainer, config.data
    processes = options.devices * options.num_nodes
    if any(size % processes for size in (data.train, data.batch_size, data.validation)):
        raise GraphlqrError(
            f"data.train, data.batch_size and data.validation must be multiples of the "
            f"{processes} processes, so that each gets an equal share"
        )
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        return pl.Trainer(
            accelerator=options.accelerator,
            devices=options.devices,
            num_nodes=options.num_nodes,
            strategy="ddp" if processes > 1 else "auto",
            # A lone process inside a Slurm job must not take over submitit's signals.
            plugins=None if processes > 1 else LightningEnvironment(),
            max_epochs=options.max_epochs,
            max_steps=(options.max_epochs or 0) * updates_per_epoch(config),
            val_check_interval=options.val_check_interval,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            inference_mode=False,
            logger=logger or False,
            callbacks=[progress],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise GraphlqrError(f"trainer: {error}") from None
