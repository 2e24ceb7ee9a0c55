"""A program while it is being written down."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from graphlqr.programs.program import REGISTER_LIMIT, Operation, Program


class Untraceable(Exception):
    """Its text names what a program cannot express."""


class _Block(NamedTuple):
    kind: str
    """``argument``, ``weight``, ``constant`` or ``operation``."""
    content: str | float | Operation
    registers: np.ndarray


class Recording:
    """Registers are numbered as they come. ``program`` drops the unused and sorts the rest."""

    def __init__(self) -> None:
        self.blocks: list[_Block] = []
        self.size = 0
        self._constants: dict[str, int] = {}

    def block(self, kind: str, content: str | float | Operation, size: int) -> np.ndarray:
        self.blocks.append(_Block(kind, content, np.arange(self.size, self.size + size)))
        self.size += size
        if self.size > REGISTER_LIMIT:
            raise Untraceable(f"more than {REGISTER_LIMIT:,} numbers")
        return self.blocks[-1].registers

    def constants(self, values: np.ndarray) -> np.ndarray:
        def register(value: float) -> int:
            if repr(value) not in self._constants:
                self._constants[repr(value)] = int(self.block("constant", value, 1)[0])
            return self._constants[repr(value)]

        # Numbered in the order in which they first appear. Bits tell 0 from −0.
        numbers = np.asarray(values, float).flatten()
        _, firsts, places = np.unique(numbers.view(np.int64), True, True)
        registers = np.zeros(len(firsts), int)
        for distinct in np.argsort(firsts):
            registers[distinct] = register(float(numbers[firsts[distinct]]))
        return registers[places].reshape(np.shape(values))

    def entry_by_entry(self, name: str, *operands: np.ndarray) -> np.ndarray:
        operands = np.broadcast_arrays(*operands)
        shape, flat = operands[0].shape, tuple(operand.flatten() for operand in operands)
        if name == "mul" and np.array_equal(flat[0], flat[1]):
            name, flat = "square", flat[:1]
        return self.block("operation", Operation(name, flat), flat[0].size).reshape(shape)

    def matmul(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        shape = (left.shape[0], right.shape[1])
        if not len(right):
            return self.constants(np.zeros(shape))
        operation = Operation("matmul", (left.copy(), right.copy()))
        return self.block("operation", operation, operation.size).reshape(shape)

    def keeps_apart(self, results: np.ndarray, places: int) -> bool:
        """Whether each of so many equal parts of the results reads only that of the arguments."""
        # A bit for each place that a register depends on.
        sources = np.zeros(self.size, int)
        for kind, content, registers in self.blocks:
            if kind == "argument":
                sources[registers] = np.repeat(1 << np.arange(places), len(registers) // places)
            elif isinstance(content, Operation):
                read = [sources[operand] for operand in content.operands]
                if content.name == "matmul":
                    rows, columns = np.bitwise_or.reduce(read[0], 1), np.bitwise_or.reduce(read[1])
                    sources[registers] = (rows[:, None] | columns).ravel()
                else:
                    sources[registers] = np.bitwise_or.reduce(read)
        if results.size % places:
            return False
        own = 1 << np.arange(places)[:, None]
        return not (sources[results].reshape(places, -1) & ~own).any()

    def program(self, results: np.ndarray, narrowed: str = "") -> tuple[Program, list[int]]:
        """Also the entries of the argument ``narrowed`` that are read. It keeps only those."""
        is_read, kept = np.zeros(self.size, bool), []
        is_read[results] = True
        columns = [0]
        for block in reversed(self.blocks):
            if block.kind == "argument" and block.content == narrowed:
                columns = np.flatnonzero(is_read[block.registers]).tolist() or columns
                block = block._replace(registers=block.registers[columns])
            if block.kind == "argument" or is_read[block.registers].any():
                kept.append(block)
                for operand in getattr(block.content, "operands", ()):
                    is_read[operand] = True
        kinds = ("argument", "weight", "constant", "operation")
        by_kind = {kind: [b for b in reversed(kept) if b.kind == kind] for kind in kinds}
        order = np.concatenate([block.registers for kind in kinds for block in by_kind[kind]])
        renumbered = np.zeros(self.size, int)
        renumbered[order] = np.arange(len(order))

        def sizes(kind: str) -> Mapping[str, int]:
            return {str(block.content): len(block.registers) for block in by_kind[kind]}

        operations = tuple(
            Operation(step.name, tuple(renumbered[operand] for operand in step.operands))
            for _, step, _ in by_kind["operation"]
            if isinstance(step, Operation)
        )
        constants = np.array([block.content for block in by_kind["constant"]], float)
        parts = (sizes("argument"), sizes("weight"), constants, operations, renumbered[results])
        return Program(*parts), columns
