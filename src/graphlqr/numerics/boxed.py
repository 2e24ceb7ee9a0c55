"""The least cost from given states when each input must stay within bounds.

That is a convex quadratic programme. ADMM splits it into an unconstrained problem, which a Riccati
recursion solves even for an unstable plant, and a clip. Its multipliers give a lower bound by
duality, and following its plan with feedback gives an upper one. Arrays are (time, batch, entry).
"""

import math
from typing import NamedTuple

import numpy as np

from graphlqr.numerics.stage_cost import stage_costs, weight_under_gain

TOLERANCE = 1e-4
"""The share by which the two bounds may differ."""

_ROUND, _ROUNDS, _RELAXED = 15, 60, 1.7
_WORK = 3e11
"""The most multiplications, where one step of Python counts as 200,000."""


class Boxed(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    final: np.ndarray
    """The last state's weight."""
    low: np.ndarray
    """(steps, 1, inputs), like ``high``."""
    high: np.ndarray
    N: np.ndarray | None = None
    """The cross weight."""


class Bracket(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    """The cost of ``states``, a trajectory that keeps the bounds."""
    states: np.ndarray


class _Riccati:
    """For the cost plus ``uᵀ diag(extra) u + 2 lᵀu`` at each step."""

    def __init__(self, problem: Boxed, extra: np.ndarray | float, steps: int) -> None:
        self.A, self.B, Q, R, P = problem[:5]
        R, self.costs = R + extra * np.eye(len(R)), [P]
        self.steps: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(steps):
            inverse = np.linalg.inv(R + self.B.T @ P @ self.B)
            gain = -inverse @ self.B.T @ P @ self.A
            if problem.N is not None:
                gain -= inverse @ problem.N.T
            loop = self.A + self.B @ gain
            P = weight_under_gain(Q, R, problem.N, gain) + loop.T @ P @ loop
            self.steps.insert(0, (gain, inverse))
            self.costs = [P, *self.costs] if not np.any(extra) else [P]

    def offsets(self, x: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``k`` in ``u = K x + k``, and the least cost. ``linear`` covers the first steps."""
        k, p, least = np.empty_like(linear), np.zeros_like(x), (x @ self.costs[0] * x).sum(axis=1)
        for t in reversed(range(len(linear))):
            (gain, inverse), pull = self.steps[t], linear[t] + p @ self.B
            k[t], p = -pull @ inverse, p @ self.A + pull @ gain
            least = least + (k[t] * pull).sum(axis=1)
        return k, least + 2 * (p * x).sum(axis=1)

    def inputs(self, x: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        u = offsets.copy()
        for now, (gain, _) in zip(u, self.steps, strict=False):
            now += x @ gain.T
            x = x @ self.A.T + now @ self.B.T
        return u


def _followed(
    problem: Boxed, free: _Riccati, x: np.ndarray, offsets: np.ndarray, plan: _Riccati
) -> tuple[np.ndarray, np.ndarray, int]:
    """The cost and states with each input clipped, and the steps up to the last that was."""
    states, cost, last = [x], np.zeros(len(x)), 0
    for t, (low, high) in enumerate(zip(problem.low, problem.high, strict=True)):
        asked = x @ plan.steps[t][0].T + offsets[t] if t < len(offsets) else x @ free.steps[t][0].T
        u = asked.clip(low, high)
        last = last if np.array_equal(u, asked) else t + 1
        cost += stage_costs(problem.Q, problem.R, problem.N, x, u)
        states.append(x := x @ problem.A.T + u @ problem.B.T)
    cost += (x @ problem.final * x).sum(axis=1)
    return np.nan_to_num(cost, nan=np.inf, posinf=np.inf), np.array(states), last


@np.errstate(all="ignore")
def least_within_bounds(problem: Boxed, x: np.ndarray, tolerance: float = TOLERANCE) -> Bracket:
    """Both bounds hold however far apart they are when the work runs out."""
    (order, inputs), steps = problem.B.shape, len(problem.low)
    free, z = _Riccati(problem, 0.0, steps), np.zeros((0, len(x), inputs))
    lower, y = free.offsets(x, z)[1], z.copy()
    upper, states, last = _followed(problem, free, x, z, free)
    weights = problem.R.diagonal() + (problem.B * (free.costs[0] @ problem.B)).sum(axis=0)
    penalty, plan, work = 1.0, None, 0.0
    for _ in range(_ROUNDS):
        at = np.flatnonzero(upper > lower * (1 + tolerance))
        if not len(at) or work > _WORK:
            break
        # Past the steps in which a bound binds, the plan is the unconstrained optimum.
        if last > len(z):
            more = min(steps, max(last, 2 * len(z), 8), max(50, 4 * len(z))) - len(z)
            (z, y), plan = (np.pad(part, ((0, more), (0, 0), (0, 0))) for part in (z, y)), None
        extra, window = penalty * weights, len(z)
        if plan is None:
            plan = _Riccati(problem._replace(final=free.costs[window]), extra, window)
        low, high, own, scaled = (
            problem.low[:window],
            problem.high[:window],
            z[:, at],
            y[:, at] / extra,
        )
        for _ in range(_ROUND):
            offsets = plan.offsets(x[at], extra * (scaled - own))[0]
            u, before = plan.inputs(x[at], offsets), own
            aim = _RELAXED * u + (1 - _RELAXED) * own + scaled
            own = aim.clip(low, high)
            scaled = aim - own
        z[:, at], y[:, at] = own, scaled * extra
        # A multiplier is not zero only where its input is at a bound.
        dual = free.offsets(x[at], y[:, at])[1] - 2 * (y[:, at] * own).sum(axis=(0, 2))
        lower[at] = np.fmax(lower[at], dual)
        cost, path, last = _followed(problem, free, x[at], offsets, plan)
        better = cost < upper[at]
        upper[at[better]], states[:, at[better]] = cost[better], path[:, better]
        work += (2 * _ROUND * window + steps) * (len(at) * order * (order + 3 * inputs) + 2e5)

        sizes = ((u - own, own), (own - before, scaled))
        primal, change = (_size(a, weights) / (_size(b, weights) + 1e-300) for a, b in sizes)
        factor = math.sqrt(np.median(primal) / (np.median(change) + 1e-300))
        if math.isfinite(factor) and not 1 / 3 < factor < 3:
            penalty, plan = penalty * min(max(factor, 0.1), 10), None
    return Bracket(np.minimum(lower, upper), upper, states)


def _size(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt((signal**2 @ weights).sum(axis=0)))
