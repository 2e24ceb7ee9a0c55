"""From scaled signals to the equations of all outputs, and to others that the log allows too."""

from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from graphlqr.sources.logs.equation import Equation, Fit, Regression, Signals
from graphlqr.sources.logs.excitation import check_effects, check_independence, check_length
from graphlqr.sources.logs.joint import Run, Simulation
from graphlqr.sources.logs.log import Roles
from graphlqr.sources.logs.model import assembled
from graphlqr.sources.logs.search import (
    Candidates,
    chosen_equation,
    with_errors,
    with_neighbours_noise,
)

SPREAD = 2.5
"""How far the variants lie from the model, in standard errors."""

_NOISE_FLOORS = (1e-3, 1e-2)
"""Of an output's size. With little noise, as in a simulator's log, an equation exploits near-exact
relations among its neighbours' signals, and the network of them may be unstable. So the equations
are first fitted with noise added, and with more of it if their network fails to follow the log."""

_SENSOR_NOISE_ALONE = 1.2
"""The most that a simulation may miss by, over the noise, with nothing else thought to act."""

_POLE_DOUBT = 0.1
"""The most by which a coefficient of an output's own dynamics is taken to be in doubt, as a share.
A pole that a zero nearly cancels would otherwise wander anywhere, at no cost to the fit."""

_BLOCK = 25
"""Errors within this many rows are not taken to be independent."""


class Fitted(NamedTuple):
    equations: list[Equation]
    noise: np.ndarray
    """The standard deviation of each output's error one step ahead."""
    signals: Signals
    """What the equations were fitted to."""
    run: Run | None
    """The simulation of the whole network, unless the nodes were only fitted one by one."""


def fit(
    signals: Signals, roles: Roles, candidates: Sequence[Candidates], orders: Sequence[int | None]
) -> Fitted:
    for each, order in zip(candidates, orders, strict=True):
        check_length(signals, roles, each, order or 1)
    check_independence(signals, roles, candidates)
    attempts: list[Fitted] = []
    for floor in _NOISE_FLOORS:
        noisy = _with_noise_floor(signals, candidates, floor)
        if attempts and np.array_equal(noisy.values, signals.values, equal_nan=True):
            break
        attempts.append(_attempt(signals, noisy, roles, candidates, orders))
        if attempts[-1].run is not None:
            return attempts[-1]
    return attempts[0]


def _attempt(
    signals: Signals,
    noisy: Signals,
    roles: Roles,
    candidates: Sequence[Candidates],
    orders: Sequence[int | None],
) -> Fitted:
    """Each equation alone on the ``noisy`` signals, then all at once on the log as it is."""
    equations = [chosen_equation(noisy, *pair) for pair in zip(candidates, orders, strict=True)]
    check_effects(noisy, roles, equations)
    noisy = with_errors(noisy, equations)
    equations = [with_neighbours_noise(noisy, each) for each in equations]
    errors = noisy.values[:, len(roles.names) :]
    noise = np.sqrt(np.square(errors).sum(axis=0) / np.count_nonzero(errors, axis=0))
    for drifts in (False, True):
        simulation = Simulation(signals, noise, equations, drifts)
        if simulation.is_possible and (run := simulation.fitted()).misfit <= _SENSOR_NOISE_ALONE:
            return Fitted(run.equations, noise, signals, run)
    return Fitted(equations, noise, noisy, None)


def _with_noise_floor(signals: Signals, candidates: Sequence[Candidates], floor: float) -> Signals:
    values, rng = signals.values.copy(), np.random.default_rng(0)
    for output, each in enumerate(candidates):
        regression = Regression(signals, each.channels, 3)
        gains = np.linalg.lstsq(regression.terms.T, regression.target, rcond=1e-10)[0]
        errors = (regression.target - gains @ regression.terms)[regression.counts]
        if len(errors) and np.median(np.abs(errors)) < floor / 2:
            values[:, output] += floor * rng.standard_normal(len(values))
    return Signals(values, signals.measured)


def variants_of(fitted: Fitted, columns: int, number: int) -> list[list[Equation]]:
    """Refits, as if the log's errors had come out otherwise and ``SPREAD`` times as large.

    This is a wild block bootstrap: blocks of errors get random signs, the same at every output.
    The variants come in opposite pairs.
    """
    signs = islice(_signs(len(fitted.signals.values)), number)
    radius = _widest_radius(fitted, columns)
    if (run := fitted.run) is None:
        return [_refitted_apart(fitted, columns, each, radius) for each in signs]
    slopes, found = run.slopes() if number else np.zeros(0), []
    for each in signs:
        aim = run.residual * (1 + SPREAD * each[:, None])
        found.append(run.improved(slopes, 1e-11, radius, aim, _POLE_DOUBT)[0].equations)
    return found


def _widest_radius(fitted: Fitted, columns: int) -> float:
    """A variant of a clearly stable model is stable. Any other may grow a little faster."""
    decay = 1 - assembled(fitted.equations, columns).radius
    # A decay or growth per step that is slower than this hardly shows within the log.
    slowest_seen = 1 / len(fitted.signals.values)
    if decay > slowest_seen:
        return 1 - decay / 4
    growth = max(0.0, -decay)
    return 1 + 1.2 * growth + slowest_seen


def _signs(rows: int) -> Iterator[np.ndarray]:
    for seed in count():
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], rows).repeat(_BLOCK)[:rows]
        yield from (signs, -signs)


def _refitted_apart(
    fitted: Fitted, columns: int, signs: np.ndarray, radius: float
) -> list[Equation]:
    """A variant with a greater spectral radius is drawn nearer to the model."""
    for spread in SPREAD * 0.5 ** np.arange(4):
        found = []
        for each in fitted.equations:
            regression = Regression(fitted.signals, each.channels, each.order)
            aim = spread * (regression.errors(each) * signs)[regression.rows]
            found.append(Fit(regression, each.noise, aim * regression.counts).equation)
        if assembled(found, columns).radius <= radius:
            break
    return found
