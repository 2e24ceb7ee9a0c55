"""Designs where a stable gain is hard to find, a descent is slow, or a size threshold is near."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import by_default, controller

import graphlqr
from graphlqr import GraphlqrError, make_system
from graphlqr.config import Config
from graphlqr.numerics.hidden_modes import sparse_hidden_directions
from graphlqr.numerics.linalg import dense, spectral_radius
from graphlqr.pipeline import sizing
from graphlqr.sources.platoon import platoon
from graphlqr.systems.marginal import unseen_modes

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning")

BRIEF = {"data": {"train": 40, "validation": 5, "test": 5}, "margins": False}


def needing_a_large_gain(seed, **options):
    """Weak inputs, and a plant that is made unstable by undoing a gain of some hundreds."""
    rng = np.random.default_rng(seed)
    stable = rng.standard_normal((5, 5))
    stable -= (np.linalg.eigvals(stable).real.max() + 0.2) * np.eye(5)
    B, C = rng.standard_normal((5, 2)) / 300, rng.standard_normal((2, 5))
    A = np.eye(5) + 0.02 * (stable - B @ (300 * rng.standard_normal((2, 2))) @ C)
    return make_system(A, 0.02 * B, C=C, S=[[0]], period=0.02, **options)


@pytest.mark.parametrize("R", [1e4, 1e-4])
@pytest.mark.parametrize("seed", range(6))
def test_a_stable_gain_is_found_whatever_the_inputs_cost(seed, R):
    system = needing_a_large_gain(seed, R=R)
    K = graphlqr.gain_matrix(controller("sparse_gain", system, iterations=25), system)
    assert spectral_radius(system.A + system.B @ K @ system.C) < 1


def test_a_descent_that_is_cut_off_says_so_and_the_default_goes_on(tmp_path):
    def design(name, iterations):
        options = {"name": "sparse_gain", "hops": 1, "memory": 2, "iterations": iterations}
        return by_default(tmp_path / name, system, options, horizon="inf", **BRIEF)

    system = needing_a_large_gain(0)
    cut, free, long = design("cut", 1), design("free", None), design("long", 2000)
    assert "raise controller.iterations" in cut.notes[0] and cut.notes[0][1:30] in cut.summary()
    assert free.results["design_note"].isna().all()
    assert cut.results["cost"][0] > 1.01 * free.results["cost"][0]
    assert free.results["cost"][0] < 1.02 * long.results["cost"][0]


def test_so_does_one_over_a_horizon(tmp_path):
    options = {"name": "sparse_gain", "hops": 1, "iterations": 3}
    assert "raise controller.iterations" in by_default(tmp_path, "platoon", options).notes[0]


def masses(nodes, own, **options):
    """A chain of springs, as sparse matrices."""
    links = sp.diags_array([np.ones(nodes - 1)] * 2, offsets=[1, -1], format="csr")
    laplacian, each = sp.diags_array(links.sum(axis=1)) - links, sp.eye_array(nodes)
    A = sp.kron(each, np.array(own)) - sp.kron(laplacian, np.array([[0, 0], [0.05, 0]]))
    if options.pop("formation", False):
        options["Q"] = sp.kron(laplacian, np.diag([1.0, 0])) + sp.kron(each, np.diag([0, 1.0]))
    if options.pop("sensed", False):
        options["C"] = sp.kron(each, np.array([[1, 0.5]]))
    B = sp.kron(each, np.array([[0], [0.1]]))
    return make_system(sp.csr_array(A), sp.csr_array(B), graph=links, period=0.1, **options)


@pytest.mark.parametrize(
    ("name", "sensed", "network"),
    [
        ("sparse_gain", False, {"delay": 1}),
        ("sparse_gain", True, {}),
        ("gf", False, {"actuator_delay": 1}),
    ],
)
def test_past_400_states_a_start_holds_an_unstable_chain(name, sensed, network):
    """It costs about what the exact design does on a short chain."""

    def cost_per_node(nodes):
        system = masses(nodes, [[1, 0.1], [0.5, 1]], sensed=sensed)
        system = system.under(None, graphlqr.NetworkConfig(**network))
        made = controller(name, system, **({"hops": 1} if name == "sparse_gain" else {"taps": 2}))
        assert made.warm_start(system)
        x = np.random.default_rng(0).standard_normal((2000 // nodes, 2 * nodes))
        found = graphlqr.simulate(made, system, x, 100)
        assert found.norms[-1].max() < 0.01 * found.norms[0].min()
        return found.costs.mean() / nodes

    assert cost_per_node(201) < 1.25 * cost_per_node(20)


def test_past_the_dense_methods_a_formation_keeps_its_horizon_and_its_long_run(
    tmp_path, monkeypatch
):
    def design(nodes):
        system = masses(nodes, [[1, 0.1], [0, 0.99]], formation=True)
        options = {"name": "sparse_gain", "hops": 1}
        return by_default(
            tmp_path / str(nodes), system, options, trainer={"max_epochs": 5}, **BRIEF
        )

    small = design(20)
    for limit in ("systems.system.RICCATI", "analysis.optimum.DENSE_COPY"):
        monkeypatch.setattr(f"graphlqr.{limit}_LIMIT", 100)
    monkeypatch.setattr("graphlqr.controllers.sparse_gain.EXACT_DESIGN_LIMIT", 100)
    large = design(51)
    assert large.steps == small.steps and large.results["certified"][0]
    assert 1 < large.results["score"][0] < small.results["score"][0] + 0.01


@pytest.mark.parametrize("nodes", [301, 1001])
def test_a_gain_that_ignores_the_common_position_settles_at_any_size(nodes):
    system = masses(nodes, [[1, 0.1], [0, 0.99]], formation=True)
    K = -sp.kron(sp.eye_array(nodes), np.array([[1, 2.0]])) @ system.Q
    x = np.random.default_rng(0).standard_normal((1, 2 * nodes))
    x[:, ::2] = 3 + np.resize([1.0, -1], nodes) * np.hanning(nodes)
    x[:, 1::2] = 0
    found, state, cost = graphlqr.long_run(dense(K), system, x).costs[0], x[0], 0.0
    for _ in range(3000):
        u = K @ state
        cost, state = cost + state @ system.Q @ state + u @ u, system.A @ state + system.B @ u
    assert found == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("friction", [0.99, 1])
def test_sparse_and_dense_methods_find_the_same_costless_modes(friction):
    system = masses(30, [[1, 0.1], [0, friction]])
    laplacian = sp.diags_array(system.links.sum(axis=1)) - system.links
    Q = sp.csr_array(sp.kron(laplacian, np.eye(2)))
    found = sparse_hidden_directions(sp.csr_array(system.A.T), Q, chains=True)
    wanted = unseen_modes(dense(system.A), dense(Q))[0]
    assert found.shape == (60, 1 + (friction == 1))
    assert np.allclose(found @ found.T, wanted @ wanted.T, atol=1e-11)


def test_too_many_hops_are_refused_from_a_count_of_the_pairs(monkeypatch):
    monkeypatch.setattr(sizing, "available_memory", lambda: 2**36)
    system = platoon(nodes=200_000)
    config = Config.parse({"controller": {"name": "sparse_gain", "hops": 50_000}})
    assert sizing._pairs(system, 50_000) == pytest.approx(200_000 * 87_500, rel=0.05)
    with pytest.raises(GraphlqrError, match=r"Lower controller\.hops=50000"):
        sizing.require_memory(config, system)
