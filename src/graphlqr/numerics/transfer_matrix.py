"""``G(z) = C (z − A)⁻¹ B`` on the unit circle, from the Schur form ``A = V U Vᴴ`` (Laub 1981).

Each frequency then takes one triangular solve, and ``A`` need not have a basis of eigenvectors.
"""

import numpy as np
from scipy.linalg import lapack, rsf2csf, schur


class TransferMatrix:
    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
        U, basis = rsf2csf(*schur(A))
        self.poles = U.diagonal().copy()
        self._shifted = np.asfortranarray(-U)
        self._B, self._C = np.asfortranarray(basis.conj().T @ B), C @ basis

    def at(self, angle: float) -> np.ndarray:
        """``G(exp(j angle))``, which is NaN at a pole."""
        np.fill_diagonal(self._shifted, np.exp(1j * angle) - self.poles)
        states, is_singular = lapack.ztrtrs(self._shifted, self._B)
        if is_singular:
            states[:] = np.nan
        return np.asarray(self._C @ states)


def largest_gain(matrix: np.ndarray) -> float:
    """The largest singular value, or NaN if an entry is not finite."""
    size = float(np.abs(matrix).max(initial=0))
    if size == 0:
        return 0.0
    if not np.isfinite(size):
        return np.nan
    tall = matrix / size
    if tall.shape[0] < tall.shape[1]:
        tall = tall.T
    return size * float(np.sqrt(np.linalg.eigvalsh(tall.conj().T @ tall)[-1]))
