"""The centralised optimum. Gains are for ``u = K x``, as in the paper."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from graphlqr.errors import NoSolution
from graphlqr.numerics.linalg import dense, require_dense_size, spectral_radius
from graphlqr.systems.system import System

RICCATI_LIMIT = 2000


def require_riccati_size(system: System, what: str) -> None:
    advice = "controller=gnn and controller=gf scale to any size."
    require_dense_size(system.order, what, advice, RICCATI_LIMIT)


def dense_problem(system: System, what: str) -> tuple[np.ndarray, ...]:
    """Dense ``A, B, Q, R``, or a refusal in the name of ``what``."""
    require_riccati_size(system, what)
    return tuple(dense(matrix) for matrix in system.matrices()[1:])


def finite_horizon_gains(system: System, horizon: int) -> np.ndarray:
    """The optimal gain for each of the ``horizon − 1`` inputs, (horizon − 1, NG, NF)."""
    return np.stack(list(_backwards(system, horizon))[::-1])


def _backwards(system: System, horizon: int) -> Iterator[np.ndarray]:
    A, B, Q, R = dense_problem(system, "the Riccati recursion")
    P = Q
    for _ in range(horizon - 1):
        BP = B.T @ P
        gain = -np.linalg.solve(R + BP @ B, BP @ A)
        loop = A + B @ gain
        # This form is a sum of positive terms, so round-off cannot make P indefinite.
        P = Q + gain.T @ R @ gain + loop.T @ P @ loop
        yield gain


def stationary_gain(system: System) -> np.ndarray:
    """The stabilising infinite-horizon gain, (NG, NF)."""
    A, B, Q, R = dense_problem(system, "the Riccati equation")
    try:
        P = scipy.linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
        gain = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if spectral_radius(A + B @ gain) < 1 - 1e-10:
            return np.asarray(gain)
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise NoSolution(
        "the Riccati equation has no stabilising solution: a mode on or outside the unit circle "
        "is out of B's reach, or costs nothing under Q (make Q positive definite to cure that)"
    )
