"""The optimum under an actuator limit, against cvxpy, and the controllers that heed one."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from builders import by_default, chain, in_other_units, played, unlike

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, NetworkConfig, PlantConfig, make_system
from graphlqr.reporting.summary import run_summary

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

BASE, X_UNIT, U_UNIT = in_other_units(unlike(), decades=4)
SHORT = {"horizon": 12, "data": {"train": 200, "validation": 20, "test": 5}, "margins": False}
LIMIT = {"actuator_limit": list(0.1 * U_UNIT)}


def least(system, start, horizon, low, high, final=None, wait=0):
    _, A, B, Q, R = system.matrices()
    x, u = cp.Variable((horizon, len(A))), cp.Variable((horizon - 1, B.shape[1]))
    roots = [
        np.linalg.cholesky(m + 1e-12 * np.eye(len(m)))
        for m in (Q, R, Q if final is None else final)
    ]
    cost = sum(map(cp.sum_squares, (x[:-1] @ roots[0], u @ roots[1], x[-1] @ roots[2])))
    rules = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, u >= low, u <= high]
    problem = cp.Problem(cp.Minimize(cost), rules + [u[t] == 0 for t in range(wait)])
    return problem.solve(solver="CLARABEL"), u.value[0]


@pytest.mark.parametrize("seed", range(6))
def test_the_limited_optimum_is_cvxpys_from_just_below_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((2, 4, 4))
    A *= (0.8, 1.0, 1.15)[seed % 3] / np.abs(np.linalg.eigvals(A)).max()
    plain = {"A": A, "B": B, "Q": np.eye(4), "R": 0.3 * np.eye(4), "graph": 1 - np.eye(4)}
    awkward, x_unit, u_unit = in_other_units(plain, decades=5)
    low, high, wait = -0.3 * (seed != 3), 0.5, 2 * (seed == 4)
    ends = PlantConfig(actuator_min=list(low * u_unit), actuator_max=list(high * u_unit))
    system = make_system(**awkward).under(ends, NetworkConfig(actuator_delay=wait))
    x = rng.standard_normal((3, 4))
    found = graphlqr.optimum(system, x * x_unit, 15).costs
    true = np.array([least(make_system(**plain), each, 15, low, high, wait=wait)[0] for each in x])
    assert (found <= true * (1 + 1e-7)).all() and (true <= found * (1 + 1.01e-4)).all()
    assert (found > 1.001 * graphlqr.optimum(system.ideal(), x * x_unit, 15).costs).any()


def test_an_optimum_that_is_out_of_reach_says_so():
    system = make_system(1.3 * np.eye(2), np.eye(2), graph=[(0, 1)], actuator_limit=0.1)
    with pytest.warns(GraphlqrWarning, match="may lie up to"):
        found = graphlqr.optimum(system, np.ones((1, 2)), 60).costs
    assert found < played(lambda x: np.full((1, 2), -0.1), system, np.ones((1, 2)), 60)[0]
    with pytest.warns(GraphlqrWarning, match="with noise or sensors the optimum has no"):
        graphlqr.optimum(system.under(PlantConfig(process_noise=0.1)), np.ones((1, 2)), 5)


def test_both_ratios_are_reported_and_training_under_the_limit_pays(tmp_path):
    def row(name, under_limit, **keys):
        gain = {"name": "sparse_gain", "under_limit": under_limit}
        run = by_default(tmp_path / name, make_system(**BASE), gain, plant=LIMIT, **SHORT, **keys)
        return run.results.iloc[0]

    blind, aware = row("a", False), row("b", None, trainer={"max_epochs": 10})
    assert 1 < aware["normalized_cost"] < blind["normalized_cost"] < blind["unlimited_ratio"]
    assert aware["engine"] == "fused" and aware["optimum_gap"] <= 1e-4
    assert row("c", False, bound={"limited": False})["normalized_cost"] == blind["unlimited_ratio"]


def test_mpc_applies_the_first_input_of_the_best_plan_and_is_nearly_optimal(tmp_path):
    run = by_default(tmp_path, make_system(**BASE), "mpc", plant=LIMIT, **SHORT | {"horizon": 40})
    plain, x = make_system(**unlike()), np.random.default_rng(0).standard_normal(9)
    _, A, B, Q, R = plain.matrices()
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    wanted = least(plain, x, 21, -0.1, 0.1, P)[1]
    assert np.allclose(run.policy()(x[None] * X_UNIT)[0] / U_UNIT, wanted, atol=2e-3)
    row = run.results.iloc[0]
    assert 1 <= row["normalized_cost"] < 1.002 and not row["certified"] and row["step_seconds"] > 0
    assert "slowest step took" in run_summary(run)
    with pytest.raises(GraphlqrError, match="mpc cannot be exported"):
        graphlqr.export(run, "onnx")


def test_mpc_refuses_what_it_cannot_plan_for(tmp_path):
    with pytest.raises(GraphlqrError, match="MPC does not support"):
        by_default(tmp_path, chain(3), "mpc", network={"actuator_delay": 1})
