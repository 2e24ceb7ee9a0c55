"""The names of a sweep's folders, and the length of the paths in them."""

import hashlib
import json
from pathlib import Path

import pytest
from builders import TINY

import graphlqr
from graphlqr.cli.job_folders import JobFolders

VALUES = {
    "controller": "gnn",
    "controller.features": "16",
    "controller.taps": "2",
    "trainer.learning_rate": "0.005",
}
FULL = "controller=gnn,controller.features=16,controller.taps=2,trainer.learning_rate=0.005"


def checksum(name):
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def at_depth(folder, length):
    return folder / ("d" * (length - len(str(folder)) - 1))


@pytest.mark.parametrize(
    ("depth", "start"),
    [(40, "controller=gnn,features=16,taps=2,learning_rate=0.005"), (110, "gnn,16,2,0.005")],
)
def test_a_long_name_is_abridged_and_a_short_one_is_not(depth, start):
    folders = JobFolders(at_depth(Path("/nowhere"), depth))
    assert folders.name(VALUES) == f"{start}-{checksum(FULL)}"
    short = {"controller": "gnn", "controller.taps": "2"}
    assert folders.name(short) == "controller=gnn,controller.taps=2"
    names = {folders.name({"system.path": f"/{n}/{'plant' * 50}.npz"}) for n in range(9)}
    assert len(names) == 9 and max(map(len, names)) <= min(64, folders.room)


def test_a_job_finds_the_folder_that_another_release_or_machine_named(tmp_path):
    odd = {"system.path": "a/" * 99 + "b.npz"}
    released = f"system.path={'a_' * 69}-" + checksum(f"system.path={odd['system.path']}")
    for name in (FULL, released):
        (tmp_path / name).mkdir()
    assert [JobFolders(tmp_path).name(values) for values in (VALUES, odd)] == [FULL, released]
    planned = f"gnn-{checksum(FULL)}"
    assert JobFolders(tmp_path / "new", [planned]).name(VALUES) == planned


def test_a_folder_that_is_too_deep_for_windows_is_named():
    with pytest.warns(graphlqr.GraphlqrWarning, match="10 characters shorter"):
        JobFolders(at_depth(Path("/nowhere"), 120)).warn_if_too_deep([])


def test_a_sweep_fits_windows_and_resumes_under_released_names(command, tmp_path):
    sweep = at_depth(tmp_path, max(100, len(str(tmp_path)) + 2))
    # A list of one value counts as varied.
    varied = [f"{key}=choice({value})" for key, value in VALUES.items()]
    words = ("-m", *varied, *TINY, "logger=wandb", "figure=true")
    command("train", *words, f"hydra.sweep.dir={sweep}")
    (job,) = (file.parent for file in sweep.glob("*/run.json"))
    graphlqr.export(job, "nodes")
    assert list(job.glob("wandb/*/files/media/table/*"))
    assert max(len(str(path)) for path in sweep.rglob("*")) < 260

    # As version 0.2 left it.
    job.rename(sweep / FULL)
    plan = {"format": 1, "varied": list(VALUES), "jobs": [FULL]}
    (sweep / "sweep.json").write_text(json.dumps(plan))
    sweep.rename("old")
    trained = Path("old", FULL, "realizations/0.npz").stat().st_mtime_ns
    command("train", *words, "logger=csv", "figure=false", "realizations=2", "hydra.sweep.dir=old")
    assert [file.parent.name for file in Path("old").glob("*/run.json")] == [FULL]
    run = graphlqr.load_run(Path("old", FULL))
    assert run.realizations == [0, 1] and run.store.file(0).stat().st_mtime_ns == trained
