"""What is proved of a run's loops, in plain words."""

from typing import Any

import pandas as pd

from graphlqr.reporting.statistics import median
from graphlqr.runs.results import disagreement

_CLAIMS = {
    "": "the state converges to zero from everywhere",
    "conserved": "the state converges to zero from every state whose conserved sums are zero",
    "unseen": "the state converges from everywhere, apart from marginal modes that Q does not see",
    "conserved+unseen": "the state converges from every state whose conserved sums are zero, apart "
    "from marginal modes that Q does not see",
}


def verdict(rows: pd.DataFrame) -> list[str]:
    """What is proved of these loops and what is not."""
    total, proved, rest = len(rows), rows[rows["certified"]], rows[~rows["certified"]]

    def some(part: pd.DataFrame) -> str:
        return "" if total == 1 else f" for {len(part)} of {total}"

    lines = []
    for scope, part in proved.groupby(proved["certified_scope"].fillna(""), sort=False):
        line = (
            f"Proved{some(part)}: {_CLAIMS[scope]}, at a rate of "
            f"{part['certified_rate'].max():.6f} per step or better"
        )
        margins, unit = _in_sizes(part, "scaled_margin", "robustness_margin")
        if margins.notna().all():
            line += f", and still does under model error up to {margins.min():.1e}{unit}"
        notes = "".join(f" {sentence(note)}" for note in part["certificate_note"].dropna().unique())
        lines.append(f"{line}.{notes}")
    for note, part in rest.groupby("certificate_note", sort=False):
        lines.append(f"Not proved{some(part)}: stability from everywhere. {sentence(note)}")
    regional = rest[rest["region_radius"].notna()]
    if len(regional):
        radii, unit = _in_sizes(regional, "scaled_region", "region_radius")
        lines.append(
            f"Proved{some(regional)}: convergence from every initial state of norm up to "
            f"{median(radii):.3g}{unit}{' (the median)' * (len(regional) > 1)}."
        )
    radii = rest["spectral_radius"].dropna()
    if len(radii):
        unstable = f"; it is 1 or more for {(radii >= 1).sum()}" if len(radii) > 1 else ""
        lines.append(
            f"The linearised loop's spectral radius is {median(radii):.6f}"
            f"{' (the median)' * (len(radii) > 1)}{unstable}."
        )
    for status, part in rows[rows["status"] != "ok"].groupby("status"):
        lines.append(f"Status{some(part)}: {status}.")
    if message := disagreement(rows):
        lines.append(f"Warning: {message}.")
    return lines


def _in_sizes(rows: pd.DataFrame, scaled: str, plain: str) -> tuple[pd.Series, str]:
    """A norm over unlike units means little, so the figure in typical sizes comes first."""
    if rows[scaled].isna().all() or rows[scaled].equals(rows[plain]):
        return rows[plain], ""
    return rows[scaled], " (in typical sizes)"


def sentence(note: Any) -> str:
    return f"{note}." if "=" in note.split()[0] else f"{note[0].upper()}{note[1:]}."
