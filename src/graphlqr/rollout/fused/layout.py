"""Where the kernel keeps its numbers.

A job simulates a tile of ``width`` initial states of one realization, one per vector lane. A row
is one number of the system across the tile, and a plane holds that row for every node. So a matrix
acts on whole rows, and a layer whose weights all nodes share sweeps a plane as a flat array.

A row of 20 lanes is a register of 16 and one of 4. Stored side by side they would straddle cache
lines, which slows sparse products severalfold, so a plane has a band for each register size.
"""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from graphlqr.compiler.jit import vector_unit
from graphlqr.rollout.fused.cubic import table_size
from graphlqr.rollout.fused.round_layout import PassingShape

# Past this much history per tile, recomputing the hidden layer beats reading it back from memory.
_CACHE_BYTES = 16 * 2**20

PENDING = 8
"""The steps whose part in the gradients on pairs is summed in registers. A power of two."""

JOB_FIELDS = (
    *("states", "count", "weights", "costs", "gradient", "limit"),
    *("nodes", "features", "steps", "stride", "segments", "filled", "plane", "slot"),
    *("plant", "adjoint", "support", "support_adjoint", "cost", "final"),
    *("reads", "reads_adjoint", "starts", "kicks", "errors", "noise_step", "pending"),
    *("checkpoints", "history", "shifted", "adjoints", "sums", "wires", "widened", "constants"),
)
"""A job is a row of 64-bit integers: addresses, sizes, matrices, and offsets into the workspace."""


