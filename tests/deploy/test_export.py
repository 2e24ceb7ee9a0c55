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
