"""Ordinary torch modules as controllers: graphs as attributes, dropout, BatchNorm, and others'."""

import numpy as np
import pytest
import torch
from builders import TINY, by_hand, chain, in_other_units, quick, unlike
from node_controllers import Plain
from torch import nn

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, components
from graphlqr.config import DataConfig
from graphlqr.seeds import Stream
from graphlqr.systems.states import initial_states

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")
SYSTEM = {"name": "geometric", "nodes": 8, "neighbours": 3}


class OwnGraph(graphlqr.Controller):
    hops = 1

    def __init__(self, system: graphlqr.System) -> None:
        super().__init__(system)
        self.graph = {"S": torch.tensor(system.S)}
        self.gains = nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return self.gains[0] * x + self.gains[1] * self.graph["S"].to(x) @ x


class Layered(graphlqr.Controller):
    hops, supports = 0, graphlqr.Controller.supports | {graphlqr.Feature.UNLIKE_NODES}

    def __init__(self, system: graphlqr.System, middle: nn.Module | None = None) -> None:
        super().__init__(system)
        first, last = nn.Linear(self.states, 4, False), nn.Linear(4, self.inputs, False)
        self.net = nn.Sequential(first, middle or nn.Tanh(), last)

    def forward(self, x):
        return 0.2 * self.net(x.flatten(0, 1)).unflatten(0, x.shape[:2])


class Gat(graphlqr.Controller):
    hops = 1

    def __init__(self, system: graphlqr.System) -> None:
        from torch_geometric.nn import GATv2Conv

        super().__init__(system)
        self.register_buffer(
            "edges", torch.tensor(np.array(system.links.T.nonzero())).long(), False
        )
        self.layer = GATv2Conv(self.states, self.inputs, bias=False)

    def forward(self, x):
        edges = torch.cat([self.edges + self.nodes * copy for copy in range(len(x))], dim=1)
        return 0.2 * self.layer(x.flatten(0, 1), edges).unflatten(0, x.shape[:2])


def layered(target, **options):
    return {"_target_": Layered, "middle": {"_target_": f"torch.nn.{target}", **options}}


@pytest.mark.parametrize(
    ("controller", "system"),
    [
        (OwnGraph, SYSTEM),
        (layered("Dropout", p=0.5), SYSTEM),
        (layered("BatchNorm1d", num_features=4), SYSTEM),
        (Gat, chain(5)),
    ],
)
def test_what_is_stored_is_what_was_validated_in_any_stack(tmp_path, controller, system):
    keys = {"controller": controller, "system": system, "realizations": 2, "protocol": "paper"}
    together, alone = (
        quick(tmp_path / str(size), trainer={"stack": size, "val_check_interval": 2}, **keys)
        for size in (2, 1)
    )
    assert list(together.results["cost"]) == pytest.approx(list(alone.results["cost"]), rel=1e-4)
    for index, row in together.results.iterrows():
        own = together.system(index)
        x = initial_states(
            own, DataConfig(**together.config["data"]), 0, index, Stream.VALIDATION, 0, 0
        )
        cost = by_hand(together.policy(index), own, x, 10)[1].mean()
        assert row["validation_cost"] == pytest.approx(cost, rel=1e-4)
    if statistics := [v for k, v in together.weights(1).items() if k.endswith("running_var")]:
        assert not np.allclose(statistics, 1)


def test_a_false_claim_of_hops_is_not_printed(tmp_path):
    class Leak(OwnGraph):
        def forward(self, x):
            return super().forward(super().forward(x) + x)

    with pytest.warns(
        GraphlqrWarning, match="declares hops=1, but hears nodes 2 or more hops away"
    ):
        run = quick(tmp_path / "leak", controller=Leak, system=chain(), protocol="paper")
    assert run.results[["hops", "messages"]].isna().all(axis=None)
    assert quick(tmp_path / "true", controller=OwnGraph, system=chain()).results["hops"][0] == 1


def test_old_weights_never_run_through_edited_code(tmp_path, monkeypatch):
    run = quick(tmp_path / "run", controller=OwnGraph)
    assert quick(tmp_path / "same", controller=OwnGraph, reuse=str(run.path)).timings.equals(
        run.timings
    )
    monkeypatch.setattr(
        OwnGraph, "forward", lambda self, x: 30 * self.gains[0] * x + 0 * self.gains[1]
    )
    with pytest.warns(GraphlqrWarning, match="reuse passes over"):
        again = quick(tmp_path / "again", controller=OwnGraph, reuse=str(run.path))
    assert not np.allclose(again.weights()["gains"], run.weights()["gains"])
    for use in (run.controller, lambda: graphlqr.evaluate(run, tmp_path / "test")):
        with pytest.raises(GraphlqrError, match="has been edited"):
            use()
    with pytest.raises(GraphlqrError, match="has been edited"):
        quick(tmp_path / "run", controller=OwnGraph, realizations=2)


