import json
import pickle
import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from builders import benchmark, by_hand, quick, states

import graphlqr
from graphlqr import GraphlqrError, load_run
from graphlqr.config import DataConfig
from graphlqr.runs.store import Store
from graphlqr.seeds import Stream
from graphlqr.systems.states import initial_states
from graphlqr.training import fit


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_a_moved_run_reproduces_its_own_cost(tmp_path):
    quick(tmp_path / "old", realizations=2)
    run = load_run(shutil.move(tmp_path / "old", tmp_path / "new"))
    x = initial_states(run.system(1), DataConfig(test=5), 0, 1, Stream.TEST)
    stored = pd.read_csv(run.path / "results.csv")
    assert by_hand(run.policy(1), run.system(1), x, 10)[1].mean() == pytest.approx(
        stored["cost"][1]
    )
    assert {"torch", "graphlqr", "python"} <= run.store.manifest["versions"].keys()


def test_finished_work_is_kept_extended_or_refused(tmp_path):
    quick(tmp_path / "a", realizations=2)
    before = contents(tmp_path)
    for change in ({"seed": 1, "realizations": 2}, {"realizations": 1}):
        with pytest.raises(GraphlqrError, match=f"{next(iter(change))} was"):
            quick(tmp_path / "a", **change)
    quick(tmp_path / "a", realizations=2, threads=1)
    assert contents(tmp_path) == before
    extended = quick(tmp_path / "a", realizations=3)
    assert extended.store.file(0).read_bytes() == before[extended.store.file(0)]
    pd.testing.assert_frame_equal(extended.results, quick(tmp_path / "b", realizations=3).results)


def test_a_job_stops_if_another_config_took_its_folder_meanwhile(tmp_path, monkeypatch):
    def fit_while_another_starts(*arguments):
        monkeypatch.undo()
        quick(tmp_path, controller="optim")
        return fit.fit(*arguments)

    monkeypatch.setattr(fit, "fit", fit_while_another_starts)
    with pytest.raises(GraphlqrError, match="another config"):
        quick(tmp_path)
    assert load_run(tmp_path).results["controller"].tolist() == ["optim"]


def test_a_users_own_files_are_not_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(GraphlqrError, match=r"config\.yaml"):
        quick(tmp_path)
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_a_changed_system_is_not_mistaken_for_the_old_one(tmp_path):
    quick(tmp_path, system=benchmark(0), controller="open_loop")
    with pytest.raises(GraphlqrError, match=r"content of\.system"):
        quick(tmp_path, system=benchmark(1), controller="open_loop")


def awkward(coupling=1e-14, nudge=1.0):
    """A pressure in pascals beside a strain: the coupling is tiny only in these units."""
    A = np.array([[0.9, 1e12], [coupling, 0.8]]) * nudge
    sizes = {"state_sizes": [1e7, 1e-6], "input_sizes": [1.0, 1.0]}
    Q = np.diag([1e-14, 1e12])
    return graphlqr.make_system(A, np.diag([1e7, 1e-6]), Q=Q, graph=1 - np.eye(2), **sizes)


def test_a_run_goes_on_where_its_system_is_rounded_differently(tmp_path):
    keys = {"controller": "truncated_lqr", "horizon": 10}
    quick(tmp_path, system=awkward(), **keys)
    run = quick(tmp_path, system=awkward(nudge=1 + 1e-15), realizations=2, **keys)
    assert run.realizations == [0, 1] and run.results["system"].nunique() == 1
    for changed in (awkward(coupling=1.001e-14), awkward(nudge=1 + 1e-7)):
        with pytest.raises(GraphlqrError, match=r"content of\.system"):
            quick(tmp_path, system=changed, realizations=3, **keys)


def test_shards_that_round_differently_can_begin_at_once(tmp_path):
    first, second, config = Store(tmp_path), Store(tmp_path), {"realizations": 2}
    first.claim("train", config, {}, system=awkward())
    second.claim("train", config, {}, system=awkward(nudge=1 + 1e-15))
    assert second.manifest["inputs"] == first.manifest["inputs"]
    second.claim("train", config, {}, system=awkward(coupling=2e-14))
    assert second.manifest["inputs"] != first.manifest["inputs"]


