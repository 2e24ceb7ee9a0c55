"""Split a ``.raw`` file into its sections and their records."""

import math
import re
from collections import deque
from pathlib import Path
from typing import NamedTuple

from graphlqr.errors import GraphlqrError
from graphlqr.sources.andes.psse.records import Record, numbered_lines, split_line

_VERSIONS = range(31, 36)
_SECTIONS = (
    "bus",
    "load",
    "fixed shunt",
    "generator",
    "branch",
    "switching device",
    "transformer",
    "area",
    "two-terminal DC",
    "VSC DC",
    "impedance correction",
    "multi-terminal DC",
    "multi-section line",
    "zone",
    "inter-area transfer",
    "owner",
    "FACTS",
    "switched shunt",
    "GNE",
    "induction machine",
    "substation",
)
_ANNOUNCED = re.compile(
    r"BEGIN (two-terminal DC|VSC DC|multi-terminal DC|FACTS|switched shunt)", re.IGNORECASE
)


class Raw(NamedTuple):
    version: int
    base: float
    """The system's base, in MVA."""
    frequency: float
    """In Hz, or 0 if the file does not say."""
    sections: dict[str, list[list[Record]]]
    """The lines of each device."""

    def records(self, section: str) -> list[Record]:
        """The first line of each device, which for most is the only one."""
        return [lines[0] for lines in self.sections[section]]


def read_raw(path: Path) -> Raw:
    lines = deque(numbered_lines(path))
    while lines and not lines[0][1].strip():
        lines.popleft()
    if len(lines) < 4:
        raise GraphlqrError(f"{path.name} is cut short, or is not a PSS/E .raw file")
    raw = _header(split_line(*lines.popleft())[0])
    # Two lines of free text follow the header.
    records = (split_line(*line)[0] for line in list(lines)[2:])
    rest = deque(record for record in records if any(record.fields))
    _skip_solver_settings(rest, raw.version)
    announced = None
    for section, devices in raw.sections.items():
        if section == "switching device" and raw.version < 34:
            continue
        if not rest and _SECTIONS.index(section) > _SECTIONS.index("transformer"):
            return raw
        while True:
            first = _take(rest, 1, path, section)[0]
            if first.fields[0].upper() == "Q":
                return raw
            if _ends_section(first):
                announced = _ANNOUNCED.search(first.comment)
                break
            # Sections count by their order alone, so a lost line could hide a device in another.
            if announced and announced[1].lower() != section.lower():
                raise first.error(
                    f"this is headed as {announced[1]} data, but stands where the {section} data "
                    "belongs; a line with 0, which ends each section, is missing or extra"
                )
            devices.append([first, *_take(rest, _further_lines(section, first), path, section)])
            if section == "substation":
                # The last section has sections of its own. It is enough to know that it is there.
                return raw
    return raw


def _header(header: Record) -> Raw:
    if header.number(0, "IC, the first field of a .raw file,", 0) != 0:
        raise header.error(
            "IC is not 0, so this holds changes to another case; save the whole case"
        )
    version = header.integer(2, "REV, the version of PSS/E,")
    if version not in _VERSIONS:
        raise header.error(
            f"version {version} is not read; save the case as version {_VERSIONS[0]} to "
            f"{_VERSIONS[-1]}"
        )
    frequency = header.number(5, "BASFRQ", 0)
    if frequency < 0:
        raise header.error(f"BASFRQ must be positive, not {frequency:g}")
    base = header.positive(1, "SBASE", 100)
    return Raw(version, base, frequency, {section: [] for section in _SECTIONS})


def _skip_solver_settings(rest: deque[Record], version: int) -> None:
    """From version 34, a section of lines that start with a keyword may come before the buses."""
    while version >= 34 and rest and rest[0].text(0).isalpha():
        rest.popleft()
    if rest and _ends_section(rest[0]):
        rest.popleft()


def _ends_section(record: Record) -> bool:
    # A row of a correction table may start with 0 too, but goes on with numbers.
    return record.fields[0] == "0" and not record.is_number(1)


def _take(rest: deque[Record], count: int, path: Path, section: str) -> list[Record]:
    if len(rest) < count:
        raise GraphlqrError(f"{path.name} is cut short: it ends within its {section} data")
    return [rest.popleft() for _ in range(count)]


def _further_lines(section: str, first: Record) -> int:
    """How many lines of a device follow its first."""
    if section == "transformer":
        if first.integer(2, "K", 0) == 0:
            return 3
        return 4
    if section in ("two-terminal DC", "VSC DC"):
        return 2
    if section == "multi-terminal DC":
        return first.integer(1, "NCONV") + first.integer(2, "NDCBS") + first.integer(3, "NDCLN")
    if section == "GNE":
        # A line of status, and then its reals, integers and strings, ten to a line.
        start = 3 + abs(first.integer(2, "NTERM", 1))
        counts = (first.integer(start + kind, "a count of GNE data", 0) for kind in range(3))
        return 1 + sum(math.ceil(count / 10) for count in counts)
    return 0
