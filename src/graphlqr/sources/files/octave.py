"""The text files that Octave's ``save`` writes by default."""

import re
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import check_size
from graphlqr.sources.files.opening import reading

_FIELD = re.compile(r"[#%] (\w+): ?(.*)")
_START = re.compile(r"\s*([#%] Created by Octave.*\s+)?[#%] name: .*\s+[#%] type: ")


def is_octave_text(text: str) -> bool:
    return bool(_START.match(text[:1000]))


def read_octave(path: Path, text: str) -> dict[str, Any]:
    """Each variable: a struct as a dictionary, and one of an unread type as the error to raise."""
    lines, found = deque(re.split("\r*\n|\r", text)), {}
    with reading(path, "an Octave text file"):
        while _skip_to_name(lines):
            name, found[name] = _variable(path, lines)
    return found


def _skip_to_name(lines: deque[str]) -> bool:
    while lines and not lines[0].startswith(("# name:", "% name:")):
        lines.popleft()
    return bool(lines)


def _fields(lines: deque[str], *wanted: str) -> dict[str, str]:
    found: dict[str, str] = {}
    while lines and (field := _FIELD.match(lines[0])) and field[1] in set(wanted) - found.keys():
        found[field[1]] = field[2].strip()
        lines.popleft()
    return found


def _numbers(lines: deque[str]) -> np.ndarray:
    cells: list[str] = []
    while lines and not lines[0].startswith(("#", "%")):
        cells += lines.popleft().split()
    return np.array([cell.replace("NA", "nan") for cell in cells], float)


def _variable(path: Path, lines: deque[str]) -> tuple[str, Any]:
    head = _fields(lines, "name", "type")
    name, kind = head["name"], re.sub(r"^(global |float |u?int\d+ )+|bool ", "", head["type"])
    sizes = _fields(lines, "nnz", "rows", "columns", "ndims", "elements")
    where = f"{name} in {path.name}"
    if "ndims" in sizes:
        shape = tuple(map(int, lines.popleft().split()))
    else:
        shape = int(sizes.get("rows", 1)), int(sizes.get("columns", 1))
    check_size(where, shape, 0 if kind in ("sparse matrix", "diagonal matrix") else None)

    def members(count: int) -> list[tuple[str, Any]]:
        return [(_skip_to_name(lines), _variable(path, lines))[1] for _ in range(count)]

    if kind in ("scalar", "bool", "matrix", "null_matrix"):
        return name, _numbers(lines).reshape(shape, order="F" if "ndims" in sizes else "C")
    if kind == "diagonal matrix":
        diagonal = sp.diags_array(_numbers(lines).reshape(min(shape)), shape=shape)
        return name, diagonal.toarray() if max(shape) <= 4000 else diagonal
    if kind == "sparse matrix":
        rows, columns, values = _numbers(lines).reshape(int(sizes["nnz"]), 3).T
        return name, sp.csr_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
    if kind in ("range", "double_range"):
        lines.popleft()
        first, last, step = _numbers(lines)[:3]
        check_size(where, (count := int((last - first) / step + 1e-9) + 1,))
        return name, first + step * np.arange(count)[None]
    if kind in ("string", "sq_string") and "elements" in sizes:
        rows = range(int(sizes["elements"]))
        return name, np.array([(_fields(lines, "length"), lines.popleft())[1] for _ in rows])
    if kind in ("scalar struct", "struct"):
        fields = dict(members(int(_fields(lines, "length")["length"])))
        if kind == "scalar struct":
            return name, fields
    elif kind == "cell":
        cells = [value for _, value in members(int(np.prod(shape)))]
        if all(isinstance(cell, np.ndarray) and cell.size == 1 for cell in cells):
            return name, np.array([str(cell.item()) for cell in cells]).reshape(shape, order="F")
    return name, GraphlqrError(f"{where} is an Octave {kind}; save plain real matrices and names")
