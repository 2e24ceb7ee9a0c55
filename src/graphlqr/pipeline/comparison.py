"""A test on a variation of the system, against the nominal one."""

import contextlib
from itertools import repeat

import numpy as np
import torch

from graphlqr.analysis import theory
from graphlqr.analysis.filters import signal_norm
from graphlqr.config import Config
from graphlqr.pipeline.metrics import Measurement, mean_of, quotient
from graphlqr.plants.plant import External


def add_comparison(config: Config, nominal: Measurement, varied: Measurement) -> None:
    """How far a variation of the system moves the cost and the trajectory, and the bounds on it."""
    both = nominal.stable & varied.stable
    (controller, scaled, frame), loops = nominal.loop.core, (nominal.loop, varied.loop)
    slots = scaled.layout(controller.by_kind).x
    paths = [loop.run(nominal.states, repeat(External(), config.steps - 1)) for loop in loops]

    def norms(x: np.ndarray) -> np.ndarray:
        return signal_norm(slots.spread(frame.x.inward(x)))

    with torch.no_grad(), np.errstate(all="ignore"):
        gaps = np.array([norms((a.x - b.x).numpy()) for a, b in zip(*paths, strict=True)])
        sizes = norms(nominal.states.reshape(len(both), -1))
        deviation = np.nan_to_num(gaps[:, sizes > 0] / sizes[sizes > 0], nan=np.inf, posinf=np.inf)
        change = np.abs(quotient(varied.closed_loop.costs, nominal.closed_loop.costs) - 1)
    varied.curves["deviation"] = deviation.max(axis=1, initial=0)
    peak = int(varied.curves["deviation"].argmax())
    varied.row |= {
        "cost_change": mean_of(change[both]),
        "deviation": float(varied.curves["deviation"][peak]),
        "distance": theory.system_distance(nominal.loop.system, varied.loop.system),
    }
    pair = (nominal.loop.controller, nominal.loop.system, varied.loop.system)
    with contextlib.suppress(theory.NotApplicable):
        varied.row["xi_change_bound"] = theory.xi_change_bound(*pair)
        varied.curves["deviation_bound"] = theory.deviation_bound(*pair, config.steps)
        varied.row["deviation_bound"] = float(varied.curves["deviation_bound"][peak])
        varied.row["uniform_bound"] = theory.uniform_deviation_bound(*pair)
