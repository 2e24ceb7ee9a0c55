"""The graph neural network: graph filters with a nonlinearity between them."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import PositiveInt
from torch import Tensor, nn

from graphlqr.controllers.base import ANY_NETWORK, Controller, Shallow, uniform
from graphlqr.controllers.directed_gnn import DirectedGNN
from graphlqr.controllers.operator import Operator, shifts
from graphlqr.design.linear_start import best_filter, carry
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.nonlinearities import NONLINEARITIES, Name
from graphlqr.systems.system import System


class GNN(Controller):
    """Each layer is ``Σ_{k<taps} Sᵏ X H[k]``, with no bias; the last one is linear.

    ``features`` and ``taps`` are one number, or one per hidden layer. ``linear_path`` adds a
    filter from the state straight to the input, with the first layer's taps; left at ``None``,
    it is off unless ``penalty=certificate`` needs it.
    """

    transfers, supports, by_kind = True, ANY_NETWORK, True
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
        self.is_linear = nonlinearity == "identity" or not widths
        self.hops = sum(k - 1 for k, _, _ in shapes)
        self.messages = system.links.nnz * sum((k - 1) * f for k, f, _ in shapes)

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type[Controller]:
        return DirectedGNN if cls is GNN and options.get("directed") else cls

    def forward(self, x: Tensor) -> Tensor:
        first, *rest = self.layers
        shifted = shifts(self.support, x, len(first))
        signal = shifted @ first.flatten(0, 1)
        for layer in rest:
            signal = NONLINEARITIES[self.nonlinearity].apply(signal)
            if len(layer) > 1:
                signal = shifts(self.support, signal, len(layer))
            signal = signal @ layer.flatten(0, 1)
        return signal if self.linear is None else signal + shifted @ self.linear.flatten(0, 1)

    def warm_start(self, system: System) -> bool:
        layers = [layer.data.flatten(0, 1) for layer in self.layers]
        layers[-1].zero_()
        if (start := best_filter(system, len(self.layers[0]), False)) is None:
            return False
        path = layers if self.linear is None else [self.linear.data.flatten(0, 1)]
        carry(start.gain[0], start.gram[0], path, self.nonlinearity)
        return True

    def shallow(self) -> Shallow | None:
        first, *rest = self.layers
        if self.is_linear:
            taps = collapsed(first, rest, self.linear)[None]
            return Shallow(taps[..., :0], taps.new_zeros(1, 0, self.inputs), taps)
        if len(rest) != 1 or len(rest[0]) != 1:
            return None
        linear = (
            first.new_zeros(0, self.states, self.inputs) if self.linear is None else self.linear
        )
        return Shallow(first[None], rest[0], linear[None])


def collapsed(taps: Tensor, layers: Sequence[Tensor], beside: Tensor | None) -> Tensor:
    """Filters in series are one filter, whose taps are the convolution of theirs."""

    def padded(taps: Tensor, before: int, length: int) -> Tensor:
        return nn.functional.pad(taps, (0, 0, 0, 0, before, length - before - len(taps)))

    for layer in layers:
        length = len(taps) + len(layer) - 1
        # A matrix product would round differently in stacks of different sizes.
        terms = [(taps.unsqueeze(-2) * tap.T).sum(-1) for tap in layer]
        taps = sum(
            (padded(t, k, length) for k, t in enumerate(terms[1:], 1)), padded(terms[0], 0, length)
        )
    return taps if beside is None else taps + padded(beside, 0, len(taps))
