"""The fields of PSS/E's text files, and errors that name their line."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.table import read_text

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[^\s,/'"]+|[,/'"]""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE | re.ASCII)


class Record(NamedTuple):
    """Fields are counted from 0. One that is empty, or left off the end, takes its default."""

    place: str
    """Such as ``line 12 of grid.raw``."""
    fields: list[str]
    comment: str = ""
    """What follows the ``/``."""

    def error(self, problem: str) -> GraphlqrError:
        return GraphlqrError(f"{self.place}: {problem}")

    def text(self, index: int, default: str = "") -> str:
        if index >= len(self.fields):
            return default
        return self.fields[index].strip("'\"").strip() or default

    def identifier(self, index: int) -> str:
        """What tells apart the machines at one bus, or the circuits between two."""
        return self.text(index, "1").upper()

    def is_number(self, index: int) -> bool:
        return _NUMBER.fullmatch(self.text(index)) is not None

    def number(self, index: int, name: str, default: float | None = None) -> float:
        text = self.text(index)
        if not text:
            if default is None:
                raise self.error(f"{name} is missing")
            return default
        if self.is_number(index):
            value = float(text.upper().replace("D", "E"))
            if math.isfinite(value):
                return value
        raise self.error(f"{name} must be a number, not {text[:40]!r}")

    def positive(self, index: int, name: str, default: float | None = None) -> float:
        value = self.number(index, name, default)
        if value <= 0:
            raise self.error(f"{name} must be positive, not {value:g}")
        return value

    def integer(self, index: int, name: str, default: int | None = None) -> int:
        value = self.number(index, name, default)
        if value != int(value):
            raise self.error(f"{name} must be a whole number, not {value:g}")
        return int(value)

    def code(self, index: int, name: str, known: Collection[int], default: int = 1) -> int:
        value = self.integer(index, name, default)
        if value not in known:
            raise self.error(f"{name} must be one of {', '.join(map(str, known))}, not {value}")
        return value

    def in_service(self, index: int) -> bool:
        return self.code(index, "the status", (0, 1)) == 1


def numbered_lines(path: Path) -> list[tuple[str, str]]:
    """Each line's place and text, but for the column headings, which start with ``@!``."""
    lines = re.split(r"\r*\n|\r", read_text(path))
    return [
        (f"line {number} of {path.name}", line)
        for number, line in enumerate(lines, 1)
        if not line.lstrip().startswith("@!")
    ]


def split_line(place: str, line: str) -> tuple[Record, bool]:
    """The fields, which commas or blanks separate, and whether a ``/`` ends them."""
    fields: list[str] = []
    awaits_field = True
    for match in _TOKEN.finditer(line):
        token = match[0]
        if token == "/":
            return Record(place, fields, line[match.end() :]), True
        if token in ("'", '"'):
            raise GraphlqrError(f"{place}: a quote is not closed")
        if token != ",":
            fields.append(token)
        elif awaits_field:
            fields.append("")
        awaits_field = token == ","
    return Record(place, fields), False
