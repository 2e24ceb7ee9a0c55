"""Many independent copies of a module, evaluated as one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import tree_map

from graphlqr.numerics.operator import Operator


class _Applied(nn.Module):
    """Lets ``functional_call`` run any function of a module, not only ``forward``."""

    def __init__(self, member: nn.Module) -> None:
        super().__init__()
        self.member = member

    def forward(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        return function(self.member, *arguments)


class Stack(nn.Module):
    """Holds the members' trainable weights along a new first axis.

    With ``shared``, that axis has length 1: all members use, and train, the first one's weights.
    Weights on pairs of nodes differ in length from graph to graph, and are padded with zeros.
    """

    def __init__(self, members: Sequence[nn.Module], shared: bool = False) -> None:
        super().__init__()
        # A tuple hides the members from Lightning and the optimiser, which see ``weights`` alone.
        self.members = tuple(_Applied(member) for member in members)
        self.names = [n for n, p in self.members[0].named_parameters() if p.requires_grad]
        owners = self.members[:1] if shared else self.members
        self.weights = nn.ParameterList(
            _stacked([owner.get_parameter(name).detach() for owner in owners])
            for name in self.names
        )
        self.shapes = [[m.get_parameter(name).shape for name in self.names] for m in self.members]
        self.is_ragged = any(shapes != self.shapes[0] for shapes in self.shapes)
        self._fixed: dict[str, Tensor] | None = None

    def prepare(self) -> None:
        """Move the members to the weights' device and precision, and stack their constants."""
        for member in self.members:
            member.to(self.weights[0].device, self.weights[0].dtype)
        operators = [m for m in self.members[0].modules() if isinstance(m, Operator)]
        if len(self.members) == 1 or self.is_ragged or not all(o.is_dense for o in operators):
            return
        fixed = [dict(m.named_buffers()) | dict(m.named_parameters()) for m in self.members]
        columns = {n: [each[n] for each in fixed] for n in fixed[0] if n not in self.names}
        if all(len({tensor.shape for tensor in column}) == 1 for column in columns.values()):
            self._fixed = {name: torch.stack(column) for name, column in columns.items()}

    def map(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        """``function(member, *its arguments)`` for every member, stacked along the first axis."""

        def call(member: _Applied, tensors: dict[str, Tensor], *own: Tensor) -> Any:
            return functional_call(member, tensors, (function, *own), tie_weights=False)

        weights = {
            name: weight.expand(len(self.members), *weight.shape[1:])
            for name, weight in zip(self.names, self.weights, strict=True)
        }
        if self._fixed is not None:
            batched = torch.vmap(call, (None, 0, *[0] * len(arguments)), randomness="different")
            return batched(self.members[0], weights | self._fixed, *arguments)
        # Unbinding once spares the backward pass a whole stack of zeros for each member.
        rows = zip(*(weight.unbind() for weight in weights.values()), strict=True)
        results = [
            call(
                member,
                dict(zip(self.names, map(_cut, row, shapes), strict=True)),
                *(argument[i] for argument in arguments),
            )
            for i, (member, row, shapes) in enumerate(
                zip(self.members, rows, self.shapes, strict=True)
            )
        ]
        return tree_map(lambda *parts: torch.stack(parts), *results)

    def write_back(self) -> None:
        """Copy the stacked weights into the members."""
        for name, weight in zip(self.names, self.weights, strict=True):
            for index, member in enumerate(self.members):
                own = member.get_parameter(name).data
                own.copy_(_cut(weight[index % len(weight)].detach(), own.shape))

    def gradient_norms(self) -> Tensor:
        """Of each set of weights. Padding stays out, since it would change how sums round."""
        squares = []
        for weight, shapes in zip(self.weights, zip(*self.shapes, strict=True), strict=True):
            if (gradient := weight.grad) is None:
                continue
            parts = list(map(_cut, gradient, shapes)) if self.is_ragged else []
            rows = [part.reshape(1, -1) for part in parts] or [gradient.reshape(len(gradient), -1)]
            squares.append(torch.cat([row.square().sum(1) for row in rows]))
        return torch.stack(squares).sum(0).sqrt()


def _stacked(weights: list[Tensor]) -> Tensor:
    if len({weight.shape for weight in weights}) == 1:
        return torch.stack(weights)
    return nn.utils.rnn.pad_sequence(weights, batch_first=True)


def _cut(padded: Tensor, shape: torch.Size) -> Tensor:
    return padded if padded.shape == shape else padded[: shape[0]]
