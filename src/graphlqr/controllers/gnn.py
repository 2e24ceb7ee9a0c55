"""The graph neural network: graph filters with a nonlinearity between them."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import PositiveInt
from torch import nn

from graphlqr.controllers.base import Controller, uniform
from graphlqr.controllers.directed_gnn import DirectedGNN
from graphlqr.controllers.structured import StructuredController
from graphlqr.design.linear_start import best_filter, carry
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.nonlinearities import Name
from graphlqr.numerics.operator import Operator
from graphlqr.systems.system import System


class GNN(StructuredController):
    """Each layer is ``Σ_{k<taps} Sᵏ X H[k]``, with no bias; the last one is linear.

    ``features`` and ``taps`` are one number, or one per hidden layer. ``linear_path`` adds a
    filter from the state straight to the input, with the first layer's taps; left at ``None``,
    it is off unless ``penalty=certificate`` needs it.
    """

    transfers, by_kind = True, True
    nonlinearity: str

    def __init__(
        self,
        system: System,
        features: PositiveInt | Sequence[PositiveInt] = 16,
        taps: PositiveInt | Sequence[PositiveInt] = 4,
        readout_taps: PositiveInt = 1,
        nonlinearity: Name = "tanh",
        linear_path: bool | None = None,
        directed: bool = False,
    ) -> None:
        super().__init__(system)
        if directed:
            raise GraphlqrError("with directed=True, the class to construct is DirectedGNN")
        widths = [features] if isinstance(features, int) else list(features)
        orders = [taps] * len(widths) if isinstance(taps, int) else list(taps)
        if len(orders) != len(widths):
            raise GraphlqrError(
                f"controller.taps has {len(orders)} entries, but controller.features gives "
                f"{len(widths)} hidden layers"
            )
        shapes = list(
            zip(
                [*orders, readout_taps], [self.states, *widths], [*widths, self.inputs], strict=True
            )
        )
        self.support = Operator(system.S)
        self.layers = nn.ParameterList(uniform(k, f, g, fan_in=k * f) for k, f, g in shapes)
        self.linear = None
        if linear_path:
            self.linear = nn.Parameter(self.layers[0].new_zeros(*shapes[0][:2], self.inputs))
        self.nonlinearity = nonlinearity
        self.measuring_weights = ("layers.0", "linear")
        self.acting_weights = (f"layers.{len(widths)}", "linear")
        self.declare(system)

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type[Controller]:
        return DirectedGNN if cls is GNN and options.get("directed") else cls

    def structure(self) -> NodeLaw:
        linear = None if self.linear is None else self.linear[None]
        layers = tuple(taps[None] for taps in self.layers)
        return NodeLaw(layers, self.nonlinearity, self.support, linear)

    def warm_start(self, system: System) -> bool:
        layers = [layer.data.flatten(0, 1) for layer in self.layers]
        layers[-1].zero_()
        if (start := best_filter(system, len(self.layers[0]), False)) is None:
            return False
        path = layers if self.linear is None else [self.linear.data.flatten(0, 1)]
        carry(start.gain[0], start.gram[0], path, self.nonlinearity)
        return True
