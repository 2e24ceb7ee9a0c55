"""The centralised MLP."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import PositiveInt
from torch import Tensor

from graphlqr.controllers.base import Controller, uniform
from graphlqr.controllers.nonlinearities import NONLINEARITIES, Name
from graphlqr.numerics.linalg import require_dense_size
from graphlqr.systems.system import System


class MLP(Controller):
    """One hidden layer of ``features × N`` units that sees the whole state."""

    recipe: ClassVar[Mapping[str, Any]] = {"learning_rate": 0.005}
    nonlinearity: str

    def __init__(
        self, system: System, features: PositiveInt = 16, nonlinearity: Name = "tanh"
    ) -> None:
        super().__init__(system)
        require_dense_size(system.order, "controller=mlp", "Use controller=gnn.", limit=1000)
        units = features * self.nodes
        self.hidden = uniform(system.order, units, fan_in=system.order)
        self.readout = uniform(units, self.nodes * self.inputs, fan_in=units)
        self.nonlinearity = nonlinearity
        self.is_linear = nonlinearity == "identity"

    def forward(self, x: Tensor) -> Tensor:
        signal = NONLINEARITIES[self.nonlinearity].apply(x.flatten(-2) @ self.hidden)
        return (signal @ self.readout).unflatten(-1, (self.nodes, self.inputs))
