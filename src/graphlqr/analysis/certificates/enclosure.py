"""A controller as a linear gain plus a bounded remainder.

While every pre-activation is at most ``amplitude`` in size, ``u = K x + spread · w`` for some
``w`` with ``‖w‖² ≤ xᵀ Z x``. The docs on certificates derive ``K``, ``spread`` and ``Z``.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch

from graphlqr.analysis.certificates.linearisation import closed_loop
from graphlqr.analysis.filters import frequency_response
from graphlqr.controllers.gnn import GNN, collapsed
from graphlqr.controllers.nonlinearities import NONLINEARITIES
from graphlqr.numerics.linalg import dense, is_symmetric, norm_bound, spectral_norm
from graphlqr.systems.memory import Seen
from graphlqr.systems.system import System


class Loop(NamedTuple):
    """``x⁺ = closed · x + E w`` with ``‖w‖² ≤ xᵀ Z x``."""

    closed: np.ndarray
    E: np.ndarray
    Z: np.ndarray
    K: np.ndarray
    spread: np.ndarray


def sector(nonlinearity: str, amplitude: float) -> tuple[float, float]:
    """``(m, ρ)`` such that ``|σ(z) − m z| ≤ ρ |z|`` for ``|z| ≤ amplitude``."""
    function = NONLINEARITIES[nonlinearity]
    assert function.slopes is not None
    low, high = function.slopes
    if function.saturates and math.isfinite(amplitude):
        # σ is odd and concave for z > 0, so σ(z)/z is least at the end.
        low = (
            function.apply(torch.tensor(amplitude, dtype=torch.float64)).item() / amplitude - 1e-14
        )
    return (high + low) / 2, (high - low) / 2


def drifts(support_norm: float, epsilon: float, taps: int) -> np.ndarray:
    """Bounds on ``‖Ŝᵏ − Sᵏ‖`` for ``‖Ŝ − S‖ ≤ ε``."""
    return (support_norm + epsilon) ** np.arange(taps) - support_norm ** np.arange(taps)


def tap_gains(hidden: np.ndarray, readout: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """For each ``k``, the most that a shallow controller's input moves per unit of ``SᵏX``."""
    gains = np.einsum("nkh,nh->nk", np.linalg.norm(hidden, axis=2), np.linalg.norm(readout, axis=2))
    return np.asarray((gains + (np.linalg.norm(linear, axis=(2, 3)) if linear.size else 0)).max(0))


class Enclosure(ABC):
    nonlinearity = "identity"
    covers_support = True
    """Whether ``drift`` accounts for an error in ``S``."""

    def __init__(self, seen: Seen) -> None:
        self.seen, self.system, self.order = seen, seen.system, seen.order
        self.plant = self.system
        """What model errors act on: ``system`` without a controller's memory added to it."""

    @abstractmethod
    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        """``K``, ``spread`` and ``Z``."""

    def guess(self) -> np.ndarray:
        """Multipliers that need no search."""
        return np.ones(1)

    def takes(self, multipliers: np.ndarray) -> bool:
        """Whether these are positive, and of a shape that this controller can use."""
        shape = self.guess().shape
        per_node = (self.system.nodes, shape[1]) if len(shape) == 2 else shape
        fits = multipliers.shape in (shape, per_node)
        return bool(fits and (multipliers > 0).all() and np.isfinite(multipliers).all())

    def term_sizes(self, multipliers: np.ndarray) -> tuple[float, float]:
        """How large the terms that are summed to form ``K`` and ``Z`` are, before they cancel."""
        return 0.0, 0.0

    def reach(self, inverse: np.ndarray) -> float:
        """The largest pre-activation on the ellipsoid ``xᵀPx ≤ 1``, given ``P⁻¹``."""
        return 0.0

    def drift(self, epsilon: float) -> float:
        """A bound on the input's change, per unit state, when ``S`` moves by ``epsilon``."""
        return 0.0

    def loop(self, amplitude: float, multipliers: np.ndarray) -> Loop:
        K, spread, Z = self.bounds(amplitude, multipliers)
        B = dense(self.system.B)
        return Loop(dense(self.system.A) + B @ K, B @ spread, Z, K, spread)

    @cached_property
    def support_norm(self) -> float:
        return spectral_norm(dense(self.system.S))

    def shifts(self, taps: int) -> np.ndarray:
        """``D[n] x`` is node ``n``'s row of ``[X, SX, ...]``: (N, taps·F, states)."""
        return self.seen.reads(taps)


class LinearEnclosure(Enclosure):
    """A linear controller, perhaps with memory, has no remainder."""

    covers_support = False

    def __init__(self, system: System, jacobian: np.ndarray) -> None:
        super().__init__(Seen(system, system.layout().x, np.arange(jacobian.shape[1])))
        self.jacobian = jacobian

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        K = self.jacobian[: self.system.B.shape[1]]
        return K, K[:, :0], np.zeros((K.shape[1],) * 2)

    def loop(self, amplitude: float, multipliers: np.ndarray) -> Loop:
        K, spread, Z = self.bounds(amplitude, multipliers)
        return Loop(closed_loop(self.system, self.jacobian), Z[:, :0], Z, K, spread)


