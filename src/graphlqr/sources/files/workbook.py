"""The cells of an Excel workbook, as text."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from graphlqr.errors import GraphlqrError, require
from graphlqr.sources.files.opening import reading

UNPACKED_LIMIT = 200 * 2**20
"""Bytes of XML in a workbook: about four million cells."""

CELL_LIMIT = 5_000_000

_NOTES = re.compile(r"\W*(read[ _-]?me|notes?|info|about|legend|instructions)\W*", re.IGNORECASE)


def sheet_names(path: Path, tables_only: bool = False) -> list[str]:
    """The visible sheets that hold anything."""
    with _opened(path) as book:
        return _tables(book) if tables_only else _filled(book)


def read_sheet(path: Path, name: str | None) -> tuple[str, list[tuple[int, list[str]]]]:
    """The title and numbered rows of the sheet with this name, or of the only one."""
    with _opened(path) as book:
        titles = _tables(book) if name is None else _filled(book)
        if not titles:
            raise GraphlqrError(f"{path.name} holds no table: it is empty")
        matches = [title for title in titles if title == name] or [
            title for title in titles if name is None or title.strip().lower() == name.lower()
        ]
        if len(matches) != 1:
            wanted = "" if name is None else f", and none called {name!r}"
            raise GraphlqrError(
                f"{path.name} has the sheets {', '.join(titles)}{wanted}; "
                f"name one, as in {path.name}:{titles[0]}"
            )
        values = _cells(path, book[matches[0]])
    # A formula that no spreadsheet has computed has no value. Its text then stands in, so that
    # a row of them is reported and not dropped as blank.
    with _opened(path, values=False) as book:
        formulas = _cells(path, book[matches[0]])
    return matches[0], [
        (line, [value or formula for value, formula in zip(*pair, strict=True)])
        for line, pair in enumerate(zip(values, formulas, strict=True), start=1)
    ]


@contextmanager
def _opened(path: Path, values: bool = True) -> Iterator[Any]:
    openpyxl = require("openpyxl", "files", "Reading .xlsx")
    with reading(path, "an Excel workbook"), warnings.catch_warnings():
        # Its warnings are about styles and other features that hold no numbers.
        warnings.filterwarnings("ignore", module="openpyxl")
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > UNPACKED_LIMIT:
            raise _too_large(path, f"unpacks to more than {UNPACKED_LIMIT // 2**20} MB")
        with closing(openpyxl.load_workbook(path, read_only=True, data_only=values)) as book:
            for sheet in book.worksheets:
                # Some writers store a wrong extent, and openpyxl would cut the table to it.
                sheet.reset_dimensions()
            yield book


def _filled(book: Any) -> list[str]:
    return [
        sheet.title
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
        and any(value is not None for row in sheet.values for value in row)
    ]


def _tables(book: Any) -> list[str]:
    """Without the sheets that only explain the others."""

    def explains(title: str) -> bool:
        rows = [[v for v in row if v is not None] for row in islice(book[title].values, 200)]
        cells = [value for row in rows for value in row]
        prose = all(isinstance(value, str) for value in cells) and max(map(len, rows)) <= 1
        return bool(_NOTES.fullmatch(title)) or (prose and any(c.count(" ") > 4 for c in cells))

    titles = _filled(book)
    return [title for title in titles if not explains(title)] or titles


def _cells(path: Path, sheet: Any) -> list[list[str]]:
    rows, count = [], 0
    for row in sheet.values:
        if (count := count + len(row)) > CELL_LIMIT:
            raise _too_large(path, f"has more than {CELL_LIMIT:,} cells")
        rows.append(["" if value is None else str(value) for value in row])
    return rows


def _too_large(path: Path, how: str) -> GraphlqrError:
    return GraphlqrError(f"{path.name} {how}, the limit for a workbook. Save it as .npz or .mat")