@dataclass(frozen=True)
class Variant:
    """What is fixed when a kernel is compiled. All other sizes are read from the job."""

    taps: int
    states: int
    inputs: int
    nonlinearity: str | None
    """``None`` where there is no hidden layer."""
    linear: bool
    per_node: bool
    limited: bool
    plant: str
    """``dense``, ``sparse`` or ``circuit``."""
    reads: int = 0
    """With a ``C``: the signals that it gives each node, in place of shifts of the state."""
    paired: bool = False
    """Whether the weights that form those signals are trained too."""
    passing: PassingShape | None = None
    """In place of a layer. Its planes are then the ``reads``."""
    kicked: bool = False
    """Whether each next state gains noise."""
    misread: bool = False
    """Whether the law sees the state with noise."""
    cubic: bool = False
    """Whether the hidden layer is run as one polynomial where its signals are small."""
    width: int = 4
    backward: bool = False
    keep: bool = False
    """Whether the shifted states and the hidden layer are stored for the backward sweep."""

    @property
    def signals(self) -> int:
        """The numbers that a node's layer reads."""
        return self.reads or self.taps * self.states

    @property
    def direct(self) -> int:
        """Those of them that are the state's own planes."""
        return 0 if self.reads else self.states

    @property
    def fixed_weights(self) -> int:
        """Those of a node that belong to no feature: the linear path's, and the cubic's table."""
        path = self.linear * self.signals * self.inputs
        return path + self.cubic * table_size(self.signals, self.inputs)

    @property
    def planes(self) -> int:
        """The state's, the inputs' and the other signals'."""
        return self.states + self.inputs + self.signals - self.direct

    @property
    def lanes(self) -> int:
        """Of the widest register."""
        return vector_unit()[0]

    @property
    def row(self) -> list[int]:
        """The register sizes that make up a row."""
        sizes, left, size = [], self.width, self.lanes
        while left:
            sizes += [size] * (left // size)
            left, size = left % size, size // 2
        return sizes

    @property
    def bands(self) -> list[list[int]]:
        return [list(equal) for _, equal in groupby(self.row)]

    def offsets(self, rows: int) -> np.ndarray:
        """Where each of so many rows lies in each band, (rows, bands)."""
        widths = np.array([sum(band) for band in self.bands])
        return np.asarray(np.arange(rows)[:, None] * widths + rows * (widths.cumsum() - widths))

    @property
    def chunk(self) -> list[int]:
        """The lanes that go through the layer together: enough to hide each step's latency."""
        if self.per_node:
            return self.row
        lanes, registers = vector_unit()
        if self.passing is not None:
            # A program's features give the processor enough to overlap.
            return [lanes]
        live = 2 * self.signals + self.inputs if self.backward else self.signals + 3
        return [lanes] * max(2, min(4, (registers - 4) // live))

    @property
    def accumulator(self) -> list[int]:
        """The registers of one weight's running gradient; those of equal size share one."""
        return sorted(set(self.chunk), reverse=True)

    @property
    def passes(self) -> list[range]:
        """The registers of a row that go through a dense product together.

        With more of them, too few rows would fit in a block to share each load.
        """
        registers = len(self.row)
        count = -(-registers // (2 + vector_unit()[1] // 16))
        return [range(i * registers // count, (i + 1) * registers // count) for i in range(count)]

    @property
    def widened(self) -> list[int]:
        """A whole register for each narrower one of a row."""
        return [self.lanes for size in self.row if size < self.lanes]

    @property
    def block(self) -> int:
        """The rows of a dense product that are summed at once."""
        return max(4, vector_unit()[1] * 5 // 8 // max(map(len, self.passes)))


@dataclass(frozen=True)
class KernelLayout:
    variant: Variant
    nodes: int
    features: int
    rank: np.ndarray | None = None
    """Each node's place in a plane, if not its number."""

    @property
    def filled(self) -> int:
        """The lanes of a plane that the layer sweeps. Those past the last node stay zero."""
        return _round_up(self.nodes * self.variant.width, sum(self.variant.chunk))

    @property
    def plane(self) -> int:
        # An odd number of cache lines keeps the planes from competing for the same cache sets.
        return (_round_up(self.filled, 16) // 16 | 1) * 16

    @property
    def slot(self) -> int:
        """One time step of history: state, input and, if kept, shifted states and hidden layer.

        The state as it was misread comes last.
        """
        v = self.variant
        planes = v.planes + self.features if v.keep else v.inputs + v.states
        return self.plane * (planes + v.states * v.misread)

    @property
    def weights(self) -> int:
        v = self.variant
        if v.passing is not None:
            return v.passing.shared_weights + self.nodes * v.passing.feature_planes
        each = self.features * (v.signals + v.inputs) + v.fixed_weights
        return each * (self.nodes if v.per_node else 1)

    def places(self, per_node: int, first_plane: int = 0) -> np.ndarray:
        """Where each row of a vector that is stacked node by node lies, (rows, bands)."""
        planes = (first_plane + np.arange(per_node)) * self.plane
        offsets = self.variant.offsets(self.nodes)
        places = (offsets if self.rank is None else offsets[self.rank])[:, None] + planes[:, None]
        return np.asarray(places.reshape(self.nodes * per_node, -1))

    def stride(self, steps: int, budget: int) -> int:
        """How many steps of history are held at once; the others are simulated again."""
        if not self.variant.backward:
            return 1
        if 4 * self.slot * (steps + 1) <= budget:
            return steps
        return _round_up(math.isqrt(steps) + 1, PENDING if self.variant.paired else 1)

    def workspace(self, stride: int, segments: int, wires: int) -> tuple[dict[str, int], int]:
        """The offset of each area, and the floats needed in all."""
        v = self.variant
        summed = self.weights if v.passing is None else v.passing.shared_weights
        sizes = {
            "checkpoints": self.plane * v.states * (segments + 1 if v.backward else 1),
            "history": self.slot * (stride + 1),
            "shifted": self.plane * v.signals,
            "adjoints": self.plane * (v.planes + v.states) * v.backward,
            "sums": summed * sum(v.accumulator) * v.backward,
            "pending": self.plane * v.signals * PENDING * (v.paired and v.backward),
            "constants": 0 if v.passing is None else self.plane * v.passing.area_planes,
            "wires": wires * v.width,
            "widened": self.nodes * (v.states + v.inputs) * sum(v.widened) * (v.plant == "dense"),
        }
        offsets = np.cumsum([0, *(_round_up(size, 16) for size in sizes.values())])
        return dict(zip(sizes, map(int, offsets), strict=False)), int(offsets[-1])


def tiling(variant: Variant, nodes: int, features: int, batch: int, steps: int) -> tuple[int, bool]:
    """The tile width, and whether the history fits the cache.

    It depends on the problem alone, never on the threads, so neither do the sums over tiles.
    """
    width = _round_up(-(-batch // -(-batch // 64)), 4)
    planes = variant.planes + features
    if 4 * planes * nodes * width * steps <= _CACHE_BYTES:
        return width, True
    tiles = 2 * -(-batch // 32)
    # A sparse product costs as much for a part of a register as for all of it.
    return _round_up(-(-batch // tiles), vector_unit()[0] if variant.paired else 4), False


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple
