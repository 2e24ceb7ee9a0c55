"""Find a case and read it as data.

ANDES runs Python only from a perturbation script, which a caller has to name, and unpickles only
snapshots. Neither is ever handed to it. A case can still name other files (``TimeSeries``) and
change ANDES's settings (``_config``), which include a server to stream to, so both are held back.
"""

import difflib
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from graphlqr.errors import GraphlqrError
from graphlqr.sources.andes.library import andes, complaints, empty_system
from graphlqr.sources.andes.psse.changes import Changes
from graphlqr.sources.andes.psse.power_flow import Schedule
from graphlqr.sources.andes.psse.reader import read_psse
from graphlqr.sources.files.opening import existing_file, reading, require_bytes
from graphlqr.sources.files.table import read_text
from graphlqr.sources.files.workbook import read_sheet, sheet_names

_SHORT = {name: f"{name}_full" for name in ("kundur", "ieee14", "ieee39", "wecc")}
_SUFFIXES = (".xlsx", ".json", ".raw")
_EVENTS = ("Toggle", "Fault", "Alter")
_DROPPED = re.compile("not an existing model|unrecognized field")
_BYTES = 50 * 2**20


class Case(NamedTuple):
    path: Path
    dynamics: Path | None
    """The ``.dyr`` file that goes with a ``.raw`` one."""
    accept: Sequence[str] = ()
    """The names of what may differ from those two files."""


class Contents(NamedTuple):
    system: Any
    """An ``andes.System`` that is not yet set up, with the case's own events off."""
    remarks: list[str]
    changes: Changes
    schedule: Schedule | None
    """What a ``.raw`` file asks of the power flow."""


def find_case(
    case: str | Path, dynamics: str | Path | None = None, accept: Sequence[str] | None = None
) -> Case:
    """A shipped case by its short name, or the user's files."""
    named = not Path(case).suffix and len(Path(case).parts) == 1
    path = _shipped(str(case)) if named else Path(case)
    if (suffix := path.suffix.lower()) not in _SUFFIXES:
        raise GraphlqrError(
            f"system.case={case} is not an .xlsx, .json or .raw file. Scripts and snapshots are "
            "never loaded, since that would run them; a .dyr file goes in system.dynamics"
        )
    if (suffix == ".raw") != (dynamics is not None):
        raise GraphlqrError(
            "a .raw case needs its .dyr file as system.dynamics, and no other case takes one"
        )
    if dynamics is not None and Path(dynamics).suffix.lower() != ".dyr":
        raise GraphlqrError(f"system.dynamics={dynamics} is not a .dyr file")
    if dynamics is None:
        return Case(_checked(path), None)
    if isinstance(accept, str):
        accept = [accept]
    return Case(_checked(path), _checked(dynamics), [str(name) for name in accept or ()])


def _checked(path: str | Path) -> Path:
    file = existing_file(path)
    require_bytes(file, _BYTES, "Reduce the grid first.")
    return file


def _shipped(name: str) -> Path:
    root = Path(andes().get_case("kundur/kundur_full.xlsx")).parents[1]
    files = {p.stem: p for kind in ("json", "xlsx") for p in sorted(root.glob(f"*/*.{kind}"))}
    if (stem := _SHORT.get(name, name)) not in files:
        close = difflib.get_close_matches(name, files) or [*_SHORT, "npcc"]
        raise GraphlqrError(
            f"ANDES ships no case called {name!r}; try {', '.join(close)}, or give the path of "
            "an .xlsx, .json or .raw file"
        )
    return files[stem]


def read_case(case: Case) -> Contents:
    """Read the case into ANDES, or refuse it if ANDES would simulate another grid."""
    settings, remarks = _settings(case.path)
    changes, schedule = Changes(case.accept), None
    with complaints() as said:
        system = empty_system(settings)
        if case.dynamics is not None:
            schedule, remarks = read_psse(system, case.path, case.dynamics, changes)
        elif not _read_tables(system, case.path):
            raise GraphlqrError(f"ANDES cannot read {case.path.name}: {' '.join(said)}")
    changes.require_accepted(case.path.name)
    if dropped := list(dict.fromkeys(filter(_DROPPED.search, said))):
        raise GraphlqrError(
            f"ANDES would leave out part of {(case.dynamics or case.path).name}, and simulate "
            f"another grid. Correct or remove it: {' '.join(dropped)[:300]}"
        )
    if system.TimeSeries.n:
        raise GraphlqrError(
            f"{case.path.name} has a TimeSeries, which opens other files and leaves the grid no "
            "steady state; remove it"
        )
    for name in _EVENTS:
        events = system.models[name]
        events.u.v[:] = [0] * events.n
    return Contents(system, remarks + said, changes, schedule)


def _read_tables(system: Any, path: Path) -> bool:
    """Read one of ANDES's own formats, and say whether that worked."""
    with reading(path, "a case that ANDES can read"):
        if path.suffix.lower() == ".json":
            return bool(andes().io.json.read(system, _json_stream(path)))
        return bool(andes().io.xlsx.read(system, str(path)))


def _json_stream(path: Path) -> io.StringIO:
    """Given a path, ANDES would decode it by the locale, and trip on a byte-order mark."""
    text = read_text(path)
    if (at := text.find("\ufffd")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise GraphlqrError(f"line {line} of {path.name} is not UTF-8; save the file as UTF-8")
    return io.StringIO(text)


def _settings(path: Path) -> tuple[list[str], list[str]]:
    """The case's own settings that describe the grid, and a remark on the others."""
    rows: list[dict[str, Any]] = []
    with reading(path, "a case that ANDES can read"):
        if path.suffix.lower() == ".json":
            rows = json.load(_json_stream(path)).get("_config", [])
        elif path.suffix.lower() == ".xlsx" and "_config" in sheet_names(path):
            header, *lines = (cells for _, cells in read_sheet(path, "_config")[1] if any(cells))
            rows = [dict(zip(header, cells, strict=False)) for cells in lines]
        given = {
            f"{str(row['section']).strip()}.{str(row['key']).strip()}": str(row["value"]).strip()
            for row in rows
        }
    models = {name for _, names in andes().models.file_classes for name in names}
    kept = [
        key
        for key in given
        if key in ("System.freq", "System.mva") or key.partition(".")[0] in {*models, "PFlow"}
    ]
    unused = ", ".join(key for key in given if key not in kept)
    remark = f"its settings {unused} do not describe the grid, and are not used"
    return [f"{key}={given[key]}" for key in kept], ([remark] if unused else [])
