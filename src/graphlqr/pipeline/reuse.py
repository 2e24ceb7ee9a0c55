"""Controllers taken from stored runs, not trained again."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from graphlqr.config import SHAPES_TRAINING
from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.pipeline.own_code import has_same_code
from graphlqr.pipeline.testing import Solution
from graphlqr.runs.formats import INCIDENTAL
from graphlqr.runs.results import flattened
from graphlqr.runs.run import Run, load_run
from graphlqr.runs.store import Store

_SINCE_FORMAT_3 = (
    *("optimizer", "scheduler", "imitation", "cost", "constraints"),
    *("plant.state_min", "plant.state_max", "plant.rate_limit", "plant.q_scale", "plant.r_scale"),
    *("plant.feedforward", "plant.steady_targets", "plant.reference_rate"),
    *("hinf_bound", "string_bound", "variants", "variants_aim"),
)
"""Left out while they are off, since stored evaluations hold a digest of ``training_of``."""


def stored_solution(run: Run, index: int) -> Solution:
    facts = run.store.facts(index)
    row = facts["rows"][0]
    kept = ("engine", "validation_cost", "best_update", "failed_updates", "design_note")
    columns = {key: row[key] for key in kept if key in row}
    if row["status"].startswith("no solution"):
        columns["status"] = row["status"]
    elif not math.isfinite(row.get("validation_cost", 0)):
        columns["status"] = "diverged"
    weights, training = (run.store.arrays(index, part) for part in ("weights/", "training/"))
    return Solution(index, run.home(index), weights, columns, training, facts["seconds"])


def same_trainings(
    folders: list[str], store: Store, code_now: Callable[[int], np.ndarray | None]
) -> dict[int, Run]:
    """For each realization, a run under ``folders`` that made the controller this one would."""
    wanted = training_of(store.manifest)
    found: dict[int, Run] = {}
    for run in _runs(folders):
        if training_of(run.store.manifest) != wanted:
            continue
        if has_same_code(run, code_now):
            found |= dict.fromkeys(run.realizations, run)
        else:
            message = f"reuse passes over {run.path}, since the controller's code has been edited"
            warnings.warn(message, GraphlqrWarning, stacklevel=2)
    return found


def _runs(folders: list[str]) -> Iterator[Run]:
    for folder in (Path(name).expanduser() for name in folders):
        if not folder.is_dir():
            raise GraphlqrError(f"reuse: there is no folder {folder}")
        yield from (load_run(file.parent) for file in sorted(folder.rglob("run.json")))


def training_of(manifest: Mapping[str, Any]) -> dict[str, Any]:
    config = flattened({key: manifest["config"].get(key) for key in SHAPES_TRAINING})
    off = [key for key in _SINCE_FORMAT_3 if config.get(key) is None or config[key] is False]
    config = {key: value for key, value in config.items() if key not in off}
    settings = {key: value for key, value in config.items() if not INCIDENTAL.fullmatch(key)}
    return settings | {key: manifest[key] for key in ("kind", "inputs", "versions")}
