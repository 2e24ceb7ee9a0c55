"""The enclosure of a GNN with several hidden layers, or with a filter as its readout.

Write each unit as ``σ(z) = m z + ψ``, with ``|ψ| ≤ ρ |z|``. Layer ``l`` computes

    z_l = M_l σ(z_{l−1}) + N_l x,

where ``M_l`` is its filter. ``N_l`` is zero after the first layer, except behind late links, where
the state ``x`` holds what is on its way (``laws.network``). With ``ψ = 0`` this gives the gain
``K``. One of two bounds covers the rest:

- By norms. ``‖z_l‖ ≤ s_l ‖y‖`` for the measurements ``y``, and ``ψ`` moves ``z_l`` by ``e_l ‖y‖``
  at most, where ``s_l = ‖M_l‖ (m + ρ) s_{l−1} + ‖N_l‖`` and
  ``e_l = ‖M_l‖ (m e_{l−1} + ρ s_{l−1})``.
- By a multiplier for each feature, on ``z = C x + D ψ`` (Fazlyab, Morari and Pappas 2022).
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from graphlqr.analysis.certificates.enclosure import Enclosure, drifts, root_of, sector
from graphlqr.analysis.filters import frequency_response
from graphlqr.laws.node_law import NodeLaw, in_series
from graphlqr.numerics.definite import exceeds
from graphlqr.numerics.linalg import dense, is_symmetric, spectral_norm
from graphlqr.numerics.operator import matrix_of
from graphlqr.systems.memory import ObservedPlant
from graphlqr.thresholds import HIDDEN_UNITS_LIMIT

_ANGLES = np.pi * np.linspace(0, 1, 13) ** 2


class DeepEnclosure(Enclosure):
    """One multiplier, (1,), bounds it through its layers' norms.

    One for each feature of each hidden layer, (1, features), keeps the signs of the weights.
    """

    can_be_clipped = False

    def __init__(self, seen: ObservedPlant, law: NodeLaw) -> None:
        super().__init__(seen)
        self.nonlinearity, self.sensed = law.nonlinearity, seen.everything()[0]
        self.support = dense(matrix_of(law.support, self.system.nodes))
        filters = [layer[0].detach() for layer in law.layers]
        self.layers = [taps.numpy() for taps in filters]
        self.beside = [] if law.linear is None else [law.linear[0].numpy(force=True)]
        self.is_late = [False, *(law.is_behind_wires and len(taps) > 1 for taps in filters[1:])]
        """Whether each layer reads late signals, and so the law puts out what it sends."""
        self.norms = np.array([self._norm(taps) for taps in self.layers])
        widths = [taps.shape[2] for taps in self.layers[:-1]]
        numbers = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        self.feature = np.concatenate([np.tile(own, self.system.nodes) for own in numbers])
        """Of each hidden unit: layer after layer, and within one, node after node."""

        self.path, path_terms = self._path(absolute=False), self._path(absolute=True)
        if any(self.is_late):
            self.gain_terms = path_terms + self._channels(1.0, absolute=True)[2]
        else:
            self.through = self._gain(in_series(filters).numpy())
            terms = in_series([taps.abs() for taps in filters]).numpy()
            self.gain_terms = path_terms + self._gain(terms, absolute=True)

    def _gain(self, taps: np.ndarray, absolute: bool = False, first: int = 0) -> np.ndarray:
        """A filter on the state, as a matrix. Behind wires it reads signals from ``first`` on."""
        weights = taps.reshape(-1, taps.shape[2])
        reads = self.shifts(1 if any(self.is_late) else len(taps), absolute)
        reads = reads[:, first : first + len(weights)]
        return np.asarray((weights.T @ reads).reshape(-1, self.system.order))

    def _path(self, absolute: bool) -> np.ndarray:
        """The linear path, with a row for each output of the law."""
        path = np.zeros((self.system.nodes, self.B.shape[1] // self.system.nodes, len(self.A)))
        for taps in self.beside:
            gain = self._gain(np.abs(taps) if absolute else taps, absolute)
            path[:, : taps.shape[2]] = gain.reshape(len(path), -1, len(self.A))
        return path.reshape(-1, len(self.A))

    def _norm(self, taps: np.ndarray) -> float:
        if is_symmetric(self.support):
            responses = frequency_response(taps, np.linalg.eigvalsh(self.support))
            return float(np.linalg.norm(responses, 2, axis=(1, 2)).max()) * (1 + 1e-8)
        powers = spectral_norm(self.support) ** np.arange(len(taps))
        return float(np.linalg.norm(taps, 2, axis=(1, 2)) @ powers)

    def _by_norms(self, middle: float, radius: float) -> tuple[list[float], float]:
        """Each ``s_l``, and how far ``ψ`` can move all the law's outputs, per unit of ``‖y‖``."""
        sizes, error, of_sent = [float(self.norms[0])], 0.0, 0.0
        for taps, norm, is_late in list(zip(self.layers, self.norms, self.is_late, strict=True))[
            1:
        ]:
            moved = middle * error + radius * sizes[-1]
            sizes.append(norm * (middle + radius) * sizes[-1])
            error = norm * moved
            if is_late:
                sizes[-1] += spectral_norm(taps.reshape(-1, taps.shape[2])) * (1 + 1e-8)
                of_sent += moved**2
        return sizes, math.sqrt(error**2 + of_sent)

    def takes(self, multipliers: np.ndarray) -> bool:
        shapes: list[tuple[int, ...]] = [(1,)]
        if len(self.feature) <= HIDDEN_UNITS_LIMIT:
            shapes.append((1, self.feature.max() + 1))
        fine = (multipliers > 0).all() and np.isfinite(multipliers).all()
        return bool(multipliers.shape in shapes and fine)

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        middle, radius = sector(self.nonlinearity, amplitude)
        if any(self.is_late):
            K = self.path + self._channels(middle)[2]
        else:
            K = self.path + middle ** (len(self.layers) - 1) * self.through
        if multipliers.ndim == 1:
            error = self._by_norms(middle, radius)[1]
            scale = multipliers.item()
            gram = self.sensed.T @ self.sensed
            return K, math.sqrt(error / scale) * np.eye(len(K)), error * scale * gram
        # ‖w‖ ≤ ‖C x + D w‖, and completing the square takes w out of the right side.
        C, D, _, W = self._channels(middle)
        root = np.sqrt(multipliers[0, self.feature] * radius)
        C, D, W = root[:, None] * C, root[:, None] * D * (radius / root), W * (radius / root)
        room = (1 - 1e-7) * np.eye(len(D)) - D.T @ D
        if not exceeds(room, 1e-4):
            return K, np.zeros((len(K),) * 2), np.full((K.shape[1],) * 2, np.nan)
        lower = np.linalg.cholesky(room)
        shift, out = (scipy.linalg.solve_triangular(lower, m, lower=True) for m in (D.T @ C, W.T))
        return K + out.T @ shift, root_of(out.T @ out), (1 + 1e-7) * (C.T @ C + shift.T @ shift)

    def _matrices(self, absolute: bool) -> list[tuple[np.ndarray, np.ndarray | float]]:
        """``M_l`` and ``N_l`` of each layer after the first."""
        support, found = np.abs(self.support) if absolute else self.support, []
        first = self.layers[0].shape[1]
        for taps, is_late in zip(self.layers[1:], self.is_late[1:], strict=True):
            taps = np.abs(taps) if absolute else taps
            terms = (np.kron(np.linalg.matrix_power(support, k), h.T) for k, h in enumerate(taps))
            found.append(
                (np.asarray(sum(terms)), self._gain(taps, absolute, first) if is_late else 0.0)
            )
            if is_late:
                first += taps.shape[0] * taps.shape[1]
        return found

    @cached_property
    def _signed_matrices(self) -> list[tuple[np.ndarray, np.ndarray | float]]:
        return self._matrices(absolute=False)

    def _channels(self, middle: float, absolute: bool = False) -> tuple[np.ndarray, ...]:
        """``C``, ``D``, ``K`` and ``W`` in ``z = C x + D ψ`` and ``outputs = K x + W ψ``.

        The linear path is left out. ``absolute`` gives the size of the terms in each entry.
        """
        nodes, order = self.system.nodes, self.system.order
        first = self._gain(np.abs(self.layers[0]) if absolute else self.layers[0], absolute)
        z, done = np.pad(first, ((0, 0), (0, len(self.feature)))), order
        units, sent = [], []
        later = self._matrices(absolute) if absolute else self._signed_matrices
        for (M, N), is_late in zip(later, self.is_late[1:], strict=True):
            units.append(z)
            activations = middle * z + np.eye(len(z), z.shape[1], k=done)
            if is_late:
                sent.append(activations)
            z, done = M @ activations, done + len(z)
            z[:, :order] += N
        outputs = np.hstack([part.reshape(nodes, -1, done) for part in (z, *sent)])
        return *np.hsplit(np.vstack(units), [order]), *np.hsplit(outputs.reshape(-1, done), [order])

    def layer_multipliers(self) -> np.ndarray | None:
        """Those that bring the gain from ``ψ`` round to ``z`` lowest, on a grid of frequencies.

        At the best ones, the worst signal is as large entering each feature as leaving it.
        """
        if len(self.feature) > HIDDEN_UNITS_LIMIT:
            return None
        middle, radius = sector(self.nonlinearity, math.inf)
        (C, D, _, W), closed = self._channels(middle), self.loop(math.inf, self.guess()).closed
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
        return float(max(self._by_norms(1.0, 0.0)[0][:-1]) * self._signal(inverse))

    def demand(self, inverse: np.ndarray) -> Callable[[float], np.ndarray]:
        direct = super().demand(inverse)
        # Of the law's outputs only the inputs have limits, and those are the last layer's.
        rest = self._by_norms(1.0, 0.0)[0][-1] * self._signal(inverse)
        return lambda level: direct(level) + level * rest

    def drift(self, epsilon: float) -> float:
        def moved(taps: np.ndarray) -> float:
            sizes = np.linalg.norm(taps, axis=(1, 2))
            return float(sizes @ drifts(self.support_norm, epsilon, len(taps)))

        series = (self.norms + np.array([moved(taps) for taps in self.layers])).prod()
        return float(series - self.norms.prod() + sum(map(moved, self.beside)))
