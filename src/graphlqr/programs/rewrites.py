"""torch's operations in terms of those that a program has. Each is called as torch calls it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from graphlqr.programs.recording import Untraceable

Axes = Sequence[int] | int | None


def _like(x: Tensor, value: Any) -> Tensor:
    return value if isinstance(value, Tensor) else x.new_full((), value, dtype=torch.float64)


def _in_rows(x: Tensor, axes: Axes, keep: bool) -> tuple[Tensor, list[int]]:
    """A row for each entry of a reduction's result, and that result's shape."""
    listed = [axes] if isinstance(axes, int) else axes or range(x.ndim)
    reduced = [axis % x.ndim for axis in listed] if x.ndim else []
    others = [axis for axis in range(x.ndim) if axis not in reduced]
    shape = [x.shape[axis] for axis in others]
    rows = x.permute([*others, *reduced]).reshape(math.prod(shape), -1)
    if keep:
        shape = [1 if axis in reduced else size for axis, size in enumerate(x.shape)]
    return rows, shape


def _sum(x: Tensor, axes: Axes = None, keep: bool = False, dtype: Any = None) -> Tensor:
    rows, shape = _in_rows(x.double(), axes, keep)
    return rows.mm(rows.new_ones(rows.shape[1], 1)).reshape(shape)


def _mean(x: Tensor, axes: Axes = None, keep: bool = False, dtype: Any = None) -> Tensor:
    total = _sum(x, axes, keep)
    return total * (total.numel() / x.numel())


def _folded(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def reduction(x: Tensor, axes: Axes = None, keep: bool = False) -> Tensor:
        rows, shape = _in_rows(x, axes, keep)
        result, *columns = rows.unbind(1)
        for column in columns:
            result = combine(result, column)
        return result.reshape(shape)

    return reduction


def _power(x: Any, exponent: Any) -> Tensor:
    if isinstance(exponent, Tensor):
        return (exponent * _like(exponent, x).log()).exp()
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent in (0, 1):
        return x.clone() if exponent else torch.ones_like(x)
    if exponent == 0.5:
        return x.sqrt()
    if exponent != int(exponent):
        return (x.log() * exponent).exp()
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _norm(x: Tensor, order: float = 2, axes: Axes = None, keep: bool = False, **_: Any) -> Tensor:
    if order not in (1, 2):
        raise Untraceable(f"a norm of order {order}")
    return _sum(x.abs(), axes, keep) if order == 1 else _sum(x * x, axes, keep).sqrt()


def _clamp(x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    if low is not None:
        x = torch.maximum(x, _like(x, low))
    return x if high is None else torch.minimum(x, _like(x, high))


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    # Written with one relu, its slope at exactly 0 is that of the exponential, as torch has it.
    positive = x.relu()
    return (positive + ((x - positive) * input_scale).expm1() * alpha) * scale


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return x * (0.5 + 0.5 * (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh())
    return x * (0.5 + 0.5 * (x * math.sqrt(0.5)).erf())


def _softplus(x: Tensor, beta: float, threshold: float = 20) -> Tensor:
    smooth = torch.nn.functional.softplus(x * beta) / beta
    # Past 20 the two branches differ by 2e-9.
    return smooth if threshold >= 20 else torch.where(x * beta > threshold, x, smooth)


def _softmax(x: Tensor, axis: int, half_to_float: bool = False) -> Tensor:
    powers = (x - x.amax(axis, keepdim=True)).exp()
    return powers / powers.sum(axis, keepdim=True)


def _layer_norm(x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float) -> tuple[Any, ...]:
    axes = list(range(-len(shape), 0))
    mean = _mean(x, axes, keep=True)
    centred = x - mean
    factor = (_mean(centred * centred, axes, keep=True) + eps).rsqrt()
    return _affine(centred * factor, weight, bias), mean, factor


def _batch_norm(
    x: Tensor,
    weight: Any,
    bias: Any,
    mean: Any,
    variance: Any,
    training: bool,
    _: float,
    eps: float,
) -> tuple[Any, ...]:
    if training:
        raise Untraceable("batch_norm on a batch's own statistics")
    normalised = (x.movedim(1, -1) - mean) * (variance + eps).rsqrt()
    return _affine(normalised, weight, bias).movedim(-1, 1), x.new_zeros(0), x.new_zeros(0)


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _addmm(bias: Tensor, left: Tensor, right: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    product = left.mm(right)
    return bias + product if beta == alpha == 1 else bias * beta + product * alpha


def _pad(x: Tensor, widths: list[int], value: float = 0) -> Tensor:
    for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        x = x.movedim(-axis, -1)
        ends = [x.new_full((*x.shape[:-1], count), value) for count in (before, after)]
        x = torch.cat([ends[0], x, ends[1]], dim=-1).movedim(-1, -axis)
    return x


def _weight_norm(direction: Tensor, length: Tensor, axis: int = 0) -> tuple[Tensor, Tensor]:
    norms = _norm(direction, 2, [own for own in range(direction.ndim) if own != axis], keep=True)
    return direction * (length / norms), norms


def _truth(x: Tensor) -> Tensor:
    """1 where it is true or not zero, and else 0."""
    return (x if x.dtype == torch.bool else x.abs() > 0).double()


def _either(first: Tensor, second: Tensor) -> Tensor:
    return _truth(first) + _truth(second) > 0.5


def _both(first: Tensor, second: Tensor) -> Tensor:
    return _truth(first) + _truth(second) > 1.5


def _negation(condition: Tensor) -> Tensor:
    return _truth(condition) < 0.5


REWRITES: dict[str, Callable[..., Any]] = {
    "_native_batch_norm_legit": _batch_norm,
    "_prelu_kernel": lambda x, slope: x.relu() * (1 - slope) + x * slope,
    "_softmax": _softmax,
    "_weight_norm_interface": _weight_norm,
    "add": lambda a, b, alpha: a + b * alpha,
    "addmm": _addmm,
    "amax": _folded(torch.maximum),
    "amin": _folded(torch.minimum),
    "bitwise_and": _both,
    "bitwise_not": _negation,
    "bitwise_or": _either,
    "bmm": lambda left, right: torch.stack([a.mm(b) for a, b in zip(left, right, strict=True)]),
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "clamp": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "clamp_min": _clamp,
    "constant_pad_nd": _pad,
    "cosh": lambda x: 0.5 * (x.exp() + (-x).exp()),
    "dot": lambda a, b: a[None].mm(b[:, None]).reshape(()),
    "elu": _elu,
    "fill": lambda x, value: _like(x, value).expand_as(x).clone(),
    "ge": lambda a, b: _negation(a < b),
    "gelu": _gelu,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "le": lambda a, b: _negation(a > b),
    "leaky_relu": lambda x, slope=0.01: x.relu() * (1 - slope) + x * slope,
    "linalg_vector_norm": _norm,
    "log1p": lambda x: (1 + x).log(),
    "logical_and": _both,
    "logical_not": _negation,
    "logical_or": _either,
    "lt": lambda a, b: _like(a, b) > a,
    "masked_fill": lambda x, mask, value: torch.where(mask, _like(x, value), x),
    "mean": _mean,
    "minimum": lambda a, b: -torch.maximum(-a, -b),
    "mish": lambda x: x * torch.nn.functional.softplus(x).tanh(),
    "mv": lambda matrix, vector: matrix.mm(vector[:, None])[:, 0],
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "neg": lambda x: x * -1.0,
    "pow": _power,
    "prod": _folded(torch.mul),
    "reciprocal": lambda x: torch.div(torch.ones_like(x), x),
    "rsqrt": lambda x: 1 / x.sqrt(),
    "rsub": lambda a, b, alpha=1: torch.sub(_like(a, b), a, alpha=alpha),
    "sign": lambda x: (x > 0).double() - (x < 0).double(),
    "silu": lambda x: x * x.sigmoid(),
    "sinh": lambda x: 0.5 * (x.expm1() - (-x).expm1()),
    "softplus": _softplus,
    "sub": lambda a, b, alpha: a - b * alpha,
    "sum": _sum,
    "tan": lambda x: x.sin() / x.cos(),
    "zero": torch.zeros_like,
}
