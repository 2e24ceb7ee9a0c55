"""The optimum of a large system from rollouts alone.

For one initial state the cost is a convex quadratic in the inputs. Writing them as ``u = K x + v``
changes nothing about the minimum, but a ``K`` that damps the plant makes the problem in ``v`` far
better conditioned. Here ``K`` is one small gain that every node applies to its own state.
"""

import numpy as np
from scipy.optimize import minimize

from graphlqr.errors import GraphlqrError
from graphlqr.rollout.plain import Simulation
from graphlqr.systems.layout import Slots
from graphlqr.systems.system import System

_TOLERANCE = 1e-10
_ITERATIONS = 2000
_NUMBERS_AT_ONCE = 2 * 10**7


class _Sweep:
    """A rollout and its adjoint: arrays are (time, stacked entry, batch)."""

    def __init__(self, system: System, gain: np.ndarray, start: np.ndarray, v: np.ndarray) -> None:
        layout = system.layout(by_kind=True)

        def local(block: np.ndarray, signal: np.ndarray, source: Slots, sink: Slots) -> np.ndarray:
            if layout.is_plain:
                by_node = signal.reshape(system.nodes, block.shape[1], -1)
                return np.asarray((block @ by_node).reshape(-1, signal.shape[-1]))
            return sink.collect(source.spread(signal.T) @ block.T).T

        x, u = np.empty((len(v) + 1, *start.shape)), np.empty_like(v)
        x[0] = start
        for t in range(len(v)):
            u[t] = local(gain, x[t], layout.x, layout.u) + v[t]
            x[t + 1] = system.advance(x[t], u[t])
        costate = system.Q @ x[-1]
        self.costs = (x[-1] * costate).sum(axis=0)
        self.x, self.half_gradient = x, np.empty_like(v)
        for t in reversed(range(len(v))):
            of_x, of_u = system.Q @ x[t], system.R @ u[t]
            self.costs += (x[t] * of_x).sum(axis=0) + (u[t] * of_u).sum(axis=0)
            through_a, through_b = system.pull_back(costate)
            self.half_gradient[t] = of_u + through_b
            costate = of_x + through_a + local(gain.T, self.half_gradient[t], layout.u, layout.x)


def conjugate_gradient_optimum(system: System, states: np.ndarray, horizon: int) -> Simulation:
    starts = states.reshape(len(states), -1).T
    gain = _local_gain(system, starts[:, :1], horizon)
    width = max(1, _NUMBERS_AT_ONCE // (system.order * horizon))
    parts = [
        _minimise(system, gain, starts[:, first : first + width], horizon)
        for first in range(0, len(states), width)
    ]
    return Simulation(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))


def _local_gain(system: System, start: np.ndarray, horizon: int) -> np.ndarray:
    layout = system.layout(by_kind=True)
    shape = (layout.u.width, layout.x.width)
    v = np.zeros((horizon - 1, system.B.shape[1], 1))

    def log_cost(entries: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            sweep = _Sweep(system, entries.reshape(shape), start, v)
            of_u, x = (
                layout.u.spread(sweep.half_gradient[..., 0]),
                layout.x.spread(sweep.x[:-1, :, 0]),
            )
            outer = of_u.reshape(-1, shape[0]).T @ x.reshape(-1, shape[1])
            return np.log(sweep.costs[0]), 2 * outer.ravel() / sweep.costs[0]

    zero = np.zeros(np.prod(shape))
    found = minimize(
        log_cost, zero, jac=True, method="L-BFGS-B", options={"maxfun": 30, "ftol": 1e-4}
    )
    return np.asarray(found.x if np.isfinite(found.fun) else zero).reshape(shape)


def _minimise(system: System, gain: np.ndarray, starts: np.ndarray, horizon: int) -> Simulation:
    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("tnb,tnb->b", left, right))

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))

    v = np.zeros((horizon - 1, system.B.shape[1], starts.shape[1]))
    sweep = _Sweep(system, gain, starts, v)
    costs, residual = sweep.costs, -sweep.half_gradient
    direction, size, quiet = residual.copy(), dot(residual, residual), 0
    for _ in range(_ITERATIONS):
        curved = _Sweep(system, gain, np.zeros_like(starts), direction).half_gradient
        step = ratio(size, dot(direction, curved))
        v += step * direction
        residual -= step * curved
        # Each step lowers the cost by step × size. One small step can be chance; three are not.
        costs = costs - step * size
        quiet = quiet + 1 if (step * size <= _TOLERANCE * costs).all() else 0
        if quiet == 3:
            sweep = _Sweep(system, gain, starts, v)
            return Simulation(sweep.costs, np.linalg.norm(sweep.x, axis=1))
        previous, size = size, dot(residual, residual)
        direction = residual + ratio(size, previous) * direction
    raise GraphlqrError(
        "conjugate gradients did not find the optimal cost: the plant is too unstable over this "
        "horizon. Lower horizon"
    )
