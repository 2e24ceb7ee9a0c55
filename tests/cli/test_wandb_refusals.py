"""W&B refuses a request. The service is mocked, and nothing goes online."""

from pathlib import Path

import pytest
from builders import TINY


class WandbApiFailedError(Exception):
    """Like W&B's own, it is not a ``wandb.Error``."""


def refuse(*arguments, **options):
    raise WandbApiFailedError("permission denied")


@pytest.mark.parametrize(
    ("refused", "option", "message"),
    [
        ("wandb.init", "--wandb=offline", "W&B refused it: permission denied"),
        (
            "wandb_workspaces.workspaces.Workspace.save",
            "--workspace=team",
            "did not save the workspace: permission denied.* team/graphlqr",
        ),
    ],
)
def test_a_refusal_is_named_and_the_report_is_kept(command, monkeypatch, refused, option, message):
    command("train", "controller=optim", *TINY, "hydra.run.dir=run")
    # Figures take most of a report's time.
    for part in ("overview", "_loops", "background"):
        monkeypatch.setattr(f"graphlqr.reporting.report.{part}", lambda sweep: [])
    monkeypatch.setattr(refused, refuse)
    with pytest.raises(SystemExit, match=f"error: the report is written, but .*{message}"):
        command("report", "run", option)
    assert "Runs with results: 1." in Path("run/report/index.html").read_text(encoding="utf-8")


def test_a_refused_start_names_another_logger(command, monkeypatch):
    monkeypatch.setattr("wandb.init", refuse)
    with pytest.raises(SystemExit, match=r"did not start: permission denied\. Try logger=csv"):
        command("train", "controller=optim", *TINY, "logger=wandb", "hydra.run.dir=run")
