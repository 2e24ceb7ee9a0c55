"""Where each state and input sits in the (nodes, width) signals that controllers act on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Slots:
    """Entry ``k`` of a flat vector is number ``places[k]`` of a (nodes, width) signal.

    Slots that no entry takes hold zero.
    """

    nodes: int
    width: int
    given: np.ndarray | None = None
    """The places, or ``None`` for a vector that is the signal itself, node after node."""

    @property
    def is_plain(self) -> bool:
        return self.given is None

    @property
    def is_full(self) -> bool:
        return self.given is None or len(self.given) == self.nodes * self.width

    @cached_property
    def places(self) -> np.ndarray:
        return np.arange(self.nodes * self.width) if self.given is None else self.given

    @cached_property
    def entries(self) -> np.ndarray:
        """The entry in each slot, or −1, (nodes, width)."""
        entries = np.full(self.nodes * self.width, -1)
        entries[self.places] = np.arange(len(self.places))
        return entries.reshape(self.nodes, self.width)

    def of(self, nodes: np.ndarray | int) -> np.ndarray:
        """The entries that these nodes own, node after node."""
        entries = self.entries[nodes].ravel()
        return np.asarray(entries[entries >= 0])

    def spread(self, flat: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """(..., entries) → (..., nodes, width)."""
        if self.is_plain:
            return flat.reshape(*flat.shape[:-1], self.nodes, self.width)
        return np.where(self.entries >= 0, flat[..., self.entries], fill)

    def collect(self, signal: np.ndarray) -> np.ndarray:
        """(..., nodes, width) → (..., entries)."""
        flat = signal.reshape(*signal.shape[:-2], self.nodes * self.width)
        return flat if self.is_plain else flat[..., self.places]

    def matches(self, other: "Slots") -> bool:
        if (self.nodes, self.width) != (other.nodes, other.width):
            return False
        return (self.is_plain and other.is_plain) or np.array_equal(self.places, other.places)


def slots_for(owners: np.ndarray, kinds: np.ndarray) -> Slots:
    """A node's entries keep their order. Each kind of node has slots that no other kind uses.

    Weights that all nodes share then never add up unlike quantities, and are in effect one set
    for each kind. With every node of kind 0, the slots are as few as can be.
    """
    counts = np.bincount(owners, minlength=len(kinds))
    widths = np.zeros(kinds.max() + 1, int)
    np.maximum.at(widths, kinds, counts)
    ranks = np.empty(len(owners), int)
    firsts = np.repeat(counts.cumsum() - counts, counts)
    ranks[np.argsort(owners, kind="stable")] = np.arange(len(owners)) - firsts
    width = int(widths.sum())
    places = owners * width + (widths.cumsum() - widths)[kinds[owners]] + ranks
    plain = np.array_equal(places, np.arange(len(kinds) * width))
    return Slots(len(kinds), width, None if plain else places)


@dataclass(frozen=True, eq=False)
class Layout:
    x: Slots
    u: Slots

    @property
    def is_plain(self) -> bool:
        return self.x.is_plain and self.u.is_plain

    @property
    def is_full(self) -> bool:
        return self.x.is_full and self.u.is_full

    def matches(self, other: "Layout") -> bool:
        return self.x.matches(other.x) and self.u.matches(other.u)
