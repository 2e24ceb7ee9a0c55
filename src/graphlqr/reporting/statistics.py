"""Robust summaries. A diverged or unsolved realization is an infinite cost, never dropped."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from graphlqr.runs.results import CONDITION

FEWEST = 6
"""For an interval. Even the whole range of five values holds the median only 94% of the time."""


def scored(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows as statistics take them. With no working controller, nothing was stable."""
    unsolved = rows["status"].str.startswith("no solution").astype(bool)
    untrained = rows["engine"].notna() & rows["validation_cost"].isna()
    return rows.assign(
        normalized_cost=rows["normalized_cost"].mask(
            unsolved | (rows["status"] == "diverged"), np.inf
        ),
        score=rows["score"].mask(unsolved | (rows["status"] == "diverged"), np.inf),
        long_run_cost=rows["long_run_cost"].mask(unsolved | untrained, np.inf),
        **{
            share: rows[share].mask(unsolved | untrained, 0.0)
            for share in ("stable_fraction", "paper_stable_fraction")
        },
    )


def uncontrolled(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each test among these, with the open loop's cost in place of the controller's."""
    known = rows.dropna(subset="normalized_open_loop")
    tests = known.drop_duplicates(["realization", "draw", "system", *CONDITION])
    return tests.assign(
        normalized_cost=tests["normalized_open_loop"], score=tests["open_loop_score"]
    )


def values_of(column: Any) -> np.ndarray:
    return np.asarray(pd.Series(column).dropna(), dtype=float)


def quantile(column: Any, share: float) -> float:
    """Interpolated where the neighbours are finite, and infinite if either is."""
    values = values_of(column)
    if not len(values):
        return math.nan
    low, high = (np.quantile(values, share, method=side) for side in ("lower", "higher"))
    if not np.isfinite([low, high]).all():
        return float(high if np.isinf(high) else low)
    return float(low + (high - low) * (share * (len(values) - 1) % 1))


def median(column: Any) -> float:
    return quantile(column, 0.5)


def deviation(column: Any) -> float:
    """The standard deviation, which is what the paper reports as its spread."""
    values = values_of(column)
    if len(values) < 2:
        return math.nan
    with np.errstate(over="ignore"):
        return float(values.std(ddof=1)) if np.isfinite(values).all() else math.inf


def median_interval(column: Any) -> tuple[float, float]:
    """The 95% percentile-bootstrap interval of the median, from 2,000 seeded resamples."""
    values = values_of(column)
    if len(values) < FEWEST:
        return math.nan, math.nan
    rng = np.random.default_rng(0)
    with np.errstate(invalid="ignore"):
        medians = [np.median(rng.choice(values, (200, len(values))), axis=1) for _ in range(10)]
    return quantile(np.concatenate(medians), 0.025), quantile(np.concatenate(medians), 0.975)


def number(value: float, digits: int = 3) -> str:
    if pd.isna(value):
        return ""
    if value and not 10.0 ** (1 - digits) <= abs(value) < 1e4:
        return f"{value:.2g}"
    return f"{value:.{digits if abs(value) < 100 else 0}f}"


def plain(value: float) -> str:
    """Three digits, with an exponent only where the number would be long without."""
    if pd.isna(value):
        return ""
    return f"{float(f'{value:.3g}'):,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value + 0.0:.3g}"


def span(low: float, high: float, digits: int = 3) -> str:
    return "" if pd.isna(low) else f"{number(low, digits)} to {number(high, digits)}"


def percent(share: float) -> str:
    """Never rounds up to 100%, nor down to 0%."""
    if pd.isna(share):
        return ""
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"


def by_condition(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of each test condition, with its name in words."""
    for values, group in rows.groupby(CONDITION, dropna=False, sort=False):
        kind, epsilon, lost, dropped, nodes = values
        names = {
            "nominal": "nominal",
            "perturbed": f"model error {epsilon:g}",
            "relative": f"entries within ±{100 * epsilon:g}%",
            "redrawn": f"new eigenvalues, and model error {epsilon:g}",
            "lost_links": f"{100 * lost:g}% of links lost",
            "lost_packets": f"{100 * dropped:g}% of packets lost",
        }
        yield names.get(kind, f"{kind} system, {nodes:,} nodes"), group
