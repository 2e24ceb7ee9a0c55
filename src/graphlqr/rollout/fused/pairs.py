"""The code for signals that a node forms with trained weights on the states that it hears."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from graphlqr.compiler.code import F32, F64, Int, Place, Pointer, Variable
from graphlqr.compiler.jit import vector_unit
from graphlqr.rollout.fused.layout import KernelLayout, Variant
from graphlqr.rollout.fused.products import Packed, Product


class Entries(NamedTuple):
    """Which node hears which state. A node's entries are together, in the order of a plane."""

    nodes: np.ndarray
    states: np.ndarray


def pack_entries(entries: Entries, layout: KernelLayout) -> Packed:
    places = entries.nodes if layout.rank is None else layout.rank[entries.nodes]
    if (np.diff(places) < 0).any():
        raise ValueError("the entries are not in the order of their nodes")
    starts = np.searchsorted(places, np.arange(layout.nodes + 1))
    rows, columns = layout.variant.offsets(layout.nodes), layout.places(layout.variant.states)
    return Packed([layout.nodes, len(columns)], np.zeros(0), rows, columns[entries.states], starts)


class Pairs(Product):
    """Each entry has a weight for every signal. They follow the layer's, from ``first`` on."""

    def __init__(self, variant: Variant, job: dict[str, Int], first: Int) -> None:
        super().__init__(job["reads"], variant)
        self.job, self.starts = job, self._indices(5)
        self.values = job["weights"].pointing_to(F32) + first
        self.gradient = job["gradient"].pointing_to(F64) + first
        size = max(1, vector_unit()[1] // 2 // len(self.row))
        self.groups = [range(variant.reads)[at : at + size] for at in range(0, variant.reads, size)]
        """As many signals at a time as the registers hold."""

    @contextmanager
    def _entries(self, node: Int) -> Iterator[tuple[Place, Int]]:
        """Loop over a node's entries, giving the state's place and the first weight's index."""
        with self.code.loop(self.starts.integer(node + 1), self.starts.integer(node)) as entry:
            yield self._place(self.columns, entry), entry * self.variant.reads

    def _zeros(self, group: range) -> dict[int, Variable]:
        return {d: Variable(self.code.full(0.0, self.row)) for d in group}

    def forward(self, state: Pointer, signals: Sequence[Pointer]) -> None:
        with self.code.loop(self.height) as node:
            for group in self.groups:
                totals = self._zeros(group)
                with self._entries(node) as (place, first):
                    source = place.load(state)
                    for d, total in totals.items():
                        total.add_product(self.values.splat(first + d, self.row), source)
                for d, total in totals.items():
                    self._place(self.rows, node).store(signals[d], total.get())

    def backward(self, of_signals: Sequence[Pointer], of_state: Pointer) -> None:
        with self.code.loop(self.height) as node:
            for group in self.groups:
                incoming = {d: self._place(self.rows, node).load(of_signals[d]) for d in group}
                with self._entries(node) as (place, first):
                    total = place.load(of_state)
                    for d, gradient in incoming.items():
                        total = self.values.splat(first + d, self.row).fma(gradient, total)
                    place.store(of_state, total)

    def learn(self, state: Pointer, pending: Pointer, steps: Int) -> None:
        """Add to the weights' gradients for several steps, from ``state``'s on.

        Summing the lanes costs more than a product does, so it is done once for all those steps.
        """
        plane, signals = self.job["plane"], self.variant.reads
        with self.code.loop(self.height) as node:
            own = self._place(self.rows, node)
            for group in self.groups:
                with self._entries(node) as (place, first):
                    totals = self._zeros(group)
                    with self.code.loop(steps) as time:
                        source = place.load(state + self.job["slot"] * time)
                        for d, total in totals.items():
                            gradient = own.load(pending + plane * (time * signals + d))
                            total.add_product(gradient, source)
                    for d, total in totals.items():
                        (self.gradient + (first + d)).add(total.get().folded())
