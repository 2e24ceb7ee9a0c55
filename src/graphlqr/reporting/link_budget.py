"""What each further link or entry buys, and the networks that were chosen."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item, table
from graphlqr.reporting.run_figure import node_places
from graphlqr.reporting.statistics import median, number
from graphlqr.reporting.style import COLOURS, log_scale
from graphlqr.runs.run import Run

_PICTURES, _NAMED = 4, 20


def link_budget(sweep: Collection) -> Iterator[Item]:
    rows = sweep.results[sweep.results["condition"] == "nominal"]
    by_run = rows.groupby("run", sort=False)
    points = by_run[["links", "parameters", "score"]].agg(median)
    points = points.sort_values(["parameters", "links"], ascending=False)
    lines = [_line(by_run.get_group(name), point) for name, point in points.iterrows()]
    lines.append({"run": "open loop", "cost": number(median(rows["open_loop_score"]), 4)})
    caption = "A link is one node hearing another. Medians over the realizations."
    yield Item("link_budget", "Cost for each budget", caption, table(lines))
    solved = points.dropna().astype(float).drop_duplicates(["links", "parameters"])
    if solved.empty:
        return

    figure = Figure(figsize=(8, 3.2))
    panels, excess = figure.subplots(1, 2, sharey=True), 100 * (solved["score"] - 1)
    for axes, column, label in zip(panels, solved, ("links", "entries"), strict=False):
        axes.plot(solved[column], excess, marker="o", markersize=4, color=COLOURS[0])
        axes.set_xlabel(label)
    panels[0].set_ylabel("cost above the optimum, %")
    if (excess > 0).all():
        log_scale(panels[0].yaxis)
    yield Item("cost_against_links", "Cost against links", "", figure)

    shown = solved[solved["links"] > 0].drop_duplicates("links").index[::-1]
    if len(shown):
        shown = shown[np.unique(np.geomspace(1, len(shown), _PICTURES).round().astype(int)) - 1]
        figure = Figure(figsize=(2.6 * len(shown), 2.9))
        for axes, name in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
            _draw(axes, sweep.runs[name])
        caption = "Of the first realization. An arrow points to the node that listens."
        yield Item("chosen_networks", "The chosen networks", caption, figure)


def _line(rows: pd.DataFrame, point: pd.Series) -> dict[str, str]:
    def count(value: float) -> str:
        return "" if pd.isna(value) else f"{value:,.0f}"

    return {
        "run": rows["label"].iloc[0],
        "links": count(point["links"]),
        "entries": count(point["parameters"]),
        "cost": number(point["score"], 4),
        "certified": f"{rows['certified'].sum()} of {len(rows)}",
        "failed": str((rows["status"] != "ok").sum() or ""),
    }


def _draw(axes: Axes, run: Run) -> None:
    axes.set_axis_off()
    solved = run.results[run.results["links"].notna()].iloc[0]
    system, pairs = run.system(solved["realization"]), run.weights(solved["realization"])["pairs"]
    points, size = node_places(system, np.arange(system.nodes)), min(30, 1500 / system.nodes)
    look = {"arrowstyle": "-|>", "color": "0.35", "linewidth": 0.6, "mutation_scale": 7}
    # Bent, so that the two directions of a line do not cover each other.
    look["connectionstyle"] = "arc3,rad=0.12"
    for listener, source in pairs.T:
        if listener != source:
            axes.annotate("", points[listener], points[source], arrowprops=look)
    axes.scatter(points[:, 0], points[:, 1], s=size, zorder=3, color=COLOURS[0])
    for name, point in zip(system.node_names(), points, strict=True):
        if system.nodes <= _NAMED:
            offset: dict[str, Any] = {"xytext": (3, 3), "textcoords": "offset points"}
            axes.annotate(name, point, fontsize=7, parse_math=False, **offset)
    axes.margins(0.12)
    axes.set_title(f"links {solved['links']:,}, cost {solved['score']:.4f}")
