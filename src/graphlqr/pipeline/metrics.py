"""One controller on one system: the row of results, in float64."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graphlqr.analysis import theory
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.certify import certify
from graphlqr.analysis.long_run import LongRun, continued, long_run, ratio
from graphlqr.analysis.relaxation import RelaxationFailed, relaxed_costs
from graphlqr.analysis.response import response
from graphlqr.analysis.robustness import NoMargins, margins
from graphlqr.analysis.steady_noise import cost_per_step
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.open_loop import OpenLoop
from graphlqr.controllers.scaled import fitted
from graphlqr.controllers.wrapper import innermost
from graphlqr.numerics.spectrum import ACCURACY
from graphlqr.pipeline.score import score_columns
from graphlqr.pipeline.trial import Trial
from graphlqr.rollout.plain import Simulation, traced
from graphlqr.systems.standard import standard_form
from graphlqr.systems.system import System

_DIVERGED_GROWTH = 1e6
# What the two costs' own errors can take off a ratio: the optimum is good to 1e-9, the stationary
# Riccati solution to 1e-7, and a simulated unending run to about 1e-3.
_HORIZON_SLACK, _EXACT_SLACK, _SIMULATED_SLACK = 1e-8, 1e-6, 5e-3
_BELOW_OPTIMUM = "numerical error: a cost came out below the optimum{}, so its ratio is left empty"


@dataclass
class Measurement:
    controller: Controller
    system: System
    states: np.ndarray
    closed_loop: Simulation
    stable: np.ndarray
    """By the paper's rule, on which its comparisons rest."""
    certificate: Certificate
    row: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)


def measure(
    config: Config, controller: Controller, test: Trial, multipliers: np.ndarray | None
) -> Measurement:
    steps, system, states, noise = config.steps, test.system, test.states, test.noise
    running, calm = fitted(controller, system), system.noise_free()
    closed, begun = traced(running, system, states, steps, noise)
    # Noise keeps the norm wandering, so stability is judged without it.
    quiet, begun = (
        traced(running, calm, states, steps, noise[:0]) if system.is_noisy else (closed, begun)
    )
    settling = continued(controller, calm, states, steps, [] if running.is_random else begun)
    endless = _scored(controller, system, test, steps, settling)
    certificate = certify(controller, system, config.certificate, multipliers=multipliers)
    result = Measurement(controller, calm, states, closed, quiet.paper_stable, certificate)
    with np.errstate(all="ignore"):
        result.row = {
            "parameters": controller.parameter_count(),
            "hops": controller.hops,
            "messages": controller.messages,
            "links": controller.link_count,
            "long_run_cost": float(quotient(*map(np.array, ratio(endless, test.best_long_run)))),
            "stable_fraction": _settled_share(settling, certificate),
            "paper_stable_fraction": float(result.stable.mean()),
            **certificate.columns(),
        }
        if config.horizon == "inf":
            result.row |= _endless_costs(config, test, endless)
        else:
            result.row |= _costs(config, test, closed, quiet)
        result.row |= _withheld(config, test, closed, endless, result.row)
        result.row |= score_columns(config, controller, test, result.row)
        if test.unlimited is not None:
            costs = np.array([result.row["cost"]]) if config.horizon == "inf" else closed.costs
            least = test.unlimited.mean() if test.is_estimated else test.unlimited
            ratios = quotient(np.where(np.isnan(costs), np.inf, costs), least)
            result.row |= {"unlimited_ratio": float(ratios.mean()), "optimum_gap": test.gap}
        result.row["step_seconds"] = innermost(controller).slowest_step
        if (failed := innermost(controller).failed_solves) and result.row["status"] == "ok":
            result.row["status"] = (
                f"solver failed: {failed:,} steps found no plan, and fell back on another input"
            )
        runs = {"controller": closed, "open_loop": test.open_loop, "optimum": test.optimum}
        result.curves = {name: run.norms.mean(axis=1) for name, run in runs.items()}
    if config.evaluation.disturbance:
        result.row |= _after_a_step(config, controller, calm)
    if config.margins:
        with contextlib.suppress(NoMargins):
            result.row |= margins(controller, calm)._asdict()
    with contextlib.suppress(theory.NotApplicable):
        size, lipschitz, _ = theory.network_constants(controller, system)
        result.row |= {"filter_size": size, "filter_lipschitz": lipschitz}
        result.row |= theory.stability(controller, system)._asdict()
    return result


def _scored(
    controller: Controller, system: System, test: Trial, steps: int, settling: LongRun
) -> LongRun:
    """The long run as this test scores it, from what the loop does without noise."""
    if not test.is_steady:
        return settling
    cost = cost_per_step(controller, system, steps) if settling.settled.any() else math.inf
    is_exact = not math.isnan(settling.expected)
    return LongRun(np.full(len(test.states), cost), cost if is_exact else math.nan)


