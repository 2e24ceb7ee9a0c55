"""Rounding that keeps a proved figure true."""

from decimal import ROUND_CEILING, Context, Decimal


def rounded(value: float, digits: int, way: str) -> float:
    return float(Context(digits, way).create_decimal(repr(float(value))))


def safe_rate(value: float) -> str:
    """Rounded up, to six decimals or as many more as keep it below 1."""
    exact = Decimal(repr(float(value)))
    places = max(6, 1 - (1 - exact).adjusted()) if exact < 1 else 6
    return f"{exact.quantize(Decimal(10) ** -places, ROUND_CEILING, Context(400)):f}"
