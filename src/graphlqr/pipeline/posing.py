"""Decide every key that the user left open, from the plant."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from graphlqr.analysis.limited import why_unlimited
from graphlqr.analysis.optimum import optimum
from graphlqr.components import Component, target_of
from graphlqr.config import Config, NetworkConfig, PlantConfig
from graphlqr.controllers.base import Timing
from graphlqr.controllers.factory import controller_class
from graphlqr.design.long_run_gain import can_design_exactly
from graphlqr.errors import GraphlqrError
from graphlqr.rollout.plain import SUPPORTS
from graphlqr.seeds import Stream
from graphlqr.sources.checks import warn
from graphlqr.sources.source import SystemSource
from graphlqr.systems.features import Feature, require_support
from graphlqr.systems.integrators import check_holdable, integral_times, with_integrators
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.observer import has_dense_optimum, needs_estimator
from graphlqr.systems.riccati import fits_dense, require_riccati_size
from graphlqr.systems.sizes import origin_of_sizes, with_typical_sizes
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import initial_states, struck_by_disturbance
from graphlqr.systems.system import System, remarks, remembered
from graphlqr.systems.timescale import (
    HORIZONS,
    LEFT_OVER,
    PAPER_HORIZON,
    Timescale,
    dense_timescale,
)
from graphlqr.training.penalties import Penalty

_TRAINING_ROLLOUT = 200
_FROM_A_WARM_START = {"warm_start": True, "schedule": "cosine", "gradient_clip_val": 20.0}


class Posed(NamedTuple):
    config: Config
    """With every open key decided, as it is stored."""
    notes: list[str]


def problem_of(config: Config, system: System) -> System:
    """The plant as this job trains and tests on it."""
    plain = config.plant.ideal and config.network == NetworkConfig() and not system.is_noisy
    if plain and (config.horizon != "inf" or system.disturbance is None):
        return system
    settings = (config.plant.model_dump_json(), config.network.model_dump_json())
    return _problem(system, *settings, math.inf if config.horizon == "inf" else config.steps)


@remembered
def _problem(system: System, plant: str, network: str, span: float) -> System:
    settings = PlantConfig.model_validate_json(plant), NetworkConfig.model_validate_json(network)
    system = replace(system.under(*settings), span=span)
    return struck_by_disturbance(system) if span == math.inf else system


def heard_form(config: Config, system: System) -> System:
    """What the controller itself is made on: the standard form, with any integrators as states."""
    return with_integrators(standard_form(problem_of(config, system)).system)


def with_protocol(config: Config, source: SystemSource, stored: str | None = None) -> Config:
    """A folder that is resumed keeps the protocol that it was begun under."""
    is_benchmark = source.is_per_unit and config.system["_target_"].endswith(".geometric")
    protocol = config.protocol or stored or ("paper" if is_benchmark else "plant")
    if protocol == "plant" and not source.is_per_unit:
        source.finish = with_typical_sizes
    return config.model_copy(update={"protocol": protocol})


def as_begun(config: Config, stored: Mapping[str, Any]) -> Config:
    """Open keys keep the values that a folder was begun with, where their defaults have changed.

    Version 0.1 designed and scored without the limit, and 0.2 ended a descent at 150 iterations.
    """
    limited, controller = config.bound.limited, config.controller
    if limited is None:
        limited = stored["bound"].get("limited", False)
    begun = {"under_limit": False} | stored["controller"]
    controller = _filled(controller, {key: begun.get(key) for key in ("under_limit", "iterations")})
    bound = config.bound.model_copy(update={"limited": limited})
    return config.model_copy(update={"bound": bound, "controller": controller})


def posed_for_training(
    config: Config, source: SystemSource, system: System, begun: int | None = None
) -> Posed:
    """``begun`` is as for ``posed_for_testing``."""
    penalty = target_of(config.penalty)
    if not (isinstance(penalty, type) and issubclass(penalty, Penalty)):
        raise GraphlqrError(f"{config.penalty['_target_']} is not a subclass of graphlqr.Penalty")
    if config.horizon is None:
        own = config.protocol == "plant" and not source.is_per_unit
        config = config.model_copy(update={"horizon": "auto" if own else PAPER_HORIZON})
    long_run = config.trainer.long_run
    long_run = config.horizon in ("auto", "inf") if long_run is None else long_run
    config, notes = posed_for_testing(config, system, begun)
    origin = origin_of_sizes(source.raw(0))
    if origin and system.state_sizes is not None and not standard_form(system).frame.is_identity:
        notes.insert(0, _sizes_note(origin, system, problem_of(config, system)))

    notes = [*remarks(source.raw(0)), *notes]
    scaled, kind = heard_form(config, system), controller_class(config.controller)
    timing = Timing(config.steps, long_run, config.horizon == "inf", config.protocol == "paper")
    options, remark = kind.open_options(config.controller, scaled, timing)
    if remark:
        warn(remark)
        notes.append(remark)
    controller = _filled(config.controller, options)
    exact = controller.get("method") != "rollouts" and can_design_exactly(scaled)
    if scaled.bounds is not None and exact and controller.get("under_limit") is False:
        notes.append("the gain is designed as if there were no limit: controller.under_limit=false")
    recipe = dict(kind.recipe_for(controller, scaled))
    fresh = recipe.pop("fresh", False) if config.data.fresh is None else config.data.fresh
    recipe.pop("fresh", None)
    recipes = [penalty.recipe, recipe, {"long_run": long_run}]
    if config.protocol == "plant":
        recipes.insert(1, _plant_recipe(config, penalty is Penalty))
    if long_run and fits_dense(system):
        recipes.append({"rollout": min(config.steps, _TRAINING_ROLLOUT)})
    decided = {
        "trainer": config.trainer.filled(*recipes),
        "data": config.data.model_copy(update={"fresh": fresh}),
        "controller": penalty.adapt(controller, scaled),
        "penalty": _filled(config.penalty, penalty.open_options(scaled, timing)),
    }
    return Posed(config.model_copy(update=decided), notes)


def posed_for_testing(config: Config, system: System, begun: int | None = None) -> Posed:
    """Decide the horizon. A folder keeps the steps that were chosen when it was ``begun``."""
    problem, notes = problem_of(config, system), []
    require_support("a run", problem, SUPPORTS - {Feature.FINAL_COST})
    steady = problem.process_noise is not None or problem.disturbance is not None
    if config.horizon == "inf" and problem.measurement_noise is not None and not steady:
        raise GraphlqrError(
            "horizon=inf with measurement noise needs process noise or a disturbance too: "
            "with neither, the optimum ends up doing nothing, at no cost"
        )
    if config.horizon == "inf" and problem.is_noisy and not has_dense_optimum(problem):
        raise GraphlqrError("horizon=inf under noise needs dense matrices; give a number")
    if problem.C is not None or problem.actuator_delay is not None:
        require_riccati_size(problem, "the optimum with sensors or late actuators")
    if problem.disturbance is None and config.evaluation.disturbance:
        raise GraphlqrError("evaluation.disturbance needs a system with a disturbance matrix")
    used = config.horizon == "inf" or config.evaluation.disturbance or config.plant.integrate
    if system.disturbance is not None and not used:
        notes.append(
            "the system's disturbance counts only with horizon=inf or evaluation.disturbance"
        )
    if problem.integrated is not None:
        check_holdable(problem)
        if problem.integral_time is None:
            times = {"integral_time": integral_times(problem).tolist()}
            config = config.model_copy(update={"plant": config.plant.model_copy(update=times)})
        notes.append(
            "the score also charges the integrators' sums. The other costs are those of Q and R "
            "alone, and include the price of integral action, which their optimum does without"
        )
    if config.horizon == "auto" or (config.horizon == "inf" and not config.window):
        if has_dense_optimum(problem):
            scale = dense_timescale(problem)
        else:
            scale = _large_timescale(config, problem)
        if begun and begun != scale.steps:
            scale = scale._replace(steps=begun)
            notes.append(f"this folder keeps the {begun:,} steps that it was begun with")
        elif config.horizon == "auto":
            notes.append(_horizon_note(scale, system.period))
        key = "horizon" if config.horizon == "auto" else "window"
        config = config.model_copy(update={key: scale.steps})
    if count := marginal_modes(system).conserved.shape[1]:
        notes.append(
            f"no input can change {count} weighted sum{'s' * (count > 1)} of the states, so "
            "initial states and process noise are made to keep that at zero"
        )
    if problem.bounds is not None:
        reason = "with bound.limited=false" if config.bound.limited is False else None
        if reason := reason or why_unlimited(problem):
            notes.append(f"{reason}, the optimum has no actuator limit, so it may be out of reach")
    if problem.is_noisy:
        notes.append("stability and proofs concern the loop without its noise")
    if needs_estimator(problem if config.protocol == "plant" else problem.noise_free()):
        late = " and hears them at once" * (problem.link_delays is not None)
        notes.append(f"the optimum is centralised LQG, which has the same sensors{late}")
    return Posed(config, notes)


def _plant_recipe(config: Config, unpenalised: bool) -> dict[str, Any]:
    """A family shares its weights, so no one member's model can start them."""
    recipe = _FROM_A_WARM_START | {"warm_start": not config.trainer.family}
    # A penalty's weight is meant against the cost itself.
    return recipe | ({"loss": "log"} if unpenalised else {})


