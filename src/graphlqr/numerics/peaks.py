"""The H∞ norm of a stable loop ``z⁺ = M z + D d`` whose stage cost is ``zᵀW z``:

    γ² = max over θ of the largest eigenvalue of XᴴW X,    X = (e^{iθ} I − M)⁻¹ D.

A search over ``θ`` finds it from below. The bounded real lemma proves it from above: ``γ`` is a
bound if some ``P ≻ 0`` makes ``zᵀP z − z⁺ᵀP z⁺ − zᵀW z + γ² dᵀd`` positive definite.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from graphlqr.numerics.definite import EPS, exceeds
from graphlqr.numerics.lyapunov import unit_sizes
from graphlqr.numerics.scaling import rescaled

_PER_DECADE, _EVEN_ANGLES, _ZOOMS, _PEAKS = 6, 25, 4, 6
_SLACKS = (1e-4, 1e-3, 1e-2, 1e-1)


class Resolvent:
    """Solves with ``e^{iθ} I − M`` at many angles at once.

    It works on the Schur form of ``M − I``, so that fast sampling loses no digits.
    """

    def __init__(self, loop: np.ndarray) -> None:
        self.T, self.U = scipy.linalg.schur(loop - np.eye(len(loop)), "complex", check_finite=False)

    def solve(self, angles: np.ndarray, right: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """(angles, states, columns). ``right`` may have that first axis too."""
        T, pivots = self.T, np.expm1(1j * angles)[:, None] - self.T.diagonal()
        found = self.U.conj().T @ right * np.ones((len(angles), 1, 1))
        if adjoint:
            for row in range(len(T)):
                found[:, row] += T[:row, row].conj() @ found[:, :row]
                found[:, row] /= pivots[:, row, None].conj()
        else:
            for row in reversed(range(len(T))):
                found[:, row] += T[row, row + 1 :] @ found[:, row + 1 :]
                found[:, row] /= pivots[:, row, None]
        return np.asarray(self.U @ found)

    def grid(self) -> np.ndarray:
        """Angles that span the loop's time scales, with that of every mode among them."""
        shifts = self.T.diagonal()
        lowest = max(np.abs(shifts).min() / 30, 1e-12)
        count = 2 + math.ceil(_PER_DECADE * math.log10(math.pi / lowest))
        modes = np.angle(1 + shifts[shifts.imag > 1e-3 * np.abs(shifts)])
        # Fast modes, such as those of delays, ripple the gain at even spacings.
        even = np.linspace(0, math.pi, _EVEN_ANGLES if np.abs(shifts).max() > 0.5 else 1)
        return np.unique(np.concatenate([even, np.geomspace(lowest, math.pi, count), modes]))


def peaks_of(
    gain: Callable[[np.ndarray], np.ndarray], grid: np.ndarray
) -> tuple[float, np.ndarray]:
    """The largest ``gain``, and the angles of the highest local maxima."""
    values = gain(grid)
    padded = np.pad(values, 1, constant_values=-np.inf)
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    tops = tops[np.argsort(-values[tops])[:_PEAKS]]
    low, middle, high = (grid[(tops + step).clip(0, len(grid) - 1)] for step in (-1, 0, 1))
    for _ in range(_ZOOMS):
        angles = np.vstack([np.linspace(low, middle, 5), np.linspace(middle, high, 5)[1:]])
        values = gain(angles.ravel()).reshape(angles.shape)
        best, each = values.argmax(axis=0), np.arange(len(tops))
        low, middle, high = (angles[(best + step).clip(0, 8), each] for step in (-1, 0, 1))
    return float(values.max()), middle


def peak_gain(resolvent: Resolvent, D: np.ndarray, W: np.ndarray) -> tuple[float, np.ndarray]:
    """``γ`` from below, and the angles of the peaks."""

    def squared(angles: np.ndarray) -> np.ndarray:
        X = resolvent.solve(angles, D)
        return np.linalg.eigvalsh(X.conj().mT @ W @ X)[:, -1]

    highest, angles = peaks_of(squared, resolvent.grid())
    return math.sqrt(max(highest, 0)), angles


