"""A response as a figure, as text and as a table for the report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from graphlqr.analysis.response import Response
from graphlqr.analysis.transients import settling_times
from graphlqr.errors import GraphlqrError
from graphlqr.reporting.items import table
from graphlqr.reporting.statistics import plain
from graphlqr.reporting.style import COLOURS, Shown, finished, styled, time_label
from graphlqr.systems.signals import Kind, rest_of, signals_of, time_unit_of
from graphlqr.systems.standard import well_scaled

LOOKS: tuple[dict[str, Any], ...] = (
    {"color": COLOURS[0], "zorder": 3, "linewidth": 2.0},
    {"color": COLOURS[1], "zorder": 2, "linewidth": 1.3},
    {"color": "black", "zorder": 4, "linewidth": 0.8, "linestyle": "--"},
)
"""Of the controller, the open loop and the optimum."""


class Choice(NamedTuple):
    kind: Kind
    place: int


def leading(response: Response, kind: Kind, count: int) -> list[Choice]:
    """The signals that move most, in typical sizes; one of each quantity before a second of any."""
    frame, signals = well_scaled(response.system).frame, signals_of(response.system, kind)
    sizes = {"state": frame.x, "input": frame.u, "measurement": frame.y}[kind].sizes
    peaks = (
        np.nan_to_num(np.abs(response.from_rest(kind)), nan=np.inf).max(axis=0, initial=0) / sizes
    )
    order = pd.DataFrame({"place": np.argsort(-peaks, kind="stable")})
    turns = order.groupby([signals[place].quantity for place in order["place"]]).cumcount()
    return [Choice(kind, int(p)) for p in order["place"].iloc[turns.argsort(kind="stable")][:count]]


def chosen_signals(response: Response, labels: Sequence[str] | None = None) -> list[Choice]:
    if not labels:
        counts = (2, 2, 2) if response.system.C is not None else (4, 0, 2)
        kinds: tuple[Kind, ...] = ("state", "measurement", "input")
        return [c for k, n in zip(kinds, counts, strict=True) for c in leading(response, k, n)]
    known = {
        signal.label: Choice(kind, place)
        for kind in reversed(response.kinds)
        for place, signal in enumerate(signals_of(response.system, kind))
    }
    if unknown := [label for label in labels if label not in known]:
        raise GraphlqrError(f"no signal is called {unknown[0]!r}; one is {next(iter(known))!r}")
    return [known[label] for label in labels]


def response_figure(
    response: Response, labels: Sequence[str] | None = None, path: str | Path | None = None
) -> Figure:
    chosen = chosen_signals(response, labels)
    columns = min(len(chosen), 2 if len(chosen) == 4 else 3)
    rows = -(-len(chosen) // columns)
    with styled():
        figure = Shown(figsize=(max(5, 3.1 * columns), 2.2 * rows + 0.4))
        for number, choice in enumerate(chosen, 1):
            draw_signal(figure.add_subplot(rows, columns, number), response, choice)
        lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
        figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=5)
    return finished(figure, path)


def draw_signal(axes: Axes, response: Response, choice: Choice) -> None:
    """The axes fit the controlled loop: an open one may run away, or take far longer."""
    (kind, place), system = choice, response.system
    signal, rest = signals_of(system, kind)[place], rest_of(system, kind)[place]
    if kind == "input" and system.operating_point is not None:
        rest = system.operating_point[place]
    series = [rest + loop.from_rest(kind)[:, place] for loop in response.loops.values()]
    style: dict[str, Any] = {"drawstyle": "steps-post"} if kind == "input" else {}
    for name, values, look in zip(response.loops, series, LOOKS, strict=False):
        shown = np.where(np.abs(values) < 1e100, values, np.nan)
        axes.plot(response.time[: len(values)], shown, label=name, **look, **style)
    set_points = response.set_points(kind)[:, place]
    if not np.isnan(set_points).all():
        axes.step(response.time, set_points, "-.", where="post", color="0.4", label="set point")
    held = np.concatenate([series[0], *series[2:], set_points, [rest]])
    low, high = (end(held[np.abs(held) < 1e100]) for end in (np.min, np.max))
    if high > low:
        reach = np.nan_to_num(series[1]).clip(low - 2 * (high - low), high + 2 * (high - low))
        low, high = reach.min(initial=low), reach.max(initial=high)
        axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
    if (ends := {"input": system.bounds, "state": system.state_range}.get(kind)) is not None:
        bottom, top = axes.set_ylim(axes.get_ylim())
        for end in rest + ends[:, place]:
            if bottom <= end <= top:
                axes.axhline(end, color="0.5", linestyle=":", label="limit")
    axes.set(title=f"{signal.label} ({kind})", xlabel=time_label(system), ylabel=signal.unit)
    axes.ticklabel_format(scilimits=(-3, 6), useOffset=False)
    axes.locator_params(axis="x", nbins=4)
    settled = (
        settling_times(response.time, series[0][:, None], series[0][-1:]) if len(series[0]) else [0]
    )
    if 0 < (end := 4 * settled[0]) < response.time[-1]:
        axes.set_xlim(-0.04 * end, end)


def response_cells(response: Response, labels: Sequence[str] | None = None) -> pd.DataFrame:
    """The summary's rows for the signals that the figure shows."""
    summary, lines = response.summary().set_index(["kind", "signal"]), []
    for kind, place in chosen_signals(response, labels):
        label = signals_of(response.system, kind)[place].label
        for row in summary.loc[[(kind, label)]].to_dict("records"):
            figures = {key.replace("_", " "): value for key, value in list(row.items())[2:]}
            cells = {key: plain(value) for key, value in figures.items()}
            if not cells["settling time"] and not response.is_noise_alone:
                cells["settling time"] = "not settled"
            lines.append({"signal": label, "unit": row["unit"], "loop": row["loop"], **cells})
    return table(lines)


def response_caption(response: Response) -> str:
    system = response.system
    sentences = [
        *([f"This run breaks {broken}."] if (broken := response.broken_bound) else []),
        f"Times are in {time_unit_of(system)}.",
        "A signal has settled once it stays within 2% of its largest distance from its end: zero, "
        "or after a step its last value.",
    ]
    if system.is_noisy:
        sentences.append("That is judged with the noise turned off.")
    sentences.append("A slow one may need more steps. Effort is the integral of the square.")
    if system.equations is not None:
        sentences.append("Peak and effort count from the operating point. All else is absolute.")
    elif system.operating_point is not None:
        sentences.append(
            "The figure shows absolute inputs. The table counts from the operating point."
        )
    if not response.has_reference and not np.isnan(response.cost):
        costs = "; ".join(f"{name} {loop.cost:.4g}" for name, loop in response.loops.items())
        sentences.append(f"The cost of this run: {costs}.")
    return " ".join(sentences)
