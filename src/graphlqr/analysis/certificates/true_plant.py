"""What is proved of a loop with a nonlinear plant, a rate limit or bounds: a region at most."""

import math
from dataclasses import replace

import numpy as np

from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.region_search import regions
from graphlqr.analysis.certificates.sectors import Region, SectorLoop
from graphlqr.analysis.nearest_failure import nearest_failure
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.traced import TracedLoop
from graphlqr.numerics.spectrum import ACCURACY
from graphlqr.programs.lure import TooLarge, lure_form
from graphlqr.programs.recording import Untraceable
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.system import System
from graphlqr.thresholds import SECTOR_LIMIT
from graphlqr.wording import counted

METHOD = "sectors"


class _NoProof(Exception):
    """Its text is the reason."""


def needs_a_region(system: System) -> bool:
    return system.equations is not None or system.rate_limit is not None or system.has_bounds


def certify_region(loop: ClosedLoop) -> Certificate:
    radius = loop.linearised().radius.value
    try:
        traced = _traced(loop)
        if any(modes.size for modes in marginal_modes(loop.system)):
            raise _NoProof(
                "no region is proved for a plant with a conserved sum or a costless marginal mode"
            )
        if radius > 1 + ACCURACY:
            raise _NoProof("the loop is unstable at the operating point")
    except _NoProof as reason:
        return Certificate(note=str(reason), spectral_radius=radius)
    try:
        found = _best_region(traced, loop.system)
    except _NoProof as reason:
        found = Certificate(note=str(reason))
    failure = nearest_failure(loop, traced, np.nan_to_num(found.scaled_region))
    found = replace(found, spectral_radius=radius)
    if failure is None:
        return found
    witness = {**found.witness, "failing_state": loop.system.rest.x + failure}
    distance = float(np.linalg.norm(failure / traced.x_sizes.numpy()))
    return replace(found, witness=witness, nearest_failure=distance)


def _traced(loop: ClosedLoop) -> TracedLoop:
    try:
        traced = TracedLoop(loop.controller, loop.system)
        if not traced.starts_with_no_memory():
            raise _NoProof("the memory does not start at zero")
        traced.program()
    except Untraceable as error:
        raise _NoProof(f"the loop uses {error}, which no proof covers") from None
    return traced


def _sector_loop(traced: TracedLoop) -> SectorLoop:
    carried = sum(traced.widths)
    try:
        lure = lure_form(traced.program(with_margins=True), max(0, SECTOR_LIMIT - carried))
    except TooLarge:
        raise _NoProof(
            f"one step of the loop has over {SECTOR_LIMIT:,} states and nonlinear operations, "
            f"which is more than a proof can take"
        ) from None
    return SectorLoop(lure, carried, traced.widths[0])


def _best_region(traced: TracedLoop, system: System) -> Certificate:
    loop = _sector_loop(traced)
    if not np.abs(loop.moves.mid[:, 0]).max() < 1e-6:
        raise _NoProof("the controller does not hold the plant at its operating point")
    if not (loop.keeps_bounds_at_rest and (loop.rooms > 0).all()):
        raise _NoProof(
            "the operating point lies on a bound, a switch or the edge of a function's domain"
        )
    for region in reversed(list(regions(loop))):
        if (proved := loop.proved(region)) is not None:
            radius = 0.999 * proved[1]
            return Certificate(
                method=METHOD,
                region_radius=radius * float(traced.x_sizes.min()),
                scaled_region=radius,
                note=_what_is_covered(system),
                witness=region._asdict(),
            )
    raise _NoProof("no region of attraction was found")


def _what_is_covered(system: System) -> str:
    if system.equations is None or not system.equations.substeps:
        return "the proof concerns the plant as it is given, at the sampling instants"
    return (
        "the proof concerns the nonlinear plant at the sampling instants, with each period "
        f"integrated in {counted(system.equations.substeps, 'fixed substep')}"
    )


def verify_region(certificate: Certificate, loop: ClosedLoop) -> bool:
    """The failing state is the result of a search and no claim, so it is not checked."""
    unproved = [certificate.rate, certificate.margin, certificate.scaled_margin]
    unproved += [certificate.proved_overshoot, certificate.scaled_overshoot]
    region = Region.stored(certificate.witness)
    if certificate.certified or certificate.scope or not all(map(math.isnan, unproved)):
        return False
    if certificate.method != METHOD or region is None:
        return False
    if abs(certificate.spectral_radius - loop.linearised().radius.value) > 10 * ACCURACY:
        return False
    try:
        traced = _traced(loop)
        proved = _sector_loop(traced).proved(region)
    except _NoProof:
        return False
    claimed = np.fmax(
        certificate.scaled_region, certificate.region_radius / float(traced.x_sizes.min())
    )
    return proved is not None and bool(claimed <= proved[1])
