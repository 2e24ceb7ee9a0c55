"""Gains that each node works out from the model of its neighbourhood, blended by shared weights."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from graphlqr.controllers.base import ANY_NODES, Timing
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.long_run_gain import best_weights, can_design_exactly, node_reads
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.numerics.structured import Row
from graphlqr.systems.features import Feature
from graphlqr.systems.graphs import reach
from graphlqr.systems.layout import Slots
from graphlqr.systems.routes import routes
from graphlqr.systems.system import System, remembered
from graphlqr.systems.timescale import PAPER_HORIZON
from graphlqr.systems.wires import augmented, pair_wires

NODE_LIMIT = 100_000
_LOOKAHEAD = 20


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
    transfers, supports, by_kind = True, ANY_NODES | {Feature.LINK_DELAY}, True
    opinions: Tensor
    distances: Tensor

    def __init__(
        self, system: System, hops: NonNegativeInt = 3, lookahead: PositiveInt | None = None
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
        opinions = _opinions(system, hops, lookahead or _LOOKAHEAD)
        self.register_buffer("opinions", torch.tensor(opinions), persistent=False)
        self.blend = nn.Parameter(torch.full((hops + 1, 2, self.inputs, self.states), 0.5))

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        slow = timing.long_run and timing.steps > PAPER_HORIZON
        return {"lookahead": timing.steps if slow else _LOOKAHEAD}, None

    def warm_start(self, system: System) -> bool:
        if not can_design_exactly(system):
            return False
        plant = augmented(system, pair_wires(system, self.layout, 0, routes(system, self.hops)))
        opinions, distances, rows = self.opinions.numpy(), self.distances.numpy(), {}
        for place in self.layout.u.places:
            node, slot = divmod(int(place), self.inputs)
            own, (columns, signals) = (
                np.arange(*self.within.indptr[node : node + 2]),
                node_reads(plant, node),
            )
            by_pair = signals[: len(own) * self.states].reshape(len(own), self.states, len(columns))
            reads = np.zeros((self.hops + 1, 2, self.states, len(columns)))
            np.add.at(reads, distances[own], opinions[own, :, slot, :, None] * by_pair[:, None])
            rows[int(place)] = Row(
                columns, reads.reshape(2 * (self.hops + 1) * self.states, len(columns)), slot
            )
        by_input = self.blend.data.permute(2, 0, 1, 3)
        found = best_weights(plant, rows, [list(by_input.flatten(1).numpy().copy())])
        if found is not None:
            by_input.copy_(torch.tensor(np.array(found.weights)).reshape(by_input.shape))
        return found is not None

    def gains(self) -> Tensor:
        return (self.blend.index_select(0, self.distances) * self.opinions).sum(1)

    def gain(self) -> Tensor | None:
        return self.as_matrix(self.gains()) if self.is_dense else None


@remembered
def _opinions(system: System, hops: int, lookahead: int) -> np.ndarray:
    """(pairs, 2, G, F): the listener's, then the speaker's."""
    layout, within = system.layout(by_kind=True), reach(system.links, hops)
    A, B = (m if system.is_dense else sp.csc_array(m) for m in (system.A, system.B))
    own, of_others = np.zeros((2, within.nnz, layout.u.width, layout.x.width))
    for node in range(system.nodes):
        span = slice(*within.indptr[node : node + 2])
        near = within.indices[span]
        xs, us, me = layout.x.of(near), layout.u.of(near), np.searchsorted(near, node)
        if not len(xs) or not len(us):
            continue
        x, u = (_among(slots, near) for slots in (layout.x, layout.u))
        weights = dense(system.Q[xs][:, xs]), dense(system.R[us][:, us])
        gain = _local_gain(*_effects(A[:, xs], B[:, us], near, layout.x), *weights, x, lookahead)
        by_node = x.spread(u.spread(gain.T).transpose(1, 2, 0))
        own[span], of_others[span] = by_node[me].transpose(1, 0, 2), by_node[:, :, me]
    # Entry (j, i) of ``of_others`` is about pair (i, j). On a directed graph j may not know i.
    numbered = sp.csr_array((np.arange(1, within.nnz + 1), within.indices, within.indptr))
    listeners, speakers = within.nonzero()
    mirror = np.asarray(numbered[speakers, listeners])
    return np.stack([own, np.where(mirror[:, None, None], of_others[mirror - 1], own)], axis=1)


def _among(slots: Slots, nodes: np.ndarray) -> Slots:
    """The slots of these nodes alone."""
    taken = slots.entries[nodes].ravel() >= 0
    return Slots(len(nodes), slots.width, None if taken.all() else np.flatnonzero(taken))


def _effects(A: Matrix, B: Matrix, near: np.ndarray, slots: Slots) -> tuple[np.ndarray, np.ndarray]:
    """``[A B]``'s rows inside the neighbourhood, and those of the nodes outside, (nodes, F, ·)."""
    both = sp.hstack([A, B], format="coo") if sp.issparse(A) else sp.coo_array(np.hstack([A, B]))
    owners, places = np.divmod(slots.places[both.row], slots.width)
    nodes = np.union1d(near, owners)
    effects = np.zeros((len(nodes), slots.width, both.shape[1]))
    effects[np.searchsorted(nodes, owners), places, both.col] = both.data
    inside = np.isin(nodes, near)
    return effects[inside][slots.entries[near] >= 0], effects[~inside]


def _local_gain(
    inside: np.ndarray,
    outside: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    slots: Slots,
    lookahead: int,
) -> np.ndarray:
    """Riccati steps in which state that leaks out costs what it does inside, on average."""
    order, F = len(Q), slots.width
    flat = outside.reshape(len(outside), F * inside.shape[1])
    leaks = (flat.T @ flat).reshape(F, -1, F, inside.shape[1]).transpose(1, 3, 0, 2).copy()
    taken = slots.entries >= 0
    pairs = taken[:, :, None] & taken[:, None, :]
    shares = pairs / pairs.sum(axis=0).clip(min=1)
    # A kind of node that the neighbourhood lacks is charged like the average state in it.
    strangers = np.diag(~taken.any(axis=0)) / order
    P, gain = Q, np.zeros((len(R), order))
    for _ in range(lookahead):
        blocks = P[slots.entries[:, :, None], slots.entries[:, None, :]]
        average = (blocks * shares).sum(axis=0) + np.trace(P) * strangers
        value = inside.T @ P @ inside + np.tensordot(leaks, average)
        gain = -np.linalg.solve(R + value[order:, order:], value[order:, :order])
        previous, P = P, Q + value[:order, :order] + value[:order, order:] @ gain
        P = (P + P.T) / 2
        # The cost of a mode that the neighbourhood cannot hold grows without end.
        size = np.abs(P).max()
        if np.abs(P - previous).max() <= 1e-13 * size or size > 1e12 * np.abs(Q).max():
            break
    return np.asarray(gain)
