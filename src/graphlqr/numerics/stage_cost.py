"""The stage cost ``xᵀQx + 2 xᵀN u + uᵀRu``. A cross weight ``N`` of ``None`` counts as zero."""

from typing import Any

import numpy as np

from graphlqr.numerics.linalg import Matrix


def weight_under_gain(Q: Any, R: Any, N: Any, K: Any) -> Any:
    """``Q + N K + KᵀNᵀ + KᵀR K``, the state's weight under ``u = K x``, in NumPy or torch."""
    weight = Q + K.T @ R @ K
    if N is None:
        return weight
    cross = N @ K
    return weight + cross + cross.T


def stage_costs(Q: Matrix, R: Matrix, N: Matrix, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The cost of each row of states ``x`` with the same row of inputs ``u``."""
    costs = (x @ Q * x).sum(axis=1) + (u @ R * u).sum(axis=1)
    if N is not None:
        costs = costs + 2 * (x @ N * u).sum(axis=1)
    return np.asarray(costs)
