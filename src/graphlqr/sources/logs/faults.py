"""Readings that a sensor cannot have meant, and short gaps that can be filled safely."""

import numpy as np
import pandas as pd

_SHORT_GAP = 3
_ERROR_CODES = (-99999, -32768, -32767, -9999, -999.9, -999, 9999, 32767, 65535, 99999)


def runs_of(flags: np.ndarray) -> np.ndarray:
    """(runs, 2): where each run of true values starts, and where it has stopped."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def stuck(values: np.ndarray, may_rest: bool) -> np.ndarray:
    """The repeats of a reading that lasts far longer than any other of this signal does.

    With ``may_rest``, the least and the greatest value may last, as sunshine does at night.
    """
    known = np.flatnonzero(np.isfinite(values))
    found, readings = np.zeros(len(values), bool), values[known]
    starts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(readings))
    resting = may_rest & np.isin(readings[starts], [0, readings.min(), readings.max()])
    if resting.all():
        return found
    is_long = lengths > max(5, 4 * np.quantile(lengths[~resting], 0.98))
    for start, length in zip(starts[is_long & ~resting], lengths[is_long & ~resting], strict=True):
        found[known[start + 1 : start + length]] = True
    return found


def error_codes(values: np.ndarray) -> np.ndarray:
    """Numbers such as −9999 that loggers write for no reading, where they are far from the rest."""
    is_code = np.isin(values, _ERROR_CODES)
    others = values[~is_code & np.isfinite(values)]
    if not len(others):
        return np.zeros(len(values), bool)
    return np.asarray(is_code & (np.abs(values - np.median(others)) > 2 * np.ptp(others)))


def spikes(values: np.ndarray) -> np.ndarray:
    """Up to three readings in a row that leap far from those around them, and back."""
    around = pd.Series(values).rolling(7, center=True, min_periods=1).median().to_numpy()
    readings = values[np.isfinite(values)]
    if len(readings) < 2:
        return np.zeros(len(values), bool)
    spread = np.ptp(np.quantile(readings, [0.02, 0.98]))
    usual = np.quantile(np.abs(np.diff(readings)), 0.9)
    return np.asarray(np.abs(values - around) > max(10 * usual, spread / 2))


def filled(values: np.ndarray, drives: bool) -> np.ndarray:
    """With short gaps interpolated.

    A wrong value of a signal that ``drives`` the plant would spoil all that follows. So that is
    filled only if it is smooth, or if it is held for long and is the same on both sides.
    """
    misses = values[1:-1] - (values[:-2] + values[2:]) / 2
    known = np.isfinite(misses)
    if not known.any():
        return values
    is_smooth = np.sqrt(np.square(misses[known]).mean()) <= 0.05 * np.nanstd(values)
    lasts = np.diff(np.flatnonzero(np.diff(values[np.isfinite(values)])))
    values = values.copy()
    for start, stop in runs_of(np.isnan(values)):
        if start == 0 or stop == len(values) or stop - start > _SHORT_GAP:
            continue
        before, after = values[start - 1], values[stop]
        is_held = before == after and (lasts <= stop - start).sum() <= 0.1 * len(lasts)
        if not drives or is_smooth or is_held:
            values[start - 1 : stop + 1] = np.linspace(before, after, stop - start + 2)
    return values
