"""Whether the input reaches, and the cost sees, every mode that does not decay by itself."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import SMALL, Matrix, dense
from graphlqr.sources.checks import warn
from graphlqr.systems.system import System

MODES_LIMIT = 2000
"""States of a dense system whose modes are tested; ``SMALL`` is the limit for a sparse one."""

_MARGINAL = 1 - 1e-9
# Round-off scatters a repeated eigenvalue of a Jordan block this far.
_NEARLY_MARGINAL = 1 - 1e-3
_RANK = 1e-11


class Mode(NamedTuple):
    eigenvalue: complex
    state: int
    """The entry of the stacked state with the largest share in it."""


def check_stabilizable(system: System) -> None:
    """Refuse a plant that no controller can stabilise, and warn of a mode that costs nothing."""
    limit = MODES_LIMIT if system.is_dense else SMALL
    skipped = []
    mode, decided = hidden_mode(system.A, system.B, limit)
    if mode is not None:
        raise GraphlqrError(
            f"the plant cannot be stabilised: B does not reach {_described(system, mode)}. Add an "
            "input there, or remove the mode from A. If A is continuous-time, give its step as dt"
        )
    if not decided:
        skipped.append("B reaches")
    mode, decided = hidden_mode(system.A.T, system.Q, limit)
    if mode is not None:
        warn(
            f"Q does not see {_described(system, mode)}, so the plant is not detectable and the "
            "cheapest controller leaves that mode alone. Give that state a weight in Q"
        )
    if not decided:
        skipped.append("Q sees")
    if skipped:
        warn(
            f"whether {' and '.join(skipped)} every unstable mode is checked only on the pattern "
            f"of nonzeros: the full test takes up to {limit:,} states, not {system.order:,}"
        )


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
    A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B = B / units[:, None]
    lengths = np.linalg.norm(B, axis=0)
    # A column of mere round-off, as in a computed Q, must not be blown up into an input.
    B = B / np.where(lengths > 1e-14 * lengths.max(), lengths, np.inf)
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


def _described(system: System, mode: Mode) -> str:
    node, state = divmod(mode.state, system.states)
    value = mode.eigenvalue if abs(mode.eigenvalue.imag) > 1e-6 else mode.eigenvalue.real
    where = f"node {system.names[node] if system.names else node}"
    if system.states > 1:
        where = f"state {state + 1} of {where}"
    return (
        f"the mode of A with eigenvalue {value:.4g}, which lies mostly in {where} "
        f"(row {mode.state + 1} of A, counted from 1)"
    )
