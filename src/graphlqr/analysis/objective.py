"""The objective ``J`` of a ``Problem``, for one loop.

Integrators add ``‖q‖²`` to each stage cost, in typical sizes. Their sums ``q`` start at typical
size, which is how far they are from where they have to go after a step in a disturbance.
"""

import math

import numpy as np
import torch

from graphlqr.analysis.long_run import LongRun, continued
from graphlqr.analysis.steady_noise import cost_per_step
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.plants.plant import draw_noise
from graphlqr.problem import Problem
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System


def objective(
    loop: ClosedLoop, problem: Problem, states: np.ndarray, seed: int, exact: bool = True
) -> LongRun:
    """From each initial state, and for a linear loop in the mean.

    Loops that get the same ``seed`` meet the same noise, and start from the same sums. Without
    ``exact``, steady noise is simulated for a linear loop too. Its ratio to a nonlinear loop is
    then free of the scatter that they share.
    """
    rng = np.random.default_rng(seed)
    sums = _first_sums(loop.core.system, rng, len(states))
    if not problem.is_long_run:
        noise = draw_noise(loop.system, rng, problem.steps, len(states))
        return LongRun(_over_the_horizon(loop, states, problem.steps, sums, noise))
    start = continued(loop, states, problem.steps, sums=sums)
    if not problem.has_cost_per_step or not start.settled.any():
        return start
    exact = exact and not math.isnan(start.expected)
    per_step = cost_per_step(loop, problem.steps, charges_sums=True, exact=exact)
    if problem.is_endless:
        return LongRun(np.full(len(states), per_step), per_step if exact else math.nan)
    added = problem.steps * per_step
    return LongRun(start.costs + added, start.expected + added if exact else math.nan)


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
    loop: ClosedLoop, states: np.ndarray, steps: int, sums: np.ndarray | None, noise: np.ndarray
) -> np.ndarray:
    externals = loop.plant.noise(torch.from_numpy(noise), steps - 1)
    path = loop.run(states, externals, loop.memory_with(sums))
    costs = sum(loop.plant.cost(x, u) + loop.cost_of_sums(memory) for x, u, memory in path)
    return np.nan_to_num(np.asarray(costs), nan=np.inf, posinf=np.inf)
