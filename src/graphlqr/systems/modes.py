"""The common eigenbasis of ``S``, ``A`` and ``B``, where there is one."""

from typing import NamedTuple

import numpy as np

from graphlqr.numerics.linalg import dense, is_symmetric
from graphlqr.systems.system import System

_TOLERANCE = 1e-10
# Generic weights split the repeated eigenvalues of each matrix. If one set happens to bring two
# eigenvalues of the sum close together, the next will not.
_MIXTURES = ((0.7548, 0.5698), (-0.4142, 1.7320), (2.2360, -0.3183))


class Modes(NamedTuple):
    """``S = V diag(support) Vᵀ``, and likewise the N×N factors of ``A`` and ``B``."""

    basis: np.ndarray
    support: np.ndarray
    a: np.ndarray
    b: np.ndarray


def why_no_modes(system: System) -> str:
    """The hypothesis that fails, for a system that ``modes_of`` gave no basis for."""
    return _obstacle(system) or "S, A and B have no common eigenvectors"


def modes_of(system: System) -> Modes | None:
    """Diagonalise the three jointly, and check the residual."""
    form = system.paper_form
    if form is None or _obstacle(system):
        return None
    matrices = [dense(matrix) for matrix in (system.S, form.A, form.B)]
    S, A, B = (matrix / (np.abs(matrix).max() or 1.0) for matrix in matrices)
    if any(np.abs(x @ y - y @ x).max() > 1e-7 for x, y in ((S, A), (S, B), (A, B))):
        return None
    for alpha, beta in _MIXTURES:
        basis = np.linalg.eigh(S + alpha * A + beta * B)[1]
        rotated = [basis.T @ matrix @ basis for matrix in matrices]
        if all(_is_diagonal(matrix) for matrix in rotated):
            return Modes(basis, *(matrix.diagonal().copy() for matrix in rotated))
    return None


def _obstacle(system: System) -> str | None:
    form = system.paper_form
    if form is None:
        return "the system is not in the paper's form A X Abar + B U Bbar"
    if not system.layout(by_kind=True).is_plain:
        return "the nodes are not alike"
    if not system.can_diagonalise:
        return "the graph is too large to diagonalise"
    for name, matrix in (("the support S", system.S), ("A", form.A), ("B", form.B)):
        if not is_symmetric(matrix):
            return f"{name} is not symmetric"
    return None


def _is_diagonal(matrix: np.ndarray) -> bool:
    residual = np.abs(matrix - np.diag(matrix.diagonal())).max()
    return bool(residual <= _TOLERANCE * np.abs(matrix).max())
