"""A flipped bit in a stored file is harmless, or gives an error that names the file."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from builders import quick

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, load_run
from graphlqr.deploy.runtime import Node
from graphlqr.files import read_arrays, write_arrays
from graphlqr.runs.sweep import Plan, read_plan, write_plan
from graphlqr.systems.storage import digest, system_digest

STORED = Path(__file__).parent / "stored"


def check_flips(file, read, places=None, count=300, error=GraphlqrError):
    """Flip random bits of these bytes, one at a time. ``read`` must refuse or give the same."""
    good, expected, refused = file.read_bytes(), read(), 0
    rng = np.random.default_rng(0)
    for place in rng.choice(places or len(good), count):
        data, bit = bytearray(good), int(rng.integers(8))
        data[place] ^= 1 << bit
        file.write_bytes(data)
        try:
            assert read() == expected, f"bit {bit} of byte {place}"
        except error as refusal:
            assert str(file) in str(refusal)
            refused += 1
    file.write_bytes(good)
    assert refused


def index_of(archive):
    """The bytes of a ZIP file's index, which no CRC covers."""
    data = archive.read_bytes()
    return range(data.index(b"PK\x01\x02"), len(data))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return quick(tmp_path_factory.mktemp("run"), controller="truncated_lqr")


@pytest.mark.parametrize("part", ["facts", "weights/", "curves/", "witness/"])
def test_a_realization(run, part):
    def read():
        return digest(load_run(run.path).store.arrays(0, part))

    check_flips(run.store.file(0), read, count=100)
    check_flips(run.store.file(0), read, index_of(run.store.file(0)), count=100)


def test_a_system(run):
    (file,) = (run.path / "systems").iterdir()
    for places in (None, index_of(file)):
        check_flips(file, lambda: system_digest(run.home()), places, count=150)


def test_the_header_of_a_large_array(tmp_path):
    """With a smaller shape, NumPy would stop reading before the CRC is compared."""
    file = tmp_path / "large.npz"
    write_arrays(file, {"A": np.arange(7777.0)})
    shape = file.read_bytes().index(b"7777")
    check_flips(file, lambda: digest(read_arrays(file)), range(shape, shape + 4), count=30)


def test_a_manifest(run):
    check_flips(run.path / "run.json", lambda: load_run(run.path).store.manifest)


@pytest.mark.parametrize("name", ["format-1/gnn", "format-2/mpc"])
@pytest.mark.parametrize("file", ["run.json", "config.yaml"])
def test_the_config_of_a_run_without_a_checksum(tmp_path, name, file):
    folder = shutil.copytree(STORED / name, tmp_path / "run")
    with warnings.catch_warnings(action="error", category=GraphlqrWarning):
        refusals = (GraphlqrError, GraphlqrWarning)
        check_flips(folder / file, lambda: load_run(folder).config, count=40, error=refusals)


def test_a_run_opens_after_an_edit_that_was_made_on_purpose(run, tmp_path):
    folder = shutil.copytree(run.path, tmp_path / "run")
    manifest = json.loads((folder / "run.json").read_text())
    manifest["config"]["experiment_name"] = "mine"
    (folder / "run.json").write_text(json.dumps(manifest, indent=2))
    with pytest.warns(GraphlqrWarning, match="hold different configs"):
        assert load_run(folder).config["experiment_name"] == "mine"


@pytest.mark.parametrize(("old", "new"), [('"plant"', '"planv"'), ('"format": 2', '"format": 0')])
def test_a_manifest_with_neither_a_checksum_nor_a_copy(tmp_path, old, new):
    text = (STORED / "format-2/mpc/run.json").read_text()
    (tmp_path / "run.json").write_text(text)
    assert load_run(tmp_path).config == json.loads(text)["config"]
    (tmp_path / "run.json").write_text(text.replace(old, new))
    with pytest.raises(GraphlqrError, match=r"run\.json"):
        load_run(tmp_path)


def test_other_line_endings_are_no_damage(run, tmp_path):
    text = (run.path / "run.json").read_bytes()
    (tmp_path / "run.json").write_bytes(text.replace(b"\n", b"\r\n"))
    assert load_run(tmp_path).config == run.config


def test_a_sweeps_plan(tmp_path):
    write_plan(tmp_path, Plan(["seed"], ["seed=0", "seed=1"]))
    check_flips(tmp_path / "sweep.json", lambda: read_plan(tmp_path))


def test_an_exported_node(run):
    file = graphlqr.export(run, "nodes").path / "nodes/0.json"
    keys = Node.load(file).description.keys()

    def read():
        description = Node.load(file).description
        return [description[key] for key in keys]

    # The runtime stands alone, so it has no GraphlqrError.
    check_flips(file, read, error=ValueError)
