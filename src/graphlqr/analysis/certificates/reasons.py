"""A certificate's note: why there is no global result, or what more one covers."""

import numpy as np

from graphlqr.analysis.certificates.context import ProofContext
from graphlqr.analysis.certificates.deep import DeepEnclosure
from graphlqr.analysis.certificates.enclosure import ShallowEnclosure
from graphlqr.analysis.certificates.lmi import LmiProver
from graphlqr.analysis.certificates.search import Prover
from graphlqr.analysis.certificates.witness import SLOWEST
from graphlqr.controllers.base import is_ours
from graphlqr.controllers.wrapper import innermost
from graphlqr.numerics.spectrum import radius_of
from graphlqr.systems.modes import why_no_modes
from graphlqr.thresholds import (
    DENSE_LOOP_LIMIT,
    GRID_PROOF_LIMIT,
    NONLINEAR_PROOF_LIMIT,
    SPARSE_LOOP_LIMIT,
)


def unproved_step(context: ProofContext) -> str | None:
    """A proof for a grid's sparse step alone would say nothing of the grid."""
    circuit = context.loop.given.circuit
    if circuit is not None and context.system.circuit is None:
        return "with sensors or delays, a proof cannot cover the sparse step; use system.step=exact"
    if circuit is not None and circuit.flow is None:
        return (
            "this system holds only an approximate time step, not the equations behind it, so a "
            "proof could not cover the step's error; build the grid again"
        )
    return None


def near_origin(context: ProofContext) -> str | None:
    """A reason in the linearised loop why not even a region can be proved."""
    low = context.radius.low
    if not context.radius.value >= SLOWEST:
        return None
    where = " on the exactly sampled grid" if context.is_resampled else ""
    if low > 1:
        return f"the linearised loop is not stable{where}"
    return f"the linearised loop{where} is marginal, or too nearly so for a proof in float64"


def far_from_origin(context: ProofContext) -> str | None:
    """Why there can be no global rate: far away, whatever is bounded counts for nothing."""
    if context.is_limited and not context.may_bind:
        return "with integrators, a proof holds only while the actuator limit does not bind"
    if not context.is_dense or (enclosure := context.enclosure) is None:
        return None
    network = isinstance(enclosure, ShallowEnclosure | DeepEnclosure)
    if not (context.is_limited or (network and context.saturates)):
        return None
    if (bounds := context.loop.given.bounds) is not None and np.isinf(bounds).any():
        return None
    has_path = not context.is_limited and enclosure.path.any()
    radius = radius_of(enclosure.A + enclosure.B @ enclosure.path if has_path else enclosure.A)
    if not radius.value >= SLOWEST:
        return None
    unstable = radius.low > 1 + 1e-6
    if has_path:
        state = "not stable" if unstable else "marginal, or nearly so"
        return f"far from the origin only the linear path acts, and its loop is {state}"
    who = "under an actuator limit, the input" if context.is_limited else "a bounded input"
    plant = (
        "the plant" if context.loop.given.integrated is None else "the plant with its integrators"
    )
    note = (
        f"{who} cannot stabilise an unstable plant from everywhere"
        if unstable
        else f"{plant} is marginal, or nearly so: {who} may bring it back from everywhere, but "
        "not at an exponential rate that can be proved"
    )
    law = innermost(context.loop.running).structure()
    if not context.is_limited and law is not None and law.is_shared_filter:
        note += "; controller.linear_path=true adds an unbounded path"
        if context.form is not None:
            note += ", which penalty=certificate trains"
    return note


def remark(context: ProofContext, method: str, has_margin: bool) -> str | None:
    notes = []
    if method == "interval" and context.interval is not None:
        low, high = context.interval.interval
        low_text, high_text = (repr(end).removesuffix(".0") for end in (low, high))
        return f"it holds on every undirected graph with eigenvalues in [{low_text}, {high_text}]"
    controller = innermost(context.loop.running)
    law = controller.structure()
    if not is_ours(controller) and law is not None and law.passing is not None:
        notes.append("it is proved of the traced program")
    elif not is_ours(controller):
        notes.append(
            "it rests on the structure that the controller declares, which was spot-checked"
        )
    elif context.loop.time_varying:
        notes.append("the rate is that of the gain that is held past the horizon")
    elif has_margin and context.enclosure is not None and not context.enclosure.covers_support:
        notes.append("the margin covers errors in A and B, with the controller as it is")
    if context.is_limited:
        notes.append("it holds under the actuator limit")
    if context.loop.given.has_delays:
        notes.append("it holds for exactly these delays")
    if context.is_resampled:
        notes.append("it holds for the exactly sampled grid, and for its sparse step")
    return "; ".join(notes) or None


def why_not(context: ProofContext, provers: list[Prover]) -> str:
    if context.is_limited and (provers or context.sparse is not None):
        return "no proof was found that covers every degree of saturation at the actuator limit"
    if provers and context.nonlinearity == "identity":
        if context.is_resampled:
            return "no one proof covers both the exactly sampled grid and its sparse step"
        return "no proof was found in float64: the loop is unstable, nearly so, or far from normal"
    if provers and isinstance(last := provers[-1], LmiProver):
        scalar = context.is_scalar_filter and context.system.factors is None
        return f"{why_no_modes(context.system)}; {last.remark}" if scalar else last.remark
    if provers:
        return "no multipliers found make every mode contract; penalty=certificate trains for that"
    if context.sparse is not None:
        return "no sparse witness was found, and the loop is too large for a dense one"
    if context.is_dense:
        return "no certificate is known for this kind of controller"
    return (
        f"the loop is too large: general systems are limited to {NONLINEAR_PROOF_LIMIT:,} states, "
        "and to fewer where a node hears many others; under a linear controller, to "
        f"{DENSE_LOOP_LIMIT:,} in general, {GRID_PROOF_LIMIT:,} for a grid and "
        f"{SPARSE_LOOP_LIMIT:,} if the loop is sparse"
    )