def proved_peak_gain(M: np.ndarray, D: np.ndarray, W: np.ndarray) -> float:
    """An upper bound on ``γ``, as a rule within 0.03% of it. NaN if none can be proved."""
    resolvent, identity = Resolvent(M), np.eye(len(M))
    found, of_states = (peak_gain(resolvent, D, weight)[0] for weight in (W, identity))
    for slack in _SLACKS if found > 0 else ():
        # A little more weight, and a little more gain, leave the inequality room on both sides.
        weight = W + slack * (found / of_states) ** 2 * identity
        P = game_solution(M, -D @ D.T / (found * (1 + 2 * slack)) ** 2, weight)
        if P is not None and _is_bounded(M, D / (found * (1 + 3 * slack)), W, P):
            return found * (1 + 3 * slack) * (1 + 1e-12)
    return math.nan


def _is_bounded(M: np.ndarray, D: np.ndarray, W: np.ndarray, P: np.ndarray) -> bool:
    """The lemma for ``γ = 1``, with room for round-off in it and in the matrices."""
    if not (P.diagonal() > 0).all():
        return False
    sizes = unit_sizes(P)
    P, W = (matrix * sizes * sizes[:, None] for matrix in (P, W))
    step = np.hstack([rescaled(M, sizes, sizes), D / sizes[:, None]])
    form = scipy.linalg.block_diag(P - W, np.eye(D.shape[1])) - step.T @ P @ step
    terms = np.abs(step.T) @ np.abs(P) @ np.abs(step)
    floor = 8 * len(form) * EPS * float(sum(np.linalg.norm(each, 1) for each in (terms, P, W)) + 1)
    return exceeds(P, floor) and exceeds(form, floor)


def game_solution(A: np.ndarray, G: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
    """``P = Q + AᵀP (I + G P)⁻¹ A``, by doubling (Chu et al. 2004). ``G`` may be indefinite."""
    identity = np.eye(len(A))
    with np.errstate(all="ignore"):
        for _ in range(50):
            try:
                solved_A, solved_G = np.hsplit(
                    np.linalg.solve(identity + G @ Q, np.hstack([A, G])), 2
                )
            except np.linalg.LinAlgError:
                return None
            change = A.T @ Q @ solved_A
            A, G, Q = A @ solved_A, G + A @ solved_G @ A.T, Q + change
            if not np.isfinite(Q).all():
                return None
            if np.abs(change).max() <= 1e-15 * np.abs(Q).max():
                return np.asarray((Q + Q.T) / 2)
    return None


def least_peak_gain(A: np.ndarray, B: np.ndarray, D: np.ndarray, weight: np.ndarray) -> float:
    """The least ``γ`` that a gain on the whole state was found to reach, by bisection.

    ``weight`` is on ``[x; u]``. Each ``γ`` gives the gain of the game between ``u`` and ``d``
    (Başar and Bernhard 1995), and counts as reached if that gain's own peak confirms it.
    """
    order = len(A)
    Q, N, R = weight[:order, :order], weight[:order, order:], weight[order:, order:]
    taken, effort = np.linalg.solve(R, N.T), B @ np.linalg.solve(R, B.T)
    free, rest = A - B @ taken, Q - N @ taken + 1e-10 * np.trace(Q) * np.eye(order)

    def reached(level: float) -> float:
        G = effort - D @ D.T / level**2
        if (P := game_solution(free, G, rest)) is None:
            return math.inf
        ahead = np.linalg.lstsq(np.eye(order) + G @ P, free)[0]
        K = -taken - np.linalg.solve(R, B.T @ P @ ahead)
        resolvent, both = Resolvent(A + B @ K), np.vstack([np.eye(order), K])
        if np.abs(1 + resolvent.T.diagonal()).max() >= 1:
            return math.inf
        return peak_gain(resolvent, D, both.T @ weight @ both)[0]

    low, best = 0.0, reached(math.inf)
    while math.isfinite(best) and low < 0.999 * best and best > 1e-150:
        level = (low + best) / 2
        found = reached(level)
        low, best = (level if found > level * 1.0002 else low), min(best, found)
    return best
