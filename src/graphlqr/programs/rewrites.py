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
        while half := rows.shape[1] // 2:
            pairs = combine(rows[:, :half], rows[:, half : 2 * half])
            rows = torch.cat([pairs, rows[:, 2 * half :]], dim=1)
        return rows.reshape(shape)

    return reduction


def _extreme(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Any]:
    def reduction(x: Tensor, axis: int | None = None, keep: bool = False) -> Any:
        values = _folded(combine)(x, axis, keep)
        # The places are not traced, and the tracer refuses any use of them.
        return values if axis is None else (values, torch.zeros(values.shape, dtype=torch.int64))

    return reduction


def _cumulative_sum(x: Tensor, axis: int, dtype: Any = None) -> Tensor:
    ones = torch.ones(x.shape[axis], x.shape[axis], dtype=torch.float64)
    return (x.movedim(axis, -1) @ ones.triu()).movedim(-1, axis)


def _added_at(x: Tensor, places: Tensor, terms: Tensor) -> Tensor:
    """``x`` with each term added to the entry whose flat index stands in its place."""
    places, order = places.flatten().sort(stable=True)
    turns = torch.arange(len(places)) - torch.searchsorted(places, places)
    sources = torch.full((x.numel(), int(turns.max()) + 1), len(places))
    sources[places, turns] = order
    padded = torch.cat([terms.flatten(), terms.new_zeros(1)])
    return x + padded[sources].sum(1).reshape(x.shape)


def _numbered(x: Tensor) -> Tensor:
    return torch.arange(x.numel()).reshape(x.shape)


def _scatter_add(x: Tensor, axis: int, index: Tensor, terms: Tensor) -> Tensor:
    return _added_at(x, _numbered(x).gather(axis, index), terms) if index.numel() else x.clone()


def _index_add(x: Tensor, axis: int, index: Tensor, terms: Tensor, alpha: float = 1) -> Tensor:
    return _added_at(x, _numbered(x).index_select(axis, index), terms * alpha)


def _index_put(x: Tensor, indices: list[Any], values: Tensor, accumulate: bool = False) -> Tensor:
    places = torch.ops.aten.index(_numbered(x), indices)
    values = values.expand(places.shape)
    if accumulate:
        return _added_at(x, places, values)
    sources = torch.arange(x.numel())
    sources[places.flatten()] = x.numel() + torch.arange(places.numel())
    return torch.cat([x.flatten(), values.flatten()])[sources].reshape(x.shape)


def _solve(matrix: Tensor, right: Tensor, left: bool = True, **_: Any) -> tuple[Tensor, ...]:
    """By Gauss-Jordan elimination with no exchange of rows, which suits a mass matrix."""
    if not left:
        raise Untraceable("a solve with left=False")
    size, is_vector = matrix.shape[-1], right.ndim == 1 or right.shape == matrix.shape[:-1]
    right = right[..., None] if is_vector else right
    leading = torch.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    table = torch.cat([each.expand(*leading, *each.shape[-2:]) for each in (matrix, right)], -1)
    for k in range(size):
        pivot_row = table[..., k : k + 1, 1:] / table[..., k : k + 1, :1]
        others = table[..., 1:] - table[..., :1] * pivot_row
        table = torch.cat([others[..., :k, :], pivot_row, others[..., k + 1 :, :]], dim=-2)
    no_errors = torch.zeros(matrix.shape[:-2], dtype=torch.int32)
    return table[..., 0] if is_vector else table, torch.zeros(matrix.shape), no_errors, no_errors


def _distances(first: Tensor, second: Tensor, order: float, mode: Any = None) -> Tensor:
    return _norm(first[..., :, None, :] - second[..., None, :, :], order, -1)


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    """The half-angle formula, in the form that does not cancel on each side of the axis."""
    length = (x * x + y * y).sqrt()
    return 2 * (torch.where(x > 0, y, length - x) / torch.where(x > 0, length + x, y)).atan()


def _asin(x: Tensor) -> Tensor:
    return 2 * (x / (1 + (1 - x * x).sqrt())).atan()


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
    "_cdist_forward": _distances,
    "_linalg_solve_ex": _solve,
    "_native_batch_norm_legit": _batch_norm,
    "_prelu_kernel": lambda x, slope: x.relu() * (1 - slope) + x * slope,
    "_softmax": _softmax,
    "_weight_norm_interface": _weight_norm,
    "acos": lambda x: math.pi / 2 - _asin(x),
    "add": lambda a, b, alpha: a + b * alpha,
    "addmm": _addmm,
    "amax": _folded(torch.maximum),
    "amin": _folded(torch.minimum),
    "asin": _asin,
    "atan2": _atan2,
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
    "cumsum": _cumulative_sum,
    "dot": lambda a, b: a[None].mm(b[:, None]).reshape(()),
    "elu": _elu,
    "fill": lambda x, value: _like(x, value).expand_as(x).clone(),
    "ge": lambda a, b: _negation(a < b),
    "gelu": _gelu,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "index_add": _index_add,
    "index_put": _index_put,
    "le": lambda a, b: _negation(a > b),
    "leaky_relu": lambda x, slope=0.01: x.relu() * (1 - slope) + x * slope,
    "linalg_vector_norm": _norm,
    "logaddexp": lambda a, b: b + torch.nn.functional.softplus(a - b),
    "log1p": lambda x: (1 + x).log(),
    "logical_and": _both,
    "logical_not": _negation,
    "logical_or": _either,
    "lt": lambda a, b: _like(a, b) > a,
    "masked_fill": lambda x, mask, value: torch.where(mask, _like(x, value), x),
    "max": _extreme(torch.maximum),
    "mean": _mean,
    "min": _extreme(torch.minimum),
    "minimum": lambda a, b: -torch.maximum(-a, -b),
    "mish": lambda x: x * torch.nn.functional.softplus(x).tanh(),
    "mv": lambda matrix, vector: matrix.mm(vector[:, None])[:, 0],
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "ne": lambda a, b: (a - b).abs() > 0,
    "neg": lambda x: x * -1.0,
    "pow": _power,
    "prod": _folded(torch.mul),
    "reciprocal": lambda x: torch.div(torch.ones_like(x), x),
    "rsqrt": lambda x: 1 / x.sqrt(),
    "rsub": lambda a, b, alpha=1: torch.sub(_like(a, b), a, alpha=alpha),
    "scatter_add": _scatter_add,
    "sign": lambda x: (x > 0).double() - (x < 0).double(),
    "silu": lambda x: x * x.sigmoid(),
    "sinh": lambda x: 0.5 * (x.expm1() - (-x).expm1()),
    "softplus": _softplus,
    "sub": lambda a, b, alpha: a - b * alpha,
    "sum": _sum,
    "tan": lambda x: x.sin() / x.cos(),
    "zero": torch.zeros_like,
}
