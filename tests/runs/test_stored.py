"""Runs stored by released versions still open, whole. Never regenerate these fixtures.

Beside each run, ``policy.npz`` has three states and the inputs that its policy gave them in turn.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import graphlqr
from graphlqr.components import choices
from graphlqr.runs.formats import FORMAT

STORED = sorted(file.parent for file in (Path(__file__).parent / "stored").rglob("run.json"))


def test_every_controller_has_a_stored_run():
    names = {graphlqr.load_run(folder).config["controller"]["name"] for folder in STORED}
    assert names == set(choices("controller"))


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_a_stored_run_gives_the_same_policy_results_and_proof(folder, tmp_path):
    run, then = graphlqr.load_run(folder), np.load(folder / "policy.npz")
    policy = run.policy(0)
    assert np.allclose([policy(x) for x in then["x"]], then["u"], rtol=1e-9, atol=1e-12)
    written = pd.read_csv(folder / "results.csv")
    assert set(written) <= set(run.results)
    assert run.results["cost"].tolist() == pytest.approx(written["cost"].tolist(), rel=1e-12)
    certificate = run.certificate(0)
    if certificate.method is not None:
        assert graphlqr.verify(certificate, run.controller(0), run.system(0))
    again = graphlqr.evaluate(run, tmp_path)
    assert again.results["cost"][0] == pytest.approx(written["cost"][0], rel=1e-9)


@pytest.mark.filterwarnings("ignore:.*other package versions", "ignore::graphlqr.LongRunWarning")
@pytest.mark.parametrize("name", ["gnn", "model_aware"])
def test_a_format_1_run_on_a_users_own_plant_resumes_as_it_was_begun(tmp_path, monkeypatch, name):
    monkeypatch.chdir(
        shutil.copytree(Path(__file__).parent / "stored/format-1-own", tmp_path / "a")
    )
    then, first = graphlqr.load_run(name).results, Path(name, "realizations/0.npz").read_bytes()
    Path(name, "realizations/1.npz").unlink()
    keys = {
        "system": {"name": "file", "path": "plant.npz", "dt": 0.1},
        "controller": name,
        "data": {"train": 40, "validation": 6, "test": 5},
        "trainer": {"max_epochs": 3, "enable_progress_bar": False},
        "plant": {"actuator_limit": 50.0},
        "logger": "csv",
        "realizations": 2,
    }
    with pytest.raises(graphlqr.GraphlqrError, match=r"protocol was 'paper'|content of"):
        graphlqr.train(name, **keys, protocol="plant")
    for run in (graphlqr.train(name, **keys), graphlqr.train("fresh", **keys, protocol="paper")):
        assert run.results["cost"].tolist() == pytest.approx(then["cost"].tolist(), rel=1e-4)
    assert Path(name, "realizations/0.npz").read_bytes() == first
    assert graphlqr.train(name, **keys | {"realizations": 3}).realizations == [0, 1, 2]


@pytest.mark.filterwarnings("ignore:.*other package versions", "ignore::graphlqr.LongRunWarning")
@pytest.mark.parametrize("folder", STORED, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_every_stored_run_takes_another_realization(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder.parent)
    keys = json.loads((folder / "run.json").read_text())["config"]
    if keys["system"]["name"] == "given":
        keys["system"] = graphlqr.load_run(folder).home()
    keys["realizations"] += 1
    run = graphlqr.train(shutil.copytree(folder, tmp_path / "run"), **keys)
    assert len(run.realizations) == keys["realizations"] and run.store.manifest["format"] == FORMAT
    assert run.results["paper_stable_fraction"].notna().all()


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_every_stored_row_has_a_score(folder):
    run, written = graphlqr.load_run(folder), pd.read_csv(folder / "results.csv")
    column = "long_run_cost" if run.config["trainer"].get("long_run") else "normalized_cost"
    wanted = written["score" if "score" in written else column]
    assert run.results["score"].tolist() == pytest.approx(wanted.tolist())
    nominal = run.results.query("test == 0")
    assert f"{nominal['score'].median():.3f}" in run.summary()
