"""The equilibrium near a guess, by Newton's method with least-squares steps."""

from collections.abc import Callable

import numpy as np

from graphlqr.errors import GraphlqrError

Residual = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From ``[x; u]`` to what must vanish, and its Jacobian."""

_SOLVED = 1e-9
"""A residual that counts as zero, relative to the terms that make it up."""
_NEARBY = 10.0
"""How many of its scales an entry may move."""


def operating_point(
    residual: Residual, guess: np.ndarray, scales: np.ndarray, states: int
) -> np.ndarray:
    """It keeps the states if some inputs hold them, else the inputs, and else moves both."""
    is_state = np.arange(len(guess)) < states
    for free in (~is_state, is_state, np.ones_like(is_state)):
        point, error = _newton(residual, guess, scales, free)
        if error <= _SOLVED and (np.abs(point - guess) <= _NEARBY * scales).all():
            return point
    values, slopes = residual(guess)
    worst = int((np.abs(values) / _terms(slopes, scales)).argmax())
    raise GraphlqrError(
        f"f has no equilibrium near x_rest and u_rest. There, state {worst} (counted from 0) "
        f"still changes by {values[worst]:.3g}, and no nearby state or input stops them all. "
        "Check the guess, and give dt if f is dx/dt"
    )


def _terms(slopes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    terms = np.abs(slopes) @ scales
    return np.where(terms > 0, terms, 1.0)


def _newton(
    residual: Residual, point: np.ndarray, scales: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, float]:
    """Where it ends, and the relative residual there. Each step is halved until it helps."""
    values, slopes = residual(point)
    for _ in range(100):
        terms = _terms(slopes, scales)
        error = float(np.linalg.norm(values / terms))
        if error <= 1e-15:
            break
        step = np.zeros(len(point))
        scaled = slopes[:, free] * scales[free] / terms[:, None]
        step[free] = np.linalg.lstsq(scaled, -values / terms, rcond=1e-12)[0] * scales[free]
        for share in 0.5 ** np.arange(12):
            trial, trial_slopes = residual(point + share * step)
            is_better = np.linalg.norm(trial / terms) < (1 - 1e-3 * share) * error
            if is_better and np.isfinite(trial_slopes).all():
                point, values, slopes = point + share * step, trial, trial_slopes
                break
        else:
            break
    return point, error
