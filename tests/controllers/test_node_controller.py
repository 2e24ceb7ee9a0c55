"""A user's ``NodeController``, from its functions to its stored run."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import by_default, chain, general, in_other_units, played, quick, unlike
from exported import from_nodes
from node_controllers import ByDegree, Drawn, Plain, by_loops
from torch import nn

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, components
from graphlqr.controllers.stored_program import StoredProgram
from graphlqr.controllers.wrapper import innermost

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")


def without_the_code(monkeypatch):
    monkeypatch.setattr(components, "_HANDED_OVER", {})
    monkeypatch.delitem(sys.modules, "node_controllers")


def test_it_computes_its_equation_on_a_directed_graph():
    system = general()
    controller, x = Plain(system, bias=True).double(), torch.randn(1, 5, 2).double()
    expected = by_loops(controller, system.S, x[0])
    assert torch.allclose(controller(x)[0], expected)
    assert torch.allclose(controller.structure().outputs(x)[0], expected)
    assert (controller.hops, controller.messages) == (1, 2 * system.links.nnz)


def test_only_what_a_neighbour_reads_is_sent():
    class Partial(Plain):
        def message(self, own, other, weight):
            return (other[..., 1:] - own[..., :1]).expand(*own.shape[:-1], 3)

    controller = Partial(general())
    assert controller.messages == general().links.nnz and controller.is_linear


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"update": lambda self, own, received: received}, "gives 3 numbers.*self.inputs = 2"),
        ({"message": lambda self, own, other, weight: self.node(own)}, r"message fails on own \("),
        ({"message": lambda self, own, other, weight: own.sum()}, "must keep the leading axes"),
        ({"message": graphlqr.NodeController.message}, "must define message"),
        ({"rounds": 0}, "at least 1"),
    ],
)
def test_a_mistake_in_it_is_named(tmp_path, change, message):
    with pytest.raises(GraphlqrError, match=message):
        quick(tmp_path, system=general(), controller=type("Mine", (Plain,), change))


def test_a_run_opens_proves_transfers_and_exports_without_the_code(tmp_path, monkeypatch):
    plant, *_ = in_other_units(unlike(), decades=3)
    keys = {"network": {"delay": 1}, "plant": {"actuator_limit": 1e9}}
    controller = {"_target_": Drawn, "seed": 15}
    run = quick(
        tmp_path / "run", system=graphlqr.make_system(**plant), controller=controller, **keys
    )
    system, x = (
        run.system(),
        np.random.default_rng(0).standard_normal((3, 9)) * run.system().state_sizes,
    )
    assert run.results["engine"][0] == "fused" and type(innermost(run.controller())) is Drawn
    expected = played(run.policy(), system, x, 30)[0]

    without_the_code(monkeypatch)
    run = graphlqr.load_run(run.path)
    assert type(innermost(run.controller())) is StoredProgram
    assert played(run.policy(), system, x, 30)[0] == pytest.approx(expected, rel=1e-10)
    assert graphlqr.verify(run.certificate(), run.controller(), system)
    step = from_nodes(graphlqr.export(run, "nodes").path)
    assert played(lambda y: step(y[0])[0][None], system, x[:1], 30)[0] == pytest.approx(
        played(run.policy(), system, x[:1], 30)[0]
    )
    losses = {"packet_loss": [0.0, 0.5], "link_failure": [0.5]}
    cut, whole, lossy = graphlqr.evaluate(run, tmp_path / "again", evaluation=losses).results[
        "cost"
    ]
    assert whole == pytest.approx(run.results["cost"][0]) and len({cut, whole, lossy}) == 3


def test_features_belong_to_the_run_with_or_without_the_code(tmp_path, monkeypatch):
    keys = {"controller": ByDegree, "evaluation": {"link_failure": [0.5]}}
    run, x = quick(tmp_path / "run", trainer={"family": 2}, **keys), np.ones((1, 8))
    expected = [run.policy(0, test)(x) for test in (0, 1)]
    without_the_code(monkeypatch)
    assert np.allclose([run.policy(0, test)(x) for test in (0, 1)], expected, rtol=1e-12)
    with pytest.raises(
        GraphlqrError, match=r"^ByDegree has features for the nodes or links of its own"
    ):
        graphlqr.evaluate(run, tmp_path / "other", evaluation={"nodes": [8]})


def test_a_recurrent_cell_is_traced_as_it_comes():
    class Recurrent(Plain):
        def __init__(self, system: graphlqr.System) -> None:
            super().__init__(system)
            self.memory_size, self.cell = 2, nn.GRUCell(3, 2)

        def message(self, own, other, weight):
            return other

        def update(self, own, received):
            memory = self.cell(received, own[..., 1:])
            return torch.cat([memory[..., :1], memory], -1)

    assert Recurrent(chain()).untraced is None


def test_it_moves_to_a_graph_of_another_size(tmp_path, monkeypatch):
    run = quick(tmp_path / "run", controller=Plain, evaluation={"nodes": [13]})
    without_the_code(monkeypatch)
    again = graphlqr.evaluate(run.path, tmp_path / "again", evaluation={"nodes": [13]})
    assert again.results["cost"][0] == pytest.approx(run.results["cost"][1])


def test_an_edit_is_noticed_and_the_stored_program_stays_the_law(tmp_path, monkeypatch):
    run, x = quick(tmp_path / "run", controller=Plain), np.ones((1, 8))
    before = run.policy()(x)
    monkeypatch.setattr(
        Plain, "update", lambda self, own, received: self.node(torch.cat([own, received], -1))
    )
    with pytest.warns(GraphlqrWarning, match="Plain no longer computes what was trained"):
        assert run.policy()(x) == pytest.approx(before)
    with pytest.raises(GraphlqrError, match="its code has been edited"):
        quick(tmp_path / "run", controller=Plain, realizations=2)
    with pytest.warns(GraphlqrWarning, match="reuse passes over"):
        again = quick(tmp_path / "again", controller=Plain, reuse=str(run.path))
    assert not np.allclose(again.weights()["node.weight"], run.weights()["node.weight"])


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content["rounds"][0].update(sent=[7]),
        lambda content: content["rounds"][0]["update"]["results"].append(0),
        lambda content: content["rounds"][0]["message"]["weights"].update({"link.weight": 7}),
        lambda content: content["rounds"][0]["message"]["operations"][0].__setitem__(0, "eval"),
        lambda content: content.update(memory=-1),
        lambda content: content.update(rounds=[]),
    ],
)
def test_a_stored_program_is_checked_before_it_runs(damage):
    system = chain()
    weights = Plain(system).double().weights()
    content = json.loads(weights["program"].tobytes())
    damage(content)
    weights["program"] = np.frombuffer(json.dumps(content).encode(), np.uint8)
    with pytest.raises(GraphlqrError, match="the stored program is damaged"):
        StoredProgram(system, weights)


class Sorted(Plain):
    def update(self, own, received):
        return super().update(own, received.sort(-1).values)


def test_what_cannot_be_traced_trains_on_the_plain_rollout_and_says_why(tmp_path):
    run = quick(tmp_path / "run", controller=Sorted)
    row = run.results.iloc[0]
    assert (row["engine"], row["hops"], row["certified"]) == ("torch", 1, False)
    assert "plain rollout, since it uses the operation sort" in run.summary().replace("\n", " ")
    with pytest.raises(GraphlqrError, match="without the operation sort"):
        graphlqr.export(run, "nodes")
    with pytest.raises(GraphlqrError, match=r"does not support delays.*without the operation sort"):
        quick(tmp_path / "late", controller=Sorted, network={"delay": 1})


def test_dropout_costs_the_compiled_rollout_and_nothing_else(tmp_path):
    class Dropping(Plain):
        def update(self, own, received):
            modes.add(self.training and own.requires_grad)
            return super().update(own, nn.functional.dropout(received, 0.5, self.training))

    modes = set()
    run = quick(tmp_path, controller=Dropping, network={"delay": 1})
    assert run.results["engine"][0] == "torch" and "as dropout does" in run.notes[0]
    assert True in modes, "behind the delays, training ran the program and not the dropout"
    assert "matches the controller" in graphlqr.export(run, "nodes").note


@pytest.mark.parametrize("seed", range(16))
def test_no_trajectory_breaks_what_is_proved_of_a_random_program(seed):
    rng, system = (
        np.random.default_rng(seed),
        general(seed, nodes=4, states=1, inputs=1, a_norm=0.8),
    )
    if seed % 4 == 3:
        system = system.under(graphlqr.PlantConfig(), graphlqr.NetworkConfig(delay=1))
    torch.manual_seed(seed)
    controller = Drawn(system, seed).double()
    for weight in controller.parameters():
        weight.data *= rng.choice([0.7, 1.5])
    proof = graphlqr.certify(controller, system)
    if proof.method is None:
        assert any(
            words in proof.note for words in ("linearised", "no bound", "does not decay", "vary")
        )
        return
    assert graphlqr.verify(proof, controller, system)
    x = rng.standard_normal((200, 4))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    x *= np.logspace(-3, 4, 200)[:, None] if proof.certified else proof.region_radius
    norms = graphlqr.simulate(controller, system, x, 300).norms
    assert (norms[-1] < 1e-3 * norms[0]).all()
    if proof.certified:
        assert (
            norms <= proof.proved_overshoot * proof.rate ** np.arange(300)[:, None] * norms[0]
        ).all()


class Cubic(graphlqr.NodeController):
    """On ``x⁺ = x / 2 + u`` this converges exactly where ``|x| < 1``."""

    def message(self, own, other, weight):
        return 0 * other

    def update(self, own, received):
        return 0.5 * own**3


def test_a_region_lies_within_the_true_one_and_is_not_tiny():
    system = chain(2, coupling=0.0, own=0.5)
    proof = graphlqr.certify(Cubic(system), system)
    assert not proof.certified and 0.3 < proof.region_radius < 1


class Steady(Cubic):
    """On ``x⁺ = 1.2 x + u`` this is stable everywhere, unless ``changed`` spoils it far away."""

    def __init__(self, system: graphlqr.System) -> None:
        super().__init__(system)
        self.k, self.limit = nn.Parameter(torch.zeros(1).double()), None
        self.closure = lambda x: self.k * (x - 1e5).relu()

    def changed(self, u, x):
        return u if self.limit is None else u.clamp(-self.limit, self.limit)

    def update(self, own, received):
        return self.changed(-0.9 * own + 0.05 * own.tanh(), own)


@pytest.mark.parametrize(
    "change",
    [
        {"changed": lambda self, u, x: u + self.closure(x)},
        {"changed": lambda self, u, x: u.clamp(-1e5, 1e5) if self.training else u},
        {"changed": lambda self, u, x: torch.where((1e10 - x * x).sqrt().abs() >= 0, u, 0.0)},
        {"changed": lambda self, u, x: u + x * self.k.data.add_((x.flatten()[0] - 1e5).relu())},
        {"__call__": lambda self, x: self.forward(x).clamp(-1e5, 1e5)},
    ],
)
def test_what_only_shows_far_away_still_denies_a_global_proof(change):
    system = chain(2, coupling=0.0, own=1.2)
    assert not graphlqr.certify(type("Spoilt", (Steady,), change)(system), system).certified


def test_a_proof_follows_an_attribute_that_is_set_later():
    system = chain(2, coupling=0.0, own=1.2)
    controller = Steady(system)
    proof = graphlqr.certify(controller, system)
    controller.limit = 1e5
    assert proof.certified and not graphlqr.verify(proof, controller, system)
    assert not graphlqr.certify(controller, system).certified


@pytest.mark.parametrize("name", ["message_passing", "attention"])
def test_the_penalty_earns_a_global_proof_on_an_unstable_plant(tmp_path, name):
    plant = unlike(counts=[(1, 1)] * 4)
    plant, *_ = in_other_units(plant | {"A": 1.4 * plant["A"]}, decades=3)
    system, keys = graphlqr.make_system(**plant), {"data": {"train": 100}, "horizon": 20}
    controller, trainer = {"name": name, "features": 3}, {"max_epochs": 4}
    run = by_default(tmp_path, system, controller, penalty="certificate", trainer=trainer, **keys)
    assert run.results["certified"][0] and run.results["score"][0] < 2.5
    x = 1e6 * np.random.default_rng(0).standard_normal((5, 4)) * run.system().state_sizes
    assert np.abs(played(run.policy(), system, x, 2000)[1] / x).max() < 1e-6


def test_a_bias_is_named_as_what_stands_in_the_way_of_a_proof(tmp_path):
    with pytest.raises(GraphlqrError, match="leave out the biases"):
        quick(tmp_path, controller={"_target_": Plain, "bias": True}, penalty="certificate")


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octave_steps_the_exported_program(tmp_path):
    class Every(Drawn):
        def update(self, own, received, node, round):
            from node_controllers import ZERO_AT_ZERO

            mixed = sum(function(own) for function in ZERO_AT_ZERO.values())
            return super().update(0.1 * mixed, received, node, round)

    plant, *_ = in_other_units(unlike(), decades=2)
    keys = {"network": {"delay": (np.arange(36).reshape(6, 6) % 2).tolist(), "actuator_delay": 1}}
    keys |= {"controller": {"_target_": Every, "seed": 15}, "certificate": {"enabled": False}}
    run = quick(tmp_path, system=graphlqr.make_system(**plant), trainer={"max_epochs": 0}, **keys)
    y = np.random.default_rng(0).standard_normal((6, 9)) * run.system().state_sizes
    np.savetxt(tmp_path / "y.txt", y)
    script = f"""
        addpath('{Path(__file__).parents[2] / "examples"}'); y = load('y.txt')';
        file = load('{graphlqr.export(run, "mat").path}'); [u, m] = program_step(file, y(:, 1));
        for t = 2:6, [u(:, t), m] = program_step(file, y(:, t), m); end
        dlmwrite('u.txt', u', ' ', 'precision', 16);"""
    subprocess.run(["octave-cli", "--no-init-file", "--eval", script], cwd=tmp_path, check=True)
    policy = run.policy()
    expected = np.array([policy(now[None])[0] for now in y])
    assert expected[1:].all() and np.loadtxt(tmp_path / "u.txt") == pytest.approx(expected)
