"""The columns of ``results.csv``, and tables as CSV."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from graphlqr.files import to_csv as to_csv

_INTEGER, _REAL, _TEXT = "Int64", "float64", "string"
COLUMNS = {
    "realization": _INTEGER,
    "controller": _TEXT,
    "test": _INTEGER,
    "condition": _TEXT,
    "epsilon": _REAL,
    "link_failure": _REAL,
    "draw": _INTEGER,
    **dict.fromkeys(("nodes", "parameters", "hops", "messages"), _INTEGER),
    **dict.fromkeys(("cost", "optimal_cost", "bound", "normalized_cost"), _REAL),
    **dict.fromkeys(("normalized_open_loop", "stable_fraction", "normalized_stable_cost"), _REAL),
    **dict.fromkeys(("cost_change", "deviation", "deviation_bound", "uniform_bound"), _REAL),
    **dict.fromkeys(("distance", "xi_change_bound", "xi", "state_gain", "input_gain"), _REAL),
    **dict.fromkeys(("filter_size", "filter_lipschitz", "spectral_radius"), _REAL),
    "certified": "bool",
    **dict.fromkeys(("certified_rate", "robustness_margin", "region_radius"), _REAL),
    **dict.fromkeys(("certificate", "certificate_note", "engine"), _TEXT),
    "validation_cost": _REAL,
    **dict.fromkeys(("best_update", "failed_updates"), _INTEGER),
    "system": _TEXT,
    "status": _TEXT,
    **dict.fromkeys(("long_run_cost", "paper_stable_fraction"), _REAL),
    "certified_scope": _TEXT,
    **dict.fromkeys(("scaled_margin", "scaled_region"), _REAL),
    **dict.fromkeys(("damping_ratio", "damping_frequency"), _REAL),
    **dict.fromkeys(("gain_margin_up", "gain_margin_down", "phase_margin", "delay_margin"), _REAL),
    **dict.fromkeys(("packet_loss", "step_peak", "step_offset"), _REAL),
    **dict.fromkeys(("proved_overshoot", "scaled_overshoot"), _REAL),
    "links": _INTEGER,
    **dict.fromkeys(("unlimited_ratio", "optimum_gap", "step_seconds"), _REAL),
    **dict.fromkeys(("score", "open_loop_score"), _REAL),
    **dict.fromkeys(("aim", "baseline", "design_note"), _TEXT),
    **dict.fromkeys(("violation_fraction", "worst_violation"), _REAL),
    "worst_bound": _TEXT,
    **dict.fromkeys(("linearised_score", "linearised_violation_fraction"), _REAL),
    **dict.fromkeys(("linear_score", "linear_violation_fraction"), _REAL),
    **dict.fromkeys(("optimum_violation_fraction", "open_loop_violation_fraction"), _REAL),
    **dict.fromkeys(("nearest_failure", "integration_error"), _REAL),
    **dict.fromkeys(("variant", "variants_note"), _TEXT),
    **dict.fromkeys(("nominal_design_score", "nominal_design_damping"), _REAL),
    **dict.fromkeys(("hinf_norm", "string_gain"), _REAL),
}
CONDITION = ["condition", "epsilon", "link_failure", "packet_loss", "nodes"]
"""The columns that say what a row was tested on."""


def has_failed(status: str) -> bool:
    """Whether a row has no working controller, and so an infinite score."""
    return status.startswith(("no solution", "diverged"))


def results_table(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=list(COLUMNS)).astype(COLUMNS)


def at_odds(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows whose long run costs over 5% more or less than the horizon suggests."""
    short, long = (rows[name].astype(float) for name in ("normalized_cost", "long_run_cost"))
    return rows[(long > 1.05 * short) | (short > 1.05 * long)]


def disagreement(rows: pd.DataFrame) -> str | None:
    apart = at_odds(rows)
    if apart.empty:
        return None
    short, long = (
        apart[name].astype(float).quantile(0.5, "higher")
        for name in ("normalized_cost", "long_run_cost")
    )
    where = f"for {len(apart)} of {len(rows)} realizations (medians), " if len(rows) > 1 else ""
    outcome = f"costs {long:.4g} times the optimum" if long < math.inf else "does not settle"
    return (
        f"the horizon does not tell the whole story: {where}the loop scores {short:.4g} on the "
        f"test states over the horizon, but over an unending run it {outcome}"
    )


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A nested config with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat
