"""The one loop in which a controller steps a plant:

    y = h(x) + measurement error − set point,    (v, m⁺) = law(y, m),
    u = v clipped to the actuators' range,       x⁺ = f(x, u, d) + process noise.

It is eager torch, on any device and in any precision. Every reported figure that needs a simulation
comes from it, and the faster engines of ``rollout`` are tested against it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from graphlqr.controllers.base import Controller
from graphlqr.plants.plant import External, Plant


class Step(NamedTuple):
    x: Tensor
    u: Tensor | None
    memory: Tensor
    """What the controller remembered before it saw ``x``."""


def trajectory(
    controller: Controller,
    plant: Plant,
    x: Tensor,
    externals: Iterable[External],
    memory: Tensor | None = None,
) -> Iterator[Step]:
    """A step for each of the ``externals``, and then the last state, which has no input."""
    x, law = x.flatten(1), controller.flat_law()
    dynamics, actuators = plant.dynamics, plant.actuators
    if memory is None:
        memory = controller.first_memory(dynamics.measure(x))
    for external in externals:
        y = dynamics.measure(x)
        if external.measurement_error is not None:
            y = y + external.measurement_error
        if external.set_point is not None:
            y = y - external.set_point
        demand, next_memory = law(y, memory)
        u = actuators(demand)
        yield Step(x, u, memory)
        x, memory = dynamics.step(x, u, external.disturbance), next_memory
        if external.process_noise is not None:
            x = x + external.process_noise
    yield Step(x, None, memory)


class Simulation(NamedTuple):
    costs: np.ndarray
    """(batch,)"""
    norms: np.ndarray
    """The Euclidean norm of the state, (horizon, batch)."""

    @property
    def paper_stable(self) -> np.ndarray:
        """The paper's rule: finite, and the norm rises by under 1e-3 a step in the second half."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.isfinite(self.costs) & (np.diff(self._tail, axis=0).mean(axis=0) < 1e-3)

    @property
    def stable(self) -> np.ndarray:
        """Whether the norm has fallen to a thousandth of its start, or below it and falls still."""
        with np.errstate(invalid="ignore", over="ignore"):
            first, last = self.norms[0], self.norms[-1]
            falling = (last < first) & (last < 0.999 * self._tail[0])
            return np.isfinite(self.costs) & (falling | (last <= 1e-3 * first))

    @property
    def _tail(self) -> np.ndarray:
        return self.norms[min(len(self.norms) // 2, len(self.norms) - 2) :]
