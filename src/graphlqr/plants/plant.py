"""A system for simulation in torch: its dynamics, its cost, its actuators' range and its noise."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.config import DataConfig, PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.operator import Operator
from graphlqr.plants.bounds import Bounds
from graphlqr.plants.cost import QuadraticCost, TrajectoryCost
from graphlqr.plants.dynamics import Dynamics, FactorisedDynamics, LinearDynamics
from graphlqr.plants.equations import NonlinearDynamics
from graphlqr.seeds import Stream
from graphlqr.systems.features import LINEAR_PLANT, TRUE_PLANT, require_support
from graphlqr.systems.marginal import marginal_modes, projector
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import drawn_from, held_for
from graphlqr.systems.system import System

IDEAL = PlantConfig()
SUPPORTS = LINEAR_PLANT | TRUE_PLANT
"""What can be simulated."""


class External(NamedTuple):
    """What acts on a loop from outside in one step, in the system's units. ``None`` is zero."""

    measurement_error: Tensor | None = None
    process_noise: Tensor | None = None
    """It is added to the next state."""
    disturbance: Tensor | None = None
    set_point: Tensor | None = None
    """It is taken off the measurements."""
    targets: Any = None
    """The controller's ``Targets``, if it feeds set points or disturbances forward."""


class Actuators(nn.Module):
    """Clips flat inputs to their rate limit, and then to their range.

    Simulations, policies and ONNX models all use this.
    """

    bounds: Tensor | None
    rates: Tensor | None

    def __init__(self, system: System | None, limit: float | None = None) -> None:
        """``limit`` is for all inputs alike, where the system has none."""
        super().__init__()
        bounds = None if system is None else system.bounds
        if bounds is None and limit is not None:
            bounds = np.array([-limit, limit], float)
        self.register_buffer("bounds", None if bounds is None else torch.tensor(bounds), False)
        rates = None if system is None else system.rate_limit
        self.register_buffer("rates", None if rates is None else torch.tensor(rates), False)

    def forward(self, u: Tensor, last: Tensor | None = None) -> Tensor:
        """``last`` is what they gave a step ago. At first they stand at the operating point."""
        if self.rates is not None:
            last = torch.zeros_like(u) if last is None else last
            u = last + (u - last).clamp(-self.rates, self.rates)
        return u if self.bounds is None else u.clamp(self.bounds[0], self.bounds[1])


class Plant(nn.Module):
    """On flat states (batch, states) and inputs (batch, inputs).

    Delays and integrators are the controller's part: ``fitted`` adds them.
    """

    process_noise: Tensor | None
    measurement_noise: Tensor | None

    def __init__(
        self, system: System, options: PlantConfig = IDEAL, fixed_substeps: bool = False
    ) -> None:
        super().__init__()
        system = system.under(options)
        require_support("the rollout", system, SUPPORTS)
        self.dynamics, self.cost = dynamics_of(system, fixed_substeps), QuadraticCost(system)
        self.actuators, self.bounds = Actuators(system), Bounds(system)
        self.trajectory_cost = TrajectoryCost(system, self.cost)
        self.disturbances = 0 if system.scenarios is None else system.scenarios.shape[2]
        self.is_noisy, self.conserving = system.is_noisy, None
        if system.process_noise is not None and (sums := marginal_modes(system).conserved).size:
            self.conserving = Operator(projector(system, sums))
        for name in ("process_noise", "measurement_noise"):
            levels = getattr(system, name)
            self.register_buffer(name, None if levels is None else torch.tensor(levels), False)

    def noise(self, draws: Tensor | None, steps: int) -> Iterator[External]:
        """This plant's noise in so many steps, from ``draw_noise``. With ``None``, no noise."""
        if draws is None or not (self.is_noisy or self.disturbances):
            return repeat(External(), steps)
        return (self.external(draws[time]) for time in range(steps))

    def external(self, draws: Tensor) -> External:
        """From one step of ``draw_noise``."""
        process_noise = _at_levels(draws[1], self.process_noise)
        if self.conserving is not None:
            process_noise = self.conserving(process_noise)
        disturbance = draws[2, :, : self.disturbances] if len(draws) > 2 else None
        return External(_at_levels(draws[0], self.measurement_noise), process_noise, disturbance)


def dynamics_of(system: System, fixed_substeps: bool = False) -> Dynamics:
    if system.equations is not None:
        return NonlinearDynamics(system, fixed_substeps)
    return LinearDynamics(system) if system.circuit is None else FactorisedDynamics(system)


def _at_levels(draws: Tensor, levels: Tensor | None) -> Tensor | None:
    return None if levels is None else levels * draws.flatten(1)[:, : len(levels)]


def scenarios_for(
    split: Stream, system: System, data: DataConfig, seed: int, realization: int
) -> np.ndarray | None:
    """Those that are held for training, for validation or for tests."""
    if system.scenarios is None:
        return None
    return held_for(split, system.scenarios, data, seed, realization)


def draw_noise(
    system: System,
    rng: np.random.Generator,
    horizon: int,
    batch: int,
    scenarios: np.ndarray | None = None,
) -> np.ndarray:
    """Unit measurement and process noise, (steps, 2, batch, states); no steps if there is none.

    With more measurements than states, the last axis is that long. It is drawn in standard order,
    so that the order in which a user lists the states changes no result.

    A system with scenarios gets a third part: one for each run, from these or from all its own.
    """
    width = max(system.order, system.outputs)
    if system.scenarios is not None:
        if horizon - 1 > (length := system.scenarios.shape[1]):
            raise GraphlqrError(
                f"disturbance_samples has {length} steps, so the horizon is at most {length + 1}"
            )
        chosen = drawn_from(system.scenarios if scenarios is None else scenarios, batch, rng)
        draws = np.zeros((horizon - 1, 3, batch, max(width, chosen.shape[2])))
        draws[:, 2, :, : chosen.shape[2]] = chosen[:, : horizon - 1].swapaxes(0, 1)
        if system.is_noisy:
            draws[:, :2, :, :width] = draw_noise(system.linear_quadratic(), rng, horizon, batch)
        return draws
    if not system.is_noisy:
        return np.zeros((0, 2, batch, width))
    noise, frame = rng.standard_normal((horizon - 1, 2, batch, width)), standard_form(system).frame
    for part, axis in enumerate((frame.y, frame.x)):
        if (np.diff(axis.order) != 1).any():
            used = noise[:, part, :, : len(axis.order)]
            used[:] = used[..., np.argsort(axis.order)]
    return noise


def checked_noise(
    system: System, noise: np.ndarray | None, seed: int, horizon: int, batch: int
) -> np.ndarray:
    if noise is None:
        return draw_noise(system, np.random.default_rng(seed), horizon, batch)
    noise = np.asarray(noise, float)
    if system.scenarios is not None:
        raise GraphlqrError("a system with scenarios draws those and its noise from seed alone")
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
