"""Responses, and plain matrices wherever a controller goes, against python-control and NumPy."""

import itertools
from pathlib import Path

import control
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import scipy.io
from builders import by_default, in_other_units, played, unlike

import graphlqr
from graphlqr import GraphlqrError, NetworkConfig, make_system
from graphlqr.deploy import runtime

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

BASE, X_UNIT, U_UNIT = in_other_units(unlike(), decades=3)
PLAIN = unlike()
BEST = -control.dlqr(*(PLAIN[name] for name in "ABQR"))[0]
NEAR = BEST * (np.abs(PLAIN["input_nodes"][:, None] - PLAIN["state_nodes"]) <= 2)
LQR, K = (gain * U_UNIT[:, None] / X_UNIT for gain in (BEST, NEAR))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    gain = {"name": "sparse_gain", "hops": 1}
    return by_default(tmp_path_factory.mktemp("run"), make_system(**BASE, period=0.5), gain)


def test_the_three_loops_are_those_of_python_control(run):
    found = run.response(initial_state=X_UNIT, steps=30)
    own = graphlqr.gain_matrix(run.controller(), run.system())
    for loop, gain in zip(found.loops.values(), (own, 0 * own, LQR), strict=True):
        closed = control.ss(BASE["A"] + BASE["B"] @ gain, BASE["B"], gain, 0, 0.5)
        wanted = control.initial_response(closed, found.time, X_UNIT)
        assert np.allclose(loop.states / X_UNIT, wanted.states.T / X_UNIT, atol=1e-7)
        assert np.allclose(loop.inputs / U_UNIT, wanted.outputs.T[:-1] / U_UNIT, atol=1e-7)
    assert list(found.loops) == ["controller", "open loop", "optimum"]
    assert found.optimum.cost < found.cost < found.open_loop.cost


def test_the_summary_of_a_loop_with_a_closed_form():
    labels = {"state_names": "level", "state_units": "m", "input_units": "l/s", "names": ["tank"]}
    tank = make_system([[1.0]], [[1.0]], S=[[0]], period=2, actuator_limit=1.0, **labels)
    found = graphlqr.response([[-0.5]], tank, {"tank level": 5}, steps=40)
    # 5, 4, 3, 2 at the limit, and from then on it halves.
    rows = found.summary().set_index(["loop", "kind"])
    level, flow = (rows.loc["controller", kind] for kind in ("state", "input"))
    assert (level["signal"], level["unit"], level["peak"]) == ("tank level", "m", 5)
    assert (level["settling_time"], flow["time_at_limit"]) == (2 * 8, 2 * 4)
    assert flow["effort"] == pytest.approx(2 * (4 + 1 / 3))
    assert np.isnan(rows.loc[("open loop", "state"), "settling_time"])
    assert "optimum, clipped" in found.loops


@pytest.mark.parametrize(("level", "is_listed"), [(5, True), (0.1, False)])
def test_the_legend_lists_a_limit_only_when_a_panel_shows_it(level, is_listed):
    tank = make_system([[1.0]], [[1.0]], S=[[0]], actuator_limit=1.0)
    (legend,) = graphlqr.response([[-0.5]], tank, [level], steps=40).plot().legends
    names = [text.get_text() for text in legend.get_texts()]
    assert names[:2] == ["controller", "open loop"]
    assert names[3:] == ["limit"] * is_listed


def test_the_command_writes_the_users_names_and_keeps_them_text(command):
    names = ["=1+1", "$x$", "c"]
    system = make_system(
        np.eye(3) / 2, np.eye(3), graph=[(0, 1), (1, 2)], names=names, disturbance=np.ones(3)
    )
    by_default("run", system, "sparse_gain", plant={"integrate": [0]})
    printed = command("response", "run=run", "disturbance=2", "start=5", "signals=[c x]")
    series = pd.read_csv("run/responses/disturbance/series.csv").set_index(["loop", "time"])
    assert series.loc["open loop", "state c x"].iloc[[5, 6, -1]].tolist() == pytest.approx(
        [0, 2, 4]
    )
    assert abs(series.loc["controller", "state =1+1 x"].iloc[-1]) < 1e-6 and "c x" in printed
    assert pd.read_csv("run/responses/disturbance/summary.csv")["signal"][0] == "'=1+1 x"
    command("response", "run=run", "reference=3", "out=there")
    assert pd.read_csv("there/summary.csv")["final"][0] == pytest.approx(3)
    assert Path("there/figure.png").read_bytes().startswith(b"\x89PNG")
    for words, cause in [
        ("out=there", "exists"),
        ("signals=z", "no signal"),
        ("initial_state=[1]", "3 entries"),
    ]:
        with pytest.raises(SystemExit, match=cause):
            command("response", "run=run", words)


def test_a_state_space_closes_the_same_loop_with_memory_and_delays(tmp_path):
    gain = {"name": "sparse_gain", "hops": 1, "memory": 1, "iterations": 5}
    run = by_default(tmp_path, make_system(**BASE, period=0.5), gain, network={"delay": 1})
    ours = graphlqr.state_space(run.controller(), run.system())
    loop = control.feedback(control.ss(BASE["A"], BASE["B"], np.eye(9), 0, 0.5), ours, sign=1)
    found = run.response(initial_state=X_UNIT, steps=12)
    wanted = control.initial_response(loop, found.time, np.pad(X_UNIT, (0, ours.nstates)))
    assert np.allclose(wanted.outputs.T / X_UNIT, found.states / X_UNIT, atol=1e-8)
    with pytest.raises(GraphlqrError, match="state_space"):
        graphlqr.gain_matrix(run.controller(), run.system())


