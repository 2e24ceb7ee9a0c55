"""Proofs that a symmetric matrix is positive definite, with round-off allowed for."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from graphlqr.numerics.linalg import Matrix, norm_bound

EPS = float(np.finfo(float).eps)

_WORK = 3e11
"""The most multiplications that a banded factorisation would take. The real one takes fewer."""


def exceeds(matrix: Matrix, floor: float) -> bool:
    """Whether every eigenvalue of the matrix's symmetric part is above ``floor``.

    A dense ``floor`` must itself cover the factorisation's round-off, about ``n ε ‖matrix‖``.
    """
    matrix = (matrix + matrix.T) / 2
    if sp.issparse(matrix):
        return _sparse_exceeds(sp.csr_array(matrix), floor)
    if not (np.isfinite(matrix).all() and np.isfinite(floor)):
        return False
    matrix[np.diag_indices_from(matrix)] -= floor
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def positive_factors(matrix: sp.csr_array) -> Any:
    """SuperLU's factors with no row exchange, if affordable and every pivot is positive."""
    if not (np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all()):
        return None
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    banded = matrix[order][:, order]
    widths = np.arange(len(order)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    if (widths.astype(float) ** 2).sum() > _WORK:
        return None
    try:
        options = {"SymmetricMode": True, "Equil": False}
        found = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:  # SuperLU's word for a zero pivot.
        return None
    fine = (found.perm_r == found.perm_c).all() and (found.U.diagonal() > 0).all()
    return found if fine else None


def _sparse_exceeds(matrix: sp.csr_array, floor: float) -> bool:
    """``M − shift = L d Lᵀ + L (U − d Lᵀ) − Δ``, where elimination leaves ``|Δ| ≤ k ε |L| |U|``."""
    sums, longest = abs(matrix).sum(axis=1), np.diff(matrix.indptr).max()
    if (2 * matrix.diagonal() - sums * (1 + (longest + 4) * EPS) > floor).all():
        return True  # By Gershgorin's discs.
    allowance = 1e-9 * norm_bound(matrix)
    shifted = matrix - (floor + 2 * allowance) * sp.eye_array(matrix.shape[0])
    if (found := positive_factors(sp.csr_array(shifted))) is None:
        return False
    L, U = found.L, found.U
    terms = np.bincount(L.indices).max() + 4
    rest = abs(U - sp.diags_array(U.diagonal()) @ L.T) + terms * EPS * abs(U)
    L, ones = abs(L), np.ones(matrix.shape[0])
    return bool(np.sqrt((L @ (rest @ ones)).max() * (ones @ L @ rest).max()) <= allowance)
