"""The search for a witness. A prover only proposes one, and a checker decides."""

import math
from collections.abc import Iterator

import numpy as np

from graphlqr.analysis.certificates.clipped import ClippedEnclosure, limits_of, overdriven
from graphlqr.analysis.certificates.interval import IntervalProver
from graphlqr.analysis.certificates.lmi import LmiProver
from graphlqr.analysis.certificates.modal import ModalProver
from graphlqr.analysis.certificates.quadratic import (
    QuadraticChecker,
    inverse_bound,
    largest_eigenvalue,
)
from graphlqr.analysis.certificates.witness import SLOWEST, Checker, Witness

Prover = ModalProver | LmiProver

MODEST = 1e3
"""An overshoot above this is worth trading against the rate."""

_SLACKS = (0.005, 0.1, 0.5, 0.9, 0.99, 0.999)
"""Shares of the way from the least rate to 1."""


def global_witness(prover: Prover, checker: Checker, slow: bool = False) -> Witness | None:
    """The fastest, unless a slower rate cuts a large overshoot to a tenth.

    ``slow`` tries one rate only, for a loop that is known to overshoot at the faster ones.
    """
    best, least = None, math.inf
    slacks = _SLACKS[1:] if isinstance(prover, LmiProver) and prover.is_large else _SLACKS
    for witness in _witnesses(prover, checker, math.inf, slacks[-1:] if slow else slacks):
        if prover.name != "spectral":
            return witness
        overshoot = checker.overshoot(witness)
        if best is not None and overshoot > least / 10:
            break
        best, least = witness, overshoot
        if least <= MODEST:
            break
    return best


def robust_witness(prover: Prover, checker: Checker, first: Witness) -> Witness | None:
    """One that gives up the rate, and takes as large a disturbance as it can instead."""
    scaled = [first.multipliers * scale for scale in prover.scales]
    rooms = [prover.most_disturbance(multipliers, math.inf, SLOWEST) for multipliers in scaled]
    if not max(rooms) > 0:
        return None
    multipliers = scaled[int(np.argmax(rooms))]
    for share in (0.98, 0.5):
        if found := _checked(prover, checker, multipliers, SLOWEST, math.inf, share * max(rooms)):
            return found
    return None


def regional_witness(prover: Prover, checker: Checker, saturates: bool) -> Witness | None:
    """Halve the amplitude until a witness exists, and go on while the region grows."""
    best, widest = None, 0.0
    for amplitude in 2.0 ** np.arange(3, -11, -1) if saturates else [math.inf]:
        slacks = (0.7,) if saturates else (0.7, 0.99)
        if (witness := next(_witnesses(prover, checker, float(amplitude), slacks), None)) is None:
            continue
        if (radius := checker.region_radius(witness)) <= widest:
            break
        best, widest = witness, radius
    return best


def binding_witness(checker: QuadraticChecker, start: Witness, saturates: bool) -> Witness:
    """Widen a region by letting the limit bind: aim at a radius, and ask what that demands."""
    enclosure, limits = checker.first, limits_of(checker.first)
    best = shape = start
    widest = checker.region_radius(start)
    low, high = QuadraticChecker.region_radius(checker, start), math.inf
    for attempt in range(14):
        if not 0 < 1.04 * low < high:
            break
        aim = low * 2.0 ** (1 + attempt) if math.isinf(high) else math.sqrt(low * high)
        level, inverse = aim * math.sqrt(largest_eigenvalue(shape.P)), inverse_bound(shape.P)
        amplitude = (level * enclosure.reach(inverse) if saturates else 0.0) or math.inf
        overdrive = (overdriven(enclosure, inverse, amplitude)(level) / limits).clip(min=1)
        # The next ellipsoid has another shape, so an input that is idle on this one needs room too.
        overdrive = overdrive.clip(min=math.sqrt(overdrive.max()))
        prover = LmiProver(
            ClippedEnclosure(enclosure, overdrive), None, 0, plants=len(checker.enclosures)
        )
        multipliers = prover.multipliers(amplitude)
        found = multipliers is not None and _checked(
            prover, checker, multipliers, SLOWEST, amplitude, 0
        )
        if not found:
            high = aim
            continue
        low, shape = aim, found
        if (radius := checker.region_radius(found)) > widest:
            best, widest = found, radius
    return best


def _witnesses(
    prover: Prover, checker: Checker, amplitude: float, slacks: tuple[float, ...]
) -> Iterator[Witness]:
    multipliers = prover.multipliers(amplitude)
    if multipliers is None:
        return
    least = prover.least_rate(multipliers, amplitude)
    for slack in slacks:
        rate, disturbance = least + slack * (1 - least), 0.0
        if isinstance(prover, IntervalProver):
            disturbance = prover.most_disturbance(multipliers, amplitude, rate) / 2
        if witness := _checked(prover, checker, multipliers, rate, amplitude, disturbance):
            yield witness


def _checked(
    prover: Prover,
    checker: Checker,
    multipliers: np.ndarray,
    rate: float,
    amplitude: float,
    disturbance: float,
) -> Witness | None:
    if (P := prover.matrix(multipliers, amplitude, rate, disturbance)) is None:
        return None
    witness = Witness((P + P.T) / 2, multipliers, rate, amplitude, disturbance)
    if isinstance(prover, LmiProver) and isinstance(prover.enclosure, ClippedEnclosure):
        witness = witness._replace(overdrive=prover.enclosure.overdrive)
    return witness if checker.holds(witness) else None
