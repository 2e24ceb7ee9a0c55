"""Variants and peak gains in the closing text, and one table and one figure of every variant."""

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from graphlqr.numerics.rounding import rounded
from graphlqr.problem import VARIANT
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item, table
from graphlqr.reporting.measure import measure_title
from graphlqr.reporting.statistics import median, number
from graphlqr.reporting.style import COLOURS, MARKERS

_AMPLIFIES = 1.02
"""The string gain from which the closing text speaks of it."""


def listed_plants(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the nominal plant and of its variants, by name. Empty if it has no variants."""
    if not (rows["condition"] == VARIANT).any():
        return rows.iloc[:0]
    listed = rows[rows["condition"].isin(["nominal", "other", VARIANT])]
    return listed.assign(variant=listed["variant"].fillna("nominal"))


def variant_lines(rows: pd.DataFrame) -> list[dict[str, str]]:
    """A line for each plant, with medians over the realizations."""
    lines = []
    for name, own in rows.groupby("variant", sort=False):
        lines.append(
            {
                "plant": str(name),
                "score": number(median(own["score"])),
                "nominal design": number(median(own["nominal_design_score"])),
                "H∞ norm": _upper(own["hinf_norm"].max()),
                "damping": number(median(own["damping_ratio"])),
                "nominal design's": number(median(own["nominal_design_damping"])),
                "certified": f"{own['certified'].sum()} of {len(own)}",
            }
        )
    return lines


def worst_sentence(rows: pd.DataFrame) -> str:
    """The verdict on all listed plants. A plant with no score counts as the worst."""
    scores = rows.groupby("variant", sort=False)["score"].agg(median)
    name, proved = scores.fillna(math.inf).idxmax(), rows["certified"].sum()
    said = f"{proved} of {len(rows)} loops are certified"
    if proved == len(rows):
        said = "all are certified"
    worst = "has no score" if math.isnan(scores[name]) else f"scores {number(scores[name])}"
    return f"Over {len(scores)} plants, {said}, and the worst ({name}) {worst}."


def _upper(norm: float) -> str:
    return f"{rounded(norm, 5, ROUND_CEILING):.5g}" if math.isfinite(norm) else number(norm)


def peak_lines(config: dict[str, Any], rows: pd.DataFrame) -> list[str]:
    lines, norms, growth = [], rows["hinf_norm"], rows["string_gain"].max()
    if np.isfinite(norms).all():
        lines.append(f"Proved: the H∞ norm from the disturbance is at most {_upper(norms.max())}.")
    elif config.get("cost") == "hinf" or config.get("hinf_bound"):
        lines.append("Not proved: any bound on the H∞ norm.")
    if (bound := config.get("hinf_bound")) and norms.max() > bound:
        lines.append(f"Warning: that is above hinf_bound={bound:g}.")
    if growth > (bound := config.get("string_bound") or _AMPLIFIES):
        advice = (
            "" if config.get("string_bound") else " string_bound=1.01 asks for one that does not."
        )
        lines.append(
            f"Warning: this design amplifies a disturbance along the string, up to {growth:.3g} "
            f"times near the operating point.{advice}"
        )
    elif config.get("string_bound") and growth > 0:
        lines.append(f"Along the string a disturbance grows {growth:.4g} times, within {bound:g}.")
    return lines


def variant_items(sweep: Collection) -> Iterator[Item]:
    runs = {k: listed_plants(rows) for k, rows in sweep.results.groupby("label", sort=False)}
    runs = {str(label): rows for label, rows in runs.items() if len(rows)}
    if not runs:
        return
    lines = [
        {"run": label if len(runs) > 1 else "", **line}
        for label, rows in runs.items()
        for line in variant_lines(rows)
    ]
    notes = dict.fromkeys(note for rows in runs.values() for note in rows["variants_note"].dropna())
    title = measure_title(pd.concat(runs.values()))
    caption = (
        f"The score is {title}, on each plant. The nominal design is the same controller, made for "
        f"the nominal plant alone. Damping is the least ratio of any mode. {' '.join(notes)}"
    )
    yield Item("variants", "Every variant", caption, table(lines))
    yield Item(
        "variants", "", "A cross at the edge marks a loop that does not settle.", _figure(runs)
    )


def _figure(runs: dict[str, pd.DataFrame]) -> Figure:
    names = list(dict.fromkeys(name for rows in runs.values() for name in rows["variant"]))
    figure = Figure(figsize=(7, 1.3 + 0.22 * len(names)))
    axes = figure.subplots()
    for index, (label, rows) in enumerate(runs.items()):
        plants = rows.groupby("variant", sort=False)
        for column, suffix, fill in (
            ("score", "", "full"),
            ("nominal_design_score", ", nominal design", "none"),
        ):
            scores = plants[column].agg(median).reindex(names).to_numpy(float)
            if np.isnan(scores).all():
                continue
            colour = COLOURS[(2 * index + bool(suffix)) % len(COLOURS)]
            style: dict[str, Any] = {
                "marker": MARKERS[index % len(MARKERS)],
                "fillstyle": fill,
                "color": colour,
            }
            axes.plot(scores, range(len(names)), linestyle="", label=label + suffix, **style)
            unsettled, edge = np.flatnonzero(np.isinf(scores)), axes.get_yaxis_transform()
            axes.plot(
                np.ones(len(unsettled)), unsettled, "x", color=colour, transform=edge, clip_on=False
            )
    axes.set(
        xlabel="score", yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5)
    )
    if axes.get_xlim()[1] > 10:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(LogFormatter())
        axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 0.4)))
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside upper center", ncols=2)
    return figure
