"""The networks with weights on pairs of nodes, or on directions, against their formulas."""

import numpy as np
import onnxruntime
import pytest
import scipy.io
from builders import by_default, chain, in_other_units, played, unlike

import graphlqr
from graphlqr import make_system
from graphlqr.deploy import runtime

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

SHORT = {"trainer": {"max_epochs": 2}, "data": {"train": 100, "validation": 20, "test": 6}}
DIRECTED = {"name": "gnn", "directed": True, "taps": 3, "features": 5}
BASE, X_UNIT, U_UNIT = in_other_units(unlike(), decades=3)


def test_link_gnn_starts_as_the_sparse_gain(tmp_path):
    x = np.random.default_rng(0).standard_normal((4, 9)) * X_UNIT
    linear, network = (
        by_default(tmp_path / name, make_system(**BASE), name, trainer={"max_epochs": 0})
        for name in ("sparse_gain", "link_gnn")
    )
    assert np.allclose(network.policy()(x) / U_UNIT, linear.policy()(x) / U_UNIT)


def test_directed_taps_are_powers_of_the_two_halves_of_the_support_at_any_size(tmp_path):
    system = {"name": "platoon", "nodes": 5}
    home = by_default(tmp_path / "a", system, DIRECTED, **SHORT)
    run = graphlqr.evaluate(home, tmp_path / "b", system=system | {"nodes": 8})
    weights, S = run.weights(), run.system().S
    X = np.random.default_rng(0).standard_normal((8, 2))
    halves = (np.tril(S, -1), np.triu(S, 1))
    signals = [X] + [np.linalg.matrix_power(half, k) @ X for half in halves for k in (1, 2)]
    wanted = np.tanh(np.hstack(signals) @ weights["hidden"]) @ weights["readout"]
    assert np.allclose(run.policy()(X[None])[0], wanted)
    assert run.results["parameters"].tolist() == [55]


@pytest.mark.parametrize("penalty", ["none", "certificate"])
@pytest.mark.parametrize("controller", ["link_gnn", DIRECTED], ids=["link", "directed"])
def test_it_trains_fused_is_proved_and_exports_in_awkward_units(tmp_path, controller, penalty):
    plant = {"actuator_limit": list(0.5 * U_UNIT)} if penalty == "none" else {}
    keys = {"penalty": penalty, "plant": plant, **SHORT}
    run = by_default(tmp_path, make_system(**BASE), controller, **keys)
    system, certificate = run.system(), run.certificate()
    x = np.random.default_rng(0).standard_normal((3, 9)) * X_UNIT
    cost = graphlqr.long_run(run.controller(), system, x).costs.sum()
    assert played(run.policy(), system, x, 400)[0] == pytest.approx(cost, rel=2e-3)
    assert run.results["engine"][0] == "fused" and (certificate.certified or penalty == "none")
    assert graphlqr.verify(certificate, run.controller(), system)

    wanted = run.policy()(x) / U_UNIT
    folder = graphlqr.export(run, "nodes").path
    nodes = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(6)]
    assert np.allclose(runtime.step_all(nodes, x[0])[0] / U_UNIT, wanted[0])
    file = scipy.io.loadmat(graphlqr.export(run, "mat").path)
    u = file["step_linear"] @ x[0] + file["step_readout"] @ np.tanh(file["step_hidden"] @ x[0])
    limit = file["actuator_limit"].ravel()
    assert np.allclose(u.clip(-limit, limit) / U_UNIT, wanted[0])
    if penalty == "none":
        session = onnxruntime.InferenceSession(graphlqr.export(run, "onnx").path)
        assert np.allclose(session.run(None, {"x": np.float32(x)})[0] / U_UNIT, wanted, atol=1e-4)


def test_the_fused_rollout_trains_as_the_reference_does(tmp_path):
    def history(engine):
        keys = SHORT | {"trainer": {"max_epochs": 1, "engine": engine}, "horizon": 10}
        run = by_default(
            tmp_path / engine, chain(5), "link_gnn", plant={"actuator_limit": 0.2}, **keys
        )
        return run.store.arrays(0, "training/")["history"][:, 2]

    assert history("fused") == pytest.approx(history("torch"), rel=1e-3)
