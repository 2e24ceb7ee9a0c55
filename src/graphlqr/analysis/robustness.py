"""A loop's damping and margins, in the plant's own time."""

import numpy as np

from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.linearised import LinearisedLoop
from graphlqr.numerics.disk_margin import DiskMargin, loop_disk_margin
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.margins import Margins, loop_margins
from graphlqr.systems.features import LINEAR_PLANT, require_support
from graphlqr.systems.system import System
from graphlqr.thresholds import MARGINS_LIMIT


class NoMargins(GraphlqrError):
    """The loop is too large, or has no linearisation to take margins of."""


def margins(controller: Controller | np.ndarray, system: System) -> Margins:
    """The worst damping ratio, and the worst gain, phase and delay margins of any one input.

    They are those of the loop linearised at the origin, where no actuator limit binds and noise
    plays no part. A time-varying controller counts with the gain that it ends up holding. Times
    are in the unit of ``system.period``, and in steps if there is none.

    Args:
        controller: A float64 controller, or a matrix ``K`` for ``u = K y``, (inputs, measurements).
        system: The plant, in its own order and units.

    Returns:
        The fields that the results have columns for. The phase is in degrees.
    """
    require_support("margins", system, LINEAR_PLANT)
    return margins_of(ClosedLoop(controller, system).linearised())


def disk_margin(controller: Controller | np.ndarray, system: System) -> DiskMargin:
    """The change of gain and phase that all inputs tolerate at once, each in its own way.

    It is the balanced disk margin of the loop that ``margins`` takes. It is computed, not proved.

    Args:
        controller: A float64 controller, or a matrix ``K`` for ``u = K y``, (inputs, measurements).
        system: The plant, in its own order and units.

    Returns:
        The disk's ``size``, the factors ``gain_down`` and ``gain_up``, and ``phase`` in degrees.
        All are NaN if the loop is not stable.
    """
    require_support("disk_margin", system, LINEAR_PLANT)
    return disk_margin_of(ClosedLoop(controller, system).linearised())


def margins_of(loop: LinearisedLoop) -> Margins:
    _require_margins(loop)
    return loop_margins(*opened_at_inputs(loop, loop.system), loop.given.period or 1.0)


def disk_margin_of(loop: LinearisedLoop) -> DiskMargin:
    _require_margins(loop)
    return loop_disk_margin(*opened_at_inputs(loop, loop.system))


def _require_margins(loop: LinearisedLoop) -> None:
    if loop.order > MARGINS_LIMIT:
        raise NoMargins(
            f"margins are limited to loops of {MARGINS_LIMIT} states, the controller's memory "
            f"included, but this one has {loop.order:,}"
        )
    if not loop.has_linearisation:
        raise NoMargins("margins need a controller that is at rest, and smooth, at the origin")


def opened_at_inputs(
    loop: LinearisedLoop, plant: System
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``A``, ``B`` and ``K`` of the loop ``A + B K``, on ``loop.plant`` or on ``loop.system``."""
    (order, inputs), size = plant.B.shape, loop.order
    A = np.vstack([np.zeros((order, size)), loop.jacobian[inputs:]])
    A[:order, :order] = dense(plant.A)
    B = np.vstack([dense(plant.B), np.zeros((size - order, inputs))])
    # A law's other outputs write to memory, and those loops stay closed.
    K, real = loop.jacobian[:inputs], loop.plant.R.diagonal() > 0
    return A + B[:, ~real] @ K[~real], B[:, real], K[real]
