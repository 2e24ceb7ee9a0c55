"""Gains that each node works out from the model of its neighbourhood, blended by shared weights."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from graphlqr.controllers.local_linear import LocalLinear, stacked
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.systems.graphs import reach
from graphlqr.systems.system import System

NODE_LIMIT = 100_000


class ModelAware(LocalLinear):
    """Each node solves the LQR problem of the nodes within ``hops`` of it.

    That gives two opinions on the gain from ``x_j`` to ``u_i``: node ``i``'s and node ``j``'s.
    The controller is their weighted sum, with one trained weight for each opinion, distance and
    entry of the G×F block. So the weights say nothing about any one system, and carry over.

    A node needs the columns of ``A`` and ``B``, and the blocks of ``Q`` and ``R``, of the nodes in
    its neighbourhood.
    """

    recipe: ClassVar[Mapping[str, Any]] = {
        "max_epochs": 4,
        "learning_rate": 0.05,
        "schedule": "cosine",
        "loss": "log",
    }
    transfers = True
    opinions: Tensor
    distances: Tensor

    def __init__(
        self, system: System, hops: NonNegativeInt = 3, lookahead: PositiveInt = 20
    ) -> None:
        if system.circuit is not None or system.nodes > NODE_LIMIT:
            raise GraphlqrError(
                f"controller=model_aware needs explicit A and B (for a grid, system.step=exact) "
                f"and at most {NODE_LIMIT:,} nodes. Use controller=gnn"
            )
        super().__init__(system, hops, stores_pairs=False)
        self.is_dense = system.is_dense
        listeners, speakers = self.pairs.numpy()
        nearer = sum((reach(self.links, h) for h in range(hops)), 0 * self.within)
        distances = hops - np.asarray(nearer[listeners, speakers], dtype=np.int64)
        self.register_buffer("distances", torch.from_numpy(distances), persistent=False)
        opinions = self._opinions(system, lookahead)
        self.register_buffer("opinions", torch.from_numpy(opinions), persistent=False)
        self.blend = nn.Parameter(torch.full((hops + 1, 2, self.inputs, self.states), 0.5))

    def gains(self) -> Tensor:
        return (self.blend.index_select(0, self.distances) * self.opinions).sum(1)

    def gain(self) -> Tensor | None:
        return self.as_matrix(self.gains()) if self.is_dense else None

    def _opinions(self, system: System, lookahead: int) -> np.ndarray:
        """(pairs, 2, G, F): the listener's, then the speaker's."""
        F, G, within = self.states, self.inputs, self.within
        A, B = (m if system.is_dense else sp.csc_array(m) for m in (system.A, system.B))
        own, of_others = np.zeros((2, within.nnz, G, F))
        for node in range(self.nodes):
            span = slice(*within.indptr[node : node + 2])
            near = within.indices[span]
            xs, us, me = stacked(near, F), stacked(near, G), np.searchsorted(near, node)
            weights = dense(system.Q[xs][:, xs]), dense(system.R[us][:, us])
            gain = _local_gain(*_effects(A[:, xs], B[:, us], xs, F), *weights, lookahead)
            by_node = gain.reshape(len(near), G, len(near), F)
            own[span], of_others[span] = by_node[me].transpose(1, 0, 2), by_node[:, :, me]
        # Entry (j, i) of ``of_others`` is about pair (i, j). On a directed graph j may not know i.
        numbered = sp.csr_array((np.arange(1, within.nnz + 1), within.indices, within.indptr))
        listeners, speakers = self.pairs.numpy()
        mirror = np.asarray(numbered[speakers, listeners])
        return np.stack([own, np.where(mirror[:, None, None], of_others[mirror - 1], own)], axis=1)


def _effects(A: Matrix, B: Matrix, xs: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    """``[A B]``'s rows inside the neighbourhood, and those of the nodes outside, (nodes, F, ·)."""
    if sp.issparse(A):
        both = sp.hstack([A, B], format="csc")
        rows = np.union1d(xs, stacked(np.unique(both.indices // states), states))
        compact = (both.data, np.searchsorted(rows, both.indices), both.indptr)
        effects = sp.csc_array(compact, shape=(len(rows), both.shape[1])).toarray()
    else:
        rows, effects = np.arange(len(A)), np.hstack([A, B])
    inside = np.isin(rows, xs)
    return effects[inside], effects[~inside].reshape(-1, states, effects.shape[1])


def _local_gain(
    inside: np.ndarray, outside: np.ndarray, Q: np.ndarray, R: np.ndarray, lookahead: int
) -> np.ndarray:
    """Riccati steps in which state that leaks out costs what it does inside, on average."""
    order, F = len(Q), outside.shape[1]
    flat = outside.reshape(len(outside), F * inside.shape[1])
    leaks = (flat.T @ flat).reshape(F, -1, F, inside.shape[1]).transpose(1, 3, 0, 2).copy()
    P = Q
    for _ in range(lookahead):
        average = np.einsum("nfng->fg", P.reshape(-1, F, order // F, F)) * (F / order)
        value = inside.T @ P @ inside + np.tensordot(leaks, average)
        gain = -np.linalg.solve(R + value[order:, order:], value[order:, :order])
        P = Q + value[:order, :order] + value[:order, order:] @ gain
        P = (P + P.T) / 2
    return np.asarray(gain)
