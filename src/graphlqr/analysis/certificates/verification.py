"""Check every figure of a certificate again, from its witness and with no solver."""

import math

import numpy as np

from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.subject import Subject
from graphlqr.analysis.certificates.units import as_proved
from graphlqr.analysis.certificates.witness import Judge, Witness
from graphlqr.config import PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.numerics.spectrum import ACCURACY
from graphlqr.rollout.plain import IDEAL
from graphlqr.systems.system import System

_AGAIN = 1 + 1e-6
"""How far a figure may move when it is computed again. Each is stated with more room than this."""


def verify(
    certificate: Certificate,
    controller: Controller | np.ndarray,
    system: System,
    plant: PlantConfig = IDEAL,
) -> bool:
    """Whether all that a certificate claims follows from its witness; ``False`` if it has none.

    The claims must hold under the actuator limit that the certificate carries, and under the
    system's, or in its place the one that ``plant`` sets.

    Args:
        certificate: From ``certify`` or ``run.certificate()``.
        controller: A float64 controller, or a matrix ``K`` for ``u = K y``, (inputs, measurements).
        system: The plant, in its own order and units.
        plant: An actuator limit that takes the place of the system's own.
    """
    system = system.under(plant)
    if "actuator_limit" in certificate.witness:
        limit = np.asarray(certificate.witness["actuator_limit"])
        if (
            limit.shape != system.B.shape[1:]
            or limit.dtype.kind not in "fi"
            or not (limit >= 0).all()
        ):
            return False
        # A proof under one limit covers every looser one.
        own = np.inf if system.actuator_limit is None else system.actuator_limit
        if (limit < own).any():
            if not (limit > 0).all():
                return False
            system = system.changed(actuator_limit=np.minimum(limit, own), actuator_range=None)
    subject = Subject(controller, system)
    if subject.obstacle() or certificate.scope != subject.scope:
        return False
    claims = as_proved(certificate, subject)
    if claims.method == "xi":
        follows = _follows_from_xi(claims, subject)
    else:
        judge, witness = _judge(claims.method, subject), Witness.stored(claims.witness)
        if judge is None or witness is None or not judge.holds(witness):
            return False
        if witness.overdrive.size and subject.is_limited and not subject.may_bind:
            return False
        follows = (_global if claims.certified else _regional)(claims, subject, judge, witness)
    return bool(follows and _radius_agrees(claims, subject))


def _judge(method: str | None, subject: Subject) -> Judge | None:
    if method == "interval":
        return subject.interval
    if method == "sparse":
        return subject.sparse
    known = method in ("modal", "lmi", "spectral") and subject.is_dense
    return subject.judge if known and subject.enclosure is not None else None


def _follows_from_xi(claims: Certificate, subject: Subject) -> bool:
    plain = (
        claims.certified and math.isnan(claims.margin) and subject.paper_rate() <= claims.rate < 1
    )
    return plain and _covers(claims, subject.paper_overshoots())


def _global(claims: Certificate, subject: Subject, judge: Judge, witness: Witness) -> bool:
    if not (witness.is_global(subject.is_limited) and witness.rate <= claims.rate < 1):
        return False
    if not _covers(claims, subject.overshoots(judge, witness)):
        return False
    if math.isnan(claims.margin):
        return True
    robust = Witness.stored(claims.witness, "robust_")
    if subject.scope or robust is None or not robust.is_global(subject.is_limited):
        return False
    return judge.holds(robust) and claims.margin <= subject.margin(judge, robust) * _AGAIN


def _regional(claims: Certificate, subject: Subject, judge: Judge, witness: Witness) -> bool:
    others = (claims.rate, claims.margin, claims.proved_overshoot, claims.scaled_overshoot)
    if not all(map(math.isnan, others)) or (subject.time_varying and subject.schedule is None):
        return False
    return claims.region_radius <= judge.region_radius(witness) * _AGAIN


def _covers(claims: Certificate, proved: tuple[float, float]) -> bool:
    pairs = zip((claims.scaled_overshoot, claims.proved_overshoot), proved, strict=True)
    return all(math.isnan(claim) or claim * _AGAIN >= least for claim, least in pairs)


def _radius_agrees(claims: Certificate, subject: Subject) -> bool:
    """It is computed and not proved, so it is held against a fresh one, as far as that is known."""
    claim = claims.spectral_radius
    if math.isnan(claim):
        return True
    low, high = subject.radius
    # A graph has only some of its interval's eigenvalues, and the proof covers all such graphs.
    high = 1.0 if claims.method == "interval" else high
    return low - 10 * ACCURACY <= claim <= min(high, claims.rate) + 10 * ACCURACY and claim < 1
