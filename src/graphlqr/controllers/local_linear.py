"""Linear controllers in which a node weighs what it hears from each node within ``hops``."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from graphlqr.controllers.base import ANY_NETWORK, Controller, Law
from graphlqr.controllers.operator import Operator
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.structured import ignoring
from graphlqr.systems.graphs import reach
from graphlqr.systems.layout import Slots
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.system import System

_DENSE_PAIRS = 20_000


class LocalLinear(Controller):
    """``u_i = Σ_j gains[(i, j)] x_j``, over the pairs ``(i, j)`` in ``pairs``.

    A signal is relayed along shortest paths, so it crosses one link for each node that needs it.
    """

    is_linear, supports = True, ANY_NETWORK
    trains_pointwise = False
    """Whether a penalty on the loop may see it as one layer at each node."""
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

    @property
    def message_size(self) -> int:
        return self.states

    def _listen(self) -> None:
        listeners, speakers = self.pairs.numpy(force=True)
        heard = np.asarray(self.within[listeners, speakers]) > 0
        self.register_buffer("heard", torch.from_numpy(heard)[:, None, None], persistent=False)
        self.link_count = int((heard & (listeners != speakers)).sum())
        self.messages = self.link_count * self.message_size

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        if "pairs" in weights:
            self.pairs = self.pairs[:, :0]
        super().load_weights(weights)
        self._listen()

    def gains(self) -> Tensor:
        """(pairs, G + memory, F + memory), unless a subclass has a law of its own."""
        raise NotImplementedError

    def network(self) -> tuple[Tensor, Tensor] | None:
        """``hidden`` and ``readout`` of a network that all nodes share, if there is one.

        The gains then give signals ``s``, and the input is ``s[:G] + σ(s hidden) readout``.
        """
        return None

    def mix(self, blocks: Tensor, signal: Tensor) -> Tensor:
        """Blocks (pairs, D, C) on a signal (batch, N, C) → (batch, N, D)."""
        terms = (signal.index_select(1, self.pairs[1]).unsqueeze(2) * blocks).sum(-1)
        empty = terms.new_zeros(signal.shape[0], self.nodes, blocks.shape[1])
        return empty.scatter_add(1, self.pairs[0, :, None].expand_as(terms), terms)

    def mixer(self, blocks: Tensor) -> Callable[[Tensor], Tensor]:
        """``mix`` with these blocks. A long simulation gets them as one sparse matrix."""
        if len(blocks) * blocks[0].numel() < _DENSE_PAIRS or not torch.is_inference_mode_enabled():
            return partial(self.mix, blocks)
        listeners, speakers = self.pairs.numpy()
        starts = np.searchsorted(listeners, np.arange(self.nodes + 1))
        shape = (self.nodes * blocks.shape[1], self.nodes * blocks.shape[2])
        product = Operator(sp.bsr_array((blocks.numpy(), speakers, starts), shape=shape))
        return lambda signal: product(signal.flatten(1)).unflatten(1, (self.nodes, -1))

    def law(self) -> Law:
        mix = self.mixer(self.gains() * self.heard)
        if (network := self.network()) is not None:
            activate = NONLINEARITIES[self.nonlinearity or "identity"].apply

            def through(x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
                signals = mix(x)
                u = signals[..., : self.inputs] + activate(signals @ network[0]) @ network[1]
                return u, memory

            return through
        if not self.memory_size:
            return lambda x, memory: (mix(x), memory)

        def step(x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            both = mix(torch.cat([x, memory], dim=-1))
            return both[..., : self.inputs], both[..., self.inputs :]

        return step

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

    def cut(self, system: System, gain: np.ndarray) -> np.ndarray:
        """A centralised gain within reach. It stays blind to modes that cost nothing."""
        gain, x = self.as_matrix(self.as_blocks(gain)).numpy().copy(), well_scaled(system).frame.x
        unseen = marginal_modes(system).unseen[np.argsort(x.order)]
        for row, node in zip(gain, system.input_owners, strict=True) if unseen.size else ():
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
