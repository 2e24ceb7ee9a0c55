"""No export is kept unless it computes what the controller does."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from graphlqr.controllers.base import Controller
from graphlqr.controllers.scaled import core_of
from graphlqr.errors import GraphlqrError
from graphlqr.runs.policy import Policy
from graphlqr.systems.features import INSTALLATION, NOISE, TRUE_PLANT, Feature
from graphlqr.systems.parts import Rest
from graphlqr.systems.standard import Frame
from graphlqr.systems.system import System

_STEPS = 4
SUPPORTS = (
    NOISE
    | INSTALLATION
    | TRUE_PLANT
    | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED, Feature.CROSS_WEIGHT}
)
"""For every format. Noise is the plant's own, and no part of a controller."""


class Case(NamedTuple):
    """One step of a check, in the user's units."""

    y: np.ndarray
    """(batch, measurements)"""
    reference: np.ndarray | None
    disturbance: np.ndarray | None
    u: np.ndarray
    """What the policy gives."""


def cases_for(
    controller: Controller, system: System, batch: int, steps: int = _STEPS, valid: Any = None
) -> list[Case]:
    """Signals of typical size, for so many steps and for as long again as any delay lasts.

    ``valid`` has the least and the greatest measurements that the export takes.
    """
    policy, rng, cases = Policy(controller, system=system), np.random.default_rng(0), []
    frame, rest = core_of(controller, system).frame, system.rest
    for _ in range(steps + _longest_wait(controller, system)):
        y = rest.y + frame.y.outward(rng.standard_normal((batch, system.outputs)))
        if valid is not None:
            y = y.clip(*(rest.y + 0.99 * (valid - rest.y)))
        reference = disturbance = None
        if system.integrated is not None:
            aim = rest.y + frame.y.outward(0.3 * rng.standard_normal(system.outputs))
            reference = system.integrated @ aim
        if system.feedforward is not None:
            sizes = disturbance_sizes(system, frame)
            disturbance = 0.01 * sizes * rng.standard_normal(len(sizes))
        cases.append(Case(y, reference, disturbance, policy(y, reference, disturbance)))
    return cases


def require_close(
    found: Iterable[np.ndarray], cases: list[Case], frame: Frame, rest: Rest, tolerance: float
) -> str:
    worst = 0.0
    for inputs, case in zip(found, cases, strict=True):
        expected, own = (frame.u.inward(u - rest.u) for u in (case.u, inputs))
        error = float(np.abs(own - expected).max() / max(1.0, np.abs(expected).max()))
        if not error <= tolerance:
            raise GraphlqrError(
                f"the export differs from the controller by {error:.1e}, so it was not kept"
            )
        worst = max(worst, error)
    return f"matches the controller to {worst:.0e}"


def require_match(
    exported: Callable[[np.ndarray, Any, Any], np.ndarray],
    controller: Controller,
    system: System,
    batch: int,
    tolerance: float,
    valid: np.ndarray | None = None,
) -> str:
    """``exported`` takes one step's measurements, set points and disturbances."""
    cases, frame = (
        cases_for(controller, system, batch, valid=valid),
        core_of(controller, system).frame,
    )
    found = (exported(case.y, case.reference, case.disturbance) for case in cases)
    return require_close(found, cases, frame, system.rest, tolerance)


def disturbance_sizes(system: System, frame: Frame) -> np.ndarray:
    """How much of each disturbance moves some state by its typical size in one step."""
    assert system.disturbance is not None
    effects = np.abs(system.disturbance / frame.x.sizes[:, None]).max(axis=0)
    return np.asarray(1 / np.where(effects > 0, effects, 1))


def timing_of(system: System) -> dict[str, Any]:
    found = {"period": system.period, "time_unit": system.time_unit}
    return {key: value for key, value in found.items() if value}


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
    keys += ["disturbance_names", "disturbance_units"]
    labels = {"node_names": system.names} | {key: getattr(system, key) for key in keys}
    return {key: texts for key, texts in labels.items() if texts}
