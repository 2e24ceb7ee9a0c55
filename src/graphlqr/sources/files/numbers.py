"""Numbers as they are written in tables, with a decimal point or a decimal comma."""

import re
from typing import Literal, TypeAlias

from graphlqr.errors import GraphlqrError

Decimal: TypeAlias = Literal[".", ","]

# Word processors write a typographic minus, and Fortran a D for the exponent.
_PLAIN = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e", ",": "."})
_SPECIAL = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(rf"[-+−–]?([0-9]++[{mark}]?[0-9]*+|[{mark}][0-9]+)([eEdD][-+−]?[0-9]+)?")
    for mark in ".,"
}
# 1,234 is a fraction in Berlin and a thousand and more in Boston.
_GROUPED = re.compile(r"[-+−–]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def parse_number(cell: str, decimal: Decimal = ".") -> float | None:
    """The value of a cell, or None. Thousands separators, units and percentages give None."""
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN))
    return float(cell) if _SPECIAL.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(
        _NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell) or _SPECIAL.fullmatch(cell)
    )


def is_word(cell: str) -> bool:
    """Text that is no attempt at a number, as 1,234.5, 2+3i, 5% and #N/A are."""
    attempt = re.fullmatch(r"#\S*|=.*|[-+−(.]*\d[-+−\d\s.,eEij%/)]*", cell)
    return bool(cell) and not is_number(cell) and not attempt


def decimal_mark(
    source: str, rows: list[list[str]], lines: list[int], suspect_points: bool
) -> Decimal:
    """The mark that some cell proves, such as 0,5. ``suspect_points`` asks proof of points too."""
    proof: dict[Decimal, str] = {}
    doubt: dict[Decimal, str] = {}
    marks: tuple[Decimal, ...] = (".", ",")
    for mark in marks:
        for line, cell in ((n, c) for n, cells in zip(lines, rows, strict=True) for c in cells):
            if mark in cell and _NUMBER[mark].fullmatch(cell):
                if not _GROUPED.fullmatch(cell):
                    proof[mark] = f"{cell!r} on line {line}"
                    break
                doubt.setdefault(mark, f"{cell!r} on line {line}")
    seen = doubt | proof
    if len(seen) == 2:
        raise GraphlqrError(
            f"{source} has both {seen['.']} and {seen[',']}; "
            "use one decimal mark, and no thousands separators"
        )
    if not proof and ("," in doubt or (doubt and suspect_points)):
        raise GraphlqrError(
            f"{source}: {next(iter(doubt.values()))} may hold a decimal mark or a thousands "
            "separator. Remove the separators, or name the mark with decimal=point or decimal=comma"
        )
    return "," if "," in proof else "."
