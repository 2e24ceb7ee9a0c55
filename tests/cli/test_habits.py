"""The commands with the habits of shells, Hydra, Lightning and W&B."""

import hashlib
import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import yaml
from builders import TINY, benchmark, in_other_units, played, quick, unlike
from hydra.core.override_parser.overrides_parser import OverridesParser
from pytorch_lightning.loggers import CSVLogger

import graphlqr
from graphlqr.cli.arguments import for_hydra
from graphlqr.pipeline.objective import validation_cost

WITH_WANDB = [word for word in TINY if word != "logger=csv"]


@pytest.mark.parametrize("key", ["run", "system.path", "hydra.run.dir", "out"])
@pytest.mark.parametrize(
    "path",
    [
        "2026_12_20",
        "007",
        "1e3",
        "true",
        r"C:\Users\me\a b.npz",
        "D:\\it's\\",
        "é(1)",
        r"\\server\x",
    ],
)
def test_a_path_reaches_the_config_as_it_was_typed(key, path):
    (word,) = for_hydra([f"{key}={path}"])
    assert OverridesParser.create().parse_override(word).value() == path


@pytest.mark.parametrize(
    "word",
    [
        r"run=s/a\=1\,b\=2",
        "run=a,'x=1,y=2'",
        "system.path=a.npz,b.npz",
        "bound.cache=NULL",
        "~seed",
        "seed=range(3)",
    ],
)
def test_what_hydra_can_read_is_left_alone(word):
    assert for_hydra([word]) == [word]


def test_a_sweep_over_paths_stays_a_sweep():
    word, _ = for_hydra(["-m", r"system.path=a.npz,~/b.npz,C:\c.npz"])
    values = OverridesParser.create().parse_override(word).sweep_iterator()
    assert [getattr(each, "text", each) for each in values] == ["a.npz", "~/b.npz", r"C:\c.npz"]


