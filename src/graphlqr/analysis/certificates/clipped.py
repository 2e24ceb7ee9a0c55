"""The enclosure of a linear or shallow controller together with the actuator limit behind it."""

import math
from collections.abc import Callable

import numpy as np

from graphlqr.analysis.certificates.enclosure import (
    EnclosedLoop,
    Enclosure,
    ShallowEnclosure,
    row_sizes,
    sector,
)


class ClippedEnclosure(Enclosure):
    """While input ``j`` is asked for at most ``overdrive[j]`` times its limit, the limit multiplies
    it by a number in ``[1 / overdrive[j], 1]``. That widens the sector of each term of the input.

    The multipliers are one for each input's linear path, and then one for each unit of each node.
    """

    def __init__(self, base: Enclosure, overdrive: np.ndarray) -> None:
        super().__init__(base.seen)
        self.base, self.plant, self.nonlinearity = base, base.plant, base.nonlinearity
        self.path, self.gain_terms, self.overdrive = base.path, base.gain_terms, overdrive
        self.least = np.where(np.isinf(limits_of(base)), 1.0, 1 / overdrive)
        self.network = None
        if isinstance(base, ShallowEnclosure) and base.hidden.size:
            if base.nonlinearity == "identity":
                self.path = base.path + base.through
            else:
                self.network = base

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        on_path, on_units = np.split(multipliers, [len(self.path)])
        radii = (1 - self.least) / 2 * self.path.any(axis=1)
        K, squares = (1 - radii)[:, None] * self.path, radii / on_path
        Z = self.path.T @ ((radii * on_path)[:, None] * self.path)
        if (network := self.network) is not None:
            middle, radius = sector(self.nonlinearity, amplitude)
            lowest = 0.0 if math.isinf(amplitude) else middle - radius
            radii = (middle + radius - lowest * self.least) / 2
            K = K + (middle + radius - radii)[:, None] * network.through
            # A unit's multiplier is shared among the inputs that it feeds, by their weights.
            weights, own = np.abs(network.readout), on_units.reshape(len(network.reads), -1, 1)
            totals = np.linalg.norm(weights, axis=2, keepdims=True) + 1e-300
            squares = squares + radii * (weights * totals / own).sum(axis=1).ravel()
            shares = own * weights / totals * radii.reshape(len(own), 1, -1)
            Z = Z + network.gram_of(shares.sum(axis=2))
        return K, np.diag(np.sqrt(squares))[:, squares > 0], Z

    def closed_by(self, K: np.ndarray, spread: np.ndarray, Z: np.ndarray) -> EnclosedLoop:
        return self.base.closed_by(K, spread, Z)

    def guess(self, sizes: np.ndarray | None = None) -> np.ndarray:
        """Each term's effect on the state, over its own size."""
        sizes = np.ones(len(self.order)) if sizes is None else sizes

        def ratio(out: np.ndarray, into: np.ndarray) -> np.ndarray:
            out, into = (v + 1e-9 * (v.max() or 1.0) for v in (out, into))
            return np.asarray(out / into).ravel()

        effects = np.linalg.norm(self.B / sizes[: len(self.B), None], axis=0)
        parts = [ratio(effects, row_sizes(self.path, np.diag(sizes**2)))]
        if (network := self.network) is not None:
            out = np.linalg.norm(
                network.readout * effects.reshape(len(network.reads), 1, -1), axis=2
            )
            parts.append(ratio(out, network.unit_sizes(sizes**2)))
        return np.concatenate(parts)

    def gram_terms(self, multipliers: np.ndarray, sizes: np.ndarray) -> float:
        on_path, on_units = np.split(multipliers, [len(self.path)])
        weights = on_path * (1 - self.least) * self.path.any(axis=1)
        total = float(weights @ (self.gain_terms[: len(weights)] ** 2 @ sizes**2))
        if (network := self.network) is not None:
            own = on_units.reshape(len(network.reads), -1) * network.readout.shape[2] ** 0.5
            total += network.gram_terms(own, sizes)
        return total

    def drift(self, epsilon: float) -> float:
        return self.base.drift(epsilon)


def overdriven(
    enclosure: Enclosure, inverse: np.ndarray, amplitude: float
) -> Callable[[float], np.ndarray]:
    """The ``demand`` that an overdrive must bound.

    With no amplitude, the units' sectors reach down to zero, and only the path counts: a clipped
    ``v`` lies between ``v`` and anything within the limit, such as the path over its overdrive.
    """
    if math.isinf(amplitude) and enclosure.nonlinearity != "identity":
        return Enclosure.demand(enclosure, inverse)
    return enclosure.demand(inverse)


def limits_of(enclosure: Enclosure) -> np.ndarray:
    """For each input, the size up to which it passes unchanged, in either direction."""
    limit = enclosure.system.actuator_limit
    return np.full(enclosure.B.shape[1], np.inf) if limit is None else limit
