"""Diagonal changes of units."""

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import Matrix


def rescaled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> Matrix:
    """``diag(rows)⁻¹ M diag(columns)``. An entry between two equal sizes keeps every bit."""
    if not sp.issparse(matrix):
        return matrix * (columns / rows[:, None])
    result = sp.csr_array(matrix, copy=True)
    result.data *= columns[result.indices] / np.repeat(rows, np.diff(result.indptr))
    return result


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    """The nearest ones. Scaling by them is exact."""
    return np.asarray(2.0 ** np.round(np.log2(sizes)))


def spread_sizes(A: Matrix, B: Matrix, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Sizes for the states whose entry is 0, from those that they are coupled to.

    A state is as large as its strongest driver makes it. One that nothing drives is as large as
    it takes to move a state that it drives. Either way, a size changes with its state's unit.
    """
    sizes = states.astype(float)
    if sizes.all():
        return sizes
    A, pushed = abs(sp.csr_array(A)), _largest(abs(sp.csr_array(B)), inputs)
    while not sizes.all():
        found = np.maximum(_largest(A, sizes), pushed) * (sizes == 0)
        if not found.any():
            found = _inverse(_largest(sp.csr_array(A.T), _inverse(sizes))) * (sizes == 0)
        if not found.any():
            return np.where(sizes > 0, sizes, 1.0)
        sizes += found
    return sizes


def _largest(matrix: sp.csr_array, sizes: np.ndarray) -> np.ndarray:
    return np.asarray(sp.csr_array(matrix * sizes).max(axis=1).toarray()).ravel()


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(1, values, out=np.zeros(len(values)), where=values > 0))
