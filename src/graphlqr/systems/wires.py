"""The linear part of a distributed controller: what nodes remember, and what is on its way.

A delay of ``d`` steps is a chain of ``d`` states, ``w_1⁺ = signal`` and ``w_{k+1}⁺ = w_k``. A
node's memory is a delay of one step from its own outputs. So every link, actuator and memory
together are three sparse matrices on

    z = [measurements; outputs of the law at the nodes; delay states].

This is the only place that says what a delay does, apart from the exported runtime, which has to
stand alone. ``systems.augmented`` adds the delay states to the plant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix
from graphlqr.systems.layout import Layout
from graphlqr.systems.memory import selectors
from graphlqr.systems.routes import Routes, delays_on
from graphlqr.systems.system import System
from graphlqr.thresholds import DELAY_STATES_LIMIT


class Packets(NamedTuple):
    """One round on links that can lose it: ``z[places] = due · z``, where the packet arrives."""

    due: sp.csr_array
    places: np.ndarray
    links: np.ndarray
    """The link that carries each entry, counted as in ``system.links.nonzero()``."""


@dataclass(frozen=True, eq=False)
class Wires:
    """Each matrix acts on ``z``."""

    reads: sp.csr_array
    """The signals that the law gets."""
    stores: sp.csr_array
    """The next delay states."""
    applies: sp.csr_array
    """The inputs that reach the plant now."""
    owners: np.ndarray
    """The node that holds each delay state."""
    commands: np.ndarray
    """Which of the law's outputs are inputs, in the plant's order."""
    by_node: bool
    """Whether signals and outputs are (N, width), and not the plant's own ``y`` and ``u``."""
    outputs: int
    rounds: tuple[Packets, ...]
    """Empty unless the links are lossy."""


