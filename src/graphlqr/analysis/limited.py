"""The centralised optimum under an actuator limit."""

from typing import NamedTuple

import numpy as np

from graphlqr.loop.trajectory import Simulation
from graphlqr.numerics.boxed import TOLERANCE, Boxed, least_within_bounds
from graphlqr.numerics.linalg import dense
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.system import System


class Limited(NamedTuple):
    optimum: Simulation
    """Its costs are proved lower bounds."""
    gap: float
    """The true optimum lies at most this share above them."""


def why_unlimited(system: System) -> str | None:
    """Why the optimum under this system's limit is not known."""
    if system.is_noisy or system.C is not None:
        return "with noise or sensors"
    return None if system.fits_dense else "at this size"


def limited_optimum(system: System, x: np.ndarray, horizon: int, endless: bool = False) -> Limited:
    """With ``endless``, the last state pays the unlimited optimum's cost for all that follows.

    That is a lower bound for an unending run, and is tight if the limit no longer binds by then.
    """
    scaled, (states, _, unit) = well_scaled(system)
    _, A, B, Q, R = scaled.matrices()
    best = long_run_optimum(system) if endless else None
    final = Q if best is None else inward(best.P, states.dual, states) / unit
    assert scaled.bounds is not None
    waits = 0 if scaled.actuator_delay is None else scaled.actuator_delay
    acting = np.arange(horizon - 1)[:, None, None] >= waits
    low, high = (np.where(acting, end, 0.0) for end in scaled.bounds)
    N = scaled.dense_cross_weight()
    problem = Boxed(dense(A), dense(B), dense(Q), dense(R), dense(final), low, high, N)
    # A controller's own unending run is simulated to about a thousandth.
    found = least_within_bounds(problem, states.inward(x), 1e-3 if endless else TOLERANCE)
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(states.outward(found.states), axis=2)
        gap = np.where(found.upper > found.lower, found.upper / found.lower - 1, 0.0).max()
    return Limited(Simulation(unit * found.lower, norms), float(gap))
