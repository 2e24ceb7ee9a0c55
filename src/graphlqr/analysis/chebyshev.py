"""The optimum of a polynomial system, whose Riccati solution is a scalar function of ``S``."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.fft import dct

from graphlqr.errors import GraphlqrError
from graphlqr.rollout.plain import Simulation
from graphlqr.systems.system import System

_TOLERANCE = 1e-13


def chebyshev_optimum(system: System, states: np.ndarray, horizon: int) -> Simulation:
    """The cost and each ``‖x(t)‖²`` are ``x₀ᵀ f(S) x₀``, so one set of moments gives them all."""
    assert system.polynomials is not None
    low, high = system.polynomials.interval
    centre, radius = (high + low) / 2, (high - low) / 2
    for points in 2 ** np.arange(6, 15):
        nodes = np.cos(np.pi * (np.arange(points) + 0.5) / points)
        series = dct(_by_eigenvalue(system, centre + radius * nodes, horizon)) / points
        series[:, 0] /= 2
        large = np.abs(series) > _TOLERANCE * np.abs(series).max(axis=1, keepdims=True)
        terms = np.flatnonzero(large.any(axis=0)).max(initial=0) + 1
        if terms < 0.9 * points:
            break
    else:
        raise GraphlqrError(
            "the optimal cost is not a smooth function of the eigenvalue: an unstable mode is "
            "almost out of B's reach. Choose system.b with no root where |a| ≥ 1"
        )
    x = np.ascontiguousarray(states[..., 0].T)
    previous, current = x, (system.S @ x - centre * x) / radius
    moments = []
    for _ in range(terms):
        moments.append(np.einsum("nb,nb->b", x, previous))
        previous, current = (
            current,
            (system.S @ current - centre * current) * (2 / radius) - previous,
        )
    values = series[:, :terms] @ np.array(moments)
    return Simulation(values[0], np.sqrt(values[1:].clip(min=0)))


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
