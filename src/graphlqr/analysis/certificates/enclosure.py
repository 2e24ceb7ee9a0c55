"""A controller as a linear gain plus a bounded remainder.

While every pre-activation is at most ``amplitude`` in size, ``u = K x + spread · w`` for some
``w`` with ``‖w‖² ≤ xᵀ Z x``. The docs on certificates derive ``K``, ``spread`` and ``Z``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from graphlqr.loop.jacobians import closed_loop
from graphlqr.numerics.linalg import dense, spectral_norm
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.systems.memory import ObservedPlant
from graphlqr.systems.system import System


class EnclosedLoop(NamedTuple):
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


def row_sizes(rows: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """``sqrt(c metric cᵀ)`` for each row ``c``."""
    return np.asarray(np.sqrt(((rows @ metric) * rows).sum(axis=1).clip(min=0)))


def root_of(grams: np.ndarray) -> np.ndarray:
    """``M`` with ``M Mᵀ ⪰ gram`` despite round-off, whatever the units of its rows."""
    sizes = np.sqrt(np.diagonal(grams, axis1=-2, axis2=-1))[..., None]
    divisor = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(grams / divisor / divisor.mT)
    spare = 1e-14 * grams.shape[-1]
    return np.asarray(sizes * vectors * np.sqrt(values.clip(min=0) + spare)[..., None, :])


def tap_gains(hidden: np.ndarray, readout: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """For each ``k``, the most that a shallow controller's input moves per unit of ``SᵏX``."""
    gains = np.einsum("nkh,nh->nk", np.linalg.norm(hidden, axis=2), np.linalg.norm(readout, axis=2))
    return np.asarray((gains + (np.linalg.norm(linear, axis=(2, 3)) if linear.size else 0)).max(0))


def merged_pairs(form: list[np.ndarray], nonlinearity: str) -> list[np.ndarray]:
    """The same law, with units that read exactly opposite signals made into one.

    With one slope on each side of zero, ``σ(−z) = σ(z) − (sum of the slopes) z``. So a pair that
    computes a linear function is seen to, where separate sectors would allow either unit to be off.
    """
    function, (hidden, readout, linear) = NONLINEARITIES[nonlinearity], form
    if function.smooth or function.slopes is None or not hidden.size:
        return form
    hidden, readout = hidden.copy(), readout.copy()
    path = linear.copy() if linear.size else np.zeros((*hidden.shape[:3], readout.shape[2]))
    for units, weights, own in zip(np.moveaxis(hidden, 3, 1), readout, path, strict=True):
        seen: dict[bytes, int] = {}
        for unit, taps in enumerate(units):
            # Adding zero turns −0 into 0.
            if (other := seen.pop((0.0 - taps).tobytes(), None)) is None:
                seen[(taps + 0.0).tobytes()] = unit
                continue
            own += sum(function.slopes) * taps[..., None] * weights[unit]
            weights[other] += weights[unit]
            weights[unit] = 0
        units[~weights.any(axis=1)] = 0
    return form if np.array_equal(readout, form[1]) else [hidden, readout, path]


