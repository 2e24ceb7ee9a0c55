"""Every controller, on unlike nodes in any order and in awkward units."""

import json

import numpy as np
import onnxruntime
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from builders import by_default, controller, general, in_other_units, played, unlike

import graphlqr
from graphlqr import Controller, GraphlqrError, System, make_system
from graphlqr.components import choices
from graphlqr.config import DataConfig, TrainerConfig
from graphlqr.deploy import runtime
from graphlqr.numerics.linalg import dense
from graphlqr.rollout.engines import Eager, Task, choose_engine
from graphlqr.rollout.stack import Stack
from graphlqr.runs.policy import Policy
from graphlqr.seeds import Stream
from graphlqr.systems.states import initial_states
from graphlqr.training.module import Member

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

SHORT = {"trainer": {"max_epochs": 1}, "data": {"train": 60, "validation": 8, "test": 6}}
AWKWARD, X_UNIT, U_UNIT = in_other_units(unlike())
X = np.random.default_rng(1).standard_normal((4, 3, 9))


@pytest.fixture(scope="module", params=choices("controller"))
def pair(request, tmp_path_factory):
    plants = (make_system(**plant) for plant in (unlike(), AWKWARD))
    return [by_default(tmp_path_factory.mktemp("run"), p, request.param, **SHORT) for p in plants]


def test_other_units_give_the_same_controller_costs_and_proof(pair):
    plain, awkward = (run.policy() for run in pair)
    for x in X:
        assert np.allclose(awkward(x * X_UNIT) / U_UNIT, plain(x), atol=1e-4)
    one, two = (run.results.iloc[0] for run in pair)
    for column in ("cost", "normalized_cost", "long_run_cost", "certified_rate", "scaled_margin"):
        assert two[column] == pytest.approx(one[column], rel=1e-3, nan_ok=True), column
    assert two["scaled_region"] == pytest.approx(one["scaled_region"], rel=1e-2, nan_ok=True)
    assert (two["certified"], two["stable_fraction"], two["status"]) == (one["certified"], 1, "ok")
    assert "typical sizes were taken from Q and R" in pair[1].notes[0]


def test_the_reported_costs_are_those_of_plain_simulation(pair):
    run = pair[1]
    system, row = run.system(), run.results.iloc[0]
    x = initial_states(system, DataConfig(test=6), 0, 0, Stream.TEST)
    cost, last = played(run.policy(), system, x, run.config["horizon"] - 1)
    assert (cost + (last @ system.Q * last).sum()) / 6 == pytest.approx(row["cost"])
    endless = graphlqr.long_run(run.controller(), system, x).costs.sum()
    assert endless == pytest.approx(played(run.policy(), system, x, 400)[0], rel=2e-3)


def test_a_witness_holds_in_the_users_order_and_units(pair):
    run = pair[1]
    certificate, made, system = run.certificate(), run.controller(), run.system()
    assert graphlqr.verify(certificate, made, system) == (certificate.method is not None)
    assert certificate.certified or not made.is_linear
    if certificate.method and not made.memory_size:
        P, x = certificate.witness["P"], X_UNIT * X.reshape(-1, 9)
        if not certificate.certified:
            x *= certificate.scaled_region / np.linalg.norm(x / X_UNIT, axis=1, keepdims=True)
        following = played(run.policy(), system, x, 1)[1]
        assert ((following @ P * following).sum(1) < (x @ P * x).sum(1)).all()


def test_every_export_gives_the_policy(pair):
    run = pair[1]
    if run.config["controller"]["name"] == "mpc":
        with pytest.raises(GraphlqrError, match="cannot be exported"):
            graphlqr.export(run, "mat")
        return
    policy, file = run.policy(), scipy.io.loadmat(graphlqr.export(run, "mat").path)
    wanted = np.array([policy(x * X_UNIT) for x in X]) / U_UNIT
    if "K" in file:
        assert np.allclose(X * X_UNIT @ dense(file["K"]).T / U_UNIT, wanted)
    assert "layers" not in file and "weights" not in file
    if run.config["controller"]["name"] in ("gnn", "grnn", "optim", "sls"):
        session = onnxruntime.InferenceSession(graphlqr.export(run, "onnx").path)
        memory = {i.name: np.zeros((3, *i.shape[1:]), np.float32) for i in session.get_inputs()[1:]}
        for x, u in zip(X, wanted, strict=True):
            found, *following = session.run(None, {"x": np.float32(x * X_UNIT), **memory})
            memory = dict(zip(memory, following, strict=True))
            assert np.allclose(found / U_UNIT, u, atol=1e-4)
    if run.controller().hops is not None:
        folder = graphlqr.export(run, "nodes").path
        nodes = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(6)]
        for x, u in zip(X[:, 0], wanted[:, 0], strict=True):
            assert np.allclose(runtime.step_all(nodes, x * X_UNIT)[0] / U_UNIT, u)
        assert json.loads((folder / "nodes/3.json").read_text())["states"] == 0


def test_the_documented_formula_for_scaled_layers_gives_the_policy(tmp_path):
    run = by_default(tmp_path, make_system(**AWKWARD), **SHORT)
    file, x = scipy.io.loadmat(graphlqr.export(run, "mat").path), X[0, 0] * X_UNIT
    signal = np.r_[0, x / file["state_sizes"].ravel()][file["state_slots"]]
    H, W = file["scaled_layers"].ravel()
    hidden = sum(np.linalg.matrix_power(file["S"], k) @ signal @ H[:, :, k] for k in range(4))
    u = np.zeros(6)
    u[file["input_slots"]] = np.tanh(hidden) @ W[:, :, 0]
    assert np.allclose(u[1:] * file["input_sizes"].ravel(), run.policy()(x[None])[0])


