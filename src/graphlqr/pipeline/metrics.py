"""One controller on one system: the row of results, in float64."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from graphlqr.analysis import theory
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.certify import certify
from graphlqr.analysis.filters import signal_norm
from graphlqr.analysis.long_run import LongRun, least_long_run, long_run, ratio
from graphlqr.analysis.optimum import optimum, unhindered
from graphlqr.analysis.relaxation import RelaxationFailed, relaxed_costs
from graphlqr.analysis.robustness import NoMargins, margins
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.open_loop import OpenLoop
from graphlqr.controllers.scaled import core_of
from graphlqr.pipeline.posing import problem_of
from graphlqr.rollout.plain import Plant, Simulation, draw_noise, simulate, trajectory
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states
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


class Trial(NamedTuple):
    """What a test needs that does not depend on the controller."""

    system: System
    """With the job's limits and noise levels."""
    states: np.ndarray
    noise: np.ndarray
    open_loop: Simulation
    optimum: Simulation
    best_long_run: LongRun


def trial(config: Config, system: System, realization: int, keys: tuple[int, ...] = ()) -> Trial:
    system, steps, stream = problem_of(config, system), config.steps, (config.seed, realization)
    states = initial_states(system, config.data, *stream, Stream.TEST, *keys)
    noise = draw_noise(system, generator(*stream, Stream.TEST_NOISE), steps, len(states))
    free = simulate(OpenLoop(system), system, states, steps, noise=noise)
    kicks = None if system.process_noise is None else noise
    best = optimum(unhindered(system), states, steps, noise=kicks)
    known = best if system.process_noise is None else None
    return Trial(system, states, noise, free, best, least_long_run(system, states, known, steps))


def measure(
    config: Config, controller: Controller, test: Trial, multipliers: np.ndarray | None
) -> Measurement:
    steps, (system, states, noise, free, best, _) = config.steps, test
    closed = simulate(controller, system, states, steps, noise=noise)
    # Noise keeps the norm wandering, so stability is judged without it.
    calm = system.noise_free()
    quiet = simulate(controller, calm, states, steps) if system.is_noisy else closed
    endless = long_run(controller, calm, states, steps)
    certificate = certify(controller, system, config.certificate, multipliers=multipliers)
    result = Measurement(controller, calm, states, closed, quiet.paper_stable, certificate)
    with np.errstate(all="ignore"):
        result.row = {
            "parameters": controller.parameter_count(),
            "hops": controller.hops,
            "messages": controller.messages,
            "long_run_cost": float(_ratio(*map(np.array, ratio(endless, test.best_long_run)))),
            "stable_fraction": _settled_share(endless, certificate),
            "paper_stable_fraction": float(result.stable.mean()),
            **certificate.columns(),
        }
        if config.horizon == "inf":
            result.row |= _endless_costs(config, test, endless)
        else:
            result.row |= _costs(config, test, closed, quiet)
        result.row |= _withheld(config, test, closed, endless, result.row)
        runs = {"controller": closed, "open_loop": free, "optimum": best}
        result.curves = {name: run.norms.mean(axis=1) for name, run in runs.items()}
    if config.margins:
        with contextlib.suppress(NoMargins):
            result.row |= margins(controller, calm)._asdict()
    with contextlib.suppress(theory.NotApplicable):
        size, lipschitz, _ = theory.network_constants(controller, system)
        result.row |= {"filter_size": size, "filter_lipschitz": lipschitz}
        result.row |= theory.stability(controller, system)._asdict()
    return result


