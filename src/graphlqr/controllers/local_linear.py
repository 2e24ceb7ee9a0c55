"""Linear controllers in which a node weighs what it hears from each node within ``hops``."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, Law
from graphlqr.numerics.structured import Row, gain_of
from graphlqr.systems.graphs import reach
from graphlqr.systems.layout import Slots
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.system import System


class LocalLinear(Controller):
    """``u_i = Σ_j gains[(i, j)] x_j``, over the pairs ``(i, j)`` in ``pairs``.

    A signal is relayed along shortest paths, so it crosses one link for each node that needs it.
    """

    is_linear, supports = True, ANY_NODES
    hops: int
    pairs: Tensor
    """(2, pairs): listeners, then speakers."""
    heard: Tensor
    """Whether the pair is still within reach: stored pairs may outlive their links."""

    def __init__(self, system: System, hops: int, stores_pairs: bool = True) -> None:
        super().__init__(system)
        self.hops, self.links, self.within = hops, system.links, reach(system.links, hops)
        pairs = torch.from_numpy(np.array(self.within.nonzero(), dtype=np.int64))
        self.register_buffer("pairs", pairs, persistent=stores_pairs)
        self._listen()

    def _listen(self) -> None:
        listeners, speakers = self.pairs.numpy(force=True)
        heard = np.asarray(self.within[listeners, speakers]) > 0
        self.register_buffer("heard", torch.from_numpy(heard)[:, None, None], persistent=False)
        self.messages = int((heard & (listeners != speakers)).sum()) * self.states

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        if "pairs" in weights:
            self.pairs = self.pairs[:, :0]
        super().load_weights(weights)
        self._listen()

    def gains(self) -> Tensor:
        """(pairs, G, F), or for a controller with memory (pairs, G, F + memory)."""
        raise NotImplementedError

    def mix(self, blocks: Tensor, signal: Tensor) -> Tensor:
        """Blocks (pairs, D, C) on a signal (batch, N, C) → (batch, N, D)."""
        terms = (signal.index_select(1, self.pairs[1]).unsqueeze(2) * blocks).sum(-1)
        empty = terms.new_zeros(signal.shape[0], self.nodes, blocks.shape[1])
        return empty.scatter_add(1, self.pairs[0, :, None].expand_as(terms), terms)

    def law(self) -> Law:
        gains = self.gains() * self.heard
        return lambda x, memory: (self.mix(gains, x), memory)

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.law()(x, memory)

    def forward(self, x: Tensor) -> Tensor:
        return self.step(x, self.initial_memory(x))[0]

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

    def free_rows(self, system: System, ignored: np.ndarray) -> list[Row]:
        """Each input may weigh every state in reach, but none of these marginal modes."""
        x, rows = well_scaled(system).frame.x, []
        ignored = ignored[np.argsort(x.order)]
        for index, node in enumerate(system.input_owners):
            columns = self.layout.x.of(self.neighbourhood(node))
            reads, own = np.eye(len(columns)), ignored[columns]
            if own.size and np.abs(own).max() > 1e-12:
                reads -= own @ np.linalg.pinv(own, 1e-10)
                reads[np.abs(reads) < 1e-12] = 0
                reads *= x.sizes[columns, None] / x.sizes[columns]
            rows.append(Row(columns, reads, index))
        return rows

    def cut(self, system: System, gain: np.ndarray) -> np.ndarray:
        """A centralised gain within reach. It stays blind to modes that cost nothing."""
        if not (unseen := marginal_modes(system).unseen).size:
            return self.as_matrix(self.as_blocks(gain)).numpy()
        rows = self.free_rows(system, unseen)
        own = [entries[row.columns] for entries, row in zip(gain, rows, strict=True)]
        return gain_of(rows, own, system.order)

    def entry_count(self, rows: Slots) -> int:
        """The entries on the pairs of a matrix from states to ``rows``, empty slots left out."""
        listeners, speakers = self.pairs.numpy(force=True)
        heights, widths = ((slots.entries >= 0).sum(axis=1) for slots in (rows, self.layout.x))
        return int(heights[listeners] @ widths[speakers])
