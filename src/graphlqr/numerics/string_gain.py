"""How much a disturbance grows along a string of like nodes.

It enters at the first node. Let ``g(i, k)`` be its peak gain, over all frequencies, to quantity
``k`` of node ``i``. The *string gain* is the largest ``g(i, k) / g(1, k)``. A quantity that follows
a constant disturbance alike at every node, as a vehicle's speed follows its leader's, is divided by
that steady gain instead. The string is stable if the figure is 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphlqr.numerics.peaks import Resolvent, peaks_of


class String(NamedTuple):
    push: np.ndarray
    """(states, 1): how the disturbance enters."""
    places: np.ndarray
    """(nodes, quantities): the states, from the first node to the last."""
    sizes: np.ndarray
    """Likewise: what turns each into its own unit."""


def _responses(string: String, resolvent: Resolvent, angles: np.ndarray) -> tuple[np.ndarray, ...]:
    """The states, (angles, states), and the gains, (angles, nodes, quantities)."""
    x = resolvent.solve(angles, string.push)[..., 0]
    return x, np.abs(x[:, string.places]) * string.sizes


def _references(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each quantity, the divisor and the angle at which the first node has it. The angles
    begin with 0. A quantity that does not move at the first node gets an infinite one.
    """
    steady, at = gains[0], gains[:, 0].argmax(axis=0)
    is_steady = steady[0] > 1e-6 * gains[:, 0].max(axis=0)
    at[is_steady & (np.ptp(steady, axis=0) <= 1e-6 * steady[0])] = 0
    divisors = gains[at, 0, np.arange(len(at))]
    return np.where(divisors > 1e-9 * gains.max(axis=(0, 1)), divisors, np.inf), at


def string_gain(string: String, resolvent: Resolvent) -> tuple[float, np.ndarray]:
    """Also the angles of the peaks that decide it."""
    grid, tops = resolvent.grid(), []
    for quantity in range(string.places.shape[1]):
        for nodes in (slice(1), slice(1, None)):

            def gain(angles: np.ndarray, k: int = quantity, nodes: slice = nodes) -> np.ndarray:
                return np.asarray(_responses(string, resolvent, angles)[1][:, nodes, k].max(axis=1))

            tops.append(peaks_of(gain, grid)[1][:2])
    angles = np.unique(np.concatenate([[0], *tops]))
    gains = _responses(string, resolvent, angles)[1]
    return float((gains / _references(gains)[0]).max()), angles


def string_terms(
    string: String, resolvent: Resolvent, B: np.ndarray, angles: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The logarithm of each ratio, and the gradient in the gain of a weighted sum of those.

    That of ``log |x_j|`` is ``Re Bᵀy xᴴ``, with ``y = (e^{iθ} I − M)⁻ᴴ e_j x_j / |x_j|²``.
    """
    x, gains = _responses(string, resolvent, angles)
    divisors, at = _references(gains)

    def pull(shares: np.ndarray) -> np.ndarray:
        shares = shares.reshape(gains.shape).copy()
        shares[at, 0, np.arange(len(at))] -= shares.sum(axis=(0, 1))
        own, right = x[:, string.places], np.zeros_like(x)
        right[:, string.places] = shares * own / np.square(np.abs(own)).clip(min=1e-300)
        y = resolvent.solve(angles, right[..., None], adjoint=True)[..., 0]
        return np.asarray(((y @ B).T @ x.conj()).real)

    return np.log((gains / divisors).clip(min=1e-300)).ravel(), pull
