"""The reference rollout, in eager torch: any controller, any device, any precision."""

from collections.abc import Iterator
from itertools import count
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.config import PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.controllers.operator import Operator
from graphlqr.controllers.scaled import fitted
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import identity_multiple
from graphlqr.systems.features import COSTS, INSTALLATION, NOISE, Feature, require_support
from graphlqr.systems.marginal import marginal_modes, projector
from graphlqr.systems.standard import standard_form
from graphlqr.systems.system import System, flat_states

IDEAL = PlantConfig()
SUPPORTS = NOISE | INSTALLATION | COSTS | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED}


class Plant(nn.Module):
    """A system for torch, on flat states (batch, states) and inputs (batch, inputs).

    Delays and integrators are the controller's part: ``fitted`` adds them.
    """

    bounds: Tensor | None
    process_noise: Tensor | None
    measurement_noise: Tensor | None

    def __init__(self, system: System, options: PlantConfig = IDEAL) -> None:
        super().__init__()
        system = system.under(options)
        require_support("the rollout", system, SUPPORTS)
        self.A, self.B = Operator(system.A), Operator(system.B)
        self.Q, self.R = (
            None if identity_multiple(weight) == 1 else Operator(weight)
            for weight in (system.Q, system.R)
        )
        self.N = None if system.cross_weight is None else Operator(system.cross_weight)
        self.final = None if system.final_cost is None else Operator(system.final_cost)
        self.C = None if system.C is None else Operator(system.C)
        self.is_noisy, self.conserving = system.is_noisy, None
        if system.process_noise is not None and (sums := marginal_modes(system).conserved).size:
            self.conserving = Operator(projector(system, sums))
        vectors = {
            "bounds": system.bounds,
            "process_noise": system.process_noise,
            "measurement_noise": system.measurement_noise,
        }
        for name, values in vectors.items():
            self.register_buffer(name, None if values is None else torch.tensor(values), False)

    def sense(self, x: Tensor, noise: Tensor | None) -> Tensor:
        y = x if self.C is None else self.C(x)
        if noise is None or self.measurement_noise is None:
            return y
        return y + self.measurement_noise * noise[0].flatten(1)[:, : y.shape[1]]

    def clip(self, u: Tensor) -> Tensor:
        return u if self.bounds is None else u.clamp(self.bounds[0], self.bounds[1])

    def advance(self, x: Tensor, u: Tensor, noise: Tensor | None = None) -> Tensor:
        x = self.A(x) + self.B(u)
        if noise is None or self.process_noise is None:
            return x
        kick = self.process_noise * noise[1].flatten(1)[:, : x.shape[1]]
        return x + (kick if self.conserving is None else self.conserving(kick))

    def stage_cost(self, x: Tensor, u: Tensor | None) -> Tensor:
        """The last state has no input."""
        if u is None:
            return _quadratic(self.Q if self.final is None else self.final, x)
        cost = _quadratic(self.Q, x) + _quadratic(self.R, u)
        if self.N is not None:
            cost = cost + 2 * (x * self.N(u)).sum(-1)
        return cost


def _quadratic(weight: Operator | None, signal: Tensor) -> Tensor:
    return (signal * (signal if weight is None else weight(signal))).sum(-1)


def draw_noise(system: System, rng: np.random.Generator, horizon: int, batch: int) -> np.ndarray:
    """Unit measurement and process noise, (steps, 2, batch, states); no steps if there is none.

    With more measurements than states, the last axis is that long. It is drawn in standard order.
    """
    shape = (horizon - 1 if system.is_noisy else 0, 2, batch, max(system.order, system.outputs))
    noise, frame = rng.standard_normal(shape), standard_form(system).frame
    for part, axis in enumerate((frame.y, frame.x)) if len(noise) else ():
        if (np.diff(axis.order) == 1).all():
            continue
        noise[:, part, :, axis.order] = np.moveaxis(
            noise[:, part, :, : len(axis.order)], -1, 0
        ).copy()
    return noise


class Step(NamedTuple):
    x: Tensor
    u: Tensor | None
    memory: Tensor
    """What the controller remembered before it saw ``x``."""


