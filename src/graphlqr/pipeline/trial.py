"""What a test needs that does not depend on the controller."""

import math
from typing import Any, NamedTuple

import numpy as np

from graphlqr.analysis.limited import limited_optimum, why_unlimited
from graphlqr.analysis.long_run import LongRun, least_long_run
from graphlqr.analysis.optimum import optimum
from graphlqr.config import Config
from graphlqr.controllers.open_loop import OpenLoop
from graphlqr.loop.trajectory import Simulation
from graphlqr.plants.plant import draw_noise
from graphlqr.problem import Problem
from graphlqr.rollout.plain import simulate
from graphlqr.seeds import Stream, generator
from graphlqr.systems.observer import least_endless_cost, needs_estimator
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.states import initial_states, steady_noise
from graphlqr.systems.storage import digest, system_digest
from graphlqr.systems.system import System, flat_states


class Trial(NamedTuple):
    problem: Problem
    states: np.ndarray
    noise: np.ndarray
    open_loop: Simulation
    optimum: Simulation
    best_long_run: LongRun
    seed: int
    """Of what else the score draws, such as the first sums of any integrators."""
    unlimited: np.ndarray | None = None
    """Under a limit, the costs of the optimum that has none; for ``horizon=inf``, their mean."""
    gap: float = math.nan
    """Of the optimum under the limit, if it is that."""

    @property
    def system(self) -> System:
        return self.problem.system


def trial(
    config: Config,
    system: System,
    realization: int,
    keys: tuple[int, ...] = (),
    intact: System | None = None,
) -> Trial:
    """``keys`` and ``intact`` are those of a test ``Condition``."""
    problem, steps = Problem.of(config, system, intact), config.steps
    system, ideal, stream = problem.system, problem.ideal_plant, (config.seed, realization)
    states = initial_states(system, config.data, *stream, Stream.TEST, *keys)
    noise = draw_noise(system, generator(*stream, Stream.TEST_NOISE), steps, len(states))
    ideal_noise = noise if ideal.is_noisy else None
    free = simulate(OpenLoop(ideal), ideal, states, steps, noise=ideal_noise)
    best = optimum(ideal, states, steps, noise=ideal_noise)
    if problem.is_steady:
        least = _least_per_step(ideal)
        endless = LongRun(np.full(len(states), least), least)
    else:
        known = None if ideal.is_noisy else best
        endless = least_long_run(ideal.noise_free(), states, known, steps)
    seed = int(generator(*stream, Stream.SCORE, Stream.TEST).integers(2**63))
    found = Trial(problem, states, noise, free, best, endless, seed)
    return found if system.bounds is None else _under_the_limit(config, found)


def _under_the_limit(config: Config, test: Trial) -> Trial:
    is_endless = test.problem.is_endless
    unlimited = test.best_long_run.costs.mean(keepdims=True) if is_endless else test.optimum.costs
    if config.bound.limited is False or why_unlimited(test.system):
        return test._replace(unlimited=unlimited)
    x = flat_states(test.states, test.system.layout())
    best = _shared_optimum(test.system, x, config.steps)
    # Where the limit cannot hold some state, an unending run has no optimum to find.
    if long_run_optimum(test.system) is None or (best.gap > 1 and not is_endless):
        return test._replace(unlimited=unlimited, optimum=best.optimum, gap=best.gap)
    long = _shared_optimum(test.system, x, min(4 * config.steps, 2000), endless=True)
    return test._replace(
        unlimited=unlimited,
        optimum=best.optimum,
        best_long_run=LongRun(long.optimum.costs),
        gap=long.gap if is_endless else best.gap,
    )


_solved: dict[tuple[str, str, int, bool], Any] = {}


def _shared_optimum(system: System, x: np.ndarray, steps: int, endless: bool = False) -> Any:
    """The controllers of a sweep meet the same states, so a process finds each optimum once."""
    key = (system_digest(system), digest({"states": x}), steps, endless)
    if (found := _solved.get(key)) is None:
        if len(_solved) >= 100:
            _solved.clear()
        found = _solved[key] = limited_optimum(system, x, steps, endless)
    return found


def _least_per_step(system: System) -> float:
    if needs_estimator(system):
        return least_endless_cost(system)
    best = long_run_optimum(system)
    return math.nan if best is None else float((best.P * steady_noise(system)).sum())
