import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from builders import benchmark, factored, general
from hypothesis import given
from hypothesis import strategies as st

from graphlqr import GraphlqrError, system_distance
from graphlqr.numerics.linalg import dense
from graphlqr.sources.diffusion import diffusion
from graphlqr.sources.geometric import geometric, with_spectrum_of
from graphlqr.systems import storage
from graphlqr.systems.modes import modes_of
from graphlqr.systems.perturbation import gaussian, without_links

seeds = st.integers(0, 10**6)


@given(seeds)
def test_the_benchmark_is_as_the_paper_describes(seed):
    system = geometric(np.random.default_rng(seed), nodes=20)
    S, A, B = system.matrices()[:3]
    assert [np.linalg.norm(m, 2) for m in (S, A, B)] == pytest.approx([1, 0.995, 1])
    assert np.allclose(S @ A, A @ S) and np.allclose(S @ B, B @ S)
    distances = np.linalg.norm(system.positions[:, None] - system.positions, axis=2)
    nearest = distances.argsort(axis=1).argsort(axis=1) <= 5
    assert np.array_equal(S != 0, (nearest | nearest.T) & ~np.eye(20, dtype=bool))
    assert nx.is_connected(nx.from_numpy_array(S))


@given(seeds)
def test_modes_diagonalise_all_three_despite_repeated_eigenvalues(seed):
    system = geometric(np.random.default_rng(seed), nodes=7)
    basis, *values = modes_of(system)
    for matrix, diagonal in zip(system.matrices(), values, strict=False):
        assert np.allclose((basis * diagonal) @ basis.T, matrix, atol=1e-9)
    assert modes_of(gaussian(system, 1e-5, np.random.default_rng(0))) is None


def test_a_matched_system_keeps_the_eigenvalue_functions():
    from dataclasses import replace

    home, other = benchmark(0, 20), benchmark(1, 30)
    home = replace(home, A=0.5 * home.S + 0.1 * np.eye(20), B=-home.S)
    matched = with_spectrum_of(home, other)
    values, basis = np.linalg.eigh(other.S)
    inside = values.clip(np.linalg.eigvalsh(home.S)[0], 1)
    assert np.allclose(basis.T @ matched.A @ basis, np.diag(0.5 * inside + 0.1), atol=1e-8)


def test_diffusion_joins_a_graph_that_falls_apart():
    system = diffusion(np.random.default_rng(0), nodes=400, neighbours=1, a=[0.2, 0.1, 0.3])
    assert nx.is_connected(nx.from_scipy_sparse_array(system.S))
    assert all(sp.issparse(matrix) for matrix in system.matrices())
    S = dense(system.S)
    assert np.abs(np.linalg.eigvalsh(S)).max() == pytest.approx(1)
    assert np.allclose(dense(system.A), 0.2 * np.eye(400) + 0.1 * S + 0.3 * S @ S)


def test_the_dense_generator_names_the_sparse_one():
    with pytest.raises(GraphlqrError, match="system=diffusion"):
        geometric(np.random.default_rng(0), nodes=10**6)


@given(seeds, st.floats(1e-3, 0.5), st.sampled_from([benchmark, factored, general]))
def test_a_perturbation_is_at_exactly_its_distance(seed, epsilon, make):
    system = make(seed)
    moved = gaussian(system, epsilon, np.random.default_rng(seed))
    assert system_distance(system, moved) == pytest.approx(epsilon)
    assert np.linalg.norm(moved.S - system.S, 2) == pytest.approx(epsilon)
    assert np.array_equal(moved.S != 0, system.S != 0)
    assert np.allclose(moved.A, moved.A.T) == np.allclose(system.A, system.A.T)


def test_lost_links_go_both_ways_and_leave_the_plant_alone():
    system = benchmark(nodes=60)
    cut = without_links(system, 0.5, np.random.default_rng(0))
    assert np.array_equal(cut.S, cut.S.T) and cut.A is system.A
    assert 0.35 < cut.links.nnz / system.links.nnz < 0.65


@pytest.mark.parametrize("system", [factored(), general(sparse=True), benchmark()])
def test_a_system_survives_storage(system):
    arrays = storage.to_arrays(system)
    back = storage.from_arrays(arrays)
    for before, after in zip(system.matrices(), back.matrices(), strict=True):
        assert np.array_equal(dense(before), dense(after))
    assert (back.factors is None) == (system.factors is None)
    assert storage.digest(storage.to_arrays(back)) == storage.digest(arrays)
