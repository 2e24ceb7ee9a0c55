"""Choose which weights of a structured gain to keep, by dropping the cheapest again and again.

Near a minimum, let ``H`` be the curvature in one row's weights ``w``. Dropping the set ``S`` then
costs ``w_Sᵀ (H⁻¹_SS)⁻¹ w_S``, and the rest of the row makes up for it by
``−H⁻¹_·S (H⁻¹_SS)⁻¹ w_S`` (Hassibi and Stork, 1993). That ranks the candidates, and the exact cost
decides among the first few.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from graphlqr.numerics.structured import (
    GainProblem,
    Row,
    Weights,
    descend,
    ignoring,
    inverse_curvatures,
    stabilised,
)

_ONE_BY_ONE = 64
"""With more candidates than this, a step drops a share of them at once."""
_SHARE, _TRIED, _POLISH = 1 / 12, 3, 4


class Choice(NamedTuple):
    """A row with a weight of its own for each signal."""

    row: Row
    unseen: np.ndarray
    """(signals, modes): what the modes that the gain must ignore do to the signals."""

    def within(self, mask: np.ndarray) -> tuple[Row, np.ndarray]:
        """The row on these signals alone, and the projector that its weights pass through."""
        keep = ignoring(self.unseen[mask])
        return self.row._replace(reads=keep @ self.row.reads[mask]), keep


class Kept(NamedTuple):
    masks: list[np.ndarray]
    weights: Weights
    """For all signals, and zero outside the masks."""
    cost: float = math.nan

    def on(self, choices: Sequence[Choice]) -> tuple[list[Row], list[np.ndarray], Weights]:
        """The rows within the masks, their projectors, and their weights."""
        rows, keeps = zip(*map(Choice.within, choices, self.masks), strict=True)
        weights = [w[mask] for w, mask in zip(self.weights, self.masks, strict=True)]
        return list(rows), list(keeps), weights


def spread(masks: Sequence[np.ndarray], keeps: Sequence[np.ndarray], weights: Weights) -> Weights:
    whole = [np.zeros(len(mask)) for mask in masks]
    for own, mask, keep, values in zip(whole, masks, keeps, weights, strict=True):
        own[mask] = values @ keep
    return whole


class Pruning:
    """One descent, from which any budget can be read. It goes only as far as it is asked to.

    ``units`` has, for each row and signal, the thing that is paid for; −1 is never dropped.
    """

    def __init__(
        self,
        problem: GainProblem,
        choices: Sequence[Choice],
        start: Kept,
        units: Sequence[np.ndarray],
        prices: np.ndarray,
    ) -> None:
        self.problem, self.choices, self.units, self.prices = problem, choices, units, prices
        self.path, self.is_stuck = [self._polished(start, _POLISH)], False

    def spent(self, kept: Kept) -> float:
        return float(self.prices[self._left(kept.masks)].sum())

    def within(self, budget: float, iterations: int) -> Kept | None:
        """``None`` if no stable loop was found that is so cheap."""
        budget += 1e-9 * abs(budget)
        while self.spent(self.path[-1]) > budget and not self.is_stuck:
            following = self._step(self.path[-1], 0.0)
            self.is_stuck = following is None
            self.path += [] if following is None else [following]
        above = [point for point in self.path if self.spent(point) > budget]
        if len(above) == len(self.path):
            return None
        found: Kept | None = self.path[len(above)]
        if above and len(self._left(above[-1].masks)) > _ONE_BY_ONE:
            # That step may have dropped more than this budget needs.
            shorter = self._step(above[-1], budget)
            found = shorter if shorter is not None and self.spent(shorter) <= budget else found
        assert found is not None
        for _ in range(max(1, iterations // 25)):
            previous, found = found.cost, self._polished(found, 25)
            if found.cost > previous * (1 - 1e-7):
                break
        return found

    def _left(self, masks: Sequence[np.ndarray]) -> np.ndarray:
        left = np.unique(np.concatenate([u[m] for u, m in zip(self.units, masks, strict=True)]))
        return left[left >= 0]

    def _polished(self, kept: Kept, iterations: int, rescue: bool = False) -> Kept:
        rows, keeps, weights = kept.on(self.choices)
        if rescue:
            weights = stabilised(self.problem, rows, weights, 1e-6) or weights
        cost, weights = descend(self.problem, rows, weights, iterations)
        return Kept(kept.masks, spread(kept.masks, keeps, weights), cost)

    def _step(self, kept: Kept, budget: float) -> Kept | None:
        rows, keeps, weights = kept.on(self.choices)
        inverses = []
        for mask, keep, inverse in zip(
            kept.masks, keeps, inverse_curvatures(self.problem, rows, weights), strict=True
        ):
            inverses.append(np.zeros((len(mask),) * 2))
            inverses[-1][np.ix_(mask, mask)] = keep @ inverse @ keep
        left = self._left(kept.masks)
        count = int(_SHARE * len(left)) if len(left) > _ONE_BY_ONE else 0
        while count > 1:
            model, spent = _Model(kept, inverses, self.units, self.prices), self.spent(kept)
            for _ in range(count):
                if spent > budget:
                    spent -= self.prices[unit := int(model.losses().argmin())]
                    model.drop(unit)
            if math.isfinite((found := self._polished(model.kept(), _POLISH)).cost):
                return found
            count //= 4
        return self._best_single(kept, inverses)

    def _best_single(self, kept: Kept, inverses: list[np.ndarray]) -> Kept | None:
        losses = _Model(kept, inverses, self.units, self.prices).losses()
        ranked = np.argsort(losses, kind="stable")[: np.isfinite(losses).sum()]

        def tried(units: np.ndarray, rescue: bool) -> Iterator[tuple[float, Kept]]:
            for unit in units:
                (model := _Model(kept, inverses, self.units, self.prices)).drop(unit)
                found = self._polished(model.kept(), 2, rescue)
                if math.isfinite(found.cost):
                    yield (found.cost - kept.cost) / self.prices[unit], found

        # Where next to nothing is at stake, the model's first choice will do.
        slight = len(ranked) and losses[ranked[0]] * self.prices[ranked[0]] < 2e-4 * kept.cost
        first = 1 if slight else _TRIED
        attempts = [(ranked[:first], False), (ranked[first : 8 * _TRIED], False)]
        for units, rescue in (*attempts, (ranked[: 2 * _TRIED], True)):
            if found := min(tried(units, rescue), key=lambda pair: pair[0], default=None):
                return self._polished(found[1], 2 * _POLISH)
        return None


class _Model:
    """The cost's quadratic model at one point, as units are dropped from it."""

    def __init__(
        self,
        kept: Kept,
        inverses: Sequence[np.ndarray],
        units: Sequence[np.ndarray],
        prices: np.ndarray,
    ) -> None:
        self.masks, self.weights, self.inverses = list(kept.masks), list(kept.weights), [*inverses]
        self.units, self.prices = units, prices
        self.by_row = [self._row_losses(row) for row in range(len(units))]

    def kept(self) -> Kept:
        return Kept(self.masks, self.weights)

    def losses(self) -> np.ndarray:
        """Of dropping each unit, over its price; infinite for one that is gone or is free."""
        units, losses = map(np.concatenate, zip(*self.by_row, strict=True))
        total = np.full(len(self.prices), np.inf)
        paid = units[self.prices[units] > 0]
        total[paid] = np.bincount(units, losses, len(total))[paid] / self.prices[paid]
        return total

    def drop(self, unit: int) -> None:
        for row, (own, _) in enumerate(self.by_row):
            if unit not in own:
                continue
            gone, inverse = self.masks[row] & (self.units[row] == unit), self.inverses[row]
            shift = inverse[:, gone] @ _inverse(inverse[np.ix_(gone, gone)])
            mask = self.masks[row] = self.masks[row] & ~gone
            self.weights[row] = (self.weights[row] - shift @ self.weights[row][gone]) * mask
            self.inverses[row] = (inverse - shift @ inverse[gone]) * mask * mask[:, None]
            self.by_row[row] = self._row_losses(row)

    def _row_losses(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        at = np.flatnonzero(self.masks[row] & (self.units[row] >= 0))
        units, weights, inverse = self.units[row][at], self.weights[row], self.inverses[row]
        distinct = np.unique(units)
        if len(distinct) == len(units):
            return units, weights[at] ** 2 / inverse.diagonal()[at].clip(min=1e-100)
        sets = (at[units == unit] for unit in distinct)
        losses = [weights[s] @ _inverse(inverse[np.ix_(s, s)]) @ weights[s] for s in sets]
        return distinct, np.array(losses)


def _inverse(block: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, whatever the units of the signals."""
    scale = np.where(block.diagonal() > 0, block.diagonal(), np.inf) ** -0.5
    if len(block) == 1:
        return np.asarray(scale[None] ** 2)
    even = np.linalg.pinv(block * scale * scale[:, None], 1e-10, hermitian=True)
    return np.asarray(even * scale * scale[:, None])
