"""The compiled rollout of traced controllers, against the user's own functions in float64."""

import ctypes

import numpy as np
import pytest
import torch
from builders import general, unlike, with_sensors
from node_controllers import ZERO_AT_ZERO, Drawn, Plain
from torch import nn

import graphlqr
from graphlqr.compiler import functions as on_lanes
from graphlqr.compiler.code import F32, Code
from graphlqr.compiler.jit import compiled
from graphlqr.programs import functions

SEEDS = range(12)


def require_the_same_gradients(**keys):
    """Biases make spare lanes matter, and a batch of 7 leaves some."""
    found = {}
    for engine, precision in (("fused", 32), ("torch", 64)):
        trainer = {"engine": engine, "precision": precision, "warm_start": False, "loss": "cost"}
        trainer |= keys.get("trainer", {})
        own = keys | {"horizon": 9, "data": {"train": 7, "batch_size": 7}, "trainer": trainer}
        module, data = graphlqr.lightning_parts(**own, threads=1)
        batch = next(iter(data.train_dataloader()))
        cost = module.engine.costs(module.stack, *batch, 9).sum()
        gradients = torch.autograd.grad(cost, list(module.parameters()), materialize_grads=True)
        found[engine] = cost.item(), torch.cat([each.flatten().double() for each in gradients])
    (cost, gradient), (reference, expected) = found.values()
    assert cost == pytest.approx(reference, rel=2e-5)
    assert (gradient - expected).abs().max() < 1e-4 * expected.abs().max()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program_on_a_random_plant(seed):
    rng, plant, keys = np.random.default_rng([seed, 1]), unlike(seed), {"plant": {}, "network": {}}
    if rng.random() < 0.3:
        plant = with_sensors(plant)[0]
    if rng.random() < 0.4:
        keys["network"]["delay"] = rng.integers(0, 3, (6, 6)).tolist()
    if rng.random() < 0.3:
        keys["network"]["actuator_delay"] = 1
    if rng.random() < 0.4:
        keys["plant"]["actuator_limit"] = 0.1
    if rng.random() < 0.4:
        keys["plant"] |= {"process_noise": 0.1, "measurement_noise": 0.1}
    system = graphlqr.make_system(**plant) if seed % 3 else general(seed, sparse=bool(seed % 2))
    if not seed % 3:
        keys["network"].pop("delay", None)
    controller = {"_target_": Drawn, "seed": seed, "bias": True}
    require_the_same_gradients(system=system, controller=controller, **keys)


class Everything(graphlqr.NodeController):
    def __init__(self, system: graphlqr.System) -> None:
        super().__init__(system)
        self.first, self.last = nn.Linear(1, 2), nn.Linear(2 * len(ZERO_AT_ZERO), 1)

    def message(self, own, other, weight):
        return (other - own).norm(dim=-1, keepdim=True) / weight

    def update(self, own, received):
        z = self.first(own + 0.01 * received)
        return 0.1 * self.last(torch.cat([each(z) for each in ZERO_AT_ZERO.values()], -1))


def test_every_operation_and_a_message_that_is_singular_where_no_link_is():
    require_the_same_gradients(system={"name": "geometric", "nodes": 9}, controller=Everything)


class Wide(Plain):
    def __init__(self, system: graphlqr.System) -> None:
        super().__init__(system, features=24, bias=True)
        self.middle = nn.Linear(24, 24)

    def update(self, own, received):
        return super().update(own, self.middle(received).tanh())


def test_a_wide_layer_is_a_loop_and_a_family_has_graphs_of_several_sizes():
    family = {"family": 3, "family_nodes": [7, 10]}
    require_the_same_gradients(controller=Wide, trainer=family)


def test_a_history_that_is_computed_again(monkeypatch):
    monkeypatch.setattr("graphlqr.rollout.fused.layout._CACHE_BYTES", 0)
    monkeypatch.setattr("graphlqr.rollout.fused.layout.KernelLayout.stride", lambda *_: 3)
    controller = {"name": "message_passing", "rounds": 2, "features": 2}
    require_the_same_gradients(system={"name": "geometric", "nodes": 9}, controller=controller)


@pytest.mark.parametrize("name", functions.UNARY)
def test_each_function_on_lanes_is_as_good_as_float32(name):
    code = Code("run", 1)
    numbers = code.arguments[0].pointing_to(F32)
    with code.loop(4000, step=4) as i:
        (numbers + i).store(on_lanes.call(name, (numbers + i).load([4])))
    size = np.logspace(-8, np.log10(80), 1998)
    x = np.float32([*size, *-size, 0, np.nan, np.inf, -np.inf])
    expected, found = functions.call(name, torch.tensor(x).double()).numpy(), x.copy()
    ctypes.CFUNCTYPE(None, ctypes.c_int64)(compiled(code.source(), "run"))(found.ctypes.data)
    absolute = 3e-7 if name in ("sin", "cos", "log") else 0
    np.testing.assert_allclose(found, expected, rtol=3e-6, atol=absolute)
