"""Costs, covariances and initial states, given for one node or for all."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense, identity_like, kron, require_dense_size
from graphlqr.sources.checks import (
    ROUND_OFF,
    as_numbers,
    check_size,
    checked_weight,
    failing_row,
    real_matrix,
    size_of,
)
from graphlqr.systems.layout import Slots


def stacked_weight(name: str, matrix: Matrix | None, slots: Slots, like: Matrix) -> Matrix:
    """The weight on the whole vector, in the user's order; sparse if ``like`` is."""
    weight, size = _weight(name, matrix, slots), len(slots.places)
    check_size(name, (size, size), size if sp.issparse(like) else None)
    identity = identity_like(like, size // weight.shape[0])
    check_product(name, identity, weight)
    whole = kron(identity, as_like(like, name, weight))
    if weight.shape[0] == size or slots.is_plain or not slots.is_full:
        return whole
    return whole[slots.places][:, slots.places]


def _weight(name: str, matrix: Matrix | None, slots: Slots) -> Matrix:
    """A checked weight, for one node or for all of them, as the user gave it."""
    size = len(slots.places)
    local = slots.width if slots.is_full else size
    if matrix is None:
        return sp.eye_array(local, format="csr")
    if 1 in matrix.shape and max(matrix.shape) in (1, local, size):
        diagonal = dense(matrix).ravel()
        matrix = sp.diags_array(np.resize(diagonal, max(local, len(diagonal))), format="csr")
    if matrix.shape not in ((local, local), (size, size)):
        per_node = f"{local}×{local} for one node or " if slots.is_full else ""
        raise GraphlqrError(
            f"{name} must be {per_node}{size}×{size} for all {slots.nodes} nodes, or the diagonal "
            f"of such a matrix, but it is {size_of(matrix.shape)}"
        )
    return checked_weight(name, matrix, definite=name == "R")


def stacked_cross_weight(value: Any, x: Slots, u: Slots, Q: Matrix, R: Matrix) -> Matrix | None:
    """``N`` on the whole vectors, stored like ``Q``; ``None`` if it is zero."""
    if value is None:
        return None
    N, shape = real_matrix("cross_weight", value), (Q.shape[0], R.shape[0])
    alike = x.is_full and u.is_full
    if N.shape != shape and N.shape == (x.width, u.width) and alike:
        N = kron(sp.eye_array(x.nodes, format="csr"), sp.csr_array(N))[x.places][:, u.places]
    if N.shape != shape:
        per_node = f"{x.width}×{u.width} for one node or " if alike else ""
        raise GraphlqrError(
            f"cross_weight must be {per_node}{size_of(shape)} for all {x.nodes} nodes, a row for "
            f"each state and a column for each input, but it is {size_of(N.shape)}"
        )
    if not abs(N).max():
        return None
    if not is_semidefinite_cost(Q, R, N):
        raise GraphlqrError(
            "cross_weight is too large for Q and R: [[Q, N], [Nᵀ, R]] must be positive "
            "semidefinite, or some state and input would cost less than nothing. The stage cost "
            "gains 2 xᵀN u, so halve an N that was meant for xᵀN u"
        )
    return as_like(Q, "cross_weight", N)


def is_semidefinite_cost(Q: Matrix, R: Matrix, N: Matrix) -> bool:
    """Whether ``xᵀQx + 2 xᵀN u + uᵀRu`` is never negative, but for round-off."""
    Q, R, N = (sp.csr_array(matrix) for matrix in (Q, R, N))
    charged = Q.diagonal() > 0
    if N[~charged].count_nonzero():
        return False
    joint = sp.block_array([[Q[charged][:, charged], N[charged]], [N[charged].T, R]], format="csr")
    scale = sp.diags_array(joint.diagonal() ** -0.5)
    return failing_row("the cost with cross_weight", scale @ joint @ scale, ROUND_OFF) is None


def as_like(A: Matrix, name: str, matrix: Matrix) -> Matrix:
    if sp.issparse(A):
        return sp.csr_array(matrix)
    check_size(name, matrix.shape)
    return dense(matrix)


def check_product(name: str, left: Matrix, right: Matrix) -> None:
    shape = [one * other for one, other in zip(left.shape, right.shape, strict=True)]
    nonzeros = left.nnz * int((right != 0).sum()) if sp.issparse(left) else None
    check_size(f"{name} on the stacked state", shape, nonzeros)


def as_rows(name: str, value: Any) -> np.ndarray:
    return np.atleast_2d(as_numbers(name, value))


def checked_samples(
    value: Any, slots: Slots, rest: np.ndarray | float = 0.0, may_rest: bool = False
) -> np.ndarray | None:
    """Counted from ``rest``. With ``may_rest``, something else sets the plant in motion."""
    if value is None:
        return None
    check_size("initial_states", (int(np.prod(getattr(value, "shape", 0), dtype=float)),))
    samples, order = (
        as_rows("initial_states", dense(value) if sp.issparse(value) else value),
        len(slots.places),
    )
    if slots.is_full and samples.shape[1:] == (slots.nodes, slots.width):
        samples = slots.collect(samples)
    if samples.shape[1:] != (order,):
        by_node = f" or samples×{slots.nodes}×{slots.width}" if slots.is_full else ""
        cure = "; transpose it" if len(samples) == order else ""
        raise GraphlqrError(
            f"initial_states must have a row for each sample, samples×{order}{by_node}, "
            f"but it is {size_of(samples.shape)}{cure}"
        )
    samples = real_matrix("initial_states", samples) - rest
    if not (moving := samples.any(axis=1) | may_rest).all():
        where = "the operating point" if np.any(rest) else "all zero"
        raise GraphlqrError(
            f"initial_states is {where} in row {moving.argmin() + 1} (counted from 1), where "
            "every controller costs nothing and none can be rated; remove that row"
        )
    return samples


def checked_scenarios(value: Any) -> np.ndarray | None:
    if value is None:
        return None
    name = "disturbance_samples"
    scenarios = as_numbers(name, value)
    if scenarios.ndim != 3 or not scenarios.size:
        raise GraphlqrError(
            f"{name} must be samples×steps×disturbances, but it is {size_of(scenarios.shape)}"
        )
    checked = real_matrix(name, scenarios.reshape(len(scenarios), -1))
    if not checked.any():
        raise GraphlqrError(f"{name} is all zero; leave it out")
    return np.asarray(checked.reshape(scenarios.shape))


def checked_covariance(value: Any, slots: Slots) -> np.ndarray | None:
    if value is None:
        return None
    name = "initial_covariance"
    covariance = _weight(name, real_matrix(name, value), slots)
    require_dense_size(covariance.shape[0], name, "Give it for one node, or give initial_states.")
    return dense(covariance)
