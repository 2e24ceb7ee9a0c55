"""The optimum of a polynomial system, whose Riccati solution is a scalar function of ``S``."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.fft import dct
from scipy.sparse.linalg import ArpackError, eigsh

from graphlqr.analysis.conjugate_gradients import TOLERANCE, conjugate_gradient_optimum
from graphlqr.loop.trajectory import Simulation
from graphlqr.numerics.linalg import dense
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_COPY_LIMIT, DENSE_LIMIT

_NEGLIGIBLE = 1e-13


def chebyshev_optimum(system: System, states: np.ndarray, horizon: int) -> Simulation:
    """The cost and each ``‖x(t)‖²`` are ``x₀ᵀ f(S) x₀``, so one set of moments gives them all.

    An expansion's error goes with the largest ``f`` on its interval, which may lie where ``S`` has
    no eigenvalue. Then the interval is narrowed, or the optimum is found in another way.
    """
    assert system.polynomials is not None
    x = np.ascontiguousarray(states[..., 0].T)
    with np.errstate(all="ignore"):
        values = _expanded(system, x, horizon, system.polynomials.interval)
        if values is None and system.nodes > DENSE_COPY_LIMIT:
            values = _expanded(system, x, horizon, _occupied_interval(system))
        if values is None and system.nodes <= DENSE_LIMIT:
            eigenvalues, modes = np.linalg.eigh(dense(system.S))
            values = _by_eigenvalue(system, eigenvalues, horizon) @ (modes.T @ x) ** 2
    if values is None or not np.isfinite(values).all():
        return conjugate_gradient_optimum(system, states, horizon)
    return Simulation(values[0], np.sqrt(values[1:].clip(min=0)))


def _expanded(
    system: System, x: np.ndarray, horizon: int, interval: np.ndarray
) -> np.ndarray | None:
    """The rows of ``_by_eigenvalue`` for these states, if the expansion is accurate enough."""
    low, high = interval
    centre, radius = (high + low) / 2, (high - low) / 2
    for points in 2 ** np.arange(6, 15):
        nodes = np.cos(np.pi * (np.arange(points) + 0.5) / points)
        series = dct(_by_eigenvalue(system, centre + radius * nodes, horizon)) / points
        series[:, 0] /= 2
        sizes = np.abs(series)
        if not np.isfinite(sizes).all():
            return None
        large = sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)
        terms = np.flatnonzero(large.any(axis=0)).max(initial=0) + 1
        if terms < 0.9 * points:
            break
    else:
        return None
    previous, current = x, (system.S @ x - centre * x) / radius
    moments = np.empty((terms, x.shape[1]))
    for term in range(terms):
        moments[term] = np.einsum("nb,nb->b", x, previous)
        previous, current = (
            current,
            (system.S @ current - centre * current) * (2 / radius) - previous,
        )
    values, squares = series[:, :terms] @ moments, moments[0]
    # The dropped terms, as much again for aliasing, and round-off that grows along the recurrence.
    error = 2 * sizes[:, terms:].sum(axis=1) + 1e-15 * sizes[:, :terms] @ np.arange(1, terms + 1)
    # A state that has all but vanished need only be right beside the initial one.
    scale = np.vstack([values[:1], np.maximum(values[1:], squares)])
    # An eigenvalue outside the interval shows as a moment that grows.
    inside = (np.abs(moments) <= (1 + 1e-6) * squares).all()
    return values if inside and (np.outer(error, squares) <= TOLERANCE * scale).all() else None


def _occupied_interval(system: System) -> np.ndarray:
    """From the least eigenvalue to the greatest, with room for Lanczos' error."""
    assert system.polynomials is not None
    given, start = system.polynomials.interval, np.random.default_rng(0).normal(size=system.nodes)
    try:
        ends = eigsh(system.S, 2, which="BE", v0=start, tol=1e-3, return_eigenvectors=False)
    except ArpackError:
        return given
    return np.asarray((np.sort(ends) + np.array([-2e-3, 2e-3]) * np.abs(given).max()).clip(*given))


def _by_eigenvalue(system: System, eigenvalues: np.ndarray, horizon: int) -> np.ndarray:
    """For a unit state in each mode: the optimal cost, then the squared state at each time."""
    assert system.polynomials is not None
    a, b = (polyval(eigenvalues, p) for p in system.polynomials[:2])
    q, r = system.Q[0, 0], system.R[0, 0]
    to_go, loops = np.full_like(a, q), []
    for _ in range(horizon - 1):
        loops.append(a * r / (r + b * b * to_go))
        to_go = q + a * to_go * loops[-1]
    return np.vstack([to_go, np.ones_like(a), np.cumprod(np.square(loops[::-1]), axis=0)])
