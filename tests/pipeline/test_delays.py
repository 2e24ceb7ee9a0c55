"""Late and lost messages, seen from outside."""

import json
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import onnxruntime
import pytest
import scipy.io
import torch
from builders import by_default, chain, controller, in_other_units, played, unlike, with_sensors

import graphlqr
from graphlqr import GraphlqrError, NetworkConfig, make_system
from graphlqr.config import TrainerConfig
from graphlqr.controllers.factory import restored
from graphlqr.controllers.installed import installed, static_form
from graphlqr.deploy import runtime
from graphlqr.numerics.linalg import dense
from graphlqr.plants.plant import Plant
from graphlqr.rollout.engines import Fused, Task, choose_engine
from graphlqr.rollout.plain import rollout_cost
from graphlqr.rollout.stack import Stack
from graphlqr.runs.policy import Policy
from graphlqr.training.module import Member

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

SHORT = {"trainer": {"max_epochs": 1}, "data": {"train": 60, "validation": 8, "test": 6}}
NETWORK = {"delay": 1, "link_delays": [[0, 1, 3], [1, 0, 0], [3, 4, 2]]}
NO_PROOF = {"certificate": {"enabled": False}}
KINDS = {
    "gnn": {"name": "gnn", "linear_path": True, "taps": 3},
    "deep": {"name": "gnn", "features": [4, 4], "taps": 2, "readout_taps": 2},
    "memory": {"name": "sparse_gain", "hops": 2, "memory": 1, "iterations": 10},
    **{name: name for name in ("gf", "dmlp", "grnn", "sparse_gain", "link_gnn")},
}
BASE, X_UNIT, U_UNIT = in_other_units(unlike(), decades=3)
AWKWARD, Y_UNIT = with_sensors(BASE, X_UNIT, decades=3)
Y = np.random.default_rng(1).standard_normal((14, 3, 6))


@pytest.mark.parametrize("name", [*KINDS, "truncated_lqr", "model_aware"])
def test_no_news_travels_faster_than_the_links_and_actuators_allow(tmp_path, name):
    waits = [1, 0, 2, 0, 1, 0]
    network = NETWORK | {"actuator_delay": waits}
    run = by_default(
        tmp_path, chain(6), KINDS.get(name, name), network=network, **SHORT, **NO_PROOF
    )
    graph = nx.DiGraph(
        [(i, j, {"weight": 1}) for i in range(6) for j in (i - 1, i + 1) if 0 <= j < 6]
    )
    graph.add_weighted_edges_from([(0, 1, 3), (1, 0, 0), (3, 4, 2), (4, 3, 2)])
    policy, hops = run.policy(), run.controller().hops
    inputs = np.array([policy(np.eye(6) * (time == 0)) for time in range(12)])
    for source, listener in np.ndindex(6, 6):
        due = nx.shortest_path_length(graph, source, listener, "weight") + waits[listener]
        assert not inputs[:due, source, listener].any()
        # A deep network starts as its first filter, so its further hops carry nothing yet.
        if abs(source - listener) <= (1 if name == "deep" else hops):
            assert inputs[due, source, listener]


@pytest.fixture(scope="module", params=KINDS)
def late(request, tmp_path_factory):
    keys = {"network": NETWORK | {"actuator_delay": [0, 1, 0, 2, 1]}, **SHORT}
    folder = tmp_path_factory.mktemp("run")
    return by_default(folder, make_system(**AWKWARD), KINDS[request.param], **keys)


def test_costs_and_proofs_are_those_of_the_delayed_loop(late):
    system, policy, certificate = late.system(), late.policy(), late.certificate()
    x = np.random.default_rng(0).standard_normal((3, 9)) * X_UNIT
    cost, _ = played(lambda x: policy(x @ system.C.T), system, x, 400)
    assert graphlqr.long_run(late.controller(), system, x).costs.sum() == pytest.approx(
        cost, rel=2e-3
    )
    assert certificate.certified or not late.controller().is_linear
    assert graphlqr.verify(certificate, late.controller(), system) == bool(certificate.method)
    assert late.results["delay_margin"].notna().all()


