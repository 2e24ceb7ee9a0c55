"""What goes into a fit and what comes out. A job that only designs never has to load Lightning."""

from typing import Any, NamedTuple

import numpy as np

from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.systems.system import System
from graphlqr.training.penalties import Penalty


class Source(NamedTuple):
    """Whose states to draw. ``member`` tells apart the systems of a training family."""

    system: System
    realization: int
    member: int = 0
    origin: System | None = None
    """The plant that ``system`` augments. The states that were added start at zero.
    For a true plant, it is the design model."""

    @property
    def drawn_on(self) -> System:
        """The plant whose initial states training starts from."""
        if self.origin is None or not self.system.is_linear_quadratic:
            return self.system
        return self.origin


class Learner(NamedTuple):
    source: Source
    controller: Controller
    penalty: Penalty
    law: Controller
    """What runs on the source's system. It shares the controller's weights."""
    price: float | None = None
    """On coming near a bound, where an earlier fit has found one."""
    least: float | None = None
    """The optimum's cost, if this is one of several plants that share a controller."""


class Trained(NamedTuple):
    weights: dict[str, np.ndarray]
    facts: dict[str, Any]
    """Columns for the results."""
    history: np.ndarray
    """Rows of update, training cost and validation cost."""
    multipliers: np.ndarray | None = None
    price: float | None = None


def rollout_length(config: Config) -> int:
    """The states in a training rollout. Validation always runs the whole horizon."""
    return min(config.trainer.rollout or config.steps, config.steps)


def updates_per_epoch(config: Config) -> int:
    return -(-config.data.train // config.data.batch_size)
