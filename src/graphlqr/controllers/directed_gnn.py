"""A GNN whose shared filters tell the nodes before a node from those after it."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import uniform
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.design.linear_start import carry, fitted_filter
from graphlqr.design.long_run_gain import can_design_exactly, node_reads
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.nonlinearities import Name
from graphlqr.systems.augmented import augmented
from graphlqr.systems.routes import routes
from graphlqr.systems.system import System
from graphlqr.systems.wires import pair_wires


class DirectedGNN(LocalLinear):
    """``controller=gnn controller.directed=true``: one hidden layer on ``X``, ``LᵏX`` and ``UᵏX``.

    ``L`` and ``U`` are the parts of ``S`` below and above its diagonal. The weights do not depend
    on the graph's size. They amount to a gain on each pair of nodes, and run as one.
    """

    transfers, by_kind, is_linear, trains_pointwise = True, True, False, True
    nonlinearity: str
    shares: Tensor
    """(pairs, shifts): each pair's entry in ``I``, ``L``, ``L²``, ..., ``U``, ``U²``, ..."""

    def __init__(
        self,
        system: System,
        features: int | Sequence[int] = 16,
        taps: int | Sequence[int] = 4,
        readout_taps: int = 1,
        nonlinearity: Name = "tanh",
        linear_path: bool | None = None,
        directed: bool = True,
    ) -> None:
        if np.size(features) != 1 or np.size(taps) != 1 or readout_taps != 1:
            raise GraphlqrError("controller.directed needs one hidden layer, and readout_taps=1")
        if nonlinearity == "identity":
            raise GraphlqrError("controller.directed needs a nonlinearity")
        width, hops = int(np.sum(features)), int(np.sum(taps)) - 1
        super().__init__(system, hops, stores_pairs=False)
        self.nonlinearity, (listeners, sources) = nonlinearity, self.pairs.numpy()
        shares, S = [1.0 * (listeners == sources)], sp.csr_array(system.S)
        for part in (sp.tril(S, -1, "csr"), sp.triu(S, 1, "csr")):
            power = sp.eye_array(system.nodes, format="csr")
            for _ in range(hops):
                power = part @ power
                shares.append(np.asarray(power[listeners, sources]))
        self.register_buffer("shares", torch.from_numpy(np.array(shares).T), persistent=False)
        signals = len(shares) * self.states
        self.hidden = uniform(signals, width, fan_in=signals)
        self.readout = uniform(width, self.inputs, fan_in=width)
        self.linear = None
        if linear_path:
            self.linear = nn.Parameter(self.hidden.new_zeros(signals, self.inputs))

    def gains(self) -> Tensor:
        none = self.hidden.new_zeros(len(self.hidden), self.inputs)
        path = none if self.linear is None else self.linear
        taps = torch.cat([path, self.hidden], dim=1).reshape(self.shares.shape[1], -1)
        return (self.shares @ taps).reshape(len(self.shares), self.states, -1).mT

    def structure(self) -> NodeLaw:
        # The gains give the linear path, and then the hidden units themselves.
        units = torch.eye(self.inputs + len(self.readout)).to(self.readout)[:, self.inputs :]
        layers = (units[None, None], self.readout[None, None])
        return NodeLaw(layers, self.nonlinearity, relay=self.relay(self.gains()))

    def warm_start(self, system: System) -> bool:
        self.readout.data.zero_()
        if not can_design_exactly(system):
            return False
        ways = routes(system, self.hops)
        plant = augmented(system, pair_wires(system, self.layout, 0, ways))
        places, most = ways.padded_places()
        padded = np.zeros((self.nodes * most, self.shares.shape[1]))
        padded[places[ways.find(*self.pairs.numpy())]] = self.shares.numpy()
        reads = []
        for node, shares in enumerate(np.split(padded, self.nodes)):
            columns, block = node_reads(plant, node)
            reads.append((columns, np.kron(shares.T, np.eye(self.states)) @ block))
        if (start := fitted_filter(plant, self.layout, reads, per_node=False)) is None:
            return False
        path = [self.hidden, self.readout] if self.linear is None else [self.linear]
        carry(start.gain[0], start.gram[0], [w.data for w in path], self.nonlinearity)
        return True
