"""What goes to Weights & Biases, shared by the jobs, the report and the workspace layout."""

import json
import os
import re
import uuid
from pathlib import Path
from typing import Any

import pandas as pd

from graphlqr.config import LoggerConfig
from graphlqr.files import write_text

CURVES = ("train/cost", "validation/cost")
"""Medians over a job's realizations, logged against ``update``."""

SUMMARY_COLUMNS = {
    "validation/best_cost": ("validation_cost", "median"),
    "test/score": ("score", "median"),
    "test/normalized_cost": ("normalized_cost", "median"),
    "test/violation_fraction": ("violation_fraction", "mean"),
    "test/stable_fraction": ("stable_fraction", "mean"),
    "test/certified": ("certified", "mean"),
    "test/spectral_radius": ("spectral_radius", "median"),
    "filters/size": ("filter_size", "median"),
    "filters/lipschitz": ("filter_lipschitz", "median"),
    "filters/xi": ("xi", "median"),
}
"""Each logged key, with the column of the results and the statistic that it holds."""


def is_under_agent() -> bool:
    """Whether ``wandb agent`` started this job."""
    return bool(os.environ.get("WANDB_SWEEP_ID"))


def group_name(sweep: Path) -> str:
    """The last two parts of the path: by default, the date and the time."""
    return "-".join(sweep.absolute().parts[1:][-2:])


def run_id(file: Path | None = None) -> str:
    """A W&B run's own id, kept in ``file`` so that a resumed job goes on with it.

    ``WANDB_RUN_ID`` only begins it, or all the jobs of a sweep would become one run.
    """
    kept = file.read_text("utf-8", "replace") if file and file.is_file() else ""
    if re.fullmatch(r"[\w-]{1,64}", kept, re.ASCII):
        return kept
    given = re.sub(r"[^\w-]", "_", os.environ.get("WANDB_RUN_ID", ""), flags=re.ASCII)[:50]
    fresh = (f"{given}-" if given else "") + uuid.uuid4().hex[:10]
    if file:
        write_text(file, fresh)
    return fresh


def wandb_settings(options: LoggerConfig) -> dict[str, Any]:
    """Arguments for ``wandb.init``. Offline, nothing leaves the machine, error reports included."""
    online = options.mode == "online"
    if not online:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    return {
        "project": options.project,
        "entity": options.entity,
        "mode": options.mode,
        "reinit": "create_new",
        "settings": {
            "silent": not online,
            "console": "off",
            "x_disable_stats": not online,
            "x_disable_meta": not online,
            "x_save_requirements": False,
        },
    }


def table_cells(table: pd.DataFrame) -> tuple[list[str], list[list[Any]]]:
    """Columns and rows of plain values: W&B cannot store pandas' missing value."""
    cells = json.loads(table.to_json(orient="split", double_precision=15))
    return cells["columns"], cells["data"]
