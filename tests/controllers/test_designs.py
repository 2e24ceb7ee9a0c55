"""The controllers that are designed from the model, against independent solutions."""

from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from builders import benchmark, by_hand, chain, controller, general, quick, states

from graphlqr import GraphlqrError, System, certify, optimum, simulate
from graphlqr.design.expected_cost import ExpectedCost
from graphlqr.errors import NoSolution
from graphlqr.loop.jacobians import jacobian
from graphlqr.runs.policy import Policy
from graphlqr.systems.riccati import stationary_gain


def expected(made, system, horizon=30):
    basis = np.eye(system.order).reshape(-1, system.nodes, system.states)
    return simulate(made, system, basis, horizon).costs.sum()


def test_optim_matches_python_control_and_scipy():
    system = general(a_norm=1.8)
    _, A, B, Q, R = system.matrices()
    gain = -control.dlqr(A, B, Q, R)[0]
    assert np.allclose(jacobian(controller("optim", system, stationary=True)), gain)
    assert np.allclose(controller("optim", system, horizon=200).gains[0], gain)
    x = states(system)
    flat, P = x.reshape(3, -1), scipy.linalg.solve_discrete_are(A, B, Q, R)
    assert optimum(system, x, 200).costs == pytest.approx((flat @ P * flat).sum(1))


def test_the_finite_horizon_optimum_is_the_least_squares_solution():
    system, steps = general(nodes=3), 4
    _, A, B, Q, R = system.matrices()
    power, x = np.linalg.matrix_power, states(system, 1)
    free = np.vstack([power(A, t) for t in range(steps + 1)]) @ x.ravel()
    forced = np.block(
        [
            [power(A, t - s - 1) @ B if s < t else 0 * B for s in range(steps)]
            for t in range(steps + 1)
        ]
    )
    Qs, Rs = np.kron(np.eye(steps + 1), Q), np.kron(np.eye(steps), R)
    u = -np.linalg.solve(Rs + forced.T @ Qs @ forced, forced.T @ Qs @ free)
    path = free + forced @ u
    assert optimum(system, x, steps + 1).costs[0] == pytest.approx(path @ Qs @ path + u @ Rs @ u)


def test_optim_holds_its_first_gain_past_the_horizon():
    system = general()
    policy, x = Policy(controller("optim", system, horizon=3)), states(system)
    first, second, third = (policy(x) for _ in range(3))
    assert np.array_equal(first, third) and not np.allclose(first, second)


def test_a_marginal_mode_that_costs_nothing_is_not_passed_off_as_stabilised():
    one = np.ones((1, 1))
    with pytest.raises(GraphlqrError, match="no stabilising solution"):
        stationary_gain(System(one, one, one, 0 * one, one))


@pytest.mark.parametrize("horizon", [2, 7, 16, 50])
def test_the_expected_cost_is_the_sum_over_unit_states(horizon):
    system = general()
    made = controller("gf", system, scale=0.05)
    found = ExpectedCost(system)(torch.from_numpy(jacobian(made)), horizon)
    assert found.item() == pytest.approx(expected(made, system, horizon))


@pytest.mark.parametrize("name", ["truncated_lqr", "model_aware"])
def test_with_the_whole_graph_in_reach_the_gain_is_lqr(name):
    system = replace(general(), S=np.ones((5, 5)))
    options = {"lookahead": 200} if name == "model_aware" else {}
    assert np.allclose(jacobian(controller(name, system, **options)), stationary_gain(system))


def test_model_aware_reads_only_its_neighbourhoods_columns():
    system = replace(general(nodes=9, states=1, inputs=1), S=chain().S)
    far = replace(system, A=system.A * (np.arange(9) < 5), B=system.B * (np.arange(9) < 5))
    near, changed = (jacobian(controller("model_aware", s, hops=2)) for s in (system, far))
    assert np.allclose(near[0], changed[0]) and not np.allclose(near[3], changed[3])


def test_model_aware_is_the_same_on_sparse_matrices():
    system = chain()
    sparse = System(*map(sp.csr_array, system.matrices()))
    assert np.allclose(*(jacobian(controller("model_aware", s, hops=1)) for s in (system, sparse)))


@pytest.mark.parametrize("a_norm", [0.995, 1.1])
def test_the_sparse_gain_beats_truncation_and_is_stable(a_norm):
    system = benchmark(2, a_norm=a_norm)
    best, cut = (
        controller(n, system, hops=1, horizon=30) for n in ("sparse_gain", "truncated_lqr")
    )
    assert expected(best, system) < expected(cut, system)
    assert certify(best, system).certified


def test_the_sparse_gain_by_rollouts_comes_close_to_the_exact_one(tmp_path):
    costs = [
        quick(
            tmp_path / method,
            controller={"name": "sparse_gain", "hops": 1, "method": method},
            data={"fresh": True},
            trainer={"max_epochs": 60, "learning_rate": 0.03},
        ).results["normalized_cost"][0]
        for method in ("exact", "rollouts")
    ]
    assert costs[1] == pytest.approx(costs[0], rel=0.02)


def test_sls_approaches_lqr_as_radius_and_length_grow():
    system = chain(own=0.6)
    best = expected(controller("optim", system, stationary=True), system)
    gaps = [
        expected(controller("sls", system, hops=hops, length=length, form="exact"), system) / best
        - 1
        for hops, length in ((1, 2), (2, 3), (3, 5), (8, 20))
    ]
    assert gaps == sorted(gaps, reverse=True) and gaps[0] > 1e-2 and abs(gaps[-1]) < 1e-7


def test_exact_sls_confines_a_disturbance_in_space_and_time():
    system = chain()
    x = np.zeros((1, 9, 1))
    x[0, 4] = 1
    made = controller("sls", system, hops=2, length=4, form="exact")
    path = np.abs(by_hand(Policy(made), system, x, 8)[0][:, 0, :, 0])
    assert path[:, [0, 1, 7, 8]].max() < 1e-9 and path[4:].max() < 1e-9 < path[3].max()


def test_where_locality_is_infeasible_only_the_robust_form_has_a_solution(tmp_path):
    system = benchmark(nodes=20, a_norm=0.9)
    with pytest.raises(NoSolution, match="cannot confine"):
        controller("sls", system, hops=1, form="exact")
    robust = controller("sls", system, hops=1, length=4)
    assert certify(robust, system).certified
    assert expected(robust, system) < expected(controller("open_loop", system), system)
    run = quick(tmp_path, system=system, controller={"name": "sls", "hops": 1, "form": "exact"})
    assert run.results["status"][0].startswith("no solution")
    with pytest.raises(GraphlqrError, match="has no controller"):
        run.policy(0)


def test_an_l1_penalty_removes_links(tmp_path):
    def messages(weight):
        run = quick(
            tmp_path / str(weight),
            controller={"name": "grnn", "learn_links": True},
            penalty={"name": "links", "weight": weight},
            trainer={"max_epochs": 30},
        )
        kept = np.count_nonzero(run.controller().learned_support().detach())
        assert run.results["messages"][0] == 5 * kept
        return kept

    assert messages(2.0) < messages(0.0) / 2
