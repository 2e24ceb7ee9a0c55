"""Atomic writes, and archives of arrays that never involve pickle."""

import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from graphlqr.errors import GraphlqrError


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that appears at ``path`` whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as stream:
        np.savez(stream, allow_pickle=False, **arrays)


def read_arrays(path: Path, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays of an archive whose names start with ``prefix``, which is removed."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return {n.removeprefix(prefix): archive[n] for n in archive if n.startswith(prefix)}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise GraphlqrError(f"{path} is missing or damaged: {error}") from None


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: array for name, array in arrays.items()}
