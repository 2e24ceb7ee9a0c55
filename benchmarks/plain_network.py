"""A user's own message-passing network, as ``against_jax.py`` times it."""

import torch
from torch import Tensor, nn

import graphlqr


class PlainNetwork(graphlqr.NodeController):
    """A 3 → 16 tanh layer on each link, and a 17 → 16 → 1 tanh network at each node."""

    def __init__(self, system: graphlqr.System) -> None:
        super().__init__(system)
        self.link = nn.Linear(3, 16, bias=False)
        self.hidden, self.readout = nn.Linear(17, 16, bias=False), nn.Linear(16, 1, bias=False)

    def message(self, own: Tensor, other: Tensor, weight: Tensor) -> Tensor:
        return torch.tanh(self.link(torch.cat([own, other, weight], dim=-1)))

    def update(self, own: Tensor, received: Tensor) -> Tensor:
        return self.readout(torch.tanh(self.hidden(torch.cat([own, received], dim=-1))))
