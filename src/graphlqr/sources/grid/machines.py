"""Which generators of a case are machines, and their data: assumed, or from the user's table."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import warn
from graphlqr.sources.files.matpower import (
    BUS_TYPE,
    GEN_BUS,
    GEN_STATUS,
    MBASE,
    PMAX,
    PMIN,
    Case,
)
from graphlqr.sources.files.numbers import Decimal, is_number
from graphlqr.sources.files.table import Table, read_table

RatingColumn: TypeAlias = Literal["pmax", "mbase"]

ISOLATED = 4
"""MATPOWER's type for a bus that is out of service, with all that touches it."""

_PLACEHOLDER = 1e6
"""MW. No generator is this large; pandapower writes 1e9 where no limit is set."""

# Each column's spellings, then the units that may follow it in brackets.
_COLUMNS = {
    "bus": ("bus busi busid busno busnumber genbus", ""),
    "generator": ("generator gen", "row"),
    "inertia": ("h inertia", "s sec seconds mwsmva mjmva mjmw"),
    "damping": ("d damping", "pu"),
    "reactance": ("reactance x xd xdp xdprime", "pu"),
    "rating": ("rating mva mbase basemva", "mva mw"),
}


@dataclass(frozen=True, eq=False)
class Machines:
    """One entry per machine. Inertia, damping and reactance are on the machine's own rating."""

    names: tuple[str, ...]
    bus: np.ndarray
    """Rows of the case's bus table."""
    rating: np.ndarray
    """In units of the case's ``baseMVA``."""
    inertia: np.ndarray
    damping: np.ndarray
    reactance: np.ndarray


def machines_of(
    case: Case,
    table: Table | None = None,
    rating: RatingColumn = "pmax",
    inertia: float = 5.0,
    damping: float = 2.0,
    reactance: float = 0.25,
) -> Machines:
    """The generators in service with a positive rating, in the order of the case."""
    gen = case.gen
    bus = case.bus_rows(gen[:, GEN_BUS])
    # MATPOWER lists a dispatchable load as a generator that can only consume.
    loads = (gen[:, PMIN] < 0) & (gen[:, PMAX] <= 0)
    running = (gen[:, GEN_STATUS] > 0) & (case.bus[bus, BUS_TYPE] != ISOLATED) & ~loads
    assumed = {"inertia": inertia, "damping": damping, "reactance": reactance}
    data = {name: np.full(len(gen), float(value)) for name, value in assumed.items()}
    data["rating"] = gen[:, PMAX if rating == "pmax" else MBASE].copy()
    if table is not None:
        _apply(table, case, running, data)
    rows = np.flatnonzero(running & ~(data["rating"] <= 0))
    cure = "Give ratings in a table with system.machines=FILE" + (
        ", or use the case's mBase column with system.rating=mbase" if rating == "pmax" else ""
    )
    column = "Pmax" if rating == "pmax" else "mBase"
    if (unrated := rows[~(data["rating"][rows] < _PLACEHOLDER)]).size:
        raise GraphlqrError(
            f"{case.source}: {column} is {data['rating'][unrated[0]]:g} for {unrated.size} of the "
            f"generators (first in row {unrated[0] + 1}), so their size is unknown. {cure}"
        )
    if nines := np.isin(data["rating"][rows], [9999, 99999, 999999]).sum():
        warn(
            f"{case.source}: {column} is 9999 or the like for {nines} of the generators. If that "
            f"stands for no limit, they are far too heavy here. {cure}"
        )
    if len(rows) < 2:
        raise GraphlqrError(
            f"{case.source} has {'only one' if len(rows) else 'no'} generator in service with "
            f"{column} > 0, and swings between machines need two. "
            + (cure if running.sum() > 1 else "Use a transmission case, such as case39")
        )
    shared = np.bincount(bus[rows])[bus[rows]] > 1
    names = tuple(
        f"bus{gen[row, GEN_BUS]:.0f}" + (f"_gen{row + 1}" if several else "")
        for row, several in zip(rows, shared, strict=True)
    )
    data["rating"] /= case.base_mva
    return Machines(names, bus[rows], **{name: values[rows] for name, values in data.items()})


def read_machine_table(path: str | Path, decimal: Decimal | None = None) -> Table:
    """Read a text table or a workbook; ``file.xlsx:name`` picks a sheet."""
    if sheet := re.fullmatch(r"(.*\.xls[xm]):(.+)", str(path), re.IGNORECASE):
        return read_table(sheet[1], sheet[2], decimal)
    return read_table(path, decimal=decimal)


