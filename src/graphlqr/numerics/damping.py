"""How far a loop's modes fall short of a damping ratio, as a penalty with a gradient.

A pole ``z`` has ``s = ln z`` and the damping ratio ``ζ = −cos(arg s)``. With ``w`` and ``v`` its
left and right eigenvectors, ``dz = wᴴ dL v / wᴴv``, and so ``dζ = sin(arg s) Im(dz / (z s))``.
"""

import numpy as np
import scipy.linalg

from graphlqr.numerics.margins import GONE


def shortfall(loop: np.ndarray, damping: float) -> tuple[float, np.ndarray]:
    """``Σ (1 − ζ / damping)²`` over the modes of a stable loop below it, and its gradient."""
    poles, left, right = scipy.linalg.eig(loop, left=True)
    value, gradient = 0.0, np.zeros(loop.shape)
    for z, w, v in zip(poles, left.T.conj(), right.T, strict=True):
        if abs(z) < GONE:
            continue
        s = np.log(z)
        if (gap := 1 + s.real / abs(s) / damping) > 0:
            value += gap**2
            turn = (np.outer(w, v) / ((w @ v) * z * s)).imag
            gradient -= 2 * gap / damping * s.imag / abs(s) * turn
    return value, gradient
