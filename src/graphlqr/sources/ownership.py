"""Which node owns each state and input, and values that are given for one node or for all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.sources.checks import real_matrix, size_of
from graphlqr.sources.labels import Names, label, positions_in
from graphlqr.systems.layout import Slots, slots_for
from graphlqr.wording import first_few

BY_QUANTITY = "by_quantity"
"""For ``[all positions; all speeds]``: entry ``k`` belongs to node ``k mod N``."""


def listed_owners(given: Mapping[str, Any], lengths: Mapping[str, int]) -> dict[str, Names]:
    """Those of ``state_nodes`` and its like that list an owner for each entry, as text."""
    listed = {}
    for key, value in given.items():
        if value is None or (isinstance(value, str) and value == BY_QUANTITY):
            continue
        if isinstance(value, str):
            raise GraphlqrError(f"{key} must list a node for each entry, or be {BY_QUANTITY!r}")
        listed[key] = texts(key, value)
        if len(listed[key]) != lengths[key]:
            raise GraphlqrError(
                f"{key} must name a node for each of the {lengths[key]} "
                f"{key.removesuffix('_nodes')}s, but it has {len(listed[key])} entries"
            )
    return listed


def named_nodes(listed: Mapping[str, Names]) -> Names | None:
    """The owners in order of appearance, if they are names and not numbers."""
    names = tuple(dict.fromkeys(name for owners in listed.values() for name in owners))
    return None if all(name.lstrip("-").isdigit() for name in names) else names


def implied_count(listed: Mapping[str, Names], first: int | None) -> int | None:
    """The number of nodes, where there is no graph to give it."""
    if not listed:
        return None
    if names := named_nodes(listed):
        return len(names)
    numbers = [int(name) for owners in listed.values() for name in owners]
    return max(1, max(numbers) + 1 - (min(min(numbers), 1) if first is None else first))


def owners_of(
    given: Mapping[str, Any],
    listed: Mapping[str, Names],
    lengths: Mapping[str, int],
    nodes: int,
    names: Names | None,
    first: int | None,
) -> dict[str, np.ndarray | None]:
    """Each list as indices; ``None`` where entries are shared out evenly, node after node."""
    entries = [name for owners in listed.values() for name in owners]
    places = _places(entries, nodes, names, first) if entries else np.zeros(0, int)
    parts = np.split(places, np.cumsum([len(owners) for owners in listed.values()]))
    owners: dict[str, np.ndarray | None] = dict(zip(listed, parts, strict=False))
    for key, length in lengths.items():
        if key not in owners:
            if length % nodes:
                raise GraphlqrError(
                    f"the {length} {key.removesuffix('_nodes')}s do not divide among the {nodes} "
                    f"nodes. Say which owns each with {key}, or give nodes if some have no edge"
                )
            owners[key] = None if given[key] is None else np.arange(length) % nodes
        found = owners[key]
        if found is not None and not length % nodes:
            is_even = np.array_equal(found, np.arange(length) // (length // nodes))
            owners[key] = None if is_even else found
    return owners


def _places(entries: list[str], nodes: int, names: Names | None, first: int | None) -> np.ndarray:
    """Names come before indices, so that nodes which are called by numbers go by those."""
    by_name = positions_in(names or (), entries)
    if None not in by_name:
        return np.array(by_name)
    if stray := [
        e
        for e, at in zip(entries, by_name, strict=True)
        if at is None and not e.lstrip("-").isdigit()
    ]:
        known = f"among the names ({first_few(names, 5)})" if names else ""
        raise GraphlqrError(
            f"the owner {stray[0]!r} is not {known or 'a number, and the nodes have no names'}; "
            "correct it, or list the nodes in the graph's order under names"
        )
    if not all(entry.lstrip("-").isdigit() for entry in entries):
        raise GraphlqrError("the owners mix names and numbers; use one or the other")
    numbers = np.array([int(entry) for entry in entries])
    first = int(numbers.min() >= 1 and numbers.max() == nodes) if first is None else first
    if numbers.min() < first or numbers.max() >= nodes + first:
        raise GraphlqrError(
            f"the owners run from {numbers.min()} to {numbers.max()}, which does not fit {nodes} "
            f"nodes counted from {first}"
        )
    return numbers - first


def slots_of(owners: np.ndarray | None, length: int, nodes: int) -> Slots:
    if owners is None:
        return Slots(nodes, length // nodes)
    return slots_for(owners, np.zeros(nodes, int))


def texts(name: str, value: Any) -> Names:
    values = np.asarray(
        dense(value) if sp.issparse(value) else list(value) if _is_lazy(value) else value, object
    )
    if values.size != max(values.shape, default=1):
        raise GraphlqrError(f"{name} must be a single row or column, not {size_of(values.shape)}")
    return tuple(map(label, values.ravel()))


def _is_lazy(value: Any) -> bool:
    return hasattr(value, "__iter__") and not hasattr(value, "shape") and not isinstance(value, str)


def for_each(name: str, values: np.ndarray, slots: Slots) -> np.ndarray:
    """One value for all, those of one node where all are of one size, or one for each entry."""
    count = len(slots.places)
    if len(values) in (1, count):
        return np.resize(values, count)
    if slots.is_full and len(values) == slots.width:
        return slots.collect(np.tile(values, (slots.nodes, 1)))
    per_node = f", {slots.width} for one node" if slots.is_full and slots.width > 1 else ""
    raise GraphlqrError(f"{name} must have one entry{per_node} or all {count}, not {len(values)}")


def numbers_for_each(name: str, value: Any, slots: Slots, zero: bool = False) -> np.ndarray | None:
    """Positive numbers; with ``zero`` they may be 0, and if all are, there are none."""
    if value is None:
        return None
    matrix = dense(real_matrix(name, value))
    if 1 not in matrix.shape:
        raise GraphlqrError(f"{name} must be a single row or column, not {size_of(matrix.shape)}")
    values = for_each(name, matrix.ravel(), slots)
    if (values < 0).any() or not (zero or values.all()):
        raise GraphlqrError(f"{name} must be positive, but it has {values.min():g}")
    return values if values.any() else None


def texts_for_each(name: str, value: Any, slots: Slots) -> Names | None:
    if value is None:
        return None
    return tuple(map(str, for_each(name, np.array(texts(name, value)), slots)))
