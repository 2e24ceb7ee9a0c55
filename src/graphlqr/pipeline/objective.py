"""The number that a search over hyperparameters minimises."""

import math

import numpy as np

from graphlqr.config import Config
from graphlqr.pipeline.posing import problem_of
from graphlqr.rollout.plain import simulate
from graphlqr.runs.run import Run
from graphlqr.seeds import Stream
from graphlqr.systems.states import initial_states


def validation_cost(run: Run) -> float:
    """The median over realizations of the mean cost from the validation states.

    It is simulated afresh, so that it means the same for every controller and way of training. It
    never sees the test states. A realization with no working controller costs infinitely much.
    """
    config, costs = Config.parse(run.config), []
    for index, status in run.results.query("test == 0")[["realization", "status"]].to_numpy():
        cost = math.inf
        if not status.startswith(("no solution", "diverged")):
            system = problem_of(config, run.home(index))
            states = initial_states(
                system, config.data, config.seed, index, Stream.VALIDATION, 0, 0
            )
            cost = simulate(
                run.controller_on(system, index), system, states, config.steps
            ).costs.mean()
        costs.append(math.inf if math.isnan(cost) else cost)
    return float(np.median(costs or [math.inf]))
