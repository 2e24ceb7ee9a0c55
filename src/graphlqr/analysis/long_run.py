"""Whether a loop settles, and what it costs over an unending run without noise.

A stable linear loop ``z⁺ = M z`` with stage cost ``zᵀW z`` costs ``zᵀP z``, where
``P = W + MᵀP M``. Any other loop is simulated until its linearisation's ``P`` accounts for the
rest.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np
import torch

from graphlqr.analysis.optimum import optimum
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.trajectory import Simulation, Step
from graphlqr.plants.plant import SUPPORTS, External
from graphlqr.systems.features import NOISE, Feature, require_support
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.observer import has_dense_optimum, least_transient_weight, needs_estimator
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System, flat_states, from_rest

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
    require_support("long_run (pass system.noise_free())", system, SUPPORTS - NOISE)
    require_support("long_run", system, set(Feature) - {Feature.OWN_COST, Feature.SCENARIOS})
    return continued(ClosedLoop(controller, system), from_rest(states, system), steps)


def continued(
    loop: ClosedLoop,
    states: np.ndarray,
    steps: int,
    begun: Sequence[Step] = (),
    sums: np.ndarray | None = None,
) -> LongRun:
    """``long_run`` without the loop's noise. It goes on from any steps that have ``begun`` it.

    With ``sums``, (batch, integrators), the integrators start there and their squares count too.
    """
    linear, system = loop.linearised(charges_sums=sums is not None), loop.system
    states = flat_states(states, system.layout())
    x = linear.frame.x.inward(states)
    if linear.sums.size:
        padded = np.pad(x, ((0, 0), (0, linear.plant.order - system.order)))
        scaled = well_scaled(linear.plant).frame.x.inward(padded)
        if np.abs(scaled @ linear.sums).max() > 1e-8 * np.abs(scaled).max():
            raise GraphlqrError("this plant conserves a sum, which must be zero in the states")
    P = linear.cost_to_go() if linear.has_linearisation else None
    is_linear_plant = all(x is None for x in (system.bounds, system.rate_limit, system.equations))
    # A true plant may come to rest anywhere along a mode that costs nothing.
    has_drift = not system.is_linear_quadratic and marginal_modes(system).unseen.size > 0
    is_exact = linear.is_linear and not linear.time_varying and is_linear_plant
    if linear.has_linearisation and P is None and (is_exact or not has_drift):
        if linear.must_settle and is_linear_plant:
            return LongRun(np.full(len(x), np.nan))
        return LongRun(np.where(x.any(axis=1), math.inf, 0.0), math.inf if is_exact else math.nan)
    P = None if P is None else linear.frame.cost * P
    if is_exact and P is not None:
        plant = linear.given
        if sums is not None:
            x, plant = np.hstack([x, sums]), with_integrators(plant)
        P = P[: plant.order, : plant.order]
        return LongRun(_quadratic(P, x), float((P * second_moment(plant)).sum()))

    quiet = repeat(External())
    if len(begun) > 1 and not loop.controller.is_random:
        *_, before, last = begun
        path = chain(begun[:-1], loop.run(last.x.numpy(), quiet, last.memory, before.u))
    else:
        path = chain(loop.run(states, quiet, loop.memory_with(sums)))
    longest = max(steps, min(max(20 * steps, 3000), _WORK / x.size))
    with torch.inference_mode(), np.errstate(all="ignore"):
        costs = _simulated(loop, path, P, steps, longest, charges_sums=sums is not None)
    if np.isinf(costs).any() and linear.must_settle and is_linear_plant:
        costs[np.isinf(costs)] = np.nan
    return LongRun(costs)


def _simulated(
    loop: ClosedLoop,
    path: Iterator[Step],
    P: np.ndarray | None,
    steps: int,
    longest: float,
    charges_sums: bool,
) -> np.ndarray:
    """Follow each trajectory in chunks, until its cost is known, or it is seen not to settle."""
    linear = loop.linearised(charges_sums=charges_sums)
    sizes = linear.frame.x.outward(well_scaled(linear.given).frame.x.sizes)

    def to_go(step: Step) -> np.ndarray:
        assert P is not None
        added, own = linear.running.unfolded(step.memory)
        if linear.time_varying:
            own = own[..., :-1]  # The last number counts the steps.
        x = linear.frame.x.inward(step.x.numpy())
        return _quadratic(P, np.hstack([x, added.numpy(), own.flatten(1).numpy()]))

    def norm(x: torch.Tensor) -> np.ndarray:
        return np.asarray(np.linalg.norm(x.numpy() / sizes, axis=1))

    now, time = next(path), 0
    start = norm(now.x)
    spent, costs = np.zeros_like(start), np.full_like(start, np.nan)
    peak = previous_peak = np.full_like(start, np.inf)
    while np.isnan(costs).any() and time < longest:
        # Chunks grow with time, so that a slow loop's decay shows in each.
        length, before, paid = max(_CHUNK, time // 4), now, np.zeros_like(start)
        previous_peak, peak = peak, norm(now.x)
        for index, following in enumerate(islice(path, length)):
            of_sums = loop.cost_of_sums(now.memory) if charges_sums else 0.0
            paid += (loop.plant.cost(now.x, now.u) + of_sums).numpy()
            now = following
            if index % 4 == 0:
                peak = np.maximum(peak, norm(now.x))
        spent, time, size = spent + paid, time + length, norm(now.x)
        rest, done = np.zeros_like(start), size <= _SETTLED * start
        if P is not None:
            # The linearisation accounts for the rest once it has foretold what this chunk cost.
            rest = to_go(now)
            error = np.abs(to_go(before) - rest - paid)
            done = (error <= 0.01 * paid) & (error * rest <= _SETTLED * paid * (spent + rest))
            done = (done & (size <= 10 * start)) | (size <= _SETTLED**2 * start)
            done &= time >= steps or not linear.time_varying
        moved = norm(now.x - before.x)
        may_drift = linear.controller.is_linear or not loop.system.is_linear_quadratic
        if P is None and linear.is_known and may_drift:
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
