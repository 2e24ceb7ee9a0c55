"""The optimiser and the schedule of its learning rate, from their config entries."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer, lr_scheduler

from graphlqr.components import Component, built, target_of
from graphlqr.config import Config, TrainerConfig
from graphlqr.errors import GraphlqrError

_ENTRY_BY_ENTRY = (
    *("ASGD", "Adadelta", "Adagrad", "Adam", "AdamW", "Adamax"),
    *("NAdam", "RAdam", "RMSprop", "Rprop", "SGD"),
)
_LENGTHS = ("T_max", "total_steps", "total_iters")
"""What schedulers call the number of updates."""


def keeps_realizations_apart(config: Config) -> bool:
    """Whether each weight's update depends on its own gradients alone, so that stacks are safe."""
    if config.optimizer is not None:
        kind = target_of(config.optimizer)
        if not any(kind is getattr(torch.optim, name) for name in _ENTRY_BY_ENTRY):
            return False
    if config.scheduler is None:
        return True
    kind = target_of(config.scheduler)
    return kind.__module__ == lr_scheduler.__name__ and kind is not lr_scheduler.ReduceLROnPlateau


def new_optimizer(config: Config, weights: Iterable[Tensor], rate: float) -> Optimizer:
    betas = config.trainer.betas
    if config.optimizer is None:
        return torch.optim.Adam(weights, rate, betas)
    given: dict[str, Any] = {"lr": rate}
    if betas != TrainerConfig().betas:
        given["betas"] = betas
    optimizer: Optimizer = _made("optimizer", config.optimizer, Optimizer, weights, given)
    return optimizer


def new_scheduler(config: Config, optimizer: Optimizer, updates: int) -> Any:
    """It steps after each update, or ``ReduceLROnPlateau`` after each validation. Or ``None``."""
    if config.scheduler is None:
        if config.trainer.schedule == "constant":
            return None
        return lr_scheduler.CosineAnnealingLR(optimizer, updates)
    takes = inspect.signature(target_of(config.scheduler)).parameters
    known = dict.fromkeys(_LENGTHS, updates) | {"max_lr": optimizer.param_groups[0]["lr"]}
    given = {name: value for name, value in known.items() if name in takes}
    return _made("scheduler", config.scheduler, lr_scheduler.LRScheduler, optimizer, given)


def _made(group: str, entry: Component, base: type, first: Any, given: Mapping[str, Any]) -> Any:
    kind = target_of(entry)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise GraphlqrError(f"{group}: {entry['_target_']} is not a torch {base.__name__}")
    own = {key: value for key, value in entry.items() if key not in ("name", "_target_")}
    options = {**given, **built({k: v for k, v in own.items() if v is not None}, group)}
    constructor: Any = kind
    try:
        return constructor(first, **options)
    except (TypeError, ValueError) as error:
        raise GraphlqrError(f"{group}={entry['name']}: {error}") from None
