"""One proof for every plant between some variants.

If one matrix ``T`` has ``‖T M_i T⁻¹‖ < 1`` for each variant's loop ``M_i``, so has every weighted
mean of those loops. A loop is linear in ``A`` and ``B``, so that covers every such mean of the
sampled plants, even one that changes from step to step.

Sampling is not linear: with ``F = h [A B; 0 0]``, the mean of the ``exp(F_i)`` differs from ``exp``
of the mean by at most ``½ exp(max ‖F_i‖) max ‖F_i − F_j‖²``. Where the proof has room for that
too, it also covers the means of the plants in continuous time.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.definite import EPS
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import lyapunov_matrix
from graphlqr.systems.standard import inward
from graphlqr.thresholds import MIXTURES_LIMIT


def mixtures_note(loops: Sequence[ClosedLoop], spans_ranges: bool) -> str:
    """What is proved of the plants between these. ``spans_ranges`` says that all corners of some
    ranges are among them.
    """
    between = "the rest of the ranges" if spans_ranges else "the plants between those listed"
    if reason := _obstacle(loops):
        return f"Not proved: {between}, since {reason}."
    matrices = np.array([loop.linearised().matrix for loop in loops])
    if (T := _common_norm(matrices)) is None or (rate := _rate(T, matrices)) >= 1:
        return f"Not proved: {between}, since no one Lyapunov function was found for all."
    if rate + _sampling_gap(loops, T) < 1:
        proved = "every weighted mean of the listed plants' continuous-time A and B"
    else:
        proved = "every weighted mean of the listed plants' sampled A and B"
    note = f"Proved: the loop is stable for {proved}."
    if spans_ranges:
        note += " That is the whole range if those are linear in each parameter."
    return note


def _obstacle(loops: Sequence[ClosedLoop]) -> str | None:
    first = loops[0].linearised()
    for each in loops:
        loop, system = each.linearised(), each.system
        if loop.order > MIXTURES_LIMIT or not loop.fits:
            return f"the loop has over {MIXTURES_LIMIT} states"
        if not loop.is_linear or loop.time_varying or system.bounds is not None:
            return "the loop is not linear and time-invariant"
        if loop.system is not loop.plant or system.circuit is not None:
            return "the plant has a marginal mode or a factorised step"
        if loop.order != first.order or not np.array_equal(loop.jacobian, first.jacobian):
            return "the variants differ in their sensors or links"
    return None


def _common_norm(matrices: np.ndarray) -> np.ndarray | None:
    """Descend on a soft maximum of the squared singular values. Nothing here is trusted."""
    if (P := lyapunov_matrix(matrices.mean(axis=0))) is None:
        return None
    T, size = np.linalg.cholesky(P).T, len(P)
    slowest = np.abs(np.linalg.eigvals(matrices)).max()
    if slowest >= 1:
        return None

    def soft_maximum(
        change: np.ndarray, loops: np.ndarray, sharpness: float
    ) -> tuple[float, np.ndarray]:
        G = np.eye(size) + change.reshape(size, size)
        inverse = np.linalg.inv(G)
        left, values, right = np.linalg.svd(G @ loops @ inverse)
        terms = (values**2 - 1) / (1 - slowest)
        shares = np.exp(sharpness * (terms - terms.max()))
        weights = (2 * values**2 / (1 - slowest) * shares / shares.sum())[:, None]
        slope = (left * weights @ left.mT - right.mT * weights @ right).sum(axis=0) @ inverse.T
        return terms.max() + math.log(shares.sum()) / sharpness, slope.ravel()

    for sharpness in np.repeat([1.0, 4.0, 16.0, 64.0], 2):
        loops = T @ matrices @ np.linalg.inv(T)
        if np.linalg.norm(loops, 2, axis=(1, 2)).max() < 1 - (1 - slowest) / 3:
            break
        start, options = np.zeros(size**2), {"maxiter": 40}
        found = minimize(soft_maximum, start, (loops, sharpness), "L-BFGS-B", True, options=options)
        T = (np.eye(size) + found.x.reshape(size, size)) @ T
    return np.asarray(T)


def _rate(T: np.ndarray, matrices: np.ndarray) -> float:
    """A bound on every ``‖T M_i T⁻¹‖``. ``X`` stands in for the inverse, with its error bounded."""
    X, rounding = np.linalg.inv(T), 8 * len(T) * EPS
    missed = np.linalg.norm(np.abs(np.eye(len(T)) - T @ X) + rounding * np.abs(T) @ np.abs(X))
    errors = rounding * np.linalg.norm(np.abs(T) @ np.abs(matrices) @ np.abs(X), axis=(1, 2))
    norms = np.linalg.norm(T @ matrices @ X, 2, axis=(1, 2)) * (1 + rounding) + errors
    return float(norms.max() / (1 - missed)) if missed < 1e-3 else math.inf


def _sampling_gap(loops: Sequence[ClosedLoop], T: np.ndarray) -> float:
    """What the difference between the two kinds of mean can add to the rate."""
    flows, (x, u, _), loop = [], loops[0].core.frame, loops[0].linearised()
    for system in (each.system for each in loops):
        if system.continuous is None or not system.period or system.actuator_delay is not None:
            return math.inf
        A, B = (dense(matrix) for matrix in system.continuous)
        flows.append(system.period * np.hstack([inward(A, x, x), inward(B, x, u)]))
    spread = max(np.linalg.norm(one - other, 2) for one, other in combinations(flows, 2))
    largest = float(np.linalg.norm(flows, 2, axis=(1, 2)).max())
    order, X = len(x.order), np.linalg.inv(T)
    # The law's outputs include the inputs, so they bound them.
    signals = np.vstack([X[:order], loop.jacobian[: loop.plant.B.shape[1]] @ X])
    # The last term covers the round-off in sampling.
    gap = math.exp(min(largest, 700.0)) * (spread**2 / 2 + 1e-11)
    return float(1.01 * np.linalg.norm(T[:, :order], 2) * gap * np.linalg.norm(signals, 2))
