"""What a file or folder holds, by name, read only when it is asked for."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.graphml import read_gml, read_graphml
from graphlqr.sources.files.matlab import Struct, is_text, mat_contents
from graphlqr.sources.files.matrix_market import read_matrix_market
from graphlqr.sources.files.numbers import Decimal
from graphlqr.sources.files.numpy_files import npz_contents, read_npy
from graphlqr.sources.files.octave import is_octave_text
from graphlqr.sources.files.opening import existing_file
from graphlqr.sources.files.table import read_table
from graphlqr.sources.files.workbook import sheet_names

Contents: TypeAlias = dict[str, Callable[[], Any]]

TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".edges", ".edgelist")
ARCHIVES = (".npz", ".mat", ".xlsx", ".xlsm")
SUFFIXES = (*ARCHIVES, ".npy", ".mtx", ".mm", ".graphml", ".gml", *TEXT)


@dataclass(frozen=True)
class Reader:
    """Gives arrays, sparse matrices, tables and networkx graphs."""

    decimal: Decimal | None = None
    encoding: str | None = None
    spaces: bool = True

    def contents(self, path: Path) -> Contents:
        """The files of a folder, the variables of an archive, or the sheets of a workbook."""
        if path.is_dir():
            # Excel keeps a lock file ~$A.xlsx next to an open workbook, and macOS writes ._A.csv.
            files = sorted(f for f in path.iterdir() if not f.name.startswith((".", "~$")))
            return {f.name: partial(self.single, f) for f in files if f.suffix.lower() in SUFFIXES}
        suffix = _kind(path)
        if suffix == ".npz":
            return npz_contents(path)
        if suffix == ".mat":
            return mat_contents(path)
        if suffix in ARCHIVES:
            return {s: partial(read_table, path, s, self.decimal) for s in sheet_names(path)}
        raise GraphlqrError(
            f"{path.name} cannot hold a whole system. Give a .npz, .mat or .xlsx file or a "
            "folder, or one file for each matrix, as in system.A=a.csv system.B=b.csv"
        )

    def single(self, path: Path, key: str | None = None) -> Any:
        """The one thing in a file, or the one called ``key``."""
        suffix = _kind(path)
        if suffix in ARCHIVES:
            return self._one_of(path, key)
        if suffix == ".npy":
            return read_npy(path)
        if suffix in (".mtx", ".mm"):
            return read_matrix_market(path, self.encoding)
        if suffix in (".graphml", ".xml"):
            return read_graphml(path, self.encoding)
        if suffix == ".gml":
            return read_gml(path, self.encoding)
        if suffix in TEXT:
            return read_table(path, None, self.decimal, self.encoding, self.spaces)
        raise GraphlqrError(
            f"{path.name} is of a kind that is not read; save it as one of {', '.join(SUFFIXES)}"
        )

    def _one_of(self, path: Path, key: str | None) -> Any:
        contents = self.contents(path)
        contents = unpacked(contents) if "." in (key or "") else contents
        if key is None and len(contents) == 1:
            return next(iter(contents.values()))()
        if (found := called(contents, key or path.stem)) is not None:
            return contents[found]()
        is_book = path.suffix.lower() in (".xlsx", ".xlsm")
        if key is None and is_book and len(tables := sheet_names(path, tables_only=True)) == 1:
            return contents[tables[0]]()
        if not contents:
            raise GraphlqrError(f"{path.name} is empty; save it again")
        wanted = "" if key is None else f", but no {key}"
        raise GraphlqrError(
            f"{path.name} holds {', '.join(contents)}{wanted}; "
            f"name one, as in {path.name}:{next(iter(contents))}"
        )


def _kind(path: Path) -> str:
    """The extension that the file should have: a text file's start may show another format."""
    suffix = existing_file(path).suffix.lower()
    if suffix not in (*TEXT, ""):
        return suffix
    with path.open("rb") as stream:
        start = stream.read(1000).replace(b"\0", b"").decode("ascii", "ignore")
    if is_octave_text(start) and is_text(path):
        return ".mat"
    marks = {
        ".mtx": r"\s*%%?matrixmarket",
        ".gml": r"\s*((creator|version) .*\s+)*graph\s*\[",
        ".graphml": r"\s*(<\?xml[^>]*>\s*)?<graphml",
    }
    return next((k for k, mark in marks.items() if re.match(mark, start, re.IGNORECASE)), suffix)


def unpacked(contents: Contents, depth: int = 10) -> Contents:
    """With each struct's fields in its place, under dotted names."""
    flat: Contents = {}
    for name, entry in contents.items():
        fields = unpacked(entry.fields(), depth - 1) if isinstance(entry, Struct) and depth else {}
        flat |= {f"{name}.{field}": each for field, each in fields.items()} or {name: entry}
    return flat


def called(contents: Contents, name: str) -> str | None:
    """The entry with this name, in either letter case if only one has it."""
    matches = [key for key in contents if key.strip().lower() == name.lower()]
    return name if name in contents else matches[0] if len(matches) == 1 else None
