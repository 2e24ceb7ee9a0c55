"""The cost that a design aims at, with the noise and the integrators that it has to serve.

Over a horizon it is the sum of the stage costs. Over an unending run it is

    J = J_start + T J_step,

where ``J_start`` is the cost from the initial state with no noise, ``J_step`` the mean cost per
step that the noise keeps up, and ``T`` the horizon. With ``horizon=inf``, steady noise outweighs
any start, and ``J = J_step``.

Integrators add ``‖q‖²`` to each stage cost, in typical sizes. Their sums ``q`` start at typical
size, which is how far they are from where they have to go after a step in a disturbance.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from graphlqr.analysis.long_run import LongRun, continued
from graphlqr.analysis.loop import ClosedLoop
from graphlqr.analysis.steady_noise import cost_per_step
from graphlqr.controllers.base import Controller
from graphlqr.rollout.plain import Plant, draw_noise, trajectory
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System, flat_states
from graphlqr.thresholds import RICCATI_LIMIT


class Aim(NamedTuple):
    """What to measure. Two controllers that get the same one meet the same starts and noise."""

    is_long_run: bool
    steps: int
    states: np.ndarray
    """The initial states, in the system's units."""
    seed: int
    """Of the integrators' first sums, and of the noise over a horizon."""


def aimed_cost(controller: Controller, system: System, aim: Aim, exact: bool = True) -> LongRun:
    """From each initial state, and for a linear loop in the mean.

    Without ``exact``, steady noise is simulated for a linear loop too. Its ratio to a nonlinear
    loop is then free of the scatter that they share.
    """
    rng = np.random.default_rng(aim.seed)
    sums = _first_sums(system, rng, len(aim.states))
    if not aim.is_long_run:
        return LongRun(_over_the_horizon(controller, system, aim, sums, rng))
    start = continued(controller, system.noise_free(), aim.states, aim.steps, [], sums)
    is_endless = system.span == math.inf
    if not _is_stirred(system) or not start.settled.any():
        return start
    exact = exact and not math.isnan(start.expected)
    per_step = cost_per_step(controller, system, aim.steps, charges_sums=True, exact=exact)
    if is_endless:
        return LongRun(np.full(len(aim.states), per_step), per_step if exact else math.nan)
    added = aim.steps * per_step
    return LongRun(start.costs + added, start.expected + added if exact else math.nan)


def _is_stirred(system: System) -> bool:
    """Whether the cost has a part per step, which takes dense matrices to find.

    With the state in view and no sums, a disturbance costs what the states that it leaves do.
    """
    is_disturbed = system.span == math.inf and system.disturbance is not None
    is_plain = system.C is None and system.integrated is None
    return (system.is_noisy or (is_disturbed and not is_plain)) and system.order <= RICCATI_LIMIT


def _first_sums(system: System, rng: np.random.Generator, count: int) -> np.ndarray | None:
    if system.integrated is None:
        return None
    sums = rng.standard_normal((count, len(system.integrated)))
    if system.initial_covariance is None and system.initial_samples is None:
        return sums
    variance = second_moment(with_integrators(standard_form(system).system))[-1, -1]
    return np.asarray(math.sqrt(variance) * sums)


@torch.inference_mode()
def _over_the_horizon(
    controller: Controller,
    system: System,
    aim: Aim,
    sums: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    loop = ClosedLoop(controller, system, charges_sums=True)
    x = torch.from_numpy(loop.frame.x.inward(flat_states(aim.states, system.layout())))
    plant, noise = Plant(loop.given), draw_noise(loop.given, rng, aim.steps, len(x))
    memory = None if sums is None else loop.memory_with(sums)
    steps = trajectory(loop.running, plant, x, aim.steps, torch.from_numpy(noise), memory)
    costs = sum(plant.stage_cost(step.x, step.u) + loop.cost_of_sums(step.memory) for step in steps)
    return np.nan_to_num(loop.frame.cost * np.asarray(costs), nan=np.inf, posinf=np.inf)