class ShallowEnclosure(Enclosure):
    """One hidden layer, with a multiplier for each unit: (1 or N, H).

    A ``centralised`` network is a single node that reads the whole state.
    """

    def __init__(
        self, seen: Seen, form: list[np.ndarray], nonlinearity: str, centralised: bool = False
    ) -> None:
        super().__init__(seen)
        hidden, self.readout, linear = self.form = form
        self.nonlinearity = nonlinearity
        self.reads = seen.everything() if centralised else self.shifts(hidden.shape[1])
        groups, signals, inputs = len(hidden), self.reads.shape[1], self.readout.shape[2]
        self.hidden = hidden.reshape(groups, signals, -1)
        self.through = self._gain(self.hidden @ self.readout)
        self.path = np.zeros_like(self.through)
        if linear.size:
            self.path = self._gain(linear.reshape(groups, signals, inputs))

    def _gain(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray((weights.mT @ self.reads).reshape(-1, self.system.order))

    def _unit_sizes(self, metric: np.ndarray) -> np.ndarray:
        """``sqrt(c metric cᵀ)`` for each unit's row ``c``, (N, H)."""
        gram = self.reads @ metric @ self.reads.mT
        return np.asarray(np.sqrt(((gram @ self.hidden) * self.hidden).sum(axis=1).clip(min=0)))

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        middle, radius = sector(self.nonlinearity, amplitude)
        K, order = self.path + middle * self.through, self.system.order
        if not self.hidden.size or not radius:
            return K, K[:, :0], np.zeros((order, order))
        gram = (self.hidden * multipliers[:, None]) @ self.hidden.mT
        Z = self.reads.reshape(-1, order).T @ (gram @ self.reads).reshape(-1, order)
        values, vectors = np.linalg.eigh(self.readout.mT @ (self.readout / multipliers[..., None]))
        roots = vectors * np.sqrt(values.clip(min=0) + 1e-14 * values.max())[:, None]
        roots = np.broadcast_to(roots, (len(self.reads), *roots.shape[1:]))
        return K, math.sqrt(radius) * scipy.linalg.block_diag(*roots), radius * Z

    def guess(self) -> np.ndarray:
        out, into = (
            np.linalg.norm(self.readout, axis=2),
            self._unit_sizes(np.eye(self.system.order)),
        )
        if len(self.hidden) == 1:
            into = into.mean(axis=0, keepdims=True)
        return np.asarray((out + 1e-9) / (into + 1e-9))

    def term_sizes(self, multipliers: np.ndarray) -> tuple[float, float]:
        reads = norm_bound(self.reads.reshape(-1, self.system.order))
        gram = ((self.hidden**2).sum(axis=1) * multipliers).sum(axis=1).max()
        return reads * float(self._tap_gains.sum()), reads**2 * float(gram)

    def reach(self, inverse: np.ndarray) -> float:
        return float(self._unit_sizes(inverse).max(initial=0))

    def drift(self, epsilon: float) -> float:
        return float(self._tap_gains @ drifts(self.support_norm, epsilon, len(self._tap_gains)))

    @cached_property
    def _tap_gains(self) -> np.ndarray:
        return tap_gains(*self.form)


class DeepEnclosure(Enclosure):
    """Any GNN, through its layers' operator norms, with one multiplier."""

    def __init__(self, seen: Seen, controller: GNN) -> None:
        super().__init__(seen)
        self.nonlinearity = controller.nonlinearity
        first, *rest = controller.layers
        self.layers = [taps.numpy(force=True) for taps in controller.layers]
        self.beside = [] if controller.linear is None else [controller.linear.numpy(force=True)]
        self.through = self._gain(collapsed(first, rest, None).numpy(force=True))
        self.path = sum(map(self._gain, self.beside), np.zeros_like(self.through))
        self.norms = np.array([self._norm(taps) for taps in self.layers])

    def _gain(self, taps: np.ndarray) -> np.ndarray:
        weights = taps.reshape(-1, taps.shape[2])
        return np.asarray((weights.T @ self.shifts(len(taps))).reshape(-1, self.system.order))

    def _norm(self, taps: np.ndarray) -> float:
        support = dense(self.system.S)
        if is_symmetric(support):
            responses = frequency_response(taps, np.linalg.eigvalsh(support))
            return float(np.linalg.norm(responses, 2, axis=(1, 2)).max()) * (1 + 1e-8)
        return self._tap_sum(taps)

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        middle, radius = sector(self.nonlinearity, amplitude)
        depth, scale = len(self.layers) - 1, multipliers.item()
        error = self.norms.prod() * ((middle + radius) ** depth - middle**depth)
        K = self.path + middle**depth * self.through
        return K, math.sqrt(error / scale) * np.eye(len(K)), error * scale * np.eye(K.shape[1])

    def term_sizes(self, multipliers: np.ndarray) -> tuple[float, float]:
        return math.prod(map(self._tap_sum, self.layers)) + sum(map(self._tap_sum, self.beside)), 0

    def _tap_sum(self, taps: np.ndarray) -> float:
        powers = self.support_norm ** np.arange(len(taps))
        return float(np.linalg.norm(taps, 2, axis=(1, 2)) @ powers)

    def reach(self, inverse: np.ndarray) -> float:
        return float(self.norms[:-1].cumprod().max() * math.sqrt(np.linalg.eigvalsh(inverse)[-1]))

    def drift(self, epsilon: float) -> float:
        def moved(taps: np.ndarray) -> float:
            sizes = np.linalg.norm(taps, axis=(1, 2))
            return float(sizes @ drifts(self.support_norm, epsilon, len(taps)))

        series = (self.norms + np.array([moved(taps) for taps in self.layers])).prod()
        return float(series - self.norms.prod() + sum(map(moved, self.beside)))
