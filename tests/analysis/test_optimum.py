"""The optimum is right in any units, says what it leaves out, and is never beaten."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from builders import benchmark, chain, controller, general, quick, states
from numpy.polynomial.polynomial import polyval

import graphlqr
from graphlqr.analysis import chebyshev, conjugate_gradients
from graphlqr.analysis.conjugate_gradients import TOLERANCE, conjugate_gradient_optimum
from graphlqr.analysis.long_run import LongRun
from graphlqr.analysis.relaxation import relaxed_costs
from graphlqr.config import BoundConfig, PlantConfig
from graphlqr.pipeline.trial import trial
from graphlqr.reporting.summary import run_summary
from graphlqr.sources.diffusion import diffusion
from graphlqr.sources.grid.model import grid
from graphlqr.systems.system import System


def riccati(A, B, Q, R, horizon):
    """The cost-to-go matrices, from the first state's to the last's."""
    found = [Q]
    for _ in range(horizon - 1):
        P = found[-1]
        found.append(Q + A.T @ (P - P @ B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P)) @ A)
    return found[::-1]


@pytest.mark.parametrize("weights", ["diagonal", "full", "singular"])
@pytest.mark.parametrize("seed", range(3))
def test_conjugate_gradients_in_awkward_units(seed, weights):
    rng = np.random.default_rng(seed)
    S, A, B, Q, R = general(seed, a_norm=1.5).matrices()
    if weights != "full":
        Q, R = np.diag(Q.diagonal() * (np.arange(10) % 2 | (weights == "diagonal"))), np.eye(10)
    x = rng.standard_normal((3, 10)) * np.array([[0], [1e-6], [1e6]])
    wanted = (x @ riccati(A, B, Q, R, 20)[0] * x).sum(1)
    s, u = 10.0 ** rng.uniform(-7, 7, (2, 10))
    moved = (A * s[:, None] / s, B * s[:, None] / u, Q / np.outer(s, s), R / np.outer(u, u))
    found = conjugate_gradient_optimum(System(*map(sp.csr_array, (S, *moved))), x * s, 20)
    assert found.costs == pytest.approx(wanted, rel=TOLERANCE, abs=0)


@pytest.mark.parametrize("singular", [False, True])
def test_the_gap_is_a_bound_when_it_stops_early(singular, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "TOLERANCE", 0.05)
    for seed in range(5):
        Q = np.diag(np.arange(10.0) + (not singular))
        system = replace(general(seed, a_norm=1.8), Q=Q)
        x = states(system, 1).reshape(1, -1)
        wanted = (x @ riccati(*system.matrices()[1:], 15)[0] * x).sum()
        assert 0.95 <= wanted / conjugate_gradient_optimum(system, x, 15).costs[0] < 1


def test_riccati_takes_over_from_conjugate_gradients(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_ITERATIONS", 1)
    system = grid("case9", step="sparse", dt=0.02)
    x = states(system).reshape(3, -1)
    with pytest.raises(conjugate_gradients.NotConverged):
        conjugate_gradient_optimum(system, x, 10)
    P = riccati(*(M @ np.eye(M.shape[1]) for M in system.matrices()[1:]), 10)[0]
    assert graphlqr.optimum(system, x, 10).costs == pytest.approx((x @ P * x).sum(1), rel=1e-9)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("a", "b", "r"),
    [
        ((0.695, 0.3), (0.3, 0.2), 1),
        ((0.6, -0.6), (0.3, 0.2), 1),
        ((0.5, -0.7), (0.5, 0.5), 1),
        ((0.5, -0.8), (0.25, 0.5, 0.25), 1),
        ((0.4, -1.0), (0.25, 0.5, 0.25), 1),
        ((0.4, -1.0), (0.125, 0.375, 0.375, 0.125), 1),
        ((0.2, 0, 0, -1.3), (0.0625, 0.25, 0.375, 0.25, 0.0625), 1),
        ((0.2, 0, 0, -1.5), (0.0625, 0.25, 0.375, 0.25, 0.0625), 1),
        ((0, 0, 0, -1.5), (0,), 1),
        ((0.4, 0, 0.8, -0.5), (1e-4,), 1),
        ((0.4, 0, 0.8, -0.5), (1e-6,), 1),
        ((0.4, -0.7, 0.6), (1e-3,), 1e6),
        ((0.4, -0.7, 0.6), (1e-3,), 1e8),
    ],
)
def test_chebyshev_where_the_interval_is_wider_than_the_spectrum(a, b, r, large, monkeypatch):
    if large:
        monkeypatch.setattr(chebyshev, "DENSE_COPY_LIMIT", 0)
        monkeypatch.setattr(chebyshev, "DENSE_LIMIT", 0)
    system = diffusion(np.random.default_rng(0), 100, a=a, b=b, r=r)
    x = states(system)
    eigenvalues, modes = np.linalg.eigh(system.S.toarray())
    A, B, p = polyval(eigenvalues, a), polyval(eigenvalues, b), np.ones(100)
    for _ in range(49):
        p = 1 + A * A * p * r / (r + B * B * p)
    wanted = (x[..., 0] @ modes) ** 2 @ p
    assert graphlqr.optimum(system, x).costs == pytest.approx(wanted, rel=TOLERANCE)


def assert_mean(costs, wanted):
    error = costs.std() / len(costs) ** 0.5
    assert abs(costs.mean() - wanted) < 4 * error < 0.03 * wanted


@pytest.mark.parametrize(("process", "sensor"), [(0.3, 0), (0, 2.0), (0.3, 1.0)])
def test_simulate_meets_its_noise(process, sensor):
    system, x = general(), np.zeros((4000, 10))
    law = controller("optim", system, stationary=True)
    _, A, B, Q, R = system.matrices()
    K, moment, wanted = law.gains[0].numpy(), np.zeros((10, 10)), 0.0
    for _ in range(7):
        wanted += np.trace(Q @ moment + R @ K @ (moment + sensor**2 * np.eye(10)) @ K.T)
        moment = (A + B @ K) @ moment @ (A + B @ K).T + sensor**2 * B @ K @ K.T @ B.T
        moment += process**2 * np.eye(10)
    plant = PlantConfig(process_noise=process, measurement_noise=sensor)
    one, same, other = (graphlqr.simulate(law, system, x, 8, plant, seed=s) for s in (0, 0, 1))
    assert_mean(one.costs, wanted + np.trace(Q @ moment))
    assert np.array_equal(one.costs, same.costs) and (one.costs != other.costs).all()


def test_the_optimum_meets_process_noise_and_says_what_it_is_spared():
    system, x = general(), np.zeros((4000, 10))
    levels = np.linspace(0.1, 1, 10)
    plant = PlantConfig(process_noise=levels)
    best = graphlqr.optimum(system, x, 8, plant, seed=3).costs
    assert_mean(best, sum(P.diagonal() @ levels**2 for P in riccati(*system.matrices()[1:], 8)[1:]))
    law = controller("optim", system, horizon=8)
    assert graphlqr.simulate(law, system, x, 8, plant, seed=3).costs == pytest.approx(best)
    plant = PlantConfig(process_noise=levels, actuator_limit=0.1)
    with pytest.warns(graphlqr.GraphlqrWarning, match="has no actuator limit"):
        assert np.array_equal(graphlqr.optimum(system, x, 8, plant, seed=3).costs, best)


@pytest.mark.parametrize("horizon", [10, "inf"])
def test_a_ratio_below_one_is_an_error(horizon, tmp_path, monkeypatch):
    keys = {"controller": "optim", "horizon": horizon, "certificate": {"enabled": False}}
    assert quick(tmp_path / "right", **keys).results["status"][0] == "ok"

    def too_high(*arguments):
        test = trial(*arguments)
        if horizon == "inf":
            return test._replace(best_long_run=LongRun(*(1.0001 * v for v in test.best_long_run)))
        return test._replace(optimum=test.optimum._replace(costs=1.000001 * test.optimum.costs))

    for module in ("testing", "train"):
        monkeypatch.setattr(f"graphlqr.pipeline.{module}.trial", too_high)
    run = quick(tmp_path / "wrong", **keys)
    row = run.results.iloc[0]
    assert row["status"].startswith("numerical error") and "numerical error" in run_summary(run)
    assert np.isnan(row["normalized_cost"]) and np.isfinite(row["cost"])
    assert np.isnan(row["long_run_cost"]) == (horizon == "inf")


def test_luck_under_process_noise_is_no_error(tmp_path):
    plant = {"process_noise": 1.0, "actuator_limit": 0.5}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the plant has")
        run = quick(tmp_path, controller="optim", plant=plant, data={"test": 50})
    assert run.results["status"][0] == "ok"


def test_the_relaxation_warns_where_it_is_no_bound(tmp_path):
    system, options = chain(4, coupling=0, own=0.99), BoundConfig(name="sdp", cache=str(tmp_path))
    x = states(system, 1)
    least = graphlqr.optimum(system, x, 10).costs
    with pytest.warns(graphlqr.GraphlqrWarning, match="no lower bound"):
        assert relaxed_costs(system, 0.01 * x, 10, options) > 2 * 0.01**2 * least
    with warnings.catch_warnings():
        warnings.simplefilter("error", graphlqr.GraphlqrWarning)
        assert relaxed_costs(system, 30 * x, 10, options) == pytest.approx(900 * least, rel=0.01)


def test_a_run_says_so_too(tmp_path):
    system = replace(benchmark(nodes=5), initial_covariance=1e-4 * np.eye(1))
    keys = {"controller": "optim", "bound": "sdp", "protocol": "paper", "data": {"test": 1}}
    with pytest.warns(graphlqr.GraphlqrWarning, match="no lower bound"):
        run = quick(tmp_path, system=system, **keys)
    assert run.results["normalized_cost"][0] < 0.95 and run.results["status"][0] == "ok"
    assert "no lower bound here" in " ".join(run_summary(run).split())
