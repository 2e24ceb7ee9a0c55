"""Checks on a user's matrices. Each message names the matrix, the place and the cure."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.numerics.linalg import Matrix
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_LIMIT

ENTRY_LIMIT = 100_000_000
"""Entries of a dense array, or nonzeros of a sparse one: about a gigabyte."""

ROW_LIMIT = 20_000_000
"""Rows or columns of a sparse matrix."""

ROUND_OFF = 1e-5
"""Relative error that single precision, or six printed digits, can leave in a weight."""

_SINGULAR = 1e-12
_FACTOR_LIMIT = 20_000_000


def warn(message: str) -> None:
    warnings.warn(message, GraphlqrWarning, stacklevel=3)


def size_of(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "a single number"


def place(row: int, column: int) -> str:
    return f"row {row + 1}, column {column + 1} (counted from 1)"


def check_size(name: str, shape: Sequence[int], nonzeros: int | None = None) -> None:
    """Refuse from the shape alone; ``nonzeros`` is None for a dense array."""
    shape = [int(length) for length in shape]
    if nonzeros is None:
        # Samples of the initial state are the one large array that is not square.
        if math.prod(shape) > ENTRY_LIMIT or (
            len(shape) == 2 and DENSE_LIMIT < shape[0] == shape[1]
        ):
            raise GraphlqrError(
                f"{name} is {size_of(shape)}, past the limit for a dense array ({DENSE_LIMIT:,} "
                f"states, {ENTRY_LIMIT:,} entries); give the system as sparse matrices"
            )
    elif max(shape) > ROW_LIMIT or nonzeros > ENTRY_LIMIT:
        raise GraphlqrError(
            f"{name} is {size_of(shape)} with {nonzeros:,} nonzeros, past the limit of "
            f"{ROW_LIMIT:,} rows and {ENTRY_LIMIT:,} nonzeros; use a smaller model"
        )


def real_matrix(name: str, value: Any) -> Matrix:
    """A finite float64 copy, dense or CSR. A number becomes 1×1, and a vector a column."""
    if sp.issparse(value):
        check_size(name, value.shape, value.nnz)
        matrix = value
    else:
        matrix = as_numbers(name, value)
        check_size(name, matrix.shape)
    if matrix.ndim > 2 or 0 in matrix.shape:
        raise GraphlqrError(f"{name} must be a matrix with entries, not {size_of(matrix.shape)}")
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1))
    kind = complex if matrix.dtype.kind == "c" else float
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix.astype(kind))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:
        matrix = np.array(matrix, dtype=kind, order="C")
    entries = matrix.data if sp.issparse(matrix) else matrix.ravel()
    _refuse(name, matrix, ~np.isfinite(entries), "replace it with a finite number")
    if kind is complex:
        _refuse(name, matrix, entries.imag != 0, "complex entries are not supported: make it real")
        matrix = matrix.real.copy()
    return matrix


def as_numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(complex)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biufc":
        raise GraphlqrError(
            f"{name} must be an array of numbers with rows of one length, "
            f"but this {type(value).__name__} is not"
        )
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def _refuse(name: str, matrix: Matrix, bad: np.ndarray, cure: str) -> None:
    if not bad.any():
        return
    first = int(bad.argmax())
    if sp.issparse(matrix):
        row, column = int(np.searchsorted(matrix.indptr, first, "right")) - 1, matrix.indices[first]
    else:
        row, column = divmod(first, matrix.shape[1])
    entry = f"{matrix[row, column]:g}".replace("nan", "NaN")
    others = f", and {bad.sum() - 1:,} more like it" if bad.sum() > 1 else ""
    raise GraphlqrError(f"{name} has {entry} at {place(row, column)}{others}; {cure}")


def check_square(name: str, matrix: Matrix) -> None:
    if matrix.shape[0] != matrix.shape[1]:
        raise GraphlqrError(
            f"{name} must be square, but it is {size_of(matrix.shape)}; "
            "look for a missing row or a stray column"
        )


def checked_weight(name: str, matrix: Matrix, definite: bool) -> Matrix:
    """The symmetric part of a cost or covariance matrix, if it is positive (semi)definite."""
    wanted = f"{name} must be positive {'definite' if definite else 'semidefinite'}"
    largest = abs(matrix).max()
    if not largest:
        raise GraphlqrError(f"{name} is zero; give it positive entries on its diagonal")
    diagonal = matrix.diagonal()
    lowest = int(diagonal.argmin())
    if diagonal[lowest] <= (0 if definite else -1e-14 * largest):
        raise GraphlqrError(
            f"{wanted}, but it has {diagonal[lowest]:g} at {place(lowest, lowest)}; "
            "make that entry positive"
        )
    # With a unit diagonal, the verdict does not depend on the units of the states.
    scale = sp.diags_array(diagonal.clip(min=0 if definite else 1e-9 * largest) ** -0.5)
    scaled = scale @ matrix @ scale
    skew = abs(scaled - scaled.T)
    if skew.max() > ROUND_OFF:
        row, column = divmod(int(skew.argmax()), matrix.shape[1])
        raise GraphlqrError(
            f"{name} must be symmetric, but it has {matrix[row, column]:g} at "
            f"{place(row, column)} and {matrix[column, row]:g} opposite; "
            f"correct one, or use ({name} + {name}ᵀ)/2"
        )
    row = failing_row(name, (scaled + scaled.T) / 2, -_SINGULAR if definite else ROUND_OFF)
    if row is not None:
        raise GraphlqrError(
            f"{wanted}, but it has an eigenvalue {'≤' if definite else '<'} 0, which shows at row "
            f"{row + 1} (counted from 1); raise its diagonal or shrink the other entries"
        )
    return (matrix + matrix.T) / 2


def failing_row(name: str, matrix: Matrix, shift: float) -> int | None:
    """Where the Cholesky factorisation of ``matrix + shift I`` breaks down, if it does."""
    size = matrix.shape[0]
    if (2 * matrix.diagonal() + shift > abs(matrix).sum(axis=1)).all():
        return None
    if not sp.issparse(matrix):
        failed = dpotrf(matrix + shift * np.eye(size))[1]
        return int(failed) - 1 if failed else None
    shifted = sp.csr_array(matrix + shift * sp.eye_array(size))
    order = reverse_cuthill_mckee(shifted, symmetric_mode=True)
    banded = shifted[order][:, order].sorted_indices()
    # The factor stays within each row's distance from its first entry to the diagonal.
    if (np.arange(size) - banded.indices[banded.indptr[:-1]]).sum() > _FACTOR_LIMIT:
        warn(f"{name} is too large to factorise, so its definiteness is not checked")
        return None
    factor = splu(banded.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    failures = np.flatnonzero(factor.U.diagonal()[factor.perm_c] <= 0)
    return int(order[failures[0]]) if len(failures) else None


def check_connected(system: System) -> None:
    count, labels = connected_components(system.links, directed=False)
    if count > 1:
        one, other = 0, int((labels != labels[0]).argmax())
        names: Sequence[object] = system.names or range(system.nodes)
        warn(
            f"the graph is disconnected: it has {count:,} parts, and no message can pass between "
            f"node {names[one]} and node {names[other]}. Add a link if that is not intended"
        )
