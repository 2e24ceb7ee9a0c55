"""Attempts to refute a proved region, its sectors and its Lur'e form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from nonlinear_plants import STEPS, U_REST, U_SIZE, X_REST, X_SIZE, vessel_runs, vessels

import graphlqr
from graphlqr import PlantConfig
from graphlqr.analysis.certificates.sectors import SectorLoop
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.programs.functions import UNARY
from graphlqr.programs.lure import lure_form
from graphlqr.programs.tracing import trace_at
from graphlqr.runs.policy import Policy


def channel_outputs(form, z):
    """``v`` and ``y`` at these points, channel after channel."""
    signals, reads = np.pad(z, ((0, 0), (0, len(form.kinds)))), form.reads.mid
    for i, kind in enumerate(form.kinds):
        v, rest = signals @ reads[i, 1:], reads[i, 0]
        if kind == "product":
            y = v * (signals @ reads[form.partners[i], 1:]) / 2
        elif kind == "clip":
            y = (rest + v).clip(*form.ends[i]) - rest.clip(*form.ends[i])
        else:
            apply = torch.reciprocal if kind == "reciprocal" else UNARY[kind].apply
            y = (apply(torch.tensor(rest + v)) - apply(torch.tensor(rest))).numpy()
        signals[:, z.shape[1] + i] = y
    return signals @ reads[:, 1:].T, signals


@pytest.mark.parametrize("seed", range(len(STEPS)))
def test_a_random_program_equals_its_lure_form_and_keeps_its_sectors(seed):
    rng = np.random.default_rng(seed)
    matrix, offset = torch.tensor(rng.normal(size=(4, 4))), torch.tensor(rng.normal(size=4))
    first, second = STEPS[seed], STEPS[rng.integers(len(STEPS))]

    def step(x):
        return second(first(x @ matrix + offset) - offset)

    z = rng.uniform(-1, 1, (400, 4)) * 10 ** rng.uniform(-2, 0, (400, 1))
    form = lure_form(trace_at(step, {"x": torch.tensor(z[:3])}, keeps_clips=True), 1000)
    _, signals = channel_outputs(form, z)
    sides = form.conditions.mid[:, 0] + signals @ form.conditions.mid[:, 1:].T
    holds = (sides * form.conditions.mid[:, 0] > 0).all(axis=1)
    found = form.writes.mid[:, 0] + signals @ form.writes.mid[:, 1:].T
    assert holds.sum() > 50 and np.allclose(found[holds], step(torch.tensor(z))[holds], atol=1e-10)

    loop = SectorLoop(form, 4, 4)
    v, signals = channel_outputs(loop, z / 4)
    for kind in set(loop.kinds):
        chosen = np.flatnonzero(loop.kinds == kind)
        reaches = torch.tensor(np.abs(v[:, chosen]).max(axis=0) + 1e-12)
        m, rho = map(np.asarray, loop.sectors(chosen, reaches))
        off = np.abs(signals[:, 4 + chosen] - m * v[:, chosen])
        assert (off <= rho * np.abs(v[:, chosen]) + 1e-14).all(), kind


def test_the_region_of_a_scalar_plant_is_all_but_the_true_one():
    """``x⁺ = x / 2 + x²`` converges from ``x < 1/2``, and from no larger one."""

    def f(x, u):
        return 7 + 1e-3 * (0.9 * (z := (x - 7) / 1e-3) + z**2 + u)

    system = graphlqr.from_function(f, [7], [0], S=np.ones((1, 1)), period=1, state_sizes=1e-3)
    found = graphlqr.certify(np.array([[-400.0]]), system)
    assert not found.certified and 0.45 < found.scaled_region < 0.5 <= found.nearest_failure < 0.52
    assert found.region_radius == pytest.approx(1e-3 * found.scaled_region)
    assert found.witness["failing_state"] == pytest.approx([7 + 1e-3 * found.nearest_failure])


@pytest.mark.parametrize("seed", range(4))
def test_no_start_in_the_region_breaks_a_bound_or_stays_away(seed):
    rng = np.random.default_rng(seed)
    top, reach = X_REST + rng.uniform(0.3, 3) * X_SIZE, rng.uniform(0.3, 2) * U_SIZE
    limits = {"actuator_min": U_REST - reach, "actuator_max": U_REST + 2 * reach, "state_max": top}
    plant = PlantConfig(**limits, rate_limit=U_SIZE if seed % 2 else None)
    system = vessels(state_sizes=X_SIZE, input_sizes=U_SIZE).under(
        plant, graphlqr.NetworkConfig(actuator_delay=seed // 2)
    )
    K = -(rng.uniform(0.6, 1) * np.eye(2) + rng.uniform(-0.1, 0.1, (2, 2))) * U_SIZE / X_SIZE
    found = graphlqr.certify(K, system)
    assert graphlqr.verify(found, K, system)
    assert found.nearest_failure / 6 < found.scaled_region <= found.nearest_failure

    def runs(starts):
        return vessel_runs(Policy(ClosedLoop(K, system).controller, system=system), starts, 200)[0]

    turns = np.linspace(0, 2 * np.pi, 100)
    x = runs(X_REST + found.region_radius * np.column_stack([np.cos(turns), np.sin(turns)]))
    assert x.max() <= top and np.abs(x[-1] - X_REST).max() < 1e-3
    x = runs(found.witness["failing_state"][None])
    assert not (x.max() <= top and np.abs(x[-1] - X_REST).max() < 1)

    larger = {"shape": 1.3 * found.witness["shape"], "reaches": 1.3 * found.witness["reaches"]}
    for forged in (
        replace(found, scaled_region=1.01 * found.scaled_region),
        replace(found, region_radius=1.01 * found.region_radius),
        replace(found, certified=True),
        replace(found, witness=found.witness | larger),
        replace(found, witness=found.witness | {"reaches": found.witness["reaches"] / 2}),
        replace(
            found, witness=found.witness | {"multipliers": np.nan * found.witness["multipliers"]}
        ),
        replace(found, witness={}),
    ):
        assert not graphlqr.verify(forged, K, system)
    assert not graphlqr.verify(found, -K, system)
    assert not graphlqr.verify(
        found, K, system, PlantConfig(state_max=X_REST + 0.5 * found.region_radius)
    )


def test_a_proof_for_the_linearisation_says_nothing_of_the_plant():
    system, K = vessels(), -np.eye(2) * U_SIZE / X_SIZE
    linear = graphlqr.certify(K, system.linear_quadratic())
    assert linear.certified and not graphlqr.verify(linear, K, system)
    assert "unstable at the operating point" in graphlqr.certify(0 * K, system).note


def scalar(f, **keywords):
    sizes = {"state_sizes": 1, "input_sizes": 1}
    return graphlqr.from_function(f, [0], [0], S=np.ones((1, 1)), period=1, **sizes | keywords)


@pytest.mark.parametrize(
    ("f", "radius"),
    [
        (lambda x, u: torch.where(x > 1, 2 * x, x / 2) + u, 1),
        (lambda x, u: 2 * x - 1.5 * x.clamp(-np.inf, 1.0) + u, 1.5),
        (lambda x, u: x / 2 + x * torch.nn.functional.softplus(50 * (x - 2)) / 25 + u, 2.25),
        (lambda x, u: x / 2 + 2 * x * (torch.exp(800 * (1 - x)) < 1) + u, None),
    ],
)
def test_a_switch_bounds_the_region(f, radius):
    found = graphlqr.certify(np.zeros((1, 1)), scalar(f))
    assert found.method is None if radius is None else 0.7 * radius < found.scaled_region < radius


def test_a_slow_loop_is_not_a_failing_one():
    system = graphlqr.make_system([[0.9999]], [[1.0]], S=np.ones((1, 1)), period=1)
    found = graphlqr.certify(np.zeros((1, 1)), system, plant=PlantConfig(state_max=1))
    assert 0.9 < found.scaled_region < 1 < found.nearest_failure < 1.05


class Odd(graphlqr.Controller):
    """It has a constant input, or a memory that starts far from zero for some states."""

    memory_size = 1

    def __init__(self, system, constant=0.0, hidden=0.0):
        super().__init__(system)
        self.constant, self.hidden = constant, hidden

    def initial_memory(self, x):
        return self.hidden * (x - 2).relu() * (3 - x).relu() if self.hidden else torch.zeros_like(x)

    def step(self, x, memory):
        return memory + self.constant, memory / 2


@pytest.mark.parametrize("options", [{"constant": 9e-7}, {"hidden": 1e3}])
def test_a_controller_that_is_not_quite_at_rest_gets_no_region(options):
    system = scalar(lambda x, u: 0.99 * x + u).under(PlantConfig(state_max=50))
    sound = graphlqr.certify(Odd(system), system)
    assert sound.scaled_region > 10 and not graphlqr.verify(sound, Odd(system, **options), system)
    assert graphlqr.certify(Odd(system, **options), system).method is None
