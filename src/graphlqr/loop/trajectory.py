"""The one loop in which a controller steps a plant:

    y = h(x) + measurement error − set point,    (v, m⁺) = law(y, m),
    u = v clipped to the actuators' limits,      x⁺ = f(x, u, d) + process noise.

It is eager torch, on any device and in any precision. Every reported figure that needs a simulation
comes from it, and the faster engines of ``rollout`` are tested against it.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, FlatLaw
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
    u: Tensor | None = None,
) -> Iterator[Step]:
    """A step for each of the ``externals``, and then the last state, which has no input.

    To go on from an earlier step, give the ``memory`` and the input ``u`` that came before it.
    """
    x, law = x.flatten(1), controller.flat_law()
    if memory is None:
        memory = controller.first_memory(plant.dynamics.measure(x))
    for external in externals:
        u, next_memory = commanded(law, plant, Step(x, u, memory), external)
        yield Step(x, u, memory)
        x, memory = moved(plant, x, u, external), next_memory
    yield Step(x, None, memory)


def commanded(law: FlatLaw, plant: Plant, now: Step, external: External) -> tuple[Tensor, Tensor]:
    """The input and the next memory. ``now.u`` is the input that came before."""
    y = plant.dynamics.measure(now.x)
    if external.measurement_error is not None:
        y = y + external.measurement_error
    if external.set_point is not None:
        y = y - external.set_point
    demand, memory = law(y, now.memory, external.targets)
    return plant.actuators(demand, now.u), memory


def moved(plant: Plant, x: Tensor, u: Tensor, external: External) -> Tensor:
    x = plant.dynamics.step(x, u, external.disturbance)
    return x if external.process_noise is None else x + external.process_noise


def whole(steps: Iterable[Step]) -> tuple[Tensor, Tensor]:
    """States (batch, steps, states) and inputs (batch, steps − 1, inputs)."""
    *earlier, last = steps
    states = torch.stack([step.x for step in (*earlier, last)], dim=1)
    return states, torch.stack([step.u for step in earlier if step.u is not None], dim=1)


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
