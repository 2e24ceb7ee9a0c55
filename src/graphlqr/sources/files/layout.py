"""What the cells of a table mean: a matrix with or without labels, an edge list, or names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import check_size
from graphlqr.sources.files.numbers import is_number, parse_number
from graphlqr.sources.files.table import Table
from graphlqr.sources.graph_forms import edge_columns

_NAME_HEADERS = ("name", "names", "label", "labels", "node name", "node", "nodes")
_CORNERS = ("", "id", "index", "row", "bus", "state", "sample", "unnamed: 0", *_NAME_HEADERS)


def matrix_of(table: Table, square: bool = False, height: int | None = None) -> pd.DataFrame:
    """The numbers, with their labels if they have any.

    Labels that are numbers themselves show only by an empty corner, or by a first row or column
    that counts and is one too many for a ``square`` matrix or for the expected ``height``.
    """
    rows = table.rows
    top, corner = rows[0][1:], rows[0][0]
    side = [cells[0] for cells in rows[1:]]
    worded_side = bool(side) and all(map(_is_word, side))
    labelled = worded_side or (not side and bool(top) and _is_word(corner))
    header = bool(side) and not is_number(corner) and all(map(_is_word, top or [corner]))
    if header and top and not labelled:
        one_too_many = square and len(top) == len(side)
        labelled = one_too_many or corner.lower() in _CORNERS
    elif not header and side and top and not is_number(corner):
        if worded_side:
            one_too_many = len(side) == (len(top) if square else height)
            header = not corner or (one_too_many and _counts(top))
        else:
            header = labelled = sorted(top) == sorted(side) or (_counts(top) and _counts(side))
    if not header and not labelled and side:
        header = _counts(rows[0]) and len(side) == (len(rows[0]) if square else height)
        # A column such as 1, 2 is the diagonal of a weight, and has no header.
        header = header and not (square and not top)
        labelled = square and len(top) == len(rows) and _counts([corner, *side])
    first_row, first_column = int(header), int(labelled)
    if not square:
        _refuse_counting(table, first_row, first_column, height)
    shape = len(rows) - first_row, len(rows[0]) - first_column
    check_size(table.source, shape)
    values = np.array(
        [
            [table.number(row, column) for column in range(first_column, len(rows[0]))]
            for row in range(first_row, len(rows))
        ]
    )
    return pd.DataFrame(
        values,
        index=[cells[0] for cells in rows[first_row:]] if labelled else None,
        columns=rows[0][first_column:] if header else None,
    )


def _refuse_counting(table: Table, first_row: int, first_column: int, height: int | None) -> None:
    """Where no shape settles it, a first row or column of 1, 2, 3 may be labels or data."""
    rows = table.rows
    side = [cells[0] for cells in rows[first_row:]]
    if not first_column and len(side) > 2 and len(rows[0]) > 1 and _counts(side):
        axis = "column"
    elif not first_row and height is None and len(rows[0]) > 2 and _counts(rows[0]):
        axis = "row"
    else:
        return
    raise GraphlqrError(
        f"{table.source}: the first {axis} counts upwards, and could be labels or data. "
        f"Remove it if it is labels; if it is data, add a {axis} of text labels before it"
    )


def graph_of(table: Table) -> Any:
    """A list of edges, or a data frame that ``make_system`` tells by its shape."""
    rows, width = table.rows, len(table.rows[0])
    columns, start = edge_columns(rows[0]), 1
    if columns is None and width in (2, 3):
        worded = [[_is_word(cell) for cell in cells] for cells in rows]
        # A matrix has words in its first row and column only, and is square without them.
        if any(words[1] for words in worded[1:]) or (len(rows) == 1 and worded[0][1]):
            columns = list(range(width))
            start = int(width == 3 and worded[0][2])
        elif len(rows) > width + 1 and rows[0][0]:
            columns, start = list(range(width)), int(all(worded[0]))
    if columns is None:
        return matrix_of(table, square=True)
    if start == len(rows):
        raise GraphlqrError(f"{table.source} has a header but no edges; save it again")
    return [
        (*(_node(table, row, c) for c in columns[:2]), *(table.number(row, c) for c in columns[2:]))
        for row in range(start, len(rows))
    ]


def names_of(table: Table) -> list[str]:
    """A single column or row, or the column headed ``name``."""
    rows = table.rows
    # In a single column, a title cannot be told from a name until the header follows it.
    for start, cells in enumerate(rows[:-1][:4], start=1):
        header = [cell.lower() for cell in cells]
        for word in _NAME_HEADERS:
            if word in header:
                return [below[header.index(word)] for below in rows[start:]]
    if len(rows) > 1 and len(rows[0]) > 1:
        raise GraphlqrError(
            f"{table.source} has {len(rows[0])} columns; keep one, or head the right one 'name'"
        )
    return [cell for cells in rows for cell in cells]


def _node(table: Table, row: int, column: int) -> str:
    cell = table.rows[row][column]
    if not cell:
        raise GraphlqrError(f"{table.place(row, column)}: the edge has no node here; fill it in")
    # numpy.savetxt writes node 3 as 3.000e+00. A name such as 007 stays as it is.
    value = None if cell.isalnum() else parse_number(cell, table.decimal)
    return str(int(value)) if value is not None and value.is_integer() else cell


def _is_word(cell: str) -> bool:
    """Text that is no attempt at a number, as 1,234.5, 2+3i, 5% and #N/A are."""
    attempt = re.fullmatch(r"[#=].*|[-+−(.]*\d[-+−\d\s.,eEij%/)]*", cell)
    return bool(cell) and not is_number(cell) and not attempt


def _counts(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(first + i) for i in range(len(cells))] for first in (0, 1))
