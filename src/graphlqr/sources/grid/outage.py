"""The branches of a case by name, and the case with one of them out of service."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.sources.files.matpower import BR_STATUS, F_BUS, T_BUS, TAP, Case
from graphlqr.sources.grid.buses import BusNetwork, branches_in_service, network_of
from graphlqr.sources.grid.machines import Machines
from graphlqr.systems.graphs import undirected
from graphlqr.wording import first_few


def branch_names(case: Case) -> list[str]:
    """``1-2`` by its buses, or ``1-2_branch7`` with its row where several join the same two."""
    ends = [(int(start), int(end)) for start, end in case.branch[:, [F_BUS, T_BUS]]]
    parallel = Counter(frozenset(pair) for pair in ends)
    names = []
    for row, (start, end) in enumerate(ends):
        name = f"{start}-{end}"
        if parallel[frozenset((start, end))] > 1:
            name += f"_branch{row + 1}"
        names.append(name)
    return names


def lines_in_service(case: Case) -> list[str]:
    """MATPOWER marks a line, as against a transformer, with a tap of 0."""
    names = branch_names(case)
    return [names[row] for row in branches_in_service(case) if case.branch[row, TAP] == 0]


def network_without(case: Case, machines: Machines, outage: str) -> BusNetwork:
    """The network with that branch open. The intact one must be valid."""
    row = _row_of(case, outage)
    branch = case.branch.copy()
    branch[row, BR_STATUS] = 0
    opened = replace(case, source=f"{case.source} without {outage}", branch=branch)
    ends = case.bus_rows(branch[:, [F_BUS, T_BUS]])
    rest = ends[branches_in_service(opened)]
    islands = connected_components(undirected(rest[:, 0], rest[:, 1], len(case.bus)))[1]
    if islands[ends[row, 0]] != islands[ends[row, 1]]:
        raise NoSolution(
            f"{opened.source} is in islands: nothing else joins bus {branch[row, F_BUS]:.0f} to "
            f"bus {branch[row, T_BUS]:.0f}"
        )
    try:
        return network_of(opened, machines)
    except GraphlqrError as error:
        raise NoSolution(str(error)) from None


def _buses(name: str) -> set[str]:
    return set(name.partition("_")[0].split("-"))


def _row_of(case: Case, outage: str) -> int:
    names = branch_names(case)
    if outage not in names:
        buses = _buses(outage)
        close = [name for name in names if _buses(name) == buses] or names
        raise GraphlqrError(
            f"system.outage={outage} names no branch of {case.source}. A branch is called FROM-TO "
            f"by its buses, or FROM-TO_branchROW if it has a parallel one, as in "
            f"{first_few(close, 4)}"
        )
    row = names.index(outage)
    if not np.isin(row, branches_in_service(case)):
        raise GraphlqrError(f"system.outage={outage}: that branch is out of service already")
    return row
