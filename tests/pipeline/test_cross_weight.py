"""The term 2 xᵀN u, and late inputs that the cost couples."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import torch
from builders import by_default, controller, in_other_units, positive, unlike

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, make_system
from graphlqr.analysis.conjugate_gradients import conjugate_gradient_optimum
from graphlqr.config import TrainerConfig
from graphlqr.rollout.engines import Eager, Task, choose_engine
from graphlqr.rollout.stack import Stack
from graphlqr.training.module import Member

JOINT = positive(np.random.default_rng(3), 14) - 0.9 * np.eye(14)
PLANT = unlike() | {"Q": JOINT[:9, :9], "R": JOINT[9:, 9:], "cross_weight": JOINT[:9, 9:]}
X = np.random.default_rng(1).standard_normal((3, 9))


def lqr_gain(A, B, Q, R, N):
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)


@pytest.mark.parametrize(
    "options",
    [
        {"name": "optim"},
        {"name": "mpc"},
        {"name": "truncated_lqr", "hops": 5},
        {"name": "sparse_gain", "hops": 5},
        {"name": "sls", "hops": 5, "length": 25},
        {"name": "model_aware", "hops": 5, "lookahead": 200},
    ],
    ids=lambda options: options["name"],
)
def test_a_design_that_hears_everything_is_scipys_gain_in_any_units(tmp_path, options):
    awkward, x, u = in_other_units(PLANT, decades=3)
    system = make_system(**awkward | {"cross_weight": PLANT["cross_weight"] / np.outer(x, u)})
    run = by_default(tmp_path, system, options, horizon="inf", trainer={"max_epochs": 0})
    K = lqr_gain(*(PLANT[key] for key in ("A", "B", "Q", "R", "cross_weight")))
    assert np.allclose(run.policy()(X * x) / u, X @ K.T, atol=2e-3)
    assert run.results["score"][0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", ["gnn", "grnn", "link_gnn", "mlp", "model_aware"])
def test_the_fast_engines_match_the_reference(name):
    system, options = make_system(**PLANT), TrainerConfig()
    made, x = controller(name, system, scale=0.2), 3 * torch.eye(9, dtype=torch.float64)[None]
    results = []
    for kind in (choose_engine(options, made, system), Eager):
        engine = kind(Task([system], [made], options, 7, 1))
        stack = Stack([Member(made, graphlqr.Penalty(made, system), engine.model(0))])
        cost = engine.costs(stack, x, torch.zeros(1, 0, 2, 9, 9), 7)
        gradients = torch.autograd.grad(cost.sum(), list(stack.weights))
        results.append((kind, torch.cat([cost, *(g.flatten() for g in gradients)])))
    (kind, fast), (_, slow) = results
    assert kind is not Eager and (fast - slow).norm() < 1e-4 * slow[1:].norm()


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_optimum_of_a_large_plant_is_the_riccati_one(diagonal):
    weights = {"Q": 1, "R": 1, "cross_weight": 0.3 * PLANT["B"] / 3} if diagonal else {}
    system = make_system(**PLANT | weights | {"A": sp.csr_array(PLANT["A"])})
    found, wanted = conjugate_gradient_optimum(system, X, 12), graphlqr.optimum(system, X, 12)
    assert found.costs == pytest.approx(wanted.costs, rel=1e-8)


def test_it_may_be_given_for_one_node_and_must_leave_the_cost_semidefinite():
    plant = {"A": np.eye(4) / 2, "B": np.kron(np.eye(2), [[0], [1]]), "graph": [(0, 1)]}
    system = make_system(**plant, cross_weight=[[0.1], [0.2]])
    assert np.array_equal(system.cross_weight, np.kron(np.eye(2), [[0.1], [0.2]]))
    assert make_system(**plant, cross_weight=np.zeros((4, 2))).cross_weight is None
    with pytest.raises(GraphlqrError, match="too large for Q and R"):
        make_system(**plant, cross_weight=[[0.8], [0.8]])
    with pytest.raises(GraphlqrError, match="2×1 for one node or 4×2"):
        make_system(**plant, cross_weight=np.ones((2, 4)))


def test_the_semidefinite_bound_refuses_it_by_name(tmp_path):
    with pytest.raises(GraphlqrError, match="bound=sdp does not support a cross weight"):
        by_default(tmp_path, make_system(**PLANT), "optim", bound="sdp", horizon=5)


SQUARE = {"A": np.array([[1.1, 0.3], [0.2, 0.9]]), **dict.fromkeys("BQR", np.eye(2))}
CROSS = np.array([[0.7, 0.2], [-0.1, 0.6]])


@pytest.mark.filterwarnings("ignore:no graph was given")
def test_an_s_that_may_be_matlabs_cross_weight_is_asked_about(tmp_path):
    scipy.io.savemat(file := tmp_path / "plant.mat", SQUARE | {"S": CROSS})
    with pytest.raises(GraphlqrError, match=r"system\.S=S .* system\.cross_weight=S"):
        graphlqr.read_system(file)
    assert np.array_equal(graphlqr.read_system(file, cross_weight="S").cross_weight, CROSS)
    assert np.array_equal(graphlqr.read_system(file, S="S").S, CROSS)
    np.savez(file := tmp_path / "plant.npz", **SQUARE, S=CROSS)
    with pytest.warns(GraphlqrWarning, match=r"system\.cross_weight=S"):
        assert graphlqr.read_system(file).cross_weight is None


def test_so_is_one_that_may_be_the_riccati_solution(tmp_path):
    P = scipy.linalg.solve_discrete_are(*SQUARE.values())
    scipy.io.savemat(file := tmp_path / "plant.mat", SQUARE | {"S": P})
    with pytest.raises(GraphlqrError, match=r"system\.ignore=\[S\] if it is a Riccati solution"):
        graphlqr.read_system(file)


@pytest.mark.filterwarnings("error")
def test_an_s_that_can_be_only_one_of_them_is_taken_as_that(tmp_path):
    links = np.array([[0, 1.0], [1, 0]])
    scipy.io.savemat(file := tmp_path / "plant.mat", SQUARE | {"S": links})
    assert np.array_equal(graphlqr.read_system(file).S, links)
    B = np.kron(np.eye(2), [[0], [1.0]])
    oblong = {"A": np.eye(4) / 2, "B": B, "Q": np.eye(4), "R": np.eye(2), "graph": links}
    scipy.io.savemat(file, oblong | {"S": 0.3 * B})
    assert np.array_equal(graphlqr.read_system(file).cross_weight, 0.3 * B)


def test_an_export_reads_back_with_its_cross_weight(tmp_path):
    run = by_default(tmp_path, make_system(**SQUARE, S=CROSS, cross_weight=CROSS), "sparse_gain")
    with pytest.warns(GraphlqrWarning, match="not used"):
        system = graphlqr.read_system(graphlqr.export(run, "mat").path)
    assert np.array_equal(system.cross_weight, CROSS) and np.array_equal(system.S, CROSS)


@pytest.mark.parametrize("name", ["optim", "sparse_gain"])
def test_coupled_inputs_of_unequal_delays_are_charged_as_they_act(tmp_path, name):
    A, R = np.array([[0.9, 0.1], [0.1, 0.8]]), np.array([[5, 4.9], [4.9, 5]])
    system = make_system(A, np.eye(2), graph=[(0, 1)], R=R, period=1.0)
    run = by_default(tmp_path, system, name, horizon="inf", network={"actuator_delay": [0, 2]})
    policy, x, cost = run.policy(), np.eye(2), 0.0
    for _ in range(300):
        u = policy(x)
        cost, x = cost + (x * x).sum() + (u @ R * u).sum(), x @ A.T + u
    # LQR on the state and the second input's two commands under way.
    late, issued, cross = np.zeros((4, 4)), np.zeros((4, 2)), np.zeros((4, 2))
    late[:2, :2], late[1, 3], late[3, 2], issued[0, 0], issued[2, 1] = A, 1, 1, 1, 1
    cross[3, 0] = R[0, 1]
    weights = np.diag([1, 1, 0, R[1, 1]]), np.diag([R[0, 0], 0])
    least = np.trace(scipy.linalg.solve_discrete_are(late, issued, *weights, s=cross)[:2, :2])
    row = run.results.iloc[0]
    assert (row["cost"], row["optimal_cost"]) == pytest.approx((cost, least), rel=1e-7)
