"""Plans on unstable plants, and what happens when a solver fails."""

from fractions import Fraction
from itertools import product
from types import SimpleNamespace

import numpy as np
import osqp
import pytest
import scipy.linalg
from builders import by_default, controller

import graphlqr
from graphlqr import make_system
from graphlqr.numerics import planning
from graphlqr.runs.policy import Policy

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

RING = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
X = np.random.default_rng(0).standard_normal((12, 4)) * np.logspace(-0.3, 3, 12)[:, None]


def ring(growth, **options):
    return make_system(growth * (0.8 * np.eye(4) + 0.1 * RING), np.eye(4), graph=RING, **options)


@pytest.mark.parametrize("a", [1.5, 2, 3.5])
def test_an_unstable_plant_gets_the_exact_plan(a):
    """With one state, a plan is at the limit for some steps and then LQR. Fractions rank those."""
    system = make_system([[a]], [[1]], S=[[0]], actuator_limit=1, period=1)
    policy, P = (
        Policy(controller("mpc", system)),
        scipy.linalg.solve_discrete_are(a, 1, 1, 1).item(),
    )
    K = -a * P / (1 + P)
    for x0 in (-0.3, 0.99 / (a - 1), 1.01 / (a - 1), -40, 9e5):
        plans = []
        for first in [*np.linspace(-1, 1, 41), np.clip(K * x0, -1, 1)]:
            x, u, cost = Fraction(x0), Fraction(first), 0
            for _ in range(20):
                cost, x = cost + x * x + u * u, Fraction(a) * x + u
                u = max(-1, min(1, Fraction(K) * x))
            plans.append((cost + Fraction(P) * x * x, first))
        assert policy([[x0]]).item() == pytest.approx(min(plans)[1], abs=1e-4)


@pytest.mark.parametrize(("growth", "cross"), list(product([0.9, 1.6], [0, 0.4])))
def test_no_single_input_of_a_short_plan_can_do_better(growth, cross):
    """The reference tries every way of putting the inputs at their bounds."""
    A, B = growth * np.array([[1, 0.3], [-0.2, 0.9]]), np.array([[0.2], [1]])
    N, steps = cross * np.array([[1.0], [-1]]), 5
    system = make_system(A, B, S=[[0]], actuator_limit=0.5, cross_weight=N, period=1)
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 1, s=N)
    H, x = np.zeros((7, 7)), np.eye(2, 7)
    for u in np.eye(7)[2:, None]:
        H += x.T @ x + x.T @ N @ u + u.T @ N.T @ x + u.T @ u
        x = A @ x + B @ u
    H += x.T @ P @ x
    policy = Policy(controller("mpc", system, lookahead=steps))
    for x0 in X[:6, :2] / 3:
        plans = []
        for pattern in map(np.array, product([-0.5, np.nan, 0.5], repeat=steps)):
            z, free = np.r_[x0, np.nan_to_num(pattern)], 2 + np.flatnonzero(np.isnan(pattern))
            z[free] = -np.linalg.solve(H[np.ix_(free, free)], H[free] @ z)
            plans += [(z @ H @ z, z[2])] if np.abs(z[2:]).max() <= 0.5 else []
        assert policy(x0[None]).item() == pytest.approx(min(plans)[1], abs=3e-3)


@pytest.fixture
def failing_osqp(monkeypatch):
    """What OSQP gives after a failure."""

    def solve(self, **options):
        info = SimpleNamespace(status_val=osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE, rho_updates=0)
        return SimpleNamespace(x=np.full(1000, 2143289344.0), info=info)

    return lambda: monkeypatch.setattr(osqp.OSQP, "solve", solve)


def test_a_plan_that_osqp_fails_on_is_found_another_way(failing_osqp):
    made = controller("mpc", ring(1.0, actuator_limit=0.5))
    wanted = Policy(made)(X[:6])
    failing_osqp()
    assert np.allclose(Policy(made)(X[:6]), wanted, atol=5e-3) and not made.failed_solves


def test_a_plan_that_no_solver_finds_is_reported(tmp_path, monkeypatch, failing_osqp):
    failing_osqp()
    monkeypatch.setattr(planning, "lsq_linear", lambda *_, **__: SimpleNamespace(success=False))
    run = by_default(tmp_path, ring(0.9, actuator_limit=0.2), "mpc", horizon=10)
    assert run.results["status"][0].startswith("solver failed") and "solver failed" in run.summary()
    assert np.array_equal(np.sign(run.policy()([[5.0] * 4])), [[-1] * 4])


def test_a_plan_that_round_off_would_decide_is_refused(tmp_path):
    run = by_default(tmp_path, ring(10, actuator_limit=1), "mpc", horizon=5)
    assert "lower controller.lookahead to 1" in run.results["status"][0]


def test_it_holds_set_points_under_a_limit(tmp_path):
    plant = {"integrate": [0], "actuator_limit": 0.4}
    run = by_default(tmp_path, ring(0.9), "mpc", plant=plant, horizon=10, data={"test": 3})
    found = run.response(reference=1.5, steps=200)
    assert found.states[-1, 0] == pytest.approx(1.5, abs=1e-3)
    assert np.abs(found.inputs).max() == pytest.approx(0.4)
    # Its sum stops too, so after a set point that was out of reach the input leaves its limit.
    aims = 50.0 * (np.arange(199)[:, None] < 150)
    found = graphlqr.response(run.controller(), run.system(), steps=200, reference=aims)
    assert found.inputs[149, 0] == pytest.approx(0.4) and found.inputs[153:, 0].max() < 0.39
