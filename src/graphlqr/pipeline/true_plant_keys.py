"""The keys of a job that is not linear and quadratic: its functions, defaults and refusals."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from graphlqr.components import Component, built, complete, target_of
from graphlqr.config import Config
from graphlqr.errors import GraphlqrError
from graphlqr.problem import Problem
from graphlqr.sources.functions import Function, with_constraints, with_cost
from graphlqr.sources.source import SystemSource
from graphlqr.systems.features import TRUE_PLANT, Feature, features_of
from graphlqr.systems.graphs import reach
from graphlqr.systems.states import FEWEST_TO_SPLIT
from graphlqr.systems.system import System
from graphlqr.systems.timescale import dense_timescale
from graphlqr.thresholds import EQUATIONS_LIMIT

FUNCTIONS = ("cost", "constraints")
LINEARISED, LINEAR = "linearised/", "linear/"
"""Where a realization keeps the gain for the linearisation, and that gain after training."""

RECIPE = {
    "max_epochs": 40,
    "learning_rate": 0.02,
    "schedule": "cosine",
    "gradient_clip_val": 2.0,
    "warm_start": True,
    "val_check_interval": 32,
}
_COUNTS = {"train": 2048, "validation": 512, "test": 200, "batch_size": 64}
"""A share of 1% of broken runs shows only among some hundreds."""


def linear_gain(hops: int | None, system: System) -> Component:
    """The entry of the ``sparse_gain`` that hears as far, or for ``None`` all that it can."""
    if hops is None:
        hops = 1
        while reach(system.links, hops + 1).nnz > reach(system.links, hops).nnz:
            hops += 1
    options = {"hops": hops, "long_run": True, "under_limit": True}
    return complete("controller", {"name": "sparse_gain", **options})


def functions_of(keys: Mapping[str, Any]) -> dict[str, Function]:
    """The cost and the constraints that a call gives. Those of a stored config are never loaded."""
    found = {}
    for name in FUNCTIONS:
        if callable(entry := keys.get(name)):
            found[name] = entry
        elif isinstance(entry, Mapping) and "_target_" in entry:
            target = target_of(dict(entry))
            own = {k: v for k, v in entry.items() if k not in ("_target_", "_partial_")}
            options = built(own, name)
            found[name] = (
                target(**options) if inspect.isclass(target) else partial(target, **options)
            )
    return found


def with_functions(system: System, functions: Mapping[str, Function], horizon: int) -> System:
    if "constraints" in functions:
        system = with_constraints(system, functions["constraints"])
    return with_cost(system, functions["cost"], horizon) if "cost" in functions else system


def with_functions_of(other: System, system: System) -> System:
    """Another plant, with this one's traced cost and constraints unless it has its own."""
    kept = {
        name: getattr(other, name) or getattr(system, name) for name in ("own_cost", "constraints")
    }
    if system.B.shape != other.B.shape and (system.own_cost or system.constraints):
        raise GraphlqrError("the run's cost and constraints do not fit a system of another size")
    return other.changed(**kept)


def is_true_plant(config: Config, system: System) -> bool:
    has_functions = config.has_own_cost or config.constraints is not None
    return has_functions or not Problem.of(config, system).system.is_linear_quadratic


