"""The distributed MLP: a network of its own at every node."""

from collections.abc import Mapping

import numpy as np
from pydantic import PositiveInt

from graphlqr.controllers.base import uniform
from graphlqr.controllers.structured import StructuredController
from graphlqr.design.linear_start import best_filter, carry
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.nonlinearities import Name
from graphlqr.numerics.operator import Operator
from graphlqr.systems.system import System


class DistributedMLP(StructuredController):
    """Node ``i`` feeds its entries of ``x, Sx, S²x, ...`` to its own hidden layer.

    On a graph of another size, node ``i`` runs the network of node ``i mod N``.
    """

    transfers = True
    measuring_weights, acting_weights = ("hidden",), ("readout",)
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
        self.declare(system)

    def structure(self) -> NodeLaw:
        return NodeLaw((self.hidden, self.readout[:, None]), self.nonlinearity, self.support)

    def warm_start(self, system: System) -> bool:
        self.readout.data.zero_()
        if (start := best_filter(system, self.hidden.shape[1], True)) is None:
            return False
        for gain, gram, *layers in zip(
            *start, self.hidden.data.flatten(1, 2), self.readout.data, strict=True
        ):
            carry(gain, gram, layers, self.nonlinearity)
        return True

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        nodes = np.arange(self.nodes)
        super().load_weights({name: value[nodes % len(value)] for name, value in weights.items()})
