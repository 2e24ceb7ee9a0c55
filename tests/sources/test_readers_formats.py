import struct
import zipfile

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.lib import format as npy
from numpy.testing import assert_array_equal

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.sources.files.contents import Reader

M = np.array([[1.5, 0, -2], [0, 3, 0.25]])
read = Reader().single


def save_v73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def dense_v73(file):
    file["M"] = M.T
    file["M"].attrs["MATLAB_class"] = np.bytes_("double")


def sparse_v73(file):
    group, columns = file.create_group("M"), sp.csc_array(M)
    group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
    group["data"] = columns.data
    group["ir"], group["jc"] = columns.indices.astype("u8"), columns.indptr.astype("u8")


WRITERS = {
    "dense.npy": lambda path: np.save(path, np.asfortranarray(M.astype(">f4"))),
    "dense.npz": lambda path: np.savez_compressed(path, M=M),
    "sparse.npz": lambda path: sp.save_npz(path, sp.csc_array(M)),
    "dense4.mat": lambda path: scipy.io.savemat(path, {"M": M}, format="4"),
    "dense5.mat": lambda path: scipy.io.savemat(path, {"M": M}),
    "sparse7.mat": lambda path: scipy.io.savemat(path, {"M": sp.csc_array(M)}, do_compression=True),
    "dense73.mat": lambda path: save_v73(path, dense_v73),
    "sparse73.mat": lambda path: save_v73(path, sparse_v73),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, M),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(M)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_back_and_notices_a_cut(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    matrix = read(path)
    assert sp.issparse(matrix) == name.startswith("sparse")
    assert_array_equal(dense(matrix), M)
    data = path.read_bytes()
    for length in (0, 3, len(data) // 2, len(data) - 12):
        path.write_bytes(data[:length])
        with pytest.raises(GraphlqrError, match=name):
            read(path)


def test_a_cut_workbook_and_a_cut_graph_are_noticed(tmp_path):
    pd.DataFrame(M).to_excel(tmp_path / "m.xlsx")
    nx.write_graphml(nx.path_graph(3), tmp_path / "g.graphml")
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-60])
        with pytest.raises(GraphlqrError, match="cut short"):
            read(path)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "p.npz", A=np.array([sp.csr_array(M)], dtype=object))
    with pytest.raises(GraphlqrError, match="pickled"):
        read(tmp_path / "p.npz")


def test_sizes_are_refused_from_the_header(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with (tmp_path / "a.npy").open("wb") as stream:
        npy.write_array_header_1_0(stream, header)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "A.npy")
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix array real general\n1000000 1000000\n")
    save_v73(tmp_path / "a.mat", lambda f: f.create_dataset("A", (10**6,) * 2, "f8", chunks=True))
    scipy.io.savemat(tmp_path / "b.mat", {"A": M})
    data = (tmp_path / "b.mat").read_bytes()
    grown = data.replace(struct.pack("<ii", 2, 3), struct.pack("<ii", 10**6, 10**6))
    (tmp_path / "b.mat").write_bytes(grown)
    for path in tmp_path.iterdir():
        with pytest.raises(GraphlqrError, match="1000000×1000000, past the limit"):
            read(path)


def test_a_matlab_workspace_with_large_variables_and_objects(tmp_path):
    path, noise = tmp_path / "w.mat", np.random.default_rng(0).normal(size=(300, 300))
    names = np.array(["north", "süd"], dtype=object)
    workspace = {"log": noise, "M": M, "names": names, "model": {"A": M}}
    scipy.io.savemat(path, workspace, do_compression=True)

    def text(word):
        return struct.pack("<II", 1, len(word)) + word.ljust(8, b"\0")

    # An object such as ss is a variable of class 17, whose header has no dimensions.
    opaque = struct.pack("<IIII", 6, 8, 17, 0) + text(b"sys") + text(b"MCOS") + text(b"ss")
    path.write_bytes(path.read_bytes() + struct.pack("<II", 14, len(opaque)) + opaque)
    assert_array_equal(read(path, "M"), M)
    assert_array_equal(read(path, "log"), noise)
    assert read(path, "names").ravel().tolist() == ["north", "süd"]
    with pytest.raises(GraphlqrError, match="model is a struct; name a field"):
        read(path, "model")


def test_names_and_complex_numbers_in_version_73(tmp_path):
    def fill(file):
        cells = file.create_dataset("names", (2, 1), h5py.ref_dtype)
        cells.attrs["MATLAB_class"] = np.bytes_("cell")
        for i, name in enumerate(["north", "süd"]):
            codes = np.array([[ord(letter)] for letter in name], "u2")
            cell = file.create_dataset(f"#refs#/{i}", data=codes)
            cell.attrs["MATLAB_class"] = np.bytes_("char")
            cells[i, 0] = cell.ref
        file["z"] = np.array([[(1.0, 2.0)]], [("real", "f8"), ("imag", "f8")])

    save_v73(tmp_path / "w.mat", fill)
    assert read(tmp_path / "w.mat", "names").tolist() == [["north", "süd"]]
    assert read(tmp_path / "w.mat", "z").tolist() == [[1 + 2j]]


def test_matrix_market_is_never_read_in_part(tmp_path):
    path, head = tmp_path / "m.mtx", "%%MatrixMarket matrix coordinate integer symmetric\n2 2 1\n"
    path.write_text(head + "2 1 2.5D-1\n", encoding="utf-16")
    assert_array_equal(dense(read(path)), [[0, 0.25], [0.25, 0]])
    path.write_text(head + "2 1 1,5\n")
    with pytest.raises(GraphlqrError, match="line 3: '2 1 1,5'"):
        read(path)


def test_graphml_keeps_labels_direction_and_weights(tmp_path):
    graph = nx.DiGraph([("n0", "n1", {"Weight": 2.5})])
    nx.set_node_attributes(graph, {"n0": "Zürich", "n1": "Bern"}, "label")
    nx.write_graphml(graph, tmp_path / "g.graphml", encoding="iso-8859-1")
    found = read(tmp_path / "g.graphml")
    assert found.is_directed()
    assert list(found.edges(data="weight")) == [("Zürich", "Bern", 2.5)]
