"""One controller on one system: the row of results, in float64."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from graphlqr.analysis import theory
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.certify import certify_loop
from graphlqr.analysis.long_run import LongRun, continued, ratio
from graphlqr.analysis.relaxation import RelaxationFailed, relaxed_costs
from graphlqr.analysis.response import Case, response_of
from graphlqr.analysis.robustness import NoMargins, margins_of
from graphlqr.analysis.steady_noise import cost_per_step
from graphlqr.analysis.worst_case import growth_along_the_string, hinf_norm, least_hinf_norm
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.wrapper import innermost
from graphlqr.loop.closed_loop import ClosedLoop, open_loop_on
from graphlqr.loop.trajectory import Simulation
from graphlqr.numerics.spectrum import ACCURACY
from graphlqr.pipeline.score import score_columns
from graphlqr.pipeline.trial import Trial
from graphlqr.problem import PEAK, Baseline
from graphlqr.systems.standard import standard_form

_DIVERGED_GROWTH = 1e6
_RATIOS = ("normalized_cost", "normalized_open_loop", "normalized_stable_cost")
# What the two costs' own errors can take off a ratio: the optimum is good to 1e-9, the stationary
# Riccati solution to 1e-7, and a simulated unending run to about 1e-3.
_HORIZON_SLACK, _EXACT_SLACK, _SIMULATED_SLACK = 1e-8, 1e-6, 5e-3
_BELOW_OPTIMUM = "numerical error: a cost came out below the optimum{}, so its ratio is left empty"


@dataclass
class Measurement:
    loop: ClosedLoop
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
    problem, system, states, steps = test.problem, test.system, test.states, config.steps
    loop = ClosedLoop(controller, system)
    # Noise keeps the norm wandering, so stability is judged without it.
    quiet, begun = loop.simulate(states, steps, None, keep=True)
    closed = loop.simulate(states, steps, test.noise)[0] if system.is_noisy else quiet
    settling = continued(loop, states, steps, begun)
    endless = _scored(loop, test, settling)
    certificate = certify_loop(loop, config.certificate, multipliers)
    result = Measurement(loop, states, closed, quiet.paper_stable, certificate)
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
        if problem.is_endless:
            result.row |= _endless_costs(test, endless)
        else:
            result.row |= _costs(config, test, closed, quiet)
        result.row |= _withheld(test, closed, endless, result.row)
        result.row |= score_columns(config, loop, test, result.row)
        if test.unlimited is not None:
            costs = np.array([result.row["cost"]]) if problem.is_endless else closed.costs
            least = test.unlimited.mean() if problem.is_estimated else test.unlimited
            ratios = quotient(np.where(np.isnan(costs), np.inf, costs), least)
            result.row |= {"unlimited_ratio": float(ratios.mean()), "optimum_gap": test.gap}
        result.row |= solver_columns(controller, result.row["status"])
        runs = {"controller": closed, "open_loop": test.open_loop, "optimum": test.optimum}
        result.curves = {name: run.norms.mean(axis=1) for name, run in runs.items()}
    result.row |= _peaks(config, loop)
    if config.evaluation.disturbance:
        result.row |= after_a_step(config, loop)
    if config.margins:
        with contextlib.suppress(NoMargins):
            result.row |= margins_of(loop.linearised())._asdict()
    with contextlib.suppress(theory.NotApplicable):
        size, lipschitz, _ = theory.network_constants(controller, system)
        result.row |= {"filter_size": size, "filter_lipschitz": lipschitz}
        result.row |= theory.stability(controller, system)._asdict()
    return result


def _peaks(config: Config, loop: ClosedLoop) -> dict[str, Any]:
    """With ``cost=hinf`` the norm takes the place of every quadratic cost."""
    columns: dict[str, Any] = {}
    if config.margins or config.string_bound:
        columns["string_gain"] = growth_along_the_string(loop)
    if config.is_hinf or config.hinf_bound:
        columns["hinf_norm"] = hinf_norm(loop)
    if not config.is_hinf:
        return columns
    norm = columns["hinf_norm"]
    # The search for the baseline may fall short of this very controller.
    least = float(np.fmin(least_hinf_norm(loop), norm))
    idle = math.nan if loop.system.integrated is not None else hinf_norm(open_loop_on(loop.system))
    status = "diverged" if math.isinf(norm) else "ok"
    return columns | {
        "cost": norm,
        **dict.fromkeys(("optimal_cost", "bound"), least),
        **dict.fromkeys(("score", "normalized_cost"), norm / least),
        **dict.fromkeys(("open_loop_score", "normalized_open_loop"), idle / least),
        **dict.fromkeys(("long_run_cost", "normalized_stable_cost"), math.nan),
        "aim": PEAK,
        "baseline": Baseline.STATE_FEEDBACK.value,
        "status": "no bound on the H∞ norm could be proved" if math.isnan(norm) else status,
    }


def solver_columns(controller: Controller, status: str = "ok") -> dict[str, Any]:
    core = innermost(controller)
    if (failed := core.failed_solves) and status == "ok":
        status = f"solver failed: {failed:,} steps found no plan, and fell back on another input"
    return {"step_seconds": core.slowest_step, "status": status}


def _scored(loop: ClosedLoop, test: Trial, settling: LongRun) -> LongRun:
    """The long run as this test scores it, from what the loop does without noise."""
    if not test.problem.is_steady:
        return settling
    cost = cost_per_step(loop, test.problem.steps) if settling.settled.any() else math.inf
    is_exact = not math.isnan(settling.expected)
    return LongRun(np.full(len(test.states), cost), cost if is_exact else math.nan)


def after_a_step(config: Config, loop: ClosedLoop) -> dict[str, float]:
    """Of the held quantities, or with none of the states that cost something; in typical sizes."""
    system, frame = loop.system, standard_form(loop.system).frame
    case = Case(np.zeros(system.order), 10 * config.steps, config.evaluation.disturbance)
    found = response_of(loop, case, with_noise=False)
    if system.integrated is None:
        errors = (found.from_rest("state") / frame.x.sizes)[:, system.Q.diagonal() > 0]
    else:
        sizes = np.linalg.norm(system.integrated * frame.y.sizes, axis=1)
        errors = found.from_rest("measurement") @ system.integrated.T / sizes
    errors = np.nan_to_num(np.abs(errors), nan=np.inf, posinf=np.inf)
    return {"step_peak": float(errors.max()), "step_offset": float(errors[-1].max())}


def _withheld(
    test: Trial, closed: Simulation, endless: LongRun, row: dict[str, Any]
) -> dict[str, Any]:
    """Nothing beats the optimum, so a ratio that says otherwise is an error and not a result.

    Only noise, or a state that must be guessed, lets a controller be lucky. A large system's
    long-run optimum stops at a finite horizon, which can only raise a ratio.
    """
    problem = test.problem
    slack = _SIMULATED_SLACK if math.isnan(endless.expected) else _EXACT_SLACK
    by_chance = math.isnan(endless.expected) and (problem.is_steady or problem.is_estimated)
    long = row["long_run_cost"] < 1 - slack and not by_chance
    if problem.is_endless:
        short = long = long or row["normalized_open_loop"] < 1 - _SIMULATED_SLACK
    else:
        floor = (1 - _HORIZON_SLACK) * test.optimum.costs
        below = (closed.costs < floor) | (test.open_loop.costs < floor)
        short = test.system.process_noise is None and not problem.is_estimated and bool(below.any())
    columns: dict[str, Any] = {"long_run_cost": math.nan} if long else {}
    if short:
        columns |= dict.fromkeys(_RATIOS, math.nan)
    # Statistics count a diverged row as infinitely costly, which it still is.
    if columns and row["status"] != "diverged":
        columns["status"] = _BELOW_OPTIMUM.format(" of an unending run" if long else "")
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
    if test.problem.is_estimated:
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


def _endless_costs(test: Trial, endless: LongRun) -> dict[str, Any]:
    idle = open_loop_on(test.problem.ideal_plant)
    free = _scored(idle, test, continued(idle, test.states, test.problem.steps))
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
