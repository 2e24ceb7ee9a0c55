"""A system for simulation in torch: its dynamics, its cost, its actuators' range and its noise."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.config import PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.operator import Operator
from graphlqr.plants.cost import QuadraticCost
from graphlqr.plants.dynamics import dynamics_of
from graphlqr.systems.features import LINEAR_PLANT, require_support
from graphlqr.systems.marginal import marginal_modes, projector
from graphlqr.systems.standard import standard_form
from graphlqr.systems.system import System

IDEAL = PlantConfig()
SUPPORTS = LINEAR_PLANT
"""What can be simulated."""


class External(NamedTuple):
    """What acts on a loop from outside in one step, in the system's units. ``None`` is zero."""

    measurement_error: Tensor | None = None
    process_noise: Tensor | None = None
    """It is added to the next state."""
    disturbance: Tensor | None = None
    set_point: Tensor | None = None
    """It is taken off the measurements."""


class Actuators(nn.Module):
    """Clips flat inputs to their range. Simulations, policies and ONNX models all use this."""

    bounds: Tensor | None

    def __init__(self, system: System | None, limit: float | None = None) -> None:
        """``limit`` is for all inputs alike, where the system has none."""
        super().__init__()
        bounds = None if system is None else system.bounds
        if bounds is None and limit is not None:
            bounds = np.array([-limit, limit], float)
        self.register_buffer("bounds", None if bounds is None else torch.tensor(bounds), False)

    def forward(self, u: Tensor) -> Tensor:
        return u if self.bounds is None else u.clamp(self.bounds[0], self.bounds[1])


class Plant(nn.Module):
    """On flat states (batch, states) and inputs (batch, inputs).

    Delays and integrators are the controller's part: ``fitted`` adds them.
    """

    process_noise: Tensor | None
    measurement_noise: Tensor | None

    def __init__(self, system: System, options: PlantConfig = IDEAL) -> None:
        super().__init__()
        system = system.under(options)
        require_support("the rollout", system, SUPPORTS)
        self.dynamics, self.cost = dynamics_of(system), QuadraticCost(system)
        self.actuators = Actuators(system)
        self.is_noisy, self.conserving = system.is_noisy, None
        if system.process_noise is not None and (sums := marginal_modes(system).conserved).size:
            self.conserving = Operator(projector(system, sums))
        for name in ("process_noise", "measurement_noise"):
            levels = getattr(system, name)
            self.register_buffer(name, None if levels is None else torch.tensor(levels), False)

    def noise(self, draws: Tensor | None, steps: int) -> Iterator[External]:
        """This plant's noise in so many steps, from ``draw_noise``. With ``None``, no noise."""
        if draws is None or not self.is_noisy:
            return repeat(External(), steps)
        return (self._scaled(*draws[time]) for time in range(steps))

    def _scaled(self, for_sensors: Tensor, for_states: Tensor) -> External:
        process_noise = _at_levels(for_states, self.process_noise)
        if self.conserving is not None:
            process_noise = self.conserving(process_noise)
        return External(_at_levels(for_sensors, self.measurement_noise), process_noise)


def _at_levels(draws: Tensor, levels: Tensor | None) -> Tensor | None:
    return None if levels is None else levels * draws.flatten(1)[:, : len(levels)]


def draw_noise(system: System, rng: np.random.Generator, horizon: int, batch: int) -> np.ndarray:
    """Unit measurement and process noise, (steps, 2, batch, states); no steps if there is none.

    With more measurements than states, the last axis is that long. It is drawn in standard order,
    so that the order in which a user lists the states changes no result.
    """
    width = max(system.order, system.outputs)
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
