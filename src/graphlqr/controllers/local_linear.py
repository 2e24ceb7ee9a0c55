"""The base of the controllers that have a weight on each pair of nodes within ``hops``."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.structured import StructuredController
from graphlqr.laws.node_law import NodeLaw
from graphlqr.laws.relay import Relay
from graphlqr.numerics.structured import ignoring
from graphlqr.systems.graphs import reach
from graphlqr.systems.layout import Slots
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.standard import Frame, well_scaled
from graphlqr.systems.system import System


class LocalLinear(StructuredController):
    """``u_i = Σ_j gains[(i, j)] x_j``, over the pairs ``(i, j)`` in ``pairs``.

    A signal is relayed along shortest paths, so it crosses one link for each node that needs it.
    """

    is_linear = True
    hops: int
    pairs: Tensor
    """(2, pairs): listeners, then speakers."""
    within_reach: Tensor | None
    """Stored pairs may outlive their links. ``None`` if all are still within reach."""

    def __init__(self, system: System, hops: int, stores_pairs: bool = True) -> None:
        super().__init__(system)
        self.hops, self.links, self.within = hops, system.links, reach(system.links, hops)
        pairs = torch.from_numpy(np.array(self.within.nonzero(), dtype=np.int64))
        self.register_buffer("pairs", pairs, persistent=stores_pairs)
        self._count_links()

    @property
    def message_size(self) -> int:
        return self.states

    def _count_links(self) -> None:
        listeners, speakers = self.pairs.numpy(force=True)
        is_near = np.asarray(self.within[listeners, speakers]) > 0
        mask = None if is_near.all() else torch.from_numpy(is_near)[:, None, None]
        self.register_buffer("within_reach", mask, persistent=False)
        self.link_count = int((is_near & (listeners != speakers)).sum())
        self.messages = self.link_count * self.message_size

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        if "pairs" in weights:
            self.pairs = self.pairs[:, :0]
        super().load_weights(weights)
        self._count_links()

    def gains(self) -> Tensor:
        """``K_ij``, (pairs, G + memory, F + memory)."""
        raise NotImplementedError

    def relay(self, gains: Tensor) -> Relay:
        """These blocks on the pairs that are still within reach."""
        if self.within_reach is not None:
            gains = gains * self.within_reach
        return Relay(self.pairs, gains, (self.nodes, self.nodes), self.hops)

    def structure(self) -> NodeLaw:
        return NodeLaw(relay=self.relay(self.gains()), memory=self.memory_size)

    def stacking_shape(self) -> tuple[object, ...]:
        """The number of pairs is no part of it, since a stack pads them."""
        return tuple(weight.shape[1:] for weight in self.parameters())

    def in_user_units(
        self, weights: Mapping[str, np.ndarray], frame: Frame
    ) -> dict[str, np.ndarray] | None:
        if self.memory_size:
            return None
        listeners, sources = self.pairs.numpy()
        of_inputs = self.layout.u.spread(frame.u.sizes)[listeners, :, None]
        of_measurements = self.layout.x.spread(frame.y.sizes)[sources, None]
        blocks = weights.keys() & {"gains", "blocks"}
        return {**weights, **{n: weights[n] * of_inputs / of_measurements for n in blocks}}

    def as_matrix(self, blocks: Tensor) -> Tensor:
        """Gains (pairs, G, F) as a dense matrix on the plant's flat vectors."""
        empty = blocks.new_zeros(self.nodes, self.nodes, *blocks.shape[1:])
        full = empty.index_put((self.pairs[0], self.pairs[1]), blocks)
        by_state = self.state_wiring.collect(full.transpose(1, 2))
        return self.input_wiring.collect(by_state.permute(2, 0, 1)).T

    def as_blocks(self, matrix: np.ndarray, rows: Slots | None = None) -> Tensor:
        """The blocks on the pairs of a dense matrix from states to inputs, or to other ``rows``."""
        by_row = (rows or self.layout.u).spread(matrix.T)
        by_node = self.layout.x.spread(by_row.transpose(1, 2, 0))
        return torch.tensor(by_node)[self.pairs[0], :, self.pairs[1]]

    def neighbourhood(self, node: int) -> np.ndarray:
        return np.asarray(self.within.indices[slice(*self.within.indptr[node : node + 2])])

    def cut(self, system: System, gain: np.ndarray) -> np.ndarray:
        """A centralised gain within reach. It stays blind to modes that cost nothing."""
        gain, x = self.as_matrix(self.as_blocks(gain)).numpy().copy(), well_scaled(system).frame.x
        unseen = marginal_modes(system).unseen[np.argsort(x.order)]
        if not unseen.size:
            return gain
        for row, node in zip(gain, system.input_owners, strict=True):
            near = self.layout.x.of(self.neighbourhood(node))
            row[near] = (row[near] * x.sizes[near]) @ ignoring(unseen[near]) / x.sizes[near]
        return gain

    def entry_count(self, rows: Slots, memory: int = 0) -> int:
        """The entries on the pairs of a matrix from states to ``rows``, empty slots left out."""
        listeners, speakers = self.pairs.numpy(force=True)
        heights, widths = (
            (slots.entries >= 0).sum(axis=1) + memory for slots in (rows, self.layout.x)
        )
        return int(heights[listeners] @ widths[speakers])
