"""Check every figure of a certificate again, from its witness and with no solver."""

import math

import numpy as np

from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.context import ProofContext
from graphlqr.analysis.certificates.true_plant import needs_a_region, verify_region
from graphlqr.analysis.certificates.units import as_proved
from graphlqr.analysis.certificates.witness import Checker, Witness
from graphlqr.config import PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.spectrum import ACCURACY
from graphlqr.plants.plant import IDEAL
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
    if needs_a_region(system):
        return verify_region(certificate, ClosedLoop(controller, system))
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
    context = ProofContext(ClosedLoop(controller, system))
    if context.obstacle() or certificate.scope != context.scope:
        return False
    claims = as_proved(certificate, context)
    if claims.method == "xi":
        follows = _follows_from_xi(claims, context)
    else:
        checker, witness = _checker(claims.method, context), Witness.stored(claims.witness)
        if checker is None or witness is None or not checker.holds(witness):
            return False
        if witness.overdrive.size and context.is_limited and not context.may_bind:
            return False
        follows = (_global if claims.certified else _regional)(claims, context, checker, witness)
    return bool(follows and _radius_agrees(claims, context))


def _checker(method: str | None, context: ProofContext) -> Checker | None:
    if method == "interval":
        return context.interval
    if method == "sparse":
        return context.sparse
    known = method in ("modal", "lmi", "spectral") and context.is_dense
    return context.checker if known and context.enclosure is not None else None


def _follows_from_xi(claims: Certificate, context: ProofContext) -> bool:
    plain = (
        claims.certified and math.isnan(claims.margin) and context.paper_rate() <= claims.rate < 1
    )
    return plain and _covers(claims, context.paper_overshoots())


def _global(claims: Certificate, context: ProofContext, checker: Checker, witness: Witness) -> bool:
    if not (witness.is_global(context.is_limited) and witness.rate <= claims.rate < 1):
        return False
    if not _covers(claims, context.overshoots(checker, witness)):
        return False
    if math.isnan(claims.margin):
        return True
    robust = Witness.stored(claims.witness, "robust_")
    if context.scope or robust is None or not robust.is_global(context.is_limited):
        return False
    return checker.holds(robust) and claims.margin <= context.margin(checker, robust) * _AGAIN


def _regional(
    claims: Certificate, context: ProofContext, checker: Checker, witness: Witness
) -> bool:
    others = (claims.rate, claims.margin, claims.proved_overshoot, claims.scaled_overshoot)
    if not all(map(math.isnan, others)) or (context.loop.time_varying and context.schedule is None):
        return False
    return claims.region_radius <= checker.region_radius(witness) * _AGAIN


def _covers(claims: Certificate, proved: tuple[float, float]) -> bool:
    pairs = zip((claims.scaled_overshoot, claims.proved_overshoot), proved, strict=True)
    return all(math.isnan(claim) or claim * _AGAIN >= least for claim, least in pairs)


def _radius_agrees(claims: Certificate, context: ProofContext) -> bool:
    """It is computed and not proved, so it is held against a fresh one, as far as that is known."""
    claim = claims.spectral_radius
    if math.isnan(claim):
        return True
    low, high = context.radius
    # A graph has only some of its interval's eigenvalues, and the proof covers all such graphs.
    high = 1.0 if claims.method == "interval" else high
    return low - 10 * ACCURACY <= claim <= min(high, claims.rate) + 10 * ACCURACY and claim < 1
