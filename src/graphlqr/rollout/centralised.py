"""The tanh MLP's rollout and adjoint, as a few large matrix products.

Autograd adds to the 80,000 weights' gradients at every time step. Here the steps are recorded, and
each gradient is one product at the end.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.numerics.linalg import dense
from graphlqr.systems.system import System
from graphlqr.threads import parallel_map

_THREAD = threading.local()


class CentralisedRollout:
    def __init__(self, systems: Sequence[System], threads: int) -> None:
        self.threads = threads
        self.models = [_model(system) for system in systems]

    def __call__(self, hidden: Tensor, readout: Tensor, states: Tensor, horizon: int) -> Tensor:
        """Stacked weights, and states (stack, batch, N, F) → mean costs (stack,)."""
        wanted = torch.is_grad_enabled() and hidden.requires_grad
        return _MeanCost.apply(hidden, readout, states, self, horizon, wanted)


def _model(system: System) -> list[np.ndarray]:
    """``A``, ``B``, ``Q``, ``R``, the last state's weight, and then the cross weight if any."""
    final = system.Q if system.final_cost is None else system.final_cost
    matrices = [*system.matrices()[1:], final, system.cross_weight]
    return [dense(matrix).astype(np.float32) for matrix in matrices if matrix is not None]


class _MeanCost(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        readout: Tensor,
        states: Tensor,
        rollout: CentralisedRollout,
        horizon: int,
        with_gradients: bool,
    ) -> Tensor:
        arrays = [t.detach().float().numpy() for t in (hidden, readout, states.flatten(2))]

        def one(i: int) -> list[np.ndarray]:
            H, W, start = (array[i] for array in arrays)
            with np.errstate(all="ignore"):
                return _sweep(rollout.models[i], H, W, start, horizon, with_gradients)

        results = parallel_map(one, range(len(states)), rollout.threads)
        costs, *ctx.gradients = (
            torch.from_numpy(np.stack(part)).to(hidden) for part in zip(*results, strict=True)
        )
        return costs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return (*(upstream[:, None, None] * g for g in ctx.gradients), None, None, None, None)


def _scratch(*shape: int) -> np.ndarray:
    """This thread's reusable memory: faulting in fresh pages would take as long as the products."""
    size = math.prod(shape)
    if len(getattr(_THREAD, "memory", ())) < size:
        _THREAD.memory = np.empty(size, np.float32)
    return np.asarray(_THREAD.memory[:size].reshape(shape))


def _sweep(
    model: list[np.ndarray],
    H: np.ndarray,
    W: np.ndarray,
    start: np.ndarray,
    horizon: int,
    with_gradients: bool,
) -> list[np.ndarray]:
    """States are rows here. The result is the mean cost, then its gradients in ``H`` and ``W``."""
    A, B, Q, R, final, *cross = model
    x = np.empty((horizon, *start.shape), np.float32)
    u = np.empty((horizon - 1, len(start), len(R)), np.float32)
    units, of_units = _scratch(2, horizon - 1 if with_gradients else 1, len(start), len(W))
    x[0] = start
    for t in range(horizon - 1):
        h = units[t % len(units)]
        np.tanh(np.matmul(x[t], H, out=h), out=h)
        np.matmul(h, W, out=u[t])
        np.add(x[t] @ A.T, u[t] @ B.T, out=x[t + 1])
    of_x, of_u = x @ ((Q + Q.T) / len(start)), u @ ((R + R.T) / len(start))
    for N in cross:
        of_x[:-1] += u @ (2 * N.T / len(start))
        of_u += x[:-1] @ (2 * N / len(start))
    of_x[-1] = x[-1] @ ((final + final.T) / len(start))
    cost = ((x * of_x).sum() + (u * of_u).sum()) / 2
    if not with_gradients:
        return [cost]

    back = np.ascontiguousarray(W.T)
    for t in reversed(range(horizon - 1)):
        of_u[t] += of_x[t + 1] @ B
        np.matmul(of_u[t], back, out=of_units[t])
        of_units[t] *= 1 - units[t] * units[t]
        of_x[t] += of_x[t + 1] @ A + of_units[t] @ H.T
    pairs = ((x[:-1], of_units), (units, of_u))
    return [cost, *(a.reshape(-1, a.shape[2]).T @ b.reshape(-1, b.shape[2]) for a, b in pairs)]
