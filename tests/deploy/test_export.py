import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import scipy.io
from builders import by_hand, general, quick, states
from exported import from_mat, from_nodes

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.deploy import runtime
from graphlqr.numerics.linalg import dense

NAMES = ("=A1", "../b", "ç", "d d", "e", "f")
SYSTEM = replace(general(nodes=6, inputs=1, a_norm=0.7), names=NAMES)
DISTRIBUTED = {
    "gnn": {"name": "gnn", "features": 3, "linear_path": True},
    "deep": {
        "name": "gnn",
        "features": [3, 2],
        "taps": 2,
        "readout_taps": 2,
        "nonlinearity": "sigmoid",
    },
    "pruned": {"name": "grnn", "learn_links": True},
    "sls": {"name": "sls", "hops": 2, "length": 3},
    **{name: name for name in ("gf", "dmlp", "grnn", "open_loop", "truncated_lqr", "model_aware")},
    "sparse_gain": {"name": "sparse_gain", "hops": 1, "iterations": 5},
}
EXAMPLES = Path(__file__).parents[2] / "examples"


def made(folder, controller, system=SYSTEM, **keys):
    return quick(
        folder, system=system, controller=controller, certificate={"enabled": False}, **keys
    )


@pytest.mark.parametrize("kind", DISTRIBUTED)
def test_nodes_match_the_centralised_policy_and_send_what_the_results_say(tmp_path, kind):
    run = made(tmp_path, DISTRIBUTED[kind], plant={"actuator_limit": 0.3})
    folder, policy = graphlqr.export(run, "nodes").path, run.policy()
    nodes = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(6)]
    for x in 2 * states(SYSTEM, 4):
        u, numbers = runtime.step_all(nodes, x)
        assert np.allclose(u, policy(x[None])[0], atol=1e-12)
    assert numbers == json.loads((folder / "manifest.json").read_text())["numbers_per_step"]
    assert numbers == run.results["messages"][0] and tuple(node.name for node in nodes) == NAMES


@pytest.mark.parametrize("kind", ["gnn", "sls"])
def test_one_process_per_node_over_loopback(tmp_path, kind):
    run = made(tmp_path / "run", DISTRIBUTED[kind])
    folder, x = graphlqr.export(run, "nodes").path, states(SYSTEM, 1)
    np.savez(tmp_path / "plant.npz", A=SYSTEM.A, B=SYSTEM.B, x=x[0])
    script = [sys.executable, EXAMPLES / "nodes_over_udp.py", folder, tmp_path / "plant.npz", "8"]
    printed = subprocess.run(script, capture_output=True, text=True, check=True, timeout=120).stdout
    path = np.array([json.loads(line) for line in printed.splitlines()])
    assert np.allclose(path, by_hand(run.policy(), SYSTEM, x, 9)[0][1:, 0], atol=1e-12)


@pytest.mark.parametrize(
    "kind", ["deep", "dmlp", "mlp", "optim", "grnn", "sls", "model_aware", "sparse"]
)
def test_onnx_runs_as_the_policy_does(tmp_path, kind):
    system = general(sparse=True) if kind == "sparse" else SYSTEM
    run = made(tmp_path, "gnn" if kind == "sparse" else DISTRIBUTED.get(kind, kind), system)
    session, policy = onnxruntime.InferenceSession(graphlqr.export(run, "onnx").path), run.policy()
    memory = {i.name: np.zeros((1, *i.shape[1:]), np.float32) for i in session.get_inputs()[1:]}
    for x in states(system, 12)[:, None]:
        u, *following = session.run(None, {"x": x.astype(np.float32), **memory})
        memory = dict(zip(memory, following, strict=True))
        assert np.allclose(u, policy(x), atol=1e-5)