def test_sizes_that_all_nodes_share_are_folded_into_the_released_formula(tmp_path):
    base = general(nodes=3, inputs=1, a_norm=0.7)
    system = make_system(base.A, base.B, S=base.S, Q=[1e4, 0.25], R=1e-2, period=1)
    run = by_default(tmp_path, system, {"name": "gnn", "linear_path": True}, **SHORT)
    file, x = scipy.io.loadmat(graphlqr.export(run, "mat").path), X[0, :, :2] * [0.01, 2]
    shifted = np.stack([np.linalg.matrix_power(file["S"], k) @ x for k in range(4)], axis=-1)
    (H, W), L = file["layers"].ravel(), file["linear_path"]
    u = np.tanh(np.einsum("nfk,fhk->nh", shifted, H)) @ W[:, :, 0]
    assert np.allclose(u + np.einsum("nfk,fgk->ng", shifted, L), run.policy()(x[None])[0])
    assert np.allclose(run.controller()(torch.tensor(x[None])).detach(), run.policy()(x[None]))


def test_nodes_of_one_kind_share_weights_and_kinds_do_not():
    plant = {"A": np.eye(4) / 2, "B": np.eye(4), "S": np.zeros((4, 4)), "node_kinds": list("abab")}
    with pytest.warns(graphlqr.GraphlqrWarning, match="disconnected"):
        made = controller("gnn", make_system(**plant))
    u = Policy(made)(np.ones((1, 4)))[0]
    assert u[0] == u[2] != u[1] == u[3]


@pytest.mark.parametrize("name", ["gnn", "dmlp", "grnn", "mlp", "model_aware"])
def test_the_fast_engines_match_the_reference_on_unlike_nodes(name):
    limit = None if name in ("mlp", "model_aware") else [0.1, 9, 0.3, 0.02, 0.5]
    system = make_system(**unlike(), actuator_limit=limit).changed(
        final_cost=np.diag(np.arange(9.0))
    )
    made, options = controller(name, system, scale=0.2), TrainerConfig()
    x = torch.eye(9, dtype=torch.float64)[None] * 3
    results = []
    for kind in (choose_engine(options, made, system), Eager):
        engine = kind(Task([system], [made], options, 7, 1))
        stack = Stack([Member(made, graphlqr.Penalty(made, system), engine.model(0))])
        cost = engine.costs(stack, x, torch.zeros(1, 0, 2, 9, 9), 7)
        gradients = torch.autograd.grad(cost.sum(), list(stack.weights))
        results.append((kind, torch.cat([cost, *(g.flatten() for g in gradients)])))
    (kind, fast), (_, slow) = results
    assert kind is not Eager and (fast - slow).norm() < 1e-4 * slow[1:].norm()


def test_the_optimum_of_a_large_plant_with_unlike_nodes_is_the_riccati_one():
    from graphlqr.analysis.conjugate_gradients import conjugate_gradient_optimum

    system = make_system(**unlike() | {"A": sp.csr_array(unlike()["A"])})
    found, wanted = conjugate_gradient_optimum(system, X[0], 12), graphlqr.optimum(system, X[0], 12)
    assert found.costs == pytest.approx(wanted.costs, rel=1e-7)


def test_a_limit_is_in_the_users_units(tmp_path):
    limit = 0.1 * U_UNIT
    run = by_default(
        tmp_path / "a", make_system(**AWKWARD), plant={"actuator_limit": limit}, **SHORT
    )
    plain = by_default(tmp_path / "b", make_system(**unlike(), actuator_limit=0.1), **SHORT)
    assert run.results["cost"][0] == pytest.approx(plain.results["cost"][0], rel=1e-4)
    assert np.abs(run.policy()(X.reshape(-1, 9) * X_UNIT * 5)).max(0) == pytest.approx(limit)
    freed = graphlqr.evaluate(run, tmp_path / "c", plant={"actuator_limit": None})
    assert freed.system().actuator_limit is None


def test_a_controller_keeps_its_physical_gains_on_a_plant_with_another_cost(tmp_path):
    run = by_default(tmp_path / "a", make_system(**AWKWARD), "gf", **SHORT)
    other = make_system(**AWKWARD | {"Q": AWKWARD["Q"] * 50})
    moved = graphlqr.evaluate(run, tmp_path / "b", system=other)
    assert np.allclose(moved.policy()(X[0] * X_UNIT), run.policy()(X[0] * X_UNIT))


def test_what_is_not_supported_is_refused_by_name(tmp_path):
    class Drifting(System):
        def advance(self, x, u):
            return 2 * x

    class Mine(Controller):
        def forward(self, x):
            return -0.1 * x

    plain = general(a_norm=0.5)
    made, drifting, x = controller("gf", plain), Drifting(*plain.matrices()), np.ones((1, 5, 2))
    for call in (
        lambda: graphlqr.certify(made, drifting),
        lambda: graphlqr.simulate(made, drifting, x),
        lambda: graphlqr.optimum(drifting, x),
        lambda: graphlqr.stability(made, drifting),
        lambda: by_default(tmp_path, drifting),
    ):
        with pytest.raises(GraphlqrError, match="overrides advance"):
            call()
    with pytest.raises(GraphlqrError, match="Mine does not support nodes of different sizes"):
        by_default(tmp_path, make_system(**unlike()), Mine)
    with pytest.raises(GraphlqrError, match=r"engine=modal .* does not support an actuator limit"):
        by_default(tmp_path, plain, "gf", plant={"actuator_limit": 1}, trainer={"engine": "modal"})
