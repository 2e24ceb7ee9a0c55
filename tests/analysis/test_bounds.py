"""The normalisers: the three routes to the optimum, and the paper's relaxation."""

import cvxpy
import numpy as np
import pytest
from builders import benchmark, general, quick, states
from hypothesis import given, settings
from hypothesis import strategies as st

from graphlqr.analysis.chebyshev import chebyshev_optimum
from graphlqr.analysis.conjugate_gradients import conjugate_gradient_optimum
from graphlqr.analysis.optimum import riccati_optimum
from graphlqr.analysis.relaxation import relaxed_costs
from graphlqr.config import BoundConfig
from graphlqr.sources.diffusion import diffusion
from graphlqr.sources.grid.model import grid


def assert_is_riccati(method, system, horizon, norms=1e-3):
    x = states(system) * np.array([1, 1e-3, 0])[:, None, None]
    found, wanted = method(system, x, horizon), riccati_optimum(system, x, horizon)
    assert found.costs == pytest.approx(wanted.costs, rel=1e-8)
    assert np.allclose(found.norms, wanted.norms, atol=norms)


@given(st.integers(0, 999), st.floats(0.3, 0.9), st.integers(2, 60))
def test_chebyshev(seed, own, horizon):
    system = diffusion(np.random.default_rng(seed), 30, a=[own, 0.3, -0.1], q=2.0, r=0.5)
    assert_is_riccati(chebyshev_optimum, system, horizon, norms=1e-5)


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0.5, 1.6), st.integers(2, 20))
def test_conjugate_gradients(seed, a_norm, horizon):
    assert_is_riccati(
        conjugate_gradient_optimum, general(seed, sparse=True, a_norm=a_norm), horizon
    )


def test_conjugate_gradients_on_a_factorised_grid():
    assert_is_riccati(conjugate_gradient_optimum, grid("case39", step="sparse"), 50)


def test_the_relaxation_lies_just_above_the_optimum_and_is_cached(tmp_path, monkeypatch):
    system, options = benchmark(), BoundConfig(name="sdp", cache=str(tmp_path))
    x = states(system, 2)
    costs = relaxed_costs(system, x, 12, options)
    ratios = costs / riccati_optimum(system, x, 12).costs
    assert (ratios > 1 - 1e-4).all() and (ratios < 1.06).all()
    monkeypatch.setattr(cvxpy.Problem, "solve", None)
    assert np.array_equal(relaxed_costs(system, x, 12, options), costs)


def test_a_solver_failure_is_reported_as_such(tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise cvxpy.SolverError("out of iterations")

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    row = quick(tmp_path, controller="open_loop", bound="sdp").results.iloc[0]
    assert row["status"] == "sdp solver failed: out of iterations"
    assert np.isnan(row["normalized_cost"]) and np.isfinite(row["cost"])
