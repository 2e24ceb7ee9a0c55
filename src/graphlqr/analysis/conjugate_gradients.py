"""The optimum of a large system from rollouts alone.

For one initial state the cost is a convex quadratic in the inputs. Writing them as ``u = K x + v``
changes nothing about the minimum, but a ``K`` that damps the plant makes the problem in ``v`` far
better conditioned. Here ``K`` is one small gain that every node applies to its own state, in the
sizes that ``Q`` and ``R`` imply. With ``R`` as the preconditioner, no step depends on the units.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from graphlqr.errors import GraphlqrError
from graphlqr.loop.trajectory import Simulation
from graphlqr.numerics.linalg import Matrix, identity_multiple
from graphlqr.systems.standard import rough_sizes, weighted_sizes
from graphlqr.systems.system import System

TOLERANCE = 1e-9
"""The most by which a cost may exceed the optimum, as a share of it."""

_ITERATIONS = 2000
_NUMBERS_AT_ONCE = 2 * 10**7


class NotConverged(GraphlqrError):
    """The gap to the optimum could not be shown to be small."""


class _Sweep:
    """A rollout and its adjoint: arrays are (time, stacked entry, batch)."""

    def __init__(
        self, system: System, gain: Matrix, start: np.ndarray, v: np.ndarray, priced: bool = True
    ) -> None:
        x, u, back = np.empty((len(v) + 1, *start.shape)), np.empty_like(v), gain.T
        x[0] = start
        for t in range(len(v)):
            u[t] = gain @ x[t] + v[t]
            x[t + 1] = system.advance(x[t], u[t])
        costate = system.Q @ x[-1]
        self.costs = (x[-1] * costate).sum(axis=0)
        self.x, self.half_gradient = x, np.empty_like(v)
        for t in reversed(range(len(v))):
            of_x, of_u = system.Q @ x[t], system.R @ u[t]
            if (N := system.cross_weight) is not None:
                of_x, of_u = of_x + N @ u[t], of_u + N.T @ x[t]
            if priced:
                self.costs += (x[t] * of_x).sum(axis=0) + (u[t] * of_u).sum(axis=0)
            through_a, through_b = system.pull_back(costate)
            self.half_gradient[t] = of_u + through_b
            costate = of_x + through_a + back @ self.half_gradient[t]


class _Gap:
    """Bounds on how far a cost lies above the optimum, from its half gradient ``g`` in ``v``.

    A change ``δv = δu − K δx`` adds ``2 gᵀδv + δxᵀQ δx + δuᵀR δu`` to the cost. Even if ``δx`` and
    ``δu`` were free, that is at least ``−gᵀ(R⁻¹ + K Q⁻¹Kᵀ) g``. Where ``Q`` has no such inverse,
    the gradient ``h`` in ``u`` gives ``hᵀR⁻¹h``, since the Hessian in ``u`` is at least ``R``. That
    one runs through the open loop, which amplifies round-off on an unstable plant.

    A cross weight vanishes in the input ``u + R⁻¹Nᵀx``. The same bounds then hold with
    ``Q − N R⁻¹Nᵀ``, ``K + R⁻¹Nᵀ`` and ``A − B R⁻¹Nᵀ``.
    """

    def __init__(self, system: System, gain: Matrix) -> None:
        self.system, self.gain, self.over_r = system, gain, _inverse(system.R)
        Q, self.root = system.Q, None
        if system.cross_weight is not None:
            if sp.csr_array(system.R).count_nonzero() > system.R.shape[0]:
                return  # Its inverse would be dense.
            N = sp.csr_array(system.cross_weight)
            shift = sp.diags_array(1 / system.R.diagonal()) @ N.T
            Q, gain = Q - N @ shift, gain + shift
        sizes = weighted_sizes(Q)
        # Gershgorin: Q is at least this multiple of its diagonal.
        floor = 2 - (sizes * (abs(Q) @ sizes)).max()
        if sizes.all() and floor > 0.01:
            self.root = sp.diags_array(sizes / floor**0.5) @ gain.T

    def __call__(self, g: np.ndarray) -> np.ndarray:
        if self.root is not None:
            return _dot(g, self.over_r(g)) + sum(((self.root @ now) ** 2).sum(axis=0) for now in g)
        h, costate = np.empty_like(g), np.zeros((self.system.order, g.shape[2]))
        for t in reversed(range(len(g))):
            through_a, through_b = self.system.pull_back(costate)
            h[t], costate = g[t] + through_b, through_a - self.gain.T @ g[t]
            if self.system.cross_weight is not None:
                costate -= self.system.cross_weight @ self.over_r(h[t : t + 1])[0]
        return _dot(h, self.over_r(h))


def _inverse(R: Matrix) -> Callable[[np.ndarray], np.ndarray]:
    """``R⁻¹`` at every time."""
    sizes = weighted_sizes(R)
    if not sizes.all():
        raise NotConverged("the optimum of a large system needs a positive definite R")
    if identity_multiple(R) == 1:
        return lambda signal: signal
    R, column = sp.csc_array(R), sizes[:, None]
    if R.count_nonzero() == len(sizes):
        return lambda signal: signal * column**2
    factors = splu(sp.csc_array(R * column * sizes))
    return lambda signal: column * np.array([factors.solve(column * now) for now in signal])


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("tnb,tnb->b", left, right))


def conjugate_gradient_optimum(system: System, states: np.ndarray, horizon: int) -> Simulation:
    starts = states.reshape(len(states), -1).T
    if horizon == 1:
        costs = (starts * (system.Q @ starts)).sum(axis=0)
        return Simulation(costs, np.linalg.norm(starts, axis=0)[None])
    moving = int(starts.any(axis=0).argmax())
    gap = _Gap(system, _local_gain(system, starts[:, [moving]], horizon))
    width = max(1, _NUMBERS_AT_ONCE // (system.order * horizon))
    with np.errstate(all="ignore"):
        parts = [
            _minimise(gap, starts[:, first : first + width], horizon)
            for first in range(0, len(states), width)
        ]
    return Simulation(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))


def _local_gain(system: System, start: np.ndarray, horizon: int) -> Matrix:
    if system.circuit is None:
        of_x, of_u = rough_sizes(system.A, system.B, system.Q, system.R)
    else:
        of_x, of_u = (np.where(s > 0, s, 1.0) for s in map(weighted_sizes, (system.Q, system.R)))
    layout = system.layout(by_kind=True)
    shape = (layout.u.width, layout.x.width)
    # The entry in each slot of each node, or −1.
    rows, columns, slots = np.broadcast_arrays(
        layout.u.spread(np.arange(len(of_u), dtype=float), fill=-1.0)[:, :, None],
        layout.x.spread(np.arange(len(of_x), dtype=float), fill=-1.0)[:, None, :],
        np.arange(np.prod(shape)).reshape(shape),
    )
    used = (rows >= 0) & (columns >= 0)
    rows, columns, slots = (each[used].astype(int) for each in (rows, columns, slots))
    units = of_u[rows] / of_x[columns]
    v = np.zeros((horizon - 1, len(of_u), 1))

    def gain(entries: np.ndarray) -> Matrix:
        return sp.csr_array((entries[slots] * units, (rows, columns)), system.B.shape[::-1])

    def log_cost(entries: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            sweep = _Sweep(system, gain(entries), start, v)
            pull = layout.u.spread(sweep.half_gradient[..., 0] * of_u)
            x = layout.x.spread(sweep.x[:-1, :, 0] / of_x)
            outer = pull.reshape(-1, shape[0]).T @ x.reshape(-1, shape[1])
            return np.log(sweep.costs[0] / unit), 2 * outer.ravel() / sweep.costs[0]

    # The search stops on a relative change of the logarithm, which the cost's unit would shift.
    unit = np.mean((start[:, 0] / of_x) ** 2)
    zero = np.zeros(np.prod(shape))
    found = minimize(
        log_cost, zero, jac=True, method="L-BFGS-B", options={"maxfun": 30, "ftol": 1e-4}
    )
    return gain(found.x if np.isfinite(found.fun) else zero)


def _minimise(gap: _Gap, starts: np.ndarray, horizon: int) -> Simulation:
    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))

    system, gain, rest = gap.system, gap.gain, np.zeros_like(starts)
    v, left = np.zeros((horizon - 1, system.B.shape[1], starts.shape[1])), _ITERATIONS
    # The recurrences drift, so only the gradient of a fresh rollout may end the search.
    while True:
        sweep = _Sweep(system, gain, starts, v)
        costs, residual = sweep.costs, -sweep.half_gradient
        if not np.isfinite(costs).all():
            break
        if (gap(residual) <= TOLERANCE * costs).all():
            return Simulation(costs, np.linalg.norm(sweep.x, axis=1))
        if not left:
            break
        direction = gap.over_r(residual).copy()
        size = _dot(residual, direction)
        while left:
            left -= 1
            curved = _Sweep(system, gain, rest, direction, priced=False).half_gradient
            step = ratio(size, _dot(direction, curved))
            v += step * direction
            residual -= step * curved
            costs, scaled = costs - step * size, gap.over_r(residual)
            previous, size = size, _dot(residual, scaled)
            allowed = 0.9 * TOLERANCE * np.abs(costs)
            if not (size > allowed).any() and not (gap(residual) > allowed).any():
                break
            direction = scaled + ratio(size, previous) * direction
    raise NotConverged(
        "conjugate gradients did not find the optimal cost: the plant is too unstable over this "
        "horizon, or its inputs cost next to nothing. Lower horizon, or raise R"
    )
