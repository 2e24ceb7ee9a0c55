"""What the cells of a table mean: a matrix with or without labels, an edge list, or names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import check_size, warn
from graphlqr.sources.edge_tables import Columns, edge_columns, with_directions
from graphlqr.sources.files.numbers import is_number, is_word, parse_number
from graphlqr.sources.files.table import Table

_NAME_HEADERS = ("name", "names", "label", "labels", "node name", "node", "nodes")
_CORNERS = ("", "id", "index", "row", "bus", "state", "sample", "unnamed: 0", *_NAME_HEADERS)


def matrix_of(table: Table, square: bool = False, height: int | None = None) -> pd.DataFrame:
    """The numbers, with their labels if they have any.

    Labels that are numbers themselves show only by an empty corner, or by a first row or column
    that counts and is one too many for a ``square`` matrix or for the expected ``height``.
    """
    table = _without_remarks(table)
    rows = table.rows
    top, corner = rows[0][1:], rows[0][0]
    side = [cells[0] for cells in rows[1:]]
    worded_side = bool(side) and all(map(is_word, side))
    labelled = worded_side or (not side and bool(top) and is_word(corner))
    header = bool(side) and not is_number(corner) and all(map(is_word, top or [corner]))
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


def _without_remarks(table: Table, keep: int = 1) -> Table:
    """Columns at the right with no number in them. One with a name in each row is the labels."""
    rows, width = table.rows, len(table.rows[0])
    has_header = not any(map(is_number, rows[0]))
    while width > keep and _is_text(_column(rows, width - 1), has_header):
        width -= 1
    if width == len(rows[0]) or len(rows) == 1:
        return table
    names = _column(rows, width)[any(map(is_word, rows[0][:width])) :]
    if (
        keep == 2 == width
        and any(map(is_word, _column(rows, 1)[1:]))
        and set(names) & set(_column(rows, 1)) - {""}
    ):
        raise GraphlqrError(
            f"{table.source} has nodes in its third column; give it the header id,source,target"
        )
    is_bare = keep == 1 and not any(map(is_word, _column(rows, 0)[1:])) and rows[0][0]
    if is_bare and all(names) and len(set(names)) == len(names) and max(map(len, names)) <= 30:
        corner = [""] * (len(rows) - len(names))
        pairs = zip(corner + names, rows, strict=True)
        return replace(table, rows=[[name, *cells[:width]] for name, cells in pairs], shift=1)
    warn(f"{table.source}: column {width + 1} holds no number, and is skipped as remarks")
    return replace(table, rows=[cells[:width] for cells in rows])


def _is_text(cells: list[str], has_header: bool) -> bool:
    """Missing values, and numbers with a unit, are data that went wrong."""
    filled = [cell for cell in cells[has_header:] if cell]
    spoilt = r"(?i)n/?a|null|none|[-?]+|[-+]?[\d.,]+ ?[^\d\s]{1,4}"
    return bool(filled) and all(is_word(cell) and not re.fullmatch(spoilt, cell) for cell in filled)


def _column(rows: list[list[str]], index: int) -> list[str]:
    return [cells[index] for cells in rows]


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
    top, side = table.rows[0], _column(table.rows[1:], 0)
    if len(top) > 2 and sorted(top[:-1]) == sorted(_column(table.rows[1:], -1)):
        return matrix_of(table, square=True)
    # The corner of a labelled matrix may be called id, and then says nothing.
    is_corner = top[0].lower() == "id" and sorted(side) == sorted(top[1:])
    header = ["", *top[1:]] if is_corner else top
    columns, start = edge_columns(header, could_be_matrix=len(top) - len(side) in (0, 1)), 1
    if columns is None:
        columns, start = _unnamed_columns(table := _without_remarks(table, keep=2))
    if columns is None:
        return matrix_of(table, square=True)
    if start == len(table.rows):
        raise GraphlqrError(f"{table.source} has a header but no edges; save it again")
    ends, weight = columns.edge[:2], columns.edge[2:]
    edges = [
        (*(_node(table, row, c) for c in ends), *(table.number(row, c) for c in weight))
        for row in range(start, len(table.rows))
    ]
    if table.lacks_corner:
        _require_row_labels(table, ends, edges)
    return (
        edges
        if columns.kind is None
        else with_directions(edges, _column(table.rows[1:], columns.kind), top[columns.kind])
    )


def _require_row_labels(table: Table, ends: list[int], edges: list[tuple[Any, ...]]) -> None:
    """A short first row may lack the title above row labels, or its last cell instead."""
    side, nodes = _column(table.rows[1:], 0), {node for edge in edges for node in edge[:2]}
    short = f"{table.source}, line {table.lines[0]} has one cell fewer than the lines below"
    could_be_weights = not any(is_word(edge[1]) for edge in edges)
    if 0 in ends:
        is_wrong = bool(nodes & set(table.rows[0]))
    elif _counts(side):
        is_wrong = could_be_weights and not all(edge[1].isdigit() for edge in edges)
    else:
        is_wrong = len(set(side)) < len(side) or bool(nodes & set(side))
    if is_wrong:
        raise GraphlqrError(f"{short}; give it the missing title or weight")
    if 0 not in ends and could_be_weights:
        warn(f"{short}, so the first column is taken as row labels. Title every column to be sure")


def _unnamed_columns(table: Table) -> tuple[Columns | None, int]:
    """Where no header says so: source, target and weight, and the first row that is an edge."""
    rows, width = table.rows, len(table.rows[0])
    if width not in (2, 3):
        return None, 0
    worded = [[is_word(cell) for cell in cells] for cells in rows]
    # A matrix has words in its first row and column only, and is square without them.
    if any(words[1] for words in worded[1:]) or (len(rows) == 1 and worded[0][1]):
        start = int(width == 3 and worded[0][2])
    elif len(rows) > width + 1 and rows[0][0]:
        start = int(all(worded[0]))
    else:
        return None, 0
    first, second, *third = (_column(rows[start:], index) for index in range(width))
    could_be_nodes = third and len(set(third[0])) > 2 and set(third[0]) <= {*first, *second}
    if could_be_nodes and _counts(first) and second[:-1] != first[1:]:
        warn(
            f"{table.source} is read as source, target and weight. If its first column only "
            "numbers the edges, give it the header id,source,target"
        )
    return Columns(list(range(width))), start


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


def _counts(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(first + i) for i in range(len(cells))] for first in (0, 1))
