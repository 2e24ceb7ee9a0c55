"""The row of results on a true plant. Every cost is a mean over the same simulated runs."""

import contextlib
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from graphlqr.analysis.best_runs import BestRuns
from graphlqr.analysis.certificates.certify import certify_loop
from graphlqr.analysis.long_run import continued
from graphlqr.analysis.robustness import NoMargins, margins_of
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.loop.closed_loop import ClosedLoop, open_loop_on
from graphlqr.loop.runs import Runs
from graphlqr.pipeline.metrics import Measurement, after_a_step, solver_columns
from graphlqr.plants.integration import Periods
from graphlqr.plants.plant import draw_noise, scenarios_for
from graphlqr.problem import HORIZON, Baseline, Problem
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states
from graphlqr.systems.storage import digest, system_digest
from graphlqr.systems.system import System, flat_states

_CHECKED_PERIODS = 48
_found: dict[tuple[str, str], BestRuns] = {}


class TrueTrial(NamedTuple):
    """What a test needs that does not depend on the controller."""

    problem: Problem
    states: np.ndarray
    noise: np.ndarray
    best: BestRuns


def drawn_runs(
    config: Config, system: System, realization: int, split: Stream = Stream.TEST
) -> tuple[np.ndarray, np.ndarray]:
    """The flat initial states of the tests or the validation, and their noise and scenarios."""
    where = (config.seed, realization)
    states = flat_states(initial_states(system, config.data, *where, split), system.layout())
    rng = generator(*where, Stream.TEST_NOISE if split == Stream.TEST else Stream.VALIDATION_NOISE)
    scenarios = scenarios_for(split, system, config.data, *where)
    return states, draw_noise(system, rng, config.steps, len(states), scenarios)


def true_trial(config: Config, problem: Problem, realization: int) -> TrueTrial:
    """The controllers of a sweep meet the same runs, so a process finds each optimum once."""
    states, noise = drawn_runs(config, problem.system, realization)
    plant = problem.system.changed(S=problem.system.S * 0, link_delays=None, actuator_delay=None)
    key = system_digest(plant), digest({"x": states, "noise": noise, "T": np.array(config.steps)})
    if (best := _found.get(key)) is None:
        if len(_found) >= 10:
            _found.clear()
        best = _found[key] = BestRuns(problem.system, states, config.steps, noise)
    return TrueTrial(problem, states, noise, best)


def true_measure(
    config: Config, controller: Controller, test: TrueTrial, gains: Mapping[str, Controller]
) -> Measurement:
    """``gains`` are the linear controllers to show beside it, by the prefix of their columns."""
    system, case = test.problem.system, (test.states, config.steps, test.noise)
    loop = ClosedLoop(controller, system)
    own, idle = loop.runs(*case), open_loop_on(system).runs(*case)
    row = solver_columns(controller)
    rivals = {name: ClosedLoop(gain, system).runs(*case) for name, gain in gains.items()}
    best, certificate = (
        test.best.beside(own, *rivals.values()),
        certify_loop(loop, config.certificate, None),
    )
    least = float(best.costs.mean())

    def score(runs: Runs) -> float:
        # A ratio means nothing unless costs are positive.
        return float(runs.costs.mean()) / least if 0 < least < math.inf else math.nan

    row |= {
        "parameters": controller.parameter_count(),
        "hops": controller.hops,
        "messages": controller.messages,
        "links": controller.link_count,
        "cost": float(own.costs.mean()),
        **dict.fromkeys(("optimal_cost", "bound"), least),
        **dict.fromkeys(("score", "normalized_cost"), score(own)),
        **dict.fromkeys(("open_loop_score", "normalized_open_loop"), score(idle)),
        "aim": HORIZON,
        "baseline": Baseline.LOCAL.value,
        "stable_fraction": _settled_share(loop, own, config.steps),
        "integration_error": _integration_error(system, own, test.noise),
        **certificate.columns(),
    }
    if np.isinf(own.costs).any():
        row["status"] = "diverged"
    row |= {f"{name}_score": score(runs) for name, runs in rivals.items()}
    if system.has_bounds:
        others = {**rivals, "optimum": best, "open_loop": idle}
        row |= {
            f"{name}_violation_fraction": float(runs.broken.mean()) for name, runs in others.items()
        }
        row |= {
            "violation_fraction": float(own.broken.mean()),
            "worst_violation": float(own.excess.max()),
        }
        if own.broken.any():
            row["worst_bound"] = loop.plant.bounds.described(int(own.excess.max(axis=0).argmax()))
    if config.evaluation.disturbance:
        row |= after_a_step(config, loop)
    if config.margins:
        with contextlib.suppress(NoMargins):
            row |= margins_of(loop.linearised())._asdict()
    shown = {"controller": own, "open_loop": idle, "optimum": best}
    curves = {name: runs.simulation.norms.mean(axis=1) for name, runs in shown.items()}
    return Measurement(
        loop, test.states, own.simulation, np.isfinite(own.costs), certificate, row, curves
    )


def _settled_share(loop: ClosedLoop, runs: Runs, steps: int) -> float:
    """With nothing acting from outside. A run that starts at rest starts where it was driven to."""
    is_driven = ~runs.x[:, 0].any(axis=1, keepdims=True)
    starts = np.where(is_driven, runs.x[:, -1], runs.x[:, 0])
    if not np.isfinite(starts).all():
        return math.nan
    settling = continued(loop, starts, steps)
    return math.nan if np.isnan(settling.costs).any() else float(settling.settled.mean())


def _integration_error(system: System, runs: Runs, noise: np.ndarray) -> float:
    """Of one period, at some of the points where the test runs moved fastest, and some others."""
    if system.equations is None or not system.equations.substeps:
        return math.nan
    x, u = (each.reshape(-1, each.shape[2]) for each in (runs.x[:, :-1], runs.u))
    d = np.zeros((len(x), system.equations.f.arguments["d"]))
    if system.scenarios is not None:
        d = noise[:, 2, :, : d.shape[1]].swapaxes(0, 1).reshape(d.shape)
    sizes = 1.0 if system.state_sizes is None else system.state_sizes
    with np.errstate(all="ignore"):
        moves = np.abs(np.diff(runs.x, axis=1) / sizes).max(axis=2).ravel()
        ranked = np.flatnonzero((np.abs(x / sizes) < 1e3).all(axis=1) & np.isfinite(moves))
    if not len(ranked):
        return math.nan
    ranked = ranked[np.argsort(-moves[ranked], kind="stable")]
    chosen = ranked[np.unique(np.geomspace(1, len(ranked), _CHECKED_PERIODS).astype(int)) - 1]
    return Periods(system, x[chosen], u[chosen], d[chosen]).error_of(system)
