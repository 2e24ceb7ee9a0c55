"""Whether a loop settles, and what it costs over an unending run without noise."""

import math
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import torch

from graphlqr.analysis.loop import ClosedLoop
from graphlqr.analysis.optimum import optimum
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.rollout.plain import SUPPORTS, Plant, Simulation, Step, trajectory
from graphlqr.systems.features import NOISE, require_support
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.observer import has_dense_optimum, least_transient_weight, needs_estimator
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System, flat_states

_CHUNK = 25
_SETTLED = 1e-3
_WORK = 4e8
"""The most states × trajectories × steps to simulate past the horizon."""


class LongRun(NamedTuple):
    costs: np.ndarray
    """From each initial state: infinite if it does not settle, and NaN if that stayed open."""
    expected: float = math.nan
    """The exact mean over the system's own initial states, known where the loop is linear."""

    @property
    def settled(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.costs))


def long_run(
    controller: Controller | np.ndarray, system: System, states: np.ndarray, steps: int = 50
) -> LongRun:
    """The cost of an unending run from ``states``, (batch, states) or (batch, N, F).

    A linear loop needs a Lyapunov equation alone. Any other is simulated for at least ``steps``
    steps, until its linearisation accounts for the rest, or else until it has all but vanished.

    Args:
        controller: A float64 controller, or a matrix ``K`` for ``u = K y``, (inputs, measurements).
        system: The plant, with no noise.
        states: The initial states in the system's units, (batch, states) or (batch, N, F).
        steps: The fewest steps to simulate.

    Returns:
        ``costs``, (batch,), infinite where the state does not settle; and for a linear loop the
        ``expected`` cost.
    """
    return continued(controller, system, states, steps, [])


def continued(
    controller: Controller | np.ndarray,
    system: System,
    states: np.ndarray,
    steps: int,
    begun: list[Step],
    sums: np.ndarray | None = None,
) -> LongRun:
    """``long_run``, which need not simulate again the steps that have ``begun`` it.

    With ``sums``, (batch, integrators), the integrators start there and their squares count too.
    """
    require_support("long_run (pass system.noise_free())", system, SUPPORTS - NOISE)
    loop = ClosedLoop(controller, system.changed(final_cost=None), charges_sums=sums is not None)
    x = loop.frame.x.inward(flat_states(states, system.layout()))
    if loop.sums.size:
        padded = np.pad(x, ((0, 0), (0, loop.plant.order - system.order)))
        scaled = well_scaled(loop.plant).frame.x.inward(padded)
        if np.abs(scaled @ loop.sums).max() > 1e-8 * np.abs(scaled).max():
            raise GraphlqrError("this plant conserves a sum, which must be zero in the states")
    P = loop.cost_to_go() if loop.has_linearisation else None
    exact = loop.is_linear and not loop.time_varying and system.actuator_limit is None
    if loop.has_linearisation and P is None:
        if loop.must_settle:
            return LongRun(np.full(len(x), np.nan))
        return LongRun(np.where(x.any(axis=1), math.inf, 0.0), math.inf if exact else math.nan)
    if exact and P is not None:
        plant = loop.given
        if sums is not None:
            x, plant = np.hstack([x, sums]), with_integrators(plant)
        P = loop.frame.cost * P[: plant.order, : plant.order]
        return LongRun(_quadratic(P, x), float((P * second_moment(plant)).sum()))
    if sums is not None:
        begun = [Step(torch.from_numpy(x), None, loop.memory_with(sums))]
    elif not loop.frame.is_identity:
        begun = []  # Those steps are in the user's units.
    with torch.inference_mode(), np.errstate(all="ignore"):
        costs = loop.frame.cost * _simulated(loop, P, x, steps, begun)
    if np.isinf(costs).any() and loop.must_settle:
        costs[np.isinf(costs)] = np.nan
    return LongRun(costs)


