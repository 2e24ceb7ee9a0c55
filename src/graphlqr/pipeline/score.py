"""The figure that leads every table: the cost that a design aimed at, over a baseline's.

The baseline is centralised, and has the same duties: the same sensors, noise and integrators.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from graphlqr.analysis.aimed_cost import Aim, aimed_cost
from graphlqr.analysis.centralised import centralised_controller
from graphlqr.analysis.long_run import LongRun, long_run, ratio
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.open_loop import OpenLoop
from graphlqr.controllers.scaled import core_of
from graphlqr.pipeline.trial import Trial
from graphlqr.runs.results import HORIZON, LONG_RUN, Baseline
from graphlqr.systems.observer import has_dense_optimum
from graphlqr.systems.system import flat_states
from graphlqr.thresholds import RICCATI_LIMIT


def aims_at_long_run(config: Config) -> bool:
    return bool(config.trainer.long_run) or config.horizon == "inf"


def score_columns(
    config: Config, controller: Controller, test: Trial, row: Mapping[str, Any]
) -> dict[str, Any]:
    """``row`` has the costs over the horizon and in the long run, which are often the score."""
    system, is_long_run = test.system, aims_at_long_run(config)
    weighs_noise = is_long_run and system.is_noisy and config.horizon != "inf"
    if system.integrated is not None:
        has_own_baseline = system.order + system.outputs + len(system.integrated) <= RICCATI_LIMIT
    else:
        has_own_baseline = weighs_noise and has_dense_optimum(system)
    if has_own_baseline:
        aim = Aim(is_long_run, config.steps, test.states, test.seed)
        if columns := _against_centralised(controller, test, aim):
            return columns
    if config.horizon == "inf":
        return _columns(row["normalized_cost"], row["normalized_open_loop"], LONG_RUN)
    if is_long_run and not weighs_noise and test.best_long_run.settled.all():
        plant = test.yardstick.noise_free()
        idle = long_run(OpenLoop(plant), plant, test.states, config.steps)
        return _columns(row["long_run_cost"], _ratio(idle, test.best_long_run), LONG_RUN)
    baseline = Baseline.SDP if config.bound.name == "sdp" else Baseline.OPTIMUM
    return _columns(row["normalized_cost"], row["normalized_open_loop"], HORIZON, baseline)


def _against_centralised(controller: Controller, test: Trial, aim: Aim) -> dict[str, Any] | None:
    """Both run in the controller's own typical sizes, in which its integrators sum."""
    running, system, frame = core_of(controller, test.system)
    aim = aim._replace(states=frame.x.inward(flat_states(aim.states, test.system.layout())))
    cost = aimed_cost(running, system, aim)
    exact = not math.isnan(cost.expected)

    prompt = system.changed(link_delays=None)
    unlimited = prompt.changed(actuator_limit=None, actuator_range=None)
    if system.integrated is None:
        candidates = {Baseline.STATIONARY: unlimited}
    elif system.bounds is None:
        candidates = {Baseline.INTEGRATING: unlimited}
    else:
        # Sums stop at a limit, so no quadratic programme gives the least cost under one.
        candidates = {Baseline.CLIPPED: prompt, Baseline.INTEGRATING: unlimited}
    for baseline, plant in candidates.items():
        if (best := centralised_controller(plant, None if aim.is_long_run else aim.steps)) is None:
            continue
        if not (least := aimed_cost(best, plant, aim, exact)).settled.all():
            continue
        # With no control, no set point is held at all.
        idle = math.nan
        if system.integrated is None:
            idle = _ratio(aimed_cost(OpenLoop(plant), plant, aim, exact), least)
        return _columns(
            _ratio(cost, least), idle, LONG_RUN if aim.is_long_run else HORIZON, baseline
        )
    return None


def _ratio(found: LongRun, best: LongRun) -> float:
    cost, least = ratio(found, best)
    return 1.0 if cost == least == 0 else float(np.divide(cost, least))


def _columns(
    score: float, open_loop: float, aim: str, baseline: Baseline = Baseline.OPTIMUM
) -> dict[str, Any]:
    return {"score": score, "open_loop_score": open_loop, "aim": aim, "baseline": baseline.value}
