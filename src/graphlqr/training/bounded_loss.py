"""The loss on the true plant: each run's cost, and a price on coming too near a bound.

With ``m`` for the margins in their sizes, a run is charged

    z = cost / c + price · Σ max(0, BACK_OFF − m),

where ``c`` is the batch's median cost. The price is a multiplier. It starts low, rises while more
than ``RARE`` of the recent runs break a bound, and falls while fewer do. Gradients through a run
that nearly escapes are huge, so ``trainer.loss=log`` takes ``3 asinh(z / 3)``. That is about ``z``
for a usual run, and grows only as a logarithm.

Where nearly every run breaks a bound, gradients point poorly to a law that keeps it. So training
begins on an easier problem (continuation): it starts from ``s x₀``, with ``x₀`` counted from the
operating point. After a batch in which a share ``b`` of the runs break a bound,

    s ← s · exp(0.1 (0.2 − b)),

held at or below 1, and at or above a floor that reaches 1 halfway through training.
"""

import math

import torch
from torch import Tensor

from graphlqr.rollout.true_plant import Outcome

BACK_OFF, RARE = 0.03, 0.001
_FIRST_PRICE, _LEAST_PRICE, _MOST_PRICE = 1e-3, 1e-4, 30.0
_RISE = 0.03
"""The most that the price's logarithm changes in one update."""
_LEAST_SCALE, _SCALE_RATE, _BROKEN_AT_STEADY_SCALE = 0.05, 0.1, 0.2
"""The least ``s``, and the two numbers in its update."""
_LOST = 1e3
"""What a run that left the floats counts as, in median costs."""
_PER_BROKEN = 10.0
"""In choosing the best weights, each further 1% of broken runs weighs as 10% of the cost."""


def with_broken(cost: float, share: float) -> float:
    """One number by which to rank controllers, from the mean cost and the share of broken runs."""
    return cost + _PER_BROKEN * max(0.0, share - 2 * RARE) * abs(cost)


class BoundedLoss:
    def __init__(self, is_logarithmic: bool) -> None:
        self.is_logarithmic, self.price = is_logarithmic, _FIRST_PRICE
        self.recently_broken, self._scale = RARE, 1.0

    @property
    def state(self) -> list[float]:
        return [self.price, self.recently_broken, self._scale]

    @state.setter
    def state(self, values: list[float]) -> None:
        self.price, self.recently_broken, self._scale = values

    def start_scale(self, floor: float) -> float:
        """``s``, by which the next batch's initial states are multiplied."""
        self._scale = min(max(self._scale, floor, _LEAST_SCALE), 1.0)
        return self._scale

    def __call__(self, outcome: Outcome, is_training: bool) -> tuple[Tensor, Tensor]:
        """The mean cost and the loss. Validation's has no price, so that its losses compare."""
        costs, margins = outcome
        shortfalls = (BACK_OFF - margins).relu().sum((1, 2))
        is_finite = costs.isfinite() & shortfalls.isfinite()
        if not is_finite.any():
            lost = costs.mean() * 0 + math.inf
            return lost.detach(), lost
        typical = float(costs.detach()[is_finite].abs().median()) or 1.0
        costs = torch.where(is_finite, costs, _LOST * typical)
        broken = (~(margins >= 0)).any(2).any(1).double().mean()
        cost = costs.detach().mean()
        if not is_training:
            score = cost.new_tensor(with_broken(float(cost), float(broken)))
            return cost, score.asinh() if self.is_logarithmic else score
        charges = costs / typical + self.price * torch.where(is_finite, shortfalls, 0)
        self.recently_broken += 0.1 * (float(broken) - self.recently_broken)
        excess = (self.recently_broken - RARE) / (self.recently_broken + RARE)
        self.price = min(max(self.price * math.exp(_RISE * excess), _LEAST_PRICE), _MOST_PRICE)
        self._scale *= math.exp(_SCALE_RATE * (_BROKEN_AT_STEADY_SCALE - float(broken)))
        if self.is_logarithmic:
            return cost, 3 * (charges / 3).asinh().mean()
        return cost, typical * charges.mean()