def test_all_three_exports_honour_the_delays(late):
    policy = late.policy()
    wanted = np.array([policy(y * Y_UNIT) for y in Y]) / U_UNIT
    folder = graphlqr.export(late, "nodes").path
    nodes = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(6)]
    for y, u in zip(Y[:, 0] * Y_UNIT, wanted[:, 0], strict=True):
        assert np.allclose(runtime.step_all(nodes, y)[0] / U_UNIT, u)
    is_deep = late.config["controller"].get("readout_taps") == 2
    if is_deep or late.config["controller"]["name"] in ("grnn", "sparse_gain"):
        session = onnxruntime.InferenceSession(graphlqr.export(late, "onnx").path)
        memory = np.zeros((3, *session.get_inputs()[1].shape[1:]), np.float32)
        for y, u in zip(Y, wanted, strict=True):
            found, memory = session.run(None, {"x": np.float32(y * Y_UNIT), "memory": memory})
            assert np.allclose(found / U_UNIT, u, atol=1e-4)
    if is_deep:
        with pytest.raises(GraphlqrError, match="too deep for its delays"):
            graphlqr.export(late, "mat")
        return
    file = scipy.io.loadmat(graphlqr.export(late, "mat").path)
    linear = dense(file["step_linear"]) if "step_linear" in file else None
    if linear is None:
        linear = np.block([[file["Dk"], file["Ck"]], [file["Bk"], file["Ak"]]])
    memory = np.zeros(linear.shape[1] - 6)
    for y, u in zip(Y[:, 0] * Y_UNIT, wanted[:, 0], strict=True):
        both = linear @ np.r_[y, memory]
        if "step_hidden" in file:
            both += file["step_readout"] @ np.tanh(file["step_hidden"] @ np.r_[y, memory])
        found, memory = np.split(both, [5])
        assert np.allclose(found / U_UNIT, u)


def stepped(nodes, y, arrives):
    """One step in which a packet gets through only if ``arrives(round, speaker, listener)``."""
    running, arrived, inputs = [n.rounds(y[n.states.rows]) for n in nodes], [None] * len(nodes), {}
    for turn in range(99):
        sent = []
        for node, rounds, messages in zip(nodes, running, arrived, strict=True):
            try:
                sent.append(rounds.send(messages))
            except StopIteration as finished:
                inputs |= dict(zip(node.inputs.rows, finished.value, strict=True))
        if not sent:
            return np.array([inputs[row] for row in sorted(inputs)])
        arrived = [
            {j: sent[j][n.index] for j in n.speakers if arrives(turn, j, n.index)} for n in nodes
        ]


def test_the_test_of_packet_loss_is_what_the_exported_nodes_do(late):
    system, hops = late.system(), late.controller().hops
    lossy = restored(late.config["controller"], late.weights(), late.home(), system, (0.4, 7))
    folder, policy = graphlqr.export(late, "nodes").path, Policy(lossy)
    nodes = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(6)]
    rng, links = np.random.default_rng(7), list(zip(*system.links.nonzero(), strict=True))
    # The test draws a packet's fate at the step at which it is due.
    through, ages = rng.random((len(Y) + 3, hops, len(links))) >= 0.4, dense(system.link_delays)
    for time, y in enumerate(Y[:, 0] * Y_UNIT):

        def arrives(turn, j, i, time=time):
            return through[time + int(ages[i, j]), turn, links.index((i, j))]

        u = stepped(nodes, y, arrives)
        assert np.allclose(u / U_UNIT, policy(y[None])[0] / U_UNIT)


@pytest.mark.parametrize("name", ["gnn", "gf", "dmlp", "grnn", "truncated_lqr"])
def test_the_fused_rollout_is_the_delayed_loop(name):
    plant = unlike() if name == "truncated_lqr" else with_sensors(unlike())[0]
    system = make_system(**plant, actuator_limit=0.4).under(None, NetworkConfig(**NETWORK))
    made = controller(name, system, scale=0.2).requires_grad_()
    x = torch.from_numpy(np.random.default_rng(0).standard_normal((5, 9)))
    wanted = rollout_cost(installed(made, system), Plant(system), x, 9).mean()
    law, wide = static_form(made, system)
    assert choose_engine(TrainerConfig(), law, wide) is Fused
    engine = Fused(Task([wide], [law], TrainerConfig(), 9, 1))
    stack = Stack([Member(made, graphlqr.Penalty(made, system), engine.model(0), law)])
    padded = torch.nn.functional.pad(x, (0, wide.order - 9))[None]
    found = engine.costs(stack, padded, None, 9)[0]
    assert found.item() == pytest.approx(wanted.item(), rel=1e-5)
    ours, theirs = (
        torch.cat([g.flatten() for g in torch.autograd.grad(cost, list(weights))])
        for cost, weights in ((found, stack.weights), (wanted, made.parameters()))
    )
    assert (ours - theirs).norm() < 1e-4 * theirs.norm()


def test_a_stack_of_realizations_trains_as_each_does_alone(tmp_path):
    keys = {"system": {"name": "geometric", "nodes": 8, "neighbours": 3}, "network": {"delay": 1}}
    fast, slow = (
        by_default(
            tmp_path / engine,
            **keys,
            realizations=2,
            horizon=8,
            **NO_PROOF,
            data=SHORT["data"],
            trainer={"max_epochs": 2, "engine": engine},
        )
        for engine in ("fused", "torch")
    )
    assert fast.results["cost"].tolist() == pytest.approx(slow.results["cost"].tolist(), rel=1e-4)


