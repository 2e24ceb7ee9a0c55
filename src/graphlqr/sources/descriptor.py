"""From ``E ẋ = A x + B u``, or the same for a step, to a model with no ``E``."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.numerics.sampling import FILL_LIMIT
from graphlqr.sources.checks import size_of

COUPLED_LIMIT = 20_000
"""The most states that a sparse ``E`` may tie together. Each takes a solve."""

_CONDITION_LIMIT = 1e12
_NEGLIGIBLE = 1e-18


def over(E: Matrix, like: Matrix) -> Callable[[Matrix], Matrix]:
    """Multiplication by ``E⁻¹``, which keeps a sparse matrix sparse."""
    if E.shape != like.shape:
        raise GraphlqrError(f"E must be {size_of(like.shape)} like A, but it is {size_of(E.shape)}")
    inverse = _inverse(sp.csr_array(E))

    def solved(matrix: Matrix) -> Matrix:
        if not sp.issparse(matrix):
            return dense(inverse @ matrix)
        if np.diff(sp.csr_array(matrix).indptr)[inverse.indices].sum(dtype=float) > 20 * FILL_LIMIT:
            raise _too_full()
        return sp.csr_array(inverse @ matrix)

    return solved


def _inverse(E: sp.csr_array) -> sp.csr_array:
    """With rows and columns of size one, the verdict on singularity does not depend on units."""
    for axis, word in ((1, "row"), (0, "column")):
        if (empty := np.flatnonzero(abs(E).sum(axis=axis) == 0)).size:
            raise _singular(f"its {word} {empty[0] + 1} (counted from 1) is zero")
    rows, columns = np.ones((2, E.shape[0]))
    for _ in range(30):
        scaled = abs(sp.diags_array(rows) @ E @ sp.diags_array(columns))
        rows, columns = rows / scaled.sum(axis=1) ** 0.5, columns / scaled.sum(axis=0) ** 0.5
    scaled = sp.csc_array(sp.diags_array(rows) @ E @ sp.diags_array(columns))
    try:
        factors = splu(scaled)
    except RuntimeError:
        raise _singular("its rows depend on one another") from None
    solve = LinearOperator(E.shape, factors.solve, lambda v: factors.solve(v, "T"), dtype=float)
    if not (condition := onenormest(solve, t=1) * abs(scaled).sum(axis=0).max()) < _CONDITION_LIMIT:
        raise _singular(f"its condition number is about {condition:.0e}, in any units")
    inverse = _by_parts(scaled, factors.solve)
    return sp.csr_array(sp.diags_array(columns) @ inverse @ sp.diags_array(rows))


def _by_parts(E: sp.csc_array, solve: Callable[[np.ndarray], np.ndarray]) -> sp.csr_array:
    """One solve gives a column of the inverse for each group of states that ``E`` ties together."""
    _, part = connected_components(E, directed=False)
    members, sizes = np.argsort(part, kind="stable"), np.bincount(part)
    if sizes.max() > COUPLED_LIMIT:
        raise _too_full()
    firsts, rank = sizes.cumsum() - sizes, np.empty(len(part), int)
    rank[members] = np.arange(len(part)) - np.repeat(firsts, sizes)
    found, count, width = [], 0, max(1, min(256, 10**7 // len(part)))
    for first in range(0, sizes.max(), width):
        solution = solve(1.0 * (rank[:, None] == np.arange(first, min(first + width, sizes.max()))))
        rows, which = np.nonzero(np.abs(solution) > _NEGLIGIBLE)
        found.append((solution[rows, which], rows, members[firsts[part[rows]] + first + which]))
        if (count := count + len(rows)) > FILL_LIMIT:
            raise _too_full()
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=E.shape)


def _singular(reason: str) -> GraphlqrError:
    return GraphlqrError(
        f"E is singular: {reason}. The model then has algebraic equations, which are not "
        "supported; eliminate them first"
    )


def _too_full() -> GraphlqrError:
    return GraphlqrError(
        f"the inverse of E fills in too much, or E ties over {COUPLED_LIMIT:,} states together; "
        "lump E onto its diagonal, or reduce the model"
    )
