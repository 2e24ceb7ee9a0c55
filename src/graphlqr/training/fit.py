"""One Lightning fit over a stack of realizations."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.profilers import AdvancedProfiler, PyTorchProfiler, SimpleProfiler
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from graphlqr.components import target_of
from graphlqr.config import Config
from graphlqr.errors import GraphlqrError
from graphlqr.rollout.engines import Engine, Task
from graphlqr.training.data import InitialStates
from graphlqr.training.learner import Learner, Trained, updates_per_epoch
from graphlqr.training.module import ControllerModule, Member
from graphlqr.training.processes import is_lone

_PROFILERS: dict[str | None, Any] = {
    "simple": SimpleProfiler,
    "advanced": AdvancedProfiler,
    "pytorch": PyTorchProfiler,
}


class _Progress(pl.Callback):
    def __init__(self, advance: Callable[[float], object], share: float) -> None:
        self.advance, self.share = advance, share

    def on_train_batch_end(self, *arguments: Any, **options: Any) -> None:
        self.advance(self.share)


class _LeaveSigterm(pl.Callback):
    """Lightning takes SIGTERM for a request to stop at the next batch.

    That is too late for a user, and wrong under submitit: Slurm sends it before it requeues.
    """

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_fit_start(self, *arguments: Any, **options: Any) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    on_train_start = on_fit_start


def prepared(
    config: Config, learners: Sequence[Learner], kind: type[Engine], threads: int
) -> tuple[ControllerModule, InitialStates]:
    sources = [learner.source for learner in learners]
    systems, laws = [source.system for source in sources], [learner.law for learner in learners]
    engine = kind(Task(systems, laws, config.trainer, config.steps, threads))
    members = [
        Member(x.controller, x.penalty, engine.model(i), x.law) for i, x in enumerate(learners)
    ]
    module = ControllerModule(config, members, engine)
    module.to(torch.float32 if config.trainer.precision == 32 else torch.float64)
    return module, InitialStates(config, sources)


def fit(
    config: Config,
    learners: Sequence[Learner],
    kind: type[Engine],
    threads: int,
    logger: Logger | None = None,
    advance: Callable[[float], object] = lambda realizations: None,
    folder: Path | None = None,
) -> list[Trained]:
    """Train, and return the best validated weights: one result each, or one for a family.

    Profiles, and whatever callbacks write, go under ``folder``.
    """
    module, data = prepared(config, learners, kind, threads)
    module.curves, owners = logger, learners[: len(module.best_score)]
    progress = _Progress(advance, len(owners) / module.updates)
    own = (folder or Path()) / "lightning" / str(learners[0].source.realization)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        trainer = _trainer(config, logger, progress, own)
        try:
            trainer.fit(module, datamodule=data)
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


def callbacks_of(config: Config) -> list[pl.Callback]:
    """New ones for each fit."""
    made = []
    for name, entry in config.trainer.callbacks.items():
        kind = target_of(entry) if "_target_" in entry else None
        if not (isinstance(kind, type) and issubclass(kind, pl.Callback)):
            raise GraphlqrError(f"trainer.callbacks.{name} needs a _target_ that is a Callback")
        try:
            made.append(kind(**{key: value for key, value in entry.items() if key != "_target_"}))
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise GraphlqrError(f"trainer.callbacks.{name}: {error}") from None
    return made


def _trainer(
    config: Config, logger: Logger | None, progress: _Progress, folder: Path
) -> pl.Trainer:
    options, data = config.trainer, config.data
    processes = options.devices * options.num_nodes
    if any(size % processes for size in (data.train, data.batch_size, data.validation)):
        raise GraphlqrError(
            f"data.train, data.batch_size and data.validation must be multiples of the "
            f"{processes} processes, so that each gets an equal share"
        )
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    own, profiler = callbacks_of(config), _PROFILERS.get(options.profiler)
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
            # The module logs its own curves, which is quicker. Callbacks may need the logger.
            logger=logger if own and logger else False,
            callbacks=[progress, _LeaveSigterm(), *own] if is_lone(config) else [progress, *own],
            enable_checkpointing=any(isinstance(each, pl.callbacks.Checkpoint) for each in own),
            profiler=profiler and profiler(dirpath=folder, filename="profile"),
            default_root_dir=folder,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise GraphlqrError(f"trainer: {error}") from None
