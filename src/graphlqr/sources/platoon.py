"""A string of vehicles that follow a leader at constant speed."""

import numpy as np
import scipy.sparse as sp
from pydantic import PositiveFloat, PositiveInt

from graphlqr.errors import GraphlqrError
from graphlqr.systems.graphs import undirected
from graphlqr.systems.system import Continuous, System

DENSE_NODES = 100
NODE_LIMIT = 10_000_000


def platoon(
    nodes: PositiveInt = 20,
    dt: PositiveFloat = 0.2,
    q_spacing: PositiveFloat = 1.0,
    q_speed: PositiveFloat = 1.0,
    r: PositiveFloat = 1.0,
) -> System:
    """Vehicle ``i`` has the spacing error ``d``, the speed error ``v`` and the acceleration ``u``:

        ḋ_i = v_{i−1} − v_i,    v̇_i = u_i,

    in metres and seconds, with ``v = 0`` for the leader ahead of the first vehicle. The
    continuous ``A`` squares to zero, so its zero-order hold is exact in two terms and couples
    each vehicle to the one ahead alone. The support is the chain's scaled adjacency matrix.
    """
    if nodes > NODE_LIMIT:
        raise GraphlqrError(f"system=platoon is limited to {NODE_LIMIT:,} vehicles, not {nodes:,}")
    own = sp.eye_array(nodes, format="csr")
    closing = sp.eye_array(nodes, k=-1, format="csr") - own

    def blocks(coupling: sp.csr_array, block: list[list[float]]) -> sp.csr_array:
        return sp.csr_array(sp.kron(coupling, sp.csr_array(np.array(block)), format="csr"))

    chain = undirected(np.arange(nodes - 1), np.arange(1, nodes), nodes)
    # The norm of a path's adjacency matrix is known; iterating for it is slow on a long one.
    S = chain / (2 * np.cos(np.pi / (max(nodes, 2) + 1)))
    A = blocks(own, [[1.0, 0.0], [0.0, 1.0]]) + blocks(closing, [[0.0, dt], [0.0, 0.0]])
    B = blocks(own, [[0.0], [dt]]) + blocks(closing, [[dt**2 / 2], [0.0]])
    Q = blocks(own, [[q_spacing, 0.0], [0.0, q_speed]])
    rates = blocks(closing, [[0.0, 1.0], [0.0, 0.0]]), blocks(own, [[0.0], [1.0]])
    S, A, B, Q, R, *flow = (
        M.toarray() if nodes <= DENSE_NODES else M for M in (S, A, B, Q, r * own, *rates)
    )
    positions = np.column_stack([-np.arange(nodes, dtype=float), np.zeros(nodes)])
    return System(
        S, A, B, Q, R, positions=positions, period=dt, time_unit="s", continuous=Continuous(*flow)
    )
