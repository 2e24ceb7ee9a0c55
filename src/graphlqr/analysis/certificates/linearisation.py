"""The closed loop near the origin, on the plant's state followed by the controller's memory."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import agree, probe
from graphlqr.numerics.linalg import dense
from graphlqr.systems.system import System


def loop_order(controller: Controller) -> int:
    return len(controller.layout.x.places) + controller.nodes * controller.memory_size


def flat_step(controller: Controller, z: torch.Tensor) -> torch.Tensor:
    """``[x; memory] → [u; next memory]``, for a batch of stacked vectors."""
    split = len(controller.layout.x.places)
    memory = z[:, split:].reshape(len(z), controller.nodes, controller.memory_size)
    u, memory = controller.flat_law()(z[:, :split], memory)
    return torch.cat([u, memory.flatten(1)], dim=1)


@torch.no_grad()
def keeps_origin(controller: Controller) -> bool:
    return not flat_step(controller, torch.zeros(1, loop_order(controller)).double()).any()


def _pull_back(controller: Controller, batch: int) -> Callable[[np.ndarray], np.ndarray]:
    """Rows ``v → v J`` for the Jacobian ``J`` of the step at the origin."""
    origin = torch.zeros(batch, loop_order(controller), dtype=torch.float64, requires_grad=True)
    with torch.enable_grad():
        output = flat_step(controller, origin) + 0 * origin.sum()
    return lambda rows: torch.autograd.grad(
        output, origin, torch.from_numpy(rows), retain_graph=True
    )[0].numpy()


def jacobian(controller: Controller) -> np.ndarray:
    outputs = len(controller.layout.u.places) + controller.nodes * controller.memory_size
    width = min(outputs, 128)
    pull = _pull_back(controller, width)
    return np.vstack([pull(np.eye(width, outputs, i)) for i in range(0, outputs, width)])[:outputs]


@torch.no_grad()
def acts_linearly(controller: Controller, matrix: np.ndarray) -> bool:
    """A check on the controller's promise that it is linear."""
    z = probe(controller, controller.states + controller.memory_size).flatten(1)
    z = z[:, : loop_order(controller)]
    return agree(flat_step(controller, z), z @ torch.from_numpy(matrix).T)


def closed_loop(system: System, matrix: np.ndarray) -> np.ndarray:
    """The loop's matrix under a step with this Jacobian."""
    inputs = system.B.shape[1]
    loop = np.vstack([dense(system.B) @ matrix[:inputs], matrix[inputs:]])
    loop[: system.order, : system.order] += dense(system.A)
    return loop


def iterative_spectral_radius(controller: Controller, system: System) -> float:
    """By Arnoldi's method, from products alone; NaN if it does not settle."""
    pull, size = _pull_back(controller, 1), loop_order(controller)

    def transposed_loop(v: np.ndarray) -> np.ndarray:
        through_a, through_b = system.pull_back(v[: system.order])
        result = pull(np.concatenate([through_b, v[system.order :]])[None])[0]
        result[: system.order] += through_a
        return result

    try:
        values = eigs(
            LinearOperator((size, size), transposed_loop, dtype=float),
            k=4,
            ncv=min(60, size - 1),
            tol=1e-6,
            maxiter=max(3, min(60, 10**6 // size)),
            v0=np.random.default_rng(0).standard_normal(size),
            return_eigenvectors=False,
        )
    except ArpackError:
        return math.nan
    return float(np.abs(values).max())
