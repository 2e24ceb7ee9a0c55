"""One structured gain for several plants, for the worst disturbance, or under bounds on peaks.

Each plant gives *terms*: the logarithm of its cost ratio, or those of its gains at some
frequencies. Their maximum has kinks, so L-BFGS descends on the soft one,

    (1 / β) log Σ exp(β · term),

for a rising ``β``. Between descents the frequencies move to the present peaks. A bound adds the
square of its soft excess, at a price that rises until it holds. The minimum is a local one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from graphlqr.numerics.damping import shortfall
from graphlqr.numerics.linalg import spectral_radius
from graphlqr.numerics.lyapunov import squares
from graphlqr.numerics.peaks import Resolvent, peak_gain
from graphlqr.numerics.stage_cost import weight_under_gain
from graphlqr.numerics.string_gain import String, string_gain, string_terms
from graphlqr.numerics.structured import (
    GainProblem,
    Row,
    Weights,
    by_group,
    evaluate,
    gain_of,
    preconditioner,
)

_SHARPNESS = (10.0, 40.0, 160.0, 640.0, 2500.0)
_ROUND, _MOST_ROUNDS = 30, 6
_PRICES = 10.0 ** np.arange(1, 7)
_SPARE = 2e-3
"""How far inside a bound the design aims, as a share of it."""

Pull = Callable[[np.ndarray], np.ndarray]
"""From a share for each term to the gradient in the gain of their weighted sum."""


class Plant(NamedTuple):
    """The rows of all plants take the same weights. Its optimal cost is about 1."""

    problem: GainProblem
    rows: list[Row]
    Q: np.ndarray
    """Without the small multiple of the identity that ``problem`` adds."""
    disturbance: np.ndarray | None = None
    least_peak: float = 1.0
    string: String | None = None


class Aim(NamedTuple):
    is_worst: bool = True
    """Whether the worst plant counts, and not the mean."""
    is_peak: bool = False
    """Whether a plant's cost is its H∞ norm."""
    peak_bound: float | None = None
    string_bound: float | None = None
    damping: float = 0.0


class Reached(NamedTuple):
    """The objective, and the worst of each bounded figure, with nothing softened."""

    value: float
    peak: float = 0.0
    string: float = 0.0
    is_damped: bool = True

    def excess(self, aim: Aim) -> float:
        """Above 0 where a bound is broken. The peak keeps room for its proof."""
        pairs = ((1.0005 * self.peak, aim.peak_bound), (self.string, aim.string_bound))
        excesses = [found / bound - 1 for found, bound in pairs if bound]
        return max([0.0, *excesses]) + 1e-6 * (not self.is_damped)


