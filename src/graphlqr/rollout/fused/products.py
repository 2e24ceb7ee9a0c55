"""Matrices as the kernel reads them, and the code that multiplies rows by them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.compiler.code import F32, I32, I64, Code, Int, Lanes, Place, Pointer, Variable
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import Matrix
from graphlqr.rollout.fused.layout import Variant


class Packed:
    """A header of sizes and addresses, and the arrays that it points to."""

    def __init__(self, sizes: list[int], values: np.ndarray, *indices: np.ndarray) -> None:
        if any(index.max(initial=0) >= 2**31 for index in indices):
            raise GraphlqrError("the system is too large for the fused rollout's 32-bit indices")
        self.arrays = [np.ascontiguousarray(values, np.float32)]
        self.arrays += [np.ascontiguousarray(index, np.int32) for index in indices]
        self.header = np.array([*sizes, *(array.ctypes.data for array in self.arrays)], np.int64)

    @property
    def address(self) -> int:
        return int(self.header.ctypes.data)


def pack_sparse(
    matrix: Matrix, rows: np.ndarray, columns: np.ndarray, plane: int | None = None
) -> Packed:
    """``rows`` and ``columns`` say where the product's and the operand's rows lie.

    Given the size of a plane, the rows are visited in the order in which their nodes lie in it.
    """
    csr = sp.csr_array(matrix).sorted_indices()
    if plane is not None:
        order = np.argsort(rows[:, 0] % plane, kind="stable")
        csr, rows = csr[order], rows[order]
    return Packed([len(rows), len(columns)], csr.data, rows, columns[csr.indices], csr.indptr)


def pack_places(places: np.ndarray) -> Packed:
    return Packed([len(places), 0], np.zeros(0), places, places[:0])


def pack_dense(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: int) -> Packed:
    # The last block repeats the last row, and so writes the same result several times.
    chosen = np.arange(-(-len(rows) // block) * block).clip(max=len(rows) - 1)
    blocks = matrix[chosen].reshape(-1, block, len(columns)).transpose(0, 2, 1)
    return Packed([len(chosen), len(columns)], blocks, rows[chosen], columns)


def pack_circuit(
    circuit: Circuit, rows: np.ndarray, columns: np.ndarray, variant: Variant
) -> Packed:
    wires = variant.offsets(circuit.weights.shape[0])
    inner = circuit.weights[circuit.inputs :].sorted_indices()
    return Packed(
        [inner.shape[0], len(columns)],
        inner.data,
        *(wires[circuit.inputs :], wires[inner.indices], inner.indptr),
        *(np.array([len(rows)]), rows, columns, wires),
    )


class _BlockSums:
    """The running sums of a block of rows, in ``size`` of their lanes.

    Where that is a part of a register, several rows share one, and so one instruction. They take
    turns along its lanes, since a load can repeat their factors that way with no shuffle. The
    operand comes widened to match.
    """

    def __init__(self, code: Code, size: int, variant: Variant) -> None:
        self.size, self.totals = size, {}
        self.share = variant.lanes // size
        first, count, block = 0, self.share, variant.block
        while first < block:
            while first + count > block:
                count //= 2
            self.totals[first, count] = Variable(code.full(0.0, [size * count]))
            first += count

    def add_products(self, column: Pointer, operand: Lanes) -> None:
        for (first, count), total in self.totals.items():
            lanes = range(self.size * count)
            factors = (column + first).load([count]).picked([i % count for i in lanes])
            total.add_product(factors, operand.picked([i // count * self.share for i in lanes]))

    def rows(self) -> Iterator[Any]:
        for (_, count), total in self.totals.items():
            for row in range(count):
                yield from total.get().picked(range(row, self.size * count, count)).parts


class Product:
    """Writes the code for one packed matrix."""

    def __init__(self, address: Int, variant: Variant) -> None:
        self.code, self.row, self.variant = address.code, variant.row, variant
        self.header = address.pointing_to(I64)
        self.height, self.breadth = self.header.integer(0), self.header.integer(1)
        self.values = self.header.integer(2).pointing_to(F32)
        self.rows, self.columns = self._indices(3), self._indices(4)

    def spread(self, samples: Pointer, count: Int, target: Pointer) -> None:
        """Add ``count`` vectors, which lie one after another, to as many lanes of their rows."""
        with self.code.loop(self.height) as i:
            first, place = 0, self._place(self.rows, i)
            for band, offset in zip(place.bands, place.offsets, strict=True):
                with self.code.loop(count.at_most(first + sum(band)), first) as lane:
                    (target + (offset + lane - first)).add(
                        (samples + (lane * self.height + i)).get()
                    )
                first += sum(band)

    def _indices(self, field: int) -> Pointer:
        return self.header.integer(field).pointing_to(I32)

    def _place(self, table: Pointer, index: Int) -> Place:
        bands = self.variant.bands
        return Place(bands, [table.integer(index * len(bands) + i) for i in range(len(bands))])

    @contextmanager
    def sparse_rows(self, source: Pointer) -> Iterator[tuple[Place, Lanes]]:
        """Loop over the product's rows, giving each one's place and value."""
        starts = self._indices(5)
        with self.code.loop(self.height) as i:
            total = Variable(self.code.full(0.0, self.row))
            with self.code.loop(starts.integer(i + 1), starts.integer(i)) as entry:
                operand = self._place(self.columns, entry).load(source)
                total.add_product(self.values.splat(entry, self.row), operand)
            yield self._place(self.rows, i), total.get()

    def sparse(self, source: Pointer, target: Pointer, add: bool = False) -> None:
        with self.sparse_rows(source) as (place, value):
            place.store(target, value + place.load(target) if add else value)

    def dense(self, source: Pointer, target: Pointer, scratch: Pointer) -> None:
        """The operand's narrow registers are widened in ``scratch``, once for all blocks."""
        block, widened = self.variant.block, self.variant.widened
        whole = len(self.row) - len(widened)
        with self.code.loop(self.breadth) as j:
            narrow = Lanes(self.code, self._place(self.columns, j).load(source).parts[whole:])
            (scratch + j * sum(widened)).store(narrow.stretched(self.variant.lanes))
        with self.code.loop(self.height, step=block) as first:
            sums = [_BlockSums(self.code, size, self.variant) for size in self.row]
            for registers in self.variant.passes:
                with self.code.loop(self.breadth) as j:
                    operands = self._place(self.columns, j).load(source).parts[:whole]
                    operands += (scratch + j * sum(widened)).load(widened).parts
                    column = self.values + (first * self.breadth + j * block)
                    for i in registers:
                        sums[i].add_products(column, Lanes(self.code, [operands[i]]))
            for i, parts in enumerate(zip(*(own.rows() for own in sums), strict=True)):
                self._place(self.rows, first + i).store(target, Lanes(self.code, list(parts)))

    def circuit(self, source: Pointer, target: Pointer, wires: Pointer) -> None:
        outputs = self._indices(6).integer(0)
        results, operands, wire = (self._indices(field) for field in (7, 8, 9))
        with self.code.loop(self.breadth) as j:
            self._place(wire, j).store(wires, self._place(operands, j).load(source))
        self.sparse(wires, wires)
        with self.code.loop(outputs) as i:
            value = self._place(wire, self.breadth + self.height - outputs + i).load(wires)
            self._place(results, i).store(target, value)
