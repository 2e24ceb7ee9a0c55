"""A controller's memory as part of the plant, so that tools for static controllers apply."""

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.systems.system import System


def with_memory(system: System, size: int, sparse: bool = False) -> System:
    """Each node gains ``size`` free states, set each step by ``size`` further free inputs."""
    if not size:
        return system

    def selector(own: int, extra: bool) -> sp.csr_array:
        rows = np.eye(own + size)[own:] if extra else np.eye(own + size)[:own]
        return sp.csr_array(sp.kron(sp.eye_array(system.nodes), sp.csr_array(rows)))

    x, u = selector(system.states, False), selector(system.inputs, False)
    store = selector(system.states, True).T @ selector(system.inputs, True)

    def placed(rows: Matrix, matrix: Matrix, columns: Matrix) -> sp.csr_array:
        return sp.csr_array(rows.T @ sp.csr_array(matrix) @ columns)

    A, B = placed(x, system.A, x), placed(x, system.B, u) + store
    matrices = (A, B, placed(x, system.Q, x), placed(u, system.R, u))
    return System(system.S, *(map(dense, matrices) if system.is_dense and not sparse else matrices))
