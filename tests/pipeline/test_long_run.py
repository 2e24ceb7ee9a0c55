"""The horizon, the long run and marginal modes, judged by plain NumPy."""

import warnings

import control
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from builders import by_default, controller, in_other_units, keywords_of, played, unlike

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, LongRunWarning, make_system
from graphlqr.reporting.summary import run_summary
from graphlqr.runs.policy import Policy
from graphlqr.sources import examples

STEPS = {"tanks": 1000, "building": 6000, "convoy": 4000, "canal": 600, "microgrid": 1000}


def judged(run, steps):
    system = run.system()
    _, A, B, Q, R = system.matrices()
    x = np.random.default_rng(0).standard_normal((40, len(A))) * system.state_sizes
    cost, last = played(run.policy(), system, x, steps)
    assert np.abs(last / system.state_sizes).max() < 0.01
    return cost / (x @ scipy.linalg.solve_discrete_are(A, B, Q, R) * x).sum()


@pytest.mark.parametrize(("name", "most"), [("sparse_gain", 1.02), ("model_aware", 1.05)])
@pytest.mark.parametrize("plant", STEPS)
def test_the_designs_come_close_to_lqr_in_the_long_run(tmp_path, plant, name, most):
    run = by_default(tmp_path, plant, name)
    row, cost = run.results.iloc[0], judged(run, STEPS[plant])
    assert row["certified"] and 1 - 1e-4 < cost < most
    assert row["long_run_cost"] == pytest.approx(cost, rel=0.01)
    assert row["normalized_cost"] == pytest.approx(cost, rel=0.05)


@pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")
@pytest.mark.parametrize(("plant", "most"), [("convoy", 1.5), ("canal", 1.5), ("microgrid", 1.02)])
def test_the_gnn_settles_and_reports_what_it_costs(tmp_path, plant, most):
    run = by_default(tmp_path, plant, trainer={"max_epochs": 4})
    row, cost = run.results.iloc[0], judged(run, 2 * STEPS[plant])
    assert row["stable_fraction"] == 1 and cost < most
    assert row["long_run_cost"] == pytest.approx(cost, rel=0.1)


def test_auto_stays_at_fifty_where_that_is_enough_and_otherwise_sets_the_other_lengths(tmp_path):
    quick = by_default(tmp_path / "a", make_system(**unlike()), "model_aware").config
    assert (quick["horizon"], quick["controller"]["lookahead"]) == (50, 20)
    slow = by_default(tmp_path / "b", "convoy", "model_aware").config
    assert slow["horizon"] == slow["controller"]["lookahead"] == 1000
    assert by_default(tmp_path / "c", "microgrid", "sls").config["controller"]["length"] == 50
    assert by_default(tmp_path / "d", "platoon", "optim").config["horizon"] == 50


def test_sls_says_why_it_cannot_be_long_enough(tmp_path, monkeypatch):
    monkeypatch.setattr("graphlqr.controllers.sls._AUTO_LOOP", 60)
    with pytest.warns(GraphlqrWarning) as caught:
        run = by_default(tmp_path, "tanks", "sls")
    assert "about 100 steps" in str(caught[0].message) and "length=15" in run.notes[-1]


def test_a_horizon_that_misleads_gets_a_warning(tmp_path):
    with pytest.warns(LongRunWarning, match="over an unending run it costs"):
        run = by_default(tmp_path, "convoy", "model_aware", protocol="paper")
    row = run.results.iloc[0]
    assert row["normalized_cost"] < 1.01 and row["long_run_cost"] > 100
    assert "Warning: the horizon" in run_summary(run)


@pytest.mark.parametrize("name", ["sparse_gain", "optim", "sls"])
def test_with_a_disturbance_an_endless_horizon_gives_the_h2_cost(tmp_path, name):
    plant, x_unit, _ = in_other_units(unlike(), decades=2)
    D = np.random.default_rng(0).standard_normal((9, 2)) * x_unit[:, None]
    options = {"name": name} | ({} if name == "optim" else {"hops": 1})
    run = by_default(tmp_path, make_system(**plant, disturbance=D), options, horizon=float("inf"))
    row, system = run.results.iloc[0], run.system()
    assert row["cost"] == pytest.approx(played(run.policy(), system, D.T, 500)[0])
    P = control.dlqr(*system.matrices()[1:])[1]
    assert row["optimal_cost"] == pytest.approx(np.trace(D.T @ P @ D))
    assert row["normalized_cost"] == row["long_run_cost"] and run.config["horizon"] == "inf"


def test_a_disturbance_that_sets_no_cost_is_mentioned(tmp_path):
    run = by_default(tmp_path, make_system(**unlike(), disturbance=np.eye(9)), "optim")
    assert any("only with horizon=inf" in note for note in run.notes)


def test_a_stored_run_can_be_scored_over_an_unending_run(tmp_path):
    run = by_default(tmp_path / "a", "microgrid", "truncated_lqr", horizon=30)
    endless = graphlqr.evaluate(run, tmp_path / "b", horizon="inf")
    assert endless.results["normalized_cost"][0] == pytest.approx(run.results["long_run_cost"][0])
    assert endless.results["normalized_open_loop"][0] == np.inf


def scalar(a, **more):
    return make_system(a * np.eye(2), np.eye(2), S=1 - np.eye(2), **more)


