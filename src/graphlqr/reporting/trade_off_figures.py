"""The report's table and figures of error against effort."""

from collections.abc import Iterator
from itertools import islice, repeat
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from graphlqr.analysis.response import Case, Response, response_of
from graphlqr.plants.plant import External
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item
from graphlqr.reporting.responses import Choice
from graphlqr.reporting.style import COLOURS, MARKERS, log_scale, time_label
from graphlqr.reporting.trade_off import TradeOff
from graphlqr.reporting.weights import NOT_COMPARABLE
from graphlqr.systems.signals import Kind, signals_of

_DASHES = ("-", "--", ":")
_LONGEST = 5000


def trade_off_items(sweep: Collection) -> Iterator[Item]:
    for number, names in enumerate(sweep.weight_groups, 1):
        found = TradeOff(sweep, names)
        suffix, title = "", "Error against effort"
        if len(sweep.weight_groups) > 1:
            suffix, title = f"_{number}", f"{title}, plant {number}"
        yield Item(
            f"trade_off{suffix}", title, f"{NOT_COMPARABLE} {found.caption()}", found.cells()
        )
        if not found.efforts:
            continue
        caption = "Lower is a tighter hold, and further left takes less effort."
        yield Item(f"trade_off{suffix}", "", caption, _points(found))
        caption = "From the first of those states: the signals that cost most."
        yield Item(f"trade_off_responses{suffix}", "", caption, _responses(found))


def _look(found: TradeOff, label: str) -> tuple[dict[str, Any], str, str]:
    """A run's colour and label, its marker and its dashes, which are the same in both figures."""
    turn, colour = divmod(found.labels.index(label), len(COLOURS))
    marker, dashes = MARKERS[(colour + turn) % len(MARKERS)], _DASHES[turn % len(_DASHES)]
    return {"color": COLOURS[colour], "label": label}, marker, dashes


def _with_legend(found: TradeOff, width: float, height: float) -> tuple[Figure, int]:
    """A figure with room for a legend below it, and that legend's columns."""
    columns = max(1, int(12 * width / (8 + max(map(len, found.efforts)))))
    rows = -(-len(found.efforts) // columns)
    return Figure(figsize=(width, height + 0.2 * rows)), columns


def _points(found: TradeOff) -> Figure:
    weighted = {label: (each.effort, each.error) for label, each in found.efforts.items()}
    panels = [("Under the common weights", "effort", "error", weighted)]
    if found.errors and found.inputs:
        across, up = found.inputs[0], found.errors[0]
        own = {
            label: (found.integral(label, across), found.integral(label, up)) for label in weighted
        }
        panels.append(("In the signals' units", found.title(across), found.title(up), own))
    figure, columns = _with_legend(found, 2.5 + 3 * len(panels), 3.3)
    for axes, (title, xlabel, ylabel, points) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        for label, point in points.items():
            look, marker, _ = _look(found, label)
            axes.plot(*point, marker, markersize=6, **look)
        for axis, values in zip(
            (axes.xaxis, axes.yaxis), np.array([*points.values()]).T, strict=True
        ):
            if values.max() > 20 * values.min() > 0:
                log_scale(axis, minor=False)
        axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
        axes.grid(alpha=0.3)
    figure.legend(handles=figure.axes[0].lines[:], loc="outside lower center", ncols=columns)
    return figure


def _responses(found: TradeOff) -> Figure:
    case = Case(found.states[0], max(_steps_to_show(found, label) for label in found.efforts))
    responses = {
        label: response_of(found.loops[label], case, with_noise=False) for label in found.efforts
    }
    chosen = [*_costliest(found, responses, "state"), *_costliest(found, responses, "input")]
    rows = -(-len(chosen) // 2)
    figure, columns = _with_legend(found, 8.5, 2.3 * rows + 0.2)
    for number, choice in enumerate(chosen, 1):
        _overlay(figure.add_subplot(rows, 2, number), found, responses, choice)
    figure.legend(handles=figure.axes[0].lines[:], loc="outside lower center", ncols=columns)
    return figure


@torch.inference_mode()
def _steps_to_show(found: TradeOff, label: str) -> int:
    """Until the error from the first state has stayed under a thousandth of its peak as long."""
    path = found.loops[label].run(found.states[:1], repeat(External()))
    peak, last = 0.0, 0
    for time, step in enumerate(islice(path, _LONGEST)):
        x = step.x[0].numpy()
        error = float(x @ (found.system.Q @ x))
        peak = max(peak, error)
        if error > 1e-3 * peak:
            last = time
        if time > 2 * last + 10:
            break
    return max(last + 2, 10)


def _costliest(found: TradeOff, responses: dict[str, Response], kind: Kind) -> list[Choice]:
    """Two signals, of different quantities if there are several."""
    weights = (found.system.Q if kind == "state" else found.system.R).diagonal()
    costs = weights * sum((each.from_rest(kind) ** 2).sum(axis=0) for each in responses.values())
    signals = signals_of(found.system, kind)
    first, *others = (int(place) for place in np.argsort(-costs, kind="stable"))
    unlike = [p for p in others if costs[p] > 0 and signals[p].quantity != signals[first].quantity]
    return [Choice(kind, place) for place in [first, *(unlike or others)[:1]]]


def _overlay(axes: Axes, found: TradeOff, responses: dict[str, Response], choice: Choice) -> None:
    kind, place = choice
    for label, response in responses.items():
        values, point = response.of(kind)[:, place], response.system.operating_point
        look, _, dashes = _look(found, label)
        if kind == "input":
            look["drawstyle"] = "steps-post"
        if kind == "input" and point is not None:
            values = point[place] + response.from_rest(kind)[:, place]
        axes.plot(response.time[: len(values)], values, dashes, **look)
    signal = signals_of(found.system, kind)[place]
    axes.set(title=f"{signal.label} ({kind})", xlabel=time_label(found.system), ylabel=signal.unit)
    # A short, strong input would be a mere line on the states' axis of time.
    sizes = np.abs([each.from_rest(kind)[:, place] for each in responses.values()]).max(axis=0)
    active = np.flatnonzero(sizes >= 0.05 * sizes.max())[-1]
    if (shown := max(3 * active, 20)) < len(sizes):
        end = shown * (found.system.period or 1.0)
        axes.set_xlim(-0.04 * end, end)
    axes.ticklabel_format(scilimits=(-3, 6), useOffset=False)
