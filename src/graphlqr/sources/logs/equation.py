"""One output's difference equation, fitted by its prediction error.

With ``δ s(t) = s(t+1) − s(t)``, an output ``y`` of order ``n`` obeys

    δⁿy = c + Σ_s Σ_{k<n} θ[s, k] δᵏs + δⁿe + Σ_{k<n} m[k] δᵏe,

where ``s`` runs over ``y`` itself and the signals that drive it, and ``e`` is what no predictor
could foresee. This is an ARMAX model (Ljung, *System Identification*, chapters 4 and 7), in
differences because lags of a slow signal are nearly alike. The ``m`` describe the noise, which
keeps sensor noise and feedback from biasing ``θ``. For given ``m``, the least ``Σ e²`` is a
linear problem, so Levenberg–Marquardt searches over ``m`` alone (variable projection).

Each unbroken stretch of the log has its own unknown initial state, which is projected out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter

_CONVERGED = 0.05
"""The fall in χ² below which a further step is not worth taking."""

_SLOWEST_NOISE_POLE = 0.999


class Signals(NamedTuple):
    """All experiments end to end, with a blank row between them, centred and scaled."""

    values: np.ndarray
    """(rows, signals): outputs, inputs and disturbances. NaN where a value is unknown."""
    measured: np.ndarray
    """(rows, outputs): whether an output was logged, and not filled in."""

    def only(self, rows: np.ndarray) -> "Signals":
        """With every row outside this mask blank."""
        return Signals(np.where(rows[:, None], self.values, np.nan), self.measured & rows[:, None])


@dataclass(frozen=True)
class Equation:
    channels: tuple[int, ...]
    """The columns of the signals ``s``. The first is the output itself."""
    order: int
    parameters: np.ndarray
    """``θ`` row by row, then ``c``, then ``m``."""

    @property
    def theta(self) -> np.ndarray:
        return self.parameters[: -self.order - 1].reshape(-1, self.order)

    @property
    def constant(self) -> float:
        return float(self.parameters[-self.order - 1])

    @property
    def noise(self) -> np.ndarray:
        return self.parameters[-self.order :]

    def within(self, columns: int) -> "Equation":
        """Without the channels from ``columns`` on."""
        kept = np.array(self.channels) < columns
        parameters = np.concatenate([self.theta[kept].ravel(), [self.constant], self.noise])
        return Equation(tuple(c for c in self.channels if c < columns), self.order, parameters)


class Regression:
    """The rows of a log on which equations of one order and one set of channels are fitted."""

    def __init__(self, signals: Signals, channels: tuple[int, ...], order: int) -> None:
        self.channels, self.order = channels, order
        differences = _differences(signals.values[:, channels].T, order)
        complete = np.isfinite(differences[:, order]).all(axis=0)
        self.rows = np.flatnonzero(complete)
        self.length = len(complete)
        self.target = differences[0, order, self.rows]
        terms = differences[:, :order, self.rows].reshape(len(channels) * order, -1)
        self.terms = np.vstack([terms, np.ones(len(self.rows))])
        self.counts = signals.measured[self.rows, channels[0]]
        is_start = np.diff(self.rows, prepend=-2) > 1
        self.starts, self.stretch = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        self.age = np.arange(len(self.rows)) - self.starts[self.stretch]

    @property
    def freedom(self) -> int:
        """The measurements that are left once every stretch has its initial state."""
        counts = np.bincount(self.stretch, self.counts)
        return int((counts - self.order).clip(min=0).sum())

    def errors(self, equation: Equation) -> np.ndarray:
        """``e`` in each row of the log, and NaN where the equation says nothing."""
        unexplained = self.target - equation.parameters[: -self.order] @ self.terms
        errors = np.full(self.length, np.nan)
        errors[self.rows] = _Filter(self, equation.noise)(unexplained[None])[0]
        return errors

    def slopes(self, equation: Equation) -> np.ndarray:
        """``−∂e/∂parameters``, (parameters, rows), and zero where nothing was measured."""
        past = _past(self.errors(equation)[self.rows], self.order)
        return _Filter(self, equation.noise)(np.vstack([self.terms, past])) * self.counts

    def covariance_root(self, equation: Equation) -> np.ndarray:
        """``L``, where ``L Lᵀ`` is the parameters' covariance: huge where the log shows nothing."""
        slopes, errors = self.slopes(equation), self.errors(equation)[self.rows] * self.counts
        variance = max(float(errors @ errors) / max(1, self.freedom - len(slopes)), 1e-12)
        return np.asarray(np.sqrt(variance) * _inverse_root(slopes @ slopes.T, 0.0))

    def fitted(self, noise: np.ndarray, steps: int = 30) -> "Fit":
        """The minimum of ``Σ e²`` that is nearest to a noise model ``m``."""
        best, damping = Fit(self, noise), 1e-6
        for _ in range(steps):
            slopes, before = best.noise_slopes(), best.loss
            gram, gradient = slopes @ slopes.T, slopes @ best.residual
            while damping < 1e3 and best.loss == before:
                step = inverse(gram, damping) @ gradient
                trial = Fit(self, _stable(best.equation.noise + step))
                if trial.loss < before:
                    best, damping = trial, damping / 30
                else:
                    damping = max(30 * damping, 1e-3)
            if (before - best.loss) * len(self.rows) <= _CONVERGED * before:
                break
        return best


