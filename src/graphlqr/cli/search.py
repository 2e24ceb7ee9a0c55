"""Sweeps that choose their jobs as they go, as Optuna's do."""

import hashlib
import json
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

BEST = "optimization_results.yaml"
"""Where the sweeper writes its best trial."""


def is_search(sweeper: Any) -> bool:
    """Whether the sweeper chooses its jobs as it goes, so that they cannot be planned."""
    return not str(sweeper["_target_"]).endswith("BasicSweeper")


def name_study(config: DictConfig, folder: Path, space: list[str]) -> None:
    """Name a stored study after its folder, its config and the overrides that span its ``space``.

    Without a name, Optuna starts a new study each time. With this one the same command goes on
    with its study, and a changed command never has its costs compared with the earlier ones.
    """
    sweeper = config.hydra.sweeper
    if not sweeper.get("storage") or sweeper.get("study_name"):
        return
    # They bring in pandas, which --help should not wait for.
    from graphlqr.runs.formats import INCIDENTAL
    from graphlqr.runs.results import flattened

    values: Any = OmegaConf.to_container(config)
    del values["hydra"]
    # Unset keys are left out, so that a later release's new keys do not change the name.
    settings = {
        key: value
        for key, value in flattened(values).items()
        if value not in (None, []) and not INCIDENTAL.fullmatch(key)
    }
    text = json.dumps([settings, sorted(space)], sort_keys=True)
    checksum = hashlib.sha256(text.encode()).hexdigest()[:8]
    sweeper.study_name = f"{folder.resolve().name}-{checksum}"


def best_trial(sweeper: DictConfig, folder: Path) -> str:
    """The sweeper's result, and which trials it was chosen from."""
    among = "this command"
    if sweeper.get("storage"):
        among = f"the study {sweeper.study_name}"
    return f"The best trial of {among}, by validation cost:\n{(folder / BEST).read_text()}"
