"""Weights on pairs of nodes. Node ``i`` forms the signals

    s_i = Σ_j K_ij x_j

from the nodes ``j`` within some hops of it. Each ``x_j`` is relayed to it along a shortest path.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from graphlqr.numerics.operator import Operator
from graphlqr.thresholds import SPARSE_GAIN_FROM


@dataclass(frozen=True, eq=False)
class Relay:
    """A block-sparse matrix ``K``, with a block for each pair of a listener and a source."""

    pairs: Tensor
    """(2, pairs): the listeners, in ascending order, and then the sources."""
    gains: Tensor
    """(pairs, signals, width): ``K_ij``. It is zero where ``j`` is out of ``i``'s reach."""
    shape: tuple[int, int]
    """The numbers of listeners and of sources."""
    hops: int

    def __call__(self, x: Tensor) -> Tensor:
        """(batch, sources, width) → (batch, listeners, signals)."""
        listeners, sources = self.shape
        if self.gains.numel() >= SPARSE_GAIN_FROM and torch.is_inference_mode_enabled():
            return self._product(x.flatten(1)).unflatten(1, (listeners, -1))
        by_source = x.reshape(x.shape[0], sources, self.gains.shape[2])
        terms = (by_source.index_select(1, self.pairs[1]).unsqueeze(2) * self.gains).sum(-1)
        zeros = terms.new_zeros(x.shape[0], listeners, self.gains.shape[1])
        return zeros.scatter_add(1, self.pairs[0, :, None].expand_as(terms), terms)

    def matrix(self) -> sp.csr_array:
        """``K`` on the flattened signals."""
        listeners, sources = self.pairs.numpy(force=True)
        starts = np.searchsorted(listeners, np.arange(self.shape[0] + 1))
        shape = np.multiply(self.shape, self.gains.shape[1:])
        return sp.bsr_array((self.gains.numpy(force=True), sources, starts), tuple(shape)).tocsr()

    @cached_property
    def _product(self) -> Operator:
        return Operator(self.matrix())