def _withheld(
    config: Config, test: Trial, closed: Simulation, endless: LongRun, row: dict[str, Any]
) -> dict[str, Any]:
    """Nothing beats the optimum, so a ratio that says otherwise is an error and not a result.

    Only process noise lets a controller be lucky. A large system's long-run optimum stops at a
    finite horizon, which can only raise a ratio.
    """
    ratios = ["normalized_cost", "normalized_open_loop", "normalized_stable_cost"]
    slack = _SIMULATED_SLACK if math.isnan(endless.expected) else _EXACT_SLACK
    long = row["long_run_cost"] < 1 - slack
    if config.horizon == "inf":
        short = long = long or row["normalized_open_loop"] < 1 - _SIMULATED_SLACK
    else:
        floor = (1 - _HORIZON_SLACK) * test.optimum.costs
        below = (closed.costs < floor) | (test.open_loop.costs < floor)
        short = test.system.process_noise is None and bool(below.any())
    columns: dict[str, Any] = dict.fromkeys(ratios * short + ["long_run_cost"] * long, math.nan)
    # Statistics count a diverged row as infinitely costly, which it still is.
    if columns and row["status"] != "diverged":
        columns["status"] = _BELOW_OPTIMUM.format(" of an unending run" * long)
    return columns


def _settled_share(endless: LongRun, certificate: Certificate) -> float:
    """A proof decides what a simulation cannot. What neither decides is left empty."""
    if certificate.certified:
        return 1.0
    if certificate.spectral_radius > 1:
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
    ratios = _ratio(costs, bound)
    return {
        "cost": float(costs.mean()),
        "optimal_cost": float(test.optimum.costs.mean()),
        "bound": float(bound.mean()),
        "normalized_cost": float(ratios.mean()),
        "normalized_open_loop": float(_ratio(test.open_loop.costs, bound).mean()),
        "normalized_stable_cost": _mean(ratios[quiet.paper_stable]),
        "status": status,
    }


def _endless_costs(config: Config, test: Trial, endless: LongRun) -> dict[str, Any]:
    free = long_run(OpenLoop(test.system), test.system.ideal(), test.states, config.steps)
    cost, least = ratio(endless, test.best_long_run)
    status = "diverged" if math.isinf(cost) else "ok"
    if math.isnan(cost + least):
        status = "too slow: the state had not settled when the simulation had to stop"
    return {
        "cost": cost,
        "optimal_cost": least,
        "bound": least,
        "normalized_cost": float(_ratio(np.array(cost), np.array(least))),
        "normalized_open_loop": float(_ratio(*map(np.array, ratio(free, test.best_long_run)))),
        "status": status,
    }


def add_comparison(config: Config, nominal: Measurement, varied: Measurement) -> None:
    """How far a variation of the system moves the cost and the trajectory, and the bounds on it."""
    both = nominal.stable & varied.stable
    cores = [core_of(each.controller, each.system) for each in (nominal, varied)]
    start = cores[0].frame.x.inward(nominal.states.reshape(len(both), -1))
    paths = (
        trajectory(core.controller, Plant(core.system), torch.from_numpy(start), config.steps)
        for core in cores
    )
    slots = cores[0].controller.layout.x
    with torch.no_grad(), np.errstate(all="ignore"):
        gaps = np.array(
            [signal_norm(slots.spread((a.x - b.x).numpy())) for a, b in zip(*paths, strict=True)]
        )
        sizes = signal_norm(slots.spread(start))
        deviation = np.nan_to_num(gaps[:, sizes > 0] / sizes[sizes > 0], nan=np.inf, posinf=np.inf)
        change = np.abs(_ratio(varied.closed_loop.costs, nominal.closed_loop.costs) - 1)
    varied.curves["deviation"] = deviation.max(axis=1, initial=0)
    peak = int(varied.curves["deviation"].argmax())
    varied.row |= {
        "cost_change": _mean(change[both]),
        "deviation": float(varied.curves["deviation"][peak]),
        "distance": theory.system_distance(nominal.system, varied.system),
    }
    pair = (nominal.controller, nominal.system, varied.system)
    with contextlib.suppress(theory.NotApplicable):
        varied.row["xi_change_bound"] = theory.xi_change_bound(*pair)
        varied.curves["deviation_bound"] = theory.deviation_bound(*pair, config.steps)
        varied.row["deviation_bound"] = float(varied.curves["deviation_bound"][peak])
        varied.row["uniform_bound"] = theory.uniform_deviation_bound(*pair)


def _ratio(costs: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A state at the origin costs nothing under either, which counts as a draw."""
    return np.where((costs == 0) & (reference == 0), 1.0, costs / reference)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else float("nan")
