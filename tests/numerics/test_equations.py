"""Lyapunov, Riccati and the structured descent, against SciPy and closed forms."""

import numpy as np
import pytest
import scipy.linalg
from builders import positive, scaled
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from graphlqr.numerics.lyapunov import both_sums, cost_to_go, covariance, squares
from graphlqr.numerics.riccati import regulator
from graphlqr.numerics.scaling import spread_sizes
from graphlqr.numerics.structured import GainProblem, Row, best_structured, gain_of

seeds = st.integers(0, 999)


@given(seeds, st.sampled_from([0.3, 0.99, 1 - 1e-6]))
def test_the_sums_solve_the_lyapunov_equations(seed, radius):
    rng = np.random.default_rng(seed)
    loop, weight = rng.standard_normal((5, 5)), positive(rng, 5)
    loop *= radius / np.abs(np.linalg.eigvals(loop)).max()
    for ours, matrix in ((cost_to_go, loop.T), (covariance, loop)):
        wanted = scipy.linalg.solve_discrete_lyapunov(matrix, weight)
        assert np.allclose(ours(squares(loop), weight), wanted, atol=1e-7 * abs(wanted).max())


@given(seeds, st.sampled_from([1.0, 1e-2, 1e-5]), st.booleans())
def test_both_sums_hold_however_fast_the_sampling(seed, period, is_stable):
    rng = np.random.default_rng(seed)
    A, weight, excitation = rng.standard_normal((5, 5)), positive(rng, 5), positive(rng, 5)
    A -= (np.linalg.eigvals(A).real.max() + (0.1 if is_stable else -0.1)) * np.eye(5)
    loop = scipy.linalg.expm(period * A)
    sums = both_sums(loop, weight, excitation)
    assert (sums is not None) == is_stable
    for ours, matrix, right in zip(sums or (), (loop.T, loop), (weight, excitation), strict=False):
        wanted = scipy.linalg.solve_discrete_lyapunov(matrix, right)
        assert np.allclose(ours, wanted, atol=1e-6 * abs(wanted).max())


@pytest.mark.parametrize("loop", [[[1.0]], [[0, 1.0], [-1, 0]], [[1.001]], [[np.nan]]])
def test_a_loop_that_does_not_decay_has_no_sum(loop):
    assert squares(np.array(loop)) is None


@given(seeds, st.floats(0.5, 3), st.sampled_from([1e-4, 1, 1e4]), st.booleans())
def test_the_regulator_is_scipys(seed, size, price, partial):
    rng = np.random.default_rng(seed)
    A, B = scaled(rng.standard_normal((6, 6)), size), rng.standard_normal((6, 2))
    Q, R = np.diag(np.arange(6) < 2) * 1.0 if partial else positive(rng, 6), price * np.eye(2)
    wanted = scipy.linalg.solve_discrete_are(A, B, Q, R)
    assert np.allclose(regulator(A, B, Q, R).P, wanted, atol=1e-7 * abs(wanted).max())


def test_an_unstable_mode_is_stabilised_if_it_costs_nothing_and_refused_if_out_of_reach():
    A, Q = np.diag([2.0, 0.5]), np.diag([0.0, 1])
    assert regulator(A, np.eye(2), Q, np.eye(2)).P[0, 0] == pytest.approx(3)
    assert regulator(A, np.array([[0.0], [1]]), np.eye(2), np.eye(1)) is None


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_nearby_gain_beats_the_structured_one(seed, shared):
    rng = np.random.default_rng(seed)
    A, identity = 1.1 * np.eye(4) + scaled(rng.standard_normal((4, 4)), 0.5), np.eye(4)
    rows = [Row(np.array([i, (i + 1) % 4]), np.eye(2), 0 if shared else i) for i in range(4)]
    problem = GainProblem(A, identity, identity, identity, positive(rng, 4))
    found = np.ravel(best_structured(problem, rows, regulator(*problem[:4]).K))

    def cost(entries):
        K = gain_of(rows, list(entries.reshape(-1, 2)), 4)
        if np.abs(np.linalg.eigvals(A + K)).max() >= 1:
            return 1e9
        P = scipy.linalg.solve_discrete_lyapunov((A + K).T, identity + K.T @ K)
        return np.trace(P @ problem.excitation)

    assert cost(found) < min(1e9, minimize(cost, found, method="Powell").fun * (1 + 1e-5))


def test_a_structure_that_cannot_stabilise_gives_nothing():
    A, identity = np.diag([1.5, 0.5]), np.eye(2)
    rows = [Row(np.array([1]), np.eye(1), i) for i in range(2)]
    problem = GainProblem(A, identity, identity, identity, identity)
    assert best_structured(problem, rows, regulator(*problem[:4]).K) is None


def test_spread_sizes_follow_the_units():
    A, B = np.array([[1, 2, 0, 5], [0, 1, 0, 0], [3, 0, 0, 0], [0, 0, 0, 0.5]]), np.eye(4, 1, -1)
    known, unit = np.array([1.0, 0, 0, 0]), np.array([1e3, 1e-4, 7, 1e5])
    sizes = spread_sizes(A, B, known, np.array([4.0]))
    assert sizes.tolist() == [1, 4, 3, 0.2]
    other = spread_sizes(A * unit[:, None] / unit, B * unit[:, None], known * unit, np.array([4.0]))
    assert other == pytest.approx(sizes * unit)