@pytest.mark.parametrize("size", [1e-10, 1.0, 1e10])
@pytest.mark.parametrize(("a", "settles"), [(1.1, 0), (1.0, 0), (0.9999, 1)])
def test_stable_means_that_the_state_settles_whatever_the_units(tmp_path, a, settles, size):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LongRunWarning)
        system = scalar(a, initial_covariance=size)
        row = by_default(tmp_path, system, "open_loop", horizon=50).results.iloc[0]
    assert row["stable_fraction"] == settles
    assert row["paper_stable_fraction"] == (a <= 1 or size < 1)


@pytest.mark.parametrize("nonlinearity", ["tanh", "softsign", "leaky_relu"])
def test_a_nonlinear_loop_settles_from_inside_its_region_alone(nonlinearity):
    system = scalar(1.2)
    made = controller("gnn", system, features=2, taps=1, nonlinearity=nonlinearity)
    made.load_weights(
        {"layers.0": np.array([[[1.0, -1]]]), "layers.1": np.array([[[-0.4], [0.3]]])}
    )
    x = np.array([[0.0, 0], [1, -2], [50, 0]])
    found = graphlqr.long_run(made, system.changed(actuator_limit=np.ones(2)), x)
    policy = Policy(made, 1.0)
    assert found.settled.tolist() == [True, True, False] and found.costs[[0, 2]].tolist() == [
        0,
        np.inf,
    ]
    assert found.costs[1] == pytest.approx(played(policy, system, x[1:2], 2000)[0], rel=2e-3)


def test_a_loop_that_sticks_away_from_zero_does_not_settle():
    system = scalar(0.5)
    made = controller("gnn", system, features=1, taps=1, nonlinearity="sigmoid", scale=1.0)
    assert not graphlqr.long_run(made, system, np.ones((1, 2))).settled.any()
    assert graphlqr.simulate(made, system, np.ones((1, 2))).paper_stable.all()


@pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")
@pytest.mark.parametrize("name", ["sparse_gain", "model_aware", "gf", "optim", "gnn"])
def test_tie_line_flows_that_sum_to_zero_are_ordinary(tmp_path, name):
    plant, x_unit, _ = in_other_units(keywords_of(examples.load_frequency()))
    penalty = "certificate" if name == "gnn" else "none"
    run = by_default(
        tmp_path, make_system(**plant), name, penalty=penalty, trainer={"max_epochs": 1}
    )
    system, row, certificate = run.system(), run.results.iloc[0], run.certificate()
    assert certificate.certified and certificate.scope == "conserved" and row["long_run_cost"] < 1.1
    assert graphlqr.verify(certificate, run.controller(), system) and np.isnan(certificate.margin)
    assert "conserved sums are zero" in " ".join(run_summary(run).split())
    exports = np.array(examples.load_frequency().state_names) == "export"
    x = np.random.default_rng(0).standard_normal((2, 18)) * system.state_sizes / x_unit
    x[0, exports] -= x[0, exports].mean()
    last = np.abs(played(run.policy(), system, x * x_unit, 3000)[1] / system.state_sizes).max(1)
    assert last[0] < 1e-6 and last[1] > 1e-2
    with pytest.raises(GraphlqrError, match="conserves a sum"):
        graphlqr.long_run(run.controller(), system, x * x_unit)


def angles(flows):
    """Only differences cost. With ``flows``, each input moves as much to a node as from another."""
    graph = nx.path_graph(5)
    L = nx.laplacian_matrix(graph).toarray()
    B = nx.incidence_matrix(graph, oriented=True).toarray() if flows else np.eye(5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GraphlqrWarning)
        owners = range(B.shape[1])
        return make_system(-0.1 * L, B, graph=graph, Q=L, dt=0.1, input_nodes=owners)


@pytest.mark.parametrize("flows", [False, True])
@pytest.mark.parametrize("name", ["optim", "sparse_gain"])
def test_a_common_angle_that_costs_nothing_is_ordinary(tmp_path, name, flows):
    options = {"name": name} | ({} if name == "optim" else {"hops": 1})
    run = by_default(tmp_path, angles(flows), options, horizon="inf")
    system, certificate = run.system(), run.certificate()
    x = np.random.default_rng(0).standard_normal((50, 5)) + 3
    best = graphlqr.optimum(system, x, 2000).costs.sum()
    cost, last = played(run.policy(), system, x, 2000)
    assert cost < 1.1 * best and np.ptp(last, axis=1).max() < 1e-2
    assert certificate.certified and graphlqr.verify(certificate, run.controller(), system)
    assert certificate.scope == "unseen"


def test_a_missing_actuator_is_no_conserved_sum():
    with pytest.raises(GraphlqrError, match="cannot be stabilised"):
        make_system(np.eye(2), [[1], [0]], S=1 - np.eye(2), input_nodes=[0])


@pytest.mark.parametrize("name", ["gnn", "gf"])
def test_training_on_a_grid_does_not_depend_on_luck(tmp_path, name):
    keys = {"realizations": 4, "trainer": {"max_epochs": 2}}
    run = by_default(tmp_path, {"name": "grid", "case": "case39"}, name, **keys)
    x = np.random.default_rng(0).standard_normal((50, 20))
    costs = [played(run.policy(i), run.system(i), x, 100)[0] for i in range(4)]
    assert max(costs) < 1.03 * min(costs)
