"""One controller on one system: the row of results, in float64."""

import contextlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from graphlqr.analysis import theory
from graphlqr.analysis.certificates.certificate import Certificate
from graphlqr.analysis.certificates.certify import certify
from graphlqr.analysis.filters import signal_norm
from graphlqr.analysis.optimum import optimum
from graphlqr.analysis.relaxation import RelaxationFailed, relaxed_costs
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.open_loop import OpenLoop
from graphlqr.rollout.plain import Plant, Simulation, draw_noise, simulate, trajectory
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states
from graphlqr.systems.system import System

_DIVERGED_GROWTH = 1e6


@dataclass
class Measurement:
    controller: Controller
    system: System
    states: np.ndarray
    closed_loop: Simulation
    stable: np.ndarray
    certificate: Certificate
    row: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)


class Trial(NamedTuple):
    """What a test needs that does not depend on the controller."""

    states: np.ndarray
    noise: np.ndarray
    open_loop: Simulation
    optimum: Simulation


def trial(config: Config, system: System, realization: int, keys: tuple[int, ...] = ()) -> Trial:
    horizon, plant, stream = config.horizon, config.plant, (config.seed, realization)
    states = initial_states(system, config.data, *stream, Stream.TEST, *keys)
    noise = draw_noise(plant, generator(*stream, Stream.TEST_NOISE), horizon, states.shape)
    free = simulate(OpenLoop(system), system, states, horizon, plant, noise)
    return Trial(states, noise, free, optimum(system, states, horizon, plant, noise))


def measure(
    config: Config,
    controller: Controller,
    system: System,
    test: Trial,
    multipliers: np.ndarray | None,
) -> Measurement:
    horizon, plant, (states, noise, free, best) = config.horizon, config.plant, test
    closed = simulate(controller, system, states, horizon, plant, noise)
    # Noise keeps the norm wandering, so stability is judged without it.
    quiet = simulate(controller, system, states, horizon, plant) if plant.noisy else closed
    certificate = certify(controller, system, config.certificate, plant, multipliers)
    result = Measurement(controller, system, states, closed, quiet.stable, certificate)

    status, bound = "ok", best.costs
    if config.bound.name == "sdp":
        try:
            bound = relaxed_costs(system, states, horizon, config.bound)
        except RelaxationFailed as error:
            status, bound = f"sdp solver failed: {error}", np.full_like(bound, np.nan)
    with np.errstate(all="ignore"):
        # A NaN would drop out of medians, and so flatter a controller that blew up.
        costs = np.where(np.isnan(closed.costs), np.inf, closed.costs)
        if not np.isfinite(costs).all() or quiet.norms[-1].max() > (
            _DIVERGED_GROWTH * quiet.norms[0].max()
        ):
            status = "diverged"
        ratios = _ratio(costs, bound)
        result.row = {
            "parameters": controller.parameter_count(),
            "hops": controller.hops,
            "messages": controller.messages,
            "cost": float(costs.mean()),
            "optimal_cost": float(best.costs.mean()),
            "bound": float(bound.mean()),
            "normalized_cost": float(ratios.mean()),
            "normalized_open_loop": float(_ratio(free.costs, bound).mean()),
            "stable_fraction": float(result.stable.mean()),
            "normalized_stable_cost": _mean(ratios[result.stable]),
            "status": status,
            **certificate.columns(),
        }
        runs = {"controller": closed, "open_loop": free, "optimum": best}
        result.curves = {name: run.norms.mean(axis=1) for name, run in runs.items()}
    with contextlib.suppress(theory.NotApplicable):
        size, lipschitz, _ = theory.network_constants(controller, system)
        result.row |= {"filter_size": size, "filter_lipschitz": lipschitz}
        result.row |= theory.stability(controller, system)._asdict()
    return result


def add_comparison(config: Config, nominal: Measurement, varied: Measurement) -> None:
    """How far a variation of the system moves the cost and the trajectory, and the bounds on it."""
    plants = (Plant(each.system, config.plant) for each in (nominal, varied))
    start, both = torch.from_numpy(nominal.states), nominal.stable & varied.stable
    paths = (
        trajectory(each.controller, plant, start, config.horizon)
        for each, plant in zip((nominal, varied), plants, strict=True)
    )
    with torch.no_grad(), np.errstate(all="ignore"):
        gaps = np.array(
            [signal_norm((x - y).numpy()) for (x, _), (y, _) in zip(*paths, strict=True)]
        )
        sizes = signal_norm(nominal.states)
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
        varied.curves["deviation_bound"] = theory.deviation_bound(*pair, config.horizon)
        varied.row["deviation_bound"] = float(varied.curves["deviation_bound"][peak])
        varied.row["uniform_bound"] = theory.uniform_deviation_bound(*pair)


def _ratio(costs: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A state at the origin costs nothing under either, which counts as a draw."""
    return np.where((costs == 0) & (reference == 0), 1.0, costs / reference)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else float("nan")