def _simulated(
    loop: ClosedLoop, P: np.ndarray | None, x: np.ndarray, steps: int, begun: list[Step]
) -> np.ndarray:
    plant, sizes = Plant(loop.given), well_scaled(loop.given).frame.x.sizes
    last, memory = (begun[-1].x, begun[-1].memory) if begun else (torch.from_numpy(x), None)
    path = chain(begun[:-1], trajectory(loop.running, plant, last, None, memory=memory))
    longest = max(steps, min(max(20 * steps, 3000), _WORK / x.size))

    def to_go(step: Step) -> np.ndarray:
        assert P is not None
        added, own = loop.running.unfolded(step.memory)
        # A controller that counts its steps does so in its last number.
        own = own[..., : own.shape[-1] - loop.time_varying]
        return _quadratic(P, torch.cat([step.x, added, own.flatten(1)], 1).numpy())

    def norm(step: Step) -> np.ndarray:
        return np.asarray(np.linalg.norm(step.x.numpy() / sizes, axis=1))

    now, time = next(path), 0
    start, spent, costs = norm(now), np.zeros(len(x)), np.full(len(x), np.nan)
    peak = previous_peak = np.full(len(x), np.inf)
    while np.isnan(costs).any() and time < longest:
        # Chunks grow with time, so that a slow loop's decay shows in each.
        length, before, paid = max(_CHUNK, time // 4), now, np.zeros(len(x))
        previous_peak, peak = peak, norm(now)
        for index, following in enumerate(islice(path, length)):
            paid += (plant.stage_cost(now.x, now.u) + loop.cost_of_sums(now.memory)).numpy()
            now = following
            peak = np.maximum(peak, norm(now)) if index % 4 == 0 else peak
        spent, time, size = spent + paid, time + length, norm(now)
        rest, done = np.zeros(len(x)), size <= _SETTLED * start
        if P is not None:
            rest = to_go(now)
            error = np.abs(to_go(before) - rest - paid)
            done = (error <= 0.01 * paid) & (error * rest <= _SETTLED * paid * (spent + rest))
            done = (done & (size <= 10 * start)) | (size <= _SETTLED**2 * start)
            done &= time >= steps or not loop.time_varying
        moved = np.linalg.norm((now.x - before.x).numpy() / sizes, axis=1)
        if P is None and loop.controller.is_linear:
            # It may also come to rest in a direction that costs nothing.
            done |= (paid <= _SETTLED**2 * spent) & (moved <= _SETTLED * start)
        lost = ~(size <= 1e30 * start) | (moved <= 1e-9 * size)
        outcome = np.where(done, spent + rest, np.where(lost, np.inf, np.nan))
        costs = np.where(np.isnan(costs), outcome, costs)
    return np.where(np.isnan(costs) & (peak >= previous_peak) & (peak > start / 10), np.inf, costs)


def _quadratic(P: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.asarray((x @ P * x).sum(axis=1))


def least_long_run(
    system: System, states: np.ndarray, known: Simulation | None = None, steps: int = 50
) -> LongRun:
    """The centralised optimum's, with no limit and no noise. ``known`` is that over ``steps``.

    On a large system the horizon grows until the optimal state has all but vanished at its end,
    or until doubling it adds next to nothing: a mode that costs nothing may stay.
    """
    x = flat_states(states, system.layout())
    if has_dense_optimum(system):
        if (P := _least_weight(system)) is None:
            return LongRun(np.full(len(x), np.nan))
        return LongRun(_quadratic(P, x), float((P * second_moment(system)).sum()))
    found = known or optimum(system.ideal(), x, steps)
    while (found.norms[-1] > 0.03 * found.norms[0]).any():
        steps *= 2
        if steps * x.size > _WORK / 20:
            return LongRun(np.full(len(x), np.nan))
        shorter, found = found, optimum(system.ideal(), x, steps)
        if (found.costs - shorter.costs <= _SETTLED * found.costs).all():
            break
    return LongRun(found.costs)


def _least_weight(system: System) -> np.ndarray | None:
    """``P`` such that the optimum's unending run from ``x`` costs ``xᵀP x``."""
    if needs_estimator(system):
        return least_transient_weight(system)
    best = long_run_optimum(system)
    return None if best is None else best.P


def ratio(found: LongRun, best: LongRun) -> tuple[float, float]:
    """The two mean costs to divide: exact ones where both are known."""
    if math.isnan(found.expected) or math.isnan(best.expected):
        mean = math.inf if np.isinf(found.costs).any() else float(found.costs.mean())
        return mean, float(best.costs.mean())
    return found.expected, best.expected
