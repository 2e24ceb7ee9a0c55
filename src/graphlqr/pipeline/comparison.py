"""A test on a variation of the system, against the nominal one."""

import contextlib

import numpy as np
import torch

from graphlqr.analysis import theory
from graphlqr.analysis.filters import signal_norm
from graphlqr.config import Config
from graphlqr.controllers.scaled import core_of
from graphlqr.pipeline.metrics import Measurement, mean_of, quotient
from graphlqr.rollout.plain import Plant, trajectory


def add_comparison(config: Config, nominal: Measurement, varied: Measurement) -> None:
    """How far a variation of the system moves the cost and the trajectory, and the bounds on it."""
    both = nominal.stable & varied.stable
    cores = [core_of(each.controller, each.system) for each in (nominal, varied)]
    start = cores[0].frame.x.inward(nominal.states.reshape(len(both), -1))
    paths = (
        trajectory(core.controller, Plant(core.system), torch.from_numpy(start), config.steps)
        for core in cores
    )
    slots = cores[0].system.layout(cores[0].controller.by_kind).x
    with torch.no_grad(), np.errstate(all="ignore"):
        gaps = np.array(
            [signal_norm(slots.spread((a.x - b.x).numpy())) for a, b in zip(*paths, strict=True)]
        )
        sizes = signal_norm(slots.spread(start))
        deviation = np.nan_to_num(gaps[:, sizes > 0] / sizes[sizes > 0], nan=np.inf, posinf=np.inf)
        change = np.abs(quotient(varied.closed_loop.costs, nominal.closed_loop.costs) - 1)
    varied.curves["deviation"] = deviation.max(axis=1, initial=0)
    peak = int(varied.curves["deviation"].argmax())
    varied.row |= {
        "cost_change": mean_of(change[both]),
        "deviation": float(varied.curves["deviation"][peak]),
        "distance": theory.system_distance(nominal.system, varied.system),
    }
    pair = (nominal.controller, nominal.system, varied.system)
    with contextlib.suppress(theory.NotApplicable):
        varied.row["xi_change_bound"] = theory.xi_change_bound(*pair)
        varied.curves["deviation_bound"] = theory.deviation_bound(*pair, config.steps)
        varied.row["deviation_bound"] = float(varied.curves["deviation_bound"][peak])
        varied.row["uniform_bound"] = theory.uniform_deviation_bound(*pair)
