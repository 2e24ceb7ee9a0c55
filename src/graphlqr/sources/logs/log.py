"""One or more experiments, read, cleaned and laid end to end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.numbers import Decimal
from graphlqr.sources.logs.clock import Grid, on_a_grid, shown
from graphlqr.sources.logs.columns import Columns, columns_of
from graphlqr.sources.logs.equation import Signals
from graphlqr.sources.logs.faults import error_codes, filled, spikes, stuck
from graphlqr.sources.logs.stamps import SECONDS, Stamps, stamps_of
from graphlqr.wording import counted, first_few


class Roles(NamedTuple):
    """The names of the columns that are used."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.outputs + self.inputs + self.disturbances


class Reading(NamedTuple):
    """How a log is to be read. ``identify`` describes each of these."""

    time: Sequence[str] | None = None
    dayfirst: bool | None = None
    decimal: Decimal | None = None
    encoding: str | None = None
    period: float | None = None
    time_unit: str | None = None
    every: int = 1


@dataclass(frozen=True)
class Log:
    roles: Roles
    values: np.ndarray
    """(rows, signals), in the log's units, with a blank row after each experiment."""
    measured: np.ndarray
    """(rows, outputs): whether an output was logged, and not filled in."""
    experiment: np.ndarray
    units: tuple[str, ...]
    period: float | None
    time_unit: str | None
    notes: list[str]

    @cached_property
    def means(self) -> np.ndarray:
        return np.asarray(np.nanmean(self.values, axis=0))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.asarray(np.nanstd(self.values, axis=0))

    @property
    def signals(self) -> Signals:
        return Signals((self.values - self.means) / self.sizes, self.measured)

    def leading(self, share: float) -> np.ndarray:
        """A mask of the rows that hold the first ``share`` of each experiment's measurements."""
        mask, has_any = np.zeros(len(self.values), bool), np.asarray(self.measured.any(axis=1))
        for index in np.unique(self.experiment):
            own = self.experiment == index
            mask[own] = np.cumsum(has_any[own]) <= share * has_any[own].sum()
        return mask


def read_log(tables: Any, roles: Roles, reading: Reading) -> Log:
    tables = list(tables) if isinstance(tables, list | tuple) else [tables]
    if not tables:
        raise GraphlqrError("the list of logs is empty")
    names = ["the table"] if len(tables) == 1 else [f"table {k + 1}" for k in range(len(tables))]
    sources = [
        columns_of(table, name, roles.names, reading.decimal, reading.encoding)
        for table, name in zip(tables, names, strict=True)
    ]
    logs = [_experiment(columns, roles, reading) for columns in sources]
    first, units = logs[0], logs[0].units
    for log, columns in zip(logs[1:], sources[1:], strict=True):
        both = f"{sources[0].source} and {columns.source}"
        is_alike = abs((log.period or 0) - (first.period or 0)) <= 0.01 * (first.period or 0)
        if not is_alike or log.time_unit != first.time_unit:
            steps = " and ".join(
                f"{x.period or 'none'} {x.time_unit or ''}".strip() for x in (first, log)
            )
            raise GraphlqrError(f"{both} have different steps, {steps}; resample one of them")
        for name, one, other in zip(roles.names, units, log.units, strict=True):
            if one and other and one != other:
                raise GraphlqrError(f"{both} give {name!r} in {one} and in {other}; convert one")
        units = tuple(one or other for one, other in zip(units, log.units, strict=True))
    return Log(
        roles,
        np.vstack([log.values for log in logs]),
        np.vstack([log.measured for log in logs]),
        np.repeat(np.arange(len(logs)), [len(log.values) for log in logs]),
        units,
        first.period,
        first.time_unit,
        [note for log in logs for note in log.notes],
    )


