import tracemalloc

import control
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.numerics import sampling
from graphlqr.numerics.linalg import dense
from graphlqr.sources.build import make_system
from graphlqr.systems.storage import digest, from_arrays, to_arrays

pytestmark = pytest.mark.filterwarnings("error")

PATH = np.eye(4, k=1) + np.eye(4, k=-1)
A4, B4 = 0.5 * np.eye(4) + 0.1 * PATH, np.eye(4)
seeds, sizes = st.integers(0, 2**32 - 1), st.integers(1, 3)


def adjacency(graph, **options):
    return make_system(A4, B4, graph=graph, support="adjacency", **options).S


@given(seeds, sizes, sizes, st.booleans())
def test_factors_and_local_weights_follow_the_papers_form(seed, F, G, sparse):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(2, 4, 4))
    Abar, Bbar, root = rng.normal(size=(F, F)), rng.normal(size=(G, F)), rng.normal(size=(F, F))
    Q, X, U = root @ root.T, rng.normal(size=(4, F)), rng.normal(size=(4, G))
    system = make_system(
        sp.coo_matrix(A) if sparse else A, B, S=PATH, Abar=Abar, Bbar=Bbar, Q=Q, R=2
    )
    x, u = X.ravel(), U.ravel()
    assert_allclose(system.A @ x + system.B @ u, (A @ X @ Abar + B @ U @ Bbar).ravel())
    assert x @ system.Q @ x == pytest.approx(np.trace(X @ Q @ X.T))
    assert u @ system.R @ u == pytest.approx(2 * u @ u)
    assert_array_equal(system.factors.Bbar, Bbar)
    assert {type(M) for M in system.matrices()} == {sp.csr_array if sparse else np.ndarray}
    assert digest(to_arrays(from_arrays(to_arrays(system)))) == digest(to_arrays(system))


@pytest.mark.parametrize("kind", [bool, np.uint8, np.int64, np.float32, complex])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, sp.dok_array, pd.DataFrame])
def test_every_kind_of_array_becomes_float64(kind, form):
    system = make_system(*(form(M.astype(kind)) for M in (PATH, B4)), S=form(PATH.astype(kind)))
    assert {M.dtype for M in system.matrices()} == {np.dtype(float)}
    assert_array_equal(dense(system.A), PATH)


def test_the_system_does_not_share_the_users_arrays():
    A = A4.copy()
    system = make_system(A, B4, S=PATH)
    A[:] = 0
    assert_array_equal(system.A, A4)


@pytest.mark.parametrize(
    "graph",
    [
        PATH,
        PATH.tolist(),
        sp.coo_array(PATH),
        nx.path_graph(4),
        nx.path_graph("wxyz"),
        nx.path_graph(4).edges,
        nx.to_pandas_edgelist(nx.path_graph(4)),
        [(0, 1), (2, 1), (2, 3)],
        [(1, 2), (2, 3), (3, 4)],
        [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)],
        np.array([[1.0, 2], [2, 3], [3, 4]]),
    ],
)
def test_every_form_of_a_graph_gives_the_papers_support(graph):
    assert_allclose(make_system(A4, B4, graph=graph).S, PATH / np.linalg.norm(PATH, 2))


def test_the_target_of_an_edge_hears_its_source():
    edges = [(0, 1, 2.0), (1, 2, 3.0), (2, 3, 4.0)]
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(edges)
    assert_array_equal(adjacency(graph), np.diag([2.0, 3, 4], -1))
    assert_array_equal(adjacency(edges, directed=True), np.diag([2.0, 3, 4], -1))


def test_a_laplacian_matches_networkx():
    graph = nx.star_graph(3)
    S = make_system(A4, B4, graph=graph, support="normalized_laplacian").S
    assert_allclose(S, nx.normalized_laplacian_matrix(graph).toarray())


def test_names_put_the_graph_in_the_order_of_the_plant():
    edges = [("c", "D"), ("b", "c"), ("a", "b")]
    frame = nx.to_pandas_adjacency(nx.Graph(edges))
    labelled = pd.DataFrame(A4, list("abcd"), list("abcd"))
    for graph in (edges, nx.Graph(edges), frame):
        assert_array_equal(adjacency(graph, names="abcd"), PATH)
        system = make_system(labelled, B4, graph=graph, support="adjacency")
        assert_array_equal(system.S, PATH)
        assert system.names == tuple("abcd")
    assert_array_equal(adjacency([(30, 7), (7, 12), (12, 5)], names=[30, 7, 12, 5]), PATH)


def test_numbered_networkx_nodes_are_sorted_with_a_warning():
    with pytest.warns(GraphlqrWarning, match="out of order"):
        assert_array_equal(adjacency(nx.Graph([(2, 3), (1, 2), (0, 1)])), PATH)


