"""The best gain of a given structure over an unending run.

With ``L = A + B K``, let ``X`` sum the loop's covariance and ``Y`` its cost-to-go. The cost is
``tr(Y Σ)``, and its gradient in ``K`` is ``2 (R K + Nᵀ + BᵀY L) X``. Near a minimum its curvature
is about ``2 (R + BᵀY B) ⊗ X``. L-BFGS starts from that, so that neither units nor a short sampling
period slow it down. The problem is not convex, and the minimum is a local one.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize

from graphlqr.numerics.damping import shortfall
from graphlqr.numerics.linalg import spectral_radius
from graphlqr.numerics.lyapunov import both_sums, squares
from graphlqr.numerics.riccati import regulator
from graphlqr.numerics.stage_cost import weight_under_gain

Weights: TypeAlias = list[np.ndarray]
"""A vector for each group."""

_ROUND = 25
"""Iterations before the curvature is worked out again."""

_ALL_STARTS, _RANDOM_STARTS = 250, 60
"""The most states for which a design tries another start once one is stable, and random ones."""

UNFINISHED = 1e-3
"""A descent has not converged if one more round lowers its cost by more than this share."""


class Row(NamedTuple):
    """One input's gain is ``weights[group] @ reads + fixed`` on these columns, and else zero."""

    columns: np.ndarray
    reads: np.ndarray
    """(signals, columns)"""
    group: int
    """Groups count from 0, and rows of one group share their weights."""
    fixed: np.ndarray | float = 0.0


