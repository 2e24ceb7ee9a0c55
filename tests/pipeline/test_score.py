"""The figure that leads ranks controllers by what they aimed at."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from builders import by_default, quick

import graphlqr
from graphlqr import make_system
from graphlqr.pipeline.objective import validation_cost
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

PATH = np.eye(3, k=1) + np.eye(3, k=-1)


def leading(run):
    """The table's first figure for each row."""
    lines = run.summary().split("\n\n")[2].splitlines()
    width = len(lines[1].split()[0])
    return {line[:width].strip(): float(line[width:].split()[0]) for line in lines[2:]}


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    """An unstable mode that is cheaper to let grow than to hold, over any horizon that is tried."""
    A, B = np.kron(np.eye(3), np.diag([1.02, 0.5])), np.kron(np.eye(3), [[1e-4], [1]])
    system, folder = make_system(A, B, graph=PATH, period=1.0), tmp_path_factory.mktemp("weak")
    return [by_default(folder / name, system, name) for name in ("sparse_gain", "open_loop")]


def test_a_gain_that_is_best_in_the_long_run_leads_a_diverging_open_loop(weak):
    best, idle = weak
    assert best.results["normalized_cost"][0] > 100 > idle.results["normalized_cost"][0]
    assert leading(best) == {"sparse_gain": 1, "optimum": 1, "open loop": np.inf}
    assert "unending run" in best.summary().splitlines()[0] and "cost 1," in repr(best)
    assert validation_cost(best) < validation_cost(idle) == np.inf
    logged = pd.read_csv(next(best.path.glob("logs/*/metrics.csv")))
    assert logged["test/score"].iloc[-1] == pytest.approx(1, abs=1e-4)


def test_so_does_the_report(weak):
    page = graphlqr.report(weak[0].path.parent)
    summary, paired = (pd.read_csv(page.parent / f"tables/{n}.csv") for n in ("summary", "paired"))
    assert summary.set_index("run")["median"].to_dict() == {"open_loop": np.inf, "sparse_gain": 1}
    assert paired["minus"].tolist() == ["sparse_gain"]
    assert "It costs 0.00% more than the centralised optimum over an unending" in page.read_text()


def test_an_evaluation_keeps_the_aim_unless_it_is_given_a_horizon(weak, tmp_path):
    again = graphlqr.evaluate(weak[0], tmp_path / "again", seed=1).results.iloc[0]
    short = graphlqr.evaluate(weak[0], tmp_path / "short", horizon=20).results.iloc[0]
    assert (again["aim"], again["score"]) == ("long run", again["long_run_cost"])
    assert (short["aim"], short["score"]) == ("horizon", short["normalized_cost"])


def test_sensor_noise_counts_in_the_long_run(tmp_path):
    """The gain that is best without the noise passes it all on to the plant."""
    system = make_system(0.95 * np.eye(3), np.eye(3), graph=PATH, R=0.01, period=1.0)
    noise = {"measurement_noise": 1.0}
    careful = by_default(tmp_path / "a", system, {"name": "sparse_gain", "memory": 1}, plant=noise)
    eager = by_default(tmp_path / "b", system, "truncated_lqr", plant=noise)
    (one, other) = (run.results.iloc[0] for run in (careful, eager))
    assert other["long_run_cost"] < one["long_run_cost"]
    assert 1 - 1e-6 < one["score"] < 1.01 and other["score"] > 2
    assert validation_cost(careful) < validation_cost(eager)


def test_integrators_are_compared_with_the_best_that_has_them(tmp_path):
    held = {"integrate": "lower level"}
    run = by_default(tmp_path, "tanks", {"name": "sparse_gain", "hops": 1}, plant=held)
    row = run.results.iloc[0]
    assert row["long_run_cost"] > 1.5 and row["score"] == pytest.approx(1, abs=1e-3)
    assert leading(run) == {"sparse_gain": round(row["score"], 3), "optimum": 1}
    assert (
        "more than the centralised optimum with integrators"
        in graphlqr.report(run.path).read_text()
    )


