"""Scaled weights, and error against effort, against plain NumPy in awkward units."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from builders import TINY, by_hand, chain, in_other_units, quick, unlike

import graphlqr
from graphlqr.analysis.effort import error_and_effort
from graphlqr.config import DataConfig
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.reporting.collection import collect
from graphlqr.reporting.trade_off import TradeOff
from graphlqr.seeds import Stream
from graphlqr.systems.states import initial_states

PLANT, X, U = in_other_units(unlike())
Q_SCALE, R_SCALE = np.linspace(0.5, 4, len(X)), np.geomspace(0.1, 30, len(U))
LQR = {"controller": {"name": "optim", "stationary": True}, "certificate": {"enabled": False}}


def system_with(**changes):
    labels = {"state_names": ["<b>level"] * len(X), "state_units": ["m/s"] * len(X)}
    labels |= {"input_names": ["$flow$"] * len(U), "input_units": ["W"] * len(U)}
    return graphlqr.make_system(**PLANT | changes, **labels, period=0.5, time_unit="h")


def regulator(q=1.0, r=1.0):
    """In the plant's plain units, where Q and R are the identity."""
    A, B = unlike()["A"], unlike()["B"]
    Q, R = q * np.eye(len(X)), r * np.eye(len(U))
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    return K, A + B @ K


def states_of(run):
    data = DataConfig.parse(run.config["data"])
    return initial_states(run.system(), data, run.config["seed"], 0, Stream.TEST)


def cost_by_hand(run, q, r):
    """Over the horizon, under weights that are scaled here."""
    system = run.store.system(run.store.facts(0)["model"])
    weighed = system.changed(Q=system.Q * q, R=system.R * r)
    return by_hand(run.policy(), weighed, states_of(run), run.steps)[1].mean()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weights")
    quick(folder / "a", system=system_with(), plant={"q_scale": Q_SCALE, "r_scale": R_SCALE}, **LQR)
    quick(folder / "b", system=system_with(), **LQR)
    quick(folder / "c", system=system_with(Q=50 * PLANT["Q"]), **LQR)
    return folder


def test_the_scales_give_the_regulator_of_the_scaled_weights_on_the_same_states(folder):
    scaled, own = (graphlqr.load_run(folder / name) for name in "ab")
    K = graphlqr.gain_matrix(scaled.controller(), scaled.system())
    assert K * X / U[:, None] == pytest.approx(regulator(Q_SCALE, R_SCALE)[0], abs=1e-8)
    assert np.array_equal(states_of(scaled), states_of(own))
    assert scaled.results["cost"][0] == pytest.approx(cost_by_hand(scaled, Q_SCALE, R_SCALE))


def test_an_evaluation_keeps_the_controller_and_takes_the_scales_that_it_is_given(folder, command):
    trained = graphlqr.load_run(folder / "a")
    command("eval", f"run={trained.path}", "plant.r_scale=7", "hydra.run.dir=e", "figure=false")
    tested = graphlqr.load_run("e")
    x = states_of(trained)
    assert tested.policy()(x) == pytest.approx(trained.policy()(x), rel=1e-9)
    assert tested.results["cost"][0] == pytest.approx(cost_by_hand(tested, Q_SCALE, 7))


@pytest.mark.parametrize("name", ["geometric", "diffusion"])
def test_a_generated_system_trains_on_the_scaled_weights(tmp_path, name):
    keys = {"system": {"name": name, "nodes": 8}, "certificate": {"enabled": False}}
    run = quick(tmp_path, plant={"q_scale": 3, "r_scale": 0.2}, **keys)
    assert run.results["cost"][0] == pytest.approx(cost_by_hand(run, 3, 0.2))
    system, x = run.system(), states_of(run)[..., 0]
    A, B, P = system.A @ np.eye(8), system.B @ np.eye(8), 3 * np.eye(8)
    for _ in range(run.steps - 1):
        K = np.linalg.solve(0.2 * np.eye(8) + B.T @ P @ B, B.T @ P @ A)
        P = 3 * np.eye(8) + A.T @ P @ (A - B @ K)
    assert run.results["optimal_cost"][0] == pytest.approx((x @ P * x).sum(1).mean())


def test_a_list_of_the_wrong_length_is_named(tmp_path):
    with pytest.raises(graphlqr.GraphlqrError, match=r"plant\.r_scale must be one number, or one"):
        quick(tmp_path, system=system_with(), plant={"r_scale": [1, 2]}, **LQR)


def test_error_and_effort_have_one_yardstick_and_the_same_states(folder):
    sweep = collect(folder)
    assert sweep.weight_groups == [["a", "b", "c"]]
    found, x = TradeOff(sweep, ["a", "b", "c"]), states_of(sweep.runs["a"]) / X
    for name, weights in {"a": (Q_SCALE, R_SCALE), "b": (1, 1), "c": (50, 1)}.items():
        (K, loop), label = regulator(*weights), sweep.labels[name]
        moment = scipy.linalg.solve_discrete_lyapunov(loop, x.T @ x / len(x))
        states, inputs = moment.diagonal(), (K @ moment @ K.T).diagonal()
        assert found.efforts[label][:2] == pytest.approx((states.sum(), inputs.sum()), rel=1e-6)
        assert found.integral(label, found.errors[0]) == pytest.approx(0.5 * states @ X**2)
        assert found.integral(label, found.inputs[0]) == pytest.approx(0.5 * inputs @ U**2)


@pytest.mark.renders
def test_the_report_sets_error_against_effort_and_ranks_nothing(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("graphlqr.reporting.report._CLOSE_LOOKS", 0)
    page = graphlqr.report(folder, tmp_path).read_text()
    figures = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert figures == {"trade_off", "trade_off_responses"}
    assert "Paired differences" not in page and "the best run" not in page
    assert "&lt;b&gt;level, squared ((m/s)²·h)" in page and "<b>level" not in page
    margins = pd.read_csv(tmp_path / "tables/margins.csv")
    assert margins["disk known for"][:3].tolist() == ["1 of 1"] * 3


def test_other_plants_and_other_controllers_are_no_change_of_weights(tmp_path):
    quick(tmp_path / "a", system=chain(3), **LQR)
    quick(tmp_path / "b", system=chain(3), **LQR | {"controller": "open_loop"})
    quick(tmp_path / "c", system=chain(3, own=0.4), plant={"r_scale": 2}, **LQR)
    assert collect(tmp_path).weight_groups == []


def test_a_faint_slow_tail_counts_and_a_growing_state_has_no_figures():
    def found(poles):
        system = chain(2).changed(A=np.diag(poles))
        start = np.array([[1, 1e-3]])
        return error_and_effort(ClosedLoop(np.zeros((2, 2)), system), start, system.Q, system.R)

    assert found([0, 0.998]).error - 1 == pytest.approx(1e-6 / (1 - 0.998**2), rel=1e-3)
    assert found([0, 3]) is None


def test_a_sweep_closes_with_error_and_effort_and_a_search_is_refused(command):
    words = ("-m", *TINY, "controller=truncated_lqr", "hydra.sweep.dir=s")
    printed = command("train", *words, "plant.r_scale=0.1,10")
    assert "a lower one is not a better design" in " ".join(printed.split())
    lines = [line.split() for line in printed.splitlines() if line.startswith("truncated_lqr")]
    (tight, eager), (loose, idle) = (map(float, line[-2:]) for line in lines[-2:])
    assert tight < loose and eager > idle
    with pytest.raises(SystemExit, match=r"cannot search over plant\.r_scale"):
        command("train", *words, "hydra/sweeper=optuna", "plant.r_scale=interval(0.1,10)")
