"""Sensors and noise, against python-control and plain simulation."""

import control
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from builders import by_default, in_other_units, unlike, with_sensors

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, make_system
from graphlqr.sources import examples
from graphlqr.systems.sizes import with_typical_sizes
from graphlqr.systems.standard import standard_form

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

PLANT = with_sensors(unlike() | {"A": 1.25 * unlike()["A"]})[0]
W, V = np.linspace(0.5, 1.5, 9), np.linspace(0.1, 0.6, 6)
NOISE = {"process_noise": W, "measurement_noise": V}
SHORT = {"trainer": {"max_epochs": 1}, "data": {"train": 60, "validation": 8, "test": 6}}


def lqg_cost(system, W, V):
    """Per step, by the separation principle."""
    _, A, B, Q, R = system.matrices()
    K, P, _ = control.dlqr(A, B, Q, R)
    prior = scipy.linalg.solve_discrete_are(A.T, system.C.T, np.diag(W**2), np.diag(V**2))
    seen = system.C @ prior
    error = prior - seen.T @ np.linalg.solve(seen @ system.C.T + np.diag(V**2), seen)
    return np.trace(P * W**2) + np.trace(K.T @ (R + B.T @ P @ B) @ K @ error)


def noisy_cost(policy, system, W, V, runs=300, steps=500):
    rng, (_, A, B, Q, R) = np.random.default_rng(0), system.matrices()
    x, costs = np.zeros((runs, len(A))), []
    for _ in range(steps):
        u = policy(x @ system.C.T + V * rng.standard_normal((runs, len(V))))
        costs.append(((x @ Q * x).sum() + (u @ R * u).sum()) / runs)
        x = x @ A.T + u @ B.T + W * rng.standard_normal(x.shape)
    return np.mean(costs[steps // 3 :])


@pytest.mark.parametrize(
    ("controller", "network"),
    [
        ("optim", {}),
        ({"name": "sparse_gain", "hops": 1}, {}),
        ({"name": "sparse_gain", "hops": 2, "memory": 2, "iterations": 25}, {"delay": 1}),
        ("gnn", {"delay": 2}),
        ("grnn", {}),
        ("dmlp", {}),
        ("mlp", {}),
    ],
    ids=str,
)
def test_the_endless_cost_is_that_of_a_noisy_simulation_over_lqgs(tmp_path, controller, network):
    keys = {"horizon": "inf", "plant": NOISE, "network": network}
    run = by_default(tmp_path, make_system(**PLANT), controller, **keys, **SHORT)
    row, system = run.results.iloc[0], run.system()
    assert row["optimal_cost"] == pytest.approx(lqg_cost(system, W, V), rel=1e-6)
    assert row["cost"] == pytest.approx(noisy_cost(run.policy(), system, W, V), rel=0.03)
    assert row["status"] == "ok" and row["stable_fraction"] == 1
    assert row["certified"] or not run.controller().is_linear
    assert controller != "optim" or row["normalized_cost"] == pytest.approx(1)


@pytest.mark.parametrize("noise", [{}, NOISE], ids=["quiet", "noisy"])
@pytest.mark.parametrize("wait", [0, 2])
def test_over_a_horizon_optim_is_the_normaliser_and_beats_a_distributed_gain(tmp_path, noise, wait):
    keys = {"plant": noise, "network": {"actuator_delay": wait}, "data": {"test": 400}}
    best, other = (
        by_default(tmp_path / name, make_system(**PLANT), name, **keys).results.iloc[0]
        for name in ("optim", "sparse_gain")
    )
    assert best["normalized_cost"] == pytest.approx(1) and best["certified"]
    assert other["normalized_cost"] > 1.01 and other["long_run_cost"] > 1.01
    assert other["optimal_cost"] == best["optimal_cost"]


def test_the_finite_horizon_lqg_is_the_textbook_recursion():
    system, steps = make_system(**PLANT, **NOISE), 6
    _, A, B, Q, R = system.matrices()
    P, prior, prices, cost = [Q], np.eye(9), [], 0
    for _ in range(steps - 1):
        prices.insert(0, A.T @ P[0] @ B @ np.linalg.solve(R + B.T @ P[0] @ B, B.T @ P[0] @ A))
        P.insert(0, Q + A.T @ P[0] @ A - prices[0])
    for price, following in zip(prices, P[1:], strict=True):
        seen = system.C @ prior
        error = prior - seen.T @ np.linalg.solve(seen @ system.C.T + np.diag(V**2), seen)
        cost += np.trace(price @ error) + np.trace(following * W**2)
        prior = A @ error @ A.T + np.diag(W**2)
    x = np.random.default_rng(0).standard_normal((40_000, 9))
    found = graphlqr.optimum(system, x, steps).costs.mean()
    assert found == pytest.approx(cost + np.trace(P[0]), rel=0.01)


@pytest.mark.parametrize("name", [{"name": "sparse_gain", "memory": 1, "hops": 1}, "gnn", "optim"])
def test_units_of_sensors_and_noise_do_not_matter(tmp_path, name):
    plant, x_unit, u_unit = in_other_units(unlike())
    awkward, y_unit = with_sensors(plant, x_unit, decades=5)
    noises = (NOISE, {"process_noise": W * x_unit, "measurement_noise": V * y_unit})
    one, two = (
        by_default(tmp_path / str(i), make_system(**each), name, plant=noises[i], **SHORT)
        for i, each in enumerate((with_sensors(unlike())[0], awkward))
    )
    for column in ("normalized_cost", "long_run_cost"):
        assert two.results[column][0] == pytest.approx(one.results[column][0], rel=2e-3)
    y = np.random.default_rng(0).standard_normal((2, 6))
    assert np.allclose(two.policy()(y * y_unit) / u_unit, one.policy()(y), atol=0.02)


def test_memory_and_one_late_hop_come_close_to_lqg_on_a_microgrid(tmp_path):
    base = standard_form(with_typical_sizes(examples.microgrid())).system
    system = make_system(base.A, base.B, S=base.S, C=np.kron(np.eye(5), [[1, 0]]))
    keys = {"plant": {"process_noise": 1, "measurement_noise": 0.1}, "network": {"delay": 1}}
    static, filtered = (
        by_default(
            tmp_path / str(M), system, {"name": "sparse_gain", "hops": 1, "memory": M}, **keys
        )
        for M in (0, 2)
    )
    assert filtered.results["long_run_cost"][0] < 1.03 < 1.5 < static.results["long_run_cost"][0]
    assert graphlqr.verify(filtered.certificate(), filtered.controller(), filtered.system())


def test_a_mode_that_no_sensor_sees_is_refused():
    with pytest.raises(GraphlqrError, match=r"sensors cannot see .* eigenvalue 1\.2.* node 1"):
        make_system(np.diag([0.5, 1.2]), np.eye(2), S=1 - np.eye(2), C=[1, 0], output_nodes=[0])


@pytest.mark.parametrize(("hops", "memory", "solved"), [(1, 0, False), (2, 0, True), (0, 1, False)])
def test_a_pattern_that_cannot_stabilise_is_named(tmp_path, hops, memory, solved):
    """The one unstable state is measured two hops from the one input."""
    owners = {"state_nodes": [0], "output_nodes": [0], "input_nodes": [2]}
    system = make_system([[1.1]], [[1]], C=[[1]], graph=nx.path_graph(3), **owners)
    options = {"name": "sparse_gain", "hops": hops, "memory": memory}
    status = by_default(tmp_path, system, options).results["status"][0]
    assert status == "ok" if solved else f"no controller within {hops} hops can stabilise" in status


def test_a_c_is_used_only_when_asked_for(tmp_path):
    A, S, C = np.eye(2) / 2, 1 - np.eye(2), np.array([[1.0, 2], [0, 1]])
    with pytest.warns(GraphlqrWarning, match=r"C=model\.C"):
        assert make_system(control.ss(A, np.eye(2), C, 0, 0.1), S=S).C is None
    np.savez(tmp_path / "p.npz", A=A, B=np.eye(2), S=S, C=C)
    with pytest.warns(GraphlqrWarning, match=r"system\.C=C"):
        assert graphlqr.read_system(str(tmp_path / "p.npz")).C is None
    assert np.array_equal(graphlqr.read_system(str(tmp_path / "p.npz"), C="C").C, C)


@pytest.mark.parametrize("name", ["truncated_lqr", "model_aware", "sls"])
def test_designs_that_need_the_state_refuse_sensors(tmp_path, name):
    with pytest.raises(GraphlqrError, match=r"does not support sensors \(C\)"):
        by_default(tmp_path, make_system(**PLANT), name)
