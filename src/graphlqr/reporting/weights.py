"""Which runs differ in their weights on one plant, so that their scores do not compare."""

import json
from collections.abc import Mapping

from graphlqr.runs.run import Run
from graphlqr.systems.storage import digest, to_arrays

SCALE_KEYS = ("q_scale", "r_scale")
"""Those of ``plant``."""

_WEIGHTS = ("Q", "R", "cross_weight")
_FOLLOWING = (
    *("state_sizes", "input_sizes", "output_sizes", "initial_covariance", "integral_time"),
    *("final_cost", "span", "variants"),
)
"""The parts of a system that may change with its weights, while the plant stays the same."""

NOT_COMPARABLE = (
    "These runs differ in their weights. Each score is divided by the optimum for the run's own "
    "weights, so a lower one is not a better design. Compare them by error and effort."
)


def weight_groups(runs: Mapping[str, Run]) -> list[list[str]]:
    """For each plant that was given several weights, the names of its runs.

    It goes by the first realization's matrices, so it does not matter which key set the weights.
    """
    if len({_settings(run) for run in runs.values()}) < 2:
        return []
    plants: dict[tuple[int, str], dict[str, str]] = {}
    for name, run in runs.items():
        first = run.realizations[0]
        system = run.model(first)
        if system.own_cost is not None:
            continue
        weights, plant = {}, {}
        for key, array in to_arrays(system).items():
            if (part := key.partition(".")[0]) in _WEIGHTS:
                weights[key] = array
            elif part not in _FOLLOWING:
                plant[key] = array
        plants.setdefault((first, digest(plant)), {})[name] = digest(weights)
    return [list(own) for own in plants.values() if len(set(own.values())) > 1]


def _settings(run: Run) -> str:
    """Runs that share these have the same weights, which spares most sweeps reading a system."""
    scales = [run.config["plant"].get(key) for key in SCALE_KEYS]
    return json.dumps([run.store.facts(run.realizations[0])["model"], scales])
