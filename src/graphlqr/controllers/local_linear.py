"""Linear controllers in which a node weighs what it hears from each node within ``hops``."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law
from graphlqr.systems.graphs import reach
from graphlqr.systems.system import System


class LocalLinear(Controller):
    """``u_i = Σ_j gains[(i, j)] x_j``, over the pairs ``(i, j)`` in ``pairs``.

    A signal is relayed along shortest paths, so it crosses one link for each node that needs it.
    """

    is_linear = True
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
        """Blocks (pairs, D, C) as a dense matrix on stacked vectors."""
        empty = blocks.new_zeros(self.nodes, self.nodes, *blocks.shape[1:])
        full = empty.index_put((self.pairs[0], self.pairs[1]), blocks)
        return full.transpose(1, 2).reshape(self.nodes * blocks.shape[1], -1)

    def as_blocks(self, matrix: np.ndarray) -> Tensor:
        """The blocks of a dense matrix that lie on the pairs."""
        by_node = matrix.reshape(self.nodes, len(matrix) // self.nodes, self.nodes, -1)
        return torch.from_numpy(by_node)[self.pairs[0], :, self.pairs[1]]


def stacked(nodes: np.ndarray, per_node: int) -> np.ndarray:
    """The entries of a stacked vector that belong to these nodes."""
    return np.asarray((nodes[:, None] * per_node + np.arange(per_node)).ravel())
