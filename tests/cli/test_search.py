"""Optuna's studies in SQLite."""

from pathlib import Path

import optuna
import pytest
import yaml
from builders import TINY

STORAGE = "sqlite:///s/study.db"
SEARCH = (
    *("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweep.dir=s", *TINY),
    *("controller=truncated_lqr", "system.a_norm=interval(0.5,0.9)", "margins=false"),
)


def trials():
    """The number of trials in each study, and the least cost in the first."""
    studies = optuna.get_all_study_summaries(STORAGE)
    return [study.n_trials for study in studies], studies[0].best_trial.value


def test_a_stored_study_resumes_unless_its_config_changes(command):
    words = (*SEARCH, f"hydra.sweeper.storage={STORAGE}")
    command("train", *words)
    # As if the first command had been killed during a trial.
    next(Path("s").glob("*/realizations/0.npz")).unlink()
    assert "best trial of the study s-" in command("train", *words, "threads=1")
    best = yaml.safe_load(Path("s/optimization_results.yaml").read_text())["best_value"]
    assert trials() == ([4], best)
    command("train", *words, "horizon=4", "hydra.sweeper.n_trials=1")
    assert trials() == ([4, 1], best)


@pytest.mark.parametrize("storage", ["sqlite:///nowhere/study.db", "study.db", "sqlite:///text"])
def test_a_storage_that_cannot_be_opened_is_named(command, storage):
    Path("text").write_text("no database")
    with pytest.raises(SystemExit, match=r"hydra\.sweeper\.storage cannot be used"):
        command("train", *SEARCH, f"hydra.sweeper.storage={storage}")
