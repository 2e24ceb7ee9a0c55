"""Atomic writes, archives of arrays that never involve pickle, and CSV that stays text."""

import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from graphlqr.errors import GraphlqrError
from graphlqr.integrity import checked_archive, with_checksum
from graphlqr.replacing import replace

if TYPE_CHECKING:
    import pandas as pd

_NEGATIVE_NUMBER = re.compile(r"-\d+\.\d+(e[+-]\d+)?", re.ASCII)


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that appears at ``path`` whole or not at all.

    If another program holds a table or a figure open, the new one appears beside it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex[:16]}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def require_inside(folder: Path, *names: str) -> None:
    """Refuse links that lead out of ``folder``, among these entries or below them.

    A folder may come from someone else. Through such a link we would write or delete other files.
    """
    root = folder.resolve()
    for entry in (folder / name for name in names):
        # W&B keeps links to its own cache, and never writes through them.
        below = () if entry.is_symlink() or not entry.is_dir() else entry.rglob("*")
        for path in (entry, *(p for p in below if "wandb" not in p.relative_to(folder).parts[:-1])):
            if path.is_symlink() and not Path(os.path.realpath(path)).is_relative_to(root):
                raise GraphlqrError(
                    f"{path} is a link that leads out of {folder}, and is not followed. Remove it, "
                    "or put a copy in its place"
                )


def write_text(path: Path, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """JSON with a checksum, which ``checked_json`` reads."""
    write_text(path, json.dumps(with_checksum(content), indent=1))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as stream:
        np.savez(stream, allow_pickle=False, **arrays)


def read_arrays(path: Path, prefix: str = "", remedy: str = "") -> dict[str, np.ndarray]:
    """The arrays of an archive whose names start with ``prefix``, which is removed.

    If the file is missing or damaged, the error ends with ``remedy``.
    """
    arrays = {}
    with checked_archive(path, prefix, remedy) as archive:
        for member in archive.namelist():
            if member.startswith(prefix):
                name = member.removesuffix(".npy").removeprefix(prefix)
                with archive.open(member) as stream:
                    arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: array for name, array in arrays.items()}


def to_csv(table: "pd.DataFrame") -> str:
    """CSV in which no text can become a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        if not (isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))):
            return cell
        if _NEGATIVE_NUMBER.fullmatch(cell):
            return cell
        return "'" + cell

    texts = table.select_dtypes(exclude=["number", "bool"])
    safe = table.assign(**{name: texts[name].map(inert) for name in texts})
    return str(safe.rename(columns=inert).to_csv(index=False, lineterminator="\n"))