class _Builder:
    """A signal is a sparse matrix on ``z``, with a block of rows for each node or message."""

    def __init__(self, system: System, outputs: int, lossy: bool = False) -> None:
        self.system, self.lossy = system, lossy
        self.size = system.outputs + outputs
        self.y = sp.eye_array(system.outputs, self.size, format="csr")
        self.out = sp.eye_array(outputs, self.size, k=system.outputs, format="csr")
        self.stores, self.owners = [self.y[:0]], [np.zeros(0, int)]
        self.rounds: list[Packets] = []
        self.on_their_way = 0

    def stacked(self, *signals: sp.csr_array) -> sp.csr_array:
        """One below the other, with a column for every entry that ``z`` has by now."""
        widened = [
            sp.csr_array((each.data, each.indices, each.indptr), (each.shape[0], self.size))
            for each in signals
        ]
        return sp.vstack(widened, format="csr")

    def side_by_side(self, signals: Sequence[sp.csr_array]) -> sp.csr_array:
        """One signal, in which each node has its rows of all of these."""
        nodes = np.arange(self.system.nodes)
        node_of_row = np.concatenate([np.repeat(nodes, s.shape[0] // len(nodes)) for s in signals])
        return self.stacked(*signals)[np.argsort(node_of_row, kind="stable")]

    def _new_states(self, owners: np.ndarray) -> sp.csr_array:
        self.owners.append(owners)
        self.size += len(owners)
        return sp.eye_array(len(owners), self.size, k=self.size - len(owners), format="csr")

    def delayed(
        self, signal: sp.csr_array, holders: np.ndarray, blocks: np.ndarray, ages: np.ndarray
    ) -> sp.csr_array:
        """These ``blocks`` of a signal, each as it was ``ages`` steps ago.

        ``holders`` is the node of each block of the signal. Rows that are zero need no states.
        """
        width, oldest = signal.shape[0] // len(holders), np.zeros(len(holders), int)
        np.maximum.at(oldest, blocks, ages)
        self.on_their_way += width * int(oldest.sum())
        if self.on_their_way > DELAY_STATES_LIMIT:
            raise GraphlqrError(
                f"these delays keep at least {self.on_their_way:,} numbers on their way, past the "
                f"limit of {DELAY_STATES_LIMIT:,}; lower network.delay, or sample more slowly"
            )
        past, identity = [signal], sp.eye_array(signal.shape[0], format="csc")
        for age in range(1, oldest.max() + 1):
            is_needed = (np.diff(past[-1].indptr) > 0) & np.repeat(oldest >= age, width)
            rows = np.flatnonzero(is_needed)
            self.stores.append(past[-1][rows])
            past.append(sp.csr_array(identity[:, rows] @ self._new_states(holders[rows // width])))
        return self.stacked(*past)[_rows_of(ages * len(holders) + blocks, width)]

    def received(
        self,
        signal: sp.csr_array,
        holders: np.ndarray,
        blocks: np.ndarray,
        listeners: np.ndarray,
    ) -> sp.csr_array:
        """One round: these ``blocks`` of a signal, as the neighbours ``listeners`` have them."""
        system, speakers = self.system, holders[blocks]
        due = self.delayed(signal, holders, blocks, delays_on(system, listeners, speakers))
        if not self.lossy:
            return due
        # The listener holds the last packet that it got, so that is a state which keeps its value.
        width = signal.shape[0] // len(holders)
        held = self._new_states(np.repeat(listeners, width))
        self.stores.append(held)
        links = np.repeat(_link_numbers(system, listeners, speakers), width)
        self.rounds.append(Packets(due, held.indices, links))
        return held

    def measured_and_remembered(self, layout: Layout, memory: int) -> sp.csr_array:
        """``X``: at each node the measurements, and the memory that the law wrote a step ago."""
        nodes, (of_measurements, of_memory) = np.arange(layout.x.nodes), selectors(layout.x, memory)
        written = self.outputs_from(layout.u.width, memory)
        remembered = self.delayed(written, nodes, nodes, np.ones_like(nodes))
        placed = sp.hstack([of_measurements.T, of_memory.T], format="csr")
        return placed @ self.stacked(self.y, remembered)

    def outputs_from(self, first: int, count: int) -> sp.csr_array:
        """Some of the law's outputs at each node."""
        by_node = np.arange(self.out.shape[0]).reshape(self.system.nodes, -1)
        return self.out[by_node[:, first : first + count].ravel()]

    def finished(self, reads: sp.csr_array, commands: np.ndarray, by_node: bool = True) -> Wires:
        system, applies = self.system, self.out[commands]
        if system.actuator_delay is not None:
            inputs = np.arange(len(commands))
            applies = self.delayed(applies, system.input_owners, inputs, system.actuator_delay)
        return Wires(
            reads=self.stacked(reads),
            stores=self.stacked(*self.stores),
            applies=self.stacked(applies),
            owners=np.concatenate(self.owners),
            commands=commands,
            by_node=by_node,
            outputs=self.out.shape[0],
            rounds=tuple(each._replace(due=self.stacked(each.due)) for each in self.rounds),
        )


def direct_wires(system: System) -> Wires:
    """For a law that gets the measurements as they are. Only the actuators can be late."""
    builder = _Builder(system, system.B.shape[1])
    return builder.finished(builder.y, np.arange(system.B.shape[1]), by_node=False)


def filter_wires(
    system: System,
    support: Matrix,
    layout: Layout,
    memory: int,
    taps: int,
    later: Sequence[tuple[int, int]] = (),
    lossy: bool = False,
) -> Wires:
    """Each node gets its row of ``[X, SX, S²X, ...]``, where ``X`` is measurements and memory.

    ``later`` has the taps and the width of each further signal that is shifted likewise. The law
    puts those out after its inputs and its memory.
    """
    commanded = selectors(layout.u, memory + sum(width for _, width in later))[0]
    builder, nodes = _Builder(system, commanded.shape[1], lossy), np.arange(system.nodes)
    signals = [(builder.measured_and_remembered(layout, memory), taps)]
    first = layout.u.width + memory
    for count, width in later:
        signals.append((builder.outputs_from(first, width), count))
        first += width

    own = sp.diags_array(support.diagonal())
    links = sp.coo_array(sp.csr_array(support) - own)
    by_link = sp.csr_array((links.data, (links.row, np.arange(links.nnz))), (len(nodes), links.nnz))
    weights, shifted = sp.hstack([own, by_link]), []
    for signal, count in signals:
        shifted.append(signal)
        for _ in range(count - 1):
            messages = builder.received(shifted[-1], nodes, links.col, links.row)
            shift = _on_blocks(weights, signal.shape[0] // len(nodes))
            shifted.append(shift @ builder.stacked(shifted[-1], messages))
    return builder.finished(builder.side_by_side(shifted), commanded.indices)


def slot_wires(
    system: System,
    layout: Layout,
    memory: int,
    links: Sequence[np.ndarray],
    slots: int,
    sent: Sequence[int],
    later: Sequence[int] = (),
    lossy: bool = False,
) -> Wires:
    """Each node gets its own ``X``, and a slot for each neighbour with its entries ``sent``.

    ``links`` has the listeners, the speakers, and each link's flat index in an (N, slots) array.
    ``later`` has the width of each further signal that fills slots, as for ``filter_wires``.
    """
    commanded, (listeners, speakers, places) = selectors(layout.u, memory + sum(later))[0], links
    builder, nodes = _Builder(system, commanded.shape[1], lossy), np.arange(system.nodes)
    own = builder.measured_and_remembered(layout, memory)
    signals = [own[(nodes[:, None] * (layout.x.width + memory) + np.array(sent)).ravel()]]
    first = layout.u.width + memory
    for width in later:
        signals.append(builder.outputs_from(first, width))
        first += width

    into_slots, reads = sp.eye_array(len(nodes) * slots, format="csc")[:, places], [own]
    for signal in signals:
        messages = builder.received(signal, nodes, speakers, listeners)
        reads.append(_on_blocks(into_slots, signal.shape[0] // len(nodes)) @ messages)
    return builder.finished(builder.side_by_side(reads), commanded.indices)


def pair_wires(
    system: System, layout: Layout, memory: int, ways: Routes, lossy: bool = False
) -> Wires:
    """Each node gets the measurements and memory of every source in reach, in the routes' order."""
    commanded, width = selectors(layout.u, memory)[0], layout.x.width + memory
    builder, nodes = _Builder(system, commanded.shape[1], lossy), np.arange(system.nodes)
    signal, pairs = builder.measured_and_remembered(layout, memory), len(ways.source)

    def placed(blocks: sp.csr_array, places: np.ndarray, count: int) -> sp.csr_array:
        return _on_blocks(sp.eye_array(count, format="csc")[:, places], width) @ blocks

    if lossy:
        known = placed(signal, np.flatnonzero(ways.hops == 0), pairs)
        for hops in range(1, ways.hops.max() + 1):
            leg = np.flatnonzero(ways.hops == hops)
            handed_over = ways.find(ways.via[leg], ways.source[leg])
            messages = builder.received(known, ways.listener, handed_over, ways.listener[leg])
            known = builder.stacked(known) + placed(messages, leg, pairs)
    else:
        # Where nothing is lost, the delays along a route add up to one delay of its source.
        known = builder.delayed(signal, nodes, ways.source, ways.age)
    places, most = ways.padded_places()
    return builder.finished(placed(known, places, system.nodes * most), commanded.indices)


def _on_blocks(matrix: sp.sparray, width: int) -> sp.csr_array:
    return sp.csr_array(sp.kron(matrix, sp.eye_array(width), format="csr"))


def _rows_of(blocks: np.ndarray, width: int) -> np.ndarray:
    return (blocks[:, None] * width + np.arange(width)).ravel()


def _link_numbers(system: System, listeners: np.ndarray, speakers: np.ndarray) -> np.ndarray:
    keys, wanted = (
        np.ravel_multi_index(ends, system.S.shape)
        for ends in (system.links.nonzero(), (listeners, speakers))
    )
    if not np.isin(wanted, keys).all():
        raise GraphlqrError("evaluation.packet_loss needs a controller on the system's own links")
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], wanted)]
