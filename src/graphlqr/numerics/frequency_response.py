"""The frequency response of a closed loop from each input back to itself."""

import contextlib
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, rsf2csf, schur

_CONDITION = 1e6
"""Eigenvectors that are closer to dependent, as a chain of delays has, are not used."""


class FrequencyResponse:
    """``Tᵢ = Kᵢ (z − L)⁻¹ Bᵢ`` at ``z = exp(j angle)``: by modes, or else from the Schur form."""

    def __init__(self, L: np.ndarray, B: np.ndarray, K: np.ndarray) -> None:
        self.L, self.B, self.K, self.inputs = L, B, K, len(K)
        self.poles, modes = np.linalg.eig(L)
        self.residues = None
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            inverse = np.linalg.inv(modes)
            if np.abs(inverse).max() < _CONDITION:
                self.residues = np.asarray((K @ modes).T * (inverse @ B), complex)

    @cached_property
    def _triangular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        U, basis = rsf2csf(*schur(self.L))
        return U, np.asfortranarray(basis.conj().T @ self.B), (self.K @ basis).T

    def of_all(self, angles: np.ndarray) -> np.ndarray:
        """(angles, inputs)"""
        points = np.exp(1j * angles)
        if self.residues is not None:
            return np.asarray((1 / (points[:, None] - self.poles)) @ self.residues)
        U, B, K = self._triangular
        shifted, T = np.asfortranarray(-U), np.empty((len(points), self.inputs), complex)
        for index, z in enumerate(points):
            np.fill_diagonal(shifted, z - U.diagonal())
            T[index] = (K * lapack.ztrtrs(shifted, B)[0]).sum(axis=0)
        return T

    def of_each(self, angles: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """One input's response at each angle."""
        points = np.exp(1j * angles)
        if self.residues is not None:
            return np.asarray((self.residues[:, inputs] / (points - self.poles[:, None])).sum(0))
        U, B, K = self._triangular
        x = np.ascontiguousarray(B[:, inputs])
        for row in reversed(range(len(U))):
            x[row] = (x[row] + U[row, row + 1 :] @ x[row + 1 :]) / (points - U[row, row])
        return np.asarray((K[:, inputs] * x).sum(axis=0))
