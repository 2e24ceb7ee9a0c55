"""The modal certificate on a whole interval of eigenvalues, checked in exact arithmetic.

For ``A = a(S)`` and ``B = b(S)`` the condition on a mode is a polynomial inequality in its
eigenvalue. Floats are rational numbers, so its Bernstein coefficients settle it with no round-off.
"""

import math
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial.polynomial import polyadd, polymul, polyval

from graphlqr.analysis.certificates.enclosure import drifts, sector, tap_gains
from graphlqr.analysis.certificates.modal import ModalProver
from graphlqr.analysis.certificates.quadratic import tolerated_error
from graphlqr.analysis.certificates.witness import Witness
from graphlqr.analysis.filters import extremes, largest_magnitude
from graphlqr.numerics.linalg import matrix_polynomial
from graphlqr.systems.modes import Modes
from graphlqr.systems.system import System

ROUND_OFF = 1e-11
"""How far ``S`` may be from a symmetric matrix with its spectrum in the interval, and ``A`` and
``B`` from their polynomials. A witness must tolerate that much model error."""


def interval_modes(system: System, points: int = 257) -> Modes:
    """A grid of eigenvalues to search on, with no basis."""
    assert system.polynomials is not None
    a, b, (low, high) = system.polynomials
    grid = np.linspace(low, high, points)
    return Modes(np.zeros((0, points)), grid, polyval(grid, a), polyval(grid, b))


def is_as_declared(system: System) -> bool:
    """Whether the stored matrices really are the polynomials of a support in the interval."""
    assert system.polynomials is not None
    a, b, (low, high) = system.polynomials
    S = system.S
    residuals = (S - S.T, system.A - matrix_polynomial(a, S), system.B - matrix_polynomial(b, S))
    if any(
        max(abs(r).sum(axis=0).max(), abs(r).sum(axis=1).max()) > ROUND_OFF / 10 for r in residuals
    ):
        return False
    # Collatz-Wielandt: for any v > 0, ρ(M) ≤ max (|M| v) / v. These v are exact for a normalised
    # adjacency matrix and for constant row sums.
    centred = abs(matrix_polynomial(np.array([-(low + high) / 2, 1.0]), S))
    vectors = (np.sqrt(system.links.sum(axis=1).clip(min=1)), np.ones(system.nodes))
    return bool(min((centred @ v / v).max() for v in vectors) <= (high - low) / 2 + ROUND_OFF / 10)


