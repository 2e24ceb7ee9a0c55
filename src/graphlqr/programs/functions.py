"""The operations that a program is made of, with their slopes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Unary(NamedTuple):
    """A function of one number, ``y = apply(x)``."""

    apply: Callable[[Tensor], Tensor]
    slope: Callable[[Any, Any, Callable[..., Any]], Any]
    """``dy/dx`` from ``x``, ``y`` and ``call(name, *operands)``, which applies any operation.
    Written so, it serves torch and the compiled kernel alike."""
    is_periodic: bool = False
    """If so, it and its slope are monotone between multiples of π/2. If not, on each side of 0."""


def _softplus(x: Tensor) -> Tensor:
    return torch.logaddexp(x, torch.zeros_like(x))


UNARY = {
    "abs": Unary(torch.abs, lambda x, y, call: call("greater", x, 0) - call("greater", -x, 0)),
    "atan": Unary(torch.atan, lambda x, y, call: 1 / (x * x + 1)),
    "cos": Unary(torch.cos, lambda x, y, call: -call("sin", x), is_periodic=True),
    "erf": Unary(torch.erf, lambda x, y, call: call("exp", -x * x) * (2 / math.sqrt(math.pi))),
    "exp": Unary(torch.exp, lambda x, y, call: y),
    "expm1": Unary(torch.expm1, lambda x, y, call: y + 1),
    "log": Unary(torch.log, lambda x, y, call: 1 / x),
    "relu": Unary(torch.relu, lambda x, y, call: call("greater", x, 0)),
    "sigmoid": Unary(torch.sigmoid, lambda x, y, call: y * (1 - y)),
    "sin": Unary(torch.sin, lambda x, y, call: call("cos", x), is_periodic=True),
    "softplus": Unary(_softplus, lambda x, y, call: call("sigmoid", x)),
    "sqrt": Unary(torch.sqrt, lambda x, y, call: 0.5 / y),
    "square": Unary(torch.square, lambda x, y, call: x * 2),
    "tanh": Unary(torch.tanh, lambda x, y, call: 1 - y * y),
}

BINARY: dict[str, Callable[[Tensor, Any], Tensor]] = {
    "add": torch.add,
    "div": torch.div,
    "greater": lambda a, b: (a > b).to(a.dtype),
    "matmul": torch.matmul,
    "maximum": torch.maximum,
    "mul": torch.mul,
    "sub": torch.sub,
}

OPERAND_COUNTS = dict.fromkeys(UNARY, 1) | dict.fromkeys(BINARY, 2) | {"where": 3}
"""What a stored program may use. One that is traced from a whole loop also has ``clip``, of a
signal between two constants."""
KINKED = frozenset({"abs", "greater", "maximum", "relu", "sqrt"})
"""Those that lack a derivative somewhere."""


def call(name: str, *operands: Any) -> Tensor:
    """Apply an operation to tensors. ``where`` gives its second where its first is not 0."""
    if name in UNARY:
        return UNARY[name].apply(*operands)
    if name in BINARY:
        return BINARY[name](*operands)
    if name == "clip":
        return torch.clamp(*operands)
    condition, then, otherwise = operands
    return torch.where(condition != 0, then, otherwise)
