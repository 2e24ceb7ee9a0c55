"""Claims for a linear controller that runs through a list of gains before it holds one."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from graphlqr.analysis.certificates.clipped import ClippedEnclosure, limits_of
from graphlqr.analysis.certificates.enclosure import (
    EnclosedLoop,
    Enclosure,
    LinearEnclosure,
    row_sizes,
)
from graphlqr.analysis.certificates.quadratic import (
    QuadraticChecker,
    inverse_bound,
    largest_eigenvalue,
)
from graphlqr.analysis.certificates.witness import Witness, bisect
from graphlqr.numerics.linalg import norm_bound
from graphlqr.numerics.lyapunov import unit_sizes
from graphlqr.numerics.scaling import rescaled

_EXACT = 300
"""Up to this many states, each step's norm is exact, and the limit may bind in the first steps."""


class ScheduleChecker(QuadraticChecker):
    """The witness is for the held gain. This adds what the steps before it can do to the state."""

    def __init__(self, enclosures: Sequence[Enclosure], gains: np.ndarray) -> None:
        super().__init__(enclosures)
        self.gains = gains

    def overshoot(self, witness: Witness, sizes: np.ndarray | None = None) -> float:
        own = np.ones(len(witness.P)) if sizes is None else sizes
        held, worst = super().overshoot(witness, sizes), 1.0
        for enclosure in self.enclosures:
            with np.errstate(all="ignore"):
                if witness.overdrive.size:
                    growths = _Steps(enclosure, self.gains, witness).growths(math.inf)
                    peaks = held * np.cumprod(np.array(list(growths)) / witness.rate)
                else:
                    maps = self._transitions(enclosure, witness.rate)
                    peaks = np.array([_norm(rescaled(m, 1 / own, 1 / own)) for m in maps])
                    peaks[-1] *= held
            worst = max(worst, float(np.nan_to_num(peaks, nan=np.inf, posinf=np.inf).max()))
        return (1 + 1e-5) * max(worst, held if witness.overdrive.size else 1.0)

    def region_radius(self, witness: Witness) -> float:
        """The better of two: the limit first binds on the held gain, or ``V`` is followed."""
        level, longest = self.level(witness), math.sqrt(largest_eigenvalue(witness.P))
        if not level > 0:
            return 0.0
        radii = []
        for enclosure in self.enclosures:
            limits, radius = limits_of(enclosure), math.inf
            maps = self._transitions(enclosure, 1.0)
            for gain, transition in zip(self.gains, maps, strict=False):
                asked = float((np.linalg.norm(gain @ transition, axis=1) / limits).max())
                radius = min(radius, 1 / max(asked, 1e-300))
            radius = min(radius, level / longest / max(_norm(next(maps)), 1e-300))
            if witness.overdrive.size and len(witness.P) <= _EXACT and math.isfinite(level):
                start = _Steps(enclosure, self.gains, witness).largest_start(level)
                radius = max(radius, start / longest)
            radii.append(radius)
        return 0.999 * min(radii)

    def _transitions(self, enclosure: Enclosure, rate: float) -> Iterator[np.ndarray]:
        """From the first state to each later one, over ``rateᵗ``, if the limit does not bind."""
        transition = np.eye(len(enclosure.A))
        yield transition
        for gain in self.gains:
            transition = (enclosure.A + enclosure.B @ gain) @ transition / rate
            yield transition


class _Steps:
    """How far each of the first steps can raise ``√V`` under the limit."""

    def __init__(self, enclosure: Enclosure, gains: np.ndarray, witness: Witness) -> None:
        self.system, self.gains, self.witness = enclosure.system, gains, witness
        inverse, sizes = inverse_bound(witness.P), unit_sizes(witness.P)
        self.asked = [row_sizes(gain, inverse) / limits_of(enclosure) for gain in gains]
        root = np.linalg.cholesky(witness.P * sizes * sizes[:, None]).T
        self.root, self.undo = root / sizes, np.linalg.inv(root) * sizes[:, None]

    def growths(self, level: float) -> Iterator[float]:
        for gain, asked in zip(self.gains, self.asked, strict=True):
            overdrive = np.maximum(1, level * (asked + 1e-300))
            clipped = ClippedEnclosure(LinearEnclosure(self.system, gain), overdrive)
            growth = self._growth(clipped.loop(math.inf, self.witness.multipliers))
            level *= growth
            yield growth

    def largest_start(self, end: float) -> float:
        def arrives(power: float) -> bool:
            level = end * 2.0**power
            for growth in self.growths(level):
                if not (level := level * growth) < 1e6 * end:
                    return False
            return level <= end

        power = bisect(arrives, -8, 0, 8)
        return float(end * 2.0**power) if power > -8 else 0.0

    def _growth(self, loop: EnclosedLoop) -> float:
        """The lesser bound: the triangle inequality, or the worst ``w`` in ``V⁺ + xᵀZx − ‖w‖²``."""
        closed, E = self.root @ loop.closed @ self.undo, self.root @ loop.E
        Z, growth = self.undo.T @ loop.Z @ self.undo, _norm(closed)
        if E.size:
            growth += (effect := _norm(E)) * math.sqrt(_norm(Z))
            if effect < 0.9999:
                worst = closed.T @ np.linalg.solve(np.eye(len(E)) - E @ E.T, closed)
                growth = min(growth, math.sqrt(_norm(worst + Z)))
        return growth * (1 + 1e-6) + 1e-300


def _norm(matrix: np.ndarray) -> float:
    if len(matrix) > _EXACT:
        return norm_bound(matrix)
    return math.sqrt(largest_eigenvalue(matrix.T @ matrix))
