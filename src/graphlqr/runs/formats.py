"""The version of the run folder, and reading older ones as today's."""

import math
import re
from collections.abc import Mapping
from typing import Any

from graphlqr.moved import current
from graphlqr.problem import HORIZON, LONG_RUN, Baseline
from graphlqr.runs.results import flattened, has_failed

FORMAT = 3

# These say how a job runs, not what it computes, so they may change when it resumes.
# ``margins`` only fills further columns.
INCIDENTAL = re.compile(
    r"shards?|threads|reuse|margins|figure|"
    r"logger\..*|bound\.cache|trainer\.(stack|memory_mb|enable_progress_bar|profiler)"
)
_BUDGETS = ("controller.links", "controller.entries")
"""The only keys whose zero does not mean off."""


def upgraded(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 knew the paper's protocol alone. Components may have moved since any run."""
    config = dict(manifest["config"])
    if int(manifest["format"]) == 1:
        config = {"protocol": "paper"} | config
    for group, entry in config.items():
        if isinstance(entry, Mapping) and "_target_" in entry:
            config[group] = {**entry, "_target_": current(str(entry["_target_"]))}
    return {**manifest, "config": config}


def upgraded_row(row: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 judged stability by the paper's rule alone, and formats 1 and 2 had no score."""
    row = {"paper_stable_fraction": row.get("stable_fraction"), **row}
    if "score" in row:
        return row
    score = {"score": row.get("normalized_cost"), "aim": HORIZON, "baseline": Baseline.OPTIMUM}
    score["open_loop_score"] = row.get("normalized_open_loop")
    if config["horizon"] == "inf":
        score["aim"] = LONG_RUN
    elif config["trainer"].get("long_run") and not math.isnan(row.get("long_run_cost", math.nan)):
        score |= {"score": row["long_run_cost"], "open_loop_score": None, "aim": LONG_RUN}
    elif config["bound"]["name"] == "sdp":
        score["baseline"] = Baseline.SDP
    if has_failed(row["status"]):
        score["score"] = math.inf
    return row | score if "cost" in row else row | {"score": math.inf}


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """How two manifests differ in what they compute.

    A key that a run predates counts as off. So every new key must give the earlier behaviour when
    it is ``None``, false, zero or empty.
    """
    old, new = (
        flattened({"kind": m["kind"], **m["config"], "content of": m["inputs"]})
        for m in (stored, wanted)
    )
    return [
        f"{key} was {old.get(key)!r} and is now {new.get(key)!r}"
        for key in sorted((old.keys() | new.keys()) - {"realizations"})
        if old.get(key) != new.get(key)
        and (key in old or new[key] or (key in _BUDGETS and new[key] is not None))
        and not INCIDENTAL.fullmatch(key)
    ]
