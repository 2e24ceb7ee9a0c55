"""Groups of matrices that describe a plant, or its dynamics in another form."""

from typing import NamedTuple

import numpy as np

from graphlqr.numerics.linalg import Matrix


class Matrices(NamedTuple):
    """The support, and the dynamics and cost on the stacked state."""

    S: Matrix
    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix


class Factors(NamedTuple):
    """The paper's form ``X⁺ = A X Abar + B U Bbar``; shapes N×N, F×F, N×N and G×F."""

    A: Matrix
    Abar: np.ndarray
    B: Matrix
    Bbar: np.ndarray


class Polynomials(NamedTuple):
    """``A = a(S)`` and ``B = b(S)``, lowest power first, with ``S``'s spectrum in ``interval``."""

    a: np.ndarray
    b: np.ndarray
    interval: np.ndarray


class Continuous(NamedTuple):
    """``ẋ = A x + B u``, before it was sampled."""

    A: Matrix
    B: Matrix
