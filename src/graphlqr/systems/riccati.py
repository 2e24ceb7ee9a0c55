"""The centralised optimum of a system, in its own coordinates. Gains are for ``u = K x``."""

from itertools import islice

import numpy as np

from graphlqr.errors import NoSolution
from graphlqr.numerics.linalg import dense, require_dense_size
from graphlqr.numerics.riccati import Regulator, backwards, regulator
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.standard import Frame, outward, well_scaled
from graphlqr.systems.system import Result, System, remembered
from graphlqr.thresholds import RICCATI_LIMIT

_NO_SOLUTION = (
    "the Riccati equation has no stabilising solution: a mode on or outside the unit circle "
    "is out of B's reach, or costs nothing under Q (make Q positive definite to cure that)"
)


def require_riccati_size(system: System, what: str) -> None:
    advice = "controller=gnn and controller=gf scale to any size."
    require_dense_size(system.order, what, advice, RICCATI_LIMIT)


def dense_problem(system: System, what: str) -> tuple[np.ndarray, ...]:
    """Dense ``A, B, Q, R``, or a refusal in the name of ``what``."""
    require_riccati_size(system, what)
    return tuple(dense(matrix) for matrix in system.matrices()[1:])


def finite_horizon_gains(system: System, horizon: int) -> np.ndarray:
    """The optimal gain for each of the ``horizon − 1`` inputs, (horizon − 1, inputs, states)."""
    scaled, frame = well_scaled(system)
    A, B, Q, R = dense_problem(scaled, "the Riccati recursion")
    gains = islice(backwards(A, B, Q, R, scaled.dense_cross_weight()), horizon - 1)
    return np.stack([outward(gain, frame.u, frame.x) for gain in gains][::-1])


@remembered
def long_run_optimum(system: System) -> Regulator | None:
    """The best gain over an unending run. It leaves alone marginal modes that cost nothing."""
    scaled, frame = well_scaled(system)
    if scaled is not system:
        # A design asks for it in these units too.
        return _in_user_units(long_run_optimum(scaled), frame)
    return _solved(without_marginal_modes(system, unseen=True), 0.0)


@remembered
def stabilising_optimum(system: System) -> Regulator | None:
    """The same, but with a trace of cost on every state if some marginal mode has none."""
    if not marginal_modes(system).unseen.size:
        return long_run_optimum(system)
    return _solved(without_marginal_modes(system), TRACE_OF_COST)


TRACE_OF_COST = 1e-6
"""A weight on each state, in typical sizes, that brings back a mode which ``Q`` does not see."""


def _solved(system: System, trace: float) -> Regulator | None:
    scaled, frame = well_scaled(system)
    A, B, Q, R = dense_problem(scaled, "the Riccati equation")
    # Writing to a controller's memory is an input that costs nothing.
    free = np.diag(1e-9 * (R.diagonal() == 0))
    Q, R = (Q + Q.T) / 2 + trace * np.eye(len(Q)), (R + R.T) / 2 + free
    return _in_user_units(regulator(A, B, Q, R, scaled.dense_cross_weight()), frame)


def _in_user_units(found: Regulator | None, frame: Frame) -> Regulator | None:
    if found is None:
        return None
    x, u, cost = frame
    return Regulator(outward(found.K, u, x), cost * outward(found.P, x.dual, x))


def solved(optimum: Result | None) -> Result:
    if optimum is None:
        raise NoSolution(_NO_SOLUTION)
    return optimum


def stationary_gain(system: System) -> np.ndarray:
    """The stabilising infinite-horizon gain, (inputs, states)."""
    if not system.Q.diagonal().any():
        raise NoSolution(_NO_SOLUTION)
    return solved(stabilising_optimum(system)).K.copy()
