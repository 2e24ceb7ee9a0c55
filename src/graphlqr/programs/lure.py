"""A program near zero as a linear map with scalar nonlinearities in feedback: its Lur'e form.

Let ``z`` be the first argument, and count every register from its value at ``z = 0``, its *rest*.
Each nonlinear operation becomes a *channel* ``y_i = φ_i(v_i)`` with ``φ_i(0) = 0``, and

    v = reads · [z; y],    results − their rest = writes · [z; y].

A channel reads only earlier ones. A product is ``a b − a₀ b₀ = a₀ δb + b₀ δa + δa δb``, whose last
term is two channels: ``δa`` times the slope ``δb / 2``, and the reverse. A comparison is a
constant, under the *condition* that its sides do not cross. Every number is a midpoint with a
radius, which covers the round-off in working it out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from graphlqr.programs.evaluation import fixed_blocks
from graphlqr.programs.functions import UNARY
from graphlqr.programs.program import Operation, Program

_EPS = float(np.finfo(float).eps)
_MOST_NUMBERS = 40_000_000
_WITH_A_POLE = ("log", "reciprocal", "sqrt")


class TooLarge(Exception):
    pass


class Rows(NamedTuple):
    """A row for each value: its rest, and then its dependence on ``[z; y]``."""

    mid: np.ndarray
    radius: np.ndarray

    def taken(self, rows: np.ndarray | slice, columns: np.ndarray | slice = slice(None)) -> "Rows":
        return Rows(self.mid[rows][:, columns], self.radius[rows][:, columns])

    @property
    def pattern(self) -> np.ndarray:
        """Where the dependence may not be zero."""
        return np.asarray((self.mid[:, 1:] != 0) | (self.radius[:, 1:] != 0))

    @property
    def moves(self) -> np.ndarray:
        return np.asarray(self.pattern.any(axis=1))

    @property
    def is_infinite(self) -> np.ndarray:
        """Whether it is that constant, and has not merely overflowed."""
        return np.asarray(np.isinf(self.mid[:, 0]) & ~self.moves & (self.radius[:, 0] == 0))

    def unless(self, chosen: np.ndarray, other: "Rows") -> "Rows":
        pairs = zip(other, self, strict=True)
        return Rows(*(np.where(chosen[:, None], one, own) for one, own in pairs))

    def plus(self, other: "Rows", sign: float = 1.0) -> "Rows":
        mid = self.mid + sign * other.mid
        return Rows(mid, (self.radius + other.radius + _EPS * np.abs(mid)) * (1 + 4 * _EPS))

    def times_rest_of(self, other: "Rows") -> "Rows":
        factor, spread = other.mid[:, :1], other.radius[:, :1]
        mid = factor * self.mid
        radius = np.abs(factor) * self.radius + spread * (np.abs(self.mid) + self.radius)
        return Rows(mid, (radius + _EPS * np.abs(mid)) * (1 + 8 * _EPS))


def stacked(parts: list[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


class Lure(NamedTuple):
    """``reads``, ``kinds``, ``ends`` and ``partners`` have an entry for each channel."""

    reads: Rows
    writes: Rows
    conditions: Rows
    """Values that must keep their sign for the form to hold."""
    kinds: np.ndarray
    """The name of a function of one number, or ``reciprocal``, ``clip`` or ``product``."""
    ends: np.ndarray
    """(channels, 2): between which a ``clip`` lets its signal pass."""
    partners: np.ndarray
    """The other half of a ``product``."""


def lure_form(program: Program, most_channels: int) -> Lure:
    """Of a program with no weights, whose other arguments are empty."""
    with np.errstate(all="ignore"):
        return _Separation(program, most_channels).form()


class _Separation:
    def __init__(self, program: Program, most_channels: int) -> None:
        self.program, self.states = program, len(program.registers(0))
        self.steps = [step for step in program.steps if program.varies[step[1].start]]
        self.width = (
            1 + self.states + min(most_channels, sum(self._most_channels(s) for s, _ in self.steps))
        )
        if program.varies.sum() * self.width > _MOST_NUMBERS:
            raise TooLarge
        # All registers that do not vary share the first row, and keep only their rest.
        self.row_of = np.cumsum(program.varies) * program.varies
        self.values = Rows(*np.zeros((2, self.row_of.max() + 1, self.width)))
        self.values.mid[1 : 1 + self.states, 1 : 1 + self.states] = np.eye(self.states)
        self.fixed = np.zeros(program.starts[-1])
        blocks = fixed_blocks(program, {}, torch.zeros(0, dtype=torch.float64))
        for block, values in blocks.items():
            self.fixed[program.registers(block)] = values.numpy()
        none = self.values.taken(slice(0))
        self.reads, self.conditions = [none], [none]
        self.kinds: list[str] = []
        self.ends: list[np.ndarray] = []
        self.partners: list[int] = []

    def _most_channels(self, operation: Operation) -> int:
        if operation.name != "matmul":
            return {"add": 0, "sub": 0, "mul": 2, "div": 3}.get(operation.name, 1) * operation.size
        left, right = (self.program.varies[operand].any() for operand in operation.operands)
        return int(2 * operation.size * len(operation.operands[1]) * (left and right))

    def form(self) -> Lure:
        done: dict[tuple[object, ...], range] = {}
        for (name, operands), written in self.steps:
            key = (name, *((operand.shape, operand.tobytes()) for operand in operands))
            if key in done:
                result = self._value(np.array(done[key]))
            elif name == "matmul":
                result = self._matmul(*operands)
            else:
                result = self._applied(name, *map(self._value, operands))
            done[key] = written
            self.values.mid[self.row_of[written]], self.values.radius[self.row_of[written]] = result
        parts = (stacked(self.reads), self._value(self.program.results), stacked(self.conditions))
        used = slice(1 + self.states + len(self.kinds))
        reads, writes, conditions = (part.taken(slice(None), used) for part in parts)
        ends, partners = np.reshape(self.ends, (-1, 2)), np.array(self.partners, int)
        return Lure(reads, writes, conditions, np.array(self.kinds, str), ends, partners)

    def _value(self, registers: np.ndarray) -> Rows:
        rows = self.values.taken(self.row_of[registers])
        rows.mid[:, 0] += self.fixed[registers]
        return rows

    def _constant(self, mid: np.ndarray, radius: np.ndarray | float = 0.0) -> Rows:
        rows = Rows(*np.zeros((2, len(mid), self.width)))
        rows.mid[:, 0], rows.radius[:, 0] = mid, radius
        return rows

    def _applied(self, name: str, a: Rows, *others: Rows) -> Rows:
        zeros = np.zeros(len(a.mid))
        if name == "relu":
            return self._clip(a, zeros, zeros + math.inf)
        if name == "abs":
            positive = self._applied("relu", a)
            return positive.plus(positive).plus(a, -1)
        if name in UNARY:
            return self._unary(name, a, lambda x: UNARY[name].apply(torch.tensor(x)).numpy())
        if name == "clip":
            return self._clip(a, *(end.mid[:, 0] for end in others))
        if name == "where":
            is_known = ~a.moves & (a.radius[:, 0] == 0)
            self.conditions.append(a.taken(~is_known))
            return others[1].unless(a.mid[:, 0] != 0, others[0])
        (b,) = others
        if name in ("add", "sub"):
            return a.plus(b, 1.0 if name == "add" else -1.0)
        if name == "maximum":
            is_open = b.is_infinite & (b.mid[:, 0] < 0)
            gap = a.plus(b, -1).unless(is_open, self._constant(zeros))
            return b.plus(self._applied("relu", gap)).unless(is_open, a)
        if name == "greater":
            gap = a.plus(b, -1)
            is_known = ~gap.moves & (gap.radius[:, 0] == 0)
            for end, other in ((a, b), (b, a)):
                is_known |= end.is_infinite & np.isfinite(other.mid[:, 0])
            self.conditions.append(gap.taken(~is_known))
            return self._constant(1.0 * (gap.mid[:, 0] > 0))
        return self._product(a, b if name == "mul" else self._unary("reciprocal", b, np.reciprocal))

    def _through(
        self,
        result: Rows,
        chosen: np.ndarray,
        kind: str,
        reads: Rows,
        ends: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add a new channel to each chosen row of ``result``, and give their numbers."""
        rows = np.flatnonzero(chosen)
        numbers = len(self.kinds) + np.arange(len(rows))
        if 1 + self.states + len(self.kinds) + len(rows) > self.width:
            raise TooLarge
        result.mid[rows, 1 + self.states + numbers] = 1
        self.reads.append(reads.taken(rows))
        self.kinds += [kind] * len(rows)
        self.ends += list(np.zeros((len(rows), 2)) if ends is None else ends[rows])
        self.partners += numbers.tolist()
        return numbers

    def _at_rest(
        self, a: Rows, function: Callable[[np.ndarray], np.ndarray], turns: bool = False
    ) -> Rows:
        rest, radius = a.mid[:, 0], a.radius[:, 0]
        radius = radius + 2 * _EPS * np.abs(rest) * (radius > 0)
        value, below, above = map(function, (rest, rest - radius, rest + radius))
        # Between the two ends a sine or a square may turn, by less than their distance squared.
        spread = np.abs(below - value) + np.abs(above - value) + (radius**2 if turns else 0)
        return self._constant(value, spread + 16 * _EPS * np.abs(value))

    def _unary(self, name: str, a: Rows, function: Callable[[np.ndarray], np.ndarray]) -> Rows:
        result = self._at_rest(a, function, turns=name in ("cos", "sin", "square"))
        self._through(result, a.moves, name, a)
        if name in _WITH_A_POLE:
            self.conditions.append(a.taken(a.moves | (a.radius[:, 0] > 0)))
        return result

    def _clip(self, a: Rows, low: np.ndarray, high: np.ndarray) -> Rows:
        is_open = np.isinf(low) & np.isinf(high)
        result = self._at_rest(a, lambda x: x.clip(low, high))
        self._through(result, a.moves & ~is_open, "clip", a, np.column_stack([low, high]))
        return result.unless(is_open, a)

    def _product(self, a: Rows, b: Rows) -> Rows:
        change_of_a = Rows(a.mid.copy(), a.radius.copy())
        change_of_a.mid[:, 0] = change_of_a.radius[:, 0] = 0
        result, both = b.times_rest_of(a).plus(change_of_a.times_rest_of(b)), a.moves & b.moves
        first, second = (self._through(result, both, "product", each) for each in (a, b))
        for one, other in zip(first.tolist(), second.tolist(), strict=True):
            self.partners[one], self.partners[other] = other, one
        return result

    def _matmul(self, left: np.ndarray, right: np.ndarray) -> Rows:
        (rows, terms), columns = left.shape, right.shape[1]
        if self.program.varies[right].any():
            total = self._constant(np.zeros(rows * columns))
            for k in range(terms):
                factors = (np.repeat(left[:, k], columns), np.tile(right[k], rows))
                total = total.plus(self._product(*map(self._value, factors)))
            return total
        matrix, parts = self.fixed[right].T, []
        for mid, radius in map(self._value, left):
            spread = np.abs(matrix) @ (radius + (terms + 1) * _EPS * np.abs(mid))
            parts.append(Rows(matrix @ mid, spread * (1 + (terms + 4) * _EPS)))
        return stacked(parts)
