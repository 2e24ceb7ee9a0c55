"""The fast rollouts against the float64 reference."""

import numpy as np
import pytest
import torch
from builders import benchmark, controller, general, states
from hypothesis import given, settings
from hypothesis import strategies as st

from graphlqr import PlantConfig
from graphlqr.compiler import jit
from graphlqr.laws.node_law import Shallow
from graphlqr.plants.plant import Plant
from graphlqr.rollout.centralised import CentralisedRollout
from graphlqr.rollout.fused import cubic, kernel, layout
from graphlqr.rollout.fused.engine import FusedRollout
from graphlqr.rollout.modal import ModalRollout, modal_model
from graphlqr.rollout.plain import rollout_cost
from graphlqr.sources.grid.model import grid
from graphlqr.systems.memory import with_memory


def stacked(*controllers):
    return Shallow(*map(torch.stack, zip(*(c.shallow() for c in controllers), strict=True)))


def fused_cost(made, system, x, horizon, **options):
    rollout = FusedRollout(
        [with_memory(system, made.memory_size)], made.nonlinearity, horizon, **options
    )
    padded = torch.nn.functional.pad(x, (0, made.memory_size))
    return rollout(stacked(made), padded[None], horizon)[0]


def assert_matches(found, made, system, x, horizon, limit=None, tolerance=3e-4):
    plant, weights = Plant(system, PlantConfig(actuator_limit=limit)), list(made.parameters())
    wanted = rollout_cost(made, plant, x, horizon).mean()
    assert found.item() == pytest.approx(wanted.item(), rel=3e-5, abs=0)
    ours, theirs = (
        torch.cat([g.flatten() for g in torch.autograd.grad(cost, weights)])
        for cost in (found, wanted)
    )
    assert (ours - theirs).norm() <= tolerance * theirs.norm()


@st.composite
def problems(draw):
    seed, sizes = draw(st.integers(0, 999)), [draw(st.integers(1, n)) for n in (9, 3, 3)]
    system = general(seed, *sizes, sparse=draw(st.booleans()))
    name = draw(st.sampled_from(["gnn", "gf", "dmlp", "grnn"]))
    options = {"features": draw(st.integers(1, 5)), "taps": draw(st.integers(1, 4))}
    if name != "gf":
        options["nonlinearity"] = draw(st.sampled_from(["tanh", "tanh", "relu", "leaky_relu"]))
    if name == "gnn":
        options["linear_path"] = draw(st.booleans())
    amplitude = draw(st.sampled_from([1e-12, 1e-3, 1.0, 1.0, 30.0]))
    x = amplitude * states(system, draw(st.sampled_from([1, 3, 20, 31, 70])), seed)
    return controller(name, system, seed, scale=0.2, **options), system, torch.from_numpy(x)


@settings(max_examples=40)
@given(problems(), st.integers(2, 12), st.booleans())
def test_cost_and_gradient_over_random_shapes(problem, horizon, cached):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_CACHE_BYTES", 2**30 * cached)
        assert_matches(fused_cost(*problem, horizon), *problem, horizon)


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from([(1, 1, 4), (2, 2, 2), (1, 3, 1)]),
    st.sampled_from([0.5, 1.0, 2.0]),
    st.sampled_from([1e-9, 1.0, 1e9]),
    st.booleans(),
)
def test_the_cubic_stands_in_for_the_layer_in_any_units(seed, shape, reach, unit, cached):
    """The states start around the radius, where the cubic term is largest, and cross it."""
    width, inputs, taps = shape
    system = general(seed, 5, width, inputs)
    made = controller("gnn", system, seed, scale=0.2, features=24, taps=taps)
    assert cubic.pays(width * taps, inputs, 24)
    hidden, readout = (layer.data for layer in made.layers)
    x = torch.from_numpy(states(system, 20, seed))
    x *= reach * cubic.RADIUS / (hidden.abs().amax(2).sum() * unit)
    hidden *= unit
    readout /= unit
    if taps > 1:
        hidden[-1] = 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_CACHE_BYTES", 2**30 * cached)
        found = fused_cost(made, system, x, 6)
    wanted = rollout_cost(made, Plant(system), x, 6).mean()
    assert found.item() == pytest.approx(wanted.item(), rel=3e-6, abs=0)
    gradients = (torch.autograd.grad(cost, list(made.layers)) for cost in (found, wanted))
    for ours, theirs in zip(*gradients, strict=True):
        assert (ours - theirs).norm() <= 2e-5 * theirs.norm()