def test_a_delay_that_was_not_designed_for_costs_the_certificate(tmp_path):
    grid, gain = {"name": "grid", "case": "case9", "r": 0.01}, {"name": "sparse_gain", "hops": 1}
    hasty = by_default(tmp_path / "a", grid, gain)
    network = {"delay": 3, "actuator_delay": 2}
    caught = graphlqr.evaluate(hasty, tmp_path / "b", network=network)
    x = np.ones((1, 6))
    assert hasty.results["certified"][0] and not caught.results["certified"][0]
    assert np.abs(played(caught.policy(), caught.system(), x, 300)[1]).max() > 1e3
    careful = by_default(tmp_path / "c", grid, gain | {"memory": 2}, network=network)
    assert careful.results["certified"][0]
    assert np.abs(played(careful.policy(), careful.system(), x, 3000)[1]).max() < 1e-3
    with pytest.raises(GraphlqrError, match="includes link delays"):
        graphlqr.certify(careful.controller(), hasty.system())
    assert not graphlqr.verify(hasty.certificate(), hasty.controller(), caught.system())


def test_lost_packets_are_a_test_condition_that_proves_nothing(tmp_path):
    run = by_default(tmp_path / "a", "microgrid", {"name": "sparse_gain", "hops": 2})
    rows = graphlqr.evaluate(run, tmp_path / "b", evaluation={"packet_loss": [0, 0.5, 1]}).results
    assert rows["cost"][0] == pytest.approx(run.results["cost"][0])
    assert rows["cost"].is_monotonic_increasing and rows["cost"][2] > 1.01 * rows["cost"][0]
    assert not rows["certified"].any() and rows["packet_loss"].tolist() == [0, 0.5, 1]
    assert "lost packets" in rows["certificate_note"][1]


def test_nodes_over_udp_survive_late_and_lost_messages(tmp_path):
    run = by_default(
        tmp_path / "run", make_system(**AWKWARD), KINDS["memory"], network={"delay": 1}
    )
    folder, system = graphlqr.export(run, "nodes").path, run.system()
    # A step late is still in time here. Two steps late is as good as lost.
    faults = [[1, 0, 1, 2, None], [1, 1, 4, 5, 1], [3, 0, 1, 0, 2]]
    (tmp_path / "faults.json").write_text(json.dumps(faults))
    np.savez(tmp_path / "plant.npz", A=system.A, B=system.B, C=system.C, x=X_UNIT)
    script = Path(__file__).parents[2] / "examples/nodes_over_udp.py"
    words = [sys.executable, script, folder, tmp_path / "plant.npz", "7", tmp_path / "faults.json"]
    printed = subprocess.run(words, capture_output=True, text=True, check=True, timeout=300).stdout
    found = np.array([json.loads(line) for line in printed.splitlines()]) / X_UNIT

    def path(missing):
        nodes, x = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(6)], X_UNIT
        for time in range(7):
            u = stepped(nodes, system.C @ x, lambda *at, t=time: [t, *at] not in missing)
            yield (x := system.A @ x + system.B @ u) / X_UNIT

    assert np.allclose(found, list(path([faults[0][:4], faults[2][:4]])), atol=1e-10)
    assert not np.allclose(found, list(path([])), atol=1e-6)


@pytest.mark.parametrize(
    ("controller", "network", "message"),
    [
        ("mlp", {"delay": 1}, r"MLP does not support late messages"),
        ("optim", {"delay": 1}, r"Optim does not support late messages"),
        ("sls", {"delay": 1}, r"SLS does not support late messages"),
        ({"name": "grnn", "learn_links": True}, {"delay": 1}, "does not support delays"),
        ("gnn", {"link_delays": [[0, 2, 1]]}, "no link from 0 to 2"),
        ("gnn", {"delay": [[0, 1], [1, 0]]}, "6×6 matrix"),
        ("gnn", {"delay": -1}, r"network\.delay"),
    ],
)
def test_what_cannot_be_delayed_is_refused_by_name(tmp_path, controller, network, message):
    with pytest.raises(GraphlqrError, match=message):
        by_default(tmp_path, chain(6), controller, network=network)


def test_a_lost_link_takes_its_listed_delay_with_it(tmp_path):
    evaluation = {"link_failure": [0.5], "draws": 4}
    run = by_default(tmp_path, chain(6), "truncated_lqr", network=NETWORK, evaluation=evaluation)
    whole, cuts = run.system(), [run.system(0, test) for test in range(1, 5)]
    assert any(not cut.links[0, 1] for cut in cuts)
    for cut in cuts:
        assert (dense(cut.link_delays) == dense(whole.link_delays) * dense(cut.links)).all()


def test_a_surviving_link_keeps_its_delay_where_nodes_are_named_by_numbers(tmp_path):
    path = np.eye(4, k=1) + np.eye(4, k=-1)
    system = make_system(0.5 * np.eye(4), np.eye(4), S=path, names=["1", "2", "3", "4"])
    keys = {"network": {"link_delays": [[3, 4, 2]]}, "evaluation": {"link_failure": [1e-9]}}
    run = by_default(tmp_path, system, "truncated_lqr", **keys)
    assert np.argwhere(dense(run.system(0, 1).link_delays)).tolist() == [[2, 3], [3, 2]]
