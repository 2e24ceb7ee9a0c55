"""The reference rollout, in eager torch: any controller, any device, any precision."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.config import PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.controllers.operator import Operator
from graphlqr.numerics.linalg import identity_multiple
from graphlqr.systems.system import System, require_states

IDEAL = PlantConfig()


class Plant(nn.Module):
    """A system's dynamics and cost, with the limits and noise levels of a real plant."""

    def __init__(self, system: System, options: PlantConfig = IDEAL) -> None:
        super().__init__()
        self.options = options
        self.A, self.B = Operator(system.A), Operator(system.B)
        self.Q, self.R = (
            None if identity_multiple(weight) == 1 else Operator(weight)
            for weight in (system.Q, system.R)
        )

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        return (self.A(x.flatten(-2)) + self.B(u.flatten(-2))).reshape(x.shape)

    def stage_cost(self, x: Tensor, u: Tensor | None) -> Tensor:
        cost = _quadratic(self.Q, x)
        return cost if u is None else cost + _quadratic(self.R, u)


def _quadratic(weight: Operator | None, signal: Tensor) -> Tensor:
    stacked = signal.flatten(-2)
    return (stacked * (stacked if weight is None else weight(stacked))).sum(-1)


def draw_noise(
    options: PlantConfig, rng: np.random.Generator, horizon: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Unit measurement and process noise, (steps, 2, *shape); empty for a plant with none."""
    return rng.standard_normal((horizon - 1 if options.noisy else 0, 2, *shape))


def trajectory(
    controller: Controller, plant: Plant, x: Tensor, horizon: int, noise: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """The ``horizon`` states, each with the input applied to it; the last has none."""
    law, memory, options = controller.law(), controller.initial_memory(x), plant.options
    noise = noise if options.noisy else None
    for time in range(horizon - 1):
        measured = x if noise is None else x + options.measurement_noise * noise[time, 0]
        u, memory = law(measured, memory)
        if options.actuator_limit is not None:
            u = u.clamp(-options.actuator_limit, options.actuator_limit)
        yield x, u
        x = plant.advance(x, u)
        if noise is not None:
            x = x + options.process_noise * noise[time, 1]
    yield x, None


def rollout_cost(
    controller: Controller, plant: Plant, x: Tensor, horizon: int, noise: Tensor | None = None
) -> Tensor:
    """The cost of each initial state: (batch, N, F) → (batch,)."""
    steps = trajectory(controller, plant, x, horizon, noise)
    return torch.stack([plant.stage_cost(*step) for step in steps]).sum(0)


class Simulation(NamedTuple):
    costs: np.ndarray
    """(batch,)"""
    norms: np.ndarray
    """The Euclidean norm of the state, (horizon, batch)."""

    @property
    def stable(self) -> np.ndarray:
        """Finite, and the norm rises by less than 1e-3 a step, on average over the second half."""
        tail = self.norms[min(len(self.norms) // 2, len(self.norms) - 2) :]
        with np.errstate(invalid="ignore", over="ignore"):
            return np.isfinite(self.costs) & (np.diff(tail, axis=0).mean(axis=0) < 1e-3)


def simulate(
    controller: Controller,
    system: System,
    states: np.ndarray,
    horizon: int = 50,
    plant: PlantConfig = IDEAL,
    noise: np.ndarray | None = None,
) -> Simulation:
    """Run the closed loop in float64 from ``states`` (batch, N, F)."""
    require_states(np.shape(states), system.nodes, system.states)
    model, x = Plant(system, plant), torch.as_tensor(states, dtype=torch.float64)
    disturbances = None if noise is None else torch.from_numpy(noise)
    costs, norms = [], []
    with torch.inference_mode():
        for state, applied in trajectory(controller, model, x, horizon, disturbances):
            costs.append(model.stage_cost(state, applied))
            norms.append(torch.linalg.vector_norm(state, dim=(-2, -1)))
    return Simulation(torch.stack(costs).sum(0).numpy(), torch.stack(norms).numpy())
