"""The arithmetic that MATPOWER cases use, evaluated without running anything.

Every value is a two-dimensional float array, as in MATLAB. Whatever is not listed here raises
``Unsupported``, so an expression is either computed as MATLAB would or not at all.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np


class Unsupported(Exception):
    """MATLAB code that is wrong, or beyond what this reader follows."""


# A variable that could not be computed holds the reason, which surfaces only if it is used.
Variables: TypeAlias = Mapping[str, np.ndarray | Unsupported]

NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
_TOKEN = re.compile(rf"\[[^\[\]]*\]|{_NUMBER}|{NAME}|\.[*/^]|[<>=~]=|&&|\|\||\S")
_ENTRIES = 20_000_000
_CONSTANTS = {"pi": np.pi, "true": 1, "false": 0}
_CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan", "isinf")
} | {"isnan": np.isnan, "find": lambda value: 1 + np.flatnonzero(value.T)[:, None]}
# From the loosest binding to the tightest.
_LEVELS: tuple[dict[str, Callable[..., Any]], ...] = (
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, ">": np.greater}
    | {"<=": np.less_equal, ">=": np.greater_equal},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
)


def evaluate(text: str, variables: Variables) -> np.ndarray:
    parser = _Parser(text, variables)
    try:
        with np.errstate(divide="ignore", over="ignore", invalid="raise"):
            value = parser.binary()
    except (ValueError, TypeError, FloatingPointError, RecursionError) as error:
        raise Unsupported(f"it cannot be computed ({error})") from None
    parser.expect("")
    return value


def subscripts(text: str, shape: tuple[int, ...], variables: Variables) -> tuple[np.ndarray, ...]:
    """``(rows, columns)`` in MATLAB's notation, as a NumPy index."""
    parser = _Parser(text, variables)
    try:
        index = parser.index(shape)
    except (ValueError, TypeError, RecursionError) as error:
        raise Unsupported(f"it cannot be computed ({error})") from None
    parser.expect("")
    return index


def lookup(name: str, variables: Variables) -> np.ndarray:
    value = variables.get(name, _CONSTANTS.get(name))
    if value is None:
        raise Unsupported(f"{name} is neither a variable nor a function that this reader knows")
    if isinstance(value, Unsupported):
        raise Unsupported(f"{name} is unknown, because {value}")
    return np.atleast_2d(value)


def _require_size(rows: int, columns: int) -> None:
    if rows * columns > _ENTRIES:
        raise Unsupported(f"it would have over {_ENTRIES:,} entries")


def _matrix(text: str, variables: Variables) -> np.ndarray:
    lines = (line.replace(",", " ").split() for line in re.split("[;\n]", text))
    rows = [_row(cells, variables) for cells in lines if cells]
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise Unsupported(f"row {number} has {len(row)} entries but row 1 has {len(rows[0])}")
    return np.array(rows, ndmin=2) if rows else np.zeros((0, 0))


def _row(cells: list[str], variables: Variables) -> list[float]:
    try:
        return list(map(float, cells))
    except ValueError:
        pass
    # In brackets "1 -2" is two entries, while "1 - 2" and "1- 2" are one.
    joined = re.sub(r"(?<=[-+*/^(]) | (?=[*/^)]|\.[*/^]|[-+] )", "", " ".join(cells))
    values = [evaluate(cell, variables) for cell in joined.split()]
    if any(value.size != 1 for value in values):
        raise Unsupported("joining matrices in brackets is not supported")
    return [float(value.item()) for value in values]


class _Parser:
    def __init__(self, text: str, variables: Variables) -> None:
        self.tokens = ["", *reversed(_TOKEN.findall(text))]
        self.variables = variables

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in choices else None

    def expect(self, token: str) -> None:
        if self.take(token) is None:
            raise self.surprise()

    def surprise(self) -> Unsupported:
        token = self.tokens[-1]
        return Unsupported(f"{token[:20]!r} is not supported there" if token else "it ends early")

    def binary(self, level: int = 0) -> np.ndarray:
        if level == len(_LEVELS):
            return self.signed(self.power)
        left = self.binary(level + 1)
        while symbol := self.take(*_LEVELS[level]):
            right = self.binary(level + 1)
            if right.size != 1 and (symbol == "/" or (symbol == "*" and left.size != 1)):
                raise Unsupported(f"the matrix operation {symbol} is not supported")
            _require_size(*np.broadcast_shapes(left.shape, right.shape))
            left = _LEVELS[level][symbol](1.0 * left, 1.0 * right)
        return left

    def signed(self, operand: Callable[[], np.ndarray]) -> np.ndarray:
        if not (sign := self.take("-", "+", "~")):
            return operand()
        value = self.signed(operand)
        return np.logical_not(value) if sign == "~" else float(f"{sign}1") * value

    def power(self) -> np.ndarray:
        base = self.atom()
        while symbol := self.take("^", ".^"):
            exponent = self.signed(self.atom)
            if symbol == "^" and (base.size, exponent.size) != (1, 1):
                raise Unsupported("the matrix operation ^ is not supported")
            _require_size(*np.broadcast_shapes(base.shape, exponent.shape))
            base = (1.0 * base) ** exponent
        return base

    def atom(self) -> np.ndarray:
        token = self.tokens[-1]
        if self.take("("):
            value = self.binary()
            self.expect(")")
            return value
        if len(token) > 1 and token[0] == "[":
            return _matrix(self.tokens.pop()[1:-1], self.variables)
        if re.fullmatch(_NUMBER, token):
            return np.array([[float(self.tokens.pop().lower().replace("d", "e"))]])
        if not re.fullmatch(NAME, token):
            raise self.surprise()
        self.tokens.pop()
        if token in _FUNCTIONS and token not in self.variables:
            return np.asarray(_FUNCTIONS[token](1.0 * self.atom()))
        value = lookup(token, self.variables)
        return value[self.index(value.shape)] if self.tokens[-1] == "(" else value

    def index(self, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        self.expect("(")
        rows = self.positions(shape[0])
        self.expect(",")
        columns = self.positions(shape[1])
        self.expect(")")
        _require_size(len(rows), len(columns))
        return np.ix_(rows, columns)

    def positions(self, size: int) -> np.ndarray:
        if self.take(":"):
            return np.arange(size)
        outer, self.variables = self.variables, {**self.variables, "end": np.array([[size]])}
        chosen = self.binary().T.ravel()
        if self.take(":"):
            first, last = chosen.item(), self.binary().item()
            # The clip keeps an absurd range small, and still out of bounds.
            chosen = np.arange(max(first, 0), min(last, max(first, size + 1)) + 0.5)
        self.variables = outer
        if chosen.dtype == bool:
            chosen = 1 + np.flatnonzero(chosen)
        if not np.isin(chosen, np.arange(1, size + 1)).all():
            raise Unsupported(f"a subscript is not a whole number from 1 to {size}")
        return chosen.astype(int) - 1
