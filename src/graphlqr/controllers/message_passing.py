"""Networks that are no convolutions: message passing and attention, each beside a graph filter.

In round ``r`` a node's signal is ``[X, SX, ..., SʳX, h]``, where ``h`` is what the network made of
the round before. The network reads ``z = [SʳX, h]``, and only ``z`` is sent. After the last round

    U = Σ_k SᵏX H[k] + h.

Here ``S`` is without its diagonal. Nothing has a bias that could move the origin, so both can be
proved stable. They use only what a user's own ``NodeController`` may.
"""

from dataclasses import replace

import scipy.sparse as sp
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from graphlqr.controllers.node_controller import NodeController
from graphlqr.design.linear_start import best_filter
from graphlqr.systems.system import System


class _BesideAFilter(NodeController):
    """A subclass says what the network takes from a link, and what it makes of their sum."""

    def __init__(self, system: System, rounds: int, features: int, signals: int) -> None:
        super().__init__(system)
        self.rounds = rounds
        self.widths = [self.states, *[self.states + signals] * (rounds - 1)]
        """Of ``z``, in each round."""
        self.hidden = _layers([width + self.states + features for width in self.widths], features)
        self.readouts = nn.ModuleList(
            nn.Linear(features, width, bias=False)
            for width in [*[signals] * (rounds - 1), self.inputs]
        )
        self.filter = nn.Linear((rounds + 1) * self.states, self.inputs, bias=False)
        nn.init.zeros_(self.filter.weight)

    def on_link(self, own: Tensor, other: Tensor, weight: Tensor, round: int) -> Tensor:
        raise NotImplementedError

    def pooled(self, total: Tensor) -> Tensor:
        return total

    def message(self, own: Tensor, other: Tensor, weight: Tensor, round: int = 0) -> Tensor:
        own, other = own[..., round * self.states :], other[..., round * self.states :]
        shift = weight * other[..., : self.states]
        return torch.cat([shift, self.on_link(own, other, weight, round)], dim=-1)

    def update(self, own: Tensor, received: Tensor, round: int = 0) -> Tensor:
        shift, total = received[..., : self.states], received[..., self.states :]
        seen = torch.cat([own[..., round * self.states :], shift, self.pooled(total)], dim=-1)
        result: Tensor = self.readouts[round](torch.tanh(self.hidden[round](seen)))
        shifts = torch.cat([own[..., : (round + 1) * self.states], shift], dim=-1)
        if round < self.rounds - 1:
            return torch.cat([shifts, result], dim=-1)
        return result + torch.as_tensor(self.filter(shifts))

    @torch.no_grad()
    def warm_start(self, system: System) -> bool:
        """The filter starts as the best one, and the network as zero."""
        if system.S.diagonal().any():
            off_diagonal = (
                self.links.matrix if sp.issparse(system.S) else self.links.matrix.toarray()
            )
            system = replace(system, S=off_diagonal, polynomials=None)
        nn.init.zeros_(self.readouts[-1].get_parameter("weight"))
        if (start := best_filter(system, self.rounds + 1, False)) is None:
            return False
        self.filter.weight.copy_(torch.from_numpy(start.gain[0].T))
        return True


class MessagePassing(_BesideAFilter):
    """A node sums ``tanh(W [z_i, z_j, S_ij z_j])`` over its links (Gilmer et al. 2017)."""

    def __init__(
        self,
        system: System,
        rounds: PositiveInt = 1,
        features: PositiveInt = 16,
        signals: PositiveInt = 4,
    ) -> None:
        super().__init__(system, rounds, features, signals)
        self.link = _layers([3 * width for width in self.widths], features)

    def on_link(self, own: Tensor, other: Tensor, weight: Tensor, round: int) -> Tensor:
        return torch.tanh(self.link[round](torch.cat([own, other, weight * other], dim=-1)))


class Attention(_BesideAFilter):
    """A node takes ``Σ_j α_ij V z_j``, with ``α_ij = e_ij / (1 + Σ_k e_ik)`` and

        e_ij = exp(aᵀ tanh(W [z_i, z_j, S_ij])),

    as in GATv2 (Brody, Alon and Yahav 2022). The 1 is the share of attending to nobody. The tanh
    bounds the scores, so the exponentials cannot overflow and have bounded slopes.
    """

    def __init__(
        self,
        system: System,
        rounds: PositiveInt = 1,
        features: PositiveInt = 8,
        signals: PositiveInt = 4,
    ) -> None:
        super().__init__(system, rounds, features, signals)
        self.keys = _layers([2 * width + 1 for width in self.widths], features)
        self.scores = _layers([features] * rounds, 1)
        self.values = _layers(self.widths, features)

    def on_link(self, own: Tensor, other: Tensor, weight: Tensor, round: int) -> Tensor:
        keys = torch.tanh(self.keys[round](torch.cat([own, other, weight], dim=-1)))
        share = torch.exp(self.scores[round](keys))
        return torch.cat([share, share * self.values[round](other)], dim=-1)

    def pooled(self, total: Tensor) -> Tensor:
        return total[..., 1:] * (1 / (1 + total[..., :1]))


def _layers(inputs: list[int], outputs: int) -> nn.ModuleList:
    """One for each round."""
    return nn.ModuleList(nn.Linear(width, outputs, bias=False) for width in inputs)
