"""A loop's damping and margins, in the plant's own time."""

import numpy as np

from graphlqr.analysis.certificates.linearisation import loop_order
from graphlqr.analysis.loop import ClosedLoop
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.margins import Margins, loop_margins
from graphlqr.rollout.plain import SUPPORTS
from graphlqr.systems.features import require_support
from graphlqr.systems.system import System

MARGINS_LIMIT = 500
"""The most states, the controller's memory included, of a loop whose margins are computed."""


class NoMargins(GraphlqrError):
    """The loop is too large, or has no linearisation to take margins of."""


def margins(controller: Controller, system: System) -> Margins:
    """The worst damping ratio, and the worst gain, phase and delay margins of any one input.

    They are those of the loop linearised at the origin, where no actuator limit binds and noise
    plays no part. A time-varying controller counts with the gain that it ends up holding. Times
    are in the unit of ``system.period``, and in steps if there is none.
    """
    require_support("margins", system, SUPPORTS)
    if (size := loop_order(controller.steady())) > MARGINS_LIMIT:
        raise NoMargins(
            f"margins are limited to loops of {MARGINS_LIMIT} states, the controller's memory "
            f"included, but this one has {size:,}"
        )
    loop = ClosedLoop(controller, system)
    if not loop.has_linearisation:
        raise NoMargins("margins need a controller that is at rest, and smooth, at the origin")
    order, inputs = system.B.shape
    A = np.vstack([np.zeros((order, size)), loop.jacobian[inputs:]])
    A[:order, :order] = dense(loop.system.A)
    B = np.vstack([dense(loop.system.B), np.zeros((size - order, inputs))])
    return loop_margins(A, B, loop.jacobian[:inputs], system.period or 1.0)
