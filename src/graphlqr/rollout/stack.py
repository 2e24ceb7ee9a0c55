"""Many independent copies of a module, evaluated as one."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import tree_map

from graphlqr.numerics.operator import Operator
from graphlqr.rollout.alike import are_alike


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

    Members run together under ``vmap`` where that gives the same result, and else one by one.
    ``is_stateful`` members draw random numbers or change their buffers, and so share no stack
    unless they share their weights.
    """

    def __init__(
        self, members: Sequence[nn.Module], shared: bool = False, is_stateful: bool = False
    ) -> None:
        super().__init__()
        self.is_stateful, self.is_prepared = is_stateful, False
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
        # Switching takes time, and none of our own modules acts otherwise in validation.
        packages = {type(module).__module__.partition(".")[0] for module in members[0].modules()}
        self._has_modes = not packages <= {"graphlqr", "torch"}
        for member in self.members:
            member.train()

    def prepare(self) -> None:
        """Move the members to the weights' device and precision, and stack their constants."""
        self._fixed, self.is_prepared = None, True
        first, *others = self.members
        for member in self.members:
            member.to(self.weights[0].device, self.weights[0].dtype)
        is_dense = all(m.is_dense for m in first.modules() if isinstance(m, Operator))
        if not (others and is_dense) or self.is_ragged or self.is_stateful:
            return
        if not all(are_alike(first, other) for other in others):
            return
        fixed = [dict(m.named_buffers()) | dict(m.named_parameters()) for m in self.members]
        columns = {n: [each[n] for each in fixed] for n in fixed[0] if n not in self.names}
        if all(_can_stack(column) for column in columns.values()):
            self._fixed = {name: torch.stack(column) for name, column in columns.items()}
            # A penalty may change its buffers, and the members must then see that too.
            for name, column in columns.items():
                for own, row in zip(column, self._fixed[name], strict=True):
                    own.data = row

    def part(self, indices: Sequence[int]) -> "Stack":
        """Some of the members that share their weights."""
        part = copy.copy(self)
        part.members = tuple(self.members[index] for index in indices)
        part.shapes, part.is_prepared = [self.shapes[index] for index in indices], False
        return part

    def map(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        """``function(member, *its arguments)`` for every member, stacked along the first axis."""

        def call(member: _Applied, tensors: dict[str, Tensor], *own: Tensor) -> Any:
            return functional_call(member, tensors, (function, *own), tie_weights=False)

        if not self.is_prepared:
            self.prepare()
        if self._has_modes and self.members[0].training != self.training:
            for member in self.members:
                member.train(self.training)
        weights = {
            name: weight.expand(len(self.members), *weight.shape[1:])
            for name, weight in zip(self.names, self.weights, strict=True)
        }
        if self._fixed is not None:
            batched = torch.vmap(call, (None, 0, *[0] * len(arguments)), randomness="different")
            try:
                return batched(self.members[0], weights | self._fixed, *arguments)
            except (NotImplementedError, RuntimeError):
                # Not all of torch works under vmap. A real fault is raised again below.
                self._fixed = None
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

    def _own_buffers(self, *parts: str) -> dict[str, Tensor]:
        """The stored buffers of these parts of the members, such as BatchNorm's statistics."""
        found = {}
        for index, applied in enumerate(self.members):
            for part in parts:
                stored = getattr(applied.member, part, nn.Module()).state_dict(keep_vars=True)
                for name, tensor in stored.items():
                    if not isinstance(tensor, nn.Parameter):
                        found[f"buffers.{index}.{part}.{name}"] = tensor
        return found

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, tensor in self._own_buffers("controller", "penalty").items():
            destination[prefix + name] = tensor.detach()

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        """Checkpoints of version 0.2 have no buffers."""
        for name, tensor in self._own_buffers("controller", "penalty").items():
            if (stored := state.pop(prefix + name, None)) is not None:
                tensor.copy_(stored)
        super()._load_from_state_dict(state, prefix, *arguments)

    def tensors(self) -> list[Tensor]:
        """All that training changes of the controllers. Each has a first axis for the owners."""
        buffers = self._own_buffers("controller").values() if self.is_stateful else ()
        return [*(weight.data for weight in self.weights), *(each.data[None] for each in buffers)]

    def snapshot(self) -> list[Tensor]:
        return [tensor.clone() for tensor in self.tensors()]

    def keep(self, snapshot: Sequence[Tensor], chosen: Tensor) -> None:
        """Bring a snapshot up to date for the chosen owners."""
        for now, kept in zip(self.tensors(), snapshot, strict=True):
            kept[chosen] = now[chosen].to(kept)

    def restore(self, snapshot: Sequence[Tensor], chosen: Tensor | slice = slice(None)) -> None:
        for now, kept in zip(self.tensors(), snapshot, strict=True):
            now[chosen] = kept.to(now)[chosen]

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


def _can_stack(tensors: list[Tensor]) -> bool:
    return all(each.shape == tensors[0].shape and each.layout == torch.strided for each in tensors)


def _stacked(weights: list[Tensor]) -> Tensor:
    if len({weight.shape for weight in weights}) == 1:
        return torch.stack(weights)
    return nn.utils.rnn.pad_sequence(weights, batch_first=True)


def _cut(padded: Tensor, shape: torch.Size) -> Tensor:
    return padded if padded.shape == shape else padded[: shape[0]]
