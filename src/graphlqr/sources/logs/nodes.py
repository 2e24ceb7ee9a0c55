"""Which node owns each column of a log, and so which columns may drive each output."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from graphlqr.errors import GraphlqrError
from graphlqr.sources.build import make_system
from graphlqr.sources.graph_forms import NodeHints, graph_from
from graphlqr.sources.labels import axis_labels, label
from graphlqr.sources.logs.log import Log, Roles
from graphlqr.sources.logs.search import Candidates
from graphlqr.systems.system import System

KEYWORDS = (
    *("S", "graph", "support", "nodes", "names", "directed", "first_node", "node_kinds"),
    *("Q", "R", "cross_weight", "actuator_limit", "measurement_noise"),
    *(
        f"{side}_{part}"
        for side in ("input", "output")
        for part in ("nodes", "names", "units", "sizes")
    ),
)
"""Those of ``make_system`` that mean something before the states are known."""


def outline(log: Log, keywords: Mapping[str, Any]) -> System:
    """A stand-in whose states are the outputs. It has the model's graph, weights and labels."""
    roles, given = log.roles, {key: value for key, value in keywords.items() if value is not None}
    outputs, inputs = len(roles.outputs), len(roles.inputs)
    for side, names, start in (("output", roles.outputs, 0), ("input", roles.inputs, outputs)):
        own = slice(start, start + len(names))
        given.setdefault(f"{side}_names", names)
        given.setdefault(f"{side}_sizes", log.sizes[own])
        if any(log.units[own]):
            given.setdefault(f"{side}_units", log.units[own])
        weight = "Q" if side == "output" else "R"
        given.setdefault(weight, log.sizes[own] ** -2.0)
        for key in (weight, f"{side}_nodes", f"{side}_sizes"):
            if isinstance(given.get(key), Mapping):
                given[key] = _by_column(key, given[key], names)
    given |= _owners(roles, given)
    try:
        with warnings.catch_warnings():
            # The stand-in's A is full, so with no graph all nodes are linked.
            warnings.filterwarnings("ignore", "no graph was given")
            return make_system(
                np.full((outputs, outputs), 0.5 / outputs),
                np.ones((outputs, inputs)),
                C=np.eye(outputs),
                state_nodes=given.get("output_nodes"),
                period=log.period,
                time_unit=log.time_unit,
                check_modes=False,
                **given,
            )
    except GraphlqrError as error:
        message = re.sub(r"\bstate(?=s?\b|_nodes)", "output", str(error))
        raise GraphlqrError(re.sub("(rows|order) of A", r"\1 of the outputs", message)) from None


def candidates_of(outline: System, disturbances: int) -> list[Candidates]:
    hears = outline.links.toarray() > 0
    sensors, actuators = outline.output_owners, outline.input_owners
    outputs, inputs = len(sensors), len(actuators)
    found = []
    for output, node in enumerate(sensors):
        read = [k for k in np.flatnonzero((sensors == node) | hears[node, sensors]) if k != output]
        # An input at a node with no sensor shows only at its neighbours.
        is_own = (actuators == node) | (hears[node, actuators] & ~np.isin(actuators, sensors))
        certain: list[Any] = [output, *read, *(outputs + np.flatnonzero(is_own))]
        possible = [*(outputs + np.flatnonzero(hears[node, actuators] & ~is_own))]
        possible += range(outputs + inputs, outputs + inputs + disturbances)
        found.append(Candidates(tuple(map(int, certain)), tuple(map(int, possible))))
    return found


def _by_column(key: str, values: Mapping[Any, Any], names: Sequence[str]) -> list[Any]:
    values = {label(name): value for name, value in values.items()}
    if stray := set(values).symmetric_difference(names):
        raise GraphlqrError(
            f"{key} must have an entry for each of {', '.join(names)} and no other, but see "
            f"{min(stray)!r}"
        )
    return [values[name] for name in names]


