import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose

from graphlqr.components import complete, options_of, target_of
from graphlqr.errors import GraphlqrError
from graphlqr.sources.platoon import platoon
from graphlqr.systems.riccati import stationary_gain


def test_a_step_matches_the_motion_of_the_vehicles():
    dt, cruise, gap = 0.3, 25.0, 10.0
    rng = np.random.default_rng(0)
    place = -gap * np.arange(7) + np.r_[0, rng.normal(size=6)]
    speed = cruise + np.r_[0, rng.normal(size=6)]
    push = np.r_[0, rng.normal(size=6)]

    def errors(place, speed):
        return np.c_[place[:-1] - place[1:] - gap, speed[1:] - cruise].ravel()

    system = platoon(6, dt)
    after = errors(place + speed * dt + push * dt**2 / 2, speed + push * dt)
    assert_allclose(system.A @ errors(place, speed) + system.B @ push[1:], after, atol=1e-12)


def test_it_is_scipys_zero_order_hold():
    A = np.kron(np.eye(4, k=-1) - np.eye(4), [[0, 1], [0, 0]])
    B = np.kron(np.eye(4), [[0], [1]])
    expected = scipy.signal.cont2discrete((A, B, np.eye(8), np.zeros((8, 4))), 0.2)
    assert_allclose(platoon(4).A, expected[0], atol=1e-15)
    assert_allclose(platoon(4).B, expected[1], atol=1e-15)


@pytest.mark.parametrize("nodes", [2, 3, 20])
def test_the_support_is_a_symmetric_chain_of_norm_one(nodes):
    S = platoon(nodes).S
    assert_allclose(S / S[0, 1], np.eye(nodes, k=1) + np.eye(nodes, k=-1))
    assert np.linalg.norm(S, 2) == pytest.approx(1)


def test_the_shipped_platoon_can_be_stabilised():
    entry = complete("system", "platoon")
    system = target_of(entry)(**options_of("system", entry))
    assert (system.nodes, system.states, system.inputs, system.is_dense) == (20, 2, 1, True)
    assert abs(np.linalg.eigvals(system.A + system.B @ stationary_gain(system))).max() < 0.99


def test_a_long_string_is_sparse_and_banded():
    system = platoon(50_000)
    assert all(isinstance(matrix, sp.csr_array) for matrix in system.matrices())
    assert (system.A.nnz, system.B.nnz) == (4 * 50_000 - 1, 3 * 50_000 - 1)
    assert_allclose(system.A[:40, :40].toarray(), platoon(20).A)
    with pytest.raises(GraphlqrError, match="limited to"):
        platoon(10**9)