class IntervalProver(ModalProver):
    name = "interval"

    def __init__(self, system: System, form: list[np.ndarray], nonlinearity: str) -> None:
        super().__init__(interval_modes(system), form, nonlinearity)
        assert system.polynomials is not None
        self.system, self.form = system, form
        self.a, self.b, ends = system.polynomials
        self.interval = (float(ends[0]), float(ends[1]))

    def _polynomials(self, witness: Witness) -> tuple[np.ndarray, ...]:
        """``c``, ``e² + κ`` and ``ζ² + κ``, with rational coefficients."""
        hidden, readout, linear = (_exact(part[0]) for part in self.form)
        middle, radius = map(Fraction, sector(self.nonlinearity, witness.amplitude))
        a, b, multipliers = _exact(self.a), _exact(self.b), _exact(witness.multipliers[0])
        gain = linear[:, 0, 0] if linear.size else _exact(np.zeros(1))
        out, spread = _exact(np.array([witness.disturbance])), Fraction(0)
        for taps, weight, multiplier in zip(
            hidden[:, 0].T, readout[:, 0], multipliers, strict=True
        ):
            gain = polyadd(gain, taps * (middle * weight))
            out = polyadd(out, polymul(taps, taps) * (radius * multiplier))
            spread += radius * weight**2 / multiplier
        into = polyadd(polymul(b, b) * spread, _exact(np.array([witness.disturbance])))
        return polyadd(a, polymul(b, gain)), into, out

    def holds(self, witness: Witness) -> bool:
        """``rate ∓ c > 0`` and ``(rate ∓ c)² > (e² + κ)(ζ² + κ)`` all along the interval."""
        fits = witness.multipliers.shape == (1, len(self.readout)) and not witness.overdrive.size
        if not (fits and witness.is_sound() and self.margin(witness) > 0):
            return False
        centre, into, out = self._polynomials(witness)
        gaps = [polyadd(_exact(np.array([witness.rate])), centre * sign) for sign in (1, -1)]
        claims = [*gaps, *(polyadd(polymul(gap, gap), -polymul(into, out)) for gap in gaps)]
        return all(is_positive(claim, self.interval) for claim in claims)

    def margin(self, witness: Witness) -> float:
        gains, norm, b_norm = self._sizes
        # Moving S by ROUND_OFF, into the hypothesis, moves a(S) and b(S) by up to this.
        slopes = (np.abs(p) @ drifts(norm, ROUND_OFF, len(p)) for p in (self.a, self.b))
        return -float(ROUND_OFF + max(slopes)) + tolerated_error(
            self.system,
            witness.disturbance,
            float(gains @ norm ** np.arange(len(gains))),
            b_norm,
            lambda epsilon: float(gains @ drifts(norm, epsilon, len(gains))),
        )

    @cached_property
    def _sizes(self) -> tuple[np.ndarray, float, float]:
        b_norm = float(largest_magnitude(self.b, self.interval))
        return tap_gains(*self.form), max(map(abs, self.interval)), b_norm

    def overshoot(self, witness: Witness, sizes: np.ndarray | None = None) -> float:
        """``P = p(S)`` with ``p² ∝ (ζ² + κ)/(e² + κ)``, whose range bounds the overshoot."""
        spread = 1.0 if sizes is None else float(sizes.max() / sizes.min())
        return (1 + 1e-5) * spread * self._range(witness)

    def _range(self, witness: Witness) -> float:
        ratio = 1.0
        for exact in self._polynomials(witness)[1:]:
            low, high = map(float, extremes(exact.astype(float), self.interval))
            # Near a root of ζ or e, floats can put the least value too high.
            low *= 1 - 1e-7
            if not (
                low > 0 and is_positive(polyadd(exact, _exact(np.array([-low]))), self.interval)
            ):
                low = witness.disturbance
            ratio *= high / low
        return float(ratio**0.25)

    def region_radius(self, witness: Witness) -> float:
        hidden = self.form[0][0]
        reach = 1e-300 + (largest_magnitude(hidden, self.interval).max() if hidden.size else 0)
        gains, norm, _ = self._sizes
        gain = float(gains @ norm ** np.arange(len(gains))) + 1e-300
        limit = math.inf if (limits := self.system.actuator_limit) is None else float(limits.min())
        return 0.999 * min(witness.amplitude / reach, limit / gain) / self._range(witness)

    def spectral_radius(self) -> float:
        """The largest over the interval, and so an upper bound for any one graph."""
        hidden, readout, linear = (part[0] for part in self.form)
        gain = hidden[:, 0] @ readout[:, 0] + (linear[:, 0, 0] if linear.size else 0)
        return float(largest_magnitude(polyadd(self.a, polymul(self.b, gain)), self.interval))


def is_positive(coefficients: np.ndarray, interval: tuple[float, float]) -> bool:
    """Whether a polynomial with rational coefficients is proved positive on the interval."""
    low, high = map(Fraction, interval)
    on_unit = coefficients[-1:]
    for coefficient in coefficients[-2::-1]:
        on_unit = polyadd(polymul(on_unit, np.array([low, high - low])), np.array([coefficient]))
    n = len(on_unit) - 1
    bernstein = [
        sum(Fraction(math.comb(i, k), math.comb(n, k)) * on_unit[k] for k in range(i + 1))
        for i in range(n + 1)
    ]
    pending = [bernstein]
    for _ in range(500):
        if not pending:
            return True
        points = pending.pop()
        if min(points[0], points[-1]) <= 0:
            return False
        if min(points) <= 0:
            levels = [points]
            while len(levels[-1]) > 1:
                levels.append([(left + right) / 2 for left, right in pairwise(levels[-1])])
            pending += [[level[0] for level in levels], [level[-1] for level in levels[::-1]]]
    return False


def _exact(values: np.ndarray) -> np.ndarray:
    return np.array([Fraction(float(v)) for v in values.ravel()], object).reshape(values.shape)