def test_the_home_folder_and_a_change_of_directory(command, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    np.savez("plant.npz", **benchmark().matrices()._asdict())
    words = ("system=file", "system.path=plant.npz", "controller=optim", *TINY[1:])
    command("train", *words, "hydra.job.chdir=true", "hydra.run.dir=~/mine")
    command("eval", "run=~/mine", "hydra.job.chdir=true", "hydra.run.dir=2026_12_20")
    assert Path("home/mine/results.csv").exists() and Path("2026_12_20/results.csv").exists()


def test_overrides_on_both_sides_of_flags(command):
    Path("more").mkdir()
    shown = command(
        "train", "seed=4", "--config-dir", "more", "horizon=9", "--cfg", "job", "shards=3"
    )
    assert {"seed": 4, "horizon": 9, "shards": 3}.items() <= yaml.safe_load(shown).items()


def test_a_glob_sweeps_a_group_and_the_tables_count_a_failed_job(command):
    with pytest.raises(SystemExit, match="controller=grnn: the size"):
        command("train", "-m", "controller=glob(g*)", "penalty=size", *TINY, "hydra.sweep.dir=s")
    command("report", "s")
    table = pd.read_csv("s/report/tables/summary.csv", index_col="run", dtype=str)
    assert table["failed"].dropna().to_dict() == {
        "gf + size": "0",
        "gnn + size": "0",
        "controller=grnn": "all",
    }


def test_a_missing_slurm_is_named(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SystemExit, match="srun is not on the PATH"):
        command("train", "-m", "hydra/launcher=submitit_slurm")


def test_optuna_finds_the_trial_that_validates_best(command):
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.n_jobs=2")
    rates = "trainer.learning_rate=tag(log,interval(0.001,0.1))"
    printed = command("train", "-m", *search, rates, *TINY, "hydra.sweep.dir=s")
    runs = [graphlqr.load_run(file.parent) for file in Path("s").glob("*/run.json")]
    best = min(runs, key=lambda run: run.results["validation_cost"][0])
    found = yaml.safe_load(Path("s/optimization_results.yaml").read_text())
    assert len(runs) == 4 and "best trial" in printed
    assert found["best_params"]["trainer.learning_rate"] == best.config["trainer"]["learning_rate"]
    assert found["best_value"] == pytest.approx(best.results["validation_cost"][0], rel=1e-4)


def test_a_designed_controller_has_a_validation_cost_too(tmp_path):
    best, idle = (quick(tmp_path / name, controller=name) for name in ("optim", "open_loop"))
    assert 0 < validation_cost(best) < validation_cost(idle)


def test_callbacks_a_profiler_and_tensorboard(command):
    stop = ("callbacks=early_stopping", "+trainer.callbacks.early_stopping.min_delta=1e9")
    words = (*stop, "trainer.profiler=simple", "logger=tensorboard", "trainer.max_epochs=500")
    command("train", *TINY, *words, "realizations=2", "hydra.run.dir=run")
    assert graphlqr.load_run("run").curves(1)["history"][-1, 0] == 105
    assert "training_step" in next(Path("run/lightning/1").glob("*profile*")).read_text()
    assert b"validation/cost" in next(Path("run/logs").rglob("events.*")).read_bytes()


@pytest.mark.parametrize("controller", ["gnn", "mlp", "link_gnn", "model_aware"])
def test_the_module_and_its_data_fit_in_a_plain_trainer(tmp_path, controller):
    plant, x_unit, _ = in_other_units(unlike(), decades=3)
    system, data = graphlqr.make_system(**plant), {"train": 60, "validation": 10}
    module, states = graphlqr.lightning_parts(
        system=system, controller=controller, data=data, trainer={"warm_start": False}
    )
    stop = pl.callbacks.EarlyStopping("validation/cost", min_delta=1e9, patience=3)
    trainer = pl.Trainer(callbacks=[stop], max_epochs=20, default_root_dir=tmp_path)
    trainer.fit(module, datamodule=states)
    assert trainer.current_epoch == 4
    assert trainer.validate(module, datamodule=states)[0]["validation/cost"] == pytest.approx(
        module.best_cost[0], rel=1e-4
    )
    x = np.random.default_rng(0).standard_normal((20, 9)) * x_unit
    idle = played(lambda x: np.zeros((len(x), 5)), system, x, 200)[0]
    assert graphlqr.simulate(module.controller(), system, x, 200).costs.sum() < idle


def test_sigterm_stays_with_whoever_handles_it(tmp_path):
    class Signalling(pl.Callback):
        def on_train_batch_start(self, *_):
            os.kill(os.getpid(), signal.SIGTERM)

    heard = []
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("graphlqr.training.fit.callbacks_of", lambda config: [Signalling()])
        try:
            run = quick(tmp_path)
        finally:
            signal.signal(signal.SIGTERM, before)
    assert len(heard) == 6 and run.curves()["history"][-1, 0] == 6


def test_a_logger_that_fails_costs_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr(CSVLogger, "log_metrics", lambda *_: 1 / 0)
    monkeypatch.setattr(CSVLogger, "finalize", lambda *_: 1 / 0)
    with pytest.warns(graphlqr.GraphlqrWarning, match="the logger failed"):
        quick(tmp_path, realizations=2)
    assert pd.read_csv(tmp_path / "results.csv")["status"].tolist() == ["ok", "ok"]


def test_wandb_follows_the_environment_and_resumes_its_runs(command, monkeypatch):
    def ids(folder):
        """W&B numbers a second folder that it makes within the same second."""
        names = [run.name.split("-", 3)[3] for run in Path(folder).glob("wandb/offline-run-*")]
        return [re.sub(r"-\d$", "", name) for name in names]

    monkeypatch.setenv("WANDB_RUN_ID", "mine")
    monkeypatch.setenv("WANDB_PROJECT", "boilers")
    sweep = ("-m", "controller=optim,open_loop", *WITH_WANDB, "hydra.sweep.dir=s")
    command("train", *sweep)
    (one,), (other,) = (ids(f"s/controller={name}") for name in ("optim", "open_loop"))
    assert one != other and one.startswith("mine-")
    (held,) = Path("s/controller=optim/wandb").glob("held-*.json")
    logged = next(held.parent.glob("offline*/*.wandb")).read_bytes()
    assert held.name.encode() in logged and b"boilers" in logged
    command("train", "-m", "controller=optim", *sweep[2:], "realizations=2")
    assert set(ids("s/controller=optim")) == {one}
    assert hashlib.sha256(held.read_bytes()).hexdigest().startswith(held.stem[5:])

    page = next((Path(__file__).parents[2] / "docs").rglob("sweeps.md")).read_text()
    search = re.search(r"find DIR .*(?= -exec)", page)[0]
    for folder in ("s", "s/controller=open_loop"):
        found = subprocess.check_output(search.replace("DIR", folder), shell=True, text=True)
        assert other in found

    # A disabled run stays behind as wandb.run, where later tests would take it for their own.
    monkeypatch.setattr("wandb.run", None)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    command("train", "controller=optim", *WITH_WANDB, "hydra.run.dir=off")
    assert not ids("off")
