import inspect

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from graphlqr.components import complete, options_of, shipped
from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.numerics.linalg import dense
from graphlqr.sources.files.system import file
from graphlqr.sources.platoon import platoon
from graphlqr.systems.storage import to_arrays

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
A, B, Q = rng.normal(size=(6, 6)), rng.normal(size=(6, 3)), np.array([[2, 0.5], [0.5, 1]])
W = np.array([[0, 2, 0], [2, 0, 1], [0, 1, 0]])
NAMES = ["West Bay", "Mid Town", "East End"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def configured(**options):
    return file(**options_of("system", complete("system", {"name": "file", **options})))


def assert_is_the_plant(system):
    expected = W / np.linalg.norm(W, 2), A, B, np.kron(np.eye(3), Q), np.eye(3)
    for found, matrix in zip(system.matrices(), expected, strict=True):
        assert_allclose(dense(found), matrix, rtol=1e-13)
    assert system.names == tuple(NAMES)


def test_the_config_lists_every_option_with_its_default():
    defaults = {name: p.default for name, p in inspect.signature(file).parameters.items()}
    assert options_of("system", shipped("system", "file")) == defaults


def test_archives_with_entries_in_either_case():
    np.savez("p.npz", a=A, B=B, q=Q, Adjacency=W, names=NAMES)
    sparse = {"A": sp.csc_array(A), "adj": sp.csc_array(W > 0) * W}
    scipy.io.savemat("p.mat", {"b": B, "Q": Q, "node_names": NAMES, **sparse})
    with pd.ExcelWriter("p.xlsx") as book:
        for sheet, matrix in {"A": A, "b": B, "Q": Q}.items():
            pd.DataFrame(matrix).to_excel(book, sheet_name=sheet)
        pd.DataFrame(W, NAMES, NAMES).to_excel(book, sheet_name="Graph")
    for path in ("p.npz", "p.mat", "p.xlsx"):
        system = configured(path=path)
        assert_is_the_plant(system)
        assert system.is_dense == (path != "p.mat")


def test_a_folder_of_mixed_formats(tmp_path):
    scipy.io.mmwrite("A.mtx", sp.coo_array(A))
    pd.DataFrame(B).to_csv("b.CSV", sep=";", decimal=",", index=False, encoding="utf-16")
    np.savetxt("Q.txt", Q)
    (tmp_path / "names.txt").write_text("\n".join(NAMES))
    (tmp_path / "edges.csv").write_text("from,to,weight\neast end,Mid Town,1\nWest Bay,Mid Town,2")
    (tmp_path / "~$A.xlsx").write_text("lock")
    assert_is_the_plant(configured(path=str(tmp_path)))


def test_one_option_for_each_matrix():
    scipy.io.savemat("work.mat", {"Ad": A, "Bd": B})
    np.save("weights.npy", Q)
    nx.write_graphml(nx.from_numpy_array(W, nodelist=NAMES), "links.graphml")
    others = {"Q": "weights.npy", "graph": "links.graphml"}
    assert_is_the_plant(configured(A="work.mat:Ad", B="work.mat:bd", **others))
    assert_is_the_plant(configured(path="work.mat", A="Ad", B="Bd", **others))


def test_options_reach_the_system():
    samples = rng.normal(size=(7, 6))
    np.savez("p.npz", A=A, B=B, graph=W, initial_states=samples)
    system = configured(path="p.npz", dt=0.1, support="laplacian", R=3, names=[7, 8, 9])
    assert_allclose(system.A, scipy.linalg.expm(0.1 * A))
    assert_array_equal(system.S, sp.csgraph.laplacian(W))
    assert_array_equal(system.R, 3 * np.eye(3))
    assert_array_equal(system.initial_samples, samples)
    assert system.names == ("7", "8", "9")


def test_the_papers_factors_and_support_are_kept():
    np.savez("p.npz", S=W, A=W / 4, B=np.eye(3), A_bar=Q, Bbar=[0, 1])
    system = file("p.npz")
    assert_array_equal(system.S, W)
    assert_array_equal(system.B, np.kron(np.eye(3), [[0], [1]]))
    assert_array_equal(system.factors.Abar, Q)


def test_a_stored_sparse_system_reads_back():
    cars = platoon(101)
    np.savez("p.npz", **to_arrays(cars))
    with pytest.warns(GraphlqrWarning, match="not used from p.npz: .*positions"):
        system = file("p.npz")
    assert (system.A != cars.A).nnz == (system.S != cars.S).nnz == 0


def test_entries_that_are_not_used_are_reported():
    np.savez("p.npz", A=A, B=B, S=W, Qx=Q, dt=0.1)
    with pytest.warns(GraphlqrWarning, match="Qx, dt.*taken as discrete-time"):
        assert_array_equal(file("p.npz").A, A)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "system.path=plant.npz"),
        ({"path": "absent.npz"}, "absent.npz does not exist"),
        ({"path": "p.npz"}, "p.npz has no B: it holds A, Bd"),
        ({"path": "p.npz", "B": "Bx"}, "neither a file nor one of A, Bd"),
        ({"path": "A.csv"}, "cannot hold a whole system"),
        ({"path": "."}, "A.csv and A.npy could each be A"),
        ({"A": "A.csv", "B": "p.npz"}, "name one, as in p.npz:A"),
        ({"A": "A.csv", "B": "B.xls"}, "B.xls is of a kind that is not read"),
        ({"path": "p.npz", "dt": 0}, "system.dt=0"),
    ],
)
def test_a_mistake_is_named(tmp_path, options, message):
    np.savez("p.npz", A=A, Bd=B)
    np.save("A.npy", A)
    np.savetxt("A.csv", A, delimiter=",")
    (tmp_path / "B.xls").write_text("1")
    with pytest.raises(GraphlqrError, match=message):
        configured(**options)