def test_the_cubic_is_as_accurate_as_the_manual_says():
    z = np.linspace(1e-9, cubic.RADIUS, 1000)
    assert np.abs((z + cubic.C * z**3) / np.tanh(z) - 1).max() < 2e-6


@pytest.mark.parametrize("unit", [(16, 32), (8, 16), (4, 32)])
@pytest.mark.parametrize(("name", "batch"), [("gnn", 60), ("dmlp", 20)])
def test_the_layouts_of_other_processors(monkeypatch, unit, name, batch):
    monkeypatch.setattr(layout, "vector_unit", lambda: unit)
    monkeypatch.setattr("graphlqr.rollout.fused.plan.kernel", kernel.kernel.__wrapped__)
    system = general()
    problem = controller(name, system, scale=0.2), system, torch.from_numpy(states(system, batch))
    assert_matches(fused_cost(*problem, 6), *problem, 6)


def test_saturated_states_and_the_actuator_limit():
    system = general()
    made, x = controller("gnn", system, scale=0.3), torch.from_numpy(states(system, 8))
    assert_matches(fused_cost(made, system, 1e6 * x, 5), made, system, 1e6 * x, 5)
    assert_matches(fused_cost(made, system, x, 8, limit=0.2), made, system, x, 8, limit=0.2)


def test_a_factorised_time_step():
    system = grid("case39", step="sparse")
    problem = controller("gnn", system, scale=0.05), system, torch.from_numpy(states(system, 20))
    assert_matches(fused_cost(*problem, 20), *problem, 20)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e30])
@pytest.mark.parametrize("where", ["state", "weight"])
def test_a_divergence_shows_and_spoils_no_neighbour(bad, where):
    system = benchmark()
    sick, well = (controller("gnn", system, seed, linear_path=True) for seed in (0, 1))
    x = torch.from_numpy(np.stack([states(system, 5)] * 2))
    alone = fused_cost(well, system, x[1], 9)
    if where == "state":
        x[0, 2, 3] = bad
    else:
        sick.linear.data[0] = bad
    costs = FusedRollout([system] * 2, "tanh", 9)(stacked(sick, well), x, 9)
    assert not costs[0].isfinite() and costs[1] == alone
    gradients = (torch.autograd.grad(cost, well.layers[0])[0] for cost in (costs[1], alone))
    assert torch.equal(*gradients)


def test_threads_and_recomputation_change_no_bit(monkeypatch):
    monkeypatch.setattr(layout, "_CACHE_BYTES", 0)
    system = general(sparse=True)
    made, x = controller("gnn", system), torch.from_numpy(states(system, 20))
    results = []
    for options in ({}, {"threads": 2}, {"budget": 0}):
        cost = fused_cost(made, system, x, 23, **options)
        results.append(
            torch.cat([cost[None], torch.autograd.grad(cost, made.layers[0])[0].flatten()])
        )
    assert torch.equal(results[0], results[1]) and torch.equal(results[0], results[2])


def test_shapes_are_checked_before_the_kernel_reads_memory():
    made = controller("gnn", benchmark())
    with pytest.raises(ValueError, match="do not fit"):
        fused_cost(made, benchmark(), torch.zeros(2, 11, 1), 5)


def test_a_damaged_cache_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("GRAPHLQR_CACHE", str(tmp_path))
    source = "define i64 @seven() { ret i64 7 }"
    jit.compiled(source, "seven")
    (file,) = tmp_path.rglob("*.o")
    good = file.read_bytes()
    file.write_bytes(good[:-9])
    assert jit.compiled(source, "seven") and file.read_bytes() == good


@given(st.integers(0, 99), st.integers(2, 40))
def test_the_modal_rollout(seed, horizon):
    system = benchmark(seed, a_norm=0.8)
    made, x = controller("gf", system, seed, scale=0.05), torch.from_numpy(states(system))
    cost = ModalRollout([modal_model(system)])(made.shallow().linear.flatten(1), x[None], horizon)
    assert_matches(cost[0], made, system, x, horizon, tolerance=1e-8)


@given(st.integers(0, 99), st.integers(2, 12))
def test_the_centralised_rollout(seed, horizon):
    system = general(seed, inputs=3)
    made, x = controller("mlp", system, seed, features=3), torch.from_numpy(states(system))
    cost = CentralisedRollout([system], 1)(made.hidden[None], made.readout[None], x[None], horizon)
    assert_matches(cost[0], made, system, x, horizon)
