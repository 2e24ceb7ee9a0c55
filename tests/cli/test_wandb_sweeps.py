"""Curves and ``wandb agent``, read back from offline runs."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import wandb
from builders import TINY, quick
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args
from wandb.sdk.lib.config_util import save_config_file_from_dict
from wandb_records import logged, read_back

import graphlqr
from graphlqr.config import LoggerConfig

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")


def test_each_curve_runs_forward_once_over_several_fits(tmp_path):
    trainer = {"stack": 1, "val_check_interval": 2}
    run = quick(tmp_path, realizations=3, logger="wandb", trainer=trainer)
    curves = defaultdict(list)
    for step in (record["item"] for record in logged(read_back(tmp_path), "history")):
        for key in (key for key in step if key.endswith("validation/cost")):
            curves[key].append((step["update"], step[key]))
    assert len(curves) == 4
    assert all([update for update, _ in curve] == [2, 4, 6] for curve in curves.values())
    medians = np.median([run.curves(index)["history"][:, 2] for index in range(3)], axis=0)
    assert [cost for _, cost in curves["validation/cost"]] == pytest.approx(medians)


@pytest.fixture
def under_an_agent(monkeypatch, tmp_path):
    """What an agent sets up for one run, with W&B's own functions. It gives the arguments."""
    chosen = {
        "controller": "gf",
        "optimizer.lr": 0.02,
        "controller.features": [3, 2],
        "window": None,
    }
    arguments = {key: {"value": value} for key, value in chosen.items()}
    save_config_file_from_dict(str(tmp_path / "chosen.yaml"), arguments)
    monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", str(tmp_path / "chosen.yaml"))
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    monkeypatch.setenv("WANDB_RUN_ID", "agents1")
    wandb.teardown()
    yield create_sweep_command_args({"args": arguments})["args"]
    wandb.teardown()


def test_a_command_takes_an_agents_arguments_and_logs_to_its_run(command, under_an_agent):
    words = [word for word in TINY if word != "logger=csv"]
    command("train", *words, "hydra.run.dir=run", *under_an_agent)
    run, records = graphlqr.load_run("run"), read_back("run")
    assert run.config["controller"]["features"] == [3, 2]
    assert run.config["trainer"]["learning_rate"] == 0.02
    assert {each["run_id"] for each in logged(records, "run")} == {"agents1"}
    assert "resolved_controller" in json.dumps(logged(records, "config"))
    history = {k: v for step in logged(records, "history") for k, v in step["item"].items()}
    assert history["validation/best_cost"] == pytest.approx(run.results["validation_cost"][0])


def test_a_function_keeps_the_run_that_it_opened(tmp_path, under_an_agent):
    with wandb.init(dir=tmp_path) as own:
        quick(tmp_path / "run", controller=own.config["controller"], logger="wandb")
        own.log({"after": 1})
    history = {key for step in logged(read_back(tmp_path), "history") for key in step["item"]}
    assert {"test/score", "after"} <= history and not list(Path(tmp_path, "run").rglob("*.wandb"))


def test_an_agent_is_waiting_for_results_so_they_go_online(monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    assert LoggerConfig.parse({}).mode == "offline"
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    assert LoggerConfig.parse({}).mode == "online"
