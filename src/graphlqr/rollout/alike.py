"""Whether one module can stand in for others under ``vmap``, given their weights and buffers.

It can if nothing else differs. A graph that a user keeps as a plain attribute does differ, and
each module must then run by itself.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import Controller, is_ours

_OF_TORCH = frozenset(vars(nn.Module()))
_DESCRIPTIVE = frozenset(
    {
        "layout",
        "compact_layout",
        "hops",
        "messages",
        "link_count",
        "design_note",
        "made_with",
        "entry",
    }
)
"""What a controller says of itself, and does not compute with."""
_DEPTH = 6


def are_alike(first: nn.Module, other: nn.Module) -> bool:
    ours, theirs = dict(first.named_modules()), dict(other.named_modules())
    return ours.keys() == theirs.keys() and all(_is_alike(ours[k], theirs[k]) for k in ours)


def _is_alike(first: nn.Module, other: nn.Module) -> bool:
    if type(first) is not type(other) or first._forward_hooks or first._forward_pre_hooks:
        return False
    if is_ours(first):
        return True
    skipped = _OF_TORCH | _DESCRIPTIVE if isinstance(first, Controller) else _OF_TORCH
    own = [{k: v for k, v in vars(each).items() if k not in skipped} for each in (first, other)]
    return _is_equal(own[0], own[1], _DEPTH)


def _is_equal(a: Any, b: Any, depth: int) -> bool:
    """When in doubt they differ."""
    if a is b:
        return True
    if type(a) is not type(b) or not depth or isinstance(a, nn.Module) or inspect.isroutine(a):
        return False
    if isinstance(a, Tensor):
        return a.layout == b.layout == torch.strided and torch.equal(a, b)
    if isinstance(a, np.ndarray):
        return bool(np.array_equal(a, b))
    if sp.issparse(a):
        return a.shape == b.shape and not (a != b).nnz
    if isinstance(a, bool | int | float | str | bytes | set | frozenset | np.generic):
        return bool(a == b)
    if isinstance(a, Mapping):
        return a.keys() == b.keys() and all(_is_equal(a[k], b[k], depth - 1) for k in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(
            _is_equal(*pair, depth - 1) for pair in zip(a, b, strict=True)
        )
    # A compiled object or a partial keeps more than its attributes show.
    has_attributes = bool(getattr(a, "__dict__", None)) and not callable(a)
    return has_attributes and _is_equal(vars(a), vars(b), depth - 1)
