"""The centralised MLP."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveInt
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, uniform
from graphlqr.design.linear_start import best_static_gain, carry
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.linalg import require_dense_size
from graphlqr.numerics.nonlinearities import Name
from graphlqr.systems.features import Feature
from graphlqr.systems.standard import Frame
from graphlqr.systems.system import System


class MLP(Controller):
    """One hidden layer of ``features × N`` units that sees the whole state."""

    recipe: ClassVar[Mapping[str, Any]] = {"learning_rate": 0.005}
    runs_its_structure, supports = True, ANY_NODES | {Feature.SENSORS}
    nonlinearity: str

    def __init__(
        self, system: System, features: PositiveInt = 16, nonlinearity: Name = "tanh"
    ) -> None:
        super().__init__(system)
        require_dense_size(system.order, "controller=mlp", "Use controller=gnn.", limit=1000)
        units = features * self.nodes
        self.hidden = uniform(system.outputs, units, fan_in=system.outputs)
        self.readout = uniform(units, system.B.shape[1], fan_in=units)
        self.nonlinearity = nonlinearity
        self.is_linear = nonlinearity == "identity"

    def structure(self) -> NodeLaw:
        layers = (self.hidden[None, None], self.readout[None, None])
        return NodeLaw(layers, self.nonlinearity, is_centralised=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.input_wiring.spread(self.structure().outputs(self.state_wiring.collect(x)))

    def in_user_units(
        self, weights: Mapping[str, np.ndarray], frame: Frame
    ) -> dict[str, np.ndarray]:
        return {
            "hidden": weights["hidden"] / frame.y.sizes[:, None],
            "readout": weights["readout"] * frame.u.sizes,
        }

    def warm_start(self, system: System) -> bool:
        self.readout.data.zero_()
        if (gain := best_static_gain(system)) is None:
            return False
        layers = [self.hidden.data, self.readout.data]
        carry(gain.T, np.eye(system.outputs), layers, self.nonlinearity)
        return True
