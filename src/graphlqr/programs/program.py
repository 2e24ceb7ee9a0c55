"""A function from some vectors to one vector, as a list of operations on numbered registers.

Each register holds one number and is written once. They come in blocks: one for each argument, one
for each weight, one for the constants, and then one for the results of each operation. An operand
is an array of register numbers, so slicing, joining and reshaping need no operations of their own.
``matmul`` takes operands (m, k) and (k, n). Every other operation acts entry by entry.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphlqr.errors import GraphlqrError
from graphlqr.programs.functions import KINKED, OPERAND_COUNTS

REGISTER_LIMIT = 5_000_000


class Operation(NamedTuple):
    name: str
    operands: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        """The number of registers that it writes."""
        first, last = self.operands[0], self.operands[-1]
        return first.shape[0] * last.shape[1] if self.name == "matmul" else first.size


class _Degree(IntEnum):
    """How a register depends on the signals."""

    ZERO = 0
    FIXED = 1
    LINEAR = 2
    OTHER = 3


@dataclass(frozen=True, eq=False)
class Program:
    """``arguments`` and ``weights`` give the size of each by name. Weights are flattened."""

    arguments: Mapping[str, int]
    weights: Mapping[str, int]
    constants: np.ndarray
    operations: tuple[Operation, ...]
    results: np.ndarray

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    @cached_property
    def _text(self) -> str:
        return json.dumps(self.as_data())

    @cached_property
    def starts(self) -> np.ndarray:
        """The first register of each block, and then the number of registers."""
        sizes = [*self.arguments.values(), *self.weights.values(), len(self.constants)]
        return np.cumsum([0, *sizes, *(operation.size for operation in self.operations)])

    @property
    def constants_block(self) -> int:
        return len(self.arguments) + len(self.weights)

    def registers(self, block: int) -> range:
        return range(self.starts[block], self.starts[block + 1])

    def argument(self, name: str) -> range:
        return self.registers(list(self.arguments).index(name))

    @cached_property
    def steps(self) -> list[tuple[Operation, range]]:
        """Each operation, with the registers that it writes."""
        numbered = enumerate(self.operations, self.constants_block + 1)
        return [(operation, self.registers(block)) for block, operation in numbered]

    @cached_property
    def varies(self) -> np.ndarray:
        """For each register, whether its block depends on the arguments."""
        varies = np.arange(self.starts[-1]) < self.starts[len(self.arguments)]
        for operation, written in self.steps:
            varies[written] = any(varies[operand].any() for operand in operation.operands)
        return varies

    @property
    def has_kink(self) -> bool:
        """Whether it may lack a derivative in its arguments."""
        return any(step.name in KINKED and self.varies[own[0]] for step, own in self.steps)

    def depends_on(self, name: str) -> np.ndarray:
        """For each result, whether it reads this argument."""
        reads = np.zeros(self.starts[-1], bool)
        reads[self.argument(name)] = True
        for operation, written in self.steps:
            if operation.name == "matmul":
                rows, columns = (reads[operand] for operand in operation.operands)
                reads[written] = (rows.any(axis=1)[:, None] | columns.any(axis=0)).ravel()
            else:
                reads[written] = np.any([reads[operand] for operand in operation.operands], axis=0)
        return np.asarray(reads[self.results])

    def is_linear_in(self, *signals: str) -> bool:
        """Whether the results are linear in these arguments, whatever the rest may be."""
        degrees = np.full(self.starts[-1], _Degree.FIXED)
        degrees[self.registers(self.constants_block)] = self.constants != 0
        for name in signals:
            degrees[self.argument(name)] = _Degree.LINEAR
        for (name, operands), written in self.steps:
            degrees[written] = _degrees(name, *(degrees[operand] for operand in operands))
        return bool(np.isin(degrees[self.results], (_Degree.ZERO, _Degree.LINEAR)).all())

    def as_data(self) -> dict[str, Any]:
        """For JSON, which has no infinity: a constant that is not finite is written as text."""
        return {
            "arguments": dict(self.arguments),
            "weights": dict(self.weights),
            "constants": [c if math.isfinite(c) else str(c) for c in self.constants.tolist()],
            "operations": [
                [name, *(operand.tolist() for operand in operands)]
                for name, operands in self.operations
            ],
            "results": self.results.tolist(),
        }

    @classmethod
    def from_data(cls, data: Any) -> "Program":
        """The reverse of ``as_data``, for data from anywhere. The kernel relies on these checks."""
        try:
            program = cls(
                _sizes(data["arguments"]),
                _sizes(data["weights"]),
                np.array([float(constant) for constant in data["constants"]]),
                tuple(_operation(*entry) for entry in data["operations"]),
                _registers(data["results"], dimensions=1),
            )
            if program.starts[-1] > REGISTER_LIMIT:
                raise ValueError(f"it has over {REGISTER_LIMIT:,} registers")
            for (name, operands), written in program.steps:
                if max(operand.max() for operand in operands) >= written.start:
                    raise ValueError(f"{name} reads a register that is not written yet")
            if program.results.max() >= program.starts[-1]:
                raise ValueError("a result is no register")
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise GraphlqrError(f"the stored program is damaged: {error}") from None
        return program


def _sizes(data: Any) -> dict[str, int]:
    if not all(type(size) is int and 0 <= size <= REGISTER_LIMIT for size in data.values()):
        raise ValueError("a size is not a count")
    return dict(data)


def _registers(data: Any, dimensions: int) -> np.ndarray:
    registers = np.array(data)
    if registers.dtype.kind != "i" or registers.ndim != dimensions or registers.min() < 0:
        raise ValueError("an operand is not an array of register numbers")
    return registers


def _operation(name: str, *data: Any) -> Operation:
    if OPERAND_COUNTS.get(name) != len(data):
        raise ValueError(f"there is no operation {name!r:.40} with {len(data)} operands")
    operands = tuple(_registers(each, 2 if name == "matmul" else 1) for each in data)
    if len({operands[0].shape[-1], *(len(operand) for operand in operands[1:])}) > 1:
        raise ValueError(f"the operands of {name} differ in length")
    return Operation(name, operands)


def _degrees(name: str, *operands: np.ndarray) -> np.ndarray:
    first, last = operands[0], operands[-1]
    if name in ("add", "sub"):
        return _of_sums(np.stack(operands))
    if name == "mul":
        return _of_products(first, last)
    if name == "matmul":
        return _of_sums(_of_products(first.T[:, :, None], last[:, None])).ravel()
    if name == "div":
        return np.where(last == _Degree.FIXED, first, _Degree.OTHER)
    return np.where(np.max(operands, axis=0) <= _Degree.FIXED, _Degree.FIXED, _Degree.OTHER)


def _of_sums(terms: np.ndarray) -> np.ndarray:
    has_offset = (terms == _Degree.FIXED).any(axis=0) & (terms == _Degree.LINEAR).any(axis=0)
    return np.where(has_offset, _Degree.OTHER, terms.max(axis=0))


def _of_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    lower, higher = np.minimum(first, second), np.maximum(first, second)
    cases = [lower == _Degree.ZERO, lower == _Degree.FIXED]
    return np.select(cases, [_Degree.ZERO, higher], _Degree.OTHER)