class Enclosure(ABC):
    nonlinearity = "identity"
    covers_support = True
    """Whether ``drift`` accounts for an error in ``S``."""
    can_be_clipped = True
    """Whether ``ClippedEnclosure`` can put an actuator limit behind it."""
    path: np.ndarray
    """The part of the gain that passes no nonlinearity."""
    gain_terms: np.ndarray
    """For each entry of the gain, the size of the terms that are summed, before any cancel."""

    def __init__(self, seen: ObservedPlant) -> None:
        self.seen, self.system, self.order = seen, seen.system, seen.order
        self.plant = self.system
        """What model errors act on: ``system`` without a controller's memory added to it."""
        self.A, self.B = dense(self.system.A), dense(self.system.B)
        self.covers_support &= seen.sensors is None

    @abstractmethod
    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        """``K``, ``spread`` and ``Z``."""

    def guess(self, sizes: np.ndarray | None = None) -> np.ndarray:
        """Multipliers that need no search, for states of these sizes."""
        return np.ones(1)

    def takes(self, multipliers: np.ndarray) -> bool:
        """Whether these are positive, and of a shape that this controller can use."""
        shape = self.guess().shape
        per_node = (self.system.nodes, shape[1]) if len(shape) == 2 else shape
        fits = multipliers.shape in (shape, per_node)
        return bool(fits and (multipliers > 0).all() and np.isfinite(multipliers).all())

    def gram_terms(self, multipliers: np.ndarray, sizes: np.ndarray) -> float:
        """Likewise a bound on the norm of ``Z``, for states in these sizes."""
        return 0.0

    def reach(self, inverse: np.ndarray) -> float:
        """The largest pre-activation on the ellipsoid ``xᵀPx ≤ 1``, given ``P⁻¹``."""
        return 0.0

    def demand(self, inverse: np.ndarray) -> Callable[[float], np.ndarray]:
        """From ``c``, a bound on each input, before any limit, on the ellipsoid ``xᵀPx ≤ c²``."""
        rows = row_sizes(self.path, inverse)
        return lambda level: level * rows

    def drift(self, epsilon: float) -> float:
        """A bound on the input's change, per unit state, when ``S`` moves by ``epsilon``."""
        return 0.0

    def loop(self, amplitude: float, multipliers: np.ndarray) -> EnclosedLoop:
        return self.closed_by(*self.bounds(amplitude, multipliers))

    def closed_by(self, K: np.ndarray, spread: np.ndarray, Z: np.ndarray) -> EnclosedLoop:
        return EnclosedLoop(self.A + self.B @ K, self.B @ spread, Z, K, spread)

    @cached_property
    def loop_terms(self) -> np.ndarray:
        """``gain_terms`` for the loop's matrix."""
        return np.asarray(closed_loop(np.abs(self.A), np.abs(self.B), self.gain_terms))

    @cached_property
    def support_norm(self) -> float:
        return spectral_norm(dense(self.system.S))

    def shifts(self, taps: int, absolute: bool = False) -> np.ndarray:
        """``D[n] x`` is node ``n``'s row of ``[X, SX, ...]``: (N, taps·F, states).

        ``absolute`` gives the size of the terms in each entry instead.
        """
        return self.seen.reads(taps, absolute)


class LinearEnclosure(Enclosure):
    """A linear controller, perhaps with memory, has no remainder."""

    covers_support = False

    def __init__(
        self, system: System, jacobian: np.ndarray, terms: np.ndarray | None = None
    ) -> None:
        super().__init__(ObservedPlant(system, system.layout().x, np.arange(jacobian.shape[1])))
        self.path, self.remembers = np.split(jacobian, [system.B.shape[1]])
        self.gain_terms = np.abs(jacobian) if terms is None else terms

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.path, self.path[:, :0], np.zeros((len(self.order),) * 2)

    def closed_by(self, K: np.ndarray, spread: np.ndarray, Z: np.ndarray) -> EnclosedLoop:
        closed = closed_loop(self.A, self.B, np.vstack([K, self.remembers]))
        return EnclosedLoop(
            closed, np.pad(self.B @ spread, ((0, len(self.remembers)), (0, 0))), Z, K, spread
        )


