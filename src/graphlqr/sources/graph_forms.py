"""A user's graph, in any of its forms, as an adjacency matrix in the order of the plant.

An edge from ``j`` to ``i`` means that ``i`` hears ``j``, and is entry ``[i, j]``.
"""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix
from graphlqr.sources.checks import check_square, real_matrix, size_of, warn
from graphlqr.sources.edge_tables import DirectedEdges, edge_columns, with_directions
from graphlqr.sources.labels import (
    Names,
    check_same_order,
    checked_names,
    label,
    node_labels,
    positions_in,
)
from graphlqr.wording import first_few

Edge = tuple[str, str, float]


class Graph(NamedTuple):
    adjacency: Matrix
    names: Names | None


class NodeHints(NamedTuple):
    """What the other arguments say about the nodes."""

    total: int | None = None
    names: Names | None = None
    labels: Names | None = None
    """The labels on ``A``, which may or may not be the names of nodes."""
    first: int | None = None
    owners: Names | None = None
    """The names in ``state_nodes`` and ``input_nodes``, which make the nodes' order free."""

    def order(self, used: Iterable[str]) -> Names | None:
        if self.names is None and self.labels and None not in positions_in(self.labels, used):
            return self.labels
        return self.names


def graph_from(graph: Any, hints: NodeHints, directed: bool | None) -> Graph:
    if hasattr(graph, "is_directed"):
        return _from_networkx(graph, hints)
    if hasattr(graph, "columns"):
        graph = _framed_edges(graph)
    if directed is None and isinstance(graph, DirectedEdges):
        directed = True
    edges = _edge_list(graph)
    if edges is None:
        return labelled_matrix("the adjacency matrix", graph, hints)
    edges = _both_ways(edges, directed)
    used = list(checked_names(dict.fromkeys(end for e in edges for end in e[:2]), "the edge list"))
    names = hints.order(used)
    if names is None and hints.owners:
        places = zip(used, positions_in(hints.owners, used), strict=True)
        names = (*hints.owners, *(name for name, place in places if place is None))
    if names is None or (_are_numbers(used) and None in positions_in(names, used)):
        numbers = _numbering(used, hints)
        return Graph(_assemble(edges, numbers), hints.names or _unless_default(numbers))
    return Graph(_assemble(edges, names), names)


def labelled_matrix(name: str, value: Any, hints: NodeHints) -> Graph:
    """A matrix on the nodes; if it is labelled with their names, in their order."""
    check_same_order({name: value})
    matrix = real_matrix(name, value)
    check_square(name, matrix)
    labels = node_labels(value)
    if labels is None:
        return Graph(matrix, hints.names)
    labels = checked_names(labels, name)
    names = hints.order(labels) or labels
    order = positions_in(labels, names)
    if len(names) == len(labels) and None not in order:
        return Graph(matrix[order][:, order], names)
    if hints.names and not _are_numbers(labels) and any(i is not None for i in order):
        stray = set(labels).symmetric_difference(names)
        raise GraphlqrError(f"{name} and names disagree on {min(stray)!r}; use the same in both")
    return Graph(matrix, hints.names or labels)


def block_pattern(A: Matrix, owners: np.ndarray, nodes: int) -> sp.csr_array:
    """Ones where a state of node ``j`` drives a state of another node ``i``."""
    rows, columns = (owners[index] for index in A.nonzero())
    other = rows != columns
    counts = sp.csr_array((np.ones(other.sum()), (rows[other], columns[other])), (nodes, nodes))
    return sp.csr_array(counts > 0, dtype=float)


def could_be_edges(values: np.ndarray) -> bool:
    """Whether a 2×2 or 3×3 table reads as well as a list of distinct edges as it does as links."""
    if values.shape not in ((2, 2), (3, 3)) or values.dtype.kind not in "iuf":
        return False
    ends = values[:, :2]
    if not (np.isfinite(ends).all() and (ends >= 0).all() and (ends % 1 == 0).all()):
        return False
    pairs = {frozenset(pair) for pair in ends.tolist() if pair[0] != pair[1]}
    return len(pairs) == len(values) and bool(values[:, 2:].all())


