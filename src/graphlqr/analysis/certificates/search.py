"""From a prover's suggestions to checked witnesses. The prover only proposes; the judge decides."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from graphlqr.analysis.certificates import quadratic
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.enclosure import Enclosure
from graphlqr.analysis.certificates.interval import IntervalProver
from graphlqr.analysis.certificates.lmi import LmiProver
from graphlqr.analysis.certificates.modal import SLOWEST, ModalProver
from graphlqr.analysis.certificates.quadratic import Witness

Prover = ModalProver | LmiProver


class Judge(NamedTuple):
    holds: Callable[[Witness], bool]
    margin: Callable[[Witness], float]
    region_radius: Callable[[Witness], float]


def judge_of(subject: Enclosure | IntervalProver) -> Judge:
    if isinstance(subject, IntervalProver):
        return Judge(subject.holds, subject.margin, subject.region_radius)
    checks = (quadratic.holds, quadratic.robustness_margin, quadratic.region_radius)
    return Judge(*(partial(check, subject) for check in checks))  # type: ignore[arg-type]


def global_certificate(prover: Prover, judge: Judge, robust: bool = True) -> Certificate | None:
    witness = _witness(prover, judge, math.inf, (0.005, 0.1, 0.5))
    if witness is None:
        return None
    arrays, margin = witness.arrays(), math.nan
    if not robust:
        return Certificate(True, prover.name, witness.rate, witness=arrays)
    # A second witness gives up the rate, and takes as large a disturbance as it can instead.
    scaled = [witness.multipliers * scale for scale in prover.scales]
    rooms = [prover.most_disturbance(multipliers, math.inf, SLOWEST) for multipliers in scaled]
    for share in (0.98, 0.5) if max(rooms) > 0 else ():
        multipliers = scaled[int(np.argmax(rooms))]
        second = _checked(prover, judge, multipliers, SLOWEST, math.inf, share * max(rooms))
        if second is not None:
            arrays, margin = arrays | second.arrays("robust_"), judge.margin(second)
            break
    return Certificate(True, prover.name, witness.rate, margin, witness=arrays)


def regional_certificate(prover: Prover, judge: Judge, saturates: bool) -> Certificate | None:
    """Halve the amplitude until a witness exists, and go on while the region grows."""
    best = None
    for amplitude in 2.0 ** np.arange(3, -11, -1) if saturates else [math.inf]:
        witness = _witness(prover, judge, float(amplitude), (0.7,))
        if witness is None:
            continue
        radius = judge.region_radius(witness)
        if best is not None and radius <= best.region_radius:
            break
        best = Certificate(method=prover.name, region_radius=radius, witness=witness.arrays())
    return best


def _witness(
    prover: Prover, judge: Judge, amplitude: float, slacks: tuple[float, ...]
) -> Witness | None:
    multipliers = prover.multipliers(amplitude)
    if multipliers is None:
        return None
    least = prover.least_rate(multipliers, amplitude)
    for slack in slacks:
        rate, disturbance = least + slack * (1 - least), 0.0
        if isinstance(prover, IntervalProver):
            disturbance = prover.most_disturbance(multipliers, amplitude, rate) / 2
        if witness := _checked(prover, judge, multipliers, rate, amplitude, disturbance):
            return witness
    return None


def _checked(
    prover: Prover,
    judge: Judge,
    multipliers: np.ndarray,
    rate: float,
    amplitude: float,
    disturbance: float,
) -> Witness | None:
    P = prover.matrix(multipliers, amplitude, rate, disturbance)
    witness = None if P is None else Witness(P, multipliers, rate, amplitude, disturbance)
    return witness if witness is not None and judge.holds(witness) else None