class Fit:
    """The best ``θ`` and ``c`` for a given ``m``: those with the least ``Σ (e − aim)²``."""

    def __init__(
        self, regression: Regression, noise: np.ndarray, aim: np.ndarray | float = 0.0
    ) -> None:
        self.counts, self.filter = regression.counts, _Filter(regression, noise)
        filtered = self.filter(np.vstack([regression.terms, regression.target]))
        self.terms = filtered[:-1] * self.counts
        self.inverse = inverse(self.terms @ self.terms.T)
        found = self.inverse @ (self.terms @ (filtered[-1] - aim))
        # Filtered afresh, since a sum of the filtered terms may cancel all its digits.
        self.errors = self.filter((regression.target - found @ regression.terms)[None])[0]
        self.residual = (self.errors - aim) * self.counts
        self.loss = float(self.residual @ self.residual)
        self.equation = Equation(regression.channels, len(noise), np.concatenate([found, noise]))

    def noise_slopes(self) -> np.ndarray:
        """``−∂e/∂m``, less what a change in ``θ`` makes up for."""
        slopes = self.filter(_past(self.errors, self.equation.order)) * self.counts
        return np.asarray(slopes - slopes @ self.terms.T @ self.inverse @ self.terms)


class _Filter:
    """The inverse of a noise model, which also takes out what initial states can explain."""

    def __init__(self, regression: Regression, noise: np.ndarray) -> None:
        self.regression, order, age = regression, len(noise), regression.age
        self.denominator = np.poly(poles_of(noise)).real
        pulses = np.eye(order, max(order, age.max() + 1))
        # The offset keeps a decayed response from subnormal numbers, which are slow.
        responses = lfilter([1.0], self.denominator, pulses + 1e-100)
        self.free = np.linalg.qr(responses.T)[0].T[:, age]
        products = (self.free * regression.counts)[:, None] * self.free
        gram = np.add.reduceat(products, regression.starts, axis=-1)
        self.inverses = np.linalg.inv(np.moveaxis(gram, -1, 0) + 1e-12 * np.eye(order))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        own, order = self.regression, len(self.free)
        filtered = lfilter([1.0], self.denominator, rows)
        if len(own.starts) == 1:
            initial = filtered @ (self.free * own.counts).T @ self.inverses[0]
            return np.asarray(filtered - initial @ self.free)
        columns = (own.stretch[:, None] * order + np.arange(order)).ravel()
        free = sp.csr_array((self.free.T.ravel(), columns, order * np.arange(len(own.rows) + 1)))
        overlaps = (free.T @ (filtered * own.counts).T).reshape(len(own.starts), order, -1)
        return np.asarray(filtered - (free @ (self.inverses @ overlaps).reshape(-1, len(rows))).T)


def inverse(gram: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """Of a Gram matrix whose diagonal is raised by this share, and at least by round-off."""
    root = _inverse_root(gram, damping)
    return np.asarray(root @ root.T)


def _inverse_root(gram: np.ndarray, damping: float) -> np.ndarray:
    scale = np.sqrt(gram.diagonal().clip(min=1e-24))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return np.asarray(vectors / scale[:, None] / np.sqrt(values.clip(min=0) + max(damping, 1e-14)))


def poles_of(noise: np.ndarray) -> np.ndarray:
    return np.asarray(1 + np.roots([1.0, *noise[::-1]]))


def noise_with(poles: np.ndarray) -> np.ndarray:
    """The ``m`` whose predictor has these poles."""
    return np.asarray(np.poly(poles - 1).real[:0:-1])


def _stable(noise: np.ndarray) -> np.ndarray:
    """A pole outside the unit circle is mirrored, which leaves the noise's spectrum as it is."""
    poles = poles_of(noise)
    radii = np.abs(poles).clip(min=1e-12)
    if radii.max() <= _SLOWEST_NOISE_POLE:
        return noise
    return noise_with(poles / radii * np.minimum(radii, 1 / radii).clip(max=_SLOWEST_NOISE_POLE))


def _past(errors: np.ndarray, order: int) -> np.ndarray:
    return _differences(errors[None], order, before=0.0)[0, :order]


def _differences(signals: np.ndarray, order: int, before: float = np.nan) -> np.ndarray:
    """(signals, order + 1, rows), with ``δᵏs(t − order)`` at ``[s, k, t]``."""
    rows = signals.shape[1]
    padded = np.pad(signals, ((0, 0), (order, 0)), constant_values=before)
    return np.stack([np.diff(padded, k)[:, :rows] for k in range(order + 1)], axis=1)