def _soft_maximum(terms: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
    """Also its gradient, whose entries are shares that add up to 1."""
    shares = np.exp(sharpness * (terms - terms.max()))
    return float(terms.max() + math.log(shares.sum()) / sharpness), shares / shares.sum()


def _peak_terms(
    plant: Plant, K: np.ndarray, resolvent: Resolvent, angles: np.ndarray
) -> tuple[np.ndarray, Pull]:
    """``½ log λ`` for each eigenvalue of ``XᴴW X``. With ``x = X v`` for its eigenvector, and
    ``y = (e^{iθ} I − M)⁻ᴴ W x``, the gradient of ``λ`` is ``2 Re((R K + Nᵀ) x + Bᵀy) xᴴ``.
    """
    problem = plant.problem
    W = weight_under_gain(plant.Q, problem.R, problem.N, K)
    assert plant.disturbance is not None
    X = resolvent.solve(angles, plant.disturbance)
    values, vectors = np.linalg.eigh(X.conj().mT @ W @ X)
    values = values.clip(min=1e-20 * values.max() + 1e-300)

    def pull(shares: np.ndarray) -> np.ndarray:
        used = shares.reshape(values.shape).max(axis=1) > 1e-12
        x, scales = X[used] @ vectors[used], (shares.reshape(values.shape) / values)[used]
        direct = problem.R @ K + (0 if problem.N is None else problem.N.T)
        pushes = direct @ x + problem.B.T @ resolvent.solve(angles[used], W @ x, adjoint=True)
        return np.asarray((pushes * scales[:, None] @ x.conj().mT).real.sum(axis=0))

    return np.log(values).ravel() / 2, pull


class _Objective:
    """At fixed frequencies, with one sharpness and one price on the bounds."""

    def __init__(
        self, plants: Sequence[Plant], aim: Aim, weights: Weights, sharpness: float, price: float
    ) -> None:
        self.plants, self.aim, self.sharpness, self.price = plants, aim, sharpness, price
        self.reached, self.angles = measured(plants, aim, weights)

    def __call__(self, weights: Weights) -> tuple[float, Weights] | None:
        """The value and its gradient. ``None`` if a loop is unstable."""
        aim, values, gradients, extra = self.aim, [], [], 0.0
        for plant, angles in zip(self.plants, self.angles, strict=True):
            K = gain_of(plant.rows, weights, len(plant.Q))
            if (point := evaluate(plant.problem, K)) is None:
                return None
            own, gradient = math.log(point.cost), point.gradient / point.cost
            loop, beside = plant.problem.A + plant.problem.B @ K, np.zeros_like(K)
            resolvent = Resolvent(loop) if len(angles) else None
            bounded = []
            if resolvent is not None and (aim.is_peak or aim.peak_bound):
                terms, pull = _peak_terms(plant, K, resolvent, angles)
                if aim.peak_bound:
                    bounded.append((terms, pull, aim.peak_bound))
                if aim.is_peak:
                    # A trace of the quadratic cost keeps stable the modes that no peak shows.
                    trace = 0.1 / self.sharpness / len(self.plants)
                    extra, beside = extra + trace * own, trace * gradient
                    own, shares = _soft_maximum(terms, self.sharpness)
                    own, gradient = own - math.log(plant.least_peak), pull(shares)
            if resolvent is not None and aim.string_bound and plant.string is not None:
                terms, pull = string_terms(plant.string, resolvent, plant.problem.B, angles)
                bounded.append((terms, pull, aim.string_bound))
            for terms, pull, bound in bounded:
                if (excess := (terms - math.log(bound) + _SPARE).clip(min=0)).any():
                    extra += self.price * float(excess @ excess)
                    beside = beside + 2 * self.price * excess.sum() * pull(excess / excess.sum())
            if aim.damping:
                short, slope = shortfall(
                    loop, aim.damping + 0.02 * min(aim.damping, 1 - aim.damping)
                )
                extra += self.price / 100 * short
                beside = beside + self.price / 100 * plant.problem.B.T @ slope
            values.append(own)
            gradients.append((gradient, beside))
        # The logarithm of the mean is the soft maximum of sharpness 1.
        value, shares = _soft_maximum(np.array(values), self.sharpness if aim.is_worst else 1.0)
        parts = [
            by_group(plant.rows, weights, share * gradient + beside)
            for plant, share, (gradient, beside) in zip(self.plants, shares, gradients, strict=True)
        ]
        return value + extra, [np.sum(each, axis=0) for each in zip(*parts, strict=True)]


def measured(
    plants: Sequence[Plant], aim: Aim, weights: Weights
) -> tuple[Reached, list[np.ndarray]]:
    """What stable weights reach, and for each plant the angles that matter."""
    ratios, peaks, strings, is_damped, angles = [], [0.0], [0.0], True, []
    for plant in plants:
        problem, K = plant.problem, gain_of(plant.rows, weights, len(plant.Q))
        point, loop, own = evaluate(problem, K), problem.A + problem.B @ K, [np.zeros(0)]
        ratios.append(math.inf if point is None else point.cost)
        if point is not None and (aim.is_peak or aim.peak_bound or aim.string_bound):
            resolvent = Resolvent(loop)
            if plant.disturbance is not None and (aim.is_peak or aim.peak_bound):
                W = weight_under_gain(plant.Q, problem.R, problem.N, K)
                peak, tops = peak_gain(resolvent, plant.disturbance, W)
                peaks.append(peak)
                ratios[-1] = peak / plant.least_peak if aim.is_peak else ratios[-1]
                own.append(tops)
            if plant.string is not None and aim.string_bound:
                growth, tops = string_gain(plant.string, resolvent)
                strings.append(growth)
                own.append(tops)
            # A peak moves as the gain does, so its sides count too.
            near = np.outer(np.concatenate(own), [0.8, 0.93, 1, 1.07, 1.25]).clip(max=math.pi)
            own = [np.unique(np.concatenate([near.ravel(), resolvent.grid()]))]
        is_damped &= not (aim.damping and shortfall(loop, aim.damping)[0])
        angles.append(own[0])
    value = max(ratios) if aim.is_worst else float(np.mean(ratios))
    return Reached(value, max(peaks), max(strings), is_damped), angles


def _descended(objective: _Objective, start: Weights, iterations: int) -> Weights:
    plants = objective.plants
    if (first := objective(start)) is None:
        return start
    roots = preconditioner([(plant.problem, plant.rows) for plant in plants], start)
    splits = np.cumsum([root.shape[1] for root in roots])[:-1]

    def slope(gradient: Weights) -> np.ndarray:
        return np.concatenate([root.T @ part for root, part in zip(roots, gradient, strict=True)])

    # L-BFGS first tries a step of length 1, which in this unit is a small one.
    unit, best = min(0.1, float(np.linalg.norm(slope(first[1])))), (first[0], start)
    if not unit > 1e-9:
        return start

    def function(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        moves = np.split(unit * step, splits)
        weights = [w + root @ move for w, root, move in zip(start, roots, moves, strict=True)]
        if (found := objective(weights)) is None:
            # Above the start, so the line search steps back.
            return 1.0, np.zeros_like(step)
        best = min(best, (found[0], weights), key=lambda pair: pair[0])
        return (found[0] - first[0]) / unit**2, slope(found[1]) / unit

    options = {"maxiter": iterations, "maxcor": _ROUND, "ftol": 1e-7, "gtol": 0}
    minimize(function, np.zeros_like(slope(start)), jac=True, method="L-BFGS-B", options=options)
    return best[1]


def stable_on_all(plants: Sequence[Plant], weights: Weights) -> Weights | None:
    """Shrink each unstable loop until it is just stable, descend on the mean cost, and repeat."""
    previous, share = math.inf, 0.1
    for _ in range(80):
        gains = (gain_of(plant.rows, weights, len(plant.Q)) for plant in plants)
        loops = [p.problem.A + p.problem.B @ K for p, K in zip(plants, gains, strict=True)]
        if all(squares(loop) is not None for loop in loops):
            return weights
        radii = np.array([spectral_radius(loop) for loop in loops])
        if radii.max() - 1 > 0.95 * (previous - 1):
            share /= 2
        if share < 1e-5 or not np.isfinite(radii).all():
            break
        shrinks = 1 / (radii + share * np.maximum(radii - 1, 1e-4)).clip(min=1)
        shrunk = [
            each._replace(problem=each.problem._replace(A=s * each.problem.A, B=s * each.problem.B))
            for each, s in zip(plants, shrinks, strict=True)
        ]
        weights = _descended(_Objective(shrunk, Aim(is_worst=False), weights, 1, 0), weights, 10)
        previous = radii.max()
    return None


def best_robust(
    plants: Sequence[Plant], aim: Aim, starts: Sequence[Weights], effort: float = 1.0
) -> tuple[Weights, Reached]:
    """From stable starts: the cheapest weights within the bounds, or else the nearest to them."""
    rounds, seen = math.ceil(effort * _MOST_ROUNDS), []

    def stage(weights: Weights, aim: Aim, sharpness: float, price: float) -> tuple[Weights, float]:
        """Descend until the true objective stalls. A round that a new peak spoils is taken back."""
        objective = _Objective(plants, aim, weights, sharpness, price)
        for _ in range(rounds):
            moved = _descended(objective, weights, _ROUND)
            later = _Objective(plants, aim, moved, sharpness, price)
            seen.append((moved, later.reached))
            later.angles = list(map(np.union1d, later.angles, objective.angles))
            before, after = ((later(each) or (math.inf,))[0] for each in (weights, moved))
            if after < before:
                weights, later.angles = moved, measured(plants, aim, moved)[1]
            objective = later
            if 0 <= before - after < 0.02 / sharpness:
                break
        return weights, min(before, after)

    has_kinks = aim.is_peak or (aim.is_worst and len(plants) > 1)
    weights = starts[0]
    if len(starts) > 1:
        tried = [stage(each, aim, _SHARPNESS[1], _PRICES[0]) for each in starts]
        weights = min(tried, key=lambda pair: pair[1])[0]
    for sharpness in _SHARPNESS[len(starts) > 1 :] if has_kinks else _SHARPNESS[-1:]:
        weights = stage(weights, aim, sharpness, _PRICES[0])[0]
    for price in _PRICES[1:]:
        if not measured(plants, aim, weights)[0].excess(aim):
            break
        weights = stage(weights, aim, _SHARPNESS[-2], price)[0]
    return min(seen, key=lambda pair: (pair[1].excess(aim), pair[1].value))