def _framed_edges(frame: Any) -> Any:
    """The edges of a data frame whose header shows that it lists them; else the frame."""
    if (columns := edge_columns(frame.columns, frame.shape[0] == frame.shape[1])) is None:
        return frame
    edges = list(frame.iloc[:, columns.edge].itertuples(index=False, name=None))
    return (
        edges
        if columns.kind is None
        else with_directions(edges, frame.iloc[:, columns.kind], frame.columns[columns.kind])
    )


def _has_edges_in_columns(values: np.ndarray) -> bool:
    """Two rows of node numbers, as graph-learning libraries keep them."""
    if values.ndim != 2 or len(values) != 2 or values.dtype.kind not in "iuf":
        return False
    whole = np.isfinite(values).all() and (values >= 0).all() and (values % 1 == 0).all()
    distinct = len(set(zip(*values.tolist(), strict=True))) == values.shape[1]
    return bool(whole and distinct and len(np.unique(values)) > 2)


def _edge_list(graph: Any) -> list[Edge] | None:
    """The edges, or None for an adjacency matrix."""
    if sp.issparse(graph):
        return None
    if hasattr(graph, "columns"):
        if node_labels(graph) and graph.shape[0] == graph.shape[1]:
            return None
    elif isinstance(graph, str) or not isinstance(graph, Iterable):
        raise GraphlqrError(
            "graph must be an adjacency matrix, a list of edges or a networkx graph, "
            f"not a {type(graph).__name__}"
        )
    elif not hasattr(graph, "shape"):
        graph = list(graph)
        if all(isinstance(row, tuple) and len(row) in (2, 3) for row in graph):
            return [_edge(row) for row in graph]
    try:
        values = np.asarray(graph)
    except ValueError:
        raise GraphlqrError("the rows of the graph differ in length; make them equal") from None
    if could_be_edges(values):
        raise GraphlqrError(
            f"the {size_of(values.shape)} graph could be an adjacency matrix or an edge list. "
            "Mark edges with the header source,target (in Python, as a list of tuples), or a "
            "matrix with node names on its rows and columns (or as a sparse matrix)"
        )
    if values.ndim != 2 or (values.shape[0] == values.shape[1] and values.dtype.kind not in "UO"):
        return None
    if _has_edges_in_columns(values):
        if values.shape[1] > 3:
            values = values.T
        elif (values[0] != values[1]).all():
            warn("the 2×3 graph is taken as two edges with weights; if it is three, transpose it")
    if values.shape[1] not in (2, 3):
        raise GraphlqrError(
            f"the graph is {size_of(values.shape)}; an adjacency matrix is square, and an edge "
            "list has the columns source, target and optionally weight"
        )
    return [_edge(row) for row in values.tolist()]


def _edge(row: Sequence[Any]) -> Edge:
    weight = row[2] if len(row) == 3 else 1.0
    try:
        value = float(weight.get("weight", 1.0) if isinstance(weight, dict) else weight)
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise GraphlqrError(
            f"the edge from {row[0]} to {row[1]} has the weight {weight!r}; give it a real number"
        )
    return label(row[0]), label(row[1]), value


def _both_ways(edges: list[Edge], directed: bool | None) -> list[Edge]:
    """Each directed link once. A list does not say if it is directed, so signs of that are met."""
    weights: dict[tuple[str, str], float] = {}
    weighted = any(weight != 1 for _, _, weight in edges)
    for source, target, weight in edges:
        if weighted and (source, target) in weights:
            raise GraphlqrError(
                f"the edge from {source} to {target} is listed twice; merge the two"
            )
        weights[source, target] = weight
    if not directed:
        mirrored = {(s, t): weights.get((t, s)) for s, t in weights if s != t}
        for (source, target), back in mirrored.items():
            if back is not None and back != weights[source, target]:
                raise GraphlqrError(
                    f"the link between {source} and {target} has two weights; "
                    "set directed=true, or make them equal"
                )
        single = [pair for pair, back in mirrored.items() if back is None]
        if directed is None and 0 < len(single) < len(mirrored):
            raise GraphlqrError(
                f"some edges are listed in both directions, but not the one from {single[0][0]} "
                f"to {single[0][1]}; say which is meant with directed=true or directed=false"
            )
        weights |= {(target, source): weights[source, target] for source, target in single}
    return [(source, target, weight) for (source, target), weight in weights.items()]


