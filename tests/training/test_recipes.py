"""Optimisers, schedulers, imitation and families, and the curves that they log."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch
from builders import TINY, by_default, chain, in_other_units, played, quick, unlike

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.config import DataConfig
from graphlqr.reporting.collection import collect
from graphlqr.seeds import Stream
from graphlqr.systems.states import initial_states

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")


class Recording(torch.optim.SGD):
    rates = []  # noqa: RUF012

    def step(self, closure=None):
        self.rates.append((self.param_groups[0]["lr"], self.param_groups[0]["momentum"]))
        return super().step(closure)


def test_an_optimizer_and_a_scheduler_of_ones_own(tmp_path):
    optimizer = {"_target_": Recording, "lr": 1e-3, "momentum": 0.5}
    quick(tmp_path, optimizer=optimizer, scheduler={"name": "step", "step_size": 2, "gamma": 0.1})
    assert np.array(Recording.rates) == pytest.approx(
        np.array([(1e-3 * 0.1 ** (update // 2), 0.5) for update in range(6)])
    )


def test_a_sweep_over_the_groups_gets_short_labels(command):
    words = ("optimizer=adam,adamw", "imitation=none,optim", "hydra.sweep.dir=sweep")
    command("train", "-m", "controller=gf", *TINY, *words)
    assert set(collect(Path("sweep")).labels.values()) == {
        f"gf optimizer={optimizer} imitation={expert}"
        for optimizer in ("adam", "adamw")
        for expert in ("none", "optim")
    }


def test_the_groups_work_from_the_command(command):
    words = ("optimizer=adamw", "optimizer.lr=0.02", "scheduler=one_cycle", "imitation=optim")
    command("train", *TINY, *words, "imitation.dagger=true", "hydra.run.dir=run")
    config = graphlqr.load_run("run").config
    assert (config["optimizer"]["name"], config["trainer"]["learning_rate"]) == ("adamw", 0.02)
    command("eval", "run=run", "hydra.run.dir=again")
    assert (
        graphlqr.load_run("again").results["cost"].equals(graphlqr.load_run("run").results["cost"])
    )


@pytest.mark.parametrize(
    "keys",
    [{"optimizer": {"_target_": "torch.optim.LBFGS", "max_iter": 2}}, {"scheduler": "plateau"}],
)
def test_one_realization_never_steers_another(tmp_path, keys):
    both = quick(tmp_path / "both", realizations=2, **keys)
    second = quick(tmp_path / "second", realizations=2, shard=1, shards=2, **keys)
    assert both.results["cost"][1] == second.results["cost"][0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"optimizer": {"name": "sgd", "momentun": 1}}, "optimizer=sgd.*momentun"),
        ({"optimizer": "sgd", "trainer": {"betas": (0.5, 0.5)}}, "betas"),
        ({"optimizer": {"_target_": "torch.nn.Linear"}}, "is not a torch Optimizer"),
        ({"optimizer": {"name": "adam", "lr": 1}, "trainer": {"learning_rate": 2}}, "only one"),
        ({"scheduler": "step", "trainer": {"schedule": "cosine"}}, "only one"),
        ({"imitation": {"expert": "gnn"}}, "would need training itself"),
        ({"imitation": {"expert": "sls", "dagger": True}}, "an expert with no memory"),
        ({"trainer": {"family_nodes": [8, 9]}}, "trainer.family must be at least"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, keys, message):
    with pytest.raises(GraphlqrError, match=message):
        quick(tmp_path / "run", **keys)
    assert not (tmp_path / "run").exists()


def test_imitating_lqr_finds_its_gain(tmp_path):
    plant, *_ = in_other_units(unlike(counts=[(1, 1)] * 3), decades=3)
    trainer = {"warm_start": False, "max_epochs": 40, "learning_rate": 0.03, "loss": "cost"}
    controller = {"name": "mlp", "features": 3, "nonlinearity": "identity"}
    keys = {"imitation": "optim", "trainer": trainer, "data": {"train": 100}, "horizon": 15}
    run = by_default(tmp_path, graphlqr.make_system(**plant), controller, **keys)
    A, B, Q, R = (plant[name] for name in "ABQR")
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    sizes = run.system().state_sizes / run.system().input_sizes[:, None]
    error = run.policy()(np.eye(3)).T + np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    assert np.abs(error * sizes).max() < 0.03 and run.curves()["history"][-1, 1] < 1e-3


def test_dagger_asks_mpc_about_the_states_that_the_learner_reaches(tmp_path, monkeypatch):
    from graphlqr.controllers.mpc import MPC

    asked, forward = [], MPC.forward
    monkeypatch.setattr(MPC, "forward", lambda self, x: asked.append(len(x)) or forward(self, x))
    system, counts = chain(4, own=0.55), {}
    for dagger in (False, True):
        asked.clear()
        keys = {"imitation": {"expert": {"name": "mpc", "lookahead": 3}, "dagger": dagger}}
        keys |= {"plant": {"actuator_limit": 0.5}, "trainer": {"max_epochs": 8}}
        run = quick(tmp_path / str(dagger), system=system, controller="gnn", **keys)
        counts[dagger], x = sum(asked), np.full((1, 4), 0.5)
        assert np.abs(played(run.policy(), system, x, 500)[1]).max() < 1e-6
    # Forty runs of nine steps, and then twenty more after each of three validations.
    assert counts == {False: 360, True: 360 + 3 * 180}


def test_each_size_of_a_family_counts_the_same():
    trainer = {"family": 3, "family_nodes": [8, 14], "warm_start": False}
    keys = {"system": "district", "controller": "gnn", "plant": {"actuator_limit": 9.0}}
    module, data = graphlqr.lightning_parts(trainer=trainer, horizon=6, **keys)
    costs = module.engine.costs(module.stack, *data.validation, 6)
    for index, source in enumerate(data.sources):
        x = initial_states(source.origin, DataConfig(), 0, 0, Stream.VALIDATION, index, 0)
        member = module.stack.members[index].member.controller.double()
        member.load_weights(module.stack.members[0].member.controller.weights())
        cost = graphlqr.simulate(member, source.origin, x, 6).costs.mean()
        assert source.system.nodes == [8, 14, 8][index]
        assert costs[index].item() == pytest.approx(cost * 10 / source.system.nodes, rel=1e-4)
