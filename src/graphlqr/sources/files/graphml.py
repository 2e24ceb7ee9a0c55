"""GraphML and GML, as networkx, igraph, Gephi and yEd write it."""

import re
import warnings
from pathlib import Path

import networkx as nx

from graphlqr.sources.checks import warn
from graphlqr.sources.files.opening import reading, require_bytes
from graphlqr.sources.files.table import read_text

GRAPHML_LIMIT = 100 * 2**20


def read_graphml(path: Path, encoding: str | None = None) -> nx.Graph:
    require_bytes(path, GRAPHML_LIMIT, "Save the graph as a sparse adjacency matrix")
    with reading(path, "GraphML"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="networkx")
        with path.open("rb") as stream:
            declared = re.match(rb"\s*<\?xml[^>]*encoding=.([\w.-]+)", stream.read(200))
        if declared and not declared[1].lower().startswith(b"utf"):
            encoding = encoding or declared[1].decode()
        graph = nx.parse_graphml(read_text(path, encoding).lstrip())
    return _named_and_weighted(path, graph)


def read_gml(path: Path, encoding: str | None = None) -> nx.Graph:
    require_bytes(path, GRAPHML_LIMIT, "Save the graph as a sparse adjacency matrix")
    with reading(path, "GML"):
        return _named_and_weighted(path, nx.parse_gml(read_text(path, encoding), label=None))


def _named_and_weighted(path: Path, graph: nx.Graph) -> nx.Graph:
    """Nodes go by their ``name`` or ``label`` if each has its own, and by their id otherwise."""
    default = _lower(graph.graph.get("edge_default", {})).get("weight", 1.0)
    unused: set[str] = set()
    for *_, data in graph.edges(data=True):
        attributes = _lower(data)
        if "weight" not in attributes:
            unused |= {key for key, value in data.items() if isinstance(value, float)}
        data["weight"] = attributes.get("weight", default)
    if unused:
        warn(f"{path.name}: the edges' {min(unused)!r} is not used; call it 'weight' to use it")
    for key in ("name", "label"):
        names = {node: _lower(data).get(key) for node, data in graph.nodes(data=True)}
        if all(names.values()) and len(set(names.values())) == len(names):
            return nx.relabel_nodes(graph, names)
    return graph


def _lower(attributes: dict[str, object]) -> dict[str, object]:
    return {key.strip().lower(): value for key, value in attributes.items()}
