"""Every controller ranked on each system, and cost against communication."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item, file_name, table
from graphlqr.reporting.statistics import median, median_interval, number, percent, span
from graphlqr.reporting.style import COLOURS, MARKERS, log_scale
from graphlqr.reporting.true_plant import broken_cells, rival_cells


def leaderboard(sweep: Collection) -> Iterator[Item]:
    system = sweep.setting("system.case").fillna(sweep.setting("system.name"))
    system += sweep.results["run"].map({run: _setting(own) for run, own in sweep.configs.items()})
    design = sweep.results["run"].map({run: _design(own) for run, own in sweep.configs.items()})
    rows = sweep.results.assign(system=system, design=design)
    systems = list(rows.groupby("system", sort=False))
    figure = Figure(figsize=(3.2 * len(systems) + 1.6, 3.6))
    panels = figure.subplots(1, len(systems), squeeze=False)[0]
    for (name, own), axes in zip(systems, panels, strict=True):
        lines = [_line(run) for _, run in own.groupby("run", sort=False)]
        ranked = [cells for _, cells in sorted(lines, key=lambda line: line[0])]
        if "open_loop" not in set(own["controller"]):
            idle = own.loc[own["condition"] == "nominal", "open_loop_score"]
            ranked.append({"controller": "open loop", "cost": number(median(idle))})
        epsilon = own["epsilon"].max()
        relative = (own.loc[own["epsilon"] == epsilon, "condition"] == "relative").any()
        error = f"±{100 * epsilon:g}% of each entry" if relative else f"at distance {epsilon:g}"
        caption = (
            f"Medians over {own['realization'].nunique()} realizations. Messages are the numbers "
            "that cross a link in one step. Design time is in CPU seconds."
        ) + ("" if pd.isna(epsilon) else f" The model error is {error}.")
        yield Item(f"leaderboard_{file_name(name)}", f"Leaderboard: {name}", caption, table(ranked))
        _scatter(axes, own[own["condition"] == "nominal"], list(rows["design"].unique()))
        axes.set_title(name)
    panels[0].set_ylabel("cost above the optimum, %")
    entries: dict[str, Any] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(list(entries.values()), list(entries), loc="outside right center")
    caption = (
        "Distributed controllers only, and none that breaks bounds in over 1% of the runs. A line "
        "joins one design at different numbers of hops."
    )
    yield Item("cost_against_communication", "Cost against communication", caption, figure)


def _setting(config: dict[str, Any]) -> str:
    keys = {"limit": "plant.actuator_limit", "delay": "network.delay"}
    given = "".join(f", {word} {config[key]}" for word, key in keys.items() if config.get(key))
    return f", nonlinear{given}" if config.get("system.nonlinear") else given


def _design(config: dict[str, Any]) -> str:
    words = [config["controller.name"]]
    words += [option for option in ("directed", "late") if config.get(f"controller.{option}")]
    if config.get("controller.under_limit") is False and config.get("plant.actuator_limit"):
        words.append("clipped")
    return " ".join(words) + (
        f" + {config['penalty.name']}" if config["penalty.name"] != "none" else ""
    )


def _line(rows: pd.DataFrame) -> tuple[tuple[bool, float], dict[str, str]]:
    """Its rank and its cells. One that breaks bounds in over 1% of the runs ranks last."""
    nominal = rows[rows["condition"] == "nominal"]
    moved = rows[rows["epsilon"] == rows["epsilon"].max()]
    cost, hops = median(nominal["score"]), nominal["hops"].max()

    def count(column: str) -> str:
        return "" if pd.isna(value := median(nominal[column])) else f"{value:,.0f}"

    rank = bool(nominal["violation_fraction"].mean() > 0.01), np.inf if np.isnan(cost) else cost
    return rank, {
        "controller": rows["design"].iloc[0],
        "hops": "" if np.isnan(cost) else "all" if pd.isna(hops) else str(hops),
        "cost": number(cost),
        "95% interval": span(*median_interval(nominal["score"])),
        **broken_cells(nominal),
        **rival_cells(nominal),
        "long run": number(median(nominal["long_run_cost"])),
        "messages": count("messages"),
        "parameters": count("parameters"),
        "design time": f"{median(nominal['design_seconds']):.2f}",
        "time per step": "" if pd.isna(step := nominal["step_seconds"].max()) else f"{step:.2g} s",
        "certified": percent(nominal["certified"].mean()),
        "region": number(
            median(nominal["scaled_region"].where(nominal["certificate"].fillna("") == "sectors"))
        ),
        "fails at": number(median(nominal["nearest_failure"])),
        "cost under model error": number(median(moved["score"])),
        "stable under it": percent(moved["stable_fraction"].mean()),
        "failed": str((nominal["status"] != "ok").sum() or ""),
    }


def _scatter(axes: Axes, rows: pd.DataFrame, designs: list[str]) -> None:
    talking = rows[(rows["messages"].fillna(0) > 0) & ~(rows["violation_fraction"] > 0.01)]
    for design, own in talking.groupby("design", sort=False):
        points = own.groupby("run")[["messages", "score"]].agg(median).sort_values("messages")
        index = designs.index(design)
        look: dict[str, Any] = {
            "color": COLOURS[index % len(COLOURS)],
            "marker": MARKERS[index // len(COLOURS)],
        }
        excess = 100 * (points["score"] - 1)
        axes.plot(points["messages"], excess, label=design, markersize=6, linewidth=0.8, **look)
    axes.set_xlabel("messages per step")
    if len(talking):
        log_scale(axes.yaxis)
