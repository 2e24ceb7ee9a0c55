"""The disk margin against python-control, a search over all phases, and the loop itself."""

import control
import numpy as np
import pytest
import scipy.linalg
from builders import in_other_units, unlike

import graphlqr
from graphlqr.analysis.robustness import disk_margin
from graphlqr.numerics.disk_margin import DiskMargin, loop_disk_margin
from graphlqr.reporting.robustness import disk_cells


def regulator(A, B, r=1.0):
    return -control.dlqr(A, B, np.eye(len(A)), r * np.eye(B.shape[1]))[0]


def random_loop(seed, inputs):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((5, 5)), rng.standard_normal((5, inputs))
    A *= 1.2 / np.abs(np.linalg.eigvals(A)).max()
    return A, B, regulator(A, B)


def searched(A, B, K, angles):
    """For two inputs, μ is the largest spectral radius of M diag(1, exp(jφ))."""
    z = np.exp(1j * angles)[:, None, None]
    M = K @ np.linalg.solve(z * np.eye(len(A)) - A - B @ K, B[None]) + np.eye(2) / 2
    turn = np.exp(2j * np.pi * np.arange(180) / 180)[:, None]
    half_trace, determinant = (M[:, 0, 0] + turn * M[:, 1, 1]) / 2, turn * np.linalg.det(M)
    root = np.sqrt(half_trace**2 - determinant)
    return 1 / np.abs([half_trace + root, half_trace - root]).max()


@pytest.mark.parametrize("seed", range(3))
def test_one_input_as_python_control_has_it(seed):
    A, B, K = random_loop(seed, 1)
    size, gain, phase = control.disk_margins(
        control.ss(A, B, -K, 0, 1), np.linspace(0, np.pi, 2000)
    )
    found = loop_disk_margin(A, B, K)
    assert 0.998 * size <= found.size <= size * (1 + 1e-9)
    assert (20 * np.log10(found.gain_up), found.phase) == pytest.approx((gain, phase), rel=3e-3)


@pytest.mark.parametrize("seed", range(4))
def test_two_inputs_against_a_search_over_all_phases(seed):
    A, B, K = random_loop(seed, 2)
    size = searched(A, B, K, np.linspace(0, np.pi, 1500))
    assert 0.997 * size <= loop_disk_margin(A, B, K).size <= size * (1 + 1e-9)


def test_a_resonance_that_an_even_grid_misses():
    turn = scipy.linalg.expm(np.array([[-1e-6, 0.7003], [-0.7003, -1e-6]]))
    A = scipy.linalg.block_diag(turn, 0.5 * np.eye(2))
    B = np.array([[1e-3, 0], [0, 2e-3], [1, 0.2], [0, 1]])
    K = np.array([[0, 3e-3, -0.2, 0], [-1e-3, -4e-3, 0, -0.2]])
    pole = max(np.linalg.eigvals(A + B @ K), key=lambda z: z.imag)
    size = searched(A, B, K, np.angle(pole) + (1 - abs(pole)) * np.linspace(-10, 10, 2001))
    assert searched(A, B, K, np.linspace(0, np.pi, 1000)) > 1.2 * size
    assert 0.997 * size <= loop_disk_margin(A, B, K).size <= size * (1 + 1e-9)


def test_the_spinning_satellite_of_seiler_packard_and_gahinet():
    """Each loop alone tolerates any gain, and both together a change of about a tenth."""
    plant = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0).sample(1e-5)
    assert loop_disk_margin(plant.A, plant.B, -plant.C).size == pytest.approx(0.0997, rel=3e-3)


def test_many_inputs_tolerate_what_it_says_in_any_units():
    plant = unlike()
    A, B = plant["A"], plant["B"]
    K, (other, x, u) = regulator(A, B, 0.1), in_other_units(plant)
    found = disk_margin(K, graphlqr.make_system(**plant))
    again = disk_margin(K * u[:, None] / x, graphlqr.make_system(**other))
    assert again == pytest.approx(found, rel=5e-3)
    delta = found.size * np.exp(2j * np.pi * np.random.default_rng(0).random((500, 1, len(K))))
    assert np.abs(np.linalg.eigvals(A + B * (2 + delta) / (2 - delta) @ K)).max() < 1


def test_no_feedback_has_the_whole_half_plane_and_an_unstable_loop_nothing():
    B, K = np.eye(2), np.zeros((2, 2))
    assert loop_disk_margin(0.5 * B, B, K) == (2, 0, np.inf, 90)
    assert np.isnan(loop_disk_margin(1.1 * B, B, K)).all()


def test_the_cells_are_rounded_the_safe_way():
    assert list(disk_cells(DiskMargin.of_size(0.9999)).values()) == [
        "0.999",
        "0.334 to 2.99",
        "53.1",
    ]
    assert list(disk_cells(DiskMargin.of_size(2)).values()) == ["2", "0 to any", "90"]