def decided_early(config: Config, system: System) -> tuple[Config, list[str]]:
    """The horizon and the counts, which tracing a cost has to know; and notes on them."""
    if config.horizon == "inf":
        raise GraphlqrError(
            f"horizon=inf does not support {_features(config, system)}; give a number"
        )
    if system.order > EQUATIONS_LIMIT or system.circuit is not None:
        raise GraphlqrError(
            f"{_features(config, system)} needs explicit A and B, of at most {EQUATIONS_LIMIT} "
            f"states"
        )
    notes, steps, long_run = [], config.horizon, config.trainer.long_run
    if not isinstance(steps, int):
        steps = system.own_horizon or (int(system.span) if system.span else None)
        if system.scenarios is not None:
            steps = system.scenarios.shape[1] + 1
    if steps is None:
        linear = Problem.of(config, system).system.linear_quadratic()
        steps = 2 * dense_timescale(linear).steps
        long_run = not config.has_own_cost if long_run is None else long_run
        notes.append(
            f"horizon=auto chose {steps:,} steps, twice what LQR needs on the linearisation. "
            "Limits and bounds may call for more"
        )
    counts = {k: v for k, v in _COUNTS.items() if k not in config.data.model_fields_set}
    pools = [len(each) for each in (system.initial_samples, system.scenarios) if each is not None]
    if pools and max(pools) >= FEWEST_TO_SPLIT:
        counts |= {
            k: min(counts[k], max(pools) // 5) for k in counts.keys() & {"test", "validation"}
        }
    elif pools and (system.initial_samples is not None) and not config.plant.noisy:
        counts |= dict.fromkeys(counts.keys() & {"test", "validation"}, max(pools))
    for name, pool in (("initial states", system.initial_samples), ("scenarios", system.scenarios)):
        if pool is not None and len(pool) < FEWEST_TO_SPLIT and pool.any():
            notes.append(
                f"training and tests share all {len(pool)} {name}, so no test run is fresh"
            )
    if config.data.fresh is None:
        counts["fresh"] = True
    trainer = config.trainer.model_copy(update={"long_run": bool(long_run)})
    decided = {"horizon": steps, "data": config.data.model_copy(update=counts), "trainer": trainer}
    return config.model_copy(update=decided), notes


def require_supported(config: Config, system: System) -> None:
    """What would act on the linearisation alone, and so mislead."""
    trainer, is_own = config.trainer, config.has_own_cost or system.own_cost is not None
    refused = {
        "trainer.family": trainer.family,
        "imitation": config.imitation,
        "bound=sdp": config.bound.name == "sdp",
        "bound.limited=false": config.bound.limited is False,
        "evaluation.nodes": config.evaluation.nodes,
    }
    for key in (key for key, is_set in refused.items() if is_set):
        raise GraphlqrError(f"{key} does not support {_features(config, system)}")
    if system.own_horizon not in (None, config.steps):
        raise GraphlqrError(
            f"the stored cost takes trajectories of {system.own_horizon} states; for another "
            f"horizon, give cost again"
        )
    if is_own and (
        trainer.long_run
        or trainer.first_horizon
        or (trainer.rollout or config.steps) < config.steps
    ):
        raise GraphlqrError(
            "cost takes whole trajectories, so it does not support trainer.long_run, "
            "trainer.rollout or trainer.first_horizon"
        )


def true_plant_notes(plant: System) -> list[str]:
    """How the optimum is better off than any controller."""
    spared = {
        "sees the true state": plant.C is not None or plant.measurement_noise is not None,
        "knows the disturbances ahead": plant.scenarios is not None
        or plant.process_noise is not None,
        "has no delays": plant.has_delays,
    }
    notes = []
    if any(spared.values()):
        advantages = " and ".join(text for text, applies in spared.items() if applies)
        notes.append(f"the optimum {advantages}, so no controller may be able to reach it")
    if plant.is_noisy or plant.scenarios is not None:
        notes.append("stability and proofs concern the loop without its noise and disturbances")
    return notes


def _features(config: Config, system: System) -> str:
    plant = Problem.of(config, system).system
    found = [feature for feature in features_of(plant) if feature in TRUE_PLANT]
    found += [Feature.OWN_COST] * (config.has_own_cost)
    found += [Feature.BOUNDS] * (config.constraints is not None)
    return " or ".join(feature.value for feature in dict.fromkeys(found))


def with_true_plant(
    config: Config, source: SystemSource, index: int = 0
) -> tuple[Config, list[str]]:
    """Decide what ``decided_early`` does, and have the source trace the job's functions in."""
    if not is_true_plant(config, system := source.system(index)):
        return config, []
    config, notes = decided_early(config, system)
    if source.functions:
        source.then(partial(with_functions, functions=source.functions, horizon=config.steps))
    return config, notes
