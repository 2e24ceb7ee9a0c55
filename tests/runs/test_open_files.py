"""Files that another program holds open, which Windows will neither replace nor delete."""

import base64
import os
from pathlib import Path

import pandas as pd
import pytest
from builders import TINY, quick

import graphlqr
from graphlqr import GraphlqrWarning, replacing
from graphlqr.files import write_text


@pytest.fixture
def held(monkeypatch):
    """A set of files. Those in it, and their folders, cannot be moved, replaced or deleted."""
    files = set()

    def as_on_windows(action):
        def guarded(*paths, **options):
            for path in paths:
                if any(file.absolute().is_relative_to(Path(path).absolute()) for file in files):
                    raise PermissionError(13, "Access is denied", str(path))
            return action(*paths, **options)

        return guarded

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, as_on_windows(getattr(os, name)))
    monkeypatch.setattr(replacing, "_PAUSES", (0, 0))
    return files


def test_a_run_finishes_while_its_tables_and_figure_are_open(command, held, monkeypatch):
    words = ("controller=optim", *TINY, "figure=true", "hydra.run.dir=run")
    command("train", *words)
    held.update(Path("run", name) for name in ("results.csv", "timings.csv", "figure.png"))
    with monkeypatch.context() as patch, pytest.warns(GraphlqrWarning, match="is out of date"):
        patch.setattr("graphlqr.cli.common._plain_warnings", lambda: None)
        printed = command("train", *words, "realizations=2")
    assert "results.pending-1.csv, figure.pending-1.png and the controllers" in printed
    assert pd.read_csv("run/timings.pending-1.csv")["realization"].tolist() == [0, 1]
    pending = Path("run/results.pending-1.csv").read_bytes()

    held.clear()
    assert "results.csv, figure.png and" in command("train", *words, "realizations=2")
    assert Path("run/results.csv").read_bytes() == pending
    assert not [*Path("run").glob("*pending*"), *Path("run").glob("*.partial")]


def test_a_report_shows_the_new_figure_while_the_old_one_is_open(tmp_path, held):
    for name in ("index.html", "figures/costs.png", "tables/summary.csv"):
        write_text(tmp_path / "out" / name, "old")
        held.add(tmp_path / "out" / name)
    for seed in range(4):
        quick(tmp_path / "runs" / str(seed), controller="optim", seed=seed)
    with pytest.warns(GraphlqrWarning, match="is out of date"):
        page = graphlqr.report(tmp_path / "runs", tmp_path / "out")
    figure = (tmp_path / "out/figures/costs.pending-1.png").read_bytes()
    assert page.name == "index.pending-1.html"
    assert base64.b64encode(figure).decode() in page.read_text(encoding="utf-8")


def test_a_pending_file_may_be_open_too(tmp_path, held):
    table = tmp_path / "table.csv"
    write_text(table, "0")
    for version in "12":
        held.add(replacing.newest(table))
        with pytest.warns(GraphlqrWarning, match=f"new one is table.pending-{version}.csv"):
            write_text(table, version)
    assert [file.read_text() for file in sorted(tmp_path.iterdir())] == ["0", "1", "2"]
    with pytest.warns(GraphlqrWarning, match="cannot be deleted"):
        replacing.discard(table)


def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, held, monkeypatch):
    held.add(tmp_path / "run.json")
    monkeypatch.setattr(replacing.time, "sleep", lambda seconds: held.clear())
    write_text(tmp_path / "run.json", "new")
    assert (tmp_path / "run.json").read_text() == "new"


def test_an_open_manifest_or_export_is_named_and_stays_whole(tmp_path, held):
    run = quick(tmp_path, controller="truncated_lqr")
    export = graphlqr.export(run, "nodes").path
    held.update([export / "runtime.py", tmp_path / "run.json"])
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(PermissionError, match="realization-0-nodes"):
        graphlqr.export(run, "nodes")
    with pytest.raises(PermissionError, match=r"run\.json is read-only or open"):
        quick(tmp_path, controller="truncated_lqr", realizations=2)
    assert sorted(tmp_path.rglob("*")) == before
