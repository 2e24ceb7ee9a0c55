"""The paper's bounds, held against simulation where they are not vacuous."""

import numpy as np
import pytest
from builders import benchmark, by_hand, controller, factored, general, states
from hypothesis import given
from hypothesis import strategies as st

import graphlqr as gl
from graphlqr.runs.policy import Policy
from graphlqr.systems.perturbation import gaussian

seeds = st.integers(0, 10**6)
shapes = st.sampled_from(
    [
        {"features": 3, "taps": 3},
        {"features": [2, 3], "taps": [2, 3], "nonlinearity": "relu"},
        {"features": 2, "taps": 4, "linear_path": True},
    ]
)


def small_gnn(system, seed, options, size=0.3):
    """A GNN whose C_Φ is about ``size``."""
    made = controller("gnn", system, seed, scale=0.5, **options)
    factor = size / gl.network_constants(made, system).size
    for weight in [made.layers[0], *([] if made.linear is None else [made.linear])]:
        weight.data *= factor
    return made


def test_the_signal_norm_sums_the_columns_norms():
    assert gl.signal_norm(np.array([[3.0, 0.0], [4.0, 2.0]])) == 7


@given(seeds, st.integers(1, 7))
def test_size_and_lipschitz_constant_are_true_maxima(seed, count):
    taps = np.random.default_rng(seed).standard_normal((count, 2, 3))
    taps[-1, 0] = 0
    grid = np.linspace(-0.7, 1.3, 20001)
    response = gl.frequency_response(taps, grid)
    on_grid = np.abs(response).max(0).sum(1).max()
    assert on_grid * (1 - 1e-12) <= gl.filter_size(taps, (-0.7, 1.3)) <= on_grid * (1 + 1e-6)
    slope = np.abs(np.diff(response, axis=0)).max(0).sum(1).max() / (grid[1] - grid[0])
    assert gl.filter_lipschitz(taps, (-0.7, 1.3)) == pytest.approx(slope, rel=2e-3)


def test_a_peak_between_the_ends_is_found_exactly():
    assert gl.filter_size(np.array([0, 1, 0, -1.0]).reshape(4, 1, 1), (0, 1)) == pytest.approx(
        2 / 27**0.5, rel=1e-14
    )


@given(seeds, shapes, st.booleans())
def test_input_state_stability_with_disturbances(seed, options, symmetric):
    system = factored(seed, symmetric=symmetric)
    made = small_gnn(system, seed, options)
    xi, state_gain, input_gain = gl.stability(made, system)
    assert xi == pytest.approx(0.9)
    noise = (
        np.random.default_rng(seed).standard_normal((40, 3, 6, 3))
        * (np.arange(40) < 9)[:, None, None, None]
    )
    policy, pending, x = Policy(made), iter(noise), states(system)
    assert (gl.signal_norm(policy(x)) <= 0.3 * gl.signal_norm(x)).all()
    norms = gl.signal_norm(by_hand(lambda x: policy(x) + next(pending), system, x, 41)[0])
    assert (norms[10:] <= xi * norms[9:-1]).all()
    assert (norms.sum(0) <= state_gain * norms[0] + input_gain * gl.signal_norm(noise).sum(0)).all()


@given(seeds, shapes, st.floats(1e-5, 1e-3), st.booleans())
def test_the_bounds_under_model_error(seed, options, epsilon, scalar):
    system = benchmark(seed, a_norm=0.6) if scalar else factored(seed)
    other = gaussian(system, epsilon, np.random.default_rng(seed))
    made = small_gnn(system, seed, options)
    moved = controller("gnn", other, **options)
    moved.load_weights(made.weights())

    size = gl.network_constants(made, system, other).size
    xis = [
        np.linalg.norm(f.A, 2) * np.linalg.norm(f.Abar, np.inf)
        + size * np.linalg.norm(f.B, 2) * np.linalg.norm(f.Bbar, np.inf)
        for f in (system.paper_form, other.paper_form)
    ]
    assert abs(xis[0] - xis[1]) <= gl.xi_change_bound(made, system, other) < 3 * epsilon

    x = states(system)
    paths = [by_hand(Policy(c), s, x, 30)[0] for c, s in ((made, system), (moved, other))]
    gaps = (gl.signal_norm(paths[0] - paths[1]) / gl.signal_norm(x)).max(1)
    bound, uniform = (
        gl.deviation_bound(made, system, other, 30),
        gl.uniform_deviation_bound(made, system, other),
    )
    assert gaps[1] > 0 and (gaps <= bound).all()
    assert bound.max() <= uniform < min(1.01 * bound.max(), 0.5)


def test_a_directed_graph_gets_the_operator_norm():
    one = np.eye(2)
    system = gl.System(np.array([[0, 5.0], [0, 0]]), 0.5 * one, one, one, one)
    made = controller("gf", system, features=1, taps=2)
    made.load_weights(
        {"layers.0": np.array([0, 1.0]).reshape(2, 1, 1), "layers.1": np.ones((1, 1, 1))}
    )
    assert gl.stability(made, system) == (5.5, np.inf, np.inf)


@pytest.mark.parametrize(
    ("name", "options", "system", "reason"),
    [
        ("gnn", {"nonlinearity": "sigmoid"}, benchmark(), "sigmoid"),
        ("gnn", {}, general(), "paper's form"),
        ("dmlp", {}, benchmark(), "GNN and the graph filter"),
    ],
)
def test_a_failed_hypothesis_is_named(name, options, system, reason):
    with pytest.raises(gl.NotApplicable, match=reason):
        gl.stability(controller(name, system, **options), system)
