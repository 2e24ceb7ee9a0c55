"""Is this loop safe to run? When in doubt the answer is "not certified", with the reason."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphlqr.analysis.certificates import reasons, search
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.clipped import ClippedEnclosure
from graphlqr.analysis.certificates.deep import DeepEnclosure
from graphlqr.analysis.certificates.lmi import LmiProver
from graphlqr.analysis.certificates.modal import ModalProver
from graphlqr.analysis.certificates.search import Prover
from graphlqr.analysis.certificates.subject import Subject
from graphlqr.analysis.certificates.units import in_user_units
from graphlqr.analysis.certificates.verification import verify
from graphlqr.analysis.certificates.witness import Judge, Witness
from graphlqr.config import CertificateConfig, PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.rollout.plain import IDEAL
from graphlqr.systems.modes import modes_of
from graphlqr.systems.system import System
from graphlqr.thresholds import MULTIPLIER_SEARCH_LIMIT, NONLINEAR_PROOF_LIMIT

__all__ = ["certify", "verify"]

_DEFAULTS = CertificateConfig()


class _Proof(NamedTuple):
    method: str
    judge: Judge
    witness: Witness
    robust: Witness | None = None


def certify(
    controller: Controller | np.ndarray,
    system: System,
    options: CertificateConfig = _DEFAULTS,
    plant: PlantConfig = IDEAL,
    multipliers: np.ndarray | None = None,
) -> Certificate:
    """Prove what can be proved of this loop, with its limit and delays, and without noise.

    Args:
        controller: A float64 controller, or a matrix ``K`` for ``u = K y``, (inputs, measurements).
        system: The plant, in its own order and units.
        options: How hard to look.
        plant: An actuator limit that takes the place of the system's own.
        multipliers: A first guess from training or a nearby system, (1 or N, hidden units). It is
            not trusted.

    Returns:
        What is proved, with its witness; or why nothing is.
    """
    if not options.enabled:
        return Certificate(note="no proof was tried, since certificate.enabled=false")
    system = system.under(plant)
    subject = Subject(controller, system)
    if obstacle := subject.obstacle():
        return Certificate(note=obstacle, scope=subject.scope)
    found = _proved(subject, options, multipliers)
    found = replace(found, scope=subject.scope, spectral_radius=subject.spectral_radius)
    if found.method is not None and system.actuator_limit is not None:
        limit = {"actuator_limit": np.array(system.actuator_limit)}
        found = replace(found, witness={**found.witness, **limit})
    return in_user_units(found, subject)


def _proved(subject: Subject, options: CertificateConfig, hint: np.ndarray | None) -> Certificate:
    if note := reasons.unproved_step(subject) or reasons.near_origin(subject):
        return Certificate(note=note)
    provers = list(_provers(subject, options, hint))
    if (note := reasons.far_from_origin(subject)) is None:
        if proof := _global(subject, provers, hint):
            return _global_certificate(subject, proof)
        if (xi := subject.paper_rate()) < 1:
            scaled, overshoot = subject.paper_overshoots()
            return Certificate(True, "xi", xi, proved_overshoot=overshoot, scaled_overshoot=scaled)
        note = reasons.why_not(subject, [prover for prover, _ in provers])
    known = not subject.time_varying or subject.schedule is not None
    wanted = options.region and known and (subject.saturates or subject.is_limited)
    proof = _regional(subject, provers) if wanted else None
    if proof is None or not (radius := proof.judge.region_radius(proof.witness)) > 0:
        return Certificate(note=note)
    arrays = proof.witness.arrays()
    return Certificate(method=proof.method, region_radius=radius, note=note, witness=arrays)


def _provers(
    subject: Subject, options: CertificateConfig, hint: np.ndarray | None
) -> Iterator[tuple[Prover, Judge]]:
    """Those for the loop without its actuator limit."""
    if subject.interval is not None:
        yield subject.interval, subject.interval
    if not subject.is_dense or (enclosure := subject.enclosure) is None:
        return
    system = subject.system
    plain = subject.is_scalar_filter and system.factors is None
    if plain and (modes := modes_of(system)) is not None:
        assert subject.form is not None
        prover: Prover = ModalProver(modes, subject.form, enclosure.nonlinearity)
    elif subject.nonlinearity == "identity" or len(enclosure.order) <= NONLINEAR_PROOF_LIMIT:
        prover = LmiProver(enclosure, hint, options.lmi_limit, subject.radius, len(subject.plants))
    else:
        return
    if subject.nonlinearity == "identity":
        prover.name = "spectral"
    yield prover, subject.judge


def _can_clip(subject: Subject, limit: int) -> bool:
    enclosure = subject.enclosure if subject.is_dense else None
    shallow = enclosure is not None and not isinstance(enclosure, DeepEnclosure)
    return shallow and subject.may_bind and subject.order <= limit


def _global(
    subject: Subject, provers: list[tuple[Prover, Judge]], hint: np.ndarray | None
) -> _Proof | None:
    if subject.is_limited:
        provers = []
        if _can_clip(subject, NONLINEAR_PROOF_LIMIT):
            base = subject.judge.first
            clipped = ClippedEnclosure(base, np.full(base.B.shape[1], np.inf))
            provers = [(LmiProver(clipped, hint, 0, plants=len(subject.plants)), subject.judge)]

    def first(candidates: list[tuple[Prover, Judge]], slow: bool = False) -> _Proof | None:
        for prover, judge in candidates:
            if witness := search.global_witness(prover, judge, slow):
                # Any model error would break the conservation, or the blindness, of a scope.
                robust = None if subject.scope else search.robust_witness(prover, judge, witness)
                return _Proof(prover.name, judge, witness, robust)
        return None

    # In order of cost. A dense proof often has the smaller overshoot, so a large one is not final.
    count = sum(prover is subject.interval for prover, _ in provers)
    found = first(provers[:count]) or _sparse(subject, math.inf if subject.is_limited else 1.0)
    if found is None:
        return first(provers[count:])
    if found.method == "sparse" and found.judge.overshoot(found.witness) > search.MODEST:
        proofs = filter(None, [found, first(provers[count:], slow=True)])
        return min(proofs, key=lambda proof: proof.judge.overshoot(proof.witness))
    return found


def _sparse(subject: Subject, overdrive: float) -> _Proof | None:
    if (loop := subject.sparse) is None or (overdrive > 1 and not subject.may_bind):
        return None
    witness = next(filter(loop.holds, loop.witnesses(overdrive)), None)
    return None if witness is None else _Proof("sparse", loop, witness)


def _global_certificate(subject: Subject, proof: _Proof) -> Certificate:
    method, judge, witness, robust = proof
    scaled, overshoot = subject.overshoots(judge, witness)
    return Certificate(
        True,
        method,
        witness.rate,
        math.nan if robust is None else subject.margin(judge, robust),
        note=reasons.remark(subject, method, robust is not None),
        witness=witness.arrays() | ({} if robust is None else robust.arrays("robust_")),
        proved_overshoot=overshoot,
        scaled_overshoot=scaled,
    )


def _regional(subject: Subject, provers: list[tuple[Prover, Judge]]) -> _Proof | None:
    proofs = []
    for prover, judge in provers:
        if subject.saturates and isinstance(prover, LmiProver) and prover.is_large:
            continue
        if witness := search.regional_witness(prover, judge, subject.saturates):
            if not subject.is_limited:
                return _Proof(prover.name, judge, witness)
            proofs.append(_Proof(prover.name, judge, witness))
            if prover is not subject.interval and _can_clip(subject, MULTIPLIER_SEARCH_LIMIT):
                # A linear path may do better alone than with the help of units that saturate.
                alone = [False] if subject.saturates and subject.judge.first.path.any() else []
                for saturates in (subject.saturates, *alone):
                    wider = search.binding_witness(subject.judge, witness, saturates)
                    proofs.append(_Proof("lmi", judge, wider))
    for overdrive in (1.0, 2.0, 4.0, 8.0, 16.0) if subject.is_limited else ():
        if (proof := _sparse(subject, overdrive)) is None:
            break
        proofs.append(proof)
    return max(proofs, key=lambda proof: proof.judge.region_radius(proof.witness), default=None)