class ShallowEnclosure(Enclosure):
    """One hidden layer, with a multiplier for each unit: (1 or N, H).

    A ``centralised`` network is a single node that reads the whole state.
    """

    def __init__(
        self,
        seen: ObservedPlant,
        form: list[np.ndarray],
        nonlinearity: str,
        centralised: bool = False,
    ) -> None:
        super().__init__(seen)
        hidden, self.readout, linear = self.form = form
        self.nonlinearity = nonlinearity
        self.reads = seen.everything() if centralised else self.shifts(hidden.shape[1])
        groups, signals, inputs = len(hidden), self.reads.shape[1], self.readout.shape[2]
        self.hidden = hidden.reshape(groups, signals, -1)
        self.through = self.gain_of(self.hidden @ self.readout)
        self.path, terms = np.zeros_like(self.through), np.abs(self.hidden) @ np.abs(self.readout)
        if linear.size:
            self.path = self.gain_of(linear.reshape(groups, signals, inputs))
            terms = terms + np.abs(linear.reshape(groups, signals, inputs))
        signed = not centralised and (self.system.S.min() < 0 or seen.sensors is not None)
        reads = self.shifts(hidden.shape[1], absolute=True) if signed else np.abs(self.reads)
        self.gain_terms, self._squares = (terms.mT @ reads).reshape(self.path.shape), reads**2

    def gain_of(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray((weights.mT @ self.reads).reshape(-1, self.system.order))

    def gram_of(self, weights: np.ndarray) -> np.ndarray:
        """``Σ weight · cᵀc`` over the units' rows ``c``, for weights (1 or N, H)."""
        gram, order = (self.hidden * weights[:, None]) @ self.hidden.mT, self.system.order
        return np.asarray(self.reads.reshape(-1, order).T @ (gram @ self.reads).reshape(-1, order))

    def unit_sizes(self, metric: np.ndarray) -> np.ndarray:
        """``row_sizes`` of the units, (N, H). A vector stands for a diagonal metric."""
        weighed = self.reads @ metric if metric.ndim == 2 else self.reads * metric
        gram = weighed @ self.reads.mT
        return np.asarray(np.sqrt(((gram @ self.hidden) * self.hidden).sum(axis=1).clip(min=0)))

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        middle, radius = sector(self.nonlinearity, amplitude)
        K, order = self.path + middle * self.through, self.system.order
        if not self.hidden.size or not radius:
            return K, K[:, :0], np.zeros((order, order))
        roots = root_of(self.readout.mT @ (self.readout / multipliers[..., None]))
        spread = np.einsum("nm,nij->nimj", np.eye(len(self.reads)), roots).reshape(len(K), -1)
        return K, math.sqrt(radius) * spread, radius * self.gram_of(multipliers)

    def guess(self, sizes: np.ndarray | None = None) -> np.ndarray:
        out = np.linalg.norm(self.readout, axis=2)
        into = self.unit_sizes(np.ones(self.system.order) if sizes is None else sizes**2)
        if len(self.hidden) == 1:
            into = into.mean(axis=0, keepdims=True)
        out, into = (v + 1e-9 * (v.max(initial=0) or 1.0) for v in (out, into))
        return np.asarray(out / into)

    def gram_terms(self, multipliers: np.ndarray, sizes: np.ndarray) -> float:
        units = np.sqrt(self._squares @ sizes**2)[:, None] @ np.abs(self.hidden)
        return float((units[:, 0] ** 2 * multipliers).sum())

    def reach(self, inverse: np.ndarray) -> float:
        return float(self.unit_sizes(inverse).max(initial=0))

    def demand(self, inverse: np.ndarray) -> Callable[[float], np.ndarray]:
        direct, units = super().demand(inverse), self.unit_sizes(inverse)[:, None]
        function = NONLINEARITIES[self.nonlinearity].apply

        def bound(level: float) -> np.ndarray:
            # Every σ here rises, and |σ(−z)| ≤ σ(z) for z > 0.
            outputs = function(torch.from_numpy(level * units)).numpy()
            return np.asarray(direct(level) + (outputs @ np.abs(self.readout)).ravel())

        return bound

    def drift(self, epsilon: float) -> float:
        return float(self._tap_gains @ drifts(self.support_norm, epsilon, len(self._tap_gains)))

    @cached_property
    def _tap_gains(self) -> np.ndarray:
        return tap_gains(*self.form)
