"""Which columns of a table of edges are their ends, their weight and their direction."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import warn

_SOURCES = ("source", "src", "from", "tail", "sender", "start", "fbus")
_TARGETS = ("target", "dst", "to", "head", "receiver", "end", "tbus", "destination")
_KINDS = ("type", "directed")
_WEIGHTS = ("weight", "weights", "w")
_VALUES = (*_WEIGHTS, "value", "val", "data", "length", "distance", "cost", "capacity")
_NUMBERING = re.compile(r"(line|edge|link|branch|pipe)?(id|no|nr|number|index|name)?|unnamed0")


class Columns(NamedTuple):
    edge: list[int]
    """The source's, the target's, and the weight's if there is one."""
    kind: int | None = None
    """The one that says Directed or Undirected, as Gephi writes it."""


class DirectedEdges(list[tuple[Any, ...]]):
    """Edges that the table itself says go one way. One that goes both ways is listed twice."""


def edge_columns(header: Sequence[object], could_be_matrix: bool = False) -> Columns | None:
    """From a header such as ``from, to, weight``, ``id, u, v`` or ``line, bus0, bus1``.

    Titles like the last two could also be the nodes of an adjacency matrix, if the shape fits one.
    """
    titles = [re.sub(r"[\W_]", "", str(title).lower()) for title in header]
    words = [re.sub(r"[^a-z]|node|bus$(?<!^[ft]bus)|id$", "", str(c).lower()) for c in header]
    found = [[i for i, word in enumerate(words) if word in kind] for kind in (_SOURCES, _TARGETS)]
    numbering = [i for i, title in enumerate(titles) if _NUMBERING.fullmatch(title)]
    is_plain = (0 in numbering and titles[0] not in ("", "name", "index")) or "weight" in titles
    if [len(each) for each in found] == [1, 1]:
        ends = found[0] + found[1]
    elif (could_be_matrix and not is_plain) or not (ends := _pair(titles)):
        return None
    elif ends == [0, 1] and len(titles) == 3 and 2 not in numbering and titles[2] not in _KINDS:
        return Columns([0, 1, 2])
    weights = [i for i, word in enumerate(words) if word in _WEIGHTS][:1]
    kind = next((i for i, word in enumerate(words) if word in _KINDS), None)
    known = {*ends, *numbering, kind}
    others = [str(header[i]) for i, word in enumerate(words) if word and i not in known]
    if others and not weights:
        warn(f"the edge list's column {others[0]!r} is not used; call it 'weight' to use it")
    return Columns(ends + weights, kind)


def _pair(titles: list[str]) -> list[int]:
    for pair in (("u", "v"), ("i", "j"), ("row", "col")):
        if all(titles.count(title) == 1 for title in pair):
            return [titles.index(title) for title in pair]
    stems = [re.sub(r"(?<=[a-z]{2})[012ab]$|(?<=^[a-z])[012]$", "", title) for title in titles]
    series = Counter(title.rstrip("0123456789") for title in titles)
    twice = [stem for stem, count in Counter(stems).items() if count == 2 and series[stem] <= 2]
    if len(twice := [stem for stem in twice if stem not in titles]) == 1:
        return [i for i, stem in enumerate(stems) if stem == twice[0]]
    numbered = titles[0] not in ("", "name") and _NUMBERING.fullmatch(titles[0])
    if len(titles) != 3 or not numbered or titles[2] in _VALUES:
        return []
    warn(f"{titles[1]!r} and {titles[2]!r} are taken as the edges' ends, after their numbering")
    return [1, 2]


def with_directions(
    edges: list[tuple[Any, ...]], kinds: Iterable[object], title: object
) -> list[tuple[Any, ...]]:
    """A column called Type may also hold anything else, such as cable or overhead line."""
    is_flag = "directed" in str(title).lower()
    meanings = {"directed": True, "true": True, "undirected": False, "false": False}
    meanings |= {"1": True, "yes": True, "0": False, "no": False} if is_flag else {}
    one_way = [meanings.get(str(kind).strip().lower()) for kind in kinds]
    if set(one_way) in ({None}, {False}, set()):
        return edges
    if None in one_way:
        source, target = edges[one_way.index(None)][:2]
        raise GraphlqrError(
            f"the edge from {source} to {target} is marked neither Directed nor Undirected"
        )
    back = [(e[1], e[0], *e[2:]) for e, own in zip(edges, one_way, strict=True) if not own]
    return DirectedEdges(edges + [edge for edge in back if edge[0] != edge[1]])
