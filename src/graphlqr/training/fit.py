"""One Lightning fit over a stack of realizations."""

import json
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

from graphlqr.components import built, target_of
from graphlqr.config import SHAPES_TRAINING, Config
from graphlqr.controllers.factory import seeded
from graphlqr.controllers.probing import code_of
from graphlqr.errors import GraphlqrError
from graphlqr.files import prefixed
from graphlqr.integrity import is_intact
from graphlqr.rollout.engines import Engine, Task
from graphlqr.rollout.mixed import engine_for
from graphlqr.seeds import Stream, generator
from graphlqr.systems.storage import digest, system_digest
from graphlqr.training.checkpoints import FORMAT, KeepProgress, WithoutPickle
from graphlqr.training.data import InitialStates
from graphlqr.training.imitation import Imitation, Student
from graphlqr.training.learner import Learner, Trained
from graphlqr.training.module import ControllerModule, Member
from graphlqr.training.processes import is_lone
from graphlqr.training.tracking import NO_TRACKER, Tracker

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
    task = Task(systems, laws, config.trainer, config.steps, threads)
    optima = [learner.least for learner in learners if learner.least]
    # Only members that share their weights can be split among several engines.
    engine = engine_for(kind, task) if config.trainer.family or optima else kind(task)
    members = [
        Member(x.controller, x.penalty, engine.model(i), x.law) for i, x in enumerate(learners)
    ]
    if config.imitation is not None:
        for member, learner in zip(members, learners, strict=True):
            member.student = Student(learner)
    module = ControllerModule(config, members, engine, optima)
    module.to(torch.float32 if config.trainer.precision == 32 else torch.float64)
    module.bounded_loss.price = learners[0].price or module.bounded_loss.price
    module.data = InitialStates(config, sources)
    if config.imitation is not None:
        module.imitation = Imitation(config, learners)
    return module, module.data


def fit(
    config: Config,
    learners: Sequence[Learner],
    kind: type[Engine],
    threads: int,
    tracker: Tracker = NO_TRACKER,
    advance: Callable[[float], object] = lambda realizations: None,
    folder: Path | None = None,
) -> list[Trained]:
    """Train, and return the best validated weights: one result each, or one for a family.

    Profiles, whatever callbacks write, and a long fit's progress go under ``folder``.
    """
    module, data = prepared(config, learners, kind, threads)
    owners, first = learners[: len(module.best_score)], learners[0].source.realization
    module.curves = tracker.curves_of([owner.source.realization for owner in owners])
    callbacks: list[pl.Callback] = [_Progress(advance, len(owners) / module.updates)]
    own, kept = (folder or Path()) / "lightning" / str(first), None
    if folder is not None:
        kept = folder / "lightning" / f"progress-{_identity(config, learners)}.npz"
        callbacks.append(KeepProgress(kept))
    with warnings.catch_warnings(), seeded(generator(config.seed, first, Stream.DROPOUT)):
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        trainer = _trainer(config, tracker.logger, callbacks, own)
        try:
            trainer.fit(
                module, datamodule=data, ckpt_path=kept if kept and is_intact(kept) else None
            )
        except SystemExit:
            # Lightning turns Ctrl-C into an exit, which a sweep could not tell from a failed job.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
    if kept is not None and trainer.is_global_zero:
        kept.unlink(missing_ok=True)
    history = np.stack(module.history, axis=1)
    return [
        Trained(
            owner.controller.weights(),
            {
                "engine": module.engine.name,
                "validation_cost": float(module.best_cost[i]),
                "best_update": int(module.best_update[i]),
                "failed_updates": int(module.failed_updates[i]),
            },
            history[i],
            owner.penalty.multipliers(),
            module.bounded_loss.price if owner.source.system.has_bounds else None,
        )
        for i, owner in enumerate(owners)
    ]


def _identity(config: Config, learners: Sequence[Learner]) -> str:
    """A name that only the very same fit has: the same keys, systems and first weights."""
    settings = config.model_dump(mode="json", include=set(SHAPES_TRAINING))
    for key in ("stack", "memory_mb", "enable_progress_bar", "profiler"):
        del settings["trainer"][key]
    arrays = {"keys": np.frombuffer(json.dumps([FORMAT, settings]).encode(), np.uint8)}
    for source, controller, *_ in learners:
        own = controller.weights() | {"system": np.array(system_digest(source.drawn_on))}
        if (code := code_of(controller)) is not None:
            own["code"] = code
        arrays |= prefixed(f"{source.realization}/{source.member}/", own)
    return digest(arrays)


def callbacks_of(config: Config) -> list[pl.Callback]:
    """New ones for each fit."""
    made = []
    for name, entry in config.trainer.callbacks.items():
        kind = target_of(entry) if "_target_" in entry else None
        if not (isinstance(kind, type) and issubclass(kind, pl.Callback)):
            raise GraphlqrError(f"trainer.callbacks.{name} needs a _target_ that is a Callback")
        try:
            options = {key: value for key, value in entry.items() if key != "_target_"}
            made.append(kind(**built(options, f"trainer.callbacks.{name}")))
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise GraphlqrError(f"trainer.callbacks.{name}: {error}") from None
    return made


def _trainer(
    config: Config, logger: Logger | None, callbacks: list[pl.Callback], folder: Path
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
            plugins=[WithoutPickle()]
            if processes > 1
            else [WithoutPickle(), LightningEnvironment()],
            max_epochs=options.max_epochs,
            val_check_interval=options.val_check_interval,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            inference_mode=False,
            # The module logs its own curves, which is quicker. Callbacks may need the logger.
            logger=logger if own and logger else False,
            callbacks=[*callbacks, _LeaveSigterm(), *own]
            if is_lone(config)
            else [*callbacks, *own],
            enable_checkpointing=any(isinstance(each, pl.callbacks.Checkpoint) for each in own),
            profiler=profiler and profiler(dirpath=folder, filename="profile"),
            default_root_dir=folder,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise GraphlqrError(f"trainer: {error}") from None
