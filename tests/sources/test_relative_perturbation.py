"""Model error as a share of each entry."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from builders import general, quick

import graphlqr
from graphlqr.config import Config
from graphlqr.numerics.linalg import dense
from graphlqr.reporting.summary import run_summary
from graphlqr.sources.grid.model import grid
from graphlqr.sources.platoon import platoon
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.perturbation import relative
from graphlqr.systems.sampled import sampled
from graphlqr.systems.system import System


def moved(system, share=0.1, seed=0):
    return relative(system, share, np.random.default_rng(seed))


def in_units(system, x, u):
    S, A, B, Q, R = map(dense, system.matrices())
    return System(S, A * x[:, None] / x, B * x[:, None] / u, Q / np.outer(x, x), R / np.outer(u, u))


@pytest.mark.parametrize("nodes", [40, 150], ids=["dense", "sparse"])
def test_entries_move_before_sampling(nodes):
    system = platoon(nodes)
    other = moved(system)
    assert sp.issparse(other.A) == sp.issparse(system.A)
    for old, new in zip(*(map(dense, each.continuous) for each in (system, other)), strict=True):
        assert np.array_equal(old != 0, new != 0)
        errors = new[old != 0] / old[old != 0] - 1
        assert -0.1 <= errors.min() < -0.08 and 0.08 < errors.max() <= 0.1
    for each in (system, other):
        A, B = map(dense, each.continuous)
        held = scipy.signal.cont2discrete((A, B, A, B), each.period)
        assert np.allclose(dense(each.A), held[0]) and np.allclose(dense(each.B), held[1])


def test_the_same_plant_in_any_units_and_storage():
    x, u = 10 ** np.random.default_rng(0).uniform(-6, 6, (2, 10))
    one, other = in_units(moved(general(sparse=True)), x, u), moved(in_units(general(), x, u))
    assert pytest.approx(other.A, rel=1e-12, abs=0) == one.A
    assert pytest.approx(other.B, rel=1e-12, abs=0) == one.B


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_conserved_sum_stays_conserved(dt):
    links = np.eye(4, k=1) + np.eye(4, k=-1)
    flow, pumps = 0.2 * (links - np.diag(links.sum(0))), np.eye(4) - np.roll(np.eye(4), 1, 0)
    plain = System(links, flow + np.eye(4) * (dt is None), pumps, np.eye(4), np.eye(4))
    x = np.array([1e-5, 1, 1e3, 1e6])
    scaled = in_units(plain, x, np.ones(4))
    system = sampled(scaled, dt) if dt else scaled
    other = moved(system, 0.2)
    assert (1 / x) @ other.A * x == pytest.approx(1, abs=1e-13)
    assert (1 / x) @ other.B == pytest.approx(0, abs=1e-13)
    assert marginal_modes(other).conserved.shape[1] == 1
    A = (other.continuous or other).A
    assert 0.05 < np.abs(A[flow != 0] / scaled.A[flow != 0] - 1).max() <= 0.2 + 1e-12


def test_what_cannot_work_is_named():
    with pytest.raises(graphlqr.GraphlqrError, match="relative does not support a factorised"):
        moved(grid("case9", step="sparse", dt=0.02))
    with pytest.raises(graphlqr.GraphlqrError, match="means ±10%"):
        Config.parse({"perturbation": {"name": "relative", "epsilon": 10}})
    with pytest.warns(graphlqr.GraphlqrWarning, match="moves the sampled entries"):
        moved(replace(platoon(3), continuous=None))


def test_train_and_eval(command):
    keys = {"system": {"name": "platoon", "nodes": 3}, "certificate": {"enabled": False}}
    keys |= {"controller": "truncated_lqr", "horizon": 60}
    run = quick("run", perturbation={"name": "relative", "epsilon": [0, 0.2]}, **keys)
    nominal, same, other = run.results["cost"]
    assert same == pytest.approx(nominal) and other != pytest.approx(nominal)
    assert "entries within ±20%" in run_summary(run)
    assert graphlqr.margins(run.controller(test=2), run.system(test=2)).phase_margin == (
        pytest.approx(run.results["phase_margin"][2])
    )
    assert "entries within ±10%" in command("eval", "run=run", "perturbation=relative")
