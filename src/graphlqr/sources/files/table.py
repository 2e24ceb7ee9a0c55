"""The cells of a CSV, TSV, text or xlsx file, as people and spreadsheets save them."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import warn
from graphlqr.sources.files.numbers import Decimal, decimal_mark, is_number, is_word, parse_number
from graphlqr.sources.files.opening import existing_file, require_bytes
from graphlqr.sources.files.workbook import read_sheet

Rows: TypeAlias = list[tuple[int, list[str]]]
Delimiter: TypeAlias = Literal[",", ";", "\t", "|", " "]

TEXT_LIMIT = 100 * 2**20
"""Bytes in a text table; every cell becomes a Python string, at ten times the size."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS: tuple[Delimiter, ...] = ("\t", ";", "|", ",", " ")


@dataclass(frozen=True)
class Table:
    """Rows of trimmed cells, all of one length, without blank, comment and title rows."""

    source: str
    rows: list[list[str]]
    lines: list[int]
    """Where each row is in the file, counted from 1."""
    decimal: Decimal
    shift: int = 0
    """The columns that were moved to the front."""
    lacks_corner: bool = False
    """Whether the first row was a cell short, and got an empty one at its front."""

    def place(self, row: int, column: int) -> str:
        return f"{self.source}, line {self.lines[row]}, column {column + 1 - self.shift}"

    def number(self, row: int, column: int) -> float:
        """The value of a cell, or an error that says where it is."""
        cell = self.rows[row][column]
        value = parse_number(cell, self.decimal)
        if value is not None:
            return value
        if not cell:
            problem = "the cell is empty; fill it in, with 0 for a zero"
        elif re.fullmatch(r"\(?[-+\d.,eE ]*\d ?[ij]\)?", cell[:100]):
            problem = f"{cell!r} is complex, and only real numbers are supported"
        else:
            problem = f"{cell[:60]!r} is not a number; write it plainly, as in 1234{self.decimal}5"
        raise GraphlqrError(f"{self.place(row, column)}: {problem}")


def read_table(
    path: str | Path,
    sheet: str | None = None,
    decimal: Decimal | None = None,
    encoding: str | None = None,
    spaces: bool = True,
) -> Table:
    """Read a table whose encoding, delimiter and decimal mark are told from its content.

    Without ``spaces``, a space never parts two cells, as in a list of names.
    """
    path = existing_file(path)
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        title, rows = read_sheet(path, sheet)
        return make_table(f"{path.name}, sheet {title}", rows, decimal, workbook=True)
    require_bytes(path, TEXT_LIMIT, "Save it as .npz or Matrix Market")
    options = [mark for mark in _DELIMITERS if mark != decimal and (spaces or mark != " ")]
    rows, delimiter = _split(path.name, _plain_weights(read_text(path, encoding)), options)
    quoted = any("," in cell and is_number(cell) for _, cells in rows for cell in cells)
    if delimiter == "," and not quoted:
        decimal = "."
    return make_table(path.name, rows, decimal, suspect_points=delimiter == ";")


def _plain_weights(text: str) -> str:
    """networkx ends each edge with a dictionary. Its weight is picked out; nothing is evaluated."""
    if "{" not in text:
        return text
    lines = [line.strip() for line in text.splitlines() if _has_content([line.strip()])]
    edges = [re.fullmatch(r"([^{]+)([ ,;\t])(\{.*\})", line) for line in lines]
    if not edges or edges[0] is None or None in edges:
        return text
    plain = [edges[0][2].join(["source", "target", "weight"])]
    for edge in filter(None, edges):
        weight = re.search(r"""[{ ]['"][wW]eight['"]: (?:np\.\w+\()?([^,})]+)""", edge[3])
        plain.append(edge[1] + edge[2] + (weight[1] if weight else "1"))
    if not re.search("[wW]eight", text) and (other := re.search(r"""['"](\w+)['"]: -?\d""", text)):
        warn(f"the edges' {other[1]!r} is not used; call it 'weight' to use it")
    return "\n".join(plain)


def read_rows(path: str | Path) -> list[list[str]]:
    """The cells alone; ``read_table`` also knows their lines and the decimal mark."""
    return read_table(path).rows


def read_text(path: Path, encoding: str | None = None) -> str:
    data = path.read_bytes()
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:200]:
        # Digits in UTF-16 have one zero byte each, and its side gives the byte order.
        even, odd = data[:200:2].count(0), data[1:200:2].count(0)
        marked = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise GraphlqrError(f"no encoding is called {encoding!r}; try cp1252") from None
    except UnicodeError:
        if marked or encoding:
            raise GraphlqrError(
                f"{path.name} is not valid {marked or encoding} text: it is cut short or binary"
            ) from None
        # Numbers read alike in every legacy code page. Names do not, and are refused if marked.
        text = data.decode("utf-8", errors="replace")
    text = text.removesuffix("\x1a").replace("\ufeff", "")
    if re.search("[\0-\x08]", text):
        raise GraphlqrError(f"{path.name} is not a text file; check its extension")
    return text


