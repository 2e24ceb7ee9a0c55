"""How many steps a plant needs."""

from typing import NamedTuple

import numpy as np

from graphlqr.numerics.linalg import dense
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System

PAPER_HORIZON = 50
HORIZONS = (PAPER_HORIZON, 100, 200, 500, 1000, 2000)
LEFT_OVER = 0.01
"""A horizon is enough once the optimal loop has no more than this share of its cost to come."""


class Timescale(NamedTuple):
    steps: int
    left_over: float
    """The share of the optimum's cost that comes later; NaN if that is not known."""


def dense_timescale(system: System) -> Timescale:
    """The shortest of ``HORIZONS`` that is enough, or the longest that the system's size allows."""
    if (optimum := long_run_optimum(system)) is None:
        return Timescale(PAPER_HORIZON, np.nan)
    plant, moment = without_marginal_modes(system, unseen=True), second_moment(system)
    loop, total = dense(plant.A) + dense(plant.B) @ optimum.K, (optimum.P * moment).sum()
    # The optimum over a horizon keeps a gain for every step.
    longest = max(PAPER_HORIZON, 5e7 / optimum.K.size)
    for steps in (steps for steps in HORIZONS if steps <= longest):
        power = np.linalg.matrix_power(loop, steps)
        left = float((optimum.P * (power @ moment @ power.T)).sum() / total) if total else 0.0
        if left <= LEFT_OVER:
            break
    return Timescale(steps, left)
