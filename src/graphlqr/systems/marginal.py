"""Marginal modes that need no control: conserved sums, and modes that the cost does not see.

Tie-line flows add up to zero whatever the input, and no cost is put on a grid's common angle.
Taking such a mode out of ``A`` leaves a plant of the same size that the usual tools can handle.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from graphlqr.numerics.hidden_modes import hidden_directions, hidden_mode, sparse_hidden_directions
from graphlqr.numerics.linalg import dense
from graphlqr.systems.standard import outward, well_scaled
from graphlqr.systems.system import System, remembered
from graphlqr.thresholds import DENSE_COPY_LIMIT, MARGINAL_MODES_LIMIT


class Marginal(NamedTuple):
    """Orthonormal bases (states, modes), in the coordinates of ``well_scaled``."""

    conserved: np.ndarray
    """``W``: a state with ``Wᵀx = 0`` keeps that, whatever the input."""
    unseen: np.ndarray
    """``V``: ``A`` keeps its span, and ``Q V = 0``."""

    @property
    def inert(self) -> np.ndarray:
        """The unseen modes that no input can move either."""
        if not self.conserved.size or not self.unseen.size:
            return self.unseen[:, :0]
        return np.asarray(self.unseen @ _span(self.unseen.T @ self.conserved))


def mode_limit(system: System) -> int:
    """The most states for which every mode is examined. Above it, only the eigenvalue 1 is."""
    return MARGINAL_MODES_LIMIT if system.fits_dense else DENSE_COPY_LIMIT


@remembered
def marginal_modes(system: System) -> Marginal:
    none = np.zeros((system.order, 0))
    if system.order > MARGINAL_MODES_LIMIT or system.circuit is not None:
        return Marginal(none, none)
    if (scaled := well_scaled(system).system) is not system:
        return marginal_modes(scaled)
    _, A, B, Q, _ = system.matrices()
    if system.order > mode_limit(system):
        A, B, Q = (sp.csr_array(matrix) for matrix in (A, B, Q))
        unseen = sparse_hidden_directions(sp.csr_array(A.T), Q, chains=True)
        conserved = sparse_hidden_directions(A, B, chains=False)
    else:
        A, B, Q = (dense(matrix) for matrix in (A, B, Q))
        unseen, eigenvalues = unseen_modes(A, Q)
        found = [hidden_directions(A, B, value) for value in dict.fromkeys([1, *eigenvalues])]
        conserved = _span(np.hstack(found))
    # One state that stays where it is conserves no sum: its actuator is missing.
    stuck = (np.linalg.norm(conserved, axis=1) > 1 - 1e-9) & (np.linalg.norm(unseen, axis=1) < 1e-9)
    return Marginal(none if stuck.any() else conserved, unseen)


def unseen_modes(A: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, list[complex]]:
    """A basis of the marginal modes that ``Q`` does not see, and their eigenvalues.

    Each round takes out what it found, which uncovers the next link of a Jordan chain.
    """
    basis = np.zeros((len(A), 0))
    eigenvalues: list[complex] = []
    while True:
        rest = A - basis @ (basis.T @ A)
        value: complex = 1
        if not (found := hidden_directions(rest.T, Q, value)).size:
            mode, _ = hidden_mode(rest.T, Q, len(A))
            if mode is None or abs(abs(mode.eigenvalue) - 1) > 1e-12:
                return basis, eigenvalues
            value = mode.eigenvalue
            if not (found := hidden_directions(rest.T, Q, value)).size:
                return basis, eigenvalues
        basis = _span(np.hstack([basis, found]))
        eigenvalues.append(value)


def _span(vectors: np.ndarray) -> np.ndarray:
    if not vectors.size:
        return np.zeros((len(vectors), 0))
    left, values, _ = scipy.linalg.svd(vectors, full_matrices=False)
    return np.asarray(left[:, values > 1e-8])


def projector(system: System, basis: np.ndarray) -> np.ndarray:
    """Takes the basis's directions out of a state in the system's own coordinates."""
    x = well_scaled(system).frame.x
    return np.asarray(outward(np.eye(system.order) - basis @ basis.T, x, x))


def without_marginal_modes(system: System, unseen: bool = False) -> System:
    """The same plant on states with no conserved sum, where that mode's eigenvalue is now 0.

    With ``unseen``, the modes that the cost does not see are dropped from every next state. That
    changes nothing for a controller that is blind to them, and holds from every state.
    """
    conserved, dropped = marginal_modes(system)
    dropped = dropped if unseen else dropped[:, :0]
    if not conserved.size and not dropped.size:
        return system
    A, B = dense(system.A), dense(system.B)
    if dropped.size:
        keep = projector(system, dropped)
        A, B = keep @ A, keep @ B
        conserved = remaining_sums(system)
    A = A @ projector(system, conserved)
    frame = well_scaled(system).frame
    return replace(
        system,
        A=A,
        B=B,
        Q=dense(system.Q),
        R=dense(system.R),
        cross_weight=system.dense_cross_weight(),
        factors=None,
        polynomials=None,
        continuous=None,
        state_sizes=frame.x.sizes,
        input_sizes=frame.u.sizes,
        output_sizes=None if system.C is None else frame.y.sizes,
    )


def remaining_sums(system: System) -> np.ndarray:
    """The conserved directions that are left once the unseen modes are dropped."""
    conserved, unseen = marginal_modes(system)
    overlap = _span(conserved.T @ unseen)
    return _span(conserved - conserved @ overlap @ overlap.T)
