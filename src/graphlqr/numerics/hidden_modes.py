"""Modes that do not decay by themselves and that ``B`` does not reach.

With ``Aᵀ`` and ``Q`` in their place, these are the modes that the cost does not see.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from graphlqr.numerics.linalg import Matrix, dense

_MARGINAL = 1 - 1e-9
# Round-off scatters a repeated eigenvalue of a Jordan block this far.
_NEARLY_MARGINAL = 1 - 1e-3
_RANK = 1e-11
_EXACT = 1e-12


class Mode(NamedTuple):
    eigenvalue: complex
    state: int
    """The entry of the stacked state with the largest share in it."""


def hidden_mode(A: Matrix, B: Matrix, limit: int) -> tuple[Mode | None, bool]:
    """A mode with ``|λ| ≥ 1`` out of ``B``'s reach, and whether the search was complete."""
    if _contracts(A) or _has_full_row_rank(B):
        return None, True
    if A.shape[0] <= limit:
        return _pbh(dense(A), dense(B @ B.T if B.shape[1] > limit else B)), True
    # States that no path from an input leads to evolve on their own.
    alone = _unreached(A, B)
    if len(alone) > limit:
        # Those that hear no other state are modes in themselves.
        heard = (A[alone] != 0).sum(axis=1)
        alone = alone[(heard == 1) & (np.abs(A.diagonal()[alone]) >= _MARGINAL)][:1]
    if len(alone) and (mode := _pbh(dense(A[alone][:, alone]), np.zeros((len(alone), 1)))):
        return Mode(mode.eigenvalue, int(alone[mode.state])), True
    return None, False


def hidden_directions(A: Matrix, B: Matrix, eigenvalue: complex) -> np.ndarray:
    """A real orthonormal basis of the ``w`` with ``wᴴA = λ wᴴ`` and ``wᴴB = 0``, to round-off."""
    if _contracts(A) or _has_full_row_rank(B):
        return np.zeros((A.shape[0], 0))
    shifted = dense(A) - (eigenvalue if eigenvalue.imag else eigenvalue.real) * np.eye(A.shape[0])
    pencil = np.hstack([shifted / max(1.0, np.abs(shifted).max()), _unit_columns(dense(B))])
    if np.linalg.svd(pencil, compute_uv=False)[-1] >= _EXACT:
        return np.zeros((A.shape[0], 0))
    left, values, _ = np.linalg.svd(pencil, full_matrices=False)
    found = left[:, values < _EXACT]
    return np.asarray(scipy.linalg.orth(np.hstack([found.real, found.imag]), 1e-8))


def sparse_hidden_directions(A: sp.csr_array, B: sp.csr_array, chains: bool) -> np.ndarray:
    """The same for sparse matrices and ``λ = 1``. ``chains`` adds the rest of each Jordan chain.

    The next link of a chain ``W`` solves ``(Aᵀ − I) w = W c`` and ``Bᵀw = 0``, for some ``c``.
    """
    size = A.shape[0]
    basis = np.zeros((size, 0))
    if _contracts(A) or _has_full_row_rank(B):
        return basis
    lengths = np.sqrt(B.power(2).sum(axis=0))
    inputs = sp.csr_array(B / np.where(lengths > 1e-14 * lengths.max(), lengths, np.inf))
    shifted = sp.csr_array(A.T - sp.eye_array(size))
    shifted /= max(1.0, abs(shifted).max())
    while True:
        links = sp.csr_array(-basis)
        pencil = sp.block_array([[shifted, links], [inputs.T, None]], format="csr")
        found = _null_space(pencil)[:size]
        if found.shape[1] <= basis.shape[1]:
            return basis
        basis = scipy.linalg.orth(found, 1e-8)
        if not chains:
            return basis


