"""What a test needs that does not depend on the controller."""

import math
from typing import Any, NamedTuple

import numpy as np

from graphlqr.analysis.limited import limited_optimum, why_unlimited
from graphlqr.analysis.long_run import LongRun, least_long_run
from graphlqr.analysis.optimum import optimum, unhindered
from graphlqr.config import Config
from graphlqr.controllers.open_loop import OpenLoop
from graphlqr.pipeline.posing import problem_of
from graphlqr.rollout.plain import Simulation, draw_noise, simulate
from graphlqr.seeds import Stream, generator
from graphlqr.systems.observer import has_dense_optimum, least_endless_cost, needs_estimator
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.states import initial_states, steady_noise
from graphlqr.systems.storage import digest, system_digest
from graphlqr.systems.system import System, flat_states


class Trial(NamedTuple):
    system: System
    """With the job's limits, noise levels and delays."""
    yardstick: System
    """The same, as the optimum has it."""
    states: np.ndarray
    noise: np.ndarray
    open_loop: Simulation
    optimum: Simulation
    best_long_run: LongRun
    is_steady: bool
    """Whether noise goes on for ever, so that the long run is scored by its cost per step."""
    seed: int
    """Of what else the score draws, such as the first sums of any integrators."""
    unlimited: np.ndarray | None = None
    """Under a limit, the costs of the optimum that has none; for ``horizon=inf``, their mean."""
    gap: float = math.nan
    """Of the optimum under the limit, if it is that."""

    @property
    def is_estimated(self) -> bool:
        """Whether the optimum has to guess the state."""
        return self.yardstick.C is not None or self.yardstick.measurement_noise is not None


def trial(config: Config, system: System, realization: int, keys: tuple[int, ...] = ()) -> Trial:
    system, steps, stream = problem_of(config, system), config.steps, (config.seed, realization)
    yardstick = unhindered(system)
    if config.protocol == "paper" and system.C is None:
        yardstick = yardstick.changed(measurement_noise=None)
    states = initial_states(system, config.data, *stream, Stream.TEST, *keys)
    noise = draw_noise(system, generator(*stream, Stream.TEST_NOISE), steps, len(states))
    kicks = noise if yardstick.is_noisy else None
    free = simulate(OpenLoop(yardstick), yardstick, states, steps, noise=kicks)
    best = optimum(yardstick, states, steps, noise=kicks)
    # Seen in full, a disturbance's H2 cost is that of the states which it leaves.
    is_hidden = yardstick.C is not None or yardstick.measurement_noise is not None
    is_disturbed = system.span == math.inf and system.disturbance is not None
    is_steady = has_dense_optimum(system) and (
        system.process_noise is not None or (is_disturbed and is_hidden)
    )
    if is_steady:
        least = _least_per_step(yardstick)
        endless = LongRun(np.full(len(states), least), least)
    else:
        known = None if yardstick.is_noisy else best
        endless = least_long_run(yardstick.noise_free(), states, known, steps)
    seed = int(generator(*stream, Stream.SCORE, Stream.TEST).integers(2**63))
    found = Trial(system, yardstick, states, noise, free, best, endless, is_steady, seed)
    return found if system.bounds is None else _under_the_limit(config, found)


def _under_the_limit(config: Config, test: Trial) -> Trial:
    is_endless = config.horizon == "inf"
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