def test_code_that_reads_the_limit_is_not_taken_for_an_edit(tmp_path):
    class Soft(OwnGraph):
        def __init__(self, system: graphlqr.System) -> None:
            super().__init__(system)
            self.limit = float(system.actuator_limit[0])
            # torch cannot copy a tensor that is no leaf.
            self.kept = 2 * self.gains

        def forward(self, x):
            return self.limit * torch.tanh(super().forward(x) / self.limit)

    run = quick(tmp_path / "run", controller=Soft, plant={"actuator_limit": 0.5})
    tighter = graphlqr.evaluate(run, tmp_path / "tighter", plant={"actuator_limit": 0.01})
    assert (run.controller().limit, tighter.controller().limit) == (0.5, 0.01)


def test_a_stored_run_builds_layers_and_calls_nothing_else(tmp_path, monkeypatch):
    run = quick(tmp_path, controller=layered("LeakyReLU", negative_slope=0.3))
    monkeypatch.setattr(components, "_ASKED_FOR", set())
    assert run.controller().net[1].negative_slope == 0.3
    run.config["controller"]["middle"] = {"_target_": "os.mkdir", "path": str(tmp_path / "made")}
    with pytest.raises(GraphlqrError, match=r"names os\.mkdir"):
        run.controller()
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "make", [lambda s: Plain(s, 5), lambda s: Layered(s, middle=nn.Softsign())]
)
def test_an_instance_is_scored_as_it_stands_in_its_own_units_or_trained_on(tmp_path, make):
    torch.manual_seed(0)
    system = graphlqr.make_system(**in_other_units(unlike(), decades=0.5)[0])
    mine = make(system)
    run = quick(tmp_path / "as is", system=system, controller=mine, trainer={"max_epochs": 0})
    x = initial_states(run.system(), DataConfig(**run.config["data"]), 0, 0, Stream.TEST)
    cost = graphlqr.simulate(mine.double(), system, x, 10).costs.mean()
    assert run.results["cost"][0] == pytest.approx(cost)
    trained = quick(tmp_path / "on", system=system, controller=mine, trainer={"max_epochs": 10})
    assert trained.results["cost"][0] < cost
    assert graphlqr.simulate(mine, system, x, 10).costs.mean() == cost
    next(mine.parameters()).data += 1
    with pytest.raises(GraphlqrError, match=r"content of\.weights"):
        quick(tmp_path / "as is", system=system, controller=mine, trainer={"max_epochs": 0})


def test_a_frozen_layer_of_an_instance_stays(tmp_path):
    mine = Plain(chain()).double()
    mine.link.requires_grad_(False)
    after, before = quick(tmp_path, system=chain(), controller=mine).weights(), mine.weights()
    assert np.allclose(after["link.weight"], before["link.weight"])
    assert not np.allclose(after["node.weight"], before["node.weight"])


def test_on_a_scaled_plant_a_file_must_say_what_its_weights_act_on(tmp_path):
    keys = {"system": graphlqr.make_system(**in_other_units(unlike())[0]), "controller": "gf"}
    run = quick(tmp_path / "run", **keys)
    np.savez(tmp_path / "mine.npz", **run.weights())
    keys |= {"weights": tmp_path / "mine.npz", "trainer": {"max_epochs": 0}}
    with pytest.raises(GraphlqrError, match="weights_units=typical if they come from a run"):
        quick(tmp_path / "again", **keys)
    again = quick(tmp_path / "again", weights_units="typical", **keys)
    assert again.results["cost"][0] == pytest.approx(run.results["cost"][0])


def test_a_controller_that_mixes_the_samples_of_a_batch_is_told_so(tmp_path):
    class Mixing(OwnGraph):
        def forward(self, x):
            return super().forward(x) / (1 + x.mean(0).abs())

    with pytest.warns(GraphlqrWarning, match="according to the rest of its batch"):
        quick(tmp_path, controller=Mixing)


def test_a_runs_controller_enters_another_run(tmp_path):
    system = graphlqr.make_system(**in_other_units(unlike())[0])
    keys = {"system": system, "network": {"delay": 1}}
    run = quick(tmp_path / "first", **keys)
    again = quick(
        tmp_path / "again", controller=run.controller(), trainer={"max_epochs": 0}, **keys
    )
    assert again.results["cost"][0] == pytest.approx(run.results["cost"][0])


def test_an_instance_that_its_class_does_not_give_again_is_refused(tmp_path):
    mine = Layered(chain())
    mine.net[1] = nn.Sigmoid()
    with pytest.raises(GraphlqrError, match="other inputs than the instance does"):
        quick(tmp_path, system=chain(), controller=mine)


def test_a_file_of_weights_enters_a_command(command, tmp_path):
    command("train", *TINY, "controller=gf", "hydra.run.dir=first")
    first = graphlqr.load_run("first")
    np.savez("mine.npz", **first.controller().weights())
    words = (*TINY, "controller=gf", "trainer.max_epochs=0", "hydra.run.dir=second")
    command("train", *words, "weights=mine.npz")
    assert graphlqr.load_run("second").results["cost"][0] == pytest.approx(first.results["cost"][0])
    np.savez("wrong.npz", other=np.ones(3))
    np.savez("pickled.npz", other=np.array([{}]))
    for file, message in (
        ("wrong.npz", "has weights"),
        ("a.pt", "pickles"),
        ("pickled.npz", "pickle"),
    ):
        with pytest.raises(SystemExit, match=message):
            command("train", *words, f"weights={file}")
