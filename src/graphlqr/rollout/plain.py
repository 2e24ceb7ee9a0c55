"""The plain rollout: the cost of ``loop.trajectory``, for training and for users."""

from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from graphlqr.config import PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.trajectory import Simulation, trajectory
from graphlqr.plants.plant import IDEAL, Plant, checked_noise
from graphlqr.systems.system import System, from_rest


def rollout_cost(
    controller: Controller, plant: Plant, x: Tensor, horizon: int, noise: Tensor | None = None
) -> Tensor:
    """The cost of each initial state, (batch,)."""
    steps = trajectory(controller, plant, x, plant.noise(noise, horizon - 1))
    return torch.stack([plant.cost(step.x, step.u) for step in steps]).sum(0)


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
        ``costs``, (batch,), and the Euclidean ``norms`` of the state's distance from the operating
        point, (horizon, batch).
    """
    require_steps(horizon)
    system = system.under(plant)
    x = from_rest(states, system)
    noise = checked_noise(system, noise, seed, horizon, len(x))
    return ClosedLoop(controller, system).simulate(x, horizon, noise)[0]


def require_steps(horizon: object) -> None:
    if not isinstance(horizon, Integral) or int(horizon) < 1:
        raise GraphlqrError(
            f"horizon must be a number of steps here, not {horizon!r}; "
            "graphlqr.long_run gives the cost of an unending run"
        )
