"""Running a job again repairs its folder, and touches nothing that is whole."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import benchmark, quick

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, load_run
from graphlqr.files import read_arrays
from graphlqr.pipeline import synthesis
from graphlqr.sources.source import SystemSource
from graphlqr.systems.storage import digest

CHEAP = {"controller": "open_loop", "certificate": {"enabled": False}, "margins": False}
TESTS = {
    "perturbation": {"name": "gaussian", "epsilon": 0.1},
    "evaluation": {"link_failure": 0.5, "nodes": 9},
}


def damage(file):
    data = bytearray(file.read_bytes())
    data[data.rindex(b"\x93NUMPY") + 20] ^= 1
    file.write_bytes(data)


def contents(folder):
    return {file: digest(read_arrays(file)) for file in folder.rglob("*.npz")}


def spoil_systems(folder):
    """Delete every other system's file, and damage the rest."""
    files = sorted(folder.glob("**/systems/*.npz"))
    for file in files[::2]:
        file.unlink()
    for file in files[1::2]:
        damage(file)


@pytest.mark.parametrize("keys", [TESTS, {"system": benchmark()}], ids=["drawn", "given"])
def test_systems_are_rebuilt_without_training(tmp_path, monkeypatch, keys):
    quick(tmp_path, realizations=2, **CHEAP, **keys)
    before = contents(tmp_path)
    spoil_systems(tmp_path)
    with pytest.raises(GraphlqrError, match="repeat the command that made it"):
        load_run(tmp_path).policy()
    monkeypatch.setattr(synthesis.Synthesizer, "solutions", None)
    quick(tmp_path, realizations=2, **CHEAP, **keys)
    assert contents(tmp_path) == before


def test_an_evaluation_and_its_rival_are_repaired(tmp_path):
    run, folder = quick(tmp_path / "run", realizations=2, **CHEAP), tmp_path / "eval"
    keys = {"gain": np.zeros((8, 8)), "perturbation": TESTS["perturbation"]}
    first = graphlqr.evaluate(run, folder, **keys)
    systems = contents(folder / "systems") | contents(folder / "gain")
    spoil_systems(folder)
    damage(first.store.file(1))
    with pytest.warns(GraphlqrWarning, match="will be made again"):
        again = graphlqr.evaluate(run, folder, **keys)
    assert contents(folder / "systems") | contents(folder / "gain") == systems
    pd.testing.assert_frame_equal(again.results, first.results)


def test_a_damaged_realization_is_kept_and_trained_again(tmp_path):
    first = quick(tmp_path, realizations=2)
    weights, table = digest(first.weights(0)), (tmp_path / "results.csv").read_bytes()
    damage(first.store.file(0))
    damaged, whole = (first.store.file(index).read_bytes() for index in (0, 1))
    with pytest.raises(GraphlqrError, match="seed was 0"):
        quick(tmp_path, realizations=2, seed=1)
    assert first.store.file(0).read_bytes() == damaged

    with pytest.warns(GraphlqrWarning, match=r"0\.npz is damaged"):
        again = quick(tmp_path, realizations=2)
    (kept,) = tmp_path.glob("realizations/0.npz.damaged-*")
    assert kept.read_bytes() == damaged and again.store.file(1).read_bytes() == whole
    assert digest(again.weights(0)) == weights and (tmp_path / "results.csv").read_bytes() == table


@pytest.mark.filterwarnings("ignore:.*other package versions", "ignore::graphlqr.LongRunWarning")
def test_a_format_1_realization_is_made_again_on_the_stored_system(tmp_path, monkeypatch):
    stored = Path(__file__).parent / "stored/format-1-own"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    then = load_run("model_aware").results
    damage(Path("model_aware/realizations/0.npz"))
    keys = json.loads(Path("model_aware/run.json").read_text())["config"]
    with pytest.warns(GraphlqrWarning, match="will be made again"):
        now = graphlqr.train("model_aware", **keys).results
    assert now["system"].tolist() == then["system"].tolist()
    assert now["cost"].tolist() == pytest.approx(then["cost"].tolist(), rel=1e-4)


def test_a_system_that_is_rounded_differently_never_stands_in(tmp_path, monkeypatch):
    jobs = {"drawn": CHEAP, "given": CHEAP | {"system": benchmark()}}
    for name, keys in jobs.items():
        quick(tmp_path / name, **keys)
    spoil_systems(tmp_path / "drawn")
    spoil_systems(tmp_path / "given")
    before, exact = contents(tmp_path), SystemSource.raw

    def rounded(source, index):
        system = exact(source, index)
        return replace(system, A=system.A * (1 + 1e-15))

    monkeypatch.setattr(SystemSource, "raw", rounded)
    with pytest.warns(GraphlqrWarning, match="does not build the very same system"):
        quick(tmp_path / "drawn", **jobs["drawn"])
    with pytest.raises(GraphlqrError, match="does not build the very same system"):
        quick(tmp_path / "given", **jobs["given"])
    assert contents(tmp_path) == before
