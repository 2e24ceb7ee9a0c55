"""Controllers as a user would write them, and one that is put together at random."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

import graphlqr

ZERO_AT_ZERO = {
    "tanh": torch.tanh,
    "relu": F.relu,
    "leaky_relu": lambda x: F.leaky_relu(x, 0.2),
    "elu": F.elu,
    "gelu": F.gelu,
    "silu": F.silu,
    "softsign": F.softsign,
    "hardtanh": lambda x: F.hardtanh(x, -0.7, 0.9),
    "sin": torch.sin,
    "cos": lambda x: x * torch.cos(x),
    "cube": lambda x: 0.1 * x**3,
    "abs": lambda x: 0.5 * x.abs(),
    "softplus": lambda x: x * F.softplus(-x.square()),
    "log": lambda x: torch.log(1 + x * x),
    "root": lambda x: x / (1 + x * x).sqrt(),
    "gate": lambda x: x * torch.sigmoid(x.flip(-1)),
    "softmax": lambda x: x * x.tanh().softmax(-1),
    "maximum": lambda x: torch.maximum(x, 0.5 * x.roll(1, -1)),
    "where": lambda x: torch.where(x > 0.3, 0.5 * x + 0.15, x),
    "outer": lambda x: (x.tanh()[..., :, None] @ x[..., None, :]).mean(-1),
    "identity": lambda x: x,
}


class Plain(graphlqr.NodeController):
    """The least form, with a linear path in each function."""

    def __init__(self, system: graphlqr.System, features: int = 3, bias: bool = False) -> None:
        super().__init__(system)
        self.link = nn.Linear(2 * self.states, features, bias=bias)
        self.node = nn.Linear(self.states + features, self.inputs, bias=bias)

    def message(self, own, other, weight):
        return weight * torch.tanh(self.link(torch.cat([own, other], -1)))

    def update(self, own, received):
        return 0.3 * self.node(torch.cat([own, received], -1))


class ByDegree(Plain):
    def __init__(self, system: graphlqr.System) -> None:
        super().__init__(system)
        self.node_features = 1 / (1 + system.links.sum(axis=1))[:, None]

    def update(self, own, received, node):
        return super().update(own, node * received)


class Drawn(graphlqr.NodeController):
    """``seed`` picks its rounds, memory, widths, functions and features."""

    def __init__(self, system: graphlqr.System, seed: int = 0, bias: bool = False) -> None:
        super().__init__(system)
        rng = np.random.default_rng(seed)
        self.rounds, self.memory_size = int(rng.integers(1, 3)), int(rng.integers(0, 2))
        self.functions = rng.choice(list(ZERO_AT_ZERO), (self.rounds, 2)).tolist()
        features = [torch.linspace(0.5, 1, n)[:, None] for n in (self.nodes, len(self.links))]
        if rng.random() < 0.5:
            features = map(nn.Parameter, features)
        self.node_features, self.link_features = features
        self.gain = nn.Parameter(torch.zeros(1))
        own, self.of_links, self.of_nodes = self.states + self.memory_size, [], []
        for following in [2] * (self.rounds - 1) + [self.inputs + self.memory_size]:
            heard, hidden = rng.integers(1, 4, 2).tolist()
            self.of_links.append(nn.Linear(2 * own, heard, bias=bias))
            layers = [
                nn.Linear(own + heard, hidden, bias=bias),
                nn.Linear(hidden, following, False),
            ]
            self.of_nodes.append(nn.ModuleList(layers))
            own = following
        self.of_links, self.of_nodes = nn.ModuleList(self.of_links), nn.ModuleList(self.of_nodes)

    def message(self, own, other, weight, link, round):
        z = self.of_links[round](torch.cat([own, other * weight], -1))
        return link * ZERO_AT_ZERO[self.functions[round][0]](z)

    def update(self, own, received, node, round):
        first, second = self.of_nodes[round]
        z = first(torch.cat([own * node, received], -1))
        return second(ZERO_AT_ZERO[self.functions[round][1]](z)) * self.gain.sigmoid()


def by_loops(controller, S, x):
    """``Plain`` on one state (N, F), link by link."""
    inputs = []
    for i, own in enumerate(x):
        heard = [j for j in np.flatnonzero(S[i]) if j != i]
        messages = [controller.message(own, x[j], torch.tensor([S[i, j]])) for j in heard]
        inputs.append(
            controller.update(own, sum(messages, x.new_zeros(controller.link.out_features)))
        )
    return torch.stack(inputs)
