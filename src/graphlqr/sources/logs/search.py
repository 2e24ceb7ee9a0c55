"""Each output's order and signals, chosen from the log.

An equation reads its own node and the nodes that it hears, so each is fitted alone, and the work
grows in proportion to the network.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphlqr.sources.logs.equation import (
    Equation,
    Regression,
    Signals,
    inverse,
    noise_with,
    poles_of,
)

MOST_STATES = 6
"""For one output, unless the user asks for more."""

ROWS_PER_PARAMETER = 5

_POLES = (0.5, 0.95, 0.995)
"""Where the noise model's pole for a further state starts."""

_FOLDS = 40
_PRICE = 3.0
"""In χ², for each parameter. A needless state gains about two by following slow drifts."""


class Candidates(NamedTuple):
    """The columns that may drive one output."""

    certain: tuple[int, ...]
    """The output itself, the outputs that its node has or hears, and its node's inputs."""
    possible: tuple[int, ...]
    """The neighbours' inputs, and the disturbances. Each stays if the log shows an effect."""

    @property
    def channels(self) -> tuple[int, ...]:
        return self.certain + self.possible


def is_long_enough(regression: Regression) -> bool:
    parameters = (len(regression.channels) + 1) * regression.order + 1
    return regression.freedom >= ROWS_PER_PARAMETER * parameters


def chosen_equation(signals: Signals, candidates: Candidates, order: int | None) -> Equation:
    """Of the given order, or else of the one that does best in cross-validation."""
    fits: list[Equation] = []
    errors: list[np.ndarray] = []
    for states in range(1, (order or MOST_STATES) + 1):
        regression = Regression(signals, candidates.channels, states)
        if fits and not order and not is_long_enough(regression):
            break
        fits.append(_best_of_starts(regression, fits[-1] if fits else None))
        if not order:
            errors.append(_held_out_errors(regression, fits[-1]))
            if states - fits[_best_of(fits, errors)].order >= 2:
                break
    return pruned(signals, fits[-1 if order else _best_of(fits, errors)], candidates.possible)


def _best_of_starts(regression: Regression, lower: Equation | None) -> Equation:
    """The noise model starts with the poles of the order below, and one more."""
    poles = np.zeros(0) if lower is None else poles_of(lower.noise)
    starts = [noise_with(np.append(poles, pole)) for pole in _POLES]
    begun = [regression.fitted(start, steps=2) for start in starts]
    return regression.fitted(min(begun, key=lambda fit: fit.loss).equation.noise).equation


def _held_out_errors(regression: Regression, equation: Equation) -> np.ndarray:
    """Each block's errors when ``θ`` is fitted to the other blocks. ``m`` stays as it is."""
    slopes, errors = regression.slopes(equation)[: -equation.order], regression.errors(equation)
    gram = slopes @ slopes.T
    for block in np.array_split(np.arange(len(regression.rows)), _FOLDS):
        own, rows = slopes[:, block], regression.rows[block]
        errors[rows] += inverse(gram - own @ own.T) @ (own @ errors[rows]) @ own
    errors[regression.rows[~regression.counts]] = np.nan
    return errors


def _best_of(fits: list[Equation], errors: list[np.ndarray]) -> int:
    """The index of the fit with the least held-out χ², once its parameters are paid for."""
    squares = np.square(errors)
    squares = squares[:, np.isfinite(squares).all(axis=0)]
    scores = squares.shape[1] * np.log(squares.sum(axis=1) + 1e-300)
    return int(np.argmin(scores + [_PRICE * len(fit.parameters) for fit in fits]))


def pruned(signals: Signals, equation: Equation, possible: Sequence[int]) -> Equation:
    """Without those of the possible signals that Akaike's criterion does not keep."""
    order = equation.order
    root = Regression(signals, equation.channels, order).covariance_root(equation)
    covariance = root @ root.T
    parameters, left = equation.parameters, list(possible)

    def places(channel: int) -> np.ndarray:
        return equation.channels.index(channel) * order + np.arange(order)

    def weighed(at: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.lstsq(covariance[np.ix_(at, at)], values, rcond=1e-14)[0])

    channels = equation.channels
    while left:
        evidence = [parameters[at] @ weighed(at, parameters[at]) for at in map(places, left)]
        if min(evidence) > 2 * order + 2:
            break
        weakest = left.pop(int(np.argmin(evidence)))
        channels = tuple(channel for channel in channels if channel != weakest)
        # The other parameters are conditioned on these being zero.
        at = places(weakest)
        parameters = parameters - covariance[:, at] @ weighed(at, parameters[at])
        covariance = covariance - covariance[:, at] @ weighed(at, covariance[at])
    if channels == equation.channels:
        return equation
    return Regression(signals, channels, order).fitted(equation.noise).equation


def with_errors(signals: Signals, equations: Sequence[Equation]) -> Signals:
    """With each output's prediction error as a further column, and zero where it has none."""
    errors = [Regression(signals, each.channels, each.order).errors(each) for each in equations]
    values = np.column_stack([signals.values, *np.nan_to_num(errors)])
    return Signals(values, signals.measured)


def with_neighbours_noise(signals: Signals, equation: Equation) -> Equation:
    """Refitted with the errors of the outputs that it reads, whose noise would bias it.

    ``signals`` come from ``with_errors``.
    """
    outputs = signals.measured.shape[1]
    first = signals.values.shape[1] - outputs
    errors = tuple(first + channel for channel in equation.channels[1:] if channel < outputs)
    regression = Regression(signals, equation.channels + errors, equation.order)
    if not errors or not is_long_enough(regression):
        return equation
    return pruned(signals, regression.fitted(equation.noise).equation, errors)
