"""Run a program in torch, on arguments with any leading axes."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.programs.functions import call
from graphlqr.programs.program import Program


class Arithmetic:
    """What operations mean for values that depend on the arguments. Here they are plain numbers."""

    def lifted(self, fixed: Tensor) -> Tensor:
        """Plain numbers, (size,) or (places, size), as such a value. It has a batch axis."""
        return fixed[None]

    def apply(self, name: str, operands: list[Tensor], varies: list[bool]) -> Tensor:
        """An operand that does not vary is plain numbers, with no leading axes."""
        return call(name, *operands)


NUMBERS = Arithmetic()


class _Piece(NamedTuple):
    block: int
    entries: slice | Tensor
    varies: bool


class Gather:
    """Takes an array of registers out of the blocks: a piece from each, and then put in order."""

    def __init__(self, program: Program, registers: np.ndarray) -> None:
        self.shape, flat = registers.shape, registers.ravel()
        self.varies = bool(program.varies[flat].any())
        blocks = np.searchsorted(program.starts, flat, side="right") - 1
        order, self.pieces = np.argsort(blocks, kind="stable"), []
        self.order = None if (np.diff(order) == 1).all() else _indices(np.argsort(order))
        for places in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
            block = int(blocks[places[0]])
            own = flat[places] - program.starts[block]
            entries: slice | Tensor = slice(int(own[0]), int(own[-1]) + 1)
            if (np.diff(own) != 1).any():
                entries = _indices(own)
            self.pieces.append(_Piece(block, entries, bool(program.varies[flat[places[0]]])))

    def __call__(self, blocks: Mapping[int, Tensor], arithmetic: Arithmetic = NUMBERS) -> Tensor:
        parts = []
        for block, entries, varies in self.pieces:
            if isinstance(entries, slice):
                part = blocks[block][..., entries]
            else:
                part = blocks[block].index_select(-1, entries.to(blocks[block].device))
            parts.append(arithmetic.lifted(part) if self.varies and not varies else part)
        if len(parts) > 1:
            leading = torch.broadcast_tensors(*(part[..., :1] for part in parts))[0].shape[:-1]
            parts = [torch.cat([part.expand(*leading, -1) for part in parts], dim=-1)]
        if self.order is not None:
            parts = [parts[0].index_select(-1, self.order.to(parts[0].device))]
        return parts[0] if len(self.shape) == 1 else parts[0].unflatten(-1, self.shape)


def _indices(values: np.ndarray) -> Tensor:
    """They outlive the call that makes them, and may then be needed for a gradient."""
    with torch.inference_mode(False):
        return torch.from_numpy(values)


@lru_cache(maxsize=64)
def _gathers(program: Program) -> tuple[list[list[Gather]], Gather]:
    operands = [[Gather(program, each) for each in step.operands] for step in program.operations]
    return operands, Gather(program, program.results)


def fixed_blocks(
    program: Program, weights: Mapping[str, Tensor], like: Tensor
) -> dict[int, Tensor]:
    """The blocks that do not depend on the arguments, in the precision of ``like``."""
    given = [weights[name].reshape(-1) for name in program.weights]
    given.append(torch.as_tensor(program.constants, dtype=like.dtype, device=like.device))
    blocks = dict(enumerate(given, len(program.arguments)))
    for index, operands in enumerate(_gathers(program)[0]):
        if not any(operand.varies for operand in operands):
            result = call(program.operations[index].name, *(take(blocks) for take in operands))
            blocks[program.constants_block + 1 + index] = result.flatten()
    return blocks


def evaluate(
    program: Program,
    arguments: Mapping[str, Tensor],
    weights: Mapping[str, Tensor],
    arithmetic: Arithmetic = NUMBERS,
) -> Tensor:
    """Arguments (..., size) → results (..., size), with the leading axes of the first argument."""
    given = [arguments[name] for name in program.arguments]
    blocks = dict(enumerate(given)) | fixed_blocks(program, weights, given[0])
    steps, results = _gathers(program)
    for index, operands in enumerate(steps):
        name, varies = program.operations[index].name, [operand.varies for operand in operands]
        if any(varies):
            values = [take(blocks, arithmetic) for take in operands]
            result = arithmetic.apply(name, values, varies)
            block = program.constants_block + 1 + index
            blocks[block] = result.flatten(-2) if name == "matmul" else result
    found = results(blocks, arithmetic)
    if not results.varies:
        found = arithmetic.lifted(found)
    return found.expand(*given[0].shape[:-1], -1)
