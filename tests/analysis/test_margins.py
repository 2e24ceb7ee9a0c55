"""Damping and margins against python-control, and against the loop with the fault applied."""

import math
from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from builders import benchmark, chain, controller, quick

import graphlqr
from graphlqr.numerics import frequency_response
from graphlqr.numerics.margins import loop_margins
from graphlqr.reporting.robustness import margins_sentence
from graphlqr.reporting.summary import run_summary
from graphlqr.sources.grid.model import grid
from graphlqr.sources.platoon import platoon


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def regulator(A, B, r=1.0):
    R = r * np.eye(B.shape[1])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def random_loop(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((5, 5)), rng.standard_normal((5, 2))
    A *= rng.uniform(0.7, 1.4) / radius(A)
    return A, B, regulator(A, B, 10 ** rng.uniform(-1, 1))


def with_factor(A, B, K, factor):
    """The largest radius with the factor on one input."""
    return max(radius(A + B * (1 + (factor - 1) * one) @ K) for one in np.eye(len(K)))


def with_delay(A, B, K, steps):
    n, radii = len(A), []
    for i in range(len(K)):
        loop = np.eye(n + steps, k=-1)
        loop[:n, :n] = A + B @ K - np.outer(B[:, i], K[i])
        loop[:n, -1], loop[n, :n] = B[:, i], K[i]
        radii.append(radius(loop))
    return max(radii)


def assert_tight(A, B, K, found, period=1.0):
    up, down, phase = found.gain_margin_up, found.gain_margin_down, np.radians(found.phase_margin)
    for factor in np.linspace(down + 1e-3, min(up, 1e4) * 0.999, 7):
        assert with_factor(A, B, K, factor) < 1
    assert math.isinf(up) or with_factor(A, B, K, up * 1.001) > 1
    assert not down or with_factor(A, B, K, down * 0.999) > 1
    if math.isfinite(phase):
        inside, outside = (with_factor(A, B, K, np.exp(-1j * phase * s)) for s in (0.999, 1.001))
        assert inside < 1 < outside
    if (steps := found.delay_margin / period) < 150:
        assert steps <= 1 or with_delay(A, B, K, int(steps)) < 1
        assert 0 < steps < 5 or with_delay(A, B, K, int(steps) + 1) > 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(12))
def test_against_python_control(seed):
    A, B, K = random_loop(seed)
    found, gains, phases, delays = loop_margins(A, B, K, 0.1), [0, np.inf], [np.inf], [np.inf]
    for i in range(2):
        rest = A + B @ K - np.outer(B[:, i], K[i])
        loop = control.ss(rest, B[:, [i]], -K[[i]], 0, 0.1)
        gain, phase, _, _, crossover, _ = control.stability_margins(loop, True, method="poly")
        # python-control leaves out the crossings at the two ends.
        ends = np.array([loop(1).real, loop(-1).real])
        gains += [*gain, *(-1 / ends[ends < 0])]
        phases += list(np.abs(phase))
        delays += [0] if abs(ends[1]) > 1 else list(np.radians(phase % 360) / crossover)
    gains = np.array(gains)
    wanted = (gains[gains > 1].min(), gains[gains < 1].max(), min(phases), min(delays))
    assert found[2:] == pytest.approx(wanted, rel=1e-5)
    natural, ratios, poles = control.damp(control.ss(A + B @ K, B, K, 0, 0.1), doprint=False)
    worst = np.where(abs(poles) >= 0.1, ratios, 2).argmin()
    frequency = natural[worst] * (1 - ratios[worst] ** 2) ** 0.5 / (2 * np.pi)
    assert found[:2] == pytest.approx((ratios[worst], frequency), abs=1e-6)


@pytest.mark.parametrize("seed", range(12, 40))
def test_tight_in_any_units_and_by_either_route(seed, monkeypatch):
    A, B, K = random_loop(seed)
    assert_tight(A, B, K, found := loop_margins(A, B, K))
    x, u = np.split(10 ** np.random.default_rng(seed).uniform(-6, 6, 7), [5])
    monkeypatch.setattr(frequency_response, "_CONDITION", 0)
    again = loop_margins(A * x[:, None] / x, B * x[:, None] / u, K * u[:, None] / x)
    assert again == pytest.approx(found, rel=1e-6)


