"""The figure that leads every table: the cost that a design aimed at, over a baseline's.

The baseline is centralised, and has the same duties: the same sensors, noise and integrators.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from graphlqr.analysis.centralised import centralised_controller
from graphlqr.analysis.long_run import LongRun, continued, ratio
from graphlqr.analysis.objective import objective
from graphlqr.config import Config
from graphlqr.loop.closed_loop import ClosedLoop, open_loop_on
from graphlqr.pipeline.trial import Trial
from graphlqr.problem import HORIZON, LONG_RUN, Baseline
from graphlqr.systems.system import flat_states


def score_columns(
    config: Config, loop: ClosedLoop, test: Trial, row: Mapping[str, Any]
) -> dict[str, Any]:
    """``row`` has the costs over the horizon and in the long run, which are often the score."""
    problem = test.problem
    if columns := _against_centralised(loop, test):
        return columns
    if problem.is_endless:
        return _columns(row["normalized_cost"], row["normalized_open_loop"], LONG_RUN)
    is_known = test.best_long_run.settled.all() and not problem.weighs_noise_against_start
    if problem.is_long_run and is_known:
        idle = continued(open_loop_on(problem.ideal_plant), test.states, problem.steps)
        return _columns(row["long_run_cost"], _ratio(idle, test.best_long_run), LONG_RUN)
    baseline = Baseline.SDP if config.bound.name == "sdp" else Baseline.OPTIMUM
    return _columns(row["normalized_cost"], row["normalized_open_loop"], HORIZON, baseline)


def _against_centralised(loop: ClosedLoop, test: Trial) -> dict[str, Any] | None:
    """The baseline is made in the controller's own typical sizes, in which its integrators sum."""
    problem, (_, system, frame) = test.problem, loop.core
    if not (baselines := problem.baselines(system)):
        return None
    own = objective(loop, problem, test.states, test.seed)
    cost = LongRun(own.costs / frame.cost, own.expected / frame.cost)
    states = frame.x.inward(flat_states(test.states, test.system.layout()))
    alike = (problem, states, test.seed, not math.isnan(cost.expected))
    for baseline, plant in baselines.items():
        best = centralised_controller(plant, None if problem.is_long_run else problem.steps)
        if best is None:
            continue
        if not (least := objective(ClosedLoop(best, plant), *alike)).settled.all():
            continue
        # With no control, no set point is held at all.
        idle = math.nan
        if system.integrated is None:
            idle = _ratio(objective(open_loop_on(plant), *alike), least)
        return _columns(_ratio(cost, least), idle, problem.aim, baseline)
    return None


def _ratio(found: LongRun, best: LongRun) -> float:
    cost, least = ratio(found, best)
    return 1.0 if cost == least == 0 else float(np.divide(cost, least))


def _columns(
    score: float, open_loop: float, aim: str, baseline: Baseline = Baseline.OPTIMUM
) -> dict[str, Any]:
    return {"score": score, "open_loop_score": open_loop, "aim": aim, "baseline": baseline.value}
