"""Is this loop safe to run? When in doubt the answer is "not certified", with the reason."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from graphlqr.analysis import theory
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.enclosure import DeepEnclosure, ShallowEnclosure
from graphlqr.analysis.certificates.lmi import ORDER_LIMIT, LmiProver
from graphlqr.analysis.certificates.modal import SLOWEST, ModalProver
from graphlqr.analysis.certificates.quadratic import Witness
from graphlqr.analysis.certificates.search import (
    Judge,
    Prover,
    global_certificate,
    judge_of,
    regional_certificate,
)
from graphlqr.analysis.certificates.subject import Subject
from graphlqr.analysis.certificates.units import as_proved, in_user_units
from graphlqr.analysis.loop import LOOP_LIMIT
from graphlqr.config import CertificateConfig, PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.numerics.linalg import SMALL, dense, spectral_radius
from graphlqr.rollout.plain import IDEAL
from graphlqr.systems.modes import modes_of, why_no_modes
from graphlqr.systems.system import System

_DEFAULTS = CertificateConfig()


def certify(
    controller: Controller,
    system: System,
    options: CertificateConfig = _DEFAULTS,
    plant: PlantConfig = IDEAL,
    multipliers: np.ndarray | None = None,
) -> Certificate:
    """Prove what can be proved of a float64 controller on this system, without noise.

    The system's actuator limit counts, or in its place the one that ``plant`` sets.
    ``multipliers`` from training or from a nearby system are a first guess, and are not trusted.
    """
    if not options.enabled:
        return Certificate(note="no proof was tried, since certificate.enabled=false")
    subject = Subject(controller, system.under(plant))
    found = _proved(subject, options, multipliers)
    return in_user_units(replace(found, scope=subject.scope), subject)


def _proved(
    subject: Subject, options: CertificateConfig, multipliers: np.ndarray | None
) -> Certificate:
    if obstacle := subject.obstacle():
        return Certificate(note=obstacle)
    radius, limit = subject.spectral_radius, subject.plant.actuator_limit
    if radius >= SLOWEST:
        where = "" if subject.fits or not subject.interval else " somewhere on the interval"
        return Certificate(spectral_radius=radius, note=f"the linearised loop is not stable{where}")

    provers = list(_provers(subject, options, multipliers))
    note = _ruled_out(subject)
    if note is None:
        for prover, judge in provers:
            # Any model error would break the conservation, or the blindness, that a scope rests on.
            if found := global_certificate(prover, judge, robust=subject.scope is None):
                return replace(found, spectral_radius=radius, note=_remark(subject, prover))
        if (xi := _paper_rate(subject)) < 1:
            return Certificate(True, "xi", xi, spectral_radius=radius)
        note = _why_not(subject, [prover for prover, _ in provers])

    saturates = subject.function is not None and subject.function.saturates
    if options.region and (saturates or limit is not None) and not subject.time_varying:
        for prover, judge in provers:
            if found := regional_certificate(prover, judge, saturates):
                return replace(found, spectral_radius=radius, note=note)
    return Certificate(spectral_radius=radius, note=note)


def verify(
    certificate: Certificate, controller: Controller, system: System, plant: PlantConfig = IDEAL
) -> bool:
    """Check a certificate's claims from its witness, with no solver; ``False`` if it has none."""
    subject = Subject(controller, system.under(plant))
    if subject.obstacle() or (certificate.certified and subject.plant.actuator_limit is not None):
        return False
    certificate = as_proved(certificate, subject)
    arrays = certificate.witness
    if certificate.scope != subject.scope or (subject.scope and certificate.margin > 0):
        return False
    if certificate.method == "xi":
        return math.isnan(certificate.margin) and _paper_rate(subject) <= certificate.rate < 1
    basis = subject.interval if certificate.method == "interval" else subject.enclosure
    if basis is None or not arrays:
        return False
    judge, witness = judge_of(basis), Witness.stored(arrays)
    if not judge.holds(witness):
        return False
    if not certificate.certified:
        return certificate.region_radius <= judge.region_radius(witness) * (1 + 1e-6)
    if math.isfinite(witness.amplitude) or not witness.rate <= certificate.rate < 1:
        return False
    if math.isnan(certificate.margin):
        return True
    robust = Witness.stored(arrays, "robust_")
    sound = math.isinf(robust.amplitude) and judge.holds(robust)
    return sound and certificate.margin <= judge.margin(robust) * (1 + 1e-6)