@pytest.mark.parametrize(
    "build", [lambda: grid("case39", dt=2e-4), lambda: platoon(6, dt=0.01)], ids=["grid", "platoon"]
)
def test_fast_sampling(build):
    system = build()
    law = controller("optim", system, stationary=True)
    found = graphlqr.margins(law, system)
    assert_tight(system.A, system.B, law.gains[0].numpy(), found, system.period)


@pytest.mark.parametrize("seed", range(6))
def test_lightly_damped_modes(seed):
    rng = np.random.default_rng(seed)
    turns = [np.array([[-1e-5 * w, w], [-w, -1e-5 * w]]) for w in rng.uniform(0.001, 0.3, 4)]
    A, B = scipy.linalg.expm(scipy.linalg.block_diag(*turns)), rng.standard_normal((8, 2))
    K = regulator(A, B, 1e8) * rng.uniform(0.7, 1.3, (2, 8))
    found = loop_margins(A, B, K)
    assert found.damping_ratio < 0.01
    assert_tight(A, B, K, found)


def test_a_long_string_has_the_margins_of_one_vehicle():
    one, string = (platoon(nodes) for nodes in (1, 60))
    K = np.array([[0.5, -1.0]])
    found = loop_margins(string.A, string.B, np.kron(np.eye(60), K))
    assert found == pytest.approx(loop_margins(one.A, one.B, K))
    assert_tight(one.A, one.B, K, found)


def test_delays_do_not_ring_but_a_negative_pole_does():
    B, K = np.eye(6, 1), np.zeros((1, 6))
    assert loop_margins(np.eye(6, k=-1), B, K) == (1, 0, math.inf, 0, math.inf, math.inf)
    ringing = loop_margins(np.diag([-0.9, -1e-3, 0, 0, 0.5, 0.5]), B, K, 0.01)
    assert ringing[:2] == pytest.approx((-np.log(0.9) / abs(np.log(-0.9 + 0j)), 50))
    unstable = loop_margins(1.1 * np.eye(6), B, K)
    assert unstable.damping_ratio == -1 and np.isnan(unstable[2:]).all()


def test_a_controller_with_memory_by_simulation():
    system = chain(4, coupling=0.1)
    law = controller("grnn", system, scale=0.2)
    up = graphlqr.margins(law, system).gain_margin_up
    x = 1e-30 * np.random.default_rng(0).standard_normal((1, 4))

    def growth(factor):
        plants = (replace(system, B=np.diag(1 + (factor - 1) * one)) for one in np.eye(4))
        norms = np.array([graphlqr.simulate(law, plant, x, 400).norms[:, 0] for plant in plants])
        return (norms[:, 350:].max(1) / norms[:, 200:250].max(1).clip(1e-300)).max()

    assert growth(0.97 * up) < 1 < growth(1.03 * up)


def test_a_large_loop_is_refused_by_name():
    system = platoon(300)
    with pytest.raises(graphlqr.GraphlqrError, match="limited to loops of 500"):
        graphlqr.margins(controller("open_loop", system), system)


def test_a_run_reports_them_and_resumes_either_way(tmp_path):
    keys = {"system": benchmark(), "controller": "optim", "certificate": {"enabled": False}}
    assert "damping" not in run_summary(quick(tmp_path, margins=False, **keys))
    run = quick(tmp_path, realizations=2, **keys)
    wanted = graphlqr.margins(run.controller(1), run.system(1))
    assert run.results.loc[1, list(wanted._fields)].tolist() == pytest.approx(wanted)
    assert "worst of 1 of 2 tests" in " ".join(run_summary(run).split())


def test_the_sentence_takes_the_worst_and_rounds_safely():
    rows = pd.DataFrame(
        {
            "damping_ratio": [0.5, 0.04999],
            "damping_frequency": [3.0, 0.62],
            "gain_margin_up": [1.00499, np.inf],
            "gain_margin_down": [0, 0.2501],
            "phase_margin": [59.99, 70],
            "delay_margin": [np.inf, 0.01999],
        }
    )
    said = margins_sentence(rows, timed=True)
    for part in ("0.0499 at 0.62 Hz", "between 0.251 and 1.0049", "59.9°", "0.0199 s"):
        assert part in said
    assert "not stable in 1" in margins_sentence(rows.assign(phase_margin=[1, np.nan]), False)
