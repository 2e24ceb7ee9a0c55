"""No export is kept unless it computes what the controller does."""

from collections.abc import Callable

import numpy as np

from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.runs.policy import Policy

_STEPS = 4


def require_match(
    exported: Callable[[np.ndarray], np.ndarray],
    controller: Controller,
    limit: float | None,
    batch: int,
    tolerance: float,
) -> str:
    """Compare several steps in a row, so that the memory is checked too."""
    policy, rng, worst = Policy(controller, limit), np.random.default_rng(0), 0.0
    for _ in range(_STEPS):
        x = rng.standard_normal((batch, controller.nodes, controller.states))
        expected = policy(x)
        error = float(np.abs(exported(x) - expected).max() / max(1.0, np.abs(expected).max()))
        if not error <= tolerance:
            raise GraphlqrError(
                f"the export differs from the controller by {error:.1e}, so it was not kept"
            )
        worst = max(worst, error)
    return f"matches the controller to {worst:.0e}"
