"""The one description of a distributed law. The kernel, the provers and the exporters read it.

Let ``X`` have a row for each node: its measurements, and then its memory. A law is a series of
graph filters with a nonlinearity between them, and perhaps a linear path beside them:

    Z_0 = Σ_k SᵏX H_0[k],    Z_l = Σ_k Sᵏ σ(Z_{l−1}) H_l[k],    U = Z_last + Σ_k SᵏX L[k].

Each row of ``U`` holds a node's inputs, and then its next memory. Each product with the support
``S`` is one round of messages between neighbours (Gama and Sojoudi 2022, section 3).

In place of filters, a law may begin with weights on pairs of nodes, ``s_i = Σ_j K_ij x_j``. The
first entries of ``s_i`` are then the linear path, and a network that all nodes share may add
``σ(s_i H_0) H_1`` to them. With biases, each node has its own, and ``σ(z)`` becomes
``σ(z + b) − σ(b)``. Or the whole law may be a user's own functions (``laws.passing``).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from graphlqr.laws.passing import Exchange, Passing
from graphlqr.laws.relay import Relay
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.operator import Operator, shifts


class Shallow(NamedTuple):
    """At most one hidden layer: ``U = σ(Σ_k SᵏX hidden[k]) readout + Σ_k SᵏX linear[k]``.

    The leading axis has length 1 for weights that all nodes share, else N. A missing hidden layer
    has H = 0, and a missing linear path has no taps.
    """

    hidden: Tensor
    """(1 or N, taps, F, H)"""
    readout: Tensor
    """(1 or N, H, G)"""
    linear: Tensor
    """(1 or N, taps or 0, F, G)"""


@dataclass(frozen=True, eq=False)
class NodeLaw:
    """The weights of the equations above. They are a controller's own, so gradients reach it."""

    layers: tuple[Tensor, ...] = ()
    """``H_l``, each (1 or N, taps, features in, features out): for all nodes, or for each."""
    nonlinearity: str = "identity"
    support: Callable[[Tensor], Tensor] = torch.zeros_like
    """Multiplies by ``S``. It is an ``Operator``, unless the law has no use for it."""
    linear: Tensor | None = None
    """``L``, with the taps of the first layer."""
    relay: Relay | None = None
    """``K``. With it, the layers are none, or two that have one tap."""
    biases: Tensor | None = None
    """(N, features), for the network behind a relay. Without them, all nodes share its layers."""
    passing: Passing | None = None
    """With it, there are no layers and no relay."""
    memory: int = 0
    unsent: int = 0
    """How many columns of ``X``, from the first, have no weight at other nodes and are not sent."""
    predictor: Relay | None = None
    """For system level synthesis. What it predicts from the memory is taken off the measurements,
    and the memory holds the latest of these differences."""
    is_centralised: bool = False
    """Whether it describes a single node, which has all the plant's measurements and inputs."""
    is_behind_wires: bool = False
    """Whether the plant measures what has arrived at each node. ``laws.network`` explains."""

    @property
    def is_linear(self) -> bool:
        if self.passing is not None:
            return all(each.is_linear for each in self.passing.rounds)
        return self.nonlinearity == "identity" or len(self.layers) < 2

    @property
    def is_shared_filter(self) -> bool:
        """Whether it is the paper's GNN: filters that all nodes share, with no memory."""
        is_plain = self.relay is None and self.passing is None
        is_plain = is_plain and not (self.memory or self.is_centralised)
        filters = self.layers if self.linear is None else (*self.layers, self.linear)
        return is_plain and all(len(taps) == 1 for taps in filters)

    @property
    def has_known_links(self) -> bool:
        """Whether the matrix behind every shift can be read."""
        return isinstance(self.support, Operator) or all(h.shape[1] == 1 for h in self.layers)

    @property
    def exchanges(self) -> list[tuple[int, int]]:
        """The taps or slots, and the width of what is sent, for each later layer that sends."""
        if self.passing is not None:
            return [(self.passing.links.slots, len(each.sent)) for each in self.passing.rounds[1:]]
        return [(layer.shape[1], layer.shape[2]) for layer in self.layers[1:] if layer.shape[1] > 1]

    def rounds_of(self, taps: int) -> int:
        """How many rounds of messages one of the ``exchanges`` takes."""
        return taps - 1 if self.passing is None else 1

    @property
    def message_sizes(self) -> list[int]:
        """With no relay: how many numbers cross a link in each round."""
        if self.passing is not None:
            return [len(each.sent) for each in self.passing.rounds]
        _, taps, width, _ = self.layers[0].shape
        exchanges = [(taps, width - self.unsent), *self.exchanges]
        return [size for taps, size in exchanges for _ in range(taps - 1)]

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Measurements (batch, N, F) and memory → inputs (batch, N, G) and the next memory."""
        if self.predictor is not None:
            differences = torch.cat([x - self.predictor(memory), memory], dim=-1)
            return self.outputs(differences), differences[..., : self.memory]
        if not self.memory:
            return self.outputs(x), memory
        outputs = self.outputs(torch.cat([x, memory], dim=-1))
        return outputs[..., : -self.memory], outputs[..., -self.memory :]

    def outputs(self, signal: Tensor, exchange: Exchange | None = None) -> Tensor:
        """``U`` from ``X``. ``exchange`` stands in for a network that is not ideal."""
        if self.passing is not None:
            return self.passing.outputs(signal, exchange)
        if self.relay is not None:
            signal = self.relay(signal)
        if not self.layers:
            return signal
        shifted = shifts(self.support, signal, self.layers[0].shape[1])
        hidden = _weighted(shifted, self.layers[0])
        for layer in self.layers[1:]:
            hidden = self._activated(hidden)
            if exchange is not None and layer.shape[1] > 1:
                hidden = exchange(hidden, layer.shape[1])
            else:
                hidden = shifts(self.support, hidden, layer.shape[1])
            hidden = _weighted(hidden, layer)
        if self.relay is not None:
            return hidden + signal[..., : hidden.shape[-1]]
        if self.linear is not None:
            return hidden + _weighted(shifted, self.linear)
        return hidden

    def _activated(self, hidden: Tensor) -> Tensor:
        apply = NONLINEARITIES[self.nonlinearity].apply
        return (
            apply(hidden)
            if self.biases is None
            else apply(hidden + self.biases) - apply(self.biases)
        )

    def collapsed(self) -> "NodeLaw":
        """The same law, with shared filters that have no nonlinearity between them made one."""
        if not (self.is_linear and self.is_shared_filter):
            return self
        taps = in_series([layer[0] for layer in self.layers])
        if self.linear is not None:
            taps = taps + _padded(self.linear[0], 0, len(taps))
        return replace(self, layers=(taps[None],), linear=None)

    def shallow(self) -> Shallow | None:
        """The same law as one hidden layer, if it is no more than that."""
        law = self.collapsed()
        if law.biases is not None:
            return None
        if law.relay is not None:
            return law._with_dense_gains(law.relay)
        if law.is_centralised or law.exchanges or not 1 <= len(law.layers) <= 2:
            return None
        first = law.layers[0]
        if len(law.layers) == 1:
            return Shallow(first[..., :0], first[:, 0, :0], first)
        readout = law.layers[1][:, 0]
        no_path = first.new_zeros(len(first), 0, first.shape[2], readout.shape[2])
        parts = (first, readout, no_path if law.linear is None else law.linear)
        # Readers tell shared weights from the first part alone, so all must agree.
        groups = max(map(len, parts))
        return Shallow(*(part.expand(groups, *part.shape[1:]) for part in parts))

    def after_relay(self) -> Shallow:
        """What a node makes of the signals ``s`` of its relay."""
        assert self.relay is not None
        path = torch.eye(self.relay.gains.shape[1]).to(self.relay.gains)
        if not self.layers:
            return Shallow(path[None, None, :, :0], path[None, :0], path[None, None])
        hidden, readout = self.layers
        return Shallow(hidden, readout[:, 0], path[None, None, :, : readout.shape[-1]])

    def _with_dense_gains(self, relay: Relay) -> Shallow | None:
        """Behind wires a node's sources are its own measurements, so ``K`` is one more layer."""
        if not (self.is_behind_wires and relay.gains.numel()):
            return None
        nodes, sources = relay.shape
        zeros = relay.gains.new_zeros(sources, *relay.gains.shape[1:])
        by_source = zeros.index_add(0, relay.pairs[1], relay.gains)
        gains = by_source.mT.reshape(nodes, 1, -1, relay.gains.shape[1])
        hidden, readout, _ = self.after_relay()
        return Shallow(
            gains @ hidden, readout.expand(nodes, -1, -1), gains[..., : readout.shape[2]]
        )


def in_series(filters: list[Tensor]) -> Tensor:
    """The taps of filters (taps, in, out) that follow one another: the convolution of theirs."""
    taps = filters[0]
    for following in filters[1:]:
        length = len(taps) + len(following) - 1
        # A matrix product would round differently in stacks of different sizes.
        products = [(taps.unsqueeze(-2) * tap.T).sum(-1) for tap in following]
        terms = [_padded(product, k, length) for k, product in enumerate(products)]
        taps = sum(terms[1:], terms[0])
    return taps


def _padded(taps: Tensor, before: int, length: int) -> Tensor:
    return pad(taps, (0, 0, 0, 0, before, length - before - len(taps)))


def _weighted(shifted: Tensor, layer: Tensor) -> Tensor:
    """(batch, N, taps·in) → (batch, N, out)."""
    if len(layer) == 1:
        return shifted @ layer.flatten(0, 2)
    return (shifted.transpose(0, 1) @ layer.flatten(1, 2)).transpose(0, 1)
