"""A folder from someone else reaches nothing outside itself."""

import json
from pathlib import Path

import numpy as np
import pytest
from builders import TINY, benchmark, quick

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.compiler import jit


def edit(file, change):
    content = json.loads(Path(file).read_text())
    change(content)
    Path(file).write_text(json.dumps(content))


@pytest.mark.parametrize(
    "link", ["exports", "exports/realization-0-nodes", "report", "report/tables", "logs", ".lock"]
)
def test_nothing_is_written_or_deleted_through_a_link(tmp_path, link):
    run, outside = quick(tmp_path / "run", controller="gf"), tmp_path / "outside"
    (mine := outside / "realization-0-nodes" / "mine").parent.mkdir(parents=True)
    mine.write_text("mine")
    if (place := run.path / link).exists():
        place.rename(tmp_path / "aside")
    place.parent.mkdir(exist_ok=True)
    place.symlink_to(mine if link == ".lock" else outside)
    for act in (
        lambda: graphlqr.export(run, "nodes"),
        lambda: quick(run.path, controller="gf", realizations=2),
        *[lambda: graphlqr.report(run.path)] * link.startswith("report"),
    ):
        with pytest.raises(GraphlqrError, match="leads out of"):
            act()
    assert [file for file in outside.rglob("*") if file.is_file()] == [mine]
    assert mine.read_text() == "mine"


def test_a_sweep_pulls_in_no_other_run(command):
    for name in ("theirs", "mine"):
        command("train", "-m", "controller=optim", *TINY, f"hydra.sweep.dir={name}")
    edit("theirs/sweep.json", lambda plan: plan["jobs"].append("link"))
    Path("theirs/link").symlink_to("../mine/run")
    command("report", "theirs")
    assert "Runs with results: 1." in Path("theirs/report/index.html").read_text()
    edit("theirs/sweep.json", lambda plan: plan["jobs"].append("../mine/run"))
    with pytest.raises(SystemExit, match="not the name of a folder"):
        command("report", "theirs")


@pytest.mark.parametrize(
    "target", ["graphlqr.systems.storage.from_arrays", "graphlqr.sources.examples.make_system"]
)
def test_a_stored_target_must_be_a_registered_component(tmp_path, target):
    run = quick(tmp_path / "run", controller="optim")
    edit(run.path / "run.json", lambda run: run["config"]["system"].update(_target_=target))
    with pytest.raises(GraphlqrError, match="no controller or system of graphlqr's"):
        graphlqr.evaluate(run.path, tmp_path / "again", system={"nodes": 9})


def test_a_stored_path_leads_only_to_the_system_that_was_stored(tmp_path):
    for name, seed in (("own", 0), ("private", 1)):
        np.savez(tmp_path / name, **benchmark(seed).matrices()._asdict())
    system = {"name": "file", "path": str(tmp_path / "own.npz")}
    run = quick(tmp_path / "run", system=system, controller="gf")
    assert graphlqr.evaluate(run, tmp_path / "a", system={"R": 2.0}).system().R[0, 0] == 2
    other = str(tmp_path / "private.npz")
    edit(run.path / "run.json", lambda run: run["config"]["system"].update(path=other))
    with pytest.raises(GraphlqrError, match=r"Give system\.path yourself"):
        graphlqr.evaluate(run.path, tmp_path / "b", system={"R": 2.0})


@pytest.mark.parametrize("opened", ["file", "folder"])
def test_kernels_come_only_from_a_cache_that_nobody_else_can_write(tmp_path, monkeypatch, opened):
    monkeypatch.setenv("GRAPHLQR_CACHE", str(tmp_path))
    jit.compiled("define i64 @seven() { ret i64 7 }", "seven")
    (file,) = tmp_path.rglob("*.o")
    assert jit._cached(file)
    (file if opened == "file" else file.parent).chmod(0o777)
    assert jit._cached(file) is None
