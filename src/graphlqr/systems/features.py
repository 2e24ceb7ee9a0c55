"""What a plant can have beyond ``A``, ``B``, ``Q`` and ``R`` on nodes that are alike.

Every engine, prover, controller and exporter lists the features that it supports. A new feature
is in nobody's list, so it is refused by name until somebody handles it.
"""

from collections.abc import Set
from enum import Enum

from graphlqr.errors import GraphlqrError
from graphlqr.systems.system import System


class Feature(Enum):
    """Something that a plant can have. A controller lists those that it ``supports``."""

    UNLIKE_NODES = "nodes of different sizes or kinds"
    LIMIT = "an actuator limit"
    PROCESS_NOISE = "process noise"
    MEASUREMENT_NOISE = "measurement noise"
    FACTORISED = "a factorised time step (system.step=sparse)"
    FINAL_COST = "a final cost (trainer.long_run)"
    SENSORS = "sensors (C)"
    LINK_DELAY = "late messages (network.delay)"
    ACTUATOR_DELAY = "late actuators (network.actuator_delay)"
    INTEGRATORS = "integral action (plant.integrate)"
    FEEDFORWARD = "feed-forward (plant.feedforward or plant.steady_targets)"
    CROSS_WEIGHT = "a cross weight (cross_weight)"
    OWN_DYNAMICS = "a subclass of System that overrides advance or pull_back"
    EQUATIONS = "a nonlinear plant (from_function)"
    RATE_LIMIT = "a rate limit (plant.rate_limit)"
    BOUNDS = "bounds on the states (plant.state_min, plant.state_max or constraints)"
    OWN_COST = "your own cost (cost)"
    SCENARIOS = "disturbance scenarios (disturbance_samples)"


NOISE = frozenset({Feature.PROCESS_NOISE, Feature.MEASUREMENT_NOISE})
COSTS = frozenset({Feature.FINAL_COST, Feature.CROSS_WEIGHT})
"""What changes the cost of a trajectory, and not the trajectory."""
DELAYS = frozenset({Feature.LINK_DELAY, Feature.ACTUATOR_DELAY})
INSTALLATION = DELAYS | {Feature.SENSORS, Feature.INTEGRATORS, Feature.FEEDFORWARD}
"""What lies between a plant and a controller's law."""
LINEAR_PLANT = (
    NOISE | INSTALLATION | COSTS | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED}
)
"""With these alone, ``A``, ``B`` and ``C`` are the whole truth near the origin. The optimum,
margins, proofs and the augmented plant rely on that."""
DEMANDS = frozenset({Feature.BOUNDS, Feature.OWN_COST, Feature.SCENARIOS})
"""What is asked of a loop, and is no part of it."""
TRUE_PLANT = DEMANDS | {Feature.EQUATIONS, Feature.RATE_LIMIT}
"""What ``System.linear_quadratic`` leaves out. A controller is made without these, and is then
trained, tested and proved with them."""


def features_of(system: System) -> list[Feature]:
    present = {
        Feature.UNLIKE_NODES: not system.signals(by_kind=True).is_full,
        Feature.LIMIT: system.actuator_limit is not None,
        Feature.PROCESS_NOISE: system.process_noise is not None,
        Feature.MEASUREMENT_NOISE: system.measurement_noise is not None,
        Feature.FACTORISED: system.circuit is not None,
        Feature.FINAL_COST: system.final_cost is not None,
        Feature.SENSORS: system.C is not None,
        Feature.LINK_DELAY: system.link_delays is not None,
        Feature.ACTUATOR_DELAY: system.actuator_delay is not None,
        Feature.INTEGRATORS: system.integrated is not None,
        Feature.FEEDFORWARD: system.has_feedforward,
        Feature.CROSS_WEIGHT: system.cross_weight is not None,
        Feature.EQUATIONS: system.equations is not None,
        Feature.RATE_LIMIT: system.rate_limit is not None,
        Feature.BOUNDS: system.has_bounds,
        Feature.OWN_COST: system.own_cost is not None,
        Feature.SCENARIOS: system.scenarios is not None,
        Feature.OWN_DYNAMICS: any(
            name in vars(system) or getattr(type(system), name) is not getattr(System, name)
            for name in ("advance", "pull_back")
        ),
    }
    return [feature for feature in Feature if present[feature]]


def unsupported(system: System, supports: Set[Feature]) -> str | None:
    """The system's features that are not among these, in words."""
    return " or ".join(f.value for f in features_of(system) if f not in supports) or None


def require_support(who: str, system: System, supports: Set[Feature]) -> None:
    if missing := unsupported(system, supports):
        raise GraphlqrError(f"{who} does not support {missing}")
