"""The paper's graph-signal norm, and the constants of graph filters.

A filter is its taps, an array (K, F, G) for ``Y = Σ_k Sᵏ X taps[k]``.
"""

import numpy as np
from numpy.polynomial import polynomial

from graphlqr.numerics.linalg import dense, is_symmetric
from graphlqr.systems.system import System

Interval = tuple[float, float]


def signal_norm(signal: np.ndarray) -> np.ndarray:
    """``‖X‖ = Σ_f ‖X[:, f]‖₂`` over the last two axes (..., N, F).

    Args:
        signal: (..., N, F).
    """
    return np.asarray(np.linalg.norm(signal, axis=-2).sum(axis=-1))


def frequency_response(taps: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """``h_fg(λ)`` at each eigenvalue, (eigenvalues, F, G).

    Args:
        taps: A filter's weights, (taps, F, G), lowest power first.
        eigenvalues: Where to evaluate it, a vector.
    """
    return np.tensordot(polynomial.polyvander(eigenvalues, len(taps) - 1), taps, 1)


def spectral_interval(*systems: System) -> Interval | None:
    """An interval that holds the eigenvalues of every support; ``None`` if one is not symmetric.

    Args:
        *systems: The plants whose supports count.
    """
    ends: list[float] = []
    for system in systems:
        if not is_symmetric(system.S):
            return None
        if system.polynomials is not None:
            ends += list(system.polynomials.interval)
        elif system.can_diagonalise:
            ends += list(np.linalg.eigvalsh(dense(system.S))[[0, -1]])
        else:
            # Gershgorin's discs: iterations would crawl on a large graph's crowded spectrum.
            centres = system.S.diagonal()
            radii = abs(system.S).sum(axis=1) - np.abs(centres)
            ends += [(centres - radii).min(), (centres + radii).max()]
    return float(min(ends)), float(max(ends))


def extremes(coefficients: np.ndarray, interval: Interval) -> tuple[np.ndarray, np.ndarray]:
    """The true minimum and maximum on the interval of polynomials (K, ...), lowest power first.

    They lie at an end or at a root of the derivative.
    """
    radius = max(map(abs, interval)) or 1.0
    low, high = np.divide(interval, radius)
    orders = np.arange(len(coefficients))[:, None]
    scaled = coefficients.reshape(len(orders), -1) * radius**orders
    slopes = (scaled * orders)[1:]
    significant = np.abs(slopes) > 1e-13 * np.abs(slopes).max(axis=0, initial=0)
    degrees = (significant * orders[:-1]).max(axis=0, initial=0)
    points = np.full((len(orders) + 1, scaled.shape[1]), low)
    points[-1] = high
    for degree in set(degrees) - {0}:
        chosen = degrees == degree
        companion = np.tile(np.eye(degree, k=-1), (chosen.sum(), 1, 1))
        companion[:, :, -1] = -(slopes[:degree, chosen] / slopes[degree, chosen]).T
        points[:degree, chosen] = np.linalg.eigvals(companion).real.T.clip(low, high)
    values = polynomial.polyval(points, scaled, tensor=False).reshape(-1, *coefficients.shape[1:])
    return values.min(axis=0), values.max(axis=0)


def largest_magnitude(coefficients: np.ndarray, interval: Interval) -> np.ndarray:
    low, high = extremes(coefficients, interval)
    return np.asarray(np.maximum(-low, high))


def filter_size(taps: np.ndarray, interval: Interval) -> float:
    """``C_H = max_f Σ_g max_λ |h_fg(λ)|``. It bounds the filter on a symmetric support.

    Args:
        taps: A filter's weights, (taps, F, G), lowest power first.
        interval: The least and the greatest eigenvalue of the support.
    """
    return float(largest_magnitude(taps, interval).sum(axis=1).max())


def filter_lipschitz(taps: np.ndarray, interval: Interval) -> float:
    """``Γ_H``: the size of the frequency response's derivative.

    Args:
        taps: A filter's weights, (taps, F, G), lowest power first.
        interval: The least and the greatest eigenvalue of the support.
    """
    return filter_size(polynomial.polyder(taps), interval)


def operator_size(taps: np.ndarray, support: np.ndarray) -> float:
    """``max_f Σ_g ‖h_fg(S)‖₂``, which stands in for the size on a directed graph."""
    if len(taps) == 1:
        return float(np.abs(taps[0]).sum(axis=1).max())
    powers = np.stack([np.linalg.matrix_power(support, k) for k in range(len(taps))])
    return max(
        sum(float(np.linalg.norm(np.tensordot(one, powers, 1), 2)) for one in bank)
        for bank in taps.transpose(1, 2, 0)
    )
