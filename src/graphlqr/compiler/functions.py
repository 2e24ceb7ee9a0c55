"""Elementary functions on vector lanes, each good to a few float32 roundings.

Each reduces its argument to a short interval, and there sums a series (Cody and Waite 1980).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from graphlqr.compiler.code import Lanes, Variable
from graphlqr.programs.functions import UNARY

# tanh z ≈ z p(z²) / q(z²): a minimax fit on [0, 7] with slope 1 at the origin, highest power first,
# whose relative error is under 2e-6. At the clamp it gives exactly 1, so the slope there is 0.
_P = (4.02317812e-06, 0.00229969821, 0.123301333, 1.0)
_Q = (0.00014465852, 0.0211840588, 0.456629428, 1.0)
_CLAMP = 7.03125
# Nearer the origin, z + z³ c(z²) is as accurate and cheaper.
_C = (-0.04475062, 0.13205359, -0.333281593)
_SMALL = 0.5
# Abramowitz and Stegun, formula 7.1.26, highest power first.
_ERF = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592, 0.0)


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """By Horner's rule, highest power first."""
    total = x.fma(coefficients[0], coefficients[1])
    for coefficient in coefficients[2:]:
        total = total.fma(x, coefficient)
    return total


def tanh(z: Lanes) -> Lanes:
    square, result = z * z, Variable(z)
    with square.if_all_below(_SMALL**2) as (small, large):
        with small:
            result.set((z * square).fma(_polynomial(square, _C), z))
        with large:
            z = z.clamped(-_CLAMP, _CLAMP)
            square = z * z
            result.set(z * _polynomial(square, _P) / _polynomial(square, _Q))
    return result.get()


def _remainder(x: Lanes, count: Lanes, period: float) -> Lanes:
    """``x − count · period``. The period's first digits are taken off exactly."""
    head = round(period * 256) / 256
    return count.fma(head - period, count.fma(-head, x))


def _near_zero_expm1(r: Lanes) -> Lanes:
    return r * _polynomial(r, [1 / math.factorial(k) for k in range(7, 0, -1)])


def _exp(x: Lanes) -> Lanes:
    """``2ᵏ eʳ``, with ``|r| ≤ log(2) / 2``."""
    inside = x.clamped(-87.0, 88.0)
    count = (inside * (1 / math.log(2))).rounded()
    result = (_near_zero_expm1(_remainder(inside, count, math.log(2))) + 1.0) * count.power_of_two()
    return x.where(">", 88.0, math.inf, x.where("<", -87.0, 0.0, result))


def _expm1(x: Lanes) -> Lanes:
    return abs(x).where("<", 0.35, _near_zero_expm1(x), _exp(x) - 1.0)


def _log1p_near_zero(x: Lanes) -> Lanes:
    """``2 artanh(s)`` for ``s = x / (2 + x)``, with ``x`` from −0.3 to 1."""
    s = x / (x + 2.0)
    return s * _polynomial(s * s, [2 / k for k in range(13, 0, -2)])


def _log(x: Lanes) -> Lanes:
    """``k log 2 + log m``, with ``m`` between ``√½`` and ``√2``."""
    count = (x * math.sqrt(2)).exponent()
    result = count.fma(math.log(2), _log1p_near_zero(x * (-count).power_of_two() - 1.0))
    outside = x.where("==", 0.0, -math.inf, math.nan)
    return x.where(">", 1e38, x.where("==", math.inf, x, 87.5), x.where(">", 0.0, result, outside))


def _sine(x: Lanes, half_turns: float) -> Lanes:
    """``sin(x + half_turns · π)``, as ``± sin r`` with ``|r| ≤ π/2``."""
    count = x.fma(1 / math.pi, half_turns).rounded()
    r = _remainder(x, count - half_turns, math.pi)
    is_odd = abs(count - (count * 0.5).rounded() * 2.0)
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1)]
    return r * _polynomial(r * r, series) * is_odd.fma(-2.0, 1.0)


def _erf(x: Lanes) -> Lanes:
    terms = [(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(5, -1, -1)]
    near = x * _polynomial(x * x, terms) * (2 / math.sqrt(math.pi))
    far = 1.0 - _polynomial(1.0 / abs(x).fma(0.3275911, 1.0), _ERF) * _exp(-x * x)
    return abs(x).where("<", 0.5, near, x.where("<", 0.0, -far, far))


def _atan(x: Lanes) -> Lanes:
    """``atan x = π/2 − atan(1/x)``, and halving the angle then leaves a tangent under 0.42."""
    inside = abs(x).where(">", 1.0, 1.0 / abs(x), abs(x))
    half = inside / (inside.fma(inside, 1.0).sqrt() + 1.0)
    angle = half * _polynomial(half * half, [2 * (-1) ** k / (2 * k + 1) for k in range(8, -1, -1)])
    angle = abs(x).where(">", 1.0, math.pi / 2 - angle, angle)
    return x.where("<", 0.0, -angle, angle)


def _relu(x: Lanes) -> Lanes:
    return x.where("<", 0.0, 0.0, x)


def _maximum(a: Lanes, b: Lanes) -> Lanes:
    # If either is NaN then neither comparison holds, and the sum is NaN too.
    return a.where(">=", b, a, b.where(">", a, b, a + b))


_FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "abs": abs,
    "add": Lanes.__add__,
    "atan": _atan,
    "clip": Lanes.clamped,
    "cos": lambda x: _sine(x, 0.5),
    "div": Lanes.__truediv__,
    "erf": _erf,
    "exp": _exp,
    "expm1": _expm1,
    "greater": lambda a, b: a.where(">", b, 1.0, 0.0),
    "log": _log,
    "maximum": _maximum,
    "mul": Lanes.__mul__,
    "relu": _relu,
    "sigmoid": lambda x: 1.0 / (_exp(-x) + 1.0),
    "sin": lambda x: _sine(x, 0.0),
    "softplus": lambda x: _relu(x) + _log1p_near_zero(_exp(-abs(x))),
    "sqrt": Lanes.sqrt,
    "square": lambda x: x * x,
    "sub": Lanes.__sub__,
    "tanh": tanh,
    "where": lambda condition, then, otherwise: condition.where("==", 0.0, otherwise, then),
}


NAMES = tuple(_FUNCTIONS)


def call(name: str, *operands: Any) -> Lanes:
    """An operation of a program, other than ``matmul``."""
    return _FUNCTIONS[name](*operands)


def slopes(name: str, y: Lanes, a: Lanes, *others: Lanes) -> Sequence[Lanes | float | None]:
    """Of ``y`` in each operand. At a kink they are what torch takes them to be."""
    if name == "sqrt":
        return [y.where(">", 0.0, 0.5 / y, 0.0)]
    if name in UNARY:
        return [UNARY[name].slope(a, y, call)]
    if name == "where":
        return [None, a.where("==", 0.0, 0.0, 1.0), a.where("==", 0.0, 1.0, 0.0)]
    if name == "clip":
        return [y.where("==", a, 1.0, 0.0), None, None]
    (b,) = others
    if name == "maximum":
        share = a.where("==", b, 0.5, a.where(">", b, 1.0, 0.0))
        return [share, 1.0 - share]
    if name == "div":
        return [1.0 / b, -y / b]
    if name == "mul":
        return [b, a]
    if name == "greater":
        return [None, None]
    return [1.0, {"add": 1.0, "sub": -1.0}[name]]
