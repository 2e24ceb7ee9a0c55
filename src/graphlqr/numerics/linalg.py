"""Operations that read the same on dense and sparse matrices."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, svds

from graphlqr.errors import GraphlqrError
from graphlqr.thresholds import DENSE_LIMIT

# A NumPy array or a SciPy CSR array; ``A`` and ``B`` of a large grid are LinearOperators.
Matrix: TypeAlias = Any


def dense(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, LinearOperator):
        return np.asarray(matrix @ np.eye(matrix.shape[1]))
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def require_dense_size(rows: int, what: str, alternative: str, limit: int = DENSE_LIMIT) -> None:
    """Refuse, before anything is allocated, a size that dense matrices cannot hold."""
    if rows > limit:
        raise GraphlqrError(
            f"{what} works on dense matrices and is limited to {limit:,} states, "
            f"but this system has {rows:,}. {alternative}"
        )


def spectral_norm(matrix: Matrix, tolerance: float = 1e-5) -> float:
    """Of a sparse matrix by Lanczos' method, to a relative residual of ``tolerance`` squared."""
    if isinstance(matrix, np.ndarray) or min(matrix.shape) <= 20:
        return float(np.linalg.norm(dense(matrix), 2))
    if sp.issparse(matrix) and matrix.count_nonzero() == 0:
        return 0.0
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    return float(svds(matrix, k=1, v0=start, tol=tolerance, return_singular_vectors=False)[0])


def norm_bound(matrix: Matrix) -> float:
    """``sqrt(‖M‖₁‖M‖∞)``, which bounds the spectral norm, also of the entries' absolute values."""
    return float(np.sqrt(abs(matrix).sum(axis=0).max() * abs(matrix).sum(axis=1).max()))


def spectral_radius(matrix: np.ndarray) -> float:
    if not np.isfinite(matrix).all():
        return float("inf")
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def is_symmetric(matrix: Matrix, tolerance: float = 1e-12) -> bool:
    if isinstance(matrix, LinearOperator) or matrix.shape[0] != matrix.shape[1]:
        return False
    return bool(abs(matrix - matrix.T).max() <= tolerance * abs(matrix).max())


def identity_multiple(matrix: Matrix) -> float | None:
    """``c`` if the matrix is exactly ``c I``."""
    diagonal = matrix.diagonal()
    entries = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    if entries == np.count_nonzero(diagonal) and (diagonal == diagonal[0]).all():
        return float(diagonal[0])
    return None


def square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric root of a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(values.clip(min=0))) @ vectors.T)


def kron(left: Matrix, right: Matrix) -> Matrix:
    if sp.issparse(left):
        return sp.csr_array(sp.kron(left, right, format="csr"))
    return np.kron(left, right)


def identity_like(matrix: Matrix, size: int) -> Matrix:
    """An identity that is sparse if ``matrix`` is."""
    return np.eye(size) if isinstance(matrix, np.ndarray) else sp.eye_array(size, format="csr")


def matrix_polynomial(coefficients: np.ndarray, matrix: Matrix) -> Matrix:
    """``Σ_k coefficients[k] matrix^k``."""
    identity = identity_like(matrix, matrix.shape[0])
    result = coefficients[-1] * identity
    for coefficient in coefficients[-2::-1]:
        result = matrix @ result + coefficient * identity
    return result
