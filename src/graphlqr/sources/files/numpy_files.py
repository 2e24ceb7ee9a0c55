"""``.npy`` and ``.npz``. Headers are read first, and nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import ENTRY_LIMIT, check_size
from graphlqr.sources.files.opening import reading

_CSR = ("data", "indices", "indptr", "shape")


def read_npy(path: Path) -> np.ndarray:
    with reading(path, "a NumPy .npy file"), path.open("rb") as stream:
        return _array(path.name, stream)


def npz_contents(path: Path) -> dict[str, Callable[[], Any]]:
    """A reader for each array. ``M.data``, ``M.indices``, ``M.indptr``, ``M.shape`` are one CSR."""
    with reading(path, "a NumPy .npz archive"), zipfile.ZipFile(path) as archive:
        keys = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(keys):
        return {path.stem: partial(_saved_sparse, path, keys)}
    contents: dict[str, Callable[[], Any]] = {}
    for key in keys:
        stem, _, part = key.rpartition(".")
        if part in _CSR and all(f"{stem}.{other}" in keys for other in _CSR):
            contents[stem] = partial(_csr, path, stem)
        else:
            contents[key] = partial(_member, path, key)
    return contents


def _array(name: str, stream: IO[bytes]) -> np.ndarray:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise GraphlqrError(
            f"{name} holds pickled Python objects, which are never loaded. Save a plain array, "
            "or a sparse matrix in a file of its own with scipy.sparse.save_npz"
        )
    check_size(name, shape)
    if math.prod(shape) * dtype.itemsize > 16 * ENTRY_LIMIT:
        raise GraphlqrError(f"{name} has entries of {dtype.itemsize:,} bytes; save plain numbers")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _member(path: Path, key: str) -> np.ndarray:
    with (
        reading(path, "a NumPy .npz archive"),
        zipfile.ZipFile(path) as archive,
        archive.open(f"{key}.npy") as stream,
    ):
        return _array(f"{key} in {path.name}", stream)


def _csr(path: Path, stem: str) -> sp.csr_array:
    data, indices, indptr, shape = (_member(path, f"{stem}.{part}") for part in _CSR)
    with reading(path, "an archive of CSR matrices"):
        check_size(f"{stem} in {path.name}", tuple(shape), data.size)
        matrix = sp.csr_array((data, indices, indptr), shape=tuple(shape))
        matrix.check_format()
    return matrix


def _saved_sparse(path: Path, keys: list[str]) -> Any:
    """One matrix from ``scipy.sparse.save_npz``."""
    sizes = {key: _member(path, key).size for key in keys}
    with reading(path, "a SciPy sparse matrix"):
        check_size(path.name, tuple(_member(path, "shape")), sizes["data"])
        matrix = sp.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    return matrix