def test_under_a_limit_the_baseline_is_clipped_and_its_sum_stops_too(tmp_path):
    a, limit, time = 0.8, 0.3, 4.0
    system = make_system([[a]], [[1.0]], nodes=1, S=[[0.0]], period=1.0)
    plant = {"integrate": [0], "integral_time": time, "actuator_limit": limit}
    run = by_default(tmp_path, system, "sparse_gain", plant=plant, trainer={"max_epochs": 5})
    x0 = initial_states(system, graphlqr.config.DataConfig(), 0, 0, Stream.TEST).ravel()
    seed = generator(0, 0, Stream.SCORE, Stream.TEST).integers(2**63)

    def cost(gain):
        x, q, total = x0, np.random.default_rng(seed).standard_normal(len(x0)), 0
        for _ in range(500):
            wanted = gain @ [x, q]
            u = wanted.clip(-limit, limit)
            total += (x**2 + q**2 + u**2).sum()
            x, q = a * x + u, q + x / time * (x * gain[1] * (wanted - u) <= 0)
        return total

    A, B = np.array([[a, 0], [1 / time, 1]]), np.array([[1.0], [0]])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 1)
    best = -(B.T @ P @ A).ravel() / (1 + P[0, 0])
    row = run.results.iloc[0]
    assert row["baseline"] == "integrators, clipped"
    assert row["score"] == pytest.approx(
        cost(run.weights()["blocks"].ravel()) / cost(best), rel=2e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_that_never_binds_leaves_the_optimum_at_one(tmp_path, seed):
    A = 0.8 * np.eye(3) + 0.1 * PATH
    system = make_system(A, np.eye(3), graph=PATH, period=1.0, disturbance=np.ones((3, 1)))
    keys = {"plant": {"actuator_limit": 1e6}, "network": {"actuator_delay": 1}, "seed": seed}
    row = by_default(tmp_path, system, "optim", horizon="inf", **keys).results.iloc[0]
    assert (row["normalized_cost"], row["score"]) == pytest.approx((1, 1), abs=1e-4)


def test_a_short_horizon_does_not_cut_short_the_long_run_of_lqg(tmp_path):
    system = make_system(0.99 * np.eye(3), np.eye(3) / 50, graph=PATH, C=np.eye(3), period=1.0)
    optimum = {"name": "optim", "stationary": True}
    run = by_default(tmp_path, system, optimum, horizon=3, plant={"actuator_limit": 1e6})
    assert run.results["long_run_cost"][0] == pytest.approx(1, abs=2e-3)


def test_over_a_given_horizon_the_score_is_the_normalized_cost(tmp_path):
    row = quick(tmp_path, controller="gf").results.iloc[0]
    assert (row["score"], row["aim"], row["baseline"]) == (
        row["normalized_cost"],
        "horizon",
        "optimum",
    )
    assert row["open_loop_score"] == row["normalized_open_loop"]


def test_lqg_settles_on_a_plant_that_conserves_a_sum(tmp_path):
    # Water moves between two tanks, and none is added or lost.
    tanks = make_system(
        [[0.9, 0.1], [0.1, 0.9]], [[1.0], [-1.0]], C=[[1.0, 0]], S=[[0]], period=1.0
    )
    run = by_default(tmp_path, tanks, "optim", plant={"process_noise": 0.1})
    row, policy, x = run.results.iloc[0], run.policy(), np.array([1.0, -1.0])
    for _ in range(200):
        x = tanks.A @ x + tanks.B @ policy(x[None, :1])[0]
    assert np.abs(x).max() < 1e-9
    assert (row["stable_fraction"], row["certified"], row["certified_scope"]) == (
        1,
        True,
        "conserved",
    )
    assert row["score"] == pytest.approx(1, abs=0.02)
