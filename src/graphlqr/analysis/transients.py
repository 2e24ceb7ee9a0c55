"""The figures that an engineer reads off a plot of signals over time."""

import numpy as np

BAND = 0.02
"""A signal has settled once it stays within this share of its largest distance from its end."""


def settling_times(time: np.ndarray, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each column; NaN unless it then stays in its band for the last fifth of the time."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(values - ends)
        outside = ~(distance <= BAND * distance.max(axis=0)) | ~np.isfinite(distance)
    first_inside = np.where(outside.any(axis=0), len(values) - outside[::-1].argmax(axis=0), 0)
    return np.where(
        first_inside <= 0.8 * (len(values) - 1), time.take(first_inside, mode="clip"), np.nan
    )


def at_the_limit(inputs: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How many steps each input spends at either end of its range."""
    return np.asarray(((inputs <= bounds[0]) | (inputs >= bounds[1])).sum(axis=0))