@pytest.mark.parametrize("kind", ["gnn", "gf", "sparse_gain", "sls"])
def test_the_documented_matlab_formulas_give_the_policy(tmp_path, kind):
    run = made(tmp_path, DISTRIBUTED[kind])
    file, policy = scipy.io.loadmat(graphlqr.export(run, "mat").path), run.policy()
    assert [name.item() for name in file["node_names"].ravel()] == list(NAMES)
    memory = np.zeros(len(file.get("Ak", ())))
    for X in states(SYSTEM):
        if "K" in file:
            u = dense(file["K"]) @ X.ravel()
        elif "Ak" in file:
            u = file["Ck"] @ memory + file["Dk"] @ X.ravel()
            memory = file["Ak"] @ memory + file["Bk"] @ X.ravel()
        else:
            shifted = [np.linalg.matrix_power(file["S"], k) @ X for k in range(4)]
            (H, W), L = file["layers"].ravel(), file["linear_path"]
            u = np.tanh(sum(z @ H[:, :, k] for k, z in enumerate(shifted))) @ W[:, :, 0]
            u += sum(z @ L[:, :, k] for k, z in enumerate(shifted))
        assert np.allclose(u.ravel(), policy(X[None]).ravel())


def test_refusals_leave_nothing_behind_and_overwrite_nothing(tmp_path):
    run = made(tmp_path / "run", "mlp")
    with pytest.raises(GraphlqrError, match="centralised"):
        graphlqr.export(run, "nodes")
    assert not list((run.path / "exports").iterdir())
    with pytest.raises(GraphlqrError, match="already exists"):
        graphlqr.export(run, "mat", run.path / "results.csv")
    with pytest.raises(GraphlqrError, match="no realization 4"):
        graphlqr.export(run, "mat", realization=4)


@pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parent / "stored").glob("*/*")), ids=lambda f: f.name
)
def test_todays_runtime_runs_node_files_of_every_format(folder):
    nodes = [runtime.Node.load(file) for file in sorted(folder.glob("nodes/*.json"))]
    then = np.load(folder / "policy.npz")
    for x, u in zip(then["x"], then["u"], strict=True):
        assert np.allclose(runtime.step_all(nodes, x[0])[0], u[0], rtol=1e-9, atol=0)


def test_late_nodes_send_only_their_memory(tmp_path):
    run = made(tmp_path, {"name": "grnn", "late": True, "features": 3})
    step, policy = from_nodes(graphlqr.export(run, "nodes").path), run.policy()
    for x in states(SYSTEM, 4):
        u, numbers = step(x)
        assert np.allclose(u, policy(x[None])[0], atol=1e-12)
        assert numbers == run.results["messages"][0] == 3 * SYSTEM.links.nnz


@pytest.mark.parametrize("sensors", [{}, {"C": np.kron(np.eye(3), [[1, -2.0]])}])
def test_the_weights_of_lqg_are_in_the_users_units(tmp_path, sensors):
    A, B = np.kron(np.eye(3), [[0.9, 1e-3], [0, 0.8]]), np.kron(np.eye(3), [[0], [10.0]])
    system = graphlqr.make_system(A, B, graph=[(0, 1), (1, 2)], Q=[1e2, 1e-2], **sensors)
    run = made(tmp_path, "optim", system, plant={"measurement_noise": 0.01, "process_noise": 0.01})
    file, policy = graphlqr.export(run, "mat").path, run.policy()
    weights, (law,) = scipy.io.loadmat(file, simplify_cells=True)["weights"], from_mat(file)
    assert np.allclose(weights["A"], A) and np.allclose(weights["B"], B)
    for y in np.random.default_rng(0).standard_normal((12, system.outputs)):
        assert np.allclose(law(y), policy(y[None])[0])


def test_a_controller_on_a_sparse_graph_can_be_copied(tmp_path):
    """Both a test under lost packets and the export of a bare controller take a copy."""
    run = made(tmp_path / "run", "gnn", general(sparse=True), evaluation={"packet_loss": [0.0]})
    assert run.results["cost"][1] == pytest.approx(run.results["cost"][0])
    found = graphlqr.export(run.controller(), "nodes", tmp_path / "nodes", system=run.system())
    assert "matches the controller" in found.note
