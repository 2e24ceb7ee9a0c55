"""A user's own system, from one archive, a folder, or one file for each matrix."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from graphlqr.errors import GraphlqrError
from graphlqr.sources.build import make_system
from graphlqr.sources.checks import warn
from graphlqr.sources.dynamics import agreed_period
from graphlqr.sources.files.contents import ARCHIVES, Contents, Reader, unpacked
from graphlqr.sources.files.layout import graph_of, matrix_of, names_of
from graphlqr.sources.files.roles import (
    ROLES,
    SPELLINGS,
    TEXTS,
    VECTORS,
    ask_about_s,
    chosen_entries,
    entries_of,
    may_be_matlabs_s,
    roles_taken,
)
from graphlqr.sources.files.table import Table
from graphlqr.sources.ownership import BY_QUANTITY
from graphlqr.systems.graphs import SupportKind
from graphlqr.systems.system import System, remarks
from graphlqr.wording import first_few

Texts = list[str] | str | None
Numbers = float | list[float] | str | None


def file(
    path: str | None = None,
    A: str | None = None,
    B: str | None = None,
    S: str | None = None,
    graph: str | None = None,
    Abar: str | None = None,
    Bbar: str | None = None,
    Q: float | str | None = None,
    R: float | str | None = None,
    names: list[str] | str | None = None,
    initial_states: str | None = None,
    initial_covariance: float | str | None = None,
    support: SupportKind | None = None,
    dt: PositiveFloat | None = None,
    nodes: PositiveInt | None = None,
    directed: bool | None = None,
    first_node: Literal[0, 1] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    check_modes: bool = True,
    state_nodes: Texts = None,
    input_nodes: Texts = None,
    node_kinds: Texts = None,
    state_names: Texts = None,
    input_names: Texts = None,
    state_units: Texts = None,
    input_units: Texts = None,
    state_sizes: Numbers = None,
    input_sizes: Numbers = None,
    period: PositiveFloat | None = None,
    disturbance: str | None = None,
    C: str | None = None,
    output_nodes: Texts = None,
    output_names: Texts = None,
    output_units: Texts = None,
    output_sizes: Numbers = None,
    E: str | None = None,
    ignore: list[str] | str | None = None,
    cross_weight: str | None = None,
    time_unit: str | None = None,
) -> System:
    """Read the arguments of ``make_system`` from files. Shapes and units are as described there.

    Args:
        path: A ``.npz``, ``.mat`` or ``.xlsx`` file, or a folder, whose entries are called ``A``,
            ``B`` and so on.
        A, B, E, C, S, graph, Abar, Bbar, disturbance, initial_states: In place of that entry:
            another one of ``path``, a struct's field such as ``plant.A``, a file, or
            ``file:entry``.
        cross_weight: The same.
        Q, R, initial_covariance: The same, or a number.
        state_sizes, input_sizes, output_sizes: The same, a number or a list.
        names, node_kinds, state_nodes, input_nodes, output_nodes: The same, or a list.
        state_names, input_names, output_names: Likewise.
        state_units, input_units, output_units: Likewise.
        support, dt, period, time_unit: As for ``make_system``.
        nodes, directed, first_node, check_modes: Likewise.
        ignore: Entries of ``path`` to leave out.
        decimal: The decimal mark, where the text leaves it open.
        encoding: Of text that is not Unicode, such as ``cp1252``.
    """
    options = locals()
    named = {part: options[part] for part in SPELLINGS if options[part] is not None}
    # A period does not replace the file's own, but has to agree with it.
    named.pop("period", None)
    if decimal not in (None, "point", "comma"):
        raise GraphlqrError(f"decimal must be point or comma, not {decimal!r}")
    reader = Reader(None if decimal is None else "." if decimal == "point" else ",", encoding)
    source = None if path is None else Path(path).expanduser()
    contents = {} if source is None else entries_of(reader, source, named, ignore)
    chosen = chosen_entries(contents, source, named, prefer_graph=support is not None)
    parts = _gather(reader, source, contents, named, chosen, continuous=bool(dt or period))
    if "E" not in parts:
        _report_descriptor(reader, A)
    period, roles = _period(parts.pop("period", None), period, dt), roles_taken(source, chosen)
    try:
        system = make_system(
            **_interpreted(parts),
            support=support,
            dt=dt,
            period=period,
            time_unit=time_unit,
            nodes=nodes,
            directed=directed,
            first_node=first_node,
            check_modes=check_modes,
        )
    except GraphlqrError as error:
        if (chosen.keys() - named.keys()).isdisjoint(ROLES):
            raise
        raise GraphlqrError(f"{error}. Note that {roles}") from None
    if source is not None and may_be_matlabs_s(contents, chosen, named):
        ask_about_s(system, source, chosen["S"])
    if chosen:
        remarks(system).append(roles)
    return system


def _report_descriptor(reader: Reader, A: Any) -> None:
    """Without an ``E`` that lies beside ``file:A``, it would be another plant."""
    name, _, key = str(A).rpartition(":")
    if name.lower().endswith(ARCHIVES) and (path := Path(name).expanduser()).is_file():
        contents, beside = reader.contents(path), key[: key.rfind(".") + 1] + "E"
        if beside in (unpacked(contents) if "." in key else contents):
            warn(
                f"{path.name} also holds {beside}; if that is a descriptor matrix, "
                f"give system.E={name}:{beside}"
            )


def _period(entry: Any, period: float | None, dt: float | None) -> float | None:
    """The step of a discrete-time model, from the file's ``entry`` and the user's keys."""
    if entry is None:
        return period
    values = np.ravel(matrix_of(entry, square=False) if isinstance(entry, Table) else entry)
    if len(values) != 1 or values.dtype.kind not in "iuf":
        raise GraphlqrError("period must be a single number")
    stored = float(values[0])
    if dt is None:
        return agreed_period(period, stored, "the file's period", "give system.ignore=[period]")
    warn(
        f"the file has a period of {stored:g}, which says that A and B are discrete-time, but "
        f"system.dt={dt:g} samples them as continuous-time. If they are, give "
        "system.ignore=[period]; if not, leave out system.dt"
    )
    return period


def _gather(
    reader: Reader,
    source: Path | None,
    contents: Contents,
    named: dict[str, Any],
    chosen: dict[str, str],
    continuous: bool,
) -> dict[str, Any]:
    folder = source if source is not None and source.is_dir() else None
    parts = {}
    for part, value in (named | chosen).items():
        if part in chosen and folder is None:
            parts[part] = contents[value]()
        else:
            own = replace(reader, spaces=part not in TEXTS or part.endswith("_nodes"))
            parts[part] = _read_option(own, part, value, folder, contents)
    # An E of another shape than A's is no descriptor matrix, but perhaps a disturbance's.
    if "E" in chosen.keys() - named.keys() and not _is_shaped_like(parts["E"], parts["A"]):
        del parts["E"], chosen["E"]
    if source is not None:
        mentioned = {Path(str(value).split(":")[0]).name for value in named.values()}
        _report_unused(
            source, contents.keys() - chosen.values() - mentioned - named.keys(), continuous
        )
    return parts


def _is_shaped_like(E: Any, A: Any) -> bool:
    shapes = (np.shape(matrix_of(m, square=True) if isinstance(m, Table) else m) for m in (E, A))
    try:
        return len(set(shapes)) == 1
    except GraphlqrError:
        return False


def _read_option(
    reader: Reader, part: str, value: Any, folder: Path | None, contents: Contents
) -> Any:
    if not isinstance(value, str | Path) or value == BY_QUANTITY:
        return value
    name, _, key = str(value).rpartition(":")
    if not name.lower().endswith(ARCHIVES):
        name, key = str(value), ""
    path = Path(name).expanduser()
    if folder is not None and (folder / path).exists():
        path = folder / path
    if contents and not path.suffix and not path.exists():
        raise GraphlqrError(
            f"system.{part}={value} is neither a file nor one of {', '.join(list(contents)[:12])}"
        )
    return reader.single(path, key or None)


def _report_unused(source: Path, unused: set[str], continuous: bool) -> None:
    """A misspelt Q would otherwise become the identity without a word."""
    if not unused:
        return
    listed = first_few(sorted(unused), 12)
    message = (
        f"not used from {source.name or source}: {listed}. "
        "To use an entry, name its role, as in system.Q=NAME"
    )
    if not continuous and any(Path(key).stem.lower() in ("dt", "ts") for key in unused):
        message += ". A and B are taken as discrete-time; if they are not, give system.dt"
    if sensors := [key for key in sorted(unused) if Path(key).stem.lower() == "c"]:
        message += f". Controllers see the whole state; for y = C x, give system.C={sensors[0]}"
    if crosses := [key for key in sorted(unused) if Path(key).stem == "N"]:
        message += f". If it is dlqr's cross weight, give system.cross_weight={crosses[0]}"
    warn(message)


def _interpreted(parts: dict[str, Any]) -> dict[str, Any]:
    """Tables become what their role asks for; ``A`` is first, as it tells the height of ``B``."""
    result: dict[str, Any] = {}
    for part in (part for part in SPELLINGS if part in parts):
        value = parts[part]
        if hasattr(value, "is_directed") and part != "graph":
            raise GraphlqrError(
                f"{part} cannot be a GraphML or GML file; give that as system.graph"
            )
        if not isinstance(value, Table):
            result[part] = _texts(part, value) if part in TEXTS else value
        elif part == "graph":
            result[part] = graph_of(value)
        elif part in TEXTS:
            result[part] = names_of(value)
        elif part in ("B", "disturbance", "cross_weight"):
            result[part] = matrix_of(value, height=(np.shape(result["A"]) or (1,))[0])
        else:
            result[part] = matrix_of(
                value, square=part not in ("Bbar", "C", "initial_states", *VECTORS)
            )
    return result


def _texts(part: str, value: Any) -> Any:
    if isinstance(value, str):
        return value
    names = np.asarray(value)
    if names.size != max(names.shape, default=1) or names.dtype == object:
        raise GraphlqrError(f"{part} must be a single row or column, with one entry for each")
    return [n.decode(errors="replace") if isinstance(n, bytes) else n for n in names.flat]


def read_matrix(path: str | Path, height: int) -> Any:
    """One matrix from a file, or from ``file:entry``."""
    value = _read_option(Reader(), "gain", str(path), None, {})
    return matrix_of(value, height=height) if isinstance(value, Table) else value


read_system = file