def _provers(
    subject: Subject, options: CertificateConfig, hint: np.ndarray | None
) -> Iterator[tuple[Prover, Judge]]:
    if subject.interval is not None:
        yield subject.interval, judge_of(subject.interval)
    if (enclosure := subject.enclosure) is None:
        return
    linear, system = subject.nonlinearity == "identity", subject.system
    plain = subject.is_scalar_filter and system.factors is None
    if plain and (modes := modes_of(system)) is not None:
        assert subject.form is not None
        prover: Prover = ModalProver(modes, subject.form, enclosure.nonlinearity)
    elif linear or enclosure.system.order <= ORDER_LIMIT:
        prover = LmiProver(enclosure, hint, options.lmi_limit)
    else:
        return
    if linear:
        prover.name = "spectral"
    yield prover, judge_of(enclosure)


def _ruled_out(subject: Subject) -> str | None:
    """A reason not to look for a global certificate at all."""
    if subject.plant.actuator_limit is not None:
        return "under an actuator limit, only a region in which it never binds is proved"
    enclosure = subject.enclosure
    saturates = subject.function is not None and subject.function.saturates
    if saturates and isinstance(enclosure, ShallowEnclosure | DeepEnclosure):
        far = dense(enclosure.system.A) + dense(enclosure.system.B) @ enclosure.path
        if spectral_radius(far) >= SLOWEST:
            if enclosure.path.any():
                return "far from the origin only the linear path acts, and its loop is not stable"
            return (
                "a bounded input cannot stabilise an unstable or marginal plant from everywhere; "
                "penalty=certificate trains a linear path that can"
            )
    return None


def _paper_rate(subject: Subject) -> float:
    """The paper's ξ, where its norms are exact, rounded up."""
    if subject.system.is_dense and subject.system.polynomials is None and not subject.scope:
        with contextlib.suppress(theory.NotApplicable):
            return theory.stability(subject.controller, subject.system).xi * (1 + 1e-8)
    return math.inf


def _remark(subject: Subject, prover: Prover) -> str | None:
    if prover is subject.interval:
        low, high = subject.interval.interval
        return f"it holds on every undirected graph with eigenvalues in [{low:g}, {high:g}]"
    if not type(subject.controller).__module__.startswith("graphlqr."):
        return "it rests on the structure that the controller declares, which was spot-checked"
    if subject.time_varying:
        return "it concerns the gain that is held past the horizon"
    if subject.enclosure is not None and not subject.enclosure.covers_support:
        return "the margin covers errors in A and B, with the controller as it is"
    return None


def _why_not(subject: Subject, provers: list[Prover]) -> str:
    if provers and subject.nonlinearity == "identity":
        return "the loop is too close to instability for a proof in float64"
    if provers and isinstance(last := provers[-1], LmiProver):
        scalar = subject.is_scalar_filter and subject.system.factors is None
        return f"{why_no_modes(subject.system)}; {last.remark}" if scalar else last.remark
    if provers:
        return "no multipliers found make every mode contract; penalty=certificate trains for that"
    if subject.fits and subject.enclosure is None:
        return "no certificate is known for this kind of controller"
    return (
        f"the loop is too large: general systems are limited to {ORDER_LIMIT} states, or under a "
        f"linear controller to {LOOP_LIMIT:,} if dense and {SMALL} if sparse"
    )