def _apply(table: Table, case: Case, running: np.ndarray, data: dict[str, np.ndarray]) -> None:
    """Write the table's filled cells over ``data``."""
    columns = _columns(table)
    given: dict[int, int] = {}
    for row in range(1, len(table.rows)):
        where = f"{table.source}, line {table.lines[row]}"
        cells = {
            name: _value(table, row, column, name)
            for name, column in columns.items()
            if table.rows[row][column]
        }
        targets = _generators(case, cells.pop("bus", None), cells.pop("generator", None), where)
        targets = targets[running[targets]]
        if "rating" in cells and len(targets) > 1:
            raise GraphlqrError(
                f"{where}: generators {', '.join(map(str, targets + 1))} share this bus, so the "
                "rating could be their sum or each one's; list them in a generator column"
            )
        for target in targets:
            if given.setdefault(target, row) != row:
                raise GraphlqrError(
                    f"{where}: generator {target + 1} is already given on line "
                    f"{table.lines[given[target]]}. Remove one of the lines, or tell generators "
                    "on one bus apart with a generator column"
                )
        for name, value in cells.items():
            data[name][targets] = value
        if not targets.size or ("rating" not in cells and data["rating"][targets].max() <= 0):
            warn(f"{where} has no effect: its generator is out of service or has no rating")


def _columns(table: Table) -> dict[str, int]:
    columns: dict[str, int] = {}
    unknown: list[str] = []
    expected = "a header with bus or generator, and any of H, D, reactance and rating"
    for index, title in enumerate(table.rows[0]):
        word, unit = (
            re.sub(r"[\W_]", "", part.lower())
            for part in [*re.split(r"[(\[]", title, maxsplit=1), ""][:2]
        )
        name = next((n for n, known in _COLUMNS.items() if word in _spellings(*known)), None)
        # A column of text is a label. An unknown one of numbers may be data under a wrong title,
        # unless it is the row numbers that pandas and R write.
        numeric = any(is_number(cells[index]) for cells in table.rows)
        if name is None and (not numeric or word == "name" or not (title or index)):
            continue
        if name is None:
            unknown.append(repr(title))
            continue
        if unit and unit not in _COLUMNS[name][1].split():
            raise GraphlqrError(
                f"{table.place(0, index)}: the unit in {title!r} is not supported; H is in s, "
                "rating in MVA, and D and reactance in p.u. on that rating"
            )
        if columns.setdefault(name, index) != index:
            raise GraphlqrError(f"{table.source} has two columns for {name}; keep one")
    keys = columns.keys() & {"bus", "generator"}
    if not keys or keys == columns.keys() or len(table.rows) < 2:
        found = f"; {unknown[0]} is not a known column" if unknown else ""
        raise GraphlqrError(f"{table.source} needs {expected}, then a line for each machine{found}")
    if unknown:
        warn(f"{table.source}: not used: {', '.join(unknown)}. A machine table has {expected}")
    return columns


def _spellings(words: str, units: str) -> set[str]:
    """A unit may also follow without brackets, unless the two could spell something else."""
    glued = {
        word + unit for word in words.split() for unit in units.split() if len(word + unit) > 3
    }
    return glued | set(words.split())


def _value(table: Table, row: int, column: int, name: str) -> float:
    value = table.number(row, column)
    if name in ("bus", "generator"):
        valid, expected = value.is_integer(), "a whole number"
    elif name in ("damping", "rating"):
        valid, expected = 0 <= value < np.inf, "finite and at least 0"
    else:
        valid, expected = 0 < value < np.inf, "finite and above 0"
    if not valid:
        raise GraphlqrError(f"{table.place(row, column)}: {name} must be {expected}, not {value:g}")
    return value


def _generators(case: Case, bus: float | None, generator: float | None, where: str) -> np.ndarray:
    """The rows of the gen table that a line of the user's table is about."""
    buses = case.gen[:, GEN_BUS]
    if generator is None:
        if bus is None:
            raise GraphlqrError(f"{where} names no bus or generator; fill one in")
        if bus not in buses:
            raise GraphlqrError(
                f"{where}: {case.source} has no generator at bus {bus:.0f}; use its bus numbers"
            )
        return np.flatnonzero(buses == bus)
    if not 1 <= generator <= len(buses):
        raise GraphlqrError(
            f"{where}: there is no generator {generator:.0f}; they are the rows of the gen table "
            f"of {case.source}, from 1 to {len(buses)}"
        )
    row = int(generator) - 1
    if bus is not None and buses[row] != bus:
        raise GraphlqrError(
            f"{where}: generator {row + 1} is at bus {buses[row]:.0f}, not {bus:.0f}; "
            "a generator's number is its row in the gen table, counted from 1"
        )
    return np.array([row])
