"""Groups of matrices that describe a plant, or its dynamics in another form."""

from typing import NamedTuple

import numpy as np

from graphlqr.numerics.linalg import Matrix
from graphlqr.programs.program import Program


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


class Equations(NamedTuple):
    """A plant's own functions, of absolute values. ``plants.equations`` steps them."""

    f: Program
    """Of ``x``, ``u`` and ``d``: ``ẋ``, or with no substeps the next state."""
    measurement: Program | None
    """Of ``x``. ``None`` leaves it to ``C``."""
    state_rest: np.ndarray
    output_rest: np.ndarray
    substeps: int = 0
    """Of the integrator, in each period."""
    stiff_part: np.ndarray | None = None
    """A matrix ``L`` whose share ``L x`` of ``f`` is integrated exactly."""
    tolerance: float = 0.0
    """The error that one step may have, in typical sizes."""


class Rest(NamedTuple):
    """The absolute values at which the model's state, input and measurements are zero."""

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