def _filled(component: Component, options: Mapping[str, Any]) -> Component:
    return component | {
        key: value for key, value in options.items() if component.get(key, 0) is None
    }


def _large_timescale(config: Config, system: System) -> Timescale:
    """From one optimal trajectory, with the state's norm standing in for the cost to come.

    A mode that costs nothing may never fade, so a horizon is also enough if the next adds little.
    """
    scaled = standard_form(system.ideal()).system
    start = initial_states(scaled, config.data.model_copy(update={"test": 1}), 0, 0, Stream.TEST)
    found, spent = Timescale(PAPER_HORIZON, math.nan), 0.0
    for steps in (
        steps for steps in HORIZONS if steps * system.order <= 1e6 or steps == HORIZONS[0]
    ):
        (cost,), norms = optimum(scaled, start, steps)
        if cost > 0 and (added := float(1 - spent / cost)) <= LEFT_OVER:
            return Timescale(found.steps, added)
        found, spent = Timescale(steps, float(min(1.0, norms[-1, 0] / norms[0, 0]) ** 2)), cost
        if found.left_over <= LEFT_OVER:
            break
    return found


def _horizon_note(scale: Timescale, period: float | None) -> str:
    span = f"{scale.steps:,} steps" + (f" ({scale.steps * period:g} in time)" if period else "")
    if math.isnan(scale.left_over):
        return f"horizon=auto stays at {span}, since no controller stabilises this plant"
    if scale.left_over <= LEFT_OVER:
        return f"horizon=auto chose {span}, in which the optimum spends 99% of its cost or more"
    return (
        f"horizon=auto stops at {span}, its longest for this size, although the optimum has "
        f"{scale.left_over:.0%} of its cost still to come; horizon=inf scores all of it"
    )


def _sizes_note(origin: str, system: System, problem: System) -> str:
    def span(sizes: np.ndarray | None) -> str:
        assert sizes is not None
        return " to ".join(dict.fromkeys(f"{size:.3g}" for size in (sizes.min(), sizes.max())))

    by_size = problem.initial_covariance is None and problem.initial_samples is None
    drawn = ", and initial states are of that size" * by_size
    return (
        f"typical sizes were taken from {origin}: {span(system.state_sizes)} for states and "
        f"{span(system.input_sizes)} for inputs{drawn}. state_sizes and input_sizes set others"
    )