def test_first_node_places_an_edge_list_that_does_not_show_it():
    with pytest.warns(GraphlqrWarning, match="disconnected"):
        assert adjacency([(1, 2), (2, 3)], nodes=4, first_node=1).sum(0).tolist() == [1, 2, 1, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": [("a", "b"), ("b", "c"), ("c", "d")]}, "under names"),
        ({"graph": [("a", "b"), ("b", "x")], "names": "abcd"}, "'x', which is not among"),
        ({"graph": [(10, 20), (20, 30), (30, 40)]}, "from 10 to 40"),
        ({"graph": [(1, 2), (2, 3)], "nodes": 4}, "first_node"),
        ({"graph": [(0, 1), (1, 0), (1, 2), (2, 3)]}, "directed=true"),
        ({"graph": [(0, 1, 1), (1, 0, 2), (2, 3, 1)]}, "two weights"),
        ({"graph": [(0, 1, 2), (0, 1, 2), (2, 3, 1)]}, "listed twice"),
        ({"graph": [(0, 1, np.nan)]}, "has the weight nan"),
        ({"graph": np.array([[0, 1, 5], [1, 2, 5], [2, 3, 5]])}, "adjacency matrix or an edge"),
        ({"graph": nx.path_graph(3)}, "do not divide among the 3 nodes"),
        ({"graph": PATH, "nodes": 2}, "2 from nodes but 4 from the graph"),
        ({"graph": PATH, "names": "aabc"}, "'a' appears 2 times"),
        ({"graph": PATH, "support": "lap"}, "no support is called"),
        ({"graph": PATH, "S": PATH}, "not both"),
        ({"S": PATH, "support": "laplacian"}, "used as given"),
        ({"S": PATH, "dt": -1}, "positive time step"),
        ({"S": PATH, "Q": np.eye(3)}, "1×1 for one node or 4×4"),
        ({"S": PATH, "Abar": np.eye(2), "Bbar": np.ones((2, 1))}, "Bbar must be G×2"),
        ({"S": PATH, "initial_states": np.ones((4, 9))}, "transpose it"),
        ({"S": PATH, "initial_states": np.eye(5, 4)}, "zero in row 5"),
        ({"S": PATH, "initial_states": B4, "initial_covariance": 1}, "not both"),
    ],
)
def test_a_mistake_or_an_ambiguity_is_named(options, message):
    with pytest.raises(GraphlqrError, match=message):
        make_system(A4, B4, **options)


def test_with_no_graph_it_is_the_block_pattern_before_sampling():
    A = np.kron(np.eye(3, k=-1) - np.eye(3), [[1.0, 2], [0, 1]])
    with pytest.warns(GraphlqrWarning, match="block pattern of A: 3 nodes with F=2"):
        system = make_system(A, np.kron(np.eye(3), [[0], [1]]), dt=0.5)
    assert_allclose(system.S, np.eye(3, k=-1))
    with pytest.raises(GraphlqrError, match="do not show how many nodes"):
        make_system(A, np.ones((6, 4)))


@given(seeds, st.floats(0.01, 2), st.booleans())
def test_sampling_matches_python_control(seed, dt, sparse):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(8, 8)), 1e3 * rng.normal(size=(8, 4))
    A[:, 0] = 0
    model = control.ss(A, B, np.eye(8), 0)
    plant = (sp.csr_array(A), B) if sparse else (model,)
    system, expected = make_system(*plant, S=PATH, dt=dt), control.c2d(model, dt)
    assert_allclose(dense(system.A), expected.A, rtol=1e-8, atol=1e-10)
    assert_allclose(dense(system.B), expected.B, rtol=1e-8, atol=1e-7)


def test_a_state_space_says_whether_it_needs_a_step():
    for continuous in (control.ss(A4, B4, B4, 0), scipy.signal.StateSpace(A4, B4, B4, 0 * B4)):
        with pytest.raises(GraphlqrError, match="give the sampling step"):
            make_system(continuous, S=PATH)
    discrete = control.ss(A4, B4, B4, 0, 0.1)
    assert_array_equal(make_system(discrete, S=PATH).A, A4)
    with pytest.raises(GraphlqrError, match="discrete-time already"):
        make_system(discrete, S=PATH, dt=0.1)


def test_a_large_continuous_system_stays_sparse(monkeypatch):
    size = 20_000
    chain = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(size, size))
    A, B = chain - 3 * sp.eye_array(size), sp.eye_array(size)
    tracemalloc.start()
    system = make_system(A, B, graph=chain, support="random_walk", dt=0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 * 8 / 20
    x = np.random.default_rng(0).normal(size=size)
    assert_allclose(system.A @ x, sp.linalg.expm_multiply(0.05 * A, x), atol=1e-13)
    monkeypatch.setattr(sampling, "FILL_LIMIT", 20_000)
    with pytest.raises(GraphlqrError, match="fills in"):
        sampling.zero_order_hold(sp.csr_array(A)[:999, :999], sp.eye_array(999), 50.0)


def test_initial_states_and_covariances_take_their_stored_shapes():
    samples = np.arange(1, 21).reshape(5, 2, 2)
    pair = {"graph": [(0, 1)]}
    system = make_system(A4, B4, initial_states=samples, **pair)
    assert_array_equal(system.initial_samples, samples.reshape(5, 4))
    system = make_system(A4, B4, initial_covariance=[4, 9], **pair)
    assert_array_equal(system.initial_covariance, [[4, 0], [0, 9]])