def test_a_nonlinear_controller_gives_no_matrix(tmp_path):
    run = by_default(tmp_path, make_system(**BASE), "gnn", trainer={"max_epochs": 0})
    with pytest.raises(GraphlqrError, match="GNN is nonlinear"):
        graphlqr.gain_matrix(run.controller(), run.system())


def test_a_matrix_exports_in_every_format(tmp_path, run):
    system, x = run.system(), np.random.default_rng(0).standard_normal((2, 9)) * X_UNIT
    paths = {
        f: graphlqr.export(K, f, tmp_path / f, system=system).path for f in ("nodes", "mat", "onnx")
    }
    nodes = [runtime.Node.load(paths["nodes"] / f"nodes/{i}.json") for i in range(6)]
    assert np.allclose(runtime.step_all(nodes, x[0])[0], K @ x[0], rtol=1e-9, atol=0)
    assert np.allclose(scipy.io.loadmat(paths["mat"])["K"].toarray(), K, rtol=1e-12, atol=0)
    (u,) = onnxruntime.InferenceSession(paths["onnx"]).run(None, {"x": np.float32(x)})
    assert np.allclose(u / U_UNIT, x @ K.T / U_UNIT, atol=1e-4)


def test_a_matrix_behind_late_links_hears_each_node_as_late_as_it_is_far(run):
    system = run.system().under(None, NetworkConfig(delay=1))
    found = graphlqr.response(K, system, X_UNIT, steps=5)
    ages = np.abs(PLAIN["input_nodes"][:, None] - PLAIN["state_nodes"])
    wanted = sum((K * (ages == age)) @ found.states[3 - age] for age in range(3))
    assert np.allclose(found.inputs[3] / U_UNIT, wanted / U_UNIT)
    assert graphlqr.certify(K, system).certified


def test_an_evaluation_sets_a_matrix_beside_ours(command, run):
    np.savetxt("K.csv", K, delimiter=",")
    printed = command("eval", f"run={run.path}", "gain=K.csv", "horizon=inf", "hydra.run.dir=both")
    rival = graphlqr.load_run("both").rival
    row, x = rival.results.iloc[0], np.diag(rival.system().state_sizes)
    wanted = [played(lambda x, gain=gain: x @ gain.T, run.system(), x, 300)[0] for gain in (K, LQR)]
    assert row["normalized_cost"] == pytest.approx(wanted[0] / wanted[1], rel=1e-6)
    assert row["certified"] and row["hops"] == 2 and "your gain" in printed
    command("report", "both")
    assert set(pd.read_csv("both/report/tables/summary.csv")["run"]) == {
        "sparse_gain",
        "gain",
        "open loop",
    }
    with pytest.raises(GraphlqrError, match="5×9 matrix"):
        graphlqr.evaluate(run, "other", gain=K.T)


def test_a_matrix_stays_itself_on_another_graph(run, tmp_path):
    apart = make_system(**BASE | {"graph": [(0, 3), (3, 5), (5, 1), (1, 4), (4, 2)]})
    rival = graphlqr.evaluate(run, tmp_path, gain=K, system=apart).rival
    assert np.allclose(
        graphlqr.gain_matrix(rival.controller(), rival.system()), K, rtol=1e-9, atol=0
    )


def test_a_response_loses_the_packets_that_its_test_does(run, tmp_path):
    lossy = graphlqr.evaluate(run, tmp_path, evaluation={"packet_loss": 0.9})
    assert lossy.response().cost != run.response().cost


def test_what_a_notebook_shows(run):
    cost = run.results["normalized_cost"][0]
    assert repr(run.system()) == "<System: 6 nodes, 9 states, 5 inputs, period 0.5>"
    assert repr(run.controller()).startswith("<SparseGain: 6 nodes, 1 hop, ")
    assert float(repr(run.certificate()).split("≤")[1][:-1]) >= run.certificate().rate
    assert f"cost {cost:.4g}, 1 of 1 certified" in repr(run)
    assert "\nopen loop" in repr(run.summary())
    figure = run.plot()
    assert figure._repr_png_().startswith(b"\x89PNG") and "(input)" in figure.axes[-1].get_title()


@pytest.mark.filterwarnings("error::UserWarning")
def test_no_panel_of_a_runs_figure_overlaps_another_or_leaves_the_page(run, tmp_path):
    figure = run.plot(tmp_path / "figure.png")
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert len(boxes) == 4
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_noisy_loop_settles_when_it_would_without_the_noise():
    noisy = make_system([[1.0]], [[1.0]], S=[[0]]).under(graphlqr.PlantConfig(process_noise=0.5))
    rows = graphlqr.response([[-0.5]], noisy, [5.0], steps=60).summary().set_index(["loop", "kind"])
    assert rows.loc[("controller", "state"), "settling_time"] == 6  # 0.5⁶ < 2% < 0.5⁵
    assert np.isnan(rows.loc[("open loop", "state"), "settling_time"])
    # At rest and without noise, even a loop that diverges would seem to have settled.
    assert graphlqr.response([[0.5]], noisy, steps=60).summary()["settling_time"].isna().all()
