"""The code for a traced program on vector lanes, and for its adjoint.

Whatever depends on the weights alone is computed in torch, and handed to the kernel as a vector.
The rest is written out number by number, except that a wide matrix product is a loop.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from graphlqr.compiler.code import Int, Lanes, Pointer, Variable
from graphlqr.compiler.functions import call, slopes
from graphlqr.programs.functions import UNARY
from graphlqr.programs.program import Operation, Program

_LOOPED_FROM = 400
"""The fewest products of a matrix that are not written out."""
_TOGETHER = 16
"""The vector registers that go through a function, or are summed in a loop, side by side."""


class Handover:
    """Which registers the kernel is handed, in which order.

    Attributes:
        registers: First each matrix that is looped over, whole and by rows, and then the rest.
        matrices: Where each such matrix starts, by the first register of its product.
        places: Where each of the rest is.
        length: About how many vector instructions the program takes.
    """

    def __init__(self, program: Program) -> None:
        listed: list[int] = []
        self.matrices: dict[int, int] = {}
        operands, self.length = [program.results], 0
        for operation, written in program.steps:
            if not program.varies[written.start]:
                continue
            left, right = operation.operands[0], operation.operands[-1]
            if operation.name != "matmul":
                self.length += len(written) * (10 if operation.name in UNARY else 1)
            elif right.size < _LOOPED_FROM or program.varies[right].any():
                self.length += left.shape[0] * right.size
            else:
                self.length += left.shape[0] * 3 * sum(right.shape)
                self.matrices[written.start] = len(listed)
                listed += right.ravel().tolist()
                operands.append(left.ravel())
                continue
            operands += [operand.ravel() for operand in operation.operands]
        read = np.unique(np.concatenate(operands))
        is_constant = np.isin(read, program.registers(program.constants_block))
        rest = read[~program.varies[read] & ~is_constant].tolist()
        self.places = {register: place for place, register in enumerate(rest, len(listed))}
        self.registers = np.array(listed + rest, int)


handover = lru_cache(maxsize=64)(Handover)


class Evaluation:
    """Making one writes the program's code, and ``backward`` writes its adjoint's.

    Args:
        weights: The vector that ``Handover`` describes.
        arguments: Each as lanes of the same sizes.
    """

    def __init__(
        self, program: Program, weights: Pointer, arguments: Mapping[str, Sequence[Lanes]]
    ) -> None:
        self.program, self.weights, self.handed = program, weights, handover(program)
        self.code, self.values = weights.code, dict[int, Lanes]()
        for name in program.arguments:
            self.values |= zip(program.argument(name), arguments[name], strict=True)
        self.sizes = self.values[0].sizes
        self.steps = [step for step in program.steps if program.varies[step[1].start]]
        for operation, written in self.steps:
            self.values |= zip(written, self._forward(operation, written.start), strict=True)
        self.results = [self._value(register) for register in program.results]

    def _value(self, register: int) -> Lanes:
        if register in self.values:
            return self.values[register]
        if register in self.handed.places:
            return self.weights.splat(self.handed.places[register], self.sizes)
        first = self.program.starts[self.program.constants_block]
        return self.code.full(float(self.program.constants[register - first]), self.sizes)

    def _groups(self, count: int) -> list[range]:
        size = max(1, _TOGETHER // len(self.sizes))
        return [range(first, min(count, first + size)) for first in range(0, count, size)]

    def _forward(self, operation: Operation, first: int) -> list[Lanes]:
        name, operands = operation
        if name == "matmul":
            left, right = operands
            if first in self.handed.matrices:
                matrix = self.weights + self.handed.matrices[first]
                return [y for row in left for y in self._looped(row, matrix, right.shape[1])]
            return [self._dot(row, column) for row in left for column in right.T]
        results = []
        for group in self._groups(operation.size):
            joined = [Lanes.joined([self._value(each[i]) for i in group]) for each in operands]
            results += call(name, *joined).split(len(group))
        return results

    def _dot(self, left: np.ndarray, right: np.ndarray) -> Lanes:
        total = self._value(left[0]) * self._value(right[0])
        for a, b in zip(left[1:], right[1:], strict=True):
            total = self._value(a).fma(self._value(b), total)
        return total

    def _in_memory(self, registers: np.ndarray) -> Pointer:
        array = self.code.array(len(registers) * sum(self.sizes))
        for index, register in enumerate(registers):
            (array + index * sum(self.sizes)).store(self._value(register))
        return array

    def _looped(self, row: np.ndarray, matrix: Pointer, columns: int) -> list[Lanes]:
        array, results = self._in_memory(row), []
        for group in self._groups(columns):
            totals = [Variable(self.code.full(0.0, self.sizes)) for _ in group]
            with self.code.loop(len(row)) as k:
                x = (array + k * sum(self.sizes)).load(self.sizes)
                for column, total in zip(group, totals, strict=True):
                    total.add_product(x, matrix.splat(k * columns + column, self.sizes))
            results += [total.get() for total in totals]
        return results

    def backward(
        self, of_results: Sequence[Lanes], learn: Callable[[Int | int, Lanes, Lanes], None]
    ) -> dict[str, list[Lanes | None]]:
        """The gradients of the arguments, with ``None`` for zero.

        ``learn(place, a, b)`` must add ``a · b`` to the gradient of that entry of the weights.
        """
        self.learn, self.adjoints = learn, dict[int, Lanes]()
        for register, gradient in zip(self.program.results, of_results, strict=True):
            self._add(register, gradient)
        for operation, written in reversed(self.steps):
            if written.start in self.handed.matrices:
                self._looped_backward(operation, written)
                continue
            for index, register in enumerate(written):
                if register in self.adjoints:
                    self._backward(operation, index, self.values[register], self.adjoints[register])
        registers = {name: self.program.argument(name) for name in self.program.arguments}
        return {name: list(map(self.adjoints.get, own)) for name, own in registers.items()}

    def _add(self, register: int, gradient: Lanes, factor: Lanes | float = 1.0) -> None:
        if register in self.handed.places:
            if not isinstance(factor, Lanes):
                factor = self.code.full(factor, self.sizes)
            self.learn(self.handed.places[register], gradient, factor)
        elif register in self.adjoints:
            self.adjoints[register] = gradient.fma(factor, self.adjoints[register])
        elif register in self.values:
            self.adjoints[register] = gradient * factor

    def _backward(self, operation: Operation, index: int, y: Lanes, gradient: Lanes) -> None:
        name, operands = operation
        if name == "matmul":
            row, column = divmod(index, operands[1].shape[1])
            for a, b in zip(operands[0][row], operands[1][:, column], strict=True):
                self._add(a, gradient, self._value(b))
                self._add(b, gradient, self._value(a))
            return
        registers = [operand[index] for operand in operands]
        found = slopes(name, y, *map(self._value, registers))
        for register, slope in zip(registers, found, strict=True):
            if slope is not None:
                self._add(register, gradient, slope)

    def _looped_backward(self, operation: Operation, written: range) -> None:
        (left, right), start = operation.operands, self.handed.matrices[written.start]
        zero, lanes, columns = self.code.full(0.0, self.sizes), sum(self.sizes), right.shape[1]
        for row, results in zip(left, np.reshape(written, (len(left), columns)), strict=True):
            array, of_row = self._in_memory(row), self.code.array(len(row) * lanes)
            for group in self._groups(columns):
                with self.code.loop(len(row)) as k:
                    x = (array + k * lanes).load(self.sizes)
                    total = (of_row + k * lanes).load(self.sizes) if group.start else zero
                    for column in group:
                        gradient = self.adjoints.get(results[column], zero)
                        place = k * columns + (start + column)
                        self.learn(place, x, gradient)
                        total = gradient.fma(self.weights.splat(place, self.sizes), total)
                    (of_row + k * lanes).store(total)
            for index, register in enumerate(row):
                self._add(register, (of_row + index * lanes).load(self.sizes))
