"""A traced program as one C function, with a loop for each operation."""

from collections.abc import Mapping

import numpy as np
import torch

from graphlqr.deploy.c.text import braced, number, table
from graphlqr.programs.evaluation import fixed_blocks
from graphlqr.programs.program import Operation, Program

_OF_LIBM = ("atan", "cos", "erf", "exp", "expm1", "log", "sin", "sqrt", "tanh")
EXPRESSIONS = {
    **{name: f"MATH({name})({{0}})" for name in _OF_LIBM},
    **{name: f"{name}({{0}})" for name in ("relu", "sigmoid", "softplus")},
    "abs": "MATH(fabs)({0})",
    "add": "{0} + {1}",
    "div": "{0} / {1}",
    "greater": "{0} > {1}",
    "maximum": "larger({0}, {1})",
    "mul": "{0} * {1}",
    "square": "{0} * {0}",
    "sub": "{0} - {1}",
    "where": "{0} != 0 ? {1} : {2}",
}
"""Each operation but ``matmul``, on one entry of its operands."""
_INDENT = "    "


def function_of(name: str, program: Program, weights: Mapping[str, np.ndarray]) -> str:
    """``name(out, arguments...)`` adds the results to ``out``.

    Whatever depends on the weights alone is worked out here, and becomes a table.
    """
    return _Function(program, weights).text(name)


class _Function:
    def __init__(self, program: Program, weights: Mapping[str, np.ndarray]) -> None:
        self.program, self.fixed = program, np.zeros(program.starts[-1])
        self.lines: list[str] = []
        given = {name: torch.tensor(weights[name]) for name in program.weights}
        for block, values in fixed_blocks(program, given, torch.zeros(0).double()).items():
            self.fixed[program.registers(block)] = values.numpy()
        self.names = dict(enumerate(program.arguments))
        self.count = 0

    def text(self, name: str) -> str:
        program = self.program
        for block, (operation, written) in enumerate(program.steps, program.constants_block + 1):
            if program.varies[written.start]:
                self._operation(block, operation)
        result = self._operand(program.results, "i")
        self.lines.append(f"for (int i = 0; i < {len(program.results)}; i++) out[i] += {result};")
        arguments = "".join(f", const real *{each}" for each in program.arguments)
        unused = " ".join(f"(void){each};" for each in program.arguments)
        body = "".join(f"{_INDENT}{line}\n" for line in [unused, *self.lines])
        return f"static void {name}(real *out{arguments})\n{{\n{body}}}\n"

    def _operation(self, block: int, operation: Operation) -> None:
        if operation.name != "matmul":
            operands = [self._operand(each, "i") for each in operation.operands]
            result = self._declared(block, operation, "")
            value = EXPRESSIONS[operation.name].format(*operands)
            self.lines.append(f"for (int i = 0; i < {operation.size}; i++) {result}[i] = {value};")
            return
        (rows, terms), columns = operation.operands[0].shape, operation.operands[1].shape[1]
        left, right = map(self._operand, operation.operands, ("ik", "kj"))
        result = self._declared(block, operation, " = {0}")
        self.lines += [
            f"for (int i = 0; i < {rows}; i++)",
            f"{_INDENT}for (int k = 0; k < {terms}; k++)",
            f"{_INDENT * 2}for (int j = 0; j < {columns}; j++)",
            f"{_INDENT * 3}{result}[{columns} * i + j] += {left} * {right};",
        ]

    def _declared(self, block: int, operation: Operation, start: str) -> str:
        self.names[block] = self._new_name(operation.name)
        self.lines.append(f"real {self.names[block]}[{operation.size}]{start};")
        return self.names[block]

    def _new_name(self, stem: str) -> str:
        self.count += 1
        return f"{stem}_{self.count}"

    def _operand(self, registers: np.ndarray, counters: str) -> str:
        """The entry that the loops' ``counters`` point at, with one counter for each axis."""
        flat, in_order = registers.ravel(), np.arange(registers.size).reshape(registers.shape)
        blocks = np.searchsorted(self.program.starts, flat, side="right") - 1
        if not self.program.varies[flat].any():
            if len(set(map(number, self.fixed[flat]))) == 1:
                return self._entry(flat[0], blocks[0])
            name = self._new_name("weights")
            self.lines.append(table(name, self.fixed[flat], indent=_INDENT).lstrip())
            return f"{name}[{_index(in_order, counters)}]"
        if (blocks == blocks[0]).all():
            index = _index(registers - self.program.starts[blocks[0]], counters)
            if index is not None:
                return f"{self.names[blocks[0]]}[{index}]"
        name, entries = self._new_name("gathered"), list(map(self._entry, flat, blocks))
        self.lines.append(f"const real {name}[] = {braced(entries, _INDENT * 2)};")
        return f"{name}[{_index(in_order, counters)}]"

    def _entry(self, register: int, block: int) -> str:
        if not self.program.varies[register]:
            return f"(real){number(self.fixed[register])}"
        return f"{self.names[block]}[{register - self.program.starts[block]}]"


def _index(places: np.ndarray, counters: str) -> str | None:
    """These places as a sum of multiples of the counters, if they are evenly spaced."""
    first, terms = int(places.flat[0]), []
    for axis, counter in enumerate(counters):
        strides = np.unique(np.diff(places, axis=axis))
        if len(strides) > 1:
            return None
        if strides.any():
            terms.append(counter if strides[0] == 1 else f"{strides[0]} * {counter}")
    return " + ".join([str(first), *terms] if first or not terms else terms)
