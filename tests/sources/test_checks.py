import control
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.sources.build import make_system
from graphlqr.sources.checks import checked_weight
from graphlqr.sources.platoon import platoon
from graphlqr.systems.riccati import stationary_gain

pytestmark = pytest.mark.filterwarnings("error")

EYE = np.eye(2)
seeds = st.integers(0, 2**32 - 1)


def pair(A=EYE / 2, B=EYE, **options):
    return make_system(A, B, S=1 - EYE, **options)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("A", [[1, 0], [np.nan, 1]], "A has NaN at row 2, column 1"),
        ("B", [[0, np.inf], [0, 1]], "B has inf at row 1, column 2"),
        ("A", [[1, 0], [0, 2j]], r"A has 0\+2j at row 2, column 2.*complex"),
        ("A", [[1, 0, 0], [0, 1, 0]], "A must be square, but it is 2×3"),
        ("B", [[1, 0]], "B must have 2 rows like A, but it is 1×2; transpose"),
        ("R", [[0, 0], [0, 0]], "R is zero"),
        ("R", [[1, 0], [0, 0]], "R must be positive definite.*row 2, column 2"),
        ("R", [[-1, 0], [0, 1]], "R must be positive definite.*row 1, column 1"),
        ("R", [[1, 1], [1, 1]], "R must be positive definite"),
        ("Q", [[1, 2], [2, 1]], "Q must be positive semidefinite"),
        ("Q", [[1e8, 0], [0, -1]], "Q must be positive semidefinite.*row 2"),
        ("Q", [[1, 0.5], [0, 1]], "Q must be symmetric, but it has 0.5 at row 1, column 2"),
    ],
)
def test_a_bad_matrix_is_named_with_its_place(form, name, value, message):
    with pytest.raises(GraphlqrError, match=message):
        pair(**{name: form(np.array(value))})


@pytest.mark.parametrize(
    "A", ["a.csv", [[1, 2], [3]], np.zeros((0, 0)), np.ones((2, 2, 2)), np.ma.masked_less(EYE, 1)]
)
def test_what_is_no_matrix_is_refused(A):
    with pytest.raises(GraphlqrError, match=r"^A (must|has NaN)"):
        pair(A)


def test_round_off_in_a_weight_is_forgiven():
    Q = np.array([[2, 1 + 1e-15], [1, 2]])
    system = pair(1.1 * EYE, Q=Q, R=[1e-9, 1e6])
    assert (system.Q == system.Q.T).all()
    assert_allclose(stationary_gain(system), -control.dlqr(*system.matrices()[1:])[0], atol=1e-8)
    row = np.random.default_rng(0).normal(size=30).astype(np.float32)
    single = np.outer(row, row).astype(float)
    assert np.linalg.eigvalsh(single)[0] < -1e-9
    assert_allclose(checked_weight("Q", single, definite=False), single)


@given(seeds, st.sampled_from([-0.01, 0.01]), st.sampled_from([np.array, sp.csr_array]))
def test_definiteness_agrees_with_the_eigenvalues(seed, lowest, form):
    half = sp.random_array((12, 12), density=0.3, rng=seed).toarray()
    M = half + half.T + (lowest - np.linalg.eigvalsh(half + half.T)[0]) * np.eye(12)
    if lowest > 0:
        assert abs(checked_weight("R", form(M), definite=True) - M).max() < 1e-15
    else:
        with pytest.raises(GraphlqrError, match="semidefinite"):
            checked_weight("Q", form(M), definite=False)


HIDDEN = {
    "stable": [[0.99]],
    "stable chain": [[0.9, 1], [0, 0.9]],
    "unstable": [[-1.2]],
    "integrator": [[1.0]],
    "oscillator": [[0.6, 0.8], [-0.8, 0.6]],
    "chain": [[1, 1, 0], [0, 1, 1], [0, 0, 1]],
}


@settings(max_examples=60)
@given(seeds, st.sampled_from(list(HIDDEN)), st.integers(2, 30))
def test_stabilisability_follows_the_kalman_decomposition(seed, kind, size):
    rng = np.random.default_rng(seed)
    A = scipy.linalg.block_diag(1.3 * rng.normal(size=(size, size)) / size**0.5, HIDDEN[kind])
    A[:size, size:] = rng.normal(size=(size, len(A) - size))
    B = np.r_[rng.normal(size=size), np.zeros(len(A) - size)]
    basis = np.linalg.qr(rng.normal(size=A.shape))[0]
    plant = basis @ A @ basis.T, basis @ B
    # In a random basis, an integrator that nothing drives is a conserved sum.
    if kind.startswith("stable") or kind == "integrator":
        assert make_system(*plant, S=1).order == len(A)
    else:
        with pytest.raises(GraphlqrError, match="cannot be stabilised"):
            make_system(*plant, S=1)


def test_repeated_modes_need_enough_inputs():
    cars = platoon(30, dt=1e-3)
    assert_allclose(make_system(cars.A, cars.B, S=cars.S).B, cars.B)
    failed = cars.B * (np.arange(30) != 7)
    with pytest.raises(GraphlqrError, match="eigenvalue 1,"):
        make_system(cars.A, failed, S=cars.S)
    assert make_system(cars.A, failed, S=cars.S, check_modes=False).nodes == 30


def test_the_hidden_mode_is_located_whatever_the_units():
    with pytest.raises(GraphlqrError, match=r"eigenvalue 2, .* node south \(row 2"):
        pair(np.diag([0.5, 2]), np.diag([1, 0]), names=["north", "south"])
    assert make_system([[1, 1e-9], [0, 1]], [0, 1e-9], S=1).order == 2


def test_an_undetectable_marginal_mode_is_a_warning():
    with pytest.warns(GraphlqrWarning, match="Q does not see the mode of A with eigenvalue 1,"):
        pair(np.array([[1, 1], [0, 1]]), Q=[0, 1])
    assert pair(np.array([[1, 1], [0, 1]]), Q=[1, 0]).Q[1, 1] == 0


def test_a_large_sparse_plant_is_checked_on_its_pattern():
    cars = platoon(1001)
    with pytest.warns(GraphlqrWarning, match="B reaches every unstable mode is checked only"):
        make_system(cars.A, cars.B, S=cars.S)
    failed = cars.B @ sp.diags_array(1.0 * (np.arange(1001) != 7))
    with pytest.raises(GraphlqrError, match="state 2 of node 7"):
        make_system(cars.A, failed, S=cars.S)


def test_a_disconnected_graph_is_a_warning():
    with pytest.warns(GraphlqrWarning, match="2 parts.*node a and node b"):
        make_system(EYE, EYE, S=EYE, names="ab")


def test_labels_out_of_order_are_noticed():
    A = pd.DataFrame(EYE, ["p", "v"], ["p", "v"])
    with pytest.raises(GraphlqrError, match="rows of A and the rows of B"):
        pair(A, pd.DataFrame(EYE, ["v", "p"]))
    with pytest.warns(GraphlqrWarning, match="columns of B are labelled u2, u1"):
        pair(A, pd.DataFrame(EYE, columns=["u2", "u1"]))


def test_sizes_are_refused_before_they_are_allocated():
    with pytest.raises(GraphlqrError, match="limit for a dense array"):
        pair(np.broadcast_to(0.0, (10**6, 10**6)))
    with pytest.raises(GraphlqrError, match="limit of 20,000,000 rows"):
        pair(sp.coo_array((10**11, 10**11)))
    with pytest.raises(GraphlqrError, match="A on the stacked state is 250000×250000"):
        make_system(np.eye(500), np.eye(500), Abar=np.eye(500))
