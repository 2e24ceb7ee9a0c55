"""Is this loop safe to run? When in doubt the answer is "not certified", with the reason."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphlqr.analysis.certificates import reasons, search
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.clipped import ClippedEnclosure
from graphlqr.analysis.certificates.context import SUPPORTS, ProofContext
from graphlqr.analysis.certificates.lmi import LmiProver
from graphlqr.analysis.certificates.modal import ModalProver
from graphlqr.analysis.certificates.search import Prover
from graphlqr.analysis.certificates.true_plant import certify_region, needs_a_region
from graphlqr.analysis.certificates.units import in_user_units
from graphlqr.analysis.certificates.verification import verify
from graphlqr.analysis.certificates.witness import Checker, Witness
from graphlqr.config import CertificateConfig, PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.plants.plant import IDEAL
from graphlqr.systems.features import TRUE_PLANT, require_support, unsupported
from graphlqr.systems.modes import modes_of
from graphlqr.systems.system import System
from graphlqr.thresholds import MULTIPLIER_SEARCH_LIMIT, NONLINEAR_PROOF_LIMIT

__all__ = ["certify", "verify"]

_DEFAULTS = CertificateConfig()


class _Proof(NamedTuple):
    method: str
    checker: Checker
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

    A nonlinear plant, a rate limit or bounds get a region in which the bounds hold too.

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
    require_support("a certificate", system, SUPPORTS | TRUE_PLANT)
    return certify_loop(ClosedLoop(controller, system.under(plant)), options, multipliers)


def certify_loop(
    loop: ClosedLoop, options: CertificateConfig, multipliers: np.ndarray | None
) -> Certificate:
    if not options.enabled:
        return Certificate(note="no proof was tried, since certificate.enabled=false")
    if missing := unsupported(loop.system, SUPPORTS | TRUE_PLANT):
        return Certificate(note=f"no proof covers {missing}")
    if needs_a_region(loop.system):
        if not options.region:
            return Certificate(note="no proof was tried, since certificate.region=false")
        return certify_region(loop)
    system, context = loop.system, ProofContext(loop)
    if obstacle := context.obstacle():
        return Certificate(note=obstacle, scope=context.scope)
    found = _proved(context, options, multipliers)
    found = replace(found, scope=context.scope, spectral_radius=context.spectral_radius)
    if found.method is not None and system.actuator_limit is not None:
        limit = {"actuator_limit": np.array(system.actuator_limit)}
        found = replace(found, witness={**found.witness, **limit})
    return in_user_units(found, context)


def _proved(
    context: ProofContext, options: CertificateConfig, hint: np.ndarray | None
) -> Certificate:
    if note := reasons.unproved_step(context) or reasons.near_origin(context):
        return Certificate(note=note)
    provers = list(_provers(context, options, hint))
    if (note := reasons.far_from_origin(context)) is None:
        if proof := _global(context, provers, hint):
            return _global_certificate(context, proof)
        if (xi := context.paper_rate()) < 1:
            scaled, overshoot = context.paper_overshoots()
            return Certificate(True, "xi", xi, proved_overshoot=overshoot, scaled_overshoot=scaled)
        note = reasons.why_not(context, [prover for prover, _ in provers])
    known = not context.loop.time_varying or context.schedule is not None
    wanted = options.region and known and (context.saturates or context.is_limited)
    proof = _regional(context, provers) if wanted else None
    if proof is None or not (radius := proof.checker.region_radius(proof.witness)) > 0:
        return Certificate(note=note)
    arrays = proof.witness.arrays()
    return Certificate(method=proof.method, region_radius=radius, note=note, witness=arrays)


def _provers(
    context: ProofContext, options: CertificateConfig, hint: np.ndarray | None
) -> Iterator[tuple[Prover, Checker]]:
    """Those for the loop without its actuator limit."""
    if context.interval is not None:
        yield context.interval, context.interval
    if not context.is_dense or (enclosure := context.enclosure) is None:
        return
    system = context.system
    plain = context.is_scalar_filter and system.factors is None
    if plain and (modes := modes_of(system)) is not None:
        assert context.form is not None
        prover: Prover = ModalProver(modes, context.form, enclosure.nonlinearity)
    elif context.nonlinearity == "identity" or len(enclosure.order) <= NONLINEAR_PROOF_LIMIT:
        prover = LmiProver(enclosure, hint, options.lmi_limit, context.radius, len(context.plants))
    else:
        return
    if context.nonlinearity == "identity":
        prover.name = "spectral"
    yield prover, context.checker


def _can_clip(context: ProofContext, limit: int) -> bool:
    enclosure = context.enclosure if context.is_dense else None
    shallow = enclosure is not None and enclosure.can_be_clipped
    return shallow and context.may_bind and context.loop.order <= limit


def _global(
    context: ProofContext, provers: list[tuple[Prover, Checker]], hint: np.ndarray | None
) -> _Proof | None:
    if context.is_limited:
        provers = []
        if _can_clip(context, NONLINEAR_PROOF_LIMIT):
            base = context.checker.first
            clipped = ClippedEnclosure(base, np.full(base.B.shape[1], np.inf))
            provers = [(LmiProver(clipped, hint, 0, plants=len(context.plants)), context.checker)]

    def first(candidates: list[tuple[Prover, Checker]], slow: bool = False) -> _Proof | None:
        for prover, checker in candidates:
            if witness := search.global_witness(prover, checker, slow):
                # Any model error would break the conservation, or the blindness, of a scope.
                robust = None if context.scope else search.robust_witness(prover, checker, witness)
                return _Proof(prover.name, checker, witness, robust)
        return None

    # In order of cost. A dense proof often has the smaller overshoot, so a large one is not final.
    count = sum(prover is context.interval for prover, _ in provers)
    found = first(provers[:count]) or _sparse(context, math.inf if context.is_limited else 1.0)
    if found is None:
        return first(provers[count:])
    if found.method == "sparse" and found.checker.overshoot(found.witness) > search.MODEST:
        proofs = filter(None, [found, first(provers[count:], slow=True)])
        return min(proofs, key=lambda proof: proof.checker.overshoot(proof.witness))
    return found


def _sparse(context: ProofContext, overdrive: float) -> _Proof | None:
    if (loop := context.sparse) is None or (overdrive > 1 and not context.may_bind):
        return None
    witness = next(filter(loop.holds, loop.witnesses(overdrive)), None)
    return None if witness is None else _Proof("sparse", loop, witness)


def _global_certificate(context: ProofContext, proof: _Proof) -> Certificate:
    method, checker, witness, robust = proof
    scaled, overshoot = context.overshoots(checker, witness)
    return Certificate(
        True,
        method,
        witness.rate,
        math.nan if robust is None else context.margin(checker, robust),
        note=reasons.remark(context, method, robust is not None),
        witness=witness.arrays() | ({} if robust is None else robust.arrays("robust_")),
        proved_overshoot=overshoot,
        scaled_overshoot=scaled,
    )


def _regional(context: ProofContext, provers: list[tuple[Prover, Checker]]) -> _Proof | None:
    proofs = []
    for prover, checker in provers:
        if context.saturates and isinstance(prover, LmiProver) and prover.is_large:
            continue
        if witness := search.regional_witness(prover, checker, context.saturates):
            if not context.is_limited:
                return _Proof(prover.name, checker, witness)
            proofs.append(_Proof(prover.name, checker, witness))
            if prover is not context.interval and _can_clip(context, MULTIPLIER_SEARCH_LIMIT):
                # A linear path may do better alone than with the help of units that saturate.
                has_path = context.saturates and context.checker.first.path.any()
                for saturates in [True, False] if has_path else [context.saturates]:
                    wider = search.binding_witness(context.checker, witness, saturates)
                    proofs.append(_Proof("lmi", checker, wider))
    for overdrive in (1.0, 2.0, 4.0, 8.0, 16.0):
        if not context.is_limited or (proof := _sparse(context, overdrive)) is None:
            break
        proofs.append(proof)
    return max(proofs, key=lambda proof: proof.checker.region_radius(proof.witness), default=None)