def trajectory(
    controller: Controller,
    plant: Plant,
    x: Tensor,
    horizon: int | None,
    noise: Tensor | None = None,
    memory: Tensor | None = None,
) -> Iterator[Step]:
    """The ``horizon`` flat states, each with the input applied to it; the last has none."""
    x, law = x.flatten(1), controller.flat_law()
    if memory is None:
        memory = controller.initial_memory(controller.state_wiring.spread(plant.sense(x, None)))
    for time in count() if horizon is None else range(horizon - 1):
        now = noise[time] if noise is not None and plant.is_noisy else None
        demand, following = law(plant.sense(x, now), memory)
        u = plant.clip(demand)
        yield Step(x, u, memory)
        x, memory = plant.advance(x, u, now), following
    yield Step(x, None, memory)


def rollout_cost(
    controller: Controller, plant: Plant, x: Tensor, horizon: int, noise: Tensor | None = None
) -> Tensor:
    """The cost of each initial state, (batch,)."""
    steps = trajectory(controller, plant, x, horizon, noise)
    return torch.stack([plant.stage_cost(step.x, step.u) for step in steps]).sum(0)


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


def simulate(
    controller: Controller | np.ndarray,
    system: System,
    states: np.ndarray,
    horizon: int = 50,
    plant: PlantConfig = IDEAL,
    noise: np.ndarray | None = None,
    seed: int = 0,
) -> Simulation:
    """Run the closed loop in float64, with the system's limits, delays and noise.

    Args:
        controller: A float64 controller, or a matrix ``K`` for ``u = K y``, (inputs, measurements).
        system: The plant, in its own order and units.
        states: The initial states in the system's units, (batch, states) or (batch, N, F).
        horizon: The number of states in a trajectory, one more than of inputs.
        plant: Limits and noise levels that take the place of the system's own.
        noise: Unit normal draws, (horizon − 1, 2, batch, states): those for the sensors, then those
            for the states. Default: drawn from ``seed``.
        seed: Of the noise.

    Returns:
        ``costs``, (batch,), and the Euclidean ``norms`` of the state, (horizon, batch).
    """
    require_steps(horizon)
    system = system.under(plant)
    kicks = checked_noise(system, noise, seed, horizon, len(flat_states(states, system.layout())))
    return traced(fitted(controller, system), system, states, horizon, kicks, most=0)[0]


def traced(
    controller: Controller,
    system: System,
    states: np.ndarray,
    horizon: int,
    noise: np.ndarray,
    most: int = 2_000_000,
) -> tuple[Simulation, list[Step]]:
    """A fitted controller's simulation, with its steps unless they hold over ``most`` numbers."""
    x = torch.as_tensor(flat_states(states, system.layout()))
    model, costs, norms, steps = Plant(system), [], [], []
    keep = horizon * (x.numel() + len(x) * system.nodes * controller.memory_size) <= most
    with torch.inference_mode():
        for step in trajectory(controller, model, x, horizon, torch.from_numpy(noise)):
            costs.append(model.stage_cost(step.x, step.u))
            norms.append(torch.linalg.vector_norm(step.x, dim=-1))
            steps += [step] * keep
    return Simulation(torch.stack(costs).sum(0).numpy(), torch.stack(norms).numpy()), steps


def require_steps(horizon: object) -> None:
    if not isinstance(horizon, Integral) or int(horizon) < 1:
        raise GraphlqrError(
            f"horizon must be a number of steps here, not {horizon!r}; "
            "graphlqr.long_run gives the cost of an unending run"
        )


def checked_noise(
    system: System, noise: np.ndarray | None, seed: int, horizon: int, batch: int
) -> np.ndarray:
    if noise is None:
        return draw_noise(system, np.random.default_rng(seed), horizon, batch)
    noise = np.asarray(noise, float)
    if not system.is_noisy:
        if noise.size:
            raise GraphlqrError(
                "noise was given, but the plant has no noise level to scale it by: pass "
                "plant=PlantConfig(process_noise=...) or measurement_noise"
            )
    elif len(noise) < horizon - 1 or noise.shape[1:] not in (
        (2, batch, width := max(system.order, system.outputs)),
        (2, batch, *system.state_shape),
    ):
        wanted = (horizon - 1, 2, batch, width)
        raise GraphlqrError(f"noise must have shape {wanted}, not {noise.shape}")
    return noise
