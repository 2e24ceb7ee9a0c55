"""Decide every key that the user left open, from the plant."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from graphlqr.analysis.limited import why_unlimited
from graphlqr.analysis.optimum import optimum
from graphlqr.components import Component, target_of
from graphlqr.config import Config
from graphlqr.controllers.base import Timing
from graphlqr.controllers.factory import controller_class
from graphlqr.design.long_run_gain import can_design_exactly
from graphlqr.errors import GraphlqrError
from graphlqr.pipeline.robust_keys import require_robust_support
from graphlqr.pipeline.true_plant_keys import RECIPE as TRUE_PLANT_RECIPE
from graphlqr.pipeline.true_plant_keys import require_supported, true_plant_notes
from graphlqr.plants.plant import SUPPORTS
from graphlqr.problem import Problem
from graphlqr.seeds import Stream
from graphlqr.sources.checks import warn
from graphlqr.sources.source import SystemSource
from graphlqr.systems.features import TRUE_PLANT, Feature, features_of, require_support
from graphlqr.systems.integrators import check_holdable, integral_times
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.observer import has_dense_optimum, needs_estimator
from graphlqr.systems.riccati import require_riccati_size
from graphlqr.systems.sizes import origin_of_sizes, with_typical_sizes
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import initial_states
from graphlqr.systems.system import System, remarks
from graphlqr.systems.timescale import (
    HORIZONS,
    LEFT_OVER,
    PAPER_HORIZON,
    Timescale,
    dense_timescale,
)
from graphlqr.training.penalties import Penalty
from graphlqr.wording import counted

_TRAINING_ROLLOUT = 200
_FROM_A_WARM_START = {"warm_start": True, "schedule": "cosine", "gradient_clip_val": 20.0}


class Decided(NamedTuple):
    config: Config
    """With every open key decided, as it is stored."""
    notes: list[str]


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


def decided_for_training(
    config: Config, source: SystemSource, system: System, begun: int | None = None
) -> Decided:
    """``begun`` is as for ``decided_for_testing``."""
    penalty = target_of(config.penalty)
    if not (isinstance(penalty, type) and issubclass(penalty, Penalty)):
        raise GraphlqrError(f"{config.penalty['_target_']} is not a subclass of graphlqr.Penalty")
    if config.horizon is None:
        own = config.protocol == "plant" and not source.is_per_unit
        config = config.model_copy(update={"horizon": "auto" if own else PAPER_HORIZON})
    long_run = config.trainer.long_run
    long_run = config.horizon in ("auto", "inf") if long_run is None else long_run
    if penalty.sees_loop:
        require_support(
            f"penalty={config.penalty['name']}",
            Problem.of(config, system).system,
            set(Feature) - TRUE_PLANT,
        )
    config, notes = decided_for_testing(config, system, begun)
    problem, origin = Problem.of(config, system), origin_of_sizes(source.raw(0))
    if origin and system.state_sizes is not None and not standard_form(system).frame.is_identity:
        notes.insert(0, _sizes_note(origin, system, problem.system))

    notes = [*remarks(source.raw(0)), *notes]
    scaled, kind = problem.design_model, controller_class(config.controller)
    true_plant = TRUE_PLANT.intersection(features_of(problem.system))
    timing = Timing(problem.steps, long_run, problem.is_endless, problem.is_paper, true_plant)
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
    if true_plant:
        recipes[1:1] = [TRUE_PLANT_RECIPE, _plant_recipe(config, penalty is Penalty)]
    if config.scheduler is not None:
        recipes.insert(0, {"schedule": "constant"})
    if config.weights is not None:
        # So the given weights are validated too, and kept if training finds none better.
        recipes.insert(0, {"warm_start": True})
    if long_run and system.fits_dense:
        recipes.append({"rollout": min(config.steps, _TRAINING_ROLLOUT)})
    decided = {
        "trainer": config.trainer.filled(*recipes),
        "data": config.data.model_copy(update={"fresh": fresh}),
        "controller": penalty.adapt(controller, scaled),
        "penalty": _filled(config.penalty, penalty.open_options(scaled, timing)),
    }
    return Decided(config.model_copy(update=decided), notes)


def decided_for_testing(config: Config, system: System, begun: int | None = None) -> Decided:
    """Decide the horizon. A folder keeps the steps that were chosen when it was ``begun``."""
    plant, notes = Problem.of(config, system).system, []
    require_support("a run", plant, SUPPORTS - {Feature.FINAL_COST})
    if not plant.is_linear_quadratic:
        require_supported(config, system)
    require_robust_support(config, system)
    steady = plant.process_noise is not None or plant.disturbance is not None
    if config.horizon == "inf" and plant.measurement_noise is not None and not steady:
        raise GraphlqrError(
            "horizon=inf with measurement noise needs process noise or a disturbance too: "
            "with neither, the optimum ends up doing nothing, at no cost"
        )
    if config.horizon == "inf" and plant.is_noisy and not has_dense_optimum(plant):
        raise GraphlqrError("horizon=inf under noise needs dense matrices; give a number")
    if plant.C is not None or plant.actuator_delay is not None:
        require_riccati_size(plant, "the optimum with sensors or late actuators")
    if plant.disturbance is None and config.evaluation.disturbance:
        raise GraphlqrError("evaluation.disturbance needs a system with a disturbance matrix")
    if plant.has_feedforward:
        _require_feedforward_fits(config, plant)
    used: object = (
        config.horizon == "inf" or config.evaluation.disturbance or config.plant.integrate
    )
    used = used or config.is_hinf or config.hinf_bound or config.string_bound
    if (
        system.disturbance is not None
        and system.scenarios is None
        and not (used or plant.has_feedforward)
    ):
        notes.append(
            "the system's disturbance counts only with horizon=inf or evaluation.disturbance"
        )
    if plant.integrated is not None:
        check_holdable(plant)
        if plant.integral_time is None:
            times = {"integral_time": integral_times(plant).tolist()}
            config = config.model_copy(update={"plant": config.plant.model_copy(update=times)})
    if plant.integrated is not None and not plant.is_linear_quadratic:
        notes.append(
            "the score includes the price of integral action, which the optimum does without"
        )
    elif plant.integrated is not None:
        notes.append(
            "the score also charges the integrators' sums. The other costs are those of Q and R "
            "alone, and include the price of integral action, which their optimum does without"
        )
    if config.horizon == "auto" or (config.horizon == "inf" and not config.window):
        if has_dense_optimum(plant):
            scale = dense_timescale(plant)
        else:
            scale = _large_timescale(config, plant)
        if begun and begun != scale.steps:
            scale = scale._replace(steps=begun)
            notes.append(f"this folder keeps the {begun:,} steps that it was begun with")
        elif config.is_hinf:
            # The norm knows no horizon, which then only sets the length of figures.
            scale = scale._replace(steps=min(scale.steps, _TRAINING_ROLLOUT))
        elif config.horizon == "auto":
            notes.append(_horizon_note(scale, system))
        key = "horizon" if config.horizon == "auto" else "window"
        config = config.model_copy(update={key: scale.steps})
    if count := marginal_modes(system).conserved.shape[1]:
        notes.append(
            f"no input can change {counted(count, 'weighted sum')} of the states, so "
            "initial states and process noise are made to keep that at zero"
        )
    if not plant.is_linear_quadratic:
        return Decided(config, notes + true_plant_notes(plant))
    if plant.bounds is not None:
        reason = "with bound.limited=false" if config.bound.limited is False else None
        if reason := reason or why_unlimited(plant):
            notes.append(f"{reason}, the optimum has no actuator limit, so it may be out of reach")
    if plant.is_noisy:
        notes.append("stability and proofs concern the loop without its noise")
    if needs_estimator(plant if config.protocol == "plant" else plant.noise_free()):
        late = " and hears them at once" if plant.link_delays is not None else ""
        notes.append(f"the optimum is centralised LQG, which has the same sensors{late}")
    return Decided(config, notes)


def _require_feedforward_fits(config: Config, plant: System) -> None:
    """It is designed for steps, so it cannot be part of a score that other disturbances make."""
    if config.controller["name"] == "mpc":
        raise GraphlqrError(f"controller=mpc does not support {Feature.FEEDFORWARD.value}")
    require_riccati_size(plant, Feature.FEEDFORWARD.value)
    if plant.feedforward is not None and (config.horizon == "inf" or plant.scenarios is not None):
        other = "horizon=inf" if config.horizon == "inf" else "disturbance_samples"
        raise GraphlqrError(
            f"plant.feedforward does not support {other}: it is designed for steps in the "
            "disturbance, which evaluation.disturbance tests"
        )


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


def _horizon_note(scale: Timescale, system: System) -> str:
    span = f"{scale.steps:,} steps"
    if system.period:
        span += f" ({scale.steps * system.period:g} {system.time_unit or 'in time'})"
    if math.isnan(scale.left_over):
        return f"horizon=auto stays at {span}, since no controller stabilises this plant"
    if scale.left_over <= LEFT_OVER:
        return f"horizon=auto chose {span}, in which the optimum spends 99% of its cost or more"
    return (
        f"horizon=auto stops at {span}, its longest for this size, although the optimum has "
        f"{scale.left_over:.0%} of its cost still to come; horizon=inf scores all of it"
    )


def _sizes_note(origin: str, system: System, plant: System) -> str:
    def span(sizes: np.ndarray | None) -> str:
        assert sizes is not None
        return " to ".join(dict.fromkeys(f"{size:.3g}" for size in (sizes.min(), sizes.max())))

    by_size = plant.initial_covariance is None and plant.initial_samples is None
    drawn = ", and initial states are of that size" if by_size else ""
    return (
        f"typical sizes were taken from {origin}: {span(system.state_sizes)} for states and "
        f"{span(system.input_sizes)} for inputs{drawn}. state_sizes and input_sizes set others"
    )
