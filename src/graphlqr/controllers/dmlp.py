"""The distributed MLP: a network of its own at every node."""

from collections.abc import Mapping

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from graphlqr.controllers.base import ANY_NETWORK, Controller, Shallow, uniform
from graphlqr.controllers.operator import Operator, shifts
from graphlqr.design.linear_start import best_filter, carry
from graphlqr.numerics.nonlinearities import NONLINEARITIES, Name
from graphlqr.systems.system import System


class DistributedMLP(Controller):
    """Node ``i`` feeds its entries of ``x, Sx, S²x, ...`` to its own hidden layer.

    On a graph of another size, node ``i`` runs the network of node ``i mod N``.
    """

    transfers, supports = True, ANY_NETWORK
    nonlinearity: str

    def __init__(
        self,
        system: System,
        features: PositiveInt = 16,
        taps: PositiveInt = 3,
        nonlinearity: Name = "tanh",
    ) -> None:
        super().__init__(system)
        self.support = Operator(system.S)
        self.hidden = uniform(self.nodes, taps, self.states, features, fan_in=taps * self.states)
        self.readout = uniform(self.nodes, features, self.inputs, fan_in=features)
        self.nonlinearity = nonlinearity
        self.is_linear = nonlinearity == "identity"
        self.hops = taps - 1
        self.messages = system.links.nnz * self.hops * self.states

    def forward(self, x: Tensor) -> Tensor:
        by_node = shifts(self.support, x, self.hidden.shape[1]).transpose(0, 1)
        signal = NONLINEARITIES[self.nonlinearity].apply(by_node @ self.hidden.flatten(1, 2))
        return (signal @ self.readout).transpose(0, 1)

    def warm_start(self, system: System) -> bool:
        self.readout.data.zero_()
        if (start := best_filter(system, self.hidden.shape[1], True)) is None:
            return False
        for gain, gram, *layers in zip(
            *start, self.hidden.data.flatten(1, 2), self.readout.data, strict=True
        ):
            carry(gain, gram, layers, self.nonlinearity)
        return True

    def shallow(self) -> Shallow:
        no_path = self.hidden.new_zeros(self.nodes, 0, self.states, self.inputs)
        return Shallow(self.hidden, self.readout, no_path)

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        nodes = np.arange(self.nodes)
        super().load_weights({name: value[nodes % len(value)] for name, value in weights.items()})
