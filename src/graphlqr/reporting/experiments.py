"""The tables and figures of the paper's five experiments."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from graphlqr.reporting import published
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item, cost_cells, file_name, table
from graphlqr.reporting.overview import paired_difference
from graphlqr.reporting.run_figure import draw_norms
from graphlqr.reporting.statistics import (
    median,
    median_interval,
    number,
    percent,
    span,
    uncontrolled,
)
from graphlqr.reporting.style import COLOURS, MARKERS, log_scale

_SCALES = "The paper divides by its SDP bound; the last column converts that to our scale."
_LEVELS = {
    "perturbed": "distance ε",
    "redrawn": "noise ε, added to new eigenvalues",
    "relative": "share ε of each entry",
}


def _nominal(sweep: Collection, **settings: str) -> pd.DataFrame:
    """The nominal rows with a column for each named key, labelled by whatever else varies."""
    labels = {name: sweep.label(name, without=tuple(settings.values())) for name in sweep.runs}
    columns = {name: sweep.setting(key) for name, key in settings.items()}
    rows = sweep.results.assign(**columns, label=sweep.results["run"].map(labels))
    return rows[rows["condition"] == "nominal"]


def hyperparameters(sweep: Collection) -> Iterator[Item]:
    keys = {"features": "controller.features", "taps": "controller.taps"}
    rows = _nominal(sweep, rate="trainer.learning_rate", **keys)
    for key in keys:
        rows = rows.assign(**{key: rows[key].map(lambda value: str(value).removesuffix(".0"))})
    for label, own in rows.groupby("label", sort=False):
        lines = []
        for (features, taps), cell in own.groupby(list(keys), sort=False):
            validation = cell.pivot(index="realization", columns="run", values="validation_cost")
            validation = validation.fillna(np.inf)
            relative = validation.div(validation.min(axis=1), axis=0).apply(median)
            chosen = cell[cell["run"] == relative.fillna(np.inf).idxmin()]
            paper = published.HYPERPARAMETERS.get(label, {}).get(f"{features}×{taps}")
            lines.append(
                {"features": features, "taps": "" if taps in ("None", "nan") else taps}
                | {"rate": chosen["rate"].iloc[0], **cost_cells(chosen["normalized_cost"])}
                | published.cells(paper)
            )
        lines.append({"features": "open loop", **cost_cells(uncontrolled(own)["normalized_cost"])})
        caption = f"Test cost at the learning rate with the lowest validation cost. {_SCALES}"
        name = f"hyperparameters_{file_name(label)}"
        yield Item(name, f"Hyperparameters: {label}", caption, table(lines))


def comparison(sweep: Collection) -> Iterator[Item]:
    runs = dict(list(_nominal(sweep).groupby("label", sort=False)))
    lines = []
    for label, rows in sorted(runs.items(), key=lambda item: median(item[1]["normalized_cost"])):
        name = rows["controller"].iloc[0]
        count = published.PARAMETERS.get(name)
        lines.append(
            {"controller": label, "parameters": f"{median(rows['parameters']):,.0f}"}
            | {
                "paper's count": f"{count:,}" if count else "",
                **cost_cells(rows["normalized_cost"]),
            }
            | {"failed": str((rows["status"] != "ok").sum() or "")}
            | published.cells(published.COMPARISON.get(name))
        )
    if "open_loop" not in set(sweep.results["controller"]):
        idle = uncontrolled(_nominal(sweep))["normalized_cost"]
        lines.append({"controller": "open loop", **cost_cells(idle)})
    yield Item("comparison", "The controllers compared", _SCALES, table(lines))
    if "gnn" in runs and len(runs) > 1:
        gaps = (
            {"controller": label, **paired_difference(rows, runs["gnn"], "normalized_cost")}
            for label, rows in runs.items()
            if label != "gnn"
        )
        caption = "Each controller's cost minus the GNN's, on the same system and test states."
        yield Item("against_gnn", "Against the GNN", caption, table(gaps))


def open_loop(sweep: Collection) -> Iterator[Item]:
    rows = _nominal(sweep, norm="system.a_norm").dropna(subset="norm")
    shown = rows[rows["norm"].isin([0.995, 1.01])].drop_duplicates("norm")
    if len(shown):
        figure = Figure(figsize=(8, 3))
        panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
        for axes, name, norm in zip(panels, shown["run"], shown["norm"], strict=True):
            draw_norms(axes, sweep.runs[name])
            axes.set_title(f"‖A‖ = {norm:g}")
        caption = "The median over realizations, with the quartiles shaded."
        yield Item("state_norm", "State norm over time", caption, figure)

    free = rows.drop_duplicates(["system", "realization"])
    several = free.groupby("norm")["label"].nunique().max() > 1
    names = "open loop, as " + free["label"] if several else "open loop"
    free = free.assign(label=names, normalized_cost=free["normalized_open_loop"], status="ok")
    both = pd.concat([rows, free])
    figure = Figure(figsize=(5, 3))
    _lines(axes := figure.subplots(), both, "norm", "normalized_cost", median)
    axes.set(xlabel="‖A‖", ylabel="cost ÷ bound")
    axes.legend()
    yield Item("cost_against_norm", "Cost against ‖A‖", "Medians, with 95% intervals.", figure)
    lines = (
        {"‖A‖": f"{norm:g}", "controller": label, **cost_cells(own["normalized_cost"])}
        | ({} if label.startswith("open loop") else _stability_cells(own))
        | published.cells(published.OPEN_LOOP.get(label) if norm == 0.995 else None)
        for (norm, label), own in both.groupby(["norm", "label"])
    )
    caption = f"The paper gives numbers at 0.995 only. {_SCALES}"
    yield Item("open_loop", "With and without control", caption, table(lines))


def unknown_system(sweep: Collection) -> Iterator[Item]:
    rows = sweep.results.assign(penalty=sweep.setting("penalty.name"))
    kinds = [kind for kind in _LEVELS if (rows["condition"] == kind).any()]
    if not kinds:
        return
    rows, relative = rows[rows["condition"] == kinds[0]], kinds[0] == "relative"
    figure = Figure(figsize=(10, 3.3))
    panels = figure.subplots(1, 3)
    _lines(panels[0], rows, "epsilon", "paper_stable_fraction", np.mean)
    _lines(panels[1], rows, "epsilon", "cost_change", median)
    _lines(panels[2], rows, "epsilon", "deviation", median)
    _lines(panels[2], rows, "epsilon", "deviation_bound", median, linestyle="--", marker="")
    titles = (
        "stable share, by the paper's rule",
        "relative cost change",
        "deviation (solid) and its bound (dashed)",
    )
    for axes, title in zip(panels, titles, strict=True):
        axes.set(xlabel=_LEVELS[kinds[0]], title=title)
        log_scale(axes.xaxis)
        if axes is not panels[0]:
            log_scale(axes.yaxis)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    caption = (
        "The cost change is among stable trajectories. The deviation is the largest "
        "‖X(t) − X̂(t)‖ ÷ ‖X(0)‖ over time and test states; the bound is the theorem's at that time."
    )
    yield Item("unknown_system", "Unknown system matrices", caption, figure)

    lines = []
    for (label, epsilon), own in rows.groupby(["label", "epsilon"], sort=False):
        # The paper's figures are for distances.
        design = ("", "") if relative else (own["controller"].iloc[0], own["penalty"].iloc[0])
        level = f"±{100 * epsilon:g}%" if relative else f"{epsilon:g}"
        lines.append(
            {"controller": label, "ε": level, **_stability_cells(own)}
            | {"paper's stable": published.STABLE_SHARE.get(design, {}).get(epsilon, "")}
            | {"cost change": number(median(own["cost_change"]), 4)}
            | {"paper's change": published.COST_CHANGE.get(design, "")}
            | {"deviation": number(median(own["deviation"]))}
            | {"bound": number(median(own["deviation_bound"])), "ξ": number(median(own["xi"]), 2)}
            | {"cost": number(median(own["normalized_cost"]))}
            | {"open loop": number(median(own["normalized_open_loop"]))}
        )
    caption = (
        "Shares, and medians over realizations. The paper's entries are those that its text states."
    )
    yield Item("unknown_system", "Unknown system matrices, in numbers", caption, table(lines))


def scalability(sweep: Collection) -> Iterator[Item]:
    rows = sweep.results[sweep.results["condition"].isin(["fresh", "matched"])]
    if rows.empty:
        return
    kinds = list(rows.groupby("condition"))
    figure = Figure(figsize=(9, 5.5))
    panels = figure.subplots(2, len(kinds), sharex=True, squeeze=False)
    for (kind, own), (top, bottom) in zip(kinds, panels.T, strict=True):
        _lines(top, own, "nodes", "normalized_stable_cost", median)
        free = own.groupby("nodes")["normalized_open_loop"].agg(median)
        top.plot(free.index.to_numpy(int), free, ":", color="0.4", label="open loop, all systems")
        _lines(bottom, own, "nodes", "paper_stable_fraction", np.mean)
        top.set(title=f"{kind} systems", ylabel="cost ÷ bound, where stable")
        bottom.set(xlabel="nodes", ylabel="stable share, by the paper's rule")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")
    caption = (
        "A fresh system has new eigenvalues of A and B. A matched one keeps the training system's "
        "functions a(λ) and b(λ) on a new graph. The paper plots this and gives no numbers."
    )
    yield Item("scalability", "Trained on one system, tested on others", caption, figure)
    lines = (
        {"systems": kind, "controller": label, "nodes": nodes, **_stability_cells(own)}
        | {"cost where stable": number(median(own["normalized_stable_cost"]))}
        | {"95% interval": span(*median_interval(own["normalized_stable_cost"]))}
        | {"cost of all": number(median(own["normalized_cost"]))}
        | {"open loop": number(median(own["normalized_open_loop"]))}
        for kind, part in kinds
        for (label, nodes), own in part.groupby(["label", "nodes"], sort=False)
    )
    yield Item("scalability", "Other systems, in numbers", "Medians.", table(lines))


def _stability_cells(rows: pd.DataFrame) -> dict[str, str]:
    return {
        "stable (paper's rule)": percent(rows["paper_stable_fraction"].mean()),
        "settles": percent(rows["stable_fraction"].mean()),
        "radius < 1": percent((rows["spectral_radius"].dropna() < 1).mean()),
        "certified": percent(rows["certified"].mean()),
    }


def _lines(
    axes: Axes, rows: pd.DataFrame, x: str, y: str, statistic: Callable[[Any], Any], **look: Any
) -> None:
    """A line for each label. A median comes with its interval."""
    for index, (label, own) in enumerate(rows.groupby("label", sort=False)):
        groups, colour = own.groupby(x)[y], COLOURS[index % len(COLOURS)]
        values = groups.agg(lambda column: statistic(column))
        places = values.index.to_numpy(float)
        style = {"color": colour, "marker": MARKERS[index % len(MARKERS)], "label": label} | look
        axes.plot(places, values, **style)
        if statistic is median and not look:
            low, high = zip(*(median_interval(column) for _, column in groups), strict=True)
            axes.fill_between(places, low, high, color=colour, alpha=0.12, linewidth=0)
