"""L-BFGS (Nocedal and Wright 2006, section 7.2) on many independent problems at once.

Each round tries one step for each problem. A step that does not lower the value enough is shortened
in the next round, so no problem waits for another's line search.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From points (some, size), and which problems those are, to their values and gradients."""

_PATIENCE = 10
"""The rounds over which a problem's progress is judged."""


def minimised(
    objective: Objective,
    start: np.ndarray,
    rounds: int,
    tolerances: np.ndarray | float,
    memory: int = 6,
    first_step: float = 0.1,
) -> np.ndarray:
    """The best point of each problem. One ends once its value falls by under its tolerance.

    A value that is not finite marks a point as out of bounds.
    """
    best, which = start.copy(), np.arange(len(start))
    points, (values, gradients) = start.copy(), objective(start, which)
    tolerances = np.broadcast_to(tolerances, len(start))
    moves, changes = np.zeros((2, len(start), memory, start.shape[1]))
    scales = first_step / (np.linalg.norm(gradients, axis=1) + 1e-300)
    lengths, earlier = np.ones(len(start)), values.copy()
    for count in range(1, rounds + 1):
        with np.errstate(all="ignore"):
            move = -lengths[:, None] * _times_inverse(gradients, moves, changes, scales)
            trial, trial_gradients = objective(points + move, which)
            is_taken = trial <= values + 1e-4 * np.vecdot(gradients, move)
            is_taken &= np.isfinite(trial) & np.isfinite(trial_gradients).all(axis=1)
            change = trial_gradients - gradients
            curvature = np.vecdot(move, change)
            learns = is_taken & (curvature > 0)
            scales = np.where(learns, curvature / np.vecdot(change, change), scales)
        for kept, newest in ((moves, move), (changes, change)):
            kept[learns, :-1] = kept[learns, 1:]
            kept[learns, -1] = newest[learns]
        # Where the value falls without curving up, longer steps will do.
        lengths = np.select([learns, is_taken], [1.0, 2 * lengths], lengths / 4)
        points[is_taken] += move[is_taken]
        values[is_taken], gradients[is_taken] = trial[is_taken], trial_gradients[is_taken]
        best[which] = points
        if count % _PATIENCE:
            continue
        with np.errstate(invalid="ignore"):
            goes_on = earlier - values > tolerances[which]
        if not goes_on.any():
            break
        state: list[Any] = [which, points, values, gradients, moves, changes, scales, lengths]
        which, points, values, gradients, moves, changes, scales, lengths = (
            each[goes_on] for each in state
        )
        earlier = values.copy()
    return best


def _times_inverse(
    gradients: np.ndarray, moves: np.ndarray, changes: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """The two-loop recursion. Pairs that are still zero have no effect."""
    curvatures = np.vecdot(moves, changes)
    inverses = np.where(curvatures > 0, 1 / curvatures, 0)
    result, shares = gradients.copy(), np.zeros_like(inverses)
    for k in reversed(range(moves.shape[1])):
        shares[:, k] = inverses[:, k] * np.vecdot(moves[:, k], result)
        result -= shares[:, k, None] * changes[:, k]
    result *= scales[:, None]
    for k in range(moves.shape[1]):
        correction = shares[:, k] - inverses[:, k] * np.vecdot(changes[:, k], result)
        result += correction[:, None] * moves[:, k]
    return result