def _are_numbers(names: Iterable[str]) -> bool:
    return all(re.fullmatch("0|[1-9][0-9]*", name) for name in names)


def _numbering(used: list[str], hints: NodeHints) -> Names:
    """All the nodes of a numbered edge list, those without an edge included."""
    if not _are_numbers(used) or not (used or hints.total):
        example = next((f" {name!r}" for name in used if not _are_numbers([name])), "")
        raise GraphlqrError(
            f"the edge list does not say which rows of A belong to its node{example}; "
            "list the nodes in the order of A under names, or number them from 0 or 1"
        )
    low, high = min(map(int, used), default=0), max(map(int, used), default=0)
    count = hints.total or len(used)
    options = (0, 1) if hints.first is None else (hints.first,)
    fitting = [first for first in options if first <= low and high < first + count]
    if not fitting:
        raise GraphlqrError(
            f"the edge list numbers its nodes from {low} to {high}, which does not fit {count} "
            f"nodes counted from {' or '.join(map(str, options))}. If some have no edge, give "
            "their total as nodes; if the numbers are labels, list them in A's order under names"
        )
    if len(fitting) > 1:
        raise GraphlqrError(
            f"the edge list uses neither node 0 nor node {count}, so it may count from 0 or "
            "from 1; say which with first_node=0 or first_node=1"
        )
    return tuple(map(str, range(fitting[0], fitting[0] + count)))


def _from_networkx(graph: Any, hints: NodeHints) -> Graph:
    own = checked_names(graph.nodes, "the graph")
    if not own:
        raise GraphlqrError("the graph has no nodes; add them, or leave the graph out")
    edges = [_edge(edge) for edge in graph.edges(data="weight", default=1.0)]
    if not graph.is_directed():
        edges += [(target, source, weight) for source, target, weight in edges if source != target]
    names = hints.order(own)
    if names is not None and (not _are_numbers(own) or None not in positions_in(names, own)):
        return Graph(_assemble(edges, names, own), names)
    if _are_numbers(own):
        ranked = tuple(sorted(own, key=int))
        if ranked != own:
            warn(
                "the graph lists its numbered nodes out of order, and they are matched to A in "
                "increasing order; give names to choose another"
            )
        own = ranked
    return Graph(_assemble(edges, own), hints.names or _unless_default(own))


def _unless_default(names: Names) -> Names | None:
    return None if names[0] == "0" and names[-1] == str(len(names) - 1) else names


def _assemble(edges: list[Edge], names: Names, declared: Names = ()) -> sp.csr_array:
    ends = [end for edge in edges for end in edge[:2]] + list(declared)
    places = positions_in(names, ends)
    if None in places:
        raise GraphlqrError(
            f"the graph has the node {ends[places.index(None)]!r}, which is not among the names "
            f"({first_few(names, 5)}); correct one of them"
        )
    sources, targets = np.array(places[: 2 * len(edges)], dtype=int).reshape(-1, 2).T
    if len(set(places)) < len(set(ends)):
        # One node in two spellings would otherwise have a link in both directions counted twice.
        pairs, first = np.unique(np.c_[sources, targets], axis=0, return_index=True)
        (sources, targets), edges = pairs.T, [edges[i] for i in first]
    weights = np.array([weight for _, _, weight in edges], dtype=float)
    return sp.csr_array((weights, (targets, sources)), shape=(len(names), len(names)))
