"""What variants, ``cost=hinf`` and the bounds on peaks can be combined with."""

from graphlqr.analysis.worst_case import strikes_a_conserved_sum
from graphlqr.config import Config
from graphlqr.errors import GraphlqrError
from graphlqr.problem import Problem
from graphlqr.systems.features import NOISE, TRUE_PLANT, Feature, require_support
from graphlqr.systems.strings import WHAT_IT_TAKES, string_of
from graphlqr.systems.system import System
from graphlqr.thresholds import EXACT_DESIGN_LIMIT

NOMINAL = "nominal/"
"""Where a realization keeps the weights that were made for the nominal plant alone."""


def peak_keys(config: Config) -> str:
    """Those that are set, in words."""
    keys = {"cost=hinf": config.is_hinf, "hinf_bound": config.hinf_bound}
    keys["string_bound"] = config.string_bound
    return " or ".join(key for key, is_set in keys.items() if is_set)


def require_robust_support(config: Config, system: System) -> None:
    plant, keys = Problem.of(config, system).system, peak_keys(config)
    if system.variants:
        require_support("variants", plant, set(Feature) - TRUE_PLANT)
        refused = {"trainer.family": config.trainer.family, "imitation": config.imitation}
        for key in (key for key, is_set in refused.items() if is_set):
            raise GraphlqrError(f"variants does not support {key}")
    elif config.variants_aim:
        raise GraphlqrError("variants_aim needs variants")
    if not keys:
        return
    # A peak gain describes a linear loop, and counts only the disturbance.
    unsupported = TRUE_PLANT | {Feature.LIMIT, Feature.FACTORISED}
    if config.is_hinf or config.hinf_bound:
        unsupported |= NOISE if config.is_hinf else set()
        if plant.feedforward is not None:
            raise GraphlqrError(f"{keys} does not support plant.feedforward")
        if plant.disturbance is None or not plant.disturbance.any():
            raise GraphlqrError(f"{keys} needs a system with a disturbance matrix")
        if strikes_a_conserved_sum(plant):
            raise GraphlqrError(
                "the disturbance changes a sum of the states that no input can, so the H∞ norm is "
                "infinite for every controller"
            )
    require_support(keys, plant, set(Feature) - unsupported)
    if plant.order > EXACT_DESIGN_LIMIT:
        raise GraphlqrError(f"{keys} takes plants of at most {EXACT_DESIGN_LIMIT} states")
    if config.is_hinf and (config.hinf_bound or config.bound.name == "sdp"):
        raise GraphlqrError("cost=hinf does not support hinf_bound or bound=sdp")
    if config.string_bound and string_of(plant) is None:
        raise GraphlqrError(f"string_bound needs a string: {WHAT_IT_TAKES}")
