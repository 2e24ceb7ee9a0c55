"""Weights on pairs of nodes, noise, sensors and delays in the fused rollout, against float64."""

import numpy as np
import pytest
import torch
from builders import benchmark, controller, quick, unlike, with_sensors
from hypothesis import given, settings
from hypothesis import strategies as st

from graphlqr import NetworkConfig, PlantConfig, make_system
from graphlqr.config import TrainerConfig
from graphlqr.controllers.installed import static_form
from graphlqr.plants.plant import draw_noise
from graphlqr.rollout.engines import Eager, Fused, Task, choose_engine
from graphlqr.rollout.fused import cubic, layout, plan
from graphlqr.rollout.stack import Stack
from graphlqr.sources.grid.model import grid
from graphlqr.systems.standard import standard_form
from graphlqr.training.module import Member
from graphlqr.training.penalties import Penalty

CONTROLLERS = [
    ("sparse_gain", {"method": "rollouts", "hops": 2}),
    ("link_gnn", {"hops": 2, "features": 3}),
    ("gnn", {"directed": True, "taps": 2, "features": 9}),
    ("gnn", {"taps": 3, "features": 3}),
    ("grnn", {"features": 2, "late": True}),
]


def cost_and_gradient(kind, made, system, horizon, batch=5, **task):
    law, plant = static_form(made, system)
    rng = np.random.default_rng(0)
    x = np.pad(
        rng.standard_normal((batch, system.order)), ((0, 0), (0, plant.order - system.order))
    )
    noise = draw_noise(plant, rng, horizon + 2, batch)
    options = TrainerConfig().model_copy(update={"memory_mb": task.get("memory_mb", 600)})
    assert choose_engine(options, law, plant) is Fused
    engine = kind(Task([plant], [law], options, horizon, task.get("threads", 1)))
    stack = Stack([Member(made, Penalty(made, system), engine.model(0), law)])
    stack.prepare()
    cost = engine.costs(stack, torch.tensor(x)[None], torch.tensor(noise)[None], horizon)
    gradients = torch.autograd.grad(cost.sum(), list(stack.weights))
    return cost.item(), torch.cat([gradient.flatten() for gradient in gradients])


def assert_agree(*problem, **options):
    (cost, gradient), (wanted, exact) = (
        cost_and_gradient(kind, *problem, **options) for kind in (Fused, Eager)
    )
    assert cost == pytest.approx(wanted, rel=3e-5)
    assert (gradient - exact).norm() <= 3e-4 * exact.norm()


@settings(max_examples=30)
@given(
    st.sampled_from(CONTROLLERS),
    st.integers(0, 99),
    st.integers(2, 20),
    st.sets(st.sampled_from(["sensors", "delay", "kicks", "errors", "limit", "large"])),
)
def test_cost_and_gradient_with_any_mix_of_features(choice, seed, horizon, features):
    plant = with_sensors(unlike(seed))[0] if "sensors" in features else unlike(seed)
    levels = PlantConfig(
        process_noise=0.3 * ("kicks" in features),
        measurement_noise=0.2 * ("errors" in features),
        actuator_limit=0.3 if "limit" in features else None,
    )
    system = make_system(**plant).under(levels, NetworkConfig(delay=int("delay" in features)))
    system = standard_form(system).system
    name, options = choice
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("graphlqr.controllers.link_gnn.LinkGNN.design", lambda *_: None)
        if "large" in features:
            patch.setattr(layout, "_CACHE_BYTES", 0)
            patch.setattr(plan, "_ORDERED_FROM", 0)
        assert_agree(controller(name, system, seed, scale=0.1, **options), system, horizon)


@pytest.mark.parametrize("name", ["model_aware", "sparse_gain"])
def test_pairs_on_a_factorised_grid_under_noise(name):
    system = grid("case39", step="sparse").under(PlantConfig(measurement_noise=0.1))
    options = {"method": "rollouts"} if name == "sparse_gain" else {}
    assert_agree(controller(name, system, scale=0.05, **options), system, 12)


def test_pairs_feed_the_cubic_under_a_limit_and_noise():
    system = benchmark().under(PlantConfig(actuator_limit=0.01, process_noise=0.01))
    made = controller("link_gnn", system, scale=0.1)
    assert cubic.pays(len(made.hidden), 1, len(made.readout))
    assert_agree(made, system, 20)


def test_an_input_that_rests_on_a_bound_of_zero_has_a_gradient():
    system = benchmark().under(PlantConfig(actuator_min=0))
    assert_agree(controller("sparse_gain", system, method="rollouts"), system, 6)


def test_threads_and_recomputation_change_no_bit(monkeypatch):
    monkeypatch.setattr(layout, "_CACHE_BYTES", 0)
    system = benchmark().under(PlantConfig(process_noise=0.1, measurement_noise=0.1))
    made = controller("link_gnn", system, scale=0.05)
    first, *others = (
        cost_and_gradient(Fused, made, system, 29, batch=20, **task)
        for task in ({}, {"threads": 2}, {"memory_mb": 0})
    )
    assert all(cost == first[0] and torch.equal(found, first[1]) for cost, found in others)


def test_graphs_with_unlike_numbers_of_pairs_train_together_as_they_do_alone(tmp_path):
    def weights(stack):
        keys = {"controller": {"name": "link_gnn", "hops": 1}, "network": {"delay": 1}}
        keys["plant"] = {"actuator_limit": 0.3, "process_noise": 0.1}
        run = quick(tmp_path / str(stack), realizations=3, trainer={"stack": stack}, **keys)
        return [run.weights(index)["blocks"] for index in range(3)]

    together, alone = weights(3), weights(1)
    assert len({len(blocks) for blocks in together}) > 1
    assert all(np.allclose(a, b, atol=1e-6) for a, b in zip(together, alone, strict=True))
