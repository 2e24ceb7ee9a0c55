"""The named columns of a log, from a file or a data frame, as numbers with their units."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.numbers import Decimal, decimal_mark, is_number, parse_number
from graphlqr.sources.files.table import read_table
from graphlqr.sources.labels import label, positions_in
from graphlqr.wording import counted, first_few

_WITH_UNIT = re.compile(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]")
_SWITCHES = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}


@dataclass(frozen=True)
class Columns:
    """A log's cells below its header. The index gives each row's line, or its place in a frame."""

    source: str
    cells: pd.DataFrame
    names: tuple[str, ...]
    units: tuple[str, ...]
    decimal: Decimal = "."
    row_word: str = "line"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.cells.index[row]}"

    def find(self, name: str) -> int:
        """A column by its title, with or without the unit in it."""
        bare = [without_unit(title)[0] for title in self.names]
        for titles in (self.names, bare):
            if titles.count(name) > 1:
                raise GraphlqrError(
                    f"{self.source} has {titles.count(name)} columns called {name!r}; rename them"
                )
            if (found := positions_in(titles, [name])[0]) is not None:
                return found
        close = difflib.get_close_matches(name, self.names, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        if any("\ufffd" in title for title in self.names):
            hint = ". Its header is not UTF-8: name the encoding, as in encoding=cp1252"
        raise GraphlqrError(
            f"{self.source} has no column {name!r}, but {first_few(self.names, 15)}{hint}"
        )

    def numbers(self, column: int) -> np.ndarray:
        """NaN for an empty cell, and for a word such as ``Bad``."""
        cells = self.cells.iloc[:, column]
        if pd.api.types.is_numeric_dtype(cells) and cells.dtype.kind != "c":
            values = cells.to_numpy(float, na_value=np.nan)
        else:
            values = np.array([self._number(row, column, cell) for row, cell in enumerate(cells)])
        return np.where(np.isfinite(values), values, np.nan)

    def words(self, column: int, values: np.ndarray) -> str:
        """What stands in the cells that hold no number, as in ``3 cells ('Bad')``."""
        texts = [text_of(cell) for cell in self.cells.iloc[:, column][np.isnan(values)]]
        kinds = [repr(text[:20]) if text else "empty" for text in dict.fromkeys(texts)]
        return f"{counted(len(texts), 'cell')} ({first_few(kinds, 3)})"

    def _number(self, row: int, column: int, cell: Any) -> float:
        text = text_of(cell)
        if (
            value := parse_number(text, self.decimal if isinstance(cell, str) else ".")
        ) is not None:
            return value
        # To skip 1,234.5 would be to skip just the large values.
        if re.match(r"[-+−(]?[.,]?\d", text):
            raise GraphlqrError(
                f"{self.place(row)}, column {self.names[column]!r}: {text[:40]!r} is not a number; "
                f"write it plainly, as in 1234{self.decimal}5, and put its unit in the header"
            )
        return _SWITCHES.get(text.lower(), np.nan)


def text_of(cell: Any) -> str:
    return "" if pd.isna(cell) is True else str(cell).strip()


def without_unit(title: str) -> tuple[str, str]:
    """``hall [°C]`` as ``hall`` and ``°C``."""
    match = _WITH_UNIT.fullmatch(title)
    return (match[1], match[2].strip()) if match else (title, "")


def columns_of(
    table: Any, name: str, wanted: Sequence[str], decimal: Decimal | None, encoding: str | None
) -> Columns:
    """Of a data frame, which messages call ``name``, or of a file or ``book.xlsx:sheet``."""
    if isinstance(table, pd.DataFrame):
        return _from_frame(table, name, wanted, decimal)
    if not isinstance(table, str | Path):
        raise GraphlqrError(
            f"a log must be a data frame, the path of a file, or a list of those, but {name} is a "
            f"{type(table).__name__}"
        )
    book, _, sheet = str(table).rpartition(":")
    is_sheet = book.lower().endswith((".xlsx", ".xlsm"))
    read = read_table(book if is_sheet else table, sheet if is_sheet else None, decimal, encoding)
    known = {name.casefold() for name in wanted}

    def matches(row: int) -> int:
        titles = [label(cell).casefold() for cell in read.rows[row]]
        return len(known & {*titles, *(without_unit(title)[0] for title in titles)})

    header = max(range(min(30, len(read.rows))), key=matches)
    # Logs that were joined end to end repeat their header.
    heading = read.rows[header : header + 1 + _is_units_row(read.rows[header + 1 : header + 2])]
    rows = [
        row for row in range(header + len(heading), len(read.rows)) if read.rows[row] not in heading
    ]
    cells = pd.DataFrame(
        [read.rows[row] for row in rows],
        [read.lines[row] for row in rows],
        range(len(heading[0])),
        dtype=object,
    )
    return _titled(read.source, cells, heading, read.decimal, "line")


def _from_frame(
    frame: pd.DataFrame, source: str, wanted: Sequence[str], decimal: Decimal | None
) -> Columns:
    levels = [frame.columns.get_level_values(k) for k in range(min(2, frame.columns.nlevels))]
    heading = [
        [re.sub(r"^Unnamed: \d+.*", "", label(title)) for title in level] for level in levels
    ]
    cells = frame.set_axis(range(1, frame.shape[1] + 1), axis=1).reset_index(drop=True)
    index = frame.index
    if index.nlevels == 1 and (index.name is not None or index.dtype.kind not in "iuf"):
        cells.insert(0, 0, index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
        heading[0].insert(0, "time" if index.name is None else label(index.name))
        for units in heading[1:]:
            units.insert(0, "")
    top = [[text_of(cell) for cell in row] for row in cells.head(1).itertuples(index=False)]
    if len(heading) == 1 and _is_units_row(top):
        heading, cells = heading + top, cells.iloc[1:]
    if decimal is None:
        used = [
            k for k, title in enumerate(heading[0]) if {title, without_unit(title)[0]} & {*wanted}
        ]
        texts = cells.iloc[:, used].select_dtypes(exclude="number").to_numpy()
        typed = [[cell.strip() for cell in row if isinstance(cell, str)] for row in texts]
        decimal = decimal_mark(source, typed, list(cells.index), False)
    return _titled(source, cells, heading, decimal, "row")


def _is_units_row(rows: list[list[str]]) -> bool:
    """Whether the first row, if there is one, has text but neither a reading nor a time."""
    cells = [cell for row in rows for cell in row if cell]
    # 1 is the unit of a ratio.
    readings = [c for c in cells if (is_number(c) and c != "1") or re.search(r"\d[-:./]\d", c)]
    return any(not is_number(cell) for cell in cells) and not readings


def _titled(
    source: str, cells: pd.DataFrame, heading: list[list[str]], decimal: Decimal, row_word: str
) -> Columns:
    if len(cells) < 2:
        raise GraphlqrError(f"{source} has {counted(len(cells), 'row')} below its header")
    names = tuple(map(label, heading[0]))
    below = heading[1] if len(heading) > 1 else [""] * len(names)
    units = tuple(
        # A degree sign is the one character of legacy encodings that units often have.
        (re.sub(r"^[\[(](.*)[\])]$", r"\1", unit) or without_unit(name)[1]).replace("\ufffdC", "°C")
        for name, unit in zip(names, below, strict=True)
    )
    return Columns(source, cells, names, units, decimal, row_word)