class GainProblem(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    excitation: np.ndarray
    """``Σ``. It must reach every mode, or the cost cannot keep that mode stable."""
    damping: float = 0.0
    penalty: float = 0.0
    """The cost is multiplied by 1 plus this times the modes' ``shortfall`` from ``damping``."""
    N: np.ndarray | None = None
    """The cross weight."""


class _Point(NamedTuple):
    cost: float
    gradient: np.ndarray
    X: np.ndarray
    Y: np.ndarray


def gain_of(rows: Sequence[Row], weights: Weights, states: int) -> np.ndarray:
    gain = np.zeros((len(rows), states))
    for own, row in zip(gain, rows, strict=True):
        own[row.columns] = weights[row.group] @ row.reads + row.fixed
    return gain


def ignoring(effects: np.ndarray) -> np.ndarray:
    """The projector that leaves of a row of weights what these columns of signals cannot move."""
    projector = np.eye(len(effects))
    if effects.size and np.abs(effects).max() > 1e-12:
        projector -= effects @ np.linalg.pinv(effects, 1e-10)
        projector[np.abs(projector) < 1e-12] = 0
    return projector


def best_structured(
    problem: GainProblem,
    rows: Sequence[Row],
    optimum: np.ndarray,
    starts: Sequence[Weights] = (),
    iterations: int = 150,
) -> Weights | None:
    """Descend from each start, or zero, and from its change that is nearest the ``optimum``.

    That is the centralised gain. A row that costs nothing writes to memory, and keeps its start.
    ``None`` if none of them leads to a stable loop.
    """
    sizes, free = {row.group: len(row.reads) for row in rows}, problem.R.diagonal() == 0
    starts = starts or [[np.zeros(sizes.get(group, 0)) for group in range(max(sizes) + 1)]]
    stable = _stable_starts(problem, rows, optimum, starts)
    if len(problem.A) > _ALL_STARTS and not free.any():
        stable = islice(stable, 1)
    candidates = list(stable) or list(islice(_stable_at_any_effort(problem, rows, starts), 1))
    found = [descend(problem, rows, weights, _ROUND) for weights in candidates]
    if not found:
        return None
    # With memory, the start that is ahead after one round seldom stays ahead.
    while free.any() and len(found) > 1:
        found = sorted((descend(problem, rows, w, _ROUND) for _, w in found), key=lambda f: f[0])
        found.pop()
    cost, weights = min(found, key=lambda pair: pair[0])
    for _ in range(iterations // _ROUND - 1):
        previous, (cost, weights) = cost, descend(problem, rows, weights, _ROUND)
        if cost > previous * (1 - 1e-7):
            break
    return weights


def _stable_starts(
    problem: GainProblem, rows: Sequence[Row], optimum: np.ndarray, starts: Sequence[Weights]
) -> Iterator[Weights]:
    """Each start's change that is nearest the ``optimum``, and the start itself, made stable."""
    free = problem.R.diagonal() == 0
    slack = max(1e-9, 1 - spectral_radius(problem.A + problem.B @ (optimum * ~free[:, None])))
    for start in starts:
        begun, candidates = gain_of(rows, start, len(problem.A)), [start]
        aim = np.where(free[:, None], begun, optimum)
        if (ideal := evaluate(problem, aim)) is not None:
            curvatures = _curvatures(problem, ideal)
            roots = _inverse_roots(rows, start, curvatures, ideal.X)
            pulls = by_group(rows, start, curvatures[:, None] * (aim - begun) @ ideal.X)
            moves = (root @ (root.T @ pull) for root, pull in zip(roots, pulls, strict=True))
            candidates.insert(0, [w + move for w, move in zip(start, moves, strict=True)])
        for candidate in candidates:
            if (weights := stabilised(problem, rows, candidate, slack)) is not None:
                yield weights


def _stable_at_any_effort(
    problem: GainProblem, rows: Sequence[Row], starts: Sequence[Weights]
) -> Iterator[Weights]:
    """Search again with inputs that cost next to nothing, and then from random gains.

    Whether a stable gain exists does not depend on the cost, but a dear input keeps the search away
    from large gains. Here every state has weight 1, and an input costs 1e-8 of what it moves.
    """
    A, B, identity = problem.A, problem.B, np.eye(len(problem.A))
    effects = np.square(B).sum(axis=0)
    prices = 1e-8 * np.where(effects > 0, effects, 1.0)
    if (optimum := regulator(A, B, identity, np.diag(prices))) is None:
        return
    cheap = GainProblem(A, B, identity, np.diag(prices * (problem.R.diagonal() > 0)), identity)
    yield from _stable_starts(cheap, rows, optimum.K, starts)

    # Each of these gains changes the loop by about ``size``, whatever the units.
    roots = _inverse_roots(rows, starts[0], effects, identity)
    rng, slack = np.random.default_rng(0), max(1e-9, 1 - spectral_radius(A + B @ optimum.K))
    motion = np.linalg.norm(A - identity, 2)
    for size in motion * np.tile([0.3, 3, 30], 3) if len(A) <= _RANDOM_STARTS else ():
        moves = (size * root @ rng.standard_normal(root.shape[1]) for root in roots)
        guess = [w + move for w, move in zip(starts[0], moves, strict=True)]
        if (weights := stabilised(cheap, rows, guess, slack)) is not None:
            yield weights


def finished(
    problem: GainProblem, rows: Sequence[Row], weights: Weights, iterations: int
) -> tuple[Weights, float]:
    """Check whether a descent has converged, and if not, spend up to ``iterations`` more on it.

    Also gives the share by which one more round would lower the cost: 0 if that is negligible.
    """
    cost, least = descend(problem, rows, weights, 0)[0], UNFINISHED
    while True:
        lower, further = descend(problem, rows, weights, _ROUND)
        share = 1 - lower / cost
        if not share > least:
            return weights, 0.0
        if iterations <= 0:
            return weights, share if share > UNFINISHED else 0.0
        # A descent that was this far off may crawl for a while, and then pick up again.
        cost, weights, least = lower, further, UNFINISHED / 100
        iterations -= _ROUND


def well_damped(
    problem: GainProblem,
    rows: Sequence[Row],
    weights: Weights,
    damping: float,
    iterations: int = 150,
) -> Weights | None:
    """From stable weights, give up cost until every mode has this damping ratio, if they can."""

    def is_damped(weights: Weights) -> bool:
        loop = problem.A + problem.B @ gain_of(rows, weights, len(problem.A))
        return not shortfall(loop, damping)[0]

    # A penalty stops a little short of its aim, so that lies a little beyond.
    aim = damping + 0.02 * min(damping, 1 - damping)
    for penalty in 10.0 ** np.arange(-1, 5):
        if is_damped(weights):
            break
        penalised, cost = problem._replace(damping=aim, penalty=penalty), math.inf
        for _ in range(max(1, iterations // (4 * _ROUND))):
            previous, (cost, weights) = cost, descend(penalised, rows, weights, _ROUND)
            if cost > previous * (1 - 1e-5):
                break
    return weights if is_damped(weights) else None


def stabilised(
    problem: GainProblem, rows: Sequence[Row], weights: Weights, slack: float
) -> Weights | None:
    """Shrink an unstable loop until it is just stable, descend on that, and repeat."""
    A, B = problem.A, problem.B
    previous, share = math.inf, 0.1
    for _ in range(60):
        loop = A + B @ gain_of(rows, weights, len(A))
        if squares(loop) is not None:
            return weights
        radius = spectral_radius(loop)
        if radius - 1 > 0.95 * (previous - 1):
            share /= 4
        if share < 1e-5 or not math.isfinite(radius):
            break
        shrink = 1 / (radius + share * max(radius - 1, slack))
        weights = descend(problem._replace(A=shrink * A, B=shrink * B), rows, weights, 10)[1]
        previous = radius
    return None


def descend(
    problem: GainProblem, rows: Sequence[Row], start: Weights, iterations: int
) -> tuple[float, Weights]:
    order = len(problem.A)
    first = evaluate(problem, gain_of(rows, start, order))
    if first is None:
        return math.inf, start
    roots = _inverse_roots(rows, start, _curvatures(problem, first) / first.cost, first.X)
    splits = np.cumsum([root.shape[1] for root in roots])[:-1]

    def slope(point: _Point) -> np.ndarray:
        parts = by_group(rows, start, point.gradient / point.cost)
        return np.concatenate([root.T @ part for root, part in zip(roots, parts, strict=True)])

    # L-BFGS first tries a step of length 1, which in this unit is at most the Newton step.
    unit = min(0.5, float(np.linalg.norm(slope(first))) / 2)
    if not (unit > 1e-7 and iterations):
        return first.cost, start
    best = (first.cost, start)

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        moves = np.split(unit * step, splits)
        weights = [w + root @ move for w, root, move in zip(start, roots, moves, strict=True)]
        point = evaluate(problem, gain_of(rows, weights, order))
        if point is None:
            # Above the start, so the line search steps back.
            return 1.0, np.zeros_like(step)
        best = min(best, (point.cost, weights), key=lambda pair: pair[0])
        return math.log(point.cost / first.cost) / unit**2, slope(point) / unit

    options = {"maxiter": iterations, "maxcor": _ROUND, "ftol": 1e-7, "gtol": 0}
    minimize(objective, np.zeros_like(slope(first)), jac=True, method="L-BFGS-B", options=options)
    return best


def inverse_curvatures(
    problem: GainProblem, rows: Sequence[Row], weights: Weights
) -> list[np.ndarray]:
    """For each group, at weights that give a stable loop."""
    point = evaluate(problem, gain_of(rows, weights, len(problem.A)))
    assert point is not None
    roots = _inverse_roots(rows, weights, _curvatures(problem, point), point.X)
    return [root @ root.T for root in roots]


def preconditioner(
    problems: Sequence[tuple[GainProblem, Sequence[Row]]], weights: Weights
) -> list[np.ndarray]:
    """``_inverse_roots`` for the mean logarithm of the costs of several stable loops."""
    terms = []
    for problem, rows in problems:
        point = evaluate(problem, gain_of(rows, weights, len(problem.A)))
        assert point is not None
        terms.append((rows, _curvatures(problem, point) / point.cost / len(problems), point.X))
    return _roots_of_sum(terms, weights)


def evaluate(problem: GainProblem, K: np.ndarray) -> _Point | None:
    """The cost and its gradient, or ``None`` if the loop is unstable."""
    A, B, Q, R, excitation, damping, penalty, N = problem
    loop = A + B @ K
    if (sums := both_sums(loop, weight_under_gain(Q, R, N, K), excitation)) is None:
        return None
    Y, X = sums
    cost = float((Y * excitation).sum())
    if not 0 < cost < math.inf:
        return None
    pull = R @ K + B.T @ Y @ loop
    if N is not None:
        pull += N.T
    gradient = 2 * pull @ X
    if penalty:
        short, slope = shortfall(loop, damping)
        factor = 1 + penalty * short
        cost, gradient = cost * factor, gradient * factor + cost * penalty * B.T @ slope
    return _Point(cost, gradient, X, Y)


def _curvatures(problem: GainProblem, point: _Point) -> np.ndarray:
    curvatures = problem.R.diagonal() + (problem.B * (point.Y @ problem.B)).sum(axis=0)
    # Memory that nothing reads yet has none, and would take steps of any length.
    return np.where(problem.R.diagonal() > 0, curvatures, curvatures + 1e-3 * curvatures.mean())


def by_group(rows: Sequence[Row], like: Weights, matrix: np.ndarray) -> Weights:
    """The transpose of ``gain_of``, without what is fixed."""
    sums = [np.zeros_like(weights) for weights in like]
    for own, row in zip(matrix, rows, strict=True):
        sums[row.group] += row.reads @ own[row.columns]
    return sums


def _inverse_roots(
    rows: Sequence[Row], like: Weights, curvatures: np.ndarray, X: np.ndarray
) -> list[np.ndarray]:
    """For each group, ``T`` such that ``T Tᵀ`` inverts its curvature where the signals differ."""
    return _roots_of_sum([(rows, curvatures, X)], like)


def _roots_of_sum(
    terms: Sequence[tuple[Sequence[Row], np.ndarray, np.ndarray]], like: Weights
) -> list[np.ndarray]:
    metrics = [np.zeros((len(weights),) * 2) for weights in like]
    spans = [np.zeros_like(metric) for metric in metrics]
    for rows, curvatures, X in terms:
        for curvature, (columns, reads, group, _) in zip(curvatures, rows, strict=True):
            metrics[group] += curvature * reads @ X[np.ix_(columns, columns)] @ reads.T
            spans[group] += reads @ reads.T
    # Signals that nearly repeat one another would get huge weights that cancel.
    bases = [_whitening(span, 1e-7) for span in spans]
    return [
        b @ _whitening(b.T @ metric @ b, 1e-12) for b, metric in zip(bases, metrics, strict=True)
    ]


def _whitening(gram: np.ndarray, floor: float) -> np.ndarray:
    diagonal = gram.diagonal()
    live = diagonal > 1e-24 * diagonal.max(initial=0)
    scale = np.where(live, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > floor
    return np.asarray(scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
