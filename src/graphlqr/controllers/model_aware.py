"""Gains that each node works out from the model of its neighbourhood, blended by shared weights."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from graphlqr.controllers.base import ANY_NODES, Timing
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.design.local_lqr import LOOKAHEAD, local_gains
from graphlqr.design.long_run_gain import best_weights, can_design_exactly, node_reads
from graphlqr.numerics.structured import Row
from graphlqr.systems.augmented import augmented
from graphlqr.systems.features import Feature
from graphlqr.systems.graphs import reach
from graphlqr.systems.routes import routes
from graphlqr.systems.system import System
from graphlqr.systems.timescale import PAPER_HORIZON
from graphlqr.systems.wires import pair_wires
from graphlqr.thresholds import DENSE_COPY_LIMIT


class ModelAware(LocalLinear):
    """Each node solves the LQR problem of the nodes within ``hops`` of it.

    That gives two estimates of the gain from ``x_j`` to ``u_i``: node ``i``'s and node ``j``'s.
    The controller is their weighted sum, with one trained weight for each estimate, distance and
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
    local_gains: Tensor
    distances: Tensor

    def __init__(
        self, system: System, hops: NonNegativeInt = 3, lookahead: PositiveInt | None = None
    ) -> None:
        super().__init__(system, hops, stores_pairs=False)
        self.is_dense = system.is_dense and system.order <= DENSE_COPY_LIMIT
        listeners, speakers = self.pairs.numpy()
        nearer = sum((reach(self.links, h) for h in range(hops)), 0 * self.within)
        distances = hops - np.asarray(nearer[listeners, speakers], dtype=np.int64)
        self.register_buffer("distances", torch.from_numpy(distances), persistent=False)
        found = local_gains(system, hops, lookahead or LOOKAHEAD)
        self.register_buffer("local_gains", torch.from_numpy(found), persistent=False)
        self.blend = nn.Parameter(torch.full((hops + 1, 2, self.inputs, self.states), 0.5))

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        slow = timing.long_run and timing.steps > PAPER_HORIZON
        return {"lookahead": timing.steps if slow else LOOKAHEAD}, None

    @classmethod
    def recipe_for(cls, options: Mapping[str, Any], system: System) -> Mapping[str, Any]:
        """A grid's local models miss more, so their blend has further to go."""
        return cls.recipe if system.circuit is None else {**cls.recipe, "max_epochs": 15}

    def warm_start(self, system: System) -> bool:
        if not can_design_exactly(system):
            return False
        plant = augmented(system, pair_wires(system, self.layout, 0, routes(system, self.hops)))
        views, distances, rows = self.local_gains.numpy(), self.distances.numpy(), {}
        for place in self.layout.u.places:
            node, slot = divmod(int(place), self.inputs)
            own, (columns, signals) = (
                np.arange(*self.within.indptr[node : node + 2]),
                node_reads(plant, node),
            )
            by_pair = signals[: len(own) * self.states].reshape(len(own), self.states, len(columns))
            reads = np.zeros((self.hops + 1, 2, self.states, len(columns)))
            np.add.at(reads, distances[own], views[own, :, slot, :, None] * by_pair[:, None])
            rows[int(place)] = Row(
                columns, reads.reshape(2 * (self.hops + 1) * self.states, len(columns)), slot
            )
        by_input = self.blend.data.permute(2, 0, 1, 3)
        found = best_weights(plant, rows, [list(by_input.flatten(1).numpy().copy())])
        if found is not None:
            by_input.copy_(torch.tensor(np.array(found.weights)).reshape(by_input.shape))
        return found is not None

    def gains(self) -> Tensor:
        return (self.blend.index_select(0, self.distances) * self.local_gains).sum(1)

    def gain(self) -> Tensor | None:
        return self.as_matrix(self.gains()) if self.is_dense else None
