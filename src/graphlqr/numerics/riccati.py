"""The discrete Riccati equation, for ``u = K x`` and the cost ``xᵀQx + 2 xᵀN u + uᵀRu``.

K = −(R + BᵀP B)⁻¹ (BᵀP A + Nᵀ)
P = Q + N K + KᵀNᵀ + KᵀR K + (A + B K)ᵀ P (A + B K)
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.stage_cost import weight_under_gain


class Regulator(NamedTuple):
    K: np.ndarray
    P: np.ndarray
    """The cost from ``x`` is ``xᵀPx``."""


def best_gain(
    A: np.ndarray, B: np.ndarray, R: np.ndarray, P: np.ndarray, N: np.ndarray | None = None
) -> np.ndarray:
    """The gain for one step, after which the state costs ``xᵀPx``."""
    BP = B.T @ P
    pull = BP @ A
    if N is not None:
        pull = pull + N.T
    return np.asarray(-np.linalg.solve(R + BP @ B, pull))


def backwards(
    A: np.ndarray,
    B: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    N: np.ndarray | None = None,
    final: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """The optimal gain with one step to go, with two, and so on.

    ``final`` is the last state's weight, if that is not ``Q``.
    """
    P = Q if final is None else final
    while True:
        gain = best_gain(A, B, R, P, N)
        loop = A + B @ gain
        # This form is a sum of positive terms, so round-off cannot make P indefinite.
        P = weight_under_gain(Q, R, N, gain) + loop.T @ P @ loop
        yield gain


def regulator(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, N: np.ndarray | None = None
) -> Regulator | None:
    """The stabilising stationary solution, or ``None`` if there is none.

    Doubling the horizon takes matrix products alone, and is tens of times faster than SciPy's QZ
    at hundreds of states. Newton steps then polish it, and make ``P`` the true cost of ``K``.
    """
    # A trace of cost on every state makes the doubling stabilise a mode that Q does not see.
    P = Q + 1e-12 * np.abs(Q).max() * np.eye(len(A))
    power, reach = A, B @ np.linalg.solve(R, B.T)
    if N is not None:
        # In the input v = u + R⁻¹Nᵀx the cost has no cross term, and P is the same.
        shift = np.linalg.solve(R, N.T)
        power, P = A - B @ shift, P - N @ shift
    with np.errstate(all="ignore"):
        try:
            for _ in range(45):
                both = np.linalg.solve(np.eye(len(A)) + reach @ P, np.hstack([power, reach]))
                step, spread = np.hsplit(both, 2)
                P, reach = P + power.T @ P @ step, reach + power @ spread @ power.T
                power = power @ step
                if not np.linalg.norm(power) > 1e-5:
                    break
            for _ in range(20):
                K = best_gain(A, B, R, (P + P.T) / 2, N)
                if (powers := squares(A + B @ K)) is None:
                    return None
                previous, P = P, cost_to_go(powers, weight_under_gain(Q, R, N, K))
                if np.abs(P - previous).max() <= 1e-7 * np.abs(P).max():
                    break
        except np.linalg.LinAlgError:
            return None
    return Regulator(K, P)
