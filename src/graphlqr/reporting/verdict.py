"""What is proved of a run's loops, in plain words."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR
from typing import Any

import pandas as pd

from graphlqr.numerics.rounding import rounded, safe_rate
from graphlqr.numerics.spectrum import ACCURACY
from graphlqr.problem import LONG_RUN, Baseline
from graphlqr.reporting.statistics import percent
from graphlqr.runs.results import disagreement

_SUMS = " whose conserved sums are zero"
_UNSEEN = ", apart from marginal modes that Q does not see"


def stability_sentence(rows: pd.DataFrame) -> str:
    """Whether these loops are certified, and if not, whether their test states settle."""
    proved, settled = rows["certified"].sum(), rows["stable_fraction"].mean()
    if proved == len(rows):
        return "Certified." if proved == 1 else f"All {proved} loops are certified."
    if proved:
        return f"{proved} of {len(rows)} loops {'is' if proved == 1 else 'are'} certified."
    if "certificate" in rows and (rows["certificate"].fillna("") == "sectors").all():
        region = "A region of attraction is proved"
        if math.isnan(settled):
            return f"{region}."
        if settled == 1:
            return f"{region}, and every test state settles."
        return f"{region}, and {percent(settled)} of the test states settle."
    if rows["stable_fraction"].isna().any():
        return "Not certified."
    if settled == 1:
        return "Not certified, although every test state settles."
    return f"Not certified, and {percent(settled)} of the test states settle."


def verdict(rows: pd.DataFrame) -> list[str]:
    """What is proved of these loops and what is not. A figure is the worst, rounded safely."""
    total, proved, rest = len(rows), rows[rows["certified"]], rows[~rows["certified"]]

    def some(part: pd.DataFrame) -> str:
        return "" if total == 1 else f" for {len(part)} of {total}"

    lines = []
    for scope, part in proved.groupby(proved["certified_scope"].fillna(""), sort=False):
        line = (
            f"Proved{some(part)}: the state converges{'' if 'unseen' in scope else ' to zero'} "
            # The matrices may be a linearisation or a fit, so the claim names them.
            f"from every start of the linear model{_SUMS * ('conserved' in scope)}"
            f"{_UNSEEN * ('unseen' in scope)}, at a rate of "
            f"{safe_rate(part['certified_rate'].max())} per step or better"
        )
        peaks, unit = _in_sizes(part, "scaled_overshoot", "proved_overshoot")
        if peaks.notna().all() and math.isfinite(peaks.max()):
            peak = rounded(peaks.max(), 3, ROUND_CEILING)
            line += f", with its norm never above {peak:.3g} times the initial one{unit}"
        elif peaks.notna().all():
            line += ", though on the way its norm may grow more than 1e308-fold"
        margins, unit = _in_sizes(part, "scaled_margin", "robustness_margin")
        if margins.notna().all():
            margin = rounded(margins.min(), 2, ROUND_FLOOR)
            line += f". It still converges under model error up to {margin:.1e}{unit}"
        notes = "".join(f" {sentence(note)}" for note in part["certificate_note"].dropna().unique())
        lines.append(f"{line}.{notes}")
    in_a_region = rest["certificate"].fillna("") == "sectors"
    for note, part in rest[in_a_region].groupby("certificate_note", sort=False):
        radius = rounded(part["scaled_region"].min(), 3, ROUND_FLOOR)
        kept = " keeps the bounds, and" if part["violation_fraction"].notna().any() else ""
        lines.append(
            f"Proved{some(part)}: left to itself, every start within {radius:.3g} typical sizes of "
            f"the operating point{kept} returns to within 0.01% of that distance. "
            f"{sentence(note)}"
        )
    rest = rest[~in_a_region]
    for note, part in rest.groupby("certificate_note", sort=False):
        is_true = (part["baseline"] == Baseline.LOCAL).all()
        what = "stability" if is_true else "stability from every start"
        lines.append(f"Not proved{some(part)}: {what}. {sentence(note)}")
    regional = rest[rest["region_radius"].notna()]
    for scope, part in regional.groupby(regional["certified_scope"].fillna(""), sort=False):
        radii, unit = _in_sizes(part, "scaled_region", "region_radius")
        lines.append(
            f"Proved{some(part)}: convergence from every initial state of norm up to "
            f"{rounded(radii.min(), 3, ROUND_FLOOR):.3g}{unit}"
            f"{_SUMS * ('conserved' in scope)}{_UNSEEN * ('unseen' in scope)}."
        )
    if len(known := rest[rest["spectral_radius"].notna()]):
        radii = known["spectral_radius"]
        above = (radii > 1 + ACCURACY).sum()
        lines.append(
            "The linearised loop's spectral radius is at most "
            f"{safe_rate(radii.max())}{some(known)}"
            f"{f', and above 1{some(known[radii > 1 + ACCURACY])}' if above else ''}."
        )
    for status, part in rows[rows["status"] != "ok"].groupby("status"):
        lines.append(f"Status{some(part)}: {status}.")
    if message := disagreement(plainly_scored(rows)):
        lines.append(f"Warning: {message}.")
    return lines + undecided(rows)


def plainly_scored(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows whose score is their cost over the horizon or in the long run, and no third one."""
    return rows[rows["baseline"].fillna(Baseline.OPTIMUM).isin([Baseline.OPTIMUM, Baseline.SDP])]


def undecided(rows: pd.DataFrame) -> list[str]:
    """A warning about the scores that are empty because a simulation had to stop."""
    empty = rows["score"].isna() & (rows["aim"] == LONG_RUN) & (rows["status"] == "ok")
    if not empty.any():
        return []
    return [
        f"Warning: in {empty.sum()} of {len(rows)} tests the state had not settled when the "
        "simulation had to stop, so they have no score and no median includes them."
    ]


def _in_sizes(rows: pd.DataFrame, scaled: str, plain: str) -> tuple[pd.Series, str]:
    """A norm over unlike units means little, so the figure in typical sizes comes first."""
    if rows[scaled].isna().any() or rows[scaled].equals(rows[plain]):
        return rows[plain], ""
    return rows[scaled], " (in typical sizes)"


def sentence(note: Any) -> str:
    return f"{note}." if "=" in note.split()[0] else f"{note[0].upper()}{note[1:]}."