def make_table(
    source: str,
    rows: Rows,
    decimal: Decimal | None = None,
    *,
    workbook: bool = False,
    suspect_points: bool = False,
) -> Table:
    """Drop what surrounds the table, and check that what is left is a rectangle."""
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in rows]
    rows = _without_titles([(line, cells) for line, cells in rows if _has_content(cells)])
    if not rows:
        raise GraphlqrError(f"{source} holds no table: it is empty")
    left = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    right = max(_width(cells) for _, cells in rows)
    # Only some rows may have a remark, or a last label with no title above it.
    needed = (
        max(_width([cell * (not is_word(cell)) for cell in cells]) for _, cells in rows) or right
    )
    has_row_labels = any(
        all(
            len(cells) == right and (is_word(cells[0]) or cells[0] == str(number))
            for number, (_, cells) in enumerate(rows[1:], first)
        )
        for first in (0, 1)
    )
    lacks_corner = False
    for index, (line, cells) in enumerate(rows):
        header = index == 0 and not any(map(is_number, cells))
        if header and len(cells) + 1 in (needed, right * has_row_labels) and not workbook:
            # R, and pandas when it prints, leave out the corner above the row labels.
            cells.insert(0, "")
            lacks_corner = True
        elif len(cells) < needed and not workbook:
            widest = next(line for line, cells in rows if _width(cells) == right)
            raise GraphlqrError(
                f"{source}, line {line}: {len(cells)} cells, but line {widest} has {right}. "
                "The file is cut short, or a delimiter is missing or stray"
            )
    cut = [(cells + [""] * (right - len(cells)))[left:right] for _, cells in rows]
    lines = [line for line, _ in rows]
    if workbook:
        return Table(source, _with_points(source, cut, lines, decimal), lines, ".")
    decimal = decimal or decimal_mark(source, cut, lines, suspect_points)
    return Table(source, cut, lines, decimal, lacks_corner=lacks_corner)


def _with_points(
    source: str, rows: list[list[str]], lines: list[int], decimal: Decimal | None
) -> list[list[str]]:
    """A workbook's numbers come with points, but those stored as text may have commas."""
    typed = [[cell for cell in cells if "," in cell] for cells in rows]
    if (decimal or decimal_mark(source, typed, lines, False)) == ".":
        return rows
    return [
        [repr(v) if "," in c and (v := parse_number(c, ",")) is not None else c for c in cells]
        for cells in rows
    ]


def _has_content(cells: list[str]) -> bool:
    first = next((cell for cell in cells if cell), None)
    return first is not None and not _is_comment(first)


def _is_comment(text: str) -> bool:
    # Spreadsheet errors such as #N/A and #DIV/0! are cells gone wrong, and have to be reported.
    return text.startswith(("#", "%")) and not re.match(r"#(N/A|NV|#|[A-Z/0]+[!?])[^ ]*$", text)


def _width(cells: list[str]) -> int:
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _without_titles(rows: Rows) -> Rows:
    """A title is a leading row of text that is too short to be the header."""
    if not rows:
        return rows
    width = max(sum(map(bool, cells)) for _, cells in rows)
    for start, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        corner = len(filled) == width - 1 and (len(filled) > 1 or not cells[0])
        if any(map(is_number, filled)) or len(filled) == width or corner:
            return rows[start:]
    return rows


def _split(source: str, text: str, options: list[Delimiter]) -> tuple[Rows, Delimiter]:
    numbered = enumerate(re.split("\r*\n|\r", text), start=1)
    lines = [(n, line) for n, line in numbered if line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t])"? *', lines[0][1], re.IGNORECASE)):
        delimiter = next(mark for mark in _DELIMITERS if mark == declared[1])
        lines = lines[1:]
    else:
        body = [line for _, line in lines if not _is_comment(line.lstrip())]
        delimiter = _delimiter(body[-30:], options)
    try:
        rows = [(n, _cells(line, delimiter)) for n, line in lines]
    except csv.Error as error:
        raise GraphlqrError(f"{source} is not a table: {error}") from None
    if delimiter == " ":
        rows = _join_titles(rows)
    return rows, delimiter


def _join_titles(rows: Rows) -> Rows:
    """Spaces also part the words of a title, which shows by a length that no header has."""
    widths = Counter(len(cells) for _, cells in rows)
    width = max(reversed(widths), key=widths.__getitem__, default=0)
    for index, (line, cells) in enumerate(rows):
        if len(cells) in (width, width - 1) or is_number(cells[0]) or is_number(cells[-1]):
            break
        rows[index] = (line, [" ".join(cells)])
    return rows


def _delimiter(lines: list[str], options: list[Delimiter]) -> Delimiter:
    """The delimiter under which the most lines are rows of numbers, then rows at all."""

    def merit(delimiter: Delimiter) -> tuple[int, int]:
        try:
            rows = [[c.strip() for c in _cells(line[:2000], delimiter)] for line in lines]
        except csv.Error:
            return 0, 0
        rows = [cells for cells in rows if len(cells) > 1]
        numeric = sum(
            any(map(is_number, cells)) and all(is_number(c) for c in cells[1:-1] if c)
            for cells in rows
        )
        # Most lines of a single column do not split at all, whatever its title holds.
        return (numeric, len(rows)) if 2 * len(rows) > len(lines) else (0, 0)

    # Between semicolons or tabs, a comma is a decimal mark or a part of a name.
    for mark in (option for option in options if option in ";\t"):
        counts = {re.sub('"[^"]*"', "x", line).strip(f" {mark}").count(mark) for line in lines[-9:]}
        if (
            len(lines) > 1
            and len(counts) == 1
            and 0 not in counts
            and merit(",")[0] > merit(mark)[0] == 0
        ):
            options = [option for option in options if option != ","]
    best = max(options, key=merit)
    return best if any(merit(best)) else "\t"


def _cells(line: str, delimiter: Delimiter) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return re.split(" +", line) if delimiter == " " else line.split(delimiter)
