"""A log's rows on an even grid of times, whatever its repeats, gaps and changes of clocks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from graphlqr.errors import GraphlqrError
from graphlqr.sources.logs.stamps import Stamps
from graphlqr.wording import counted

LONG_GAP = 10
"""The blank rows that stand for any gap of more, or of unknown length."""

_JITTER = 0.3
"""Of a step."""

_ODD_SHARE = 0.05
_HOUR = 3600.0
_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland"),
)
"""Between them, these change their clocks when most places do."""


class Grid(NamedTuple):
    values: np.ndarray
    """One row for each step. NaN in gaps."""
    times: np.ndarray
    step: float | None
    notes: list[str]


def shown(time: float, stamps: Stamps) -> str:
    return f"{pd.Timestamp(round(time), unit='s')}" if stamps.is_date else f"{time:g}"


def on_a_grid(source: str, stamps: Stamps, values: np.ndarray) -> Grid:
    notes = []
    rows = np.column_stack([stamps.times, values])
    if untimed := int(np.isnan(stamps.times).sum()):
        notes.append(f"left out {counted(untimed, 'row')} with no time")
        rows = rows[~np.isnan(stamps.times)]
    if (np.diff(rows[:, 0]) < 0).sum() > (np.diff(rows[:, 0]) > 0).sum():
        rows = rows[::-1]
    step = _step(source, rows[:, 0])
    if stamps.is_local:
        notes += _undo_changes_of_clocks(rows, step, stamps)
    if (repeats := pd.DataFrame(rows).duplicated().to_numpy()).any():
        notes.append(f"left out {counted(int(repeats.sum()), 'repeated row')}")
    rows = rows[~repeats]
    rows = _without_clashes(
        source, rows[np.argsort(rows[:, 0], kind="stable")], step, stamps, notes
    )
    steps = np.diff(rows[:, 0]) / step
    whole = np.round(steps)
    is_odd = np.abs(steps - whole) > _JITTER
    if is_odd.mean() > _ODD_SHARE or (whole != 1).mean() > 0.4:
        first = int((is_odd | (whole != 1)).argmax())
        raise GraphlqrError(
            f"{source} is not evenly sampled: its usual step is {step:g} {stamps.unit or 'in time'}"
            f", but {(is_odd | (whole != 1)).mean():.0%} of its steps differ, the first after "
            f"{shown(rows[first, 0], stamps)}. Resample it, or split it where the step changes"
        )
    if (is_gap := is_odd | (whole > 1)).any():
        longest = int(np.argmax(steps * is_gap))
        notes.append(
            f"found {counted(int(is_gap.sum()), 'gap')}, the longest of {steps[longest]:.4g} steps "
            f"after {shown(rows[longest, 0], stamps)}"
        )
    places = np.cumsum([0, *np.where(is_odd, LONG_GAP + 1, whole.clip(1, LONG_GAP + 1))]).astype(
        int
    )
    grid = np.full((places[-1] + 1, rows.shape[1]), np.nan)
    grid[places] = rows
    return Grid(grid[:, 1:], grid[:, 0], step, notes)


def _step(source: str, times: np.ndarray) -> float:
    """The mean of the usual steps, with no more digits than their scatter supports."""
    steps = np.diff(np.unique(times))
    if not len(steps):
        raise GraphlqrError(f"all rows of {source} have one time; name the right column with time")
    middle = np.quantile(steps, 0.5, method="lower")
    usual = steps[np.abs(steps - middle) <= _JITTER * middle]
    mean, doubt = float(usual.mean()), 3 * usual.std() / np.sqrt(len(usual))
    rounded = (float(f"{mean:.{digits}g}") for digits in range(1, 10))
    return next((step for step in rounded if abs(step - mean) <= doubt + 1e-7 * mean), mean)


def _undo_changes_of_clocks(rows: np.ndarray, step: float, stamps: Stamps) -> list[str]:
    """Shifts the times in place, so that they run on evenly through daylight saving's hour."""
    times, notes = rows[:, 0].copy(), []
    slack = _JITTER * min(step, _HOUR)
    jumps = np.diff(times) - step
    for row in np.flatnonzero(np.abs(np.abs(jumps) - _HOUR) <= slack):
        before, after = times[row], times[row + 1]
        if jumps[row] > 0:
            is_change = _is_changed_hour(before + step + slack) or _is_changed_hour(
                after - 2 * slack
            )
        elif step < _HOUR:
            # The hour comes twice, and with other readings than a repeated block would have.
            earlier = np.flatnonzero(np.abs(times[: row + 1] - after) <= slack)
            again = rows[row + 1 : row + 3, 1:]
            is_new = all(not np.array_equal(rows[k : k + 2, 1:], again, True) for k in earlier)
            is_change = is_new and (len(earlier) > 0 or _is_changed_hour(after + slack))
        else:
            is_new = not np.array_equal(rows[row, 1:], rows[row + 1, 1:], True)
            is_change = is_new and _is_changed_hour(after + slack)
        if is_change:
            rows[row + 1 :, 0] -= np.sign(jumps[row]) * _HOUR
            way = "forward" if jumps[row] > 0 else "back"
            notes.append(f"allowed for the clocks going {way} after {shown(before, stamps)}")
    return notes


def _is_changed_hour(time: float) -> bool:
    """Whether this time on a wall clock comes twice somewhere, or not at all."""
    local = pd.Timestamp(round(time), unit="s")
    return any(pd.isna(local.tz_localize(zone, "NaT", "NaT")) for zone in _ZONES)


def _without_clashes(
    source: str, rows: np.ndarray, step: float, stamps: Stamps, notes: list[str]
) -> np.ndarray:
    """Rows of one time become one. Where their readings differ, none is trusted."""
    is_new = np.diff(rows[:, 0], prepend=-np.inf) > _JITTER * step
    starts = np.flatnonzero(is_new)
    low, high = np.fmin.reduceat(rows, starts), np.fmax.reduceat(rows, starts)
    differs = low < high
    differs[:, 0] = False
    if (clashes := differs.any(axis=1)).any():
        first = shown(low[clashes.argmax(), 0], stamps)
        if clashes.mean() > 2 * _ODD_SHARE:
            raise GraphlqrError(
                f"{source} has different readings for the same time at {clashes.sum():,} times, "
                f"the first at {first}. The times may have lost digits, or the clock was set back. "
                "Give each experiment as a table of its own"
            )
        notes.append(
            f"left out readings that disagree at {counted(int(clashes.sum()), 'repeated time')}, "
            f"the first at {first}"
        )
    return np.where(differs, np.nan, low)