def _null_space(matrix: sp.csr_array) -> np.ndarray:
    """By inverse iteration on ``MᵀM``, in a form that corrects its own round-off."""
    size, width, rng = matrix.shape[1], 4, np.random.default_rng(0)
    normal = sp.csc_array(matrix.T @ matrix)
    factors = splu(sp.csc_array(normal + 1e-14 * abs(normal).max() * sp.eye_array(size)))
    while True:
        block = rng.standard_normal((size, min(width, size)))
        for _ in range(8):
            block = np.linalg.qr(block - factors.solve(matrix.T @ (matrix @ block)))[0]
        _, values, directions = np.linalg.svd(matrix @ block, full_matrices=False)
        if values[0] >= _EXACT or width >= size:
            return np.asarray(block @ directions[values < _EXACT].T)
        width *= 4


def _unit_columns(B: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(B, axis=0)
    # A column of mere round-off, as in a computed Q, must not be blown up into an input.
    return np.asarray(B / np.where(lengths > 1e-14 * lengths.max(), lengths, np.inf))


def _contracts(A: Matrix) -> bool:
    magnitudes = abs(A)
    return bool(min(magnitudes.sum(axis=0).max(), magnitudes.sum(axis=1).max()) < _MARGINAL)


def _has_full_row_rank(B: Matrix) -> bool:
    """A sufficient test: ``B`` is square with a dominant diagonal."""
    if B.shape[0] != B.shape[1]:
        return False
    return bool((2 * _MARGINAL * np.abs(B.diagonal()) > abs(B).sum(axis=1)).all())


def _unreached(A: Matrix, B: Matrix) -> np.ndarray:
    size = A.shape[0]
    driven = sp.csr_array(abs(B).sum(axis=1)[None, :])
    flow = sp.vstack([sp.csr_array(abs(A).T), driven], format="csr")
    flow.resize((size + 1, size + 1))
    reached = breadth_first_order(flow, size, return_predecessors=False)
    return np.setdiff1d(np.arange(size), reached, assume_unique=True)


def _pbh(A: np.ndarray, B: np.ndarray) -> Mode | None:
    """The Popov–Belevitch–Hautus test: ``[A − λI, B]`` loses rank at a hidden mode.

    One singular value decomposition for each eigenvalue would cost n⁴, so the test runs on the
    slow part of the Schur form, at the eigenvalues that two cheaper tests suspect.
    """
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers that it never uses.
        A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B = _unit_columns(B / units[:, None])
    form, basis, count = scipy.linalg.schur(
        A.T, sort=lambda real, imaginary: abs(complex(real, imaginary)) > _NEARLY_MARGINAL
    )
    if not count:
        return None
    basis = basis[:, :count]
    slow, inputs = form[:count, :count].T, basis.T @ B
    scale = max(1.0, float(np.abs(slow).max()))
    for eigenvalue in _suspects(slow, inputs, scale):
        pencil = np.hstack([(slow - eigenvalue * np.eye(count)) / scale, inputs])
        left, values, _ = np.linalg.svd(pencil, full_matrices=False)
        if values[-1] < 10 * _RANK:
            return Mode(complex(eigenvalue), int(np.abs(basis @ left[:, -1]).argmax()))
    return None


def _suspects(A: np.ndarray, B: np.ndarray, scale: float) -> list[complex]:
    """The staircase finds hidden repeated modes, and left eigenvectors find the simple ones."""
    reached, new = np.zeros((len(A), 0)), B
    while new.shape[1] and reached.shape[1] < len(A):
        for _ in range(2):
            new = new - reached @ (reached.T @ new)
        directions, values, _ = np.linalg.svd(new, full_matrices=False)
        directions = directions[:, values > _RANK]
        if directions.shape[1] == len(A):
            return []
        reached, new = np.hstack([reached, directions]), A @ directions / scale
    rest = np.linalg.qr(reached, mode="complete")[0][:, reached.shape[1] :]
    leftover = np.linalg.eigvals(rest.T @ A @ rest)
    leftover = leftover[np.abs(leftover) >= _MARGINAL]
    eigenvalues, vectors = np.linalg.eig(A.T)
    grip = np.linalg.norm(B.T @ vectors, axis=0)
    weak = [i for i in np.argsort(grip) if grip[i] < 1e-6 and abs(eigenvalues[i]) >= _MARGINAL]
    return [*sorted(leftover, key=abs, reverse=True)[:4], *eigenvalues[weak[:4]]]
