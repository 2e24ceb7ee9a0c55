"""Sampling a continuous-time plant whose input is held between samples."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense

FILL_LIMIT = 30_000_000
"""The most nonzeros that one product in a sparse exponential may create: about 500 MB."""

WORK_LIMIT = 5_000_000_000
"""The most multiplications in one such product: some tens of seconds."""

_NEGLIGIBLE = 1e-18
# 0.5¹⁷ / 17! is far below round-off.
_TAYLOR_NORM, _TAYLOR_TERMS = 0.5, 16


def zero_order_hold(A: Matrix, B: Matrix, dt: float) -> tuple[Matrix, Matrix]:
    """``exp(A dt)`` and ``∫₀^dt exp(A t) dt B`` for ``ẋ = A x + B u``.

    Both are blocks of ``exp([[A, B], [0, 0]] dt)``, so ``A`` may be singular. A sparse ``A`` gives
    CSR arrays. Their entries decay with distance in the graph, and those below round-off are
    dropped; a step so long that the result fills in past the limits above is refused.
    """
    if not (math.isfinite(dt) and dt > 0):
        raise GraphlqrError(f"dt must be a positive time step, but it is {dt}")
    states, inputs = B.shape
    B = sp.csr_array(B) if sp.issparse(A) else dense(B)
    # With B of size one, the unit of the input affects neither accuracy nor what is dropped.
    unit = float(abs(B).max()) * dt or 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        if sp.issparse(A):
            top = sp.hstack([A * dt, B * (dt / unit)], format="csr")
            joint = sp.vstack([top, sp.csr_array((inputs, states + inputs))], format="csr")
            held = _sparse_exponential(sp.csr_array(joint), dt)
        else:
            top = np.hstack([A * dt, B * (dt / unit)])
            held = expm(np.vstack([top, np.zeros((inputs, states + inputs))]))
    if not np.isfinite(held.data if sp.issparse(held) else held).all():
        raise GraphlqrError(f"exp(A dt) overflows with dt={dt:g}; use a shorter step")
    return held[:states, :states].copy(), held[:states, states:] * unit


def _sparse_exponential(matrix: sp.csr_array, dt: float) -> sp.csr_array:
    """Scaling and squaring of the Taylor series; SciPy's Padé form solves, and so fills in."""
    norm = float(abs(matrix).sum(axis=1).max())
    squarings = math.ceil(math.log2(max(norm / _TAYLOR_NORM, 1.0)))
    scaled = matrix / 2.0**squarings
    # Each squaring can double an error, so what is dropped early has to be smaller.
    floor = _NEGLIGIBLE / 2.0**squarings
    total = term = sp.eye_array(matrix.shape[0], format="csr")
    for power in range(1, _TAYLOR_TERMS + 1):
        term = _product(term, scaled / power, floor, dt)
        total = total + term
    for _ in range(squarings):
        floor *= 2
        total = _product(total, total, floor, dt)
    return sp.csr_array(total)


def _product(left: sp.csr_array, right: sp.csr_array, floor: float, dt: float) -> sp.csr_array:
    """``left @ right`` without entries below ``floor``, by bands of rows so as to stop in time."""
    refusal = GraphlqrError(
        f"with dt={dt:g}, exp(A dt) fills in too much to stay sparse. "
        "Use a shorter step, or give a sparse discrete-time model without dt"
    )
    if np.diff(right.indptr)[left.indices].sum(dtype=np.int64) > WORK_LIMIT:
        raise refusal
    longest = int(np.diff(left.indptr).max()) * int(np.diff(right.indptr).max())
    rows = max(1, FILL_LIMIT // 4 // max(1, min(longest, right.shape[1])))
    bands, entries = [], 0
    for start in range(0, left.shape[0], rows):
        band = left[start : start + rows] @ right
        band.data[np.abs(band.data) < floor] = 0
        band.eliminate_zeros()
        bands.append(band)
        entries += band.nnz
        if entries > FILL_LIMIT:
            raise refusal
    return sp.csr_array(sp.vstack(bands, format="csr"))
