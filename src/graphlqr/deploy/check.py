"""No export is kept unless it computes what the controller does."""

from collections.abc import Callable

import numpy as np

from graphlqr.controllers.base import Controller
from graphlqr.controllers.scaled import core_of
from graphlqr.errors import GraphlqrError
from graphlqr.runs.policy import Policy
from graphlqr.systems.features import INSTALLATION, NOISE, TRUE_PLANT, Feature
from graphlqr.systems.system import System

_STEPS = 4
SUPPORTS = (
    NOISE
    | INSTALLATION
    | TRUE_PLANT
    | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED, Feature.CROSS_WEIGHT}
)
"""For all three formats. Noise is the plant's own, and no part of a controller."""


def require_match(
    exported: Callable[[np.ndarray], np.ndarray],
    controller: Controller,
    system: System,
    batch: int,
    tolerance: float,
) -> str:
    """Compare on flat measurements of typical size, several steps in a row for the memory."""
    policy, rng, worst = Policy(controller, system=system), np.random.default_rng(0), 0.0
    frame, rest = core_of(controller, system).frame, system.rest
    for _ in range(_STEPS + _longest_wait(controller, system)):
        y = rest.y + frame.y.outward(rng.standard_normal((batch, system.outputs)))
        expected, found = (frame.u.inward(step(y) - rest.u) for step in (policy, exported))
        error = float(np.abs(found - expected).max() / max(1.0, np.abs(expected).max()))
        if not error <= tolerance:
            raise GraphlqrError(
                f"the export differs from the controller by {error:.1e}, so it was not kept"
            )
        worst = max(worst, error)
    return f"matches the controller to {worst:.0e}"


def _longest_wait(controller: Controller, system: System) -> int:
    links, actuators = (
        0 if d is None else int(d.max()) for d in (system.link_delays, system.actuator_delay)
    )
    return links * (controller.hops or 0) + actuators


def labels_of(system: System) -> dict[str, tuple[str, ...]]:
    """The names and units that the system has, under the keys that exports give them."""
    keys = [
        f"{kind}_{part}" for kind in ("state", "input", "output") for part in ("names", "units")
    ]
    labels = {"node_names": system.names} | {key: getattr(system, key) for key in keys}
    return {key: texts for key, texts in labels.items() if texts}
