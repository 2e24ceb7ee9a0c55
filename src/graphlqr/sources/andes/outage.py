"""The lines of a case by name, and taking one out of service before the power flow."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from graphlqr.errors import NoSolution
from graphlqr.sources.andes.events import device, end_shunts
from graphlqr.systems.graphs import undirected


def lines_in_service(system: Any) -> list[str]:
    """The ``idx`` of each line of an ``andes.System``, without the transformers."""
    lines = system.Line
    return [
        str(lines.idx.v[row]).strip()
        for row in _closed(system, lines)
        if not _is_transformer(lines, row)
    ]


def take_out(system: Any, outage: str, name: str) -> None:
    """Open a branch of an ``andes.System`` that is not yet set up. ``name`` is for messages."""
    lines = system.Line
    idx = device(lines, "system.outage", "line", outage)
    row = lines.idx.v.index(idx)
    lines.u.v[row] = 0
    for shunt in end_shunts(system, idx):
        system.Shunt.u.v[system.Shunt.idx.v.index(shunt)] = 0
    first, second = lines.bus1.v[row], lines.bus2.v[row]
    islands = _islands(system)
    if islands[first] != islands[second]:
        raise NoSolution(f"{name} is in islands: nothing else joins bus {first} to bus {second}")


def _is_transformer(lines: Any, row: int) -> bool:
    changes_voltage = lines.tap.v[row] != 1 or lines.Vn1.v[row] != lines.Vn2.v[row]
    return bool(lines.trans.v[row] or changes_voltage or lines.phi.v[row] != 0)


def _closed(system: Any, branches: Any) -> list[int]:
    """The rows of the branches that are in service, with both their buses."""
    live = {bus for bus, on in zip(system.Bus.idx.v, system.Bus.u.v, strict=True) if on}
    return [
        row
        for row in range(branches.n)
        if branches.u.v[row] and {branches.bus1.v[row], branches.bus2.v[row]} <= live
    ]


def _islands(system: Any) -> dict[Any, int]:
    """For each bus, a label that it shares with those that it is connected to."""
    places = {bus: place for place, bus in enumerate(system.Bus.idx.v)}
    pairs = [
        (places[branches.bus1.v[row]], places[branches.bus2.v[row]])
        for branches in (system.Line, system.Jumper)
        for row in _closed(system, branches)
    ]
    starts, ends = np.array(pairs, dtype=int).reshape(-1, 2).T
    labels = connected_components(undirected(starts, ends, len(places)))[1]
    return dict(zip(places, labels, strict=True))
