"""Near the origin, a whole ``tanh`` layer is one cubic polynomial of its signals.

There ``tanh z = z + c z³``, as accurately as the kernel has it anywhere, so the sum over the
features can be taken once, in the coefficients. A stable loop spends most of its steps there.

The polynomial is in ``t = m s``, where ``m`` is the greatest weight on each signal ``s``. So
``Σ |t|`` bounds every feature's ``z``, and no power of a weight or a signal can overflow.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.compiler.code import Int, Lanes, Variable

# With slope 1 at the origin, this c has the least relative error up to the radius: under 2e-6.
RADIUS, C = 0.096, -0.33232
# A signal with no weight yet must still show in t, or its weights would get no gradient.
_LEAST_SCALE = 1e-3


def _powers(signals: int, degree: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(signals), degree))


def _terms(signals: int) -> list[tuple[int, ...]]:
    """Of the polynomial, each as the signals that it multiplies."""
    return _powers(signals, 1) + _powers(signals, 3)


def _slope_terms(signals: int) -> list[tuple[int, ...]]:
    return _powers(signals, 0) + _powers(signals, 2)


def table_size(signals: int, inputs: int) -> int:
    """The length of ``Table``."""
    squares, cubes = comb(signals + 1, 2), comb(signals + 2, 3)
    return signals + inputs * (signals + cubes + (1 + squares) * signals)


def pays(signals: int, inputs: int, features: int) -> bool:
    """Whether the polynomial takes at most half the layer's multiplications."""
    return 2 * table_size(signals, inputs) <= features * (2 * signals + 2 * inputs + 4)


class _Indices(NamedTuple):
    """A slope term and a signal multiply to a term. These say which, as (slope terms, signals)."""

    squares: np.ndarray
    """The two signals of each slope term but the constant."""
    term: np.ndarray
    first: np.ndarray
    """For each term, one flat place that gives it."""
    factors: np.ndarray
    """Of each slope term in the slope of ``z + c z³``."""
    repeats: np.ndarray
    """How often that place's signal comes in each term."""


@cache
def _indices(signals: int) -> _Indices:
    terms, rows = _terms(signals), _slope_terms(signals)
    term = np.array([[terms.index(tuple(sorted((*r, d)))) for d in range(signals)] for r in rows])
    first = np.unique(term, return_index=True)[1]
    factors = np.array([[3 * C * len(set(row)) if row else 1] for row in rows])
    repeats = np.array([t.count(place % signals) for t, place in zip(terms, first, strict=True)])
    return _Indices(np.array(rows[1:]).T, term, first, factors, repeats)


class Table(torch.autograd.Function):
    """``m``; then for each input its coefficients, and those of its slope in each signal.

    From ``hidden`` (stack, signals, features) and ``readout`` (stack, features, inputs). The kernel
    gives the gradients of the coefficients alone. NumPy is several times quicker than torch on
    arrays this small, and multiplies a stack's matrices one by one, so that they round alike.
    """

    @staticmethod
    @np.errstate(all="ignore")
    def forward(ctx: Any, hidden: Tensor, readout: Tensor) -> Tensor:
        w, r = (np.array(each.numpy(force=True), float, order="C") for each in (hidden, readout.mT))
        stack, index = len(w), _indices(w.shape[1])
        scales = np.abs(w).max(axis=2, keepdims=True).clip(min=_LEAST_SCALE)
        w, r, scales = (w / scales)[:, None], r[:, :, None], scales[:, None]
        squares = w[:, :, index.squares[0]] * w[:, :, index.squares[1]]
        rows = np.concatenate([np.ones_like(w[:, :, :1]), squares], axis=2) * index.factors
        ctx.parts = w, r, scales, rows
        slopes = (rows * r) @ w.swapaxes(2, 3)
        values = slopes.reshape(*r.shape[:2], -1)[..., index.first] / index.repeats
        slopes = (slopes * scales.swapaxes(2, 3)).reshape(*r.shape[:2], -1)
        parts = scales, np.concatenate([values, slopes], axis=2)
        return hidden.new_tensor(np.hstack([part.reshape(stack, -1) for part in parts]))

    @staticmethod
    @np.errstate(all="ignore")
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        w, r, scales, rows = ctx.parts
        signals = w.shape[2]
        by_input = upstream.numpy()[:, signals:].reshape(*r.shape[:2], -1)
        moments = np.array(by_input[..., _indices(signals).term.T], float, order="C")
        linear, cubic = moments[..., :1], moments[..., 1:] @ rows[:, :, 1:]
        of_hidden = ((linear + cubic) * r / scales).sum(axis=1)
        of_readout = ((linear + cubic / 3) * w).sum(axis=2)
        return upstream.new_tensor(of_hidden), upstream.new_tensor(of_readout).mT


class Cubic:
    """Writes the code for some lanes of signals. The ``Table`` starts at weight ``first``."""

    def __init__(self, signals: list[Lanes], first: Int, weight: Callable[[Int], Lanes]) -> None:
        self.first, self.weight, self.count = first, weight, len(signals)
        self.t = [signal * weight(first + d) for d, signal in enumerate(signals)]
        self.terms, self.slope_terms = _terms(self.count), _slope_terms(self.count)

    def if_near(self) -> Any:
        """A context that gives two more: if the polynomial holds in every lane, and if not."""
        head, *rest = map(abs, self.t)
        return sum(rest, head).if_all_below(RADIUS)

    def _place(self, g: int, offset: int) -> Int:
        per_input = len(self.terms) + len(self.slope_terms) * self.count
        return self.first + (self.count + g * per_input + offset)

    def forward(self, totals: list[Variable]) -> None:
        """Add to each input, by Horner's rule."""
        t = self.t
        for g, total in enumerate(totals):
            of = {term: self._place(g, index) for index, term in enumerate(self.terms)}
            for i in range(self.count):
                outer = self.weight(of[i,])
                for j in range(i, self.count):
                    inner = t[j] * self.weight(of[i, j, j])
                    for k in range(j + 1, self.count):
                        inner = t[k].fma(self.weight(of[i, j, k]), inner)
                    outer = inner.fma(t[j], outer)
                total.add_product(outer, t[i])

    def backward(
        self,
        incoming: list[Lanes],
        outgoing: list[Variable],
        accumulate: Callable[[Int, Lanes, Lanes], None],
    ) -> None:
        """Add to the coefficients' gradients, and carry ``incoming`` back to the signals."""
        for g, gradient in enumerate(incoming):
            for row, term in enumerate(self.slope_terms):
                product = gradient
                for d in term:
                    product = product * self.t[d]
                for d, total in enumerate(outgoing):
                    slope = self._place(g, len(self.terms) + row * self.count + d)
                    total.add_product(product, self.weight(slope))
                    if (*term, d) in self.terms:
                        accumulate(self._place(g, self.terms.index((*term, d))), product, self.t[d])
