"""Properties that every controller must have."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch
from builders import benchmark, by_hand, chain, controller, factored, general, states

from graphlqr import GraphlqrError, optimum, simulate
from graphlqr.components import choices, complete
from graphlqr.controllers.factory import restored
from graphlqr.controllers.forms import checked_shallow
from graphlqr.controllers.gnn import GNN
from graphlqr.plants.plant import Plant
from graphlqr.rollout.plain import rollout_cost
from graphlqr.runs.policy import Policy

ALL = choices("controller")
DEEP = {"features": [3, 2], "taps": [2, 3], "readout_taps": 2, "linear_path": True}


@pytest.mark.parametrize(
    ("name", "count"), [("mlp", 80_000), ("dmlp", 3_200), ("gnn", 80), ("gf", 320)]
)
def test_parameter_counts_are_the_papers(name, count):
    assert controller(name, benchmark(nodes=50)).parameter_count() == count


@pytest.mark.parametrize("name", ALL)
def test_the_rollout_is_plain_simulation_and_never_beats_the_optimum(name):
    system = general(a_norm=0.6)
    made, x = controller(name, system), states(system)
    costs = simulate(made, system, x, 10).costs
    assert costs == pytest.approx(by_hand(Policy(made), system, x, 10)[1], rel=1e-10)
    assert (costs >= optimum(system, x, 10).costs * (1 - 1e-12)).all()


def test_the_papers_form_is_the_stacked_form():
    system = factored(symmetric=False)
    A, Abar, B, Bbar = system.factors
    made, X = controller("gnn", system, taps=3, features=4), states(system)
    H, W = (layer.detach().numpy() for layer in made.layers)
    expected = simulate(made, system, X, 6).costs
    cost = 0
    for _ in range(5):
        U = np.tanh(sum(np.linalg.matrix_power(system.S, k) @ X @ H[k] for k in range(3))) @ W[0]
        cost += (X**2).sum((1, 2)) + (U**2).sum((1, 2))
        X = A @ X @ Abar + B @ U @ Bbar
    assert cost + (X**2).sum((1, 2)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ["gnn", "gf", "dmlp", "mlp", "grnn", "model_aware"])
@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_match_finite_differences(name, sparse):
    system = general(sparse=sparse)
    made, x = controller(name, system, scale=0.1), torch.from_numpy(states(system))
    weights = list(made.parameters())
    directions = [torch.randn_like(weight) for weight in weights]

    def cost(step=0.0):
        for weight, direction in zip(weights, directions, strict=True):
            weight.data += step * direction
        return rollout_cost(made, Plant(system), x, 6).mean()

    gradients = torch.autograd.grad(cost(), weights)
    slope = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))
    assert (cost(1e-6) - cost(-2e-6)).item() / 2e-6 == pytest.approx(slope.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "options"), [("gnn", {}), ("gnn", DEEP), ("gf", {}), ("grnn", {}), ("model_aware", {})]
)
def test_relabelling_the_nodes_relabels_the_inputs(name, options):
    system = general(nodes=7, states=1, inputs=1)
    order = np.random.default_rng(0).permutation(7)
    mixed = replace(
        system, **{k: m[order][:, order] for k, m in system.matrices()._asdict().items()}
    )
    first, second = (Policy(controller(name, s, scale=0.3, **options)) for s in (system, mixed))
    for seed in range(2):
        x = states(system, seed=seed)
        assert np.allclose(first(x)[:, order], second(x[:, order]), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ALL if name not in ("mlp", "optim", "mpc", "open_loop")),
        ("gnn", DEEP),
    ],
)
def test_an_input_depends_on_states_up_to_hops_away_and_no_further(name, options):
    system = chain(nodes=11)
    made, x = controller(name, system, **options), states(system, 1)
    poked = x.copy()
    poked[0, 0] += 1
    moved = np.flatnonzero(Policy(made)(poked) != Policy(made)(x))
    distances = nx.shortest_path_length(nx.from_numpy_array(system.S), 0)
    assert max(distances[node] for node in moved) == made.hops


def test_shared_weights_run_on_any_graph_and_dmlp_reuses_its_networks():
    home, other = benchmark(0, 10), benchmark(1, 25)
    for name in ("gnn", "gf", "dmlp"):
        weights = controller(name, home).weights()
        moved = restored(complete("controller", name), weights, home, other)
        assert Policy(moved)(states(other)).shape == (3, 25, 1)
        for key, value in moved.weights().items():
            kept = weights[key][np.arange(25) % 10] if name == "dmlp" else weights[key]
            assert np.array_equal(value, kept)


def test_the_mlp_refuses_another_size():
    home = benchmark(0, 10)
    with pytest.raises(GraphlqrError, match="belong to its 10 nodes"):
        restored(
            complete("controller", "mlp"), controller("mlp", home).weights(), home, benchmark()
        )


def test_a_subclass_that_changes_the_law_loses_the_inherited_form():
    class Doubled(GNN):
        def forward(self, x):
            return 2 * super().forward(x)

    assert checked_shallow(GNN(benchmark())) is not None
    assert checked_shallow(Doubled(benchmark())) is None


def test_linear_layers_collapse_into_one_filter():
    form = checked_shallow(controller("gnn", general(), scale=0.5, nonlinearity="identity", **DEEP))
    assert form.linear.shape == (1, 5, 2, 2)


@pytest.mark.parametrize("name", ["mlp", "optim", "truncated_lqr", "sls"])
def test_dense_controllers_refuse_a_large_system_and_name_another(name):
    from graphlqr.sources.diffusion import diffusion

    with pytest.raises(GraphlqrError, match=r"limited to .* controller=(gnn|model_aware)"):
        controller(name, diffusion(np.random.default_rng(0), nodes=5000))
