"""The variables of a MATLAB ``.mat`` file, from version 4 to 7.3, or of one that is text."""

import io
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError, require
from graphlqr.sources.checks import check_size
from graphlqr.sources.files.octave import is_octave_text, read_octave
from graphlqr.sources.files.opening import reading, require_bytes
from graphlqr.sources.files.table import TEXT_LIMIT, read_table, read_text

MAT_LIMIT = 2 * 2**30

_KIND = "a MATLAB file"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_READABLE = ("double", "single", "logical", "sparse", "char", "cell", *_INTEGERS)
_HEADER = 128


@dataclass(frozen=True)
class Struct:
    """An entry that holds others."""

    name: str
    fields: Callable[[], dict[str, Callable[[], Any]]]

    def __call__(self) -> Any:
        example = next(iter(self.fields()), "A")
        raise GraphlqrError(f"{self.name} is a struct; name a field, as in {self.name}.{example}")


def is_text(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(2 * _HEADER)
    is_cut_header = b"MATLAB".startswith(start)
    return not (is_cut_header or re.search(rb"^MATLAB|^Octave-1|[\0-\x08]", start))


def mat_contents(path: Path) -> dict[str, Callable[[], Any]]:
    """A reader for each variable, which gives an array, a sparse matrix or an array of strings."""
    with reading(path, _KIND):
        if is_text(path):
            require_bytes(path, TEXT_LIMIT, "Save it with save -v7")
            if is_octave_text(text := read_text(path)):
                return _loaded("", read_octave(path, text))
            return {path.stem: partial(read_table, path)}
        with path.open("rb") as stream:
            header = stream.read(_HEADER)
        if header.startswith(b"Octave-1"):
            raise GraphlqrError(f"{path.name} is in Octave's binary format; save it with save -v7")
        version = scipy.io.matlab.matfile_version(path)[0]
        if version == 2:
            return _hdf5_fields(path, "/")
        require_bytes(path, MAT_LIMIT, "Save only the system's matrices")
        headers = _headers(path, header) if version == 1 else scipy.io.whosmat(path)
    return {
        name: Struct(name, partial(_fields, path, name))
        if kind == "struct"
        else partial(_read, path, name, shape, kind)
        for name, shape, kind in headers
    }


def _loaded(prefix: str, values: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    """Entries for what is in memory already."""

    def give(value: Any) -> Any:
        if isinstance(value, Exception):
            raise value
        return value

    return {
        name: Struct(prefix + name, partial(_loaded, f"{prefix}{name}.", value))
        if isinstance(value, dict)
        else partial(give, value)
        for name, value in values.items()
    }


def _fields(path: Path, name: str) -> dict[str, Callable[[], Any]]:
    def plain(name: str, value: Any) -> Any:
        if sp.issparse(value):
            sp.csc_array(value).check_format()
        elif value.dtype.names and value.size == 1 and type(value) is np.ndarray:
            return {
                field: plain(f"{name}.{field}", value.flat[0][field]) for field in value.dtype.names
            }
        elif value.dtype.names:
            return GraphlqrError(f"{name} in {path.name} is an object or an array of structs")
        elif value.dtype == object:
            try:
                return _strings(name, path, [*map(np.asarray, value.ravel())], value.shape)
            except GraphlqrError as error:
                return error
        return value

    with reading(path, _KIND):
        found = plain(name, scipy.io.loadmat(path, variable_names=[name])[name])
    return _loaded(f"{name}.", found if isinstance(found, dict) else {})


def _headers(path: Path, header: bytes) -> list[tuple[str, tuple[int, ...], str]]:
    """``whosmat``, a variable at a time: it overlooks a cut, and fails on objects such as ss."""
    headers, end = [], path.stat().st_size
    with path.open("rb") as stream:
        position = _HEADER
        while position < end:
            stream.seek(position)
            start = stream.read(2**18)
            position += 8 + struct.unpack("<I" if header[-2:] == b"IM" else ">I", start[4:8])[0]
            if position > end:
                raise GraphlqrError(f"{path.name} is cut short; save or copy it again")
            headers += _first_header(header + start[: position - stream.tell() + len(start)])
    return [entry for entry in headers if not entry[0].startswith("__")]


def _first_header(data: bytes) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return list(scipy.io.whosmat(io.BytesIO(data)))
    except TypeError:
        return [("(a MATLAB object)", (), "object")]


def _check_kind(name: str, path: Path, kind: str) -> None:
    if kind not in _READABLE:
        raise GraphlqrError(
            f"{name} in {path.name} is a MATLAB {kind}; save plain matrices, as from "
            "[A, B] = ssdata(sys), and names as a cellstr"
        )


def _read(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    _check_kind(name, path, kind)
    # A logical variable may be sparse, and its header does not say.
    check_size(f"{name} in {path.name}", shape, 0 if kind in ("sparse", "logical") else None)
    with reading(path, _KIND):
        value = scipy.io.loadmat(path, variable_names=[name])[name]
        if sp.issparse(value) and hasattr(value, "check_format"):
            value.check_format()
    if kind == "cell":
        return _strings(name, path, [np.asarray(cell) for cell in value.ravel()], value.shape)
    return value


def _strings(name: str, path: Path, cells: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    if any(cell.size != 1 or cell.dtype.kind not in "Uiuf" for cell in cells):
        raise GraphlqrError(
            f"{name} in {path.name} is a cell array that holds more than names; "
            "join its blocks with cell2mat"
        )
    return np.array([str(cell.item()) for cell in cells]).reshape(shape)


def _hdf5(path: Path) -> Any:
    return require("h5py", "files", "Reading a MATLAB v7.3 file").File(path, "r")


def _hdf5_fields(path: Path, group: str) -> dict[str, Callable[[], Any]]:
    found: dict[str, Callable[[], Any]] = {}
    with reading(path, _KIND), _hdf5(path) as file:
        for name in (name for name in file[group] if name[0] != "#"):
            place = f"{group}{name}"
            found[name] = partial(_read_hdf5, path, place[1:])
            if np.bytes_(file[place].attrs.get("MATLAB_class", "")) == b"struct":
                dotted = place[1:].replace("/", ".")
                found[name] = Struct(dotted, partial(_hdf5_fields, path, f"{place}/"))
    return found


def _read_hdf5(path: Path, name: str) -> Any:
    with reading(path, _KIND), _hdf5(path) as file:
        return _variable(path, name, file[name])


def _variable(path: Path, name: str, node: Any) -> Any:
    """HDF5 is row-major and MATLAB column-major, so every array is stored transposed."""
    kind = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode()
    _check_kind(name, path, kind)
    where = f"{name} in {path.name}"
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
        # A matrix of zeros is stored with neither data nor ir.
        if "data" not in node:
            check_size(where, shape, 0)
            return sp.csc_array(shape)
        check_size(where, shape, max(node["data"].size, node["ir"].size))
        indices, pointers = (node[part][()].ravel().astype(np.int64) for part in ("ir", "jc"))
        matrix = sp.csc_array((_numbers(node["data"]).ravel(), indices, pointers), shape=shape)
        matrix.check_format()
        return matrix
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    check_size(where, node.shape[::-1])
    values = _numbers(node).T
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values])
    if kind == "cell":
        cells = [np.asarray(_variable(path, name, node.file[ref])) for ref in values.ravel()]
        return _strings(name, path, cells, values.shape)
    return values


def _numbers(dataset: Any) -> np.ndarray:
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