def _owners(roles: Roles, given: Mapping[str, Any]) -> dict[str, Any]:
    """Owners that the columns' names show. ``make_system`` shares out any others evenly."""
    names, count = _nodes_of(given)
    found: dict[str, Any] = {}
    sensors = given.get("output_nodes")
    if names is None and count is None and sensors is None and "input_nodes" not in given:
        is_paired = _matched(roles.inputs, _marks(roles.outputs)) is not None
        count = (
            len(roles.outputs) if is_paired else int(np.gcd(len(roles.outputs), len(roles.inputs)))
        )
        found["nodes"] = count
    if names is not None and not all(name.isdigit() for name in names):
        marks = [_words(name) for name in names]
        for key, columns in (("output_nodes", roles.outputs), ("input_nodes", roles.inputs)):
            if key not in given and (places := _matched(columns, marks)) is not None:
                found[key] = [names[place] for place in places]
        sensors = found.get("output_nodes", sensors)
        if sensors is None and "names" not in given and isinstance(given.get("graph"), list):
            raise GraphlqrError(
                f"the outputs' names do not show which belong to the nodes {', '.join(names[:5])}"
                "; give the node of each with output_nodes"
            )
        count = len(names)
    if "input_nodes" in given or "input_nodes" in found or isinstance(sensors, str):
        return found
    if sensors is None and count and len(roles.outputs) % count == 0:
        each, first = len(roles.outputs) // count, given.get("first_node") or 0
        evenly = [output // each for output in range(len(roles.outputs))]
        sensors = [names[node] if names else node + first for node in evenly]
    places = _matched(roles.inputs, _marks(roles.outputs))
    if places is not None and sensors is not None and len(sensors) == len(roles.outputs):
        found |= {"output_nodes": list(sensors), "input_nodes": [list(sensors)[k] for k in places]}
    return found


def _nodes_of(given: Mapping[str, Any]) -> tuple[Sequence[str] | None, int | None]:
    """The nodes' names and their number, as far as the graph and the keywords show them."""
    if "names" in given:
        names = [label(name) for name in np.ravel(list(given["names"]))]
        return names, len(names)
    graph = given.get("graph", given.get("S"))
    if graph is None:
        return None, given.get("nodes")
    if hasattr(graph, "is_directed"):
        ends = [label(node) for node in graph.nodes]
    elif isinstance(graph, list) and all(isinstance(edge, tuple | list) for edge in graph):
        ends = [label(end) for edge in graph for end in edge[:2] if isinstance(end, str)]
    else:
        ends = list(axis_labels(graph)[0] or ())
    if not all(end.isdigit() for end in ends):
        return list(dict.fromkeys(ends)), len(set(ends))
    if "S" in given:
        return None, np.shape(graph)[0] if np.ndim(graph) else None
    hints = NodeHints(given.get("nodes"), first=given.get("first_node"))
    try:
        adjacency, numbers = graph_from(graph, hints, given.get("directed"))
    except GraphlqrError:
        return None, None
    return numbers, adjacency.shape[0]


def _words(name: str) -> frozenset[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return frozenset(
        word.lstrip("0") or "0" for word in re.findall(r"[^\W\d_]+|\d+", spaced.casefold())
    )


def _marks(names: Sequence[str]) -> list[frozenset[str]]:
    """What tells each name from the others: ``T_hall`` and ``T_attic`` give hall and attic."""
    words = [_words(name) for name in names]
    return [own - frozenset.intersection(*words) for own in words]


def _matched(columns: Sequence[str], marks: Sequence[frozenset[str]]) -> list[int] | None:
    """For each column, the longest mark that its name holds, if every column has just one."""
    places = []
    for words in map(_words, columns):
        lengths = [len(mark) if mark <= words else 0 for mark in marks]
        if not max(lengths) or lengths.count(max(lengths)) > 1:
            return None
        places.append(int(np.argmax(lengths)))
    return places
