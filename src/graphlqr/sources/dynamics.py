"""The dynamics in the forms that users bring them: models, factors, sensors and disturbances."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.sources.checks import check_size, check_square, real_matrix, size_of, warn
from graphlqr.sources.weights import as_rows, check_product
from graphlqr.systems.system import Factors


def sensors_of(C: Any, model: Any, descriptions: Iterable[Any]) -> Matrix | None:
    if C is None and any(each is not None for each in descriptions):
        raise GraphlqrError("output_nodes, output_names, output_units and output_sizes need C")
    if all(hasattr(model, name) for name in ("C", "D", "dt")) and not hasattr(model, "columns"):
        if C is not None and np.any(model.D):
            raise GraphlqrError("the StateSpace's D is not zero; y = C x + D u is not supported")
        if C is None and not np.array_equal(model.C, np.eye(len(model.A))):
            warn(
                "the StateSpace's C is not used, so controllers see the whole state. For them to "
                "see y = C x, give C=model.C and output_nodes"
            )
    return None if C is None else real_matrix("C", C if sp.issparse(C) else as_rows("C", C))


def is_model(value: Any) -> bool:
    """Whether it is a ``StateSpace`` of python-control or SciPy. A data frame may look like one."""
    return all(hasattr(value, name) for name in ("A", "B", "dt")) and not hasattr(value, "columns")


def agreed_period(given: float | None, own: float, owner: str, cure: str) -> float:
    """The step that a model comes with. A ``period`` that contradicts it is refused."""
    # A period that was stored in single precision still agrees.
    if given is not None and not math.isclose(given, own, rel_tol=1e-6):
        raise GraphlqrError(
            f"period={given:g} contradicts {owner}, which is {own:g}. A period does not sample "
            f"the model again: leave it out, or {cure}"
        )
    return given or own


def plant_of(A: Any, B: Any, dt: Any, period: Any) -> tuple[Any, Any, float | None]:
    """The two matrices, and the time that a step takes if it is known."""
    for name, step in (("dt", dt), ("period", period)):
        is_number = isinstance(step, Real) and not isinstance(step, bool)
        if step is not None and not (is_number and 0 < step < math.inf):
            raise GraphlqrError(f"{name} must be a positive time step, but it is {step!r}")
    if dt is not None and period is not None:
        raise GraphlqrError("give dt for a continuous-time model or period for a discrete-time one")
    period = float(dt or period or 0) or None
    if not is_model(A):
        if B is None:
            raise GraphlqrError("B is missing; give the matrices A and B, or one StateSpace")
        return A, B, period
    if B is not None:
        raise GraphlqrError("a StateSpace has its own B; leave B out")
    if not A.dt and dt is None:
        raise GraphlqrError("this StateSpace is not discrete-time; give the sampling step as dt")
    if A.dt and dt is not None:
        raise GraphlqrError(f"this StateSpace is discrete-time already (dt={A.dt}); leave dt out")
    # dt=True says that the model is discrete-time, with a period that is not known.
    if not A.dt or isinstance(A.dt, bool | np.bool_):
        return A.A, A.B, period
    return A.A, A.B, agreed_period(period, float(A.dt), "the StateSpace's dt", "correct that dt")


def factors_of(A: Matrix, Abar: Any, B: Matrix, Bbar: Any) -> Factors:
    if B.shape != A.shape:
        raise GraphlqrError(
            f"with Abar or Bbar, B must be {size_of(A.shape)} like A, but it is "
            f"{size_of(B.shape)}; leave them out if A and B act on the stacked state"
        )
    if Bbar is not None:
        # A plain vector is the one row of a single input.
        Bbar = real_matrix("Bbar", Bbar if sp.issparse(Bbar) else as_rows("Bbar", Bbar))
    Abar = sp.eye_array(Bbar.shape[1]) if Abar is None else real_matrix("Abar", Abar)
    check_square("Abar", Abar)
    Bbar = sp.eye_array(Abar.shape[0]) if Bbar is None else Bbar
    if Bbar.shape[1] != Abar.shape[0]:
        raise GraphlqrError(
            f"Bbar must be G×{Abar.shape[0]}, a row for each input and a column for each state "
            f"of a node, but it is {size_of(Bbar.shape)}; it may need transposing"
        )
    for name, left, right in (("A", A, Abar), ("B", B, Bbar)):
        check_size(f"{name}bar", right.shape)
        check_product(name, left, right.T)
    return Factors(A, dense(Abar), B, dense(Bbar))


def disturbance_of(value: Any, order: int) -> np.ndarray | None:
    if value is None:
        return None
    matrix = real_matrix("disturbance", value)
    if matrix.shape[0] != order:
        raise GraphlqrError(
            f"disturbance must have {order} rows like A, but it is {size_of(matrix.shape)}"
        )
    check_size("disturbance", matrix.shape)
    if not abs(matrix).max():
        raise GraphlqrError("disturbance is zero; leave it out")
    return dense(matrix)
