"""A traced step, repeated and differentiated on vector lanes:

    carried⁺ = program(carried, given),    for each row of ``given``.

The program is the step of a whole loop, so its length grows with the network. Compiling it would
take as long. Instead one kernel, compiled once, reads its operations from a table. Each register is
a cache line with a lane for each run. The backward sweep computes each step again.
"""

import ctypes
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.compiler import functions
from graphlqr.compiler.code import I32, I64, Code, Int, Lanes, Pointer, Variable, no_denormals
from graphlqr.compiler.jit import compiled
from graphlqr.programs.evaluation import fixed_blocks
from graphlqr.programs.functions import OPERAND_COUNTS
from graphlqr.programs.program import Operation, Program
from graphlqr.threads import parallel_map

_LINE_BITS = 512
_NAMES = (*functions.NAMES, "matmul")
_FIELDS = (
    *("table", "operations", "indices", "registers", "carried", "given", "results"),
    *("fixed", "fixed_values", "fixed_count", "steps", "runs", "history", "inputs"),
    *("of_history", "of_inputs", "of_fixed"),
)
"""What a call hands the kernel, as 64-bit integers: addresses and counts."""


class Scan:
    """Runs a program whose arguments are ``carried`` and ``given``, and whose results are the next
    ``carried``. It works in the precision of its arguments, with elementary functions that are good
    to about 1e-6 in either.
    """

    def __init__(self, program: Program, threads: int = 1) -> None:
        self.program, self.threads = program, threads
        self.is_zero = np.zeros(program.starts[-1], bool)
        self.is_zero[program.registers(program.constants_block)] = program.constants == 0
        rows, indices, read, length = [], [], [program.results], 0
        for operation, written in program.steps:
            if program.varies[written.start]:
                rows.append((_NAMES.index(operation.name), written.start, len(written), length))
                indices.append(self._operands(operation))
                read += [operand.ravel() for operand in operation.operands]
                length += len(indices[-1])
        self.table = np.array(rows, np.int64)
        self.indices = np.concatenate([*indices, []]).astype(np.int32)
        self.results = program.results.astype(np.int32)
        registers = np.unique(np.concatenate(read))
        self.fixed = registers[~program.varies[registers]].astype(np.int32)
        self._among_fixed = torch.from_numpy(np.cumsum(~program.varies)[self.fixed] - 1)

    def _operands(self, operation: Operation) -> np.ndarray:
        """Entry after entry. A product lists where each entry's terms start, and then the terms."""
        if operation.name != "matmul":
            return np.column_stack(operation.operands).ravel()
        left, right = operation.operands
        first, second = np.broadcast_arrays(left[:, None, :], right.T[None])
        counts = ~(self.is_zero[first] | self.is_zero[second])
        terms = np.column_stack([first[counts], second[counts]]).ravel()
        starts = operation.size + 1 + 2 * np.cumsum([0, *counts.sum(axis=2).ravel()])
        return np.concatenate([starts, terms])

    def __call__(self, start: Tensor, given: Tensor, weights: Mapping[str, Tensor]) -> Tensor:
        """(runs, carried) and (runs, steps, given) → (runs, steps + 1, carried).

        A run whose gradient is not finite adds nothing to the weights'.
        """
        sizes = self.program.arguments
        if start.shape != (len(given), sizes["carried"]) or given.shape[2:] != (sizes["given"],):
            raise ValueError("the runs do not fit the program")
        blocks = fixed_blocks(self.program, weights, start)
        fixed = torch.cat([blocks[block].to(start) for block in sorted(blocks)])[self._among_fixed]
        history: Tensor = _Differentiable.apply(self, start, given.to(start), fixed)
        return history

    def run(self, backward: bool, **arrays: np.ndarray) -> None:
        """The last axis of each array but ``fixed_values`` has the runs, padded to whole lines."""
        history, sizes = arrays["history"], self.program.arguments
        arrays |= {name: getattr(self, name) for name in ("table", "indices", "results", "fixed")}
        fields = {name: array.ctypes.data for name, array in arrays.items()} | dict(sizes)
        fields |= {"operations": len(self.table), "registers": int(self.program.starts[-1])}
        fields |= {"fixed_count": len(self.fixed), "steps": len(history) - 1}
        fields["runs"] = history.shape[2]
        header = np.array([fields.get(name, 0) for name in _FIELDS], np.int64)
        kernel, lanes = _kernel(8 * history.itemsize, backward), _lanes(history)

        def run_some(firsts: np.ndarray) -> None:
            space = np.empty((2 * fields["registers"] + 1) * _LINE_BITS // 8, np.uint8)
            aligned = space.ctypes.data + -space.ctypes.data % (_LINE_BITS // 8)
            for first in firsts.tolist():
                kernel(header.ctypes.data, first, aligned)

        firsts = np.arange(0, history.shape[2], lanes)
        parallel_map(run_some, np.array_split(firsts, min(self.threads, len(firsts))), self.threads)


def _lanes(array: np.ndarray) -> int:
    return _LINE_BITS // (8 * array.itemsize)


def _in_lanes(tensor: Tensor) -> np.ndarray:
    """The runs along the last axis, padded with zeros."""
    values = tensor.detach().movedim(0, -1).numpy()
    padded = np.zeros(
        (*values.shape[:-1], len(tensor) + -len(tensor) % _lanes(values)), values.dtype
    )
    padded[..., : len(tensor)] = values
    return padded


def _by_run(array: np.ndarray, runs: int) -> Tensor:
    return torch.from_numpy(array[..., :runs]).movedim(-1, 0)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scan: Scan, start: Tensor, given: Tensor, fixed: Tensor) -> Tensor:
        first = _in_lanes(start)
        history = np.empty((given.shape[1] + 1, *first.shape), first.dtype)
        history[0] = first
        values = fixed.detach().contiguous().numpy()
        ctx.scan, ctx.arrays = (
            scan,
            {"history": history, "inputs": _in_lanes(given), "fixed_values": values},
        )
        scan.run(False, **ctx.arrays)
        return _by_run(history, len(start))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        scan, runs, of_history = ctx.scan, len(upstream), _in_lanes(upstream)
        of_inputs = np.empty_like(ctx.arrays["inputs"])
        of_fixed = np.empty((len(scan.fixed), of_history.shape[2]), of_history.dtype)
        scan.run(True, **ctx.arrays, of_history=of_history, of_inputs=of_inputs, of_fixed=of_fixed)
        of_start, by_run = _by_run(of_history[0], runs), _by_run(of_fixed, runs)
        summed = by_run[of_start.isfinite().all(1)].sum(0) if ctx.needs_input_grad[3] else None
        return None, of_start, _by_run(of_inputs, runs), summed


@cache
def _kernel(precision: int, backward: bool) -> Callable[[int, int, int], None]:
    """``run(header, first run, workspace)`` does one line of runs, without the GIL."""
    code = Code("run", 3, precision)
    with no_denormals(code):
        _Interpreter(code).write(backward)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3)(compiled(code.source(), "run"))


