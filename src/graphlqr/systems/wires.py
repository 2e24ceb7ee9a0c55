"""The linear part of a distributed controller: what nodes remember, and what is on its way.

Memory and delays are both more state, the *tape*. With the tape added to the plant, a controller
is a static law at each node, on the signals that the node has in hand. Design, training and proofs
all work on that augmented plant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.systems.layout import Layout
from graphlqr.systems.memory import selectors
from graphlqr.systems.routes import Routes, delays_on
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System, remembered
from graphlqr.thresholds import RICCATI_LIMIT

TAPE_LIMIT = 20_000_000

_ON_ISSUE = 1e-10
"""The share of its weight that a late command pays at once, so that ``R`` stays invertible."""


@dataclass(frozen=True, eq=False)
class Wires:
    """Each matrix acts on ``[measurements; the law's outputs; tape]``."""

    reads: sp.csr_array
    """The signals that the law gets."""
    stores: sp.csr_array
    """The next tape."""
    applies: sp.csr_array
    """The inputs that reach the plant now."""
    owners: np.ndarray
    """The node that holds each entry of the tape."""
    commands: np.ndarray
    """Which of the law's outputs are inputs, in the plant's order. The others are memory."""
    by_node: bool
    """Whether signals and outputs are (N, width), and not the plant's own ``y`` and ``u``."""
    outputs: int


class _Tape:
    """Builds wires. A signal is a sparse matrix with a row for each of its entries."""

    def __init__(self, system: System, outputs: int, room: int) -> None:
        waits = system.actuator_delay
        room += 0 if waits is None else int(waits.sum())
        if room > TAPE_LIMIT:
            raise GraphlqrError(
                f"these delays keep {room:,} numbers on their way, past the limit of "
                f"{TAPE_LIMIT:,}; lower network.delay, or sample more slowly"
            )
        self.system, self.used = system, system.outputs + outputs
        self.variables = sp.eye_array(self.used + room, format="csr")
        self.y, self.out = (
            self.variables[: system.outputs],
            self.variables[system.outputs : self.used],
        )
        self.stores, self.owners = [self.variables[:0]], [np.zeros(0, int)]

    def later(self, signal: sp.csr_array, owners: np.ndarray, wanted: Any = True) -> sp.csr_array:
        """The signal one step later, in those rows that are ``wanted`` and not zero."""
        rows = np.flatnonzero((np.diff(signal.indptr) > 0) & wanted)
        self.stores.append(signal[rows])
        self.owners.append(owners[rows])
        places, self.used = self.used + np.arange(len(rows)), self.used + len(rows)
        return sp.csr_array((np.ones(len(rows)), (rows, places)), shape=signal.shape)

    def history(
        self, signal: sp.csr_array, owners: np.ndarray, oldest: np.ndarray
    ) -> list[sp.csr_array]:
        """The signal now, a step ago, and so on, as far back as each row is needed."""
        past = [signal]
        for age in range(1, int(oldest.max(initial=0)) + 1):
            past.append(self.later(past[-1], owners, oldest >= age))
        return past

    def finished(self, reads: sp.csr_array, commands: np.ndarray, by_node: bool) -> Wires:
        system, applies = self.system, self.out[commands]
        if (waits := system.actuator_delay) is not None:
            past = self.history(applies, system.input_owners, waits)
            applies = sp.vstack(past, format="csr")[waits * len(waits) + np.arange(len(waits))]
        parts = (reads, sp.vstack(self.stores, format="csr"), applies)
        reads, stores, applies = (sp.csr_array(part)[:, : self.used] for part in parts)
        owners = np.concatenate(self.owners)
        return Wires(reads, stores, applies, owners, commands, by_node, self.out.shape[0])


def direct_wires(system: System) -> Wires:
    """For a law that gets the measurements as they are. Only the actuators can be late."""
    tape = _Tape(system, system.B.shape[1], 0)
    return tape.finished(tape.y, np.arange(system.B.shape[1]), by_node=False)


def filter_wires(system: System, support: Any, layout: Layout, memory: int, taps: int) -> Wires:
    """Each node gets its row of ``[X, SX, S²X, ...]``, where ``X`` is measurements and memory."""
    entries, nodes = sp.coo_array(support), system.nodes
    ages = delays_on(system, entries.row, entries.col)
    oldest = np.zeros(nodes, int)
    np.maximum.at(oldest, entries.col, ages)

    def gathered(tape: _Tape, signal: sp.csr_array, owners: np.ndarray) -> sp.csr_array:
        width, shifted = len(owners) // nodes, [signal]
        shape = (nodes, nodes * (oldest.max() + 1))
        by_age = sp.csr_array(
            (entries.data, (entries.row, ages * nodes + entries.col)), shape=shape
        )
        shift = sp.kron(by_age, sp.eye_array(width), format="csr")
        for _ in range(taps - 1):
            shifted.append(shift @ sp.vstack(tape.history(shifted[-1], owners, oldest[owners])))
        order = np.arange(taps * len(owners)).reshape(taps, nodes, width).transpose(1, 0, 2)
        return sp.vstack(shifted, format="csr")[order.ravel()]

    return _node_wires(system, layout, memory, int(oldest.sum()) * (taps - 1), gathered)


def pair_wires(system: System, layout: Layout, memory: int, ways: Routes) -> Wires:
    """Each node gets the measurements and memory of every source in reach, in the routes' order."""
    nodes, oldest = system.nodes, np.zeros(system.nodes, int)
    np.maximum.at(oldest, ways.source, ways.age)

    def gathered(tape: _Tape, signal: sp.csr_array, owners: np.ndarray) -> sp.csr_array:
        past, width = tape.history(signal, owners, oldest[owners]), len(owners) // nodes
        places, most = seats(ways)
        shape = (nodes * most, nodes * len(past))
        picks = sp.csr_array(
            (np.ones(len(places)), (places, ways.age * nodes + ways.source)), shape
        )
        return sp.kron(picks, sp.eye_array(width), format="csr") @ sp.vstack(past)

    return _node_wires(system, layout, memory, int(oldest.sum()), gathered)


def seats(ways: Routes) -> tuple[np.ndarray, int]:
    """Each pair's place among (N, most) seats, and the most sources that a node hears."""
    counts = np.bincount(ways.listener)
    ranks = np.arange(len(ways.listener)) - np.repeat(counts.cumsum() - counts, counts)
    return ways.listener * counts.max() + ranks, int(counts.max())


def _node_wires(
    system: System,
    layout: Layout,
    memory: int,
    copies: int,
    gathered: Callable[[_Tape, sp.csr_array, np.ndarray], sp.csr_array],
) -> Wires:
    """``copies`` counts the node signals that the delays hold."""
    (sensed, recalled), (commanded, stored) = (selectors(s, memory) for s in (layout.x, layout.u))
    nodes, width = np.arange(system.nodes), layout.x.width + memory
    tape = _Tape(system, commanded.shape[1], copies * width + system.nodes * memory)
    remembered = tape.later(sp.csr_array(stored @ tape.out), np.repeat(nodes, memory))
    signal = sp.csr_array(sensed.T @ tape.y + recalled.T @ remembered)
    reads = gathered(tape, signal, np.repeat(nodes, width))
    return tape.finished(reads, commanded.indices, by_node=True)


@remembered
def with_noise_states(system: System) -> System:
    """Sensor noise as further states, drawn afresh each step, so that memory can hold it."""
    if system.measurement_noise is None:
        return system
    noisy = np.flatnonzero(system.measurement_noise)
    levels, count = system.measurement_noise[noisy], len(noisy)
    picked = sp.eye_array(system.outputs, format="csc")[:, noisy]
    wide = _widened(system, system.output_owners[noisy], well_scaled(system).frame.y.sizes[noisy])
    wide["process_noise"] = np.concatenate([_kicks(system), levels])
    if wide["initial_covariance"] is not None:
        wide["initial_covariance"][-count:, -count:] = np.diag(levels**2)
    own = sp.eye_array(system.order, system.order + count)
    A, B, C = _explicit(system)
    matrices = {"A": own.T @ A @ own, "B": own.T @ B, "C": sp.hstack([C, picked])}
    matrices["Q"] = own.T @ sp.csr_array(system.Q) @ own
    if system.cross_weight is not None:
        matrices["cross_weight"] = own.T @ sp.csr_array(system.cross_weight)
    return replace(
        system,
        **wide,
        **_stored_like(system, matrices),
        output_nodes=system.output_owners,
        output_sizes=well_scaled(system).frame.y.sizes,
        input_sizes=well_scaled(system).frame.u.sizes,
        measurement_noise=None,
    )


def augmented(system: System, wires: Wires) -> System:
    """The state is ``[x; sensor noise, if any; tape]``, and the inputs are the law's outputs.

    An input is clipped when it is issued, which comes to the same as clipping it when it acts.
    """
    system = with_noise_states(system)
    (A, B, C), kept, zeros = _explicit(system), len(wires.owners), sp.csr_array
    size, frame = system.order + kept, well_scaled(system).frame
    own, tape = sp.eye_array(system.order, size), sp.eye_array(kept, size, k=system.order)
    from_state = sp.vstack([C @ own, zeros((wires.outputs, size)), tape])
    from_law = sp.eye_array(from_state.shape[0], wires.outputs, k=-system.outputs)
    effects = sp.vstack([B @ wires.applies, wires.stores])
    matrices = {
        "A": own.T @ A @ own + effects @ from_state,
        "B": effects @ from_law,
        "C": wires.reads @ from_state,
        **_augmented_weights(system, wires, from_state, from_law),
    }
    fields = _widened(system, wires.owners, np.ones(kept)) | _stored_like(system, matrices)
    fields["input_sizes"] = np.ones(wires.outputs)
    fields["input_sizes"][wires.commands] = frame.u.sizes
    fields["output_sizes"] = np.ones(wires.reads.shape[0]) if wires.by_node else frame.y.sizes
    if system.process_noise is not None:
        fields["process_noise"] = np.pad(system.process_noise, (0, kept))
    if (bounds := system.bounds) is not None:
        limits = np.repeat([[-np.inf], [np.inf]], wires.outputs, axis=1)
        limits[:, wires.commands] = bounds
        fields |= {"actuator_range": limits, "actuator_limit": np.abs(limits).min(axis=0)}
    if not wires.by_node:
        fields |= {"input_nodes": system.input_owners, "output_nodes": system.output_owners}
        fields["node_kinds"] = system.node_kinds
    return System(system.S, period=system.period, span=system.span, **fields)


def _augmented_weights(
    system: System, wires: Wires, from_state: sp.csr_array, from_law: sp.csr_array
) -> dict[str, sp.csr_array]:
    """The stage cost in terms of the augmented state ``z`` and the law's outputs ``v``.

    With ``x = E z`` and the charged inputs ``u = F z + G v``, the weights are

        Q' = EᵀQ E + EᵀN F + FᵀNᵀE + FᵀR F,    N' = EᵀN G + FᵀR G,    R' = GᵀR G.

    Over an unending run it does not matter when an input pays, unless a weight multiplies it by a
    signal of another age. So inputs pay when issued if they can (``F = 0``), and else as they act.
    """
    E = sp.eye_array(system.order, from_state.shape[1])
    issued = sp.eye_array(wires.outputs, format="csr")[wires.commands]
    R, on_state = sp.csr_array(system.R), E.T @ sp.csr_array(system.Q) @ E
    N = sp.csr_array(system.B.shape if system.cross_weight is None else system.cross_weight)
    if not _weighs_unlike_ages(system):
        weights = {"Q": on_state, "R": issued.T @ R @ issued}
        if system.cross_weight is not None:
            weights["cross_weight"] = E.T @ N @ issued
        return weights
    F, G = wires.applies @ from_state, wires.applies @ from_law
    cross = E.T @ N @ F
    on_issue = sp.diags_array(_ON_ISSUE * R.diagonal())
    return {
        "Q": on_state + cross + cross.T + F.T @ R @ F,
        "cross_weight": E.T @ N @ G + F.T @ R @ G,
        "R": G.T @ R @ G + issued.T @ on_issue @ issued,
        # Commands that are still on their way at the end never act.
        "final_cost": on_state,
    }


def _weighs_unlike_ages(system: System) -> bool:
    """Whether the cost multiplies a late input by a state, or by an input of another delay."""
    waits = system.actuator_delay
    if waits is None:
        return False
    if system.cross_weight is not None and waits[system.cross_weight.nonzero()[1]].any():
        return True
    rows, columns = system.R.nonzero()
    return bool((waits[rows] != waits[columns]).any())


def _explicit(system: System) -> tuple[sp.csr_array, ...]:
    if system.circuit is not None and system.order > RICCATI_LIMIT:
        raise GraphlqrError(
            f"sensors and delays need explicit A and B above {RICCATI_LIMIT:,} states, and this "
            "grid has a factorised step"
        )
    A, B = (dense(m) if system.circuit else m for m in (system.A, system.B))
    return tuple(
        map(sp.csr_array, (A, B, sp.eye_array(system.order) if system.C is None else system.C))
    )


def _kicks(system: System) -> np.ndarray:
    return np.zeros(system.order) if system.process_noise is None else system.process_noise


def _widened(system: System, owners: np.ndarray, sizes: np.ndarray) -> dict[str, Any]:
    """What changes about the states when some are added, which start at zero."""
    count, disturbance = len(owners), system.disturbance
    is_small = system.order + count <= RICCATI_LIMIT
    lost = ("circuit", "factors", "polynomials", "continuous", "initial_samples", "final_cost")
    return dict.fromkeys((*lost, "state_names", "state_units")) | {
        "state_nodes": np.concatenate([system.state_owners, owners]),
        "state_sizes": np.concatenate([well_scaled(system).frame.x.sizes, sizes]),
        "initial_covariance": np.pad(second_moment(system), (0, count)) if is_small else None,
        "disturbance": None if disturbance is None else np.pad(disturbance, ((0, count), (0, 0))),
    }


def _stored_like(system: System, matrices: dict[str, Any]) -> dict[str, Any]:
    is_dense = system.is_dense and matrices["A"].shape[0] <= RICCATI_LIMIT
    return {name: dense(m) if is_dense else sp.csr_array(m) for name, m in matrices.items()}
