"""A system as a flat dictionary of plain arrays, and back."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import Matrix
from graphlqr.systems.system import Factors, Polynomials, System

_PLAIN = ("S", "Q", "R", "positions", "initial_samples", "initial_covariance")
_CSR = ("data", "indices", "indptr")


def to_arrays(system: System) -> dict[str, np.ndarray]:
    """Dense matrices keep their name; a sparse ``M`` becomes ``M.data``, ``M.indices``, ..."""
    matrices = {name: getattr(system, name) for name in _PLAIN}
    if system.circuit is None:
        matrices |= {"A": system.A, "B": system.B}
    else:
        matrices["circuit"] = system.circuit.weights
    for group in ("factors", "polynomials"):
        if (parts := getattr(system, group)) is not None:
            matrices |= {f"{group}.{name}": part for name, part in parts._asdict().items()}
    matrices["names"] = system.names
    arrays: dict[str, np.ndarray] = {}
    for name, matrix in matrices.items():
        if sp.issparse(matrix):
            # SciPy sorts indices in place when it likes, which must not change the digest.
            csr = sp.csr_array(matrix).sorted_indices()
            arrays |= {f"{name}.{part}": getattr(csr, part) for part in _CSR}
            arrays[f"{name}.shape"] = np.array(csr.shape)
        elif matrix is not None:
            arrays[name] = np.asarray(matrix)
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> System:
    def matrix(name: str) -> Matrix:
        if f"{name}.data" in arrays:
            parts = tuple(arrays[f"{name}.{part}"] for part in _CSR)
            csr = sp.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))
            csr.check_format()
            return csr
        return arrays.get(name)

    fields: dict[str, Any] = {name: matrix(name) for name in (*_PLAIN, "A", "B")}
    if (weights := matrix("circuit")) is not None:
        order, width = fields["Q"].shape[0], fields["Q"].shape[0] + fields["R"].shape[0]
        circuit = Circuit(weights, width, order)
        fields |= {"circuit": circuit, "A": circuit.block(0, order)}
        fields["B"] = circuit.block(order, width)
    for group, kind in (("factors", Factors), ("polynomials", Polynomials)):
        parts = [matrix(f"{group}.{name}") for name in kind._fields]
        if parts[0] is not None:
            fields[group] = kind(*parts)
    if "names" in arrays:
        fields["names"] = tuple(map(str, arrays["names"]))
    return System(**fields)


def digest(arrays: Mapping[str, np.ndarray]) -> str:
    """A name that changes whenever any of the arrays does."""
    hasher = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        hasher.update(f"{name}{array.dtype}{array.shape}".encode())
        hasher.update(np.ascontiguousarray(array).tobytes())
    return hasher.hexdigest()[:20]


def system_digest(system: System) -> str:
    return digest(to_arrays(system))
