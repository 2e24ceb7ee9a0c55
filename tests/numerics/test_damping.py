import numpy as np
import pytest

import graphlqr
from graphlqr.numerics.damping import shortfall


def ratios(loop):
    poles = np.linalg.eigvals(loop).astype(complex)
    s = np.log(poles[np.abs(poles) > 0.1])
    return -s.real / np.abs(s)


@pytest.mark.parametrize("seed", range(4))
def test_the_shortfall_and_its_gradient(seed):
    loop, change = np.random.default_rng(seed).standard_normal((2, 7, 7))
    loop *= 0.95 / np.abs(np.linalg.eigvals(loop)).max()
    value, gradient = shortfall(loop, 0.6)
    assert value > 0 and value == pytest.approx(((1 - ratios(loop) / 0.6).clip(min=0) ** 2).sum())
    up, down = (shortfall(loop + h * change, 0.6)[0] for h in (1e-6, -1e-6))
    assert (gradient * change).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-7)


def designed(folder, damping, second_input=1.0):
    """Two lightly damped springs with dear inputs."""
    A = np.kron(np.diag([1.0, 2.0]), [[0, 1], [-1, -0.04]])
    B = np.array([[0, 0], [1, 0.5], [0, 0], [0, second_input]])
    system = graphlqr.make_system(A, B, R=100, dt=0.1, graph=[(0, 1)])
    controller = {"name": "sparse_gain", "damping": damping}
    return graphlqr.train(folder, system=system, controller=controller, logger="csv"), system


def test_a_design_gives_up_cost_for_the_damping_asked(tmp_path):
    worst, costs = [], []
    for damping in (0.0, 0.3):
        run, system = designed(tmp_path / str(damping), damping)
        worst.append(ratios(system.A + system.B @ run.policy()(np.eye(4)).T).min())
        costs.append(run.results["long_run_cost"][0])
    assert worst[0] < 0.1 and 0.3 <= worst[1] < 0.33 and costs[0] < costs[1]


def test_a_damping_out_of_reach_is_no_solution(tmp_path):
    run, _ = designed(tmp_path / "run", 0.3, second_input=0.0)
    assert "no solution" in run.results["status"][0] and "0.3" in run.results["status"][0]
