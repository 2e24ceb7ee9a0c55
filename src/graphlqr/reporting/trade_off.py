"""Error against effort, for runs that differ in their weights on one plant."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from tabulate import tabulate

from graphlqr.analysis.effort import Effort, error_and_effort
from graphlqr.config import DataConfig
from graphlqr.errors import GraphlqrError
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import table
from graphlqr.reporting.statistics import plain
from graphlqr.reporting.weights import NOT_COMPARABLE
from graphlqr.runs.run import Run
from graphlqr.seeds import Stream
from graphlqr.systems.signals import Kind, signals_of
from graphlqr.systems.states import initial_states, struck_by_disturbance
from graphlqr.wording import counted

_STATES = 50
_QUANTITIES = 3


class Quantity(NamedTuple):
    """The signals of one name and unit, over all nodes."""

    kind: Kind
    name: str
    unit: str
    places: list[int]


class TradeOff:
    """The first realization of each of these runs, under one yardstick and from the same states.

    Attributes:
        system: The first run's plant. Its weights, before any ``plant.q_scale`` or
            ``plant.r_scale``, are the yardstick.
        loops, efforts: By label, for the runs that have a controller, and for those that settle.
        causes: Why each of the other runs has no figures.
        errors, inputs: The quantities that have a unit, those that count most first.
    """

    def __init__(self, sweep: Collection, names: list[str]) -> None:
        first = sweep.runs[names[0]]
        self.labels = [sweep.labels[name] for name in names]
        self.realization = index = first.realizations[0]
        self.system = first.store.system(first.store.facts(index)["model"])
        self.states = _common_states(first, index)
        self.loops: dict[str, ClosedLoop] = {}
        self.efforts: dict[str, Effort] = {}
        self.causes: dict[str, str] = {}
        for name, label in zip(names, self.labels, strict=True):
            self._measure(label, sweep.runs[name])
        self.errors = self._quantities("state")
        if not self.errors and self.system.C is not None:
            self.errors = self._quantities("measurement")
        self.inputs = self._quantities("input")

    def _measure(self, label: str, run: Run) -> None:
        try:
            model = run.model(self.realization)
            self.loops[label] = ClosedLoop(run.controller_on(model, self.realization), model)
            found = error_and_effort(self.loops[label], self.states, self.system.Q, self.system.R)
        except GraphlqrError as error:
            self.causes[label] = str(error)
            return
        if found is None:
            self.causes[label] = "it had not settled when the simulation had to stop"
        else:
            self.efforts[label] = found

    def _quantities(self, kind: Kind) -> list[Quantity]:
        """A state that costs nothing is no error, and need not return to zero."""
        weights = np.ones(self.system.outputs)
        if kind != "measurement":
            weights = (self.system.Q if kind == "state" else self.system.R).diagonal()
        places: dict[tuple[str, str], list[int]] = {}
        for place, signal in enumerate(signals_of(self.system, kind)):
            if signal.unit and weights[place] > 0:
                places.setdefault((signal.quantity, signal.unit), []).append(place)
        found = [Quantity(kind, *key, own) for key, own in places.items()]
        if kind != "measurement":
            shares = weights * sum(squares_of(each, kind) for each in self.efforts.values())
            found.sort(key=lambda quantity: -shares[quantity.places].sum())
        return found[:_QUANTITIES]

    def integral(self, label: str, quantity: Quantity) -> float:
        """Of the quantity's square over time, summed over the nodes."""
        squares = squares_of(self.efforts[label], quantity.kind)[quantity.places]
        return float(squares.sum() * (self.system.period or 1.0))

    def title(self, quantity: Quantity) -> str:
        time = (self.system.time_unit or "time") if self.system.period else "step"
        unit = quantity.unit if quantity.unit.isalpha() else f"({quantity.unit})"
        return f"{quantity.name}, squared ({unit}²·{time})"

    def cells(self) -> pd.DataFrame:
        """In the order of the runs."""
        cells = table({"run": label, **dict(self._cells(label))} for label in self.labels)
        return cells[sorted(cells, key=lambda column: column == "note")]

    def _cells(self, label: str) -> Iterator[tuple[str, str]]:
        if label in self.causes:
            yield "note", self.causes[label]
            return
        found = self.efforts[label]
        yield "error", plain(found.error)
        yield "effort", plain(found.effort)
        for quantity in (*self.errors, *self.inputs):
            yield self.title(quantity), plain(self.integral(label, quantity))
        for quantity in self.inputs:
            peak = found.input_peaks[quantity.places].max()
            yield f"peak {quantity.name} ({quantity.unit})", plain(peak)

    def caption(self) -> str:
        text = (
            "Error is the sum of x'Qx, and effort that of u'Ru, until the loop has settled. All "
            "runs are measured with one Q and R: those of the first run's system, before any "
            f"q_scale or r_scale. All start from the same {counted(len(self.states), 'state')}, "
            "with no noise or disturbance. These are means over those states, for realization "
            f"{self.realization}."
        )
        if self.errors or self.inputs:
            text += (
                " A squared signal is integrated over time and summed over the nodes. A peak is "
                "the largest at any node, from any of the states."
            )
        return text


def trade_off_text(sweep: Collection) -> str:
    """What follows a sweep's closing table."""
    parts = ["", textwrap.fill(NOT_COMPARABLE, 100)]
    for names in sweep.weight_groups:
        found = TradeOff(sweep, names)
        cells = found.cells()
        headers = [column.replace(" (", "\n(") for column in cells]
        align = ["left" if column in ("run", "note") else "right" for column in cells]
        lines = tabulate(cells.to_numpy(), headers, disable_numparse=True, colalign=align)
        parts += ["", lines, "", textwrap.fill(found.caption(), 100)]
    return "\n".join(parts)


def squares_of(effort: Effort, kind: Kind) -> np.ndarray:
    squares: np.ndarray = getattr(effort, f"{kind}_squares")
    return squares


def _common_states(run: Run, realization: int) -> np.ndarray:
    """The run's first test states, flat. If those are all at rest, states of typical size."""
    system = run.model(realization)
    if run.config["horizon"] == "inf":
        system = struck_by_disturbance(system)
    where = (DataConfig.parse(run.config["data"]), run.config["seed"], realization, Stream.TEST)
    states = initial_states(system, *where)
    if not states.any():
        states = initial_states(
            system.changed(initial_samples=None, initial_covariance=None), *where
        )
    return states.reshape(len(states), -1)[:_STATES]