def test_reuse_takes_only_what_was_trained_the_same_way(tmp_path, monkeypatch):
    first = quick(tmp_path / "first", realizations=2)
    monkeypatch.setattr(fit, "fit", None)
    again = quick(
        tmp_path / "again", realizations=2, reuse=str(first.path), perturbation="gaussian"
    )
    assert again.results["cost"][::2].tolist() == first.results["cost"].tolist()
    with pytest.raises(TypeError, match="not callable"):
        quick(tmp_path / "other", reuse=str(first.path), trainer={"learning_rate": 0.5})


def test_opening_a_run_neither_imports_nor_unpickles(tmp_path):
    run = quick(tmp_path / "run")
    manifest = run.store.manifest

    def pretend(section, **entry):
        config = manifest["config"] | {section: entry}
        (run.path / "run.json").write_text(json.dumps(manifest | {"config": config}))
        return load_run(run.path)

    with pytest.raises(GraphlqrError, match="never imports code"):
        pretend("controller", name="x", _target_="this.s").policy()
    with pytest.raises(GraphlqrError, match="not a subclass"):
        pretend("controller", name="x", _target_="os.mkdir").policy()
    with pytest.raises(GraphlqrError, match="not a function annotated"):
        forged = pretend("system", name="x", _target_="os.mkdir", path=str(tmp_path / "made"))
        graphlqr.evaluate(forged, tmp_path / "eval", system={})
    run.store.file(0).write_bytes(pickle.dumps({}))
    with pytest.raises(GraphlqrError, match="damaged"):
        load_run(run.path).system()
    assert not (tmp_path / "made").exists()


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format": 99, "config": {}}')
    with pytest.raises(GraphlqrError, match="upgrade"):
        load_run(tmp_path)


def test_a_certificate_belongs_to_the_system_tested(tmp_path):
    run = quick(tmp_path / "run", controller="open_loop")
    other = graphlqr.evaluate(run, tmp_path / "other", system={"a_norm": 1.1})
    assert run.results["certified"][0] and not other.results["certified"][0]
    assert other.results["spectral_radius"][0] == pytest.approx(1.1)
    assert not graphlqr.verify(run.certificate(), other.controller(), other.system())


def test_an_evaluation_stands_alone_and_stores_what_it_tested(tmp_path):
    run = quick(tmp_path / "run", controller={"name": "model_aware", "hops": 1})
    same = graphlqr.evaluate(run, tmp_path / "same")
    pd.testing.assert_frame_equal(same.results, run.results)
    moved = graphlqr.evaluate(
        run,
        tmp_path / "moved",
        perturbation={"name": "gaussian", "epsilon": 0.1},
        evaluation={"link_failure": 1.0, "nodes": 11, "transfer": ["fresh", "matched"]},
    )
    x = states(run.system())
    nominal = run.policy()(x)
    shutil.rmtree(run.path)
    assert moved.results["condition"].tolist() == ["perturbed", "lost_links", "fresh", "matched"]
    assert graphlqr.system_distance(moved.home(), moved.system()) == pytest.approx(0.1)
    assert np.array_equal(moved.policy()(x), nominal), "it must not be told the true A and B"
    assert moved.results["messages"][1] == 0 and moved.system(0, 3).nodes == 11


def test_a_stored_gain_stops_hearing_nodes_that_are_cut_off(tmp_path):
    run = quick(tmp_path, controller="truncated_lqr", evaluation={"link_failure": 1.0})
    whole, cut = (run.policy(0, test)(np.eye(8)[..., None])[..., 0] for test in (0, 1))
    assert np.array_equal(cut, np.diag(np.diag(whole))) and np.count_nonzero(whole) > 8


def test_the_sparse_path_makes_no_dense_square_array(tmp_path, monkeypatch):
    from graphlqr.reporting.run_figure import run_figure

    nodes = 12_000
    quick(tmp_path / "warm", system={"name": "diffusion", "nodes": 20})
    tracemalloc.start()
    keys = {"data": {"train": 4, "validation": 2, "test": 2}, "trainer": {"max_epochs": 1}}
    run = quick(tmp_path / "run", system={"name": "diffusion", "nodes": nodes}, **keys)
    run_figure(run)
    graphlqr.export(run, "mat")
    graphlqr.export(run, "nodes", nodes=(0, 5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < nodes**2 and run.results["normalized_cost"][0] > 1
