"""A certificate's note: why there is no global result, or what more one covers."""

import numpy as np

from graphlqr.analysis.certificates.deep import DeepEnclosure
from graphlqr.analysis.certificates.enclosure import ShallowEnclosure
from graphlqr.analysis.certificates.lmi import LmiProver
from graphlqr.analysis.certificates.search import Prover
from graphlqr.analysis.certificates.subject import Subject
from graphlqr.analysis.certificates.witness import SLOWEST
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.wrapper import innermost
from graphlqr.numerics.spectrum import radius_of
from graphlqr.systems.modes import why_no_modes
from graphlqr.thresholds import (
    DENSE_LOOP_LIMIT,
    GRID_PROOF_LIMIT,
    NONLINEAR_PROOF_LIMIT,
    SPARSE_LOOP_LIMIT,
)


def unproved_step(subject: Subject) -> str | None:
    """A proof for a grid's sparse step alone would say nothing of the grid."""
    circuit = subject.given.circuit
    if circuit is not None and subject.system.circuit is None:
        return "with sensors or delays, a proof cannot cover the sparse step; use system.step=exact"
    if circuit is not None and circuit.flow is None:
        return (
            "this system holds only an approximate time step, not the equations behind it, so a "
            "proof could not cover the step's error; build the grid again"
        )
    return None


def near_origin(subject: Subject) -> str | None:
    """A reason in the linearised loop why not even a region can be proved."""
    low = subject.radius.low
    if not subject.radius.value >= SLOWEST:
        return None
    where = " on the exactly sampled grid" * subject.is_resampled
    if low > 1:
        return f"the linearised loop is not stable{where}"
    return f"the linearised loop{where} is marginal, or too nearly so for a proof in float64"


def far_from_origin(subject: Subject) -> str | None:
    """Why there can be no global rate: far away, whatever is bounded counts for nothing."""
    if subject.is_limited and not subject.may_bind:
        return "with integrators, a proof holds only while the actuator limit does not bind"
    if not subject.is_dense or (enclosure := subject.enclosure) is None:
        return None
    network = isinstance(enclosure, ShallowEnclosure | DeepEnclosure)
    if not (subject.is_limited or (network and subject.saturates)):
        return None
    if (bounds := subject.given.bounds) is not None and np.isinf(bounds).any():
        return None
    has_path = not subject.is_limited and enclosure.path.any()
    radius = radius_of(enclosure.A + enclosure.B @ enclosure.path if has_path else enclosure.A)
    if not radius.value >= SLOWEST:
        return None
    unstable = radius.low > 1 + 1e-6
    if has_path:
        state = "not stable" if unstable else "marginal, or nearly so"
        return f"far from the origin only the linear path acts, and its loop is {state}"
    who = "under an actuator limit, the input" if subject.is_limited else "a bounded input"
    plant = "the plant" if subject.given.integrated is None else "the plant with its integrators"
    note = (
        f"{who} cannot stabilise an unstable plant from everywhere"
        if unstable
        else f"{plant} is marginal, or nearly so: {who} may bring it back from everywhere, but "
        "not at an exponential rate that can be proved"
    )
    if not subject.is_limited and type(innermost(subject.running)) is GNN:
        note += "; controller.linear_path=true adds an unbounded path"
        note += ", which penalty=certificate trains" * (subject.form is not None)
    return note


def remark(subject: Subject, method: str, has_margin: bool) -> str | None:
    notes = []
    if method == "interval" and subject.interval is not None:
        low, high = subject.interval.interval
        low_text, high_text = (repr(end).removesuffix(".0") for end in (low, high))
        return f"it holds on every undirected graph with eigenvalues in [{low_text}, {high_text}]"
    if not type(innermost(subject.running)).__module__.startswith("graphlqr."):
        notes.append(
            "it rests on the structure that the controller declares, which was spot-checked"
        )
    elif subject.time_varying:
        notes.append("the rate is that of the gain that is held past the horizon")
    elif has_margin and subject.enclosure is not None and not subject.enclosure.covers_support:
        notes.append("the margin covers errors in A and B, with the controller as it is")
    if subject.is_limited:
        notes.append("it holds under the actuator limit")
    if subject.given.link_delays is not None or subject.given.actuator_delay is not None:
        notes.append("it holds for exactly these delays")
    if subject.is_resampled:
        notes.append("it holds for the exactly sampled grid, and for its sparse step")
    return "; ".join(notes) or None


def why_not(subject: Subject, provers: list[Prover]) -> str:
    if subject.is_limited and (provers or subject.sparse is not None):
        return "no proof was found that covers every degree of saturation at the actuator limit"
    if provers and subject.nonlinearity == "identity":
        if subject.is_resampled:
            return "no one proof covers both the exactly sampled grid and its sparse step"
        return "no proof was found in float64: the loop is unstable, nearly so, or far from normal"
    if provers and isinstance(last := provers[-1], LmiProver):
        scalar = subject.is_scalar_filter and subject.system.factors is None
        return f"{why_no_modes(subject.system)}; {last.remark}" if scalar else last.remark
    if provers:
        return "no multipliers found make every mode contract; penalty=certificate trains for that"
    if subject.sparse is not None:
        return "no sparse witness was found, and the loop is too large for a dense one"
    if subject.is_dense:
        return "no certificate is known for this kind of controller"
    return (
        f"the loop is too large: general systems are limited to {NONLINEAR_PROOF_LIMIT:,} states, "
        "and to fewer where a node hears many others; under a linear controller, to "
        f"{DENSE_LOOP_LIMIT:,} if dense, {GRID_PROOF_LIMIT:,} for a grid and "
        f"{SPARSE_LOOP_LIMIT:,} if the loop is sparse"
    )
