"""The enclosure of a GNN with several hidden layers, or with a filter as its readout."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from graphlqr.analysis.certificates.enclosure import Enclosure, drifts, root_of, sector
from graphlqr.analysis.filters import frequency_response
from graphlqr.controllers.gnn import GNN, collapsed
from graphlqr.numerics.definite import exceeds
from graphlqr.numerics.linalg import dense, is_symmetric
from graphlqr.systems.memory import Seen
from graphlqr.thresholds import HIDDEN_UNITS_LIMIT

_ANGLES = np.pi * np.linspace(0, 1, 13) ** 2


class DeepEnclosure(Enclosure):
    """One multiplier, (1,), bounds it through its layers' norms.

    One for each feature of each hidden layer, (1, features), keeps the signs of the weights.
    """

    def __init__(self, seen: Seen, controller: GNN) -> None:
        super().__init__(seen)
        self.nonlinearity = controller.nonlinearity
        self.sensed, (first, *rest) = seen.everything()[0], controller.layers
        self.layers = [taps.numpy(force=True) for taps in controller.layers]
        self.beside = [] if controller.linear is None else [controller.linear.numpy(force=True)]
        self.through = self._gain(collapsed(first, rest, None).numpy(force=True))
        self.path = sum(map(self._gain, self.beside), np.zeros_like(self.through))
        beside = None if controller.linear is None else controller.linear.abs()
        terms = collapsed(first.abs(), [taps.abs() for taps in rest], beside)
        self.gain_terms = self._gain(terms.numpy(force=True), absolute=True)
        self.norms = np.array([self._norm(taps) for taps in self.layers])
        widths = [taps.shape[2] for taps in self.layers[:-1]]
        numbers = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        self.feature = np.concatenate([np.tile(own, self.system.nodes) for own in numbers])
        """Of each hidden unit: layer after layer, and within one, node after node."""

    def _gain(self, taps: np.ndarray, absolute: bool = False) -> np.ndarray:
        weights, reads = taps.reshape(-1, taps.shape[2]), self.shifts(len(taps), absolute)
        return np.asarray((weights.T @ reads).reshape(-1, self.system.order))

    def _norm(self, taps: np.ndarray) -> float:
        support = dense(self.system.S)
        if is_symmetric(support):
            responses = frequency_response(taps, np.linalg.eigvalsh(support))
            return float(np.linalg.norm(responses, 2, axis=(1, 2)).max()) * (1 + 1e-8)
        powers = self.support_norm ** np.arange(len(taps))
        return float(np.linalg.norm(taps, 2, axis=(1, 2)) @ powers)

    def takes(self, multipliers: np.ndarray) -> bool:
        shapes = [(1,), (1, self.feature.max() + 1)][
            : 1 + (len(self.feature) <= HIDDEN_UNITS_LIMIT)
        ]
        fine = (multipliers > 0).all() and np.isfinite(multipliers).all()
        return bool(multipliers.shape in shapes and fine)

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        middle, radius = sector(self.nonlinearity, amplitude)
        depth = len(self.layers) - 1
        K = self.path + middle**depth * self.through
        if multipliers.ndim == 1:
            error = self.norms.prod() * ((middle + radius) ** depth - middle**depth)
            scale = multipliers.item()
            gram = self.sensed.T @ self.sensed
            return K, math.sqrt(error / scale) * np.eye(len(K)), error * scale * gram
        # ‖w‖ ≤ ‖C x + D w‖, and completing the square takes w out of the right side.
        C, D, W = self._channels(middle)
        root = np.sqrt(multipliers[0, self.feature] * radius)
        C, D, W = root[:, None] * C, root[:, None] * D * (radius / root), W * (radius / root)
        room = (1 - 1e-7) * np.eye(len(D)) - D.T @ D
        if not exceeds(room, 1e-4):
            return K, np.zeros((len(K),) * 2), np.full((K.shape[1],) * 2, np.nan)
        lower = np.linalg.cholesky(room)
        shift, out = (scipy.linalg.solve_triangular(lower, m, lower=True) for m in (D.T @ C, W.T))
        return K + out.T @ shift, root_of(out.T @ out), (1 + 1e-7) * (C.T @ C + shift.T @ shift)

    @cached_property
    def _filters(self) -> list[np.ndarray]:
        """Each layer as a matrix."""
        support, (first, *rest) = dense(self.system.S), self.layers
        later = (
            sum(np.kron(np.linalg.matrix_power(support, k), tap.T) for k, tap in enumerate(taps))
            for taps in rest
        )
        return [self._gain(first), *map(np.asarray, later)]

    def _channels(self, middle: float) -> tuple[np.ndarray, ...]:
        """With ``σ(z) = middle · z + ψ`` in every unit, ``z = C x + D ψ`` and ``u = K x + W ψ``."""
        first, *rest = self._filters
        signal, done = np.pad(first, ((0, 0), (0, len(self.feature)))), self.system.order
        signals = []
        for matrix in rest:
            signals.append(signal)
            signal = middle * matrix @ signal
            signal[:, done : done + matrix.shape[1]] = matrix
            done += matrix.shape[1]
        C, D = np.hsplit(np.vstack(signals), [self.system.order])
        return C, D, signal[:, self.system.order :]

    def layer_multipliers(self) -> np.ndarray | None:
        """Those that bring the gain from ``ψ`` round to ``z`` lowest, on a grid of frequencies.

        At the best ones, the worst signal is as large entering each feature as leaving it.
        """
        if len(self.feature) > HIDDEN_UNITS_LIMIT:
            return None
        middle, radius = sector(self.nonlinearity, math.inf)
        (C, D, W), closed = self._channels(middle), self.loop(math.inf, self.guess()).closed
        poles = np.linalg.eigvals(closed)
        angles = np.r_[_ANGLES, np.angle(poles[np.argsort(-np.abs(poles))[:4]])]
        circle = np.exp(1j * angles)[:, None, None] * np.eye(len(closed))
        plant = np.linalg.solve(circle - closed, self.B[None])

        def times(matrix: np.ndarray, v: np.ndarray) -> np.ndarray:
            return np.asarray((matrix @ np.ascontiguousarray(v).view(float)).view(complex))

        scales, best, found = np.ones(self.feature.max() + 1), math.inf, None
        w = np.random.default_rng(0).standard_normal((len(D), len(angles))) + 0j
        for count in range(80):
            own = scales[self.feature, None]
            for _ in range(2):
                w = w / (np.linalg.norm(w, axis=0) + 1e-300)
                z = own * (
                    times(C, np.einsum("fij,jf->if", plant, times(W, w / own))) + times(D, w / own)
                )
                back = np.einsum("fij,if->jf", plant.conj(), times(C.T, own * z))
                w = (times(W.T, back) + times(D.T, own * z)) / own
            gains = np.linalg.norm(z, axis=0) + 1e-300
            if count > 3 and gains.max() < best:
                best, found = gains.max(), scales**2
            if count > 15 and radius * best > 2:
                break
            shares = (gains / gains.max()) ** 30
            into, out = (
                np.bincount(self.feature, np.abs(v) ** 2 @ shares) + 1e-12
                for v in (w / gains**2, z / gains)
            )
            scales = scales * (into / out).clip(1e-3, 1e3) ** (0.15 / (1 + count / 20))
        return found[None] if found is not None and radius * best < 1 else None

    def _signal(self, inverse: np.ndarray) -> float:
        """The largest norm of what is measured, on the ellipsoid ``xᵀPx ≤ 1``."""
        return math.sqrt(max(0, np.linalg.eigvalsh(self.sensed @ inverse @ self.sensed.T)[-1]))

    def reach(self, inverse: np.ndarray) -> float:
        return float(self.norms[:-1].cumprod().max() * self._signal(inverse))

    def demand(self, inverse: np.ndarray) -> Callable[[float], np.ndarray]:
        direct = super().demand(inverse)
        rest = self.norms.prod() * self._signal(inverse)
        return lambda level: direct(level) + level * rest

    def drift(self, epsilon: float) -> float:
        def moved(taps: np.ndarray) -> float:
            sizes = np.linalg.norm(taps, axis=(1, 2))
            return float(sizes @ drifts(self.support_norm, epsilon, len(taps)))

        series = (self.norms + np.array([moved(taps) for taps in self.layers])).prod()
        return float(series - self.norms.prod() + sum(map(moved, self.beside)))
