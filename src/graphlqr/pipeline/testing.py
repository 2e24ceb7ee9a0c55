"""Test a finished controller under every condition, and store its realization."""

import math
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from graphlqr.analysis.certificates.mixtures import mixtures_note
from graphlqr.config import CertificateConfig, Config
from graphlqr.controllers.base import Controller, is_ours
from graphlqr.controllers.factory import restored
from graphlqr.controllers.probing import fingerprint
from graphlqr.controllers.stored_program import PROGRAM
from graphlqr.controllers.wrapper import innermost
from graphlqr.files import prefixed
from graphlqr.pipeline.comparison import add_comparison
from graphlqr.pipeline.conditions import (
    Condition,
    further_conditions,
    has_further_conditions,
    variant_conditions,
)
from graphlqr.pipeline.metrics import measure
from graphlqr.pipeline.own_code import corrected_columns
from graphlqr.pipeline.robust_keys import NOMINAL
from graphlqr.pipeline.trial import Trial, trial
from graphlqr.pipeline.true_plant_keys import LINEAR, LINEARISED, linear_gain
from graphlqr.pipeline.true_plant_metrics import true_measure, true_trial
from graphlqr.problem import VARIANT, Problem
from graphlqr.progress import waiting
from graphlqr.runs.results import has_failed
from graphlqr.runs.store import Record, Store
from graphlqr.sources.source import SystemSource
from graphlqr.systems.system import System
from graphlqr.thresholds import CORNERS_LIMIT, DENSE_COPY_LIMIT


class Solution(NamedTuple):
    """A realization's controller, however it was made."""

    realization: int
    made_for: System
    weights: Mapping[str, np.ndarray]
    facts: Mapping[str, Any]
    """Columns for its rows. A ``status`` among them overrides the tests' own."""
    training: Mapping[str, np.ndarray]
    """The training's ``history``, and the ``multipliers`` that a penalty learned."""
    seconds: float


def examine(
    config: Config,
    store: Store,
    source: SystemSource,
    solution: Solution,
    other: System | None = None,
    with_nominal: bool = True,
    prepared: Trial | None = None,
) -> None:
    """``other`` replaces the system that the controller was made for.

    Without ``with_nominal``, further conditions take the nominal row's place. ``prepared`` is the
    nominal trial, if it was computed ahead.
    """
    model, index = other or solution.made_for, solution.realization
    nominal = Condition({"condition": "other" if other else "nominal"}, model, model)
    conditions: Iterable[Condition] = further_conditions(config, source, model, index)
    if with_nominal or not has_further_conditions(config):
        conditions = chain([nominal], variant_conditions(model), conditions)

    def measured(condition: Condition, multipliers: np.ndarray | None) -> Any:
        is_listed = condition is nominal or condition.columns["condition"] == VARIANT
        known = Problem.of(config, condition.known, condition.intact).system
        place = (solution.made_for, known, condition.loss)
        controller = restored(config.controller, solution.weights, *place)
        if not known.is_linear_quadratic:
            with waiting("the optimum"):
                runs = true_trial(
                    config, Problem.of(config, condition.system, condition.intact), index
                )
            with waiting("testing and proving"):
                return true_measure(config, controller, runs, _linear_gains(solution, *place))
        ready = prepared if condition is nominal else None
        with waiting("the optimum", condition.system.order > DENSE_COPY_LIMIT):
            test = ready or trial(config, condition.system, index, condition.keys, condition.intact)
        with waiting("testing and proving", condition.system.order > DENSE_COPY_LIMIT):
            found = measure(config, controller, test, multipliers)
            if is_listed and (weights := _stored_under(NOMINAL, solution)):
                rival = restored(config.controller, weights, *place)
                found.row |= _nominal_design(config, rival, test)
            return found

    rows, digests, arrays = [], [], prefixed("training/", solution.training)
    solved = not solution.facts.get("status", "").startswith("no solution")
    reference = measured(nominal, solution.training.get("multipliers")) if solved else None
    listed = []
    corrections: dict[str, Any] = {}
    if reference is not None and not is_ours(own := innermost(reference.loop.controller)):
        corrections = corrected_columns(own, model)
        if PROGRAM not in solution.weights:
            arrays["training/fingerprint"] = fingerprint(own)
    for test, condition in enumerate(conditions):
        row = {"realization": index, "controller": config.controller["name"], "test": test}
        row |= {**condition.columns, "nodes": condition.system.nodes, "certified": False}
        if reference is not None:
            result = reference
            if condition is not nominal:
                learned = solution.training.get("multipliers")
                result = measured(
                    condition, reference.certificate.witness.get("multipliers", learned)
                )
                if not condition.keys:
                    add_comparison(config, reference, result)
            row |= result.row
            if condition is nominal or row["condition"] == VARIANT:
                listed.append(result.loop)
            arrays |= prefixed(f"curves/{test}/", result.curves)
            arrays |= prefixed(f"witness/{test}/", result.certificate.witness)
        row |= {**solution.facts, **corrections}
        if has_failed(str(row["status"])):
            row["score"] = math.inf
        rows.append(row)
        digests.append(store.save_system(condition.system))
    if len(listed) > 1 and config.certificate.enabled and config.variants not in ("links", "lines"):
        ranges = config.variants if isinstance(config.variants, dict) and other is None else {}
        rows[0]["variants_note"] = mixtures_note(listed, 1 < 2 ** len(ranges) <= CORNERS_LIMIT)
    record = Record(
        solution.made_for, model, solution.weights, rows, digests, arrays, solution.seconds
    )
    store.save(index, record)


def _stored_under(prefix: str, solution: Solution) -> dict[str, np.ndarray]:
    stored = solution.training.items()
    return {name.removeprefix(prefix): value for name, value in stored if name.startswith(prefix)}


def _nominal_design(config: Config, controller: Controller, test: Trial) -> dict[str, float]:
    unproved = config.model_copy(update={"certificate": CertificateConfig(enabled=False)})
    row = measure(unproved, controller, test, None).row
    return {
        "nominal_design_score": math.inf if has_failed(row["status"]) else row["score"],
        "nominal_design_damping": row.get("damping_ratio", math.nan),
    }


def _linear_gains(
    solution: Solution, made_for: System, known: System, loss: tuple[float, int] | None
) -> dict[str, Controller]:
    """Those that were made beside the controller, by the prefix of their columns."""
    found = {}
    for prefix in (LINEARISED, LINEAR):
        if weights := _stored_under(prefix, solution):
            entry = linear_gain(int(solution.training["hops"]), made_for)
            found[prefix.rstrip("/")] = restored(entry, weights, made_for, known, loss)
    return found
