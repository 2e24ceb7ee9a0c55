"""What the scores in a table are ratios of, in words."""

import math

import pandas as pd

from graphlqr.problem import LONG_RUN, Baseline
from graphlqr.reporting.statistics import median, number
from graphlqr.reporting.true_plant import broken_cells

_BASELINES = {
    Baseline.OPTIMUM: "the centralised optimum",
    Baseline.SDP: "the SDP bound",
    Baseline.STATIONARY: "the stationary centralised optimum",
    Baseline.INTEGRATING: "the centralised optimum with integrators",
    Baseline.CLIPPED: "the clipped centralised design with integrators",
    Baseline.LOCAL: "the best centralised inputs found",
    Baseline.STATE_FEEDBACK: "the least H∞ norm found for a centralised gain on the whole state",
}


def measures(rows: pd.DataFrame) -> list[str]:
    """Each kind of score among these rows, as what it divides by. Only like ones compare."""
    kinds = rows[["aim", "baseline"]].dropna().drop_duplicates()
    words = []
    for aim, baseline in kinds.itertuples(index=False):
        span = " over an unending run" if aim == LONG_RUN else ""
        words.append(_BASELINES.get(baseline, baseline) + span)
    return words


def measure_title(rows: pd.DataFrame) -> str:
    kinds = measures(rows) or [_BASELINES[Baseline.OPTIMUM]]
    return f"cost ÷ {kinds[0] if len(kinds) == 1 else 'the baseline that each row is against'}"


def cost_sentence(rows: pd.DataFrame) -> str:
    """How the median score compares with its baseline; empty if there is no score."""
    score, baseline = median(rows["score"]), " or ".join(measures(rows))
    if rows["violation_fraction"].max() > 0:
        baseline += " within the bounds"
    who = "It costs" if len(rows) == 1 else f"At the median of {len(rows)} tests it costs"
    if 1 - 1e-9 <= score < 2:
        return f"{who} {abs(score - 1):.2%} more than {baseline}."
    if 0.5 < score < 1:
        return f"{who} {1 - score:.2%} less than {baseline}."
    if math.isfinite(score):
        return f"{who} {score:.3g} times as much as {baseline}."
    if score == math.inf and (rows["aim"] == LONG_RUN).any():
        return f"{who} infinitely much over an unending run: the loop does not settle."
    return ""


def beside_the_score(rows: pd.DataFrame, table: pd.DataFrame) -> dict[str, str]:
    """The cells that a ``table`` needs beside these rows' score: those that do not repeat it."""
    known = table[table["aim"].notna() & (table["baseline"] != Baseline.LOCAL)]
    cells = broken_cells(rows)
    for name, column in (("horizon", "normalized_cost"), ("long run", "long_run_cost")):
        if not known[column].equals(known["score"]):
            cells[name] = number(median(rows[column]))
    if len(measures(table)) > 1:
        cells["against"] = "; ".join(measures(rows))
    return cells
