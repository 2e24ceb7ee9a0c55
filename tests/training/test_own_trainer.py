"""The module in a user's own Trainer, and fits that are interrupted."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from builders import in_other_units, quick, unlike
from node_controllers import Plain
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.training import checkpoints
from graphlqr.training.module import ControllerModule

pytestmark = pytest.mark.filterwarnings(
    "ignore:::pytorch_lightning", "ignore::graphlqr.LongRunWarning"
)
SYSTEM = graphlqr.make_system(**in_other_units(unlike(), decades=3)[0])


class Noisy(Plain):
    def __init__(self, system: graphlqr.System) -> None:
        super().__init__(system)
        self.inner = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.2))

    def update(self, own, received):
        return super().update(own, self.inner(received))


def parts(**keys):
    data = {"train": 60, "validation": 6, "test": 5} | keys.pop("data", {})
    trainer = {"learning_rate": 0.05, "warm_start": False} | keys.pop("trainer", {})
    keys = {"system": SYSTEM, "controller": "gf", "horizon": 8, "threads": 1} | keys
    return graphlqr.lightning_parts(data=data, trainer=trainer, **keys)


def trainer(*callbacks, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    saves = any(isinstance(each, ModelCheckpoint) for each in callbacks)
    return pl.Trainer(**quiet | options, callbacks=list(callbacks), enable_checkpointing=saves)


def weights(module):
    return np.concatenate([each.ravel() for each in module.controller().weights().values()])


class Interrupt(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 7:
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    module, data = parts()
    saver = ModelCheckpoint(tmp_path_factory.mktemp("best"), monitor="validation/cost")
    trainer(saver, max_epochs=4).fit(module, datamodule=data)
    return module, saver.best_model_path


def test_every_way_of_loading_gives_the_trained_controller(fitted):
    trained, path = fitted
    assert not np.allclose(weights(parts().module), weights(trained))
    by_dict, (validated, data), (finished, again) = parts().module, parts(), parts()
    by_dict.load_state_dict(torch.load(path)["state_dict"])
    (logged,) = trainer().validate(validated, datamodule=data, ckpt_path=path, verbose=False)
    assert logged["validation/cost"] == pytest.approx(trained.best_cost[0])
    trainer(max_epochs=1).fit(finished, datamodule=again, ckpt_path=path)
    for module in (by_dict, validated, finished, ControllerModule.load_from_checkpoint(path)):
        assert np.array_equal(weights(module), weights(trained))


def test_a_checkpoint_never_names_code_to_run(fitted, tmp_path):
    checkpoint = torch.load(fitted[1])
    origin = checkpoint["graphlqr"]["origin"]
    origin["config"] = origin["config"].replace(
        '"optimizer":null', '"optimizer":{"_target_":"os.mkdir"}'
    )
    torch.save(checkpoint, tmp_path / "edited.ckpt")
    with pytest.raises(GraphlqrError, match=r"os\.mkdir is not a"):
        ControllerModule.load_from_checkpoint(tmp_path / "edited.ckpt")
    del checkpoint["graphlqr"]
    torch.save(checkpoint, tmp_path / "old.ckpt")
    with pytest.raises(GraphlqrError, match="load_state_dict"):
        ControllerModule.load_from_checkpoint(tmp_path / "old.ckpt")


def test_a_checkpoint_loads_after_a_test_but_not_after_an_edit(tmp_path, monkeypatch):
    (module, data), fitting = parts(controller=Plain), trainer(max_epochs=1)
    fitting.fit(module, datamodule=data)
    fitting.test(module, datamodule=data, verbose=False)
    fitting.save_checkpoint(path := tmp_path / "last.ckpt")
    assert np.array_equal(weights(ControllerModule.load_from_checkpoint(path)), weights(module))
    monkeypatch.setattr(
        Plain, "message", lambda self, own, other, weight: self.link(torch.cat([own, other], -1))
    )
    with pytest.raises(GraphlqrError, match="has been edited"):
        ControllerModule.load_from_checkpoint(path)


def test_test_and_predict_give_costs_in_the_systems_units(fitted):
    module, x = fitted[0], fitted[0].data.test_dataloader().batch.numpy()
    expected = graphlqr.simulate(module.controller(), SYSTEM, x, 8).costs
    (logged,) = trainer().test(module, datamodule=module.data, verbose=False)
    assert logged["test/cost"] == pytest.approx(expected.mean())
    runs = trainer().predict(module, DataLoader(TensorDataset(torch.tensor(x)), batch_size=2))
    assert np.concatenate([run.costs for run in runs]) == pytest.approx(expected)


def test_after_ctrl_c_the_controller_is_the_best_so_far():
    whole, same = parts(trainer={"schedule": "constant"})
    module, data = parts(trainer={"schedule": "constant"})
    with pytest.raises(SystemExit):
        trainer(Interrupt(), max_epochs=4).fit(module, datamodule=data)
    trainer(max_epochs=2).fit(whole, datamodule=same)
    assert np.array_equal(weights(module), weights(whole))


@pytest.mark.parametrize(
    "keys",
    [
        {
            "data": {"fresh": True},
            "plant": {"process_noise": 1e-4},
            "trainer": {"warm_start": True},
        },
        {"controller": Noisy, "scheduler": {"name": "plateau", "patience": 0}},
        {"imitation": {"expert": "optim", "dagger": True}, "trainer": {"val_check_interval": 2}},
    ],
)
def test_a_resumed_fit_equals_an_unbroken_one(tmp_path, keys):
    whole, data = parts(**keys)
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, save_on_train_epoch_end=False)
    options = {"max_epochs": 4, "val_check_interval": 2, "check_val_every_n_epoch": None}
    trainer(saver, **options).fit(whole, datamodule=data)
    # In the middle of an epoch, and at the end of one.
    for step in (4, 6):
        module, data = parts(**keys)
        trainer(**options).fit(module, datamodule=data, ckpt_path=tmp_path / f"step={step}.ckpt")
        assert np.array_equal(weights(module), weights(whole))
        assert np.array_equal(module.history, whole.history)


@pytest.mark.parametrize("length", [{"max_epochs": 3}, {"max_steps": 9}])
def test_so_does_one_from_the_end_of_an_epoch(tmp_path, length):
    (whole, data), (module, again) = parts(), parts()
    trainer(ModelCheckpoint(tmp_path, "{step}", save_top_k=-1), **length).fit(
        whole, datamodule=data
    )
    trainer(**length).fit(module, datamodule=again, ckpt_path=tmp_path / "step=3.ckpt")
    assert np.array_equal(module.history, whole.history)


def test_a_long_run_of_ours_goes_on_where_it_was_interrupted(tmp_path, monkeypatch):
    keys = {"realizations": 2, "plant": {"process_noise": 0.1}, "scheduler": "one_cycle"}
    keys["trainer"] = {"max_epochs": 6}
    whole, steps, step = quick(tmp_path / "whole", **keys), [], ControllerModule.training_step

    def counted(module, *arguments):
        steps.append(module.global_step)
        if len(steps) == 8:
            raise KeyboardInterrupt
        return step(module, *arguments)

    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(ControllerModule, "training_step", counted)
    with pytest.raises(KeyboardInterrupt):
        quick(tmp_path / "broken", **keys)
    resumed = quick(tmp_path / "broken", **keys)
    assert steps == [*range(8), *range(6, 12)] and resumed.results.equals(whole.results)
    assert np.array_equal(resumed.curves(1)["history"], whole.curves(1)["history"])
    assert not list((tmp_path / "broken").rglob("progress-*"))


def test_plain_dataloaders_hold_states_in_the_systems_units():
    module, data = parts(network={"delay": 1})
    system = data.problem.system
    x = torch.randn(50, 9).double() * torch.tensor(system.state_sizes)
    loaders = DataLoader(TensorDataset(x[:40]), batch_size=10), DataLoader(x[40:], batch_size=4)
    trainer(max_epochs=3).fit(module, *loaders)
    cost = graphlqr.simulate(module.controller(), system, x[40:].numpy(), 8).costs.mean()
    assert module.best_cost[0] * data.problem.frame.cost == pytest.approx(cost, rel=1e-4)
    with pytest.raises(GraphlqrError, match="one tensor of initial states"):
        trainer(max_epochs=1).fit(module, DataLoader(TensorDataset(x, x)))


def test_accumulated_gradients_are_those_of_one_large_batch():
    (small, data), (large, same) = parts(), parts(data={"batch_size": 60})
    small.options = large.options = small.options.model_copy(update={"loss": "cost"})
    trainer(max_epochs=3, accumulate_grad_batches=3).fit(small, datamodule=data)
    trainer(max_epochs=3).fit(large, datamodule=same)
    assert small.updates == 3 and weights(small) == pytest.approx(weights(large), abs=1e-4)


def test_lr_find_sets_the_rate_and_leaves_no_other_trace(tmp_path):
    module, data = parts()
    tuned = trainer(max_epochs=7, default_root_dir=tmp_path)
    rate = Tuner(tuned).lr_find(module, datamodule=data, num_training=20).suggestion()
    tuned.fit(module, datamodule=data)
    plain, data = parts(trainer={"learning_rate": rate})
    trainer(max_epochs=7).fit(plain, datamodule=data)
    assert module.learning_rate == rate and np.array_equal(weights(module), weights(plain))


def test_each_precision_works_or_is_refused():
    module, data = parts()
    trainer(max_epochs=2, precision="64-true").fit(module, datamodule=data)
    x = data.problem.frame.x.outward(data.validation.states[0].double().numpy())
    cost = graphlqr.simulate(module.controller(), SYSTEM, x, 8).costs.mean()
    assert module.best_cost[0] * data.problem.frame.cost == pytest.approx(cost, rel=1e-12)
    for precision in ("bf16-mixed", "bf16-true", "16-true"):
        with pytest.raises(GraphlqrError, match=f"precision={precision} is refused"):
            trainer(max_epochs=1, precision=precision).fit(module, datamodule=data)


@pytest.mark.parametrize("controller", ["gnn", "mlp", "link_gnn", "attention"])
def test_on_another_device_it_takes_the_plain_rollout(controller):
    """torch's ``meta`` device stands in for a GPU."""
    module, data = parts(controller=controller, system="platoon")
    batch = [part.to("meta") for part in next(iter(data.train_dataloader()))]
    cost = module.to("meta").engine.costs(module.stack, *batch, 3)
    cost.sum().backward()
    assert module.engine.name == "torch" and module.stack.weights[0].grad.device.type == "meta"
