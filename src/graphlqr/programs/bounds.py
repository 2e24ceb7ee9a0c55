"""Enclose a program in a linear map and a bounded remainder.

Let the arguments be linear in a state ``x``, and let ``v₀`` be a register's value at ``x = 0``.
For each register ``v`` this finds an interval, a row ``g`` and a row ``e ≥ 0`` with

    |v − v₀ − g x| ≤ e |x|,

for all ``x`` that keep the arguments within their intervals. If an operation's slope lies in
``m ± ρ`` over its operand's interval, the mean value theorem gives its result

    g' = m g,    e' = (|m| + ρ) e + ρ |g|.

A product is ``a b − a₀ b₀ = a (b − b₀) + b₀ (a − a₀)``, in which the intervals of ``a`` and ``b₀``
are the slopes. What has no bound comes out infinite or NaN.

All of these numbers lie along the first axis of one tensor. Copying and adding such values is
then what it is for plain ones, so a law can send and sum them as it does its messages.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from graphlqr.programs.evaluation import Arithmetic
from graphlqr.programs.functions import UNARY, call

_HEAD = 5
"""The entries that come before ``g`` and ``e``."""


class Bounded(NamedTuple):
    low: Tensor
    """(2, places, ...): the least of ``v``, and then of ``v₀``."""
    high: Tensor
    size: Tensor
    """(1, places, ...): the sum of the terms in ``g`` and ``e``, before any cancel."""
    gain: Tensor
    """(states, places, ...)"""
    error: Tensor

    @classmethod
    def of(cls, packed: Tensor) -> "Bounded":
        states = (len(packed) - _HEAD) // 2
        return cls(*packed.split([2, 2, 1, states, states]))

    def packed(self) -> Tensor:
        shape = torch.broadcast_tensors(*(part[:1] for part in self))[0].shape[1:]
        return torch.cat([part.expand(len(part), *shape) for part in self])

    def __neg__(self) -> "Bounded":
        return Bounded(-self.high, -self.low, self.size, -self.gain, self.error)


class Bounds(Arithmetic):
    """``rounding`` bounds the relative round-off of any one operation or sum of messages."""

    def __init__(self, states: int, rounding: float) -> None:
        self.states, self.rounding = states, rounding

    def signals(self, rows: Tensor, amplitudes: Tensor) -> Tensor:
        """``rows · x`` for rows (states, places, width), where each is at most its amplitude."""
        reach = torch.stack([amplitudes * (1 + self.rounding), torch.zeros_like(amplitudes)])
        size = rows.abs().sum(0, keepdim=True)
        return Bounded(-reach, reach, size, rows, torch.zeros_like(rows)).packed()

    def lifted(self, fixed: Tensor) -> Tensor:
        return self._exact(fixed if fixed.ndim > 1 else fixed[None]).packed()

    def _exact(self, fixed: Tensor) -> Bounded:
        ends, zero = fixed.expand(2, *fixed.shape), fixed.new_zeros(1, *fixed.shape)
        rows = zero.expand(self.states, *fixed.shape)
        return Bounded(ends, ends, zero, rows, rows)

    def apply(self, name: str, operands: list[Tensor], varies: list[bool]) -> Tensor:
        values = [
            Bounded.of(operand) if is_varying else self._exact(operand[None])
            for operand, is_varying in zip(operands, varies, strict=True)
        ]
        if name in UNARY:
            return self._unary(name, *values).packed()
        if name == "matmul" and not varies[1]:
            return self._times_matrix(values[0], operands[1]).packed()
        result: Bounded = getattr(self, f"_{name}")(*values)
        return result.packed()

    def _widened(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Outwards by the round-off. NaN is an end that is not known."""
        low = low * (1 - self.rounding * low.sign())
        high = high * (1 + self.rounding * high.sign())
        infinite = {"posinf": math.inf, "neginf": -math.inf}
        return low.nan_to_num(-math.inf, **infinite), high.nan_to_num(math.inf, **infinite)

    def _add(self, a: Bounded, b: Bounded) -> Bounded:
        ends = self._widened(a.low + b.low, a.high + b.high)
        return Bounded(*ends, a.size + b.size, a.gain + b.gain, a.error + b.error)

    def _sub(self, a: Bounded, b: Bounded) -> Bounded:
        return self._add(a, -b)

    def _scaled(self, value: Bounded, least: Tensor, most: Tensor) -> tuple[Tensor, ...]:
        """The size, ``g`` and ``e`` of ``v − v₀`` times a slope between these two."""
        # What does not move stays still under any slope, even an infinite one.
        least, most = (torch.where(value.size == 0, 0, end) for end in (least, most))
        middle, radius = (most + least) / 2, (most - least) / 2
        steepest = middle.abs() + radius
        error = steepest * value.error + radius * value.gain.abs()
        return steepest * value.size, middle * value.gain, error

    def _unary(self, name: str, value: Bounded) -> Bounded:
        function, (low, high) = UNARY[name], value[:2]
        if function.is_periodic:
            is_wide = ~(high - low < 2 * math.pi) | (low.abs() > 1e3)
            low, high = torch.where(is_wide, 0, low), torch.where(is_wide, 2 * math.pi, high)
            turns = [((low / (math.pi / 2)).ceil() + k) * (math.pi / 2) for k in range(-1, 5)]
        else:
            turns = [torch.zeros_like(low)]
        x = torch.stack([low, high, *(turn.clamp(low, high) for turn in turns)])
        y = function.apply(x)
        slopes = function.slope(x[:, :1], y[:, :1], call)
        # A slope such as 1 − y² is rounded relative to 1, however small it is.
        spare = self.rounding * (1 + slopes.abs().amax(0))
        rows = self._scaled(value, slopes.amin(0) - spare, slopes.amax(0) + spare)
        return Bounded(*self._widened(y.amin(0), y.amax(0)), *rows)

    def _mul(self, a: Bounded, b: Bounded) -> Bounded:
        corners = [torch.where((x == 0) | (y == 0), 0, x * y) for x in a[:2] for y in b[:2]]
        products = torch.stack(corners)
        # The factor with the narrower interval serves as the slope of the other.
        a_is_slope = (a.high - a.low)[:1] <= (b.high - b.low)[:1]
        of_b = self._scaled(b, *(torch.where(a_is_slope, end[:1], end[1:]) for end in a[:2]))
        of_a = self._scaled(a, *(torch.where(a_is_slope, end[1:], end[:1]) for end in b[:2]))
        rows = (first + second for first, second in zip(of_a, of_b, strict=True))
        return Bounded(*self._widened(products.amin(0), products.amax(0)), *rows)

    def _div(self, a: Bounded, b: Bounded) -> Bounded:
        has_pole = (b.low <= 0) & (b.high >= 0)
        ends = (torch.where(has_pole, math.nan, 1 / end) for end in (b.high, b.low))
        low, high = self._widened(*ends)
        slopes = -torch.stack([low[:1], high[:1]]).square()
        rows = self._scaled(b, *self._widened(slopes.amin(0), slopes.amax(0)))
        return self._mul(a, Bounded(low, high, *rows))

    def _maximum(self, a: Bounded, b: Bounded) -> Bounded:
        rows = self._add(b, self._unary("relu", self._sub(a, b)))[2:]
        return Bounded(torch.maximum(a.low, b.low), torch.maximum(a.high, b.high), *rows)

    def _greater(self, a: Bounded, b: Bounded) -> Bounded:
        """It has a slope, of zero, only where it cannot jump."""
        low, high = (a.low > b.high).to(a.low), (a.high > b.low).to(a.low)
        slope = torch.where(low == high, 0, math.nan)[:1].to(low)
        return Bounded(low, high, *self._scaled(self._sub(a, b), slope, slope))

    def _where(self, condition: Bounded, a: Bounded, b: Bounded) -> Bounded:
        # A condition with no slope may be NaN somewhere, whatever its interval says.
        is_known = condition.size.isfinite()
        always = ((condition.low > 0) | (condition.high < 0))[:1] & is_known
        never = ((condition.low == 0) & (condition.high == 0))[:1] & is_known
        low, high, *rows = (
            torch.where(always, then, torch.where(never, otherwise, math.nan))
            for then, otherwise in zip(a, b, strict=True)
        )
        return Bounded(*self._widened(low, high), *rows)

    def _times_matrix(self, value: Bounded, matrix: Tensor) -> Bounded:
        sizes, up, down = matrix.abs(), matrix.clamp(min=0), matrix.clamp(max=0)
        spare = self.rounding * torch.maximum(value.low.abs(), value.high.abs()) @ sizes
        low = value.low @ up + value.high @ down - spare
        high = value.high @ up + value.low @ down + spare
        rows = (value.size @ sizes, value.gain @ matrix, value.error @ sizes)
        return Bounded(*self._widened(low, high), *rows)

    def _matmul(self, a: Bounded, b: Bounded) -> Bounded:
        def product(k: int) -> Bounded:
            column = Bounded(*(part[..., k : k + 1] for part in a))
            return self._mul(column, Bounded(*(part[..., k : k + 1, :] for part in b)))

        total = product(0)
        for k in range(1, a.low.shape[-1]):
            total = self._add(total, product(k))
        return total
