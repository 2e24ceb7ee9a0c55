"""The number that a search over hyperparameters minimises."""

import math
from dataclasses import replace

import numpy as np

from graphlqr.analysis.objective import objective
from graphlqr.config import Config
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.pipeline.true_plant_metrics import drawn_runs
from graphlqr.problem import LONG_RUN, Baseline, Problem
from graphlqr.runs.results import has_failed
from graphlqr.runs.run import Run
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states
from graphlqr.training.bounded_loss import with_broken


def validation_cost(run: Run) -> float:
    """The median over realizations of the cost that the score counts, from the validation states.

    It is simulated afresh, so that it means the same for every controller and way of training. It
    never sees the test states. A realization with no working controller costs infinitely much, as
    does one that is not seen to settle if the aim is the long run.
    """
    config, costs = Config.parse(run.config), []
    for row in run.results.query("test == 0").itertuples():
        index, cost = int(row.realization), math.inf
        if not has_failed(row.status) and row.baseline == Baseline.LOCAL:
            cost = _on_the_true_plant(run, config, index)
        elif not has_failed(row.status):
            problem = replace(Problem.of(config, run.home(index)), is_long_run=row.aim == LONG_RUN)
            system, stream = problem.system, (config.seed, index)
            states = initial_states(system, config.data, *stream, Stream.VALIDATION, 0, 0)
            seed = int(generator(*stream, Stream.SCORE, Stream.VALIDATION).integers(2**63))
            loop = ClosedLoop(run.controller_on(system, index), system)
            cost = objective(loop, problem, states, seed).costs.mean()
        costs.append(math.inf if math.isnan(cost) else cost)
    return float(np.median(costs or [math.inf]))


def _on_the_true_plant(run: Run, config: Config, index: int) -> float:
    """Broken bounds count as they do in choosing the best weights."""
    system = Problem.of(config, run.home(index)).system
    states, noise = drawn_runs(config, system, index, Stream.VALIDATION)
    runs = ClosedLoop(run.controller_on(system, index), system).runs(states, config.steps, noise)
    return with_broken(float(runs.costs.mean()), float(runs.broken.mean()))
