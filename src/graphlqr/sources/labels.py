"""Names of nodes, and the labels on the rows and columns of a data frame."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import warn

Names: TypeAlias = tuple[str, ...]


def label(value: object) -> str:
    """One spelling for a name: 7, 7.0 and " 7" are the same node."""
    text = unicodedata.normalize("NFC", str(value)).strip()
    return text.partition(".")[0] if re.fullmatch(r"[0-9]+\.0+", text) else text


def checked_names(values: Iterable[object], owner: str) -> Names:
    if not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise GraphlqrError(f"{owner} must be a list, not a {type(values).__name__}")
    names = tuple(map(label, values))
    for name, count in Counter(names).items():
        if "\ufffd" in name:
            raise GraphlqrError(
                f"{owner}: the name {name!r} is not UTF-8. Save the file as UTF-8, or name its "
                "encoding, as in system.encoding=cp1252"
            )
        if count > 1 or not name:
            problem = f"{name!r} appears {count} times" if name else "a name is blank"
            raise GraphlqrError(f"{owner}: {problem}; give every node a name of its own")
    return names


def positions_in(names: Sequence[str], wanted: Iterable[str]) -> list[int | None]:
    """Where each wanted name is, in either letter case unless the case tells two apart."""
    counts = Counter(name.casefold() for name in names)
    folded = {name.casefold(): i for i, name in enumerate(names) if counts[name.casefold()] == 1}
    exact = {name: i for i, name in enumerate(names)}
    return [exact.get(name, folded.get(name.casefold())) for name in wanted]


def axis_labels(matrix: Any) -> tuple[Names | None, Names | None]:
    """A data frame's row and column labels; pandas' default of 0, 1, ... counts as none."""
    if not hasattr(matrix, "columns"):
        return None, None
    rows, columns = (tuple(map(label, axis)) for axis in (matrix.index, matrix.columns))
    return _unless_counting(rows), _unless_counting(columns)


def node_labels(matrix: Any) -> Names | None:
    rows, columns = axis_labels(matrix)
    return rows or columns


def check_same_order(matrices: Mapping[str, Any]) -> None:
    """Refuse axes that carry the same labels in different orders, as after sorting a sheet."""
    axes = [
        (f"{axis} of {name}", [text.casefold() for text in labels])
        for name, matrix in matrices.items()
        for axis, labels in zip(("rows", "columns"), axis_labels(matrix), strict=True)
        if labels
    ]
    for axis, labels in axes:
        if _is_shuffled_series(labels):
            warn(
                f"the {axis} are labelled {', '.join(labels[:4])}, ..., which is out of order. "
                "They are used as they stand; sort them if the numbers give the order"
            )
            break
    for (one, first), (other, second) in itertools.combinations(axes, 2):
        if first != second and sorted(first) == sorted(second):
            index = next(i for i in range(len(first)) if first[i] != second[i])
            raise GraphlqrError(
                f"the {one} and the {other} have the same labels in different orders: number "
                f"{index + 1} is {first[index]!r} in one and {second[index]!r} in the other. "
                "Put them in the same order"
            )


def _is_shuffled_series(labels: list[str]) -> bool:
    """Such as x1, x10, x2, which an alphabetical sort leaves behind."""
    stems = [text.rstrip("0123456789") for text in labels]
    if len(set(stems)) > 1 or stems[0] in labels:
        return False
    numbers = [int(text[len(stems[0]) :]) for text in labels]
    ranked = sorted(numbers)
    return numbers != ranked and ranked == list(range(ranked[0], ranked[0] + len(ranked)))


def _unless_counting(labels: Names) -> Names | None:
    return None if all(text == str(i) for i, text in enumerate(labels)) else labels
