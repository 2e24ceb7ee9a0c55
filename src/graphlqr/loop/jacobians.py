"""The closed loop near the origin, on the plant's state followed by the controller's memory."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator

from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import agree, probe
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.systems.system import System

_ENTRIES = 20_000_000
"""The most entries that a sparse Jacobian's pattern may have."""
_COLOURS = 2000


def loop_order(controller: Controller) -> int:
    """The measurements and the memory. With no ``C``, these are the loop's states."""
    return len(controller.layout.x.places) + controller.nodes * controller.memory_size


def flat_step(controller: Controller, z: torch.Tensor) -> torch.Tensor:
    """``[x; memory] → [u; next memory]``, for a batch of stacked vectors."""
    split = len(controller.layout.x.places)
    memory = z[:, split:].reshape(len(z), controller.nodes, controller.memory_size)
    u, memory = controller.flat_law()(z[:, :split], memory)
    return torch.cat([u, memory.flatten(1)], dim=1)


@torch.no_grad()
def keeps_origin(controller: Controller, plant: System | None = None) -> bool:
    """Given the ``plant``, inputs that act on none of its states may be anything finite."""
    outputs = flat_step(controller, torch.zeros(1, loop_order(controller)).double())[0].numpy()
    if plant is not None and np.isfinite(outputs).all():
        outputs[: plant.B.shape[1]] *= abs(plant.B).sum(axis=0) > 0
    return not outputs.any()


def _pull_back(controller: Controller, batch: int) -> Callable[[np.ndarray], np.ndarray]:
    """Rows ``v → v J`` for the Jacobian ``J`` of the step at the origin."""
    origin = torch.zeros(batch, loop_order(controller), dtype=torch.float64, requires_grad=True)
    with torch.enable_grad():
        output = flat_step(controller, origin) + 0 * origin.sum()

    @torch.enable_grad()
    def pull(rows: np.ndarray) -> np.ndarray:
        # Handing the rows to ``grad`` itself would make torch import SymPy, which is slow.
        weighted = (output * torch.from_numpy(rows)).sum()
        return torch.autograd.grad(weighted, origin, retain_graph=True)[0].numpy()

    return pull


def jacobian(controller: Controller) -> np.ndarray:
    outputs = len(controller.layout.u.places) + controller.nodes * controller.memory_size
    width = min(outputs, 128)
    pull = _pull_back(controller, width)
    return np.vstack([pull(np.eye(width, outputs, i)) for i in range(0, outputs, width)])[:outputs]


def sparse_jacobian(controller: Controller, system: System) -> sp.csr_array | None:
    """From a few products: rows that read no node in common are pulled back together.

    ``None`` if it is too full, or if the controller reads from further away than its ``hops``.
    """
    if controller.hops is None:
        return None
    near = sp.eye_array(system.nodes, format="csr")
    remembering = np.repeat(np.arange(system.nodes), controller.memory_size)
    rows, columns = (
        near[np.r_[owners, remembering]] for owners in (system.input_owners, system.output_owners)
    )
    block = rows.shape[0] * columns.shape[0] / system.nodes**2
    for _ in range(controller.hops):
        if np.diff(near.indptr)[system.links.indices].sum(dtype=float) * block > 4 * _ENTRIES:
            return None
        near = near + system.links @ near
    if near.nnz * block > _ENTRIES or (colours := _colours(rows @ near)) is None:
        return None
    result, pull = sp.csr_array(rows @ near @ columns.T), _pull_back(controller, 1)
    of_entry = np.repeat(colours, np.diff(result.indptr))
    order, counts = np.argsort(of_entry, kind="stable"), np.bincount(of_entry)
    for colour, own in enumerate(np.split(order, counts.cumsum()[:-1])):
        result.data[own] = pull(1.0 * (colours == colour)[None])[0, result.indices[own]]
    result.eliminate_zeros()
    test = np.random.default_rng(0).standard_normal(result.shape[0])
    error = np.abs(pull(test[None])[0] - test @ result)
    return result if (error <= 1e-9 * (np.abs(test) @ abs(result))).all() else None


def _colours(pattern: sp.csr_array) -> np.ndarray | None:
    """Greedily, so that rows of one colour share no column. An integer's bits hold a set."""
    taken, colours = [0] * pattern.shape[1], []
    for row in np.split(pattern.indices, pattern.indptr[1:-1]):
        own, used = row.tolist(), 0
        for column in own:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in own:
            taken[column] |= free
        colours.append(free.bit_length() - 1)
        if colours[-1] > _COLOURS:
            return None
    return np.array(colours)


@torch.no_grad()
def acts_linearly(controller: Controller, matrix: Matrix) -> bool:
    """A check on the controller's promise that it is linear."""
    z = probe(controller, controller.states + controller.memory_size).flatten(1)
    z = z[:, : loop_order(controller)]
    return agree(flat_step(controller, z), torch.from_numpy((matrix @ z.numpy().T).T))


def closed_loop(A: Matrix, B: Matrix, matrix: Matrix) -> Matrix:
    """The loop's matrix under a step with this Jacobian, and sparse if that is."""
    order, inputs = B.shape
    if sp.issparse(matrix):
        own = sp.block_diag([A, sp.csr_array((matrix.shape[1] - order,) * 2)], format="csr")
        return sp.csr_array(own + sp.vstack([sp.csr_array(B) @ matrix[:inputs], matrix[inputs:]]))
    loop = np.vstack([dense(B) @ matrix[:inputs], matrix[inputs:]])
    loop[:order, :order] += dense(A)
    return loop


def loop_operator(controller: Controller, system: System) -> LinearOperator:
    """The linearised loop, from products alone."""
    pull, memory = _pull_back(controller, 1), controller.nodes * controller.memory_size
    C = sp.eye_array(system.order) if system.C is None else sp.csr_array(system.C)
    sensors, size = sp.block_diag([C, sp.eye_array(memory)], format="csr"), system.order + memory

    def transposed_loop(v: np.ndarray) -> np.ndarray:
        through_a, through_b = system.pull_back(v[: system.order])
        result: np.ndarray = pull(np.concatenate([through_b, v[system.order :]])[None])[0] @ sensors
        result[: system.order] += through_a
        return result

    @torch.no_grad()
    def loop(v: np.ndarray) -> np.ndarray:
        # So near the origin, a smooth step is linear to the last digit.
        tiny = 2.0**-100
        step = flat_step(controller, torch.from_numpy(sensors @ (tiny * v))[None])[0].numpy() / tiny
        u, memory = np.split(step, [system.B.shape[1]])
        return np.concatenate([system.advance(v[: system.order], u), memory])

    return LinearOperator((size, size), loop, transposed_loop, dtype=float)