class _Interpreter:
    """Writes the kernel. The workspace holds the registers' values, and then their adjoints."""

    def __init__(self, code: Code) -> None:
        header, self.first_run, workspace = code.arguments
        self.code, self.lanes = code, _LINE_BITS // code.precision
        self.job = {name: header.pointing_to(I64).integer(i) for i, name in enumerate(_FIELDS)}
        self.values = workspace.pointing_to(code.real)
        self.adjoints = self.values + self.job["registers"] * self.lanes
        self.line, self.zero = [self.lanes], code.full(0.0, [self.lanes])

    def write(self, backward: bool) -> None:
        code, job = self.code, self.job
        fixed, results = job["fixed"].pointing_to(I32), job["results"].pointing_to(I32)
        with code.loop(job["fixed_count"]) as i:
            value = job["fixed_values"].pointing_to(code.real).splat(i, self.line)
            self._value(fixed.integer(i)).store(value)
        if not backward:
            with code.loop(job["steps"]) as time:
                self._forward(time)
                with code.loop(job["carried"]) as i:
                    result = self._value(results.integer(i)).load(self.line)
                    self._entry("history", (time + 1) * job["carried"] + i).store(result)
            return
        with code.loop(job["registers"]) as register:
            self._adjoint(register).store(self.zero)
        with code.loop(job["steps"]) as count:
            time = job["steps"] - count - 1
            self._forward(time)
            with code.loop(job["carried"]) as i:
                later = self._entry("of_history", (time + 1) * job["carried"] + i)
                self._add(results.integer(i), later.load(self.line), 1.0)
            self._backward()
            with code.loop(job["carried"]) as i:
                now = self._entry("of_history", time * job["carried"] + i)
                now.store(now.load(self.line) + self._taken(i))
            with code.loop(job["given"]) as i:
                gradient = self._taken(job["carried"] + i)
                self._entry("of_inputs", time * job["given"] + i).store(gradient)
        with code.loop(job["fixed_count"]) as i:
            self._entry("of_fixed", i).store(self._taken(fixed.integer(i)))

    def _value(self, register: Int) -> Pointer:
        return self.values + register * self.lanes

    def _adjoint(self, register: Int) -> Pointer:
        return self.adjoints + register * self.lanes

    def _entry(self, array: str, row: Int) -> Pointer:
        return self.job[array].pointing_to(self.code.real) + (
            row * self.job["runs"] + self.first_run
        )

    def _add(self, register: Int, gradient: Lanes, factor: Lanes | float) -> None:
        adjoint = self._adjoint(register)
        adjoint.store(gradient.fma(factor, adjoint.load(self.line)))

    def _taken(self, register: Int) -> Lanes:
        """A register's adjoint, which is left at zero for the step before."""
        gradient = self._adjoint(register).load(self.line)
        self._adjoint(register).store(self.zero)
        return gradient

    def _entries(self, row: Int) -> Iterator[tuple[str, Int, Pointer]]:
        """For each kind of operation, inside a loop over the entries of this row of the table if
        it is of that kind: its name, the register that is written, and the entry's indices.
        """
        fields = self.job["table"].pointing_to(I64) + row * 4
        kind, first, count, offset = (fields.integer(i) for i in range(4))
        self.indices = self.job["indices"].pointing_to(I32) + offset
        for number, name in enumerate(_NAMES):
            with self.code.when(kind, "==", number), self.code.loop(count) as entry:
                stride = 1 if name == "matmul" else _operand_count(name)
                yield name, first + entry, self.indices + entry * stride

    @contextmanager
    def _terms(self, starts: Pointer) -> Iterator[tuple[Int, Int]]:
        with self.code.loop(starts.integer(1), starts.integer(0), step=2) as term:
            yield self.indices.integer(term), self.indices.integer(term + 1)

    def _loaded(self, *registers: Int) -> list[Lanes]:
        return [self._value(register).load(self.line) for register in registers]

    def _forward(self, time: Int) -> None:
        code, job = self.code, self.job
        with code.loop(job["carried"]) as i:
            self._value(i).store(self._entry("history", time * job["carried"] + i).load(self.line))
        with code.loop(job["given"]) as i:
            given = self._entry("inputs", time * job["given"] + i).load(self.line)
            self._value(job["carried"] + i).store(given)
        with code.loop(job["operations"]) as row:
            for name, written, own in self._entries(row):
                if name == "matmul":
                    total = Variable(self.zero)
                    with self._terms(own) as factors:
                        total.add_product(*self._loaded(*factors))
                    self._value(written).store(total.get())
                    continue
                operands = self._loaded(*(own.integer(i) for i in range(_operand_count(name))))
                self._value(written).store(functions.call(name, *operands))

    def _backward(self) -> None:
        with self.code.loop(self.job["operations"]) as count:
            for name, written, own in self._entries(self.job["operations"] - count - 1):
                gradient = self._taken(written)
                if name == "matmul":
                    with self._terms(own) as (left, right):
                        self._add(left, gradient, *self._loaded(right))
                        self._add(right, gradient, *self._loaded(left))
                    continue
                registers = [own.integer(i) for i in range(_operand_count(name))]
                slopes = functions.slopes(name, *self._loaded(written, *registers))
                for register, slope in zip(registers, slopes, strict=True):
                    if slope is not None:
                        self._add(register, gradient, slope)


def _operand_count(name: str) -> int:
    return 3 if name == "clip" else OPERAND_COUNTS[name]