def _experiment(columns: Columns, roles: Roles, reading: Reading) -> Log:
    places = [columns.find(name) for name in roles.names]
    values = np.column_stack([columns.numbers(place) for place in places])
    unread = []
    for name, place, own in zip(roles.names, places, values.T, strict=True):
        if np.isnan(own).all():
            raise GraphlqrError(
                f"{columns.source}: {name!r} holds no number, but {columns.words(place, own)}"
            )
        if np.isnan(own).any():
            unread.append(f"{columns.words(place, own)} of {name}")
    notes = [f"skipped {first_few(unread, 4)}"] if unread else []
    stamps = stamps_of(columns, reading.time, places, reading.dayfirst)
    if stamps is None:
        notes.append("found no column of times, and took the rows as evenly spaced")
        stamps = Stamps(columns.cells.index.to_numpy(float), None)
        grid = Grid(values, stamps.times, None, [])
    else:
        grid = on_a_grid(columns.source, stamps, values)
    values, outputs = grid.values, len(roles.outputs)
    notes += grid.notes + _blank_faults(values, roles, grid.times, stamps)
    measured = np.isfinite(values[:, :outputs])
    values = np.column_stack([filled(own, k >= outputs) for k, own in enumerate(values.T)])
    values, measured = _thinned(values, measured, reading.every)
    period, time_unit = _period(columns.source, grid.step, stamps.unit, reading)
    return Log(
        roles,
        np.pad(values, ((0, 1), (0, 0)), constant_values=np.nan),
        np.pad(measured, ((0, 1), (0, 0))),
        np.zeros(len(values) + 1, int),
        tuple(columns.units[place] for place in places),
        period and period * reading.every,
        time_unit,
        [f"in {columns.source}, {'; '.join(notes)}"] if notes else [],
    )


def _blank_faults(values: np.ndarray, roles: Roles, times: np.ndarray, stamps: Stamps) -> list[str]:
    """Puts NaN in their place. An input may well be held, and a disturbance may well leap."""
    notes = []
    for name, own in zip(roles.names, values.T, strict=True):
        tests: dict[str, Callable[[np.ndarray], np.ndarray]] = {"an error code": error_codes}
        if name in roles.outputs:
            tests |= {"stuck": partial(stuck, may_rest=False), "a spike": spikes}
        elif name in roles.disturbances:
            tests["stuck"] = partial(stuck, may_rest=True)
        for fault, test in tests.items():
            if np.isfinite(own).any() and (found := test(own)).any():
                row = int(found.argmax())
                notes.append(
                    f"left out {counted(int(found.sum()), 'reading')} of {name} as {fault}, the "
                    f"first being {own[row]:g} at {shown(times[row], stamps)}"
                )
                own[found] = np.nan
    return notes


def _thinned(values: np.ndarray, measured: np.ndarray, every: int) -> tuple[np.ndarray, np.ndarray]:
    """Every so many rows. What drives the plant is averaged over the longer step."""
    steps, outputs = len(values) // every, measured.shape[1]
    blocks = values[: steps * every].reshape(steps, every, values.shape[1])
    thinned = np.column_stack([blocks[:, 0, :outputs], blocks[:, :, outputs:].mean(axis=1)])
    return thinned, measured[: steps * every : every]


def _period(
    source: str, step: float | None, unit: str | None, reading: Reading
) -> tuple[float | None, str | None]:
    """The time between two rows, and its unit."""
    if step is None or unit is None:
        period = reading.period or step
        return period, reading.time_unit if period else None
    wanted = reading.time_unit or unit
    if wanted not in SECONDS:
        raise GraphlqrError(f"time_unit must be one of {', '.join(SECONDS)}, not {wanted!r}")
    step = step * SECONDS[unit] / SECONDS[wanted]
    if reading.period and abs(reading.period - step) > 0.01 * step:
        raise GraphlqrError(
            f"period is {reading.period:g}, but the rows of {source} are {step:g} {wanted} apart. "
            "Leave it out: time_unit chooses the unit, and every a longer step"
        )
    return reading.period or step, wanted