def _after_a_step(config: Config, controller: Controller, system: System) -> dict[str, float]:
    """Of the held quantities, or with none of the states that cost something; in typical sizes."""
    levels, frame = config.evaluation.disturbance, standard_form(system).frame
    found = response(controller, system, steps=10 * config.steps, disturbance=levels)
    if system.integrated is None:
        errors = (found.states / frame.x.sizes)[:, system.Q.diagonal() > 0]
    else:
        sizes = np.linalg.norm(system.integrated * frame.y.sizes, axis=1)
        errors = found.measurements @ system.integrated.T / sizes
    errors = np.nan_to_num(np.abs(errors), nan=np.inf, posinf=np.inf)
    return {"step_peak": float(errors.max()), "step_offset": float(errors[-1].max())}


def _withheld(
    config: Config, test: Trial, closed: Simulation, endless: LongRun, row: dict[str, Any]
) -> dict[str, Any]:
    """Nothing beats the optimum, so a ratio that says otherwise is an error and not a result.

    Only noise, or a state that must be guessed, lets a controller be lucky. A large system's
    long-run optimum stops at a finite horizon, which can only raise a ratio.
    """
    ratios = ["normalized_cost", "normalized_open_loop", "normalized_stable_cost"]
    slack = _SIMULATED_SLACK if math.isnan(endless.expected) else _EXACT_SLACK
    by_chance = math.isnan(endless.expected) and (test.is_steady or test.is_estimated)
    long = row["long_run_cost"] < 1 - slack and not by_chance
    if config.horizon == "inf":
        short = long = long or row["normalized_open_loop"] < 1 - _SIMULATED_SLACK
    else:
        floor = (1 - _HORIZON_SLACK) * test.optimum.costs
        below = (closed.costs < floor) | (test.open_loop.costs < floor)
        short = test.system.process_noise is None and not test.is_estimated and bool(below.any())
    columns: dict[str, Any] = dict.fromkeys(ratios * short + ["long_run_cost"] * long, math.nan)
    # Statistics count a diverged row as infinitely costly, which it still is.
    if columns and row["status"] != "diverged":
        columns["status"] = _BELOW_OPTIMUM.format(" of an unending run" * long)
    return columns


def _settled_share(endless: LongRun, certificate: Certificate) -> float:
    """A proof decides what a simulation cannot. What neither decides is left empty."""
    if certificate.certified:
        return 1.0
    if certificate.spectral_radius > 1 + ACCURACY:
        return 0.0
    return math.nan if np.isnan(endless.costs).any() else float(endless.settled.mean())


def _costs(config: Config, test: Trial, closed: Simulation, quiet: Simulation) -> dict[str, Any]:
    status, bound = "ok", test.optimum.costs
    if config.bound.name == "sdp":
        try:
            bound = relaxed_costs(test.system, test.states, config.steps, config.bound)
        except RelaxationFailed as error:
            status, bound = f"sdp solver failed: {error}", np.full_like(bound, np.nan)
    # A NaN would drop out of medians, and so flatter a controller that blew up.
    costs = np.where(np.isnan(closed.costs), np.inf, closed.costs)
    # A state that costs nothing can grow unseen, so the norm counts too, whatever the units.
    sizes = test.system.state_sizes
    allowed = _DIVERGED_GROWTH * (1.0 if sizes is None else sizes.max() / sizes.min())
    grown = quiet.norms[-1].max() > allowed * quiet.norms[0].max()
    if grown or not np.isfinite(costs).all():
        status = "diverged"
    if test.is_estimated:
        # LQG is best only in the mean, and state by state a ratio to it would flatter or wrong.
        bound = np.full_like(bound, bound.mean())
    ratios = quotient(costs, bound)
    return {
        "cost": float(costs.mean()),
        "optimal_cost": float(test.optimum.costs.mean()),
        "bound": float(bound.mean()),
        "normalized_cost": float(ratios.mean()),
        "normalized_open_loop": float(quotient(test.open_loop.costs, bound).mean()),
        "normalized_stable_cost": mean_of(ratios[quiet.paper_stable]),
        "status": status,
    }


def _endless_costs(config: Config, test: Trial, endless: LongRun) -> dict[str, Any]:
    idle, plant = OpenLoop(test.yardstick), test.yardstick
    free = long_run(idle, plant.noise_free(), test.states, config.steps)
    free = _scored(idle, plant, test, config.steps, free)
    cost, least = ratio(endless, test.best_long_run)
    status = "diverged" if math.isinf(cost) else "ok"
    if math.isnan(cost + least):
        status = "too slow: the state had not settled when the simulation had to stop"
    return {
        "cost": cost,
        "optimal_cost": least,
        "bound": least,
        "normalized_cost": float(quotient(np.array(cost), np.array(least))),
        "normalized_open_loop": float(quotient(*map(np.array, ratio(free, test.best_long_run)))),
        "status": status,
    }


def quotient(costs: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A state at the origin costs nothing under either, which counts as a draw."""
    return np.where((costs == 0) & (reference == 0), 1.0, costs / reference)


def mean_of(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else float("nan")
