"""Files as other programs write them, and the right system from each."""

import shutil
import subprocess
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
import torch
from builders import quick
from numpy.testing import assert_allclose, assert_array_equal

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning, make_system, read_system
from graphlqr.numerics.linalg import dense
from graphlqr.sources.files.matpower import read_case

pytestmark = pytest.mark.filterwarnings("error::graphlqr.GraphlqrWarning")
needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")

RING = [(2, 4), (3, 5), (4, 1), (5, 2), (1, 3)]
ONE_WAY = np.zeros((5, 5))
ONE_WAY[tuple(np.array(RING).T[::-1] - 1)] = 1
BOTH = ONE_WAY + ONE_WAY.T
A = np.diag([0.5, 0.6, 0.7, 0.8, 0.9]) + 0.01 * ONE_WAY


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("p.npz", A=A, B=np.eye(5))


def links(text, name="g.csv", **options):
    if text is not None:
        Path(name).write_text(text)
    return read_system("p.npz", graph=name, support="adjacency", **options).S


def rows(header, pattern):
    return header + "".join(f"\n{pattern.format(k=k, a=a, b=b)}" for k, (a, b) in enumerate(RING))


def octave(script):
    subprocess.run(["octave-cli", "--no-init-file", "--eval", script], check=True, timeout=60)


@pytest.mark.parametrize(
    ("header", "pattern", "wanted"),
    [
        ("id,u,v", "{k},{a},{b}", BOTH),
        ("line,bus0,bus1", "L{k},{a},{b}", BOTH),
        ("Edge No,node_a,node_b,weight", "{k},{a},{b},2", 2 * BOTH),
        ("row,col,value", "{a},{b},3", 3 * BOTH),
        ("id,parent,weight", "{a},{b},3", 3 * BOTH),
        ("u,v,capacity", "{a},{b},3", 3 * BOTH),
        ("from,to,directed", "{a},{b},1", ONE_WAY),
        ("Source,Target,Type,Weight", "{a},{b},Directed,1", ONE_WAY),
        ("Source,Target,Type,Id", "{a},{b},Undirected,{k}", BOTH),
        ("source;target;weight", "{a};{b};0,5", BOTH / 2),
        ("%%MatrixMarket matrix coordinate real general\n5 5 5", "{b} {a} 1", ONE_WAY),
    ],
)
def test_an_edge_lists_header_says_what_its_columns_are(header, pattern, wanted):
    assert_array_equal(links(rows(header, pattern), "g.txt"), wanted)


@pytest.mark.parametrize("header", ["Room1,Room2,Hall,Kitchen,Loft", "u,v,x,y,z"])
def test_a_matrix_whose_nodes_could_head_an_edge_list(header):
    assert_array_equal(links("\n".join([header, *(",".join(map(str, r)) for r in BOTH)])), BOTH)


def test_a_table_from_r_with_text_in_its_last_column():
    lines = [f'"{k}" "n{a}" "n{b}"' for k, (a, b) in enumerate(RING, 1)]
    names = [f"n{i}" for i in range(1, 6)]
    assert_array_equal(links("\n".join(['"from" "to"', *lines]), "g.txt", names=names), BOTH)


@pytest.mark.parametrize("text", ["1,2 kW\n" * 5, "u1,u2\n" + "1,NA\n" * 5, "u1,u2\n" + "1,\n" * 5])
def test_a_spoilt_last_column_is_no_remark(text):
    Path("b.csv").write_text(text)
    with pytest.raises(GraphlqrError, match="column 2"):
        read_system("p.npz", B="b.csv", nodes=1)


def test_an_e_that_is_no_descriptor_and_one_that_is_passed_over():
    scipy.io.savemat(
        "m.mat", {"A": A, "B": np.eye(5), "S": BOTH, "e": {"x": 1.0}, "p": {"A": A, "E": A}}
    )
    with pytest.warns(GraphlqrWarning, match="not used from m.mat: e"):
        assert_array_equal(read_system("m.mat").A, A)
    with pytest.warns(GraphlqrWarning, match="system.E=m.mat:p.E"):
        read_system(A="m.mat:p.A", B="m.mat:B", S=BOTH)


def test_directions_row_by_row_in_a_data_frame():
    frame = pd.DataFrame({"Source": [0, 1], "Target": [1, 2], "Type": ["Directed", "Undirected"]})
    S = make_system(A[:3, :3], np.eye(3), graph=frame, support="adjacency").S
    assert_array_equal(S, [[0, 0, 0], [1, 0, 1], [0, 1, 0]])


def test_named_edges_with_decimal_commas_and_no_header():
    assert_array_equal(
        links(rows("", "n{a};n{b};0,5"), names=[f"n{i}" for i in range(1, 6)]), BOTH / 2
    )


def test_a_counting_first_column_with_no_header_is_pointed_out():
    with pytest.warns(GraphlqrWarning, match="id,source,target"):
        links("1,3,5\n2,4,1\n3,5,2\n4,1,3\n5,2,4")


def test_the_graphs_that_networkx_and_graph_libraries_write():
    graph = nx.Graph()
    graph.add_nodes_from(range(1, 6))
    graph.add_edges_from(RING)
    nx.write_edgelist(graph, "plain.edgelist")
    np.save("columns.npy", np.array(RING).T)
    for name in ("plain.edgelist", "columns.npy"):
        assert_array_equal(links(None, name), BOTH)
    nx.set_edge_attributes(graph, "red, {or blue}", "colour")
    nx.set_edge_attributes(graph, np.float64(0.25), "weight")
    nx.write_edgelist(graph, "weighted.edgelist")
    nx.set_edge_attributes(graph, 0.25, "weight")
    nx.write_gml(graph, "g.gml")
    shutil.copy("g.gml", "gml.txt")
    for name in ("weighted.edgelist", "g.gml", "gml.txt"):
        assert_array_equal(links(None, name), BOTH / 4)


def test_labels_in_the_last_column_and_remarks():
    pd.DataFrame(A).assign(name=list("vwxyz")).to_csv("a.csv", index=False, header=False)
    system = read_system("p.npz", A="a.csv", graph=BOTH)
    assert_array_equal(system.A, A)
    assert system.names == tuple("vwxyz")
    lines = [",".join(map(str, row)) for row in A]
    lines[1] += ",measured in May"
    Path("a.csv").write_text("\n".join(lines))
    with pytest.warns(GraphlqrWarning, match="column 6 holds no number"):
        assert_array_equal(read_system("p.npz", A="a.csv", graph=BOTH).A, A)


def test_a_workbook_that_explains_itself():
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame(["Rev. 3"]).to_excel(book, sheet_name="Read me", index=False, header=False)
        pd.DataFrame(BOTH).to_excel(book, sheet_name="Sheet2", index=False, header=False)
    assert_array_equal(links(None, "book.xlsx"), BOTH)


def test_the_fields_of_nested_structs():
    model = {"A": sp.csc_array(A), "B": np.eye(5), "adj": BOTH}
    scipy.io.savemat("one.mat", {"plant": model})
    scipy.io.savemat("two.mat", {"work": {"old": model | {"A": A / 2}, "new": model}})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file.create_group("plant").attrs["MATLAB_class"] = np.bytes_("struct")
        for name, matrix in model.items():
            file[f"plant/{name}"] = dense(matrix).T
    with open("new.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for name in ("one.mat", "new.mat"):
        assert_array_equal(dense(read_system(name).A), A)
        assert_array_equal(dense(read_system(A=f"{name}:plant.A", B=1.0 * np.eye(5), S=BOTH).A), A)
    with pytest.raises(GraphlqrError, match=r"work\.old\.A and work\.new\.A could each be A"):
        read_system("two.mat")
    with pytest.warns(GraphlqrWarning, match=r"not used .*work\.new\.A"):
        assert_array_equal(dense(read_system("two.mat", A="work.old.A").A), A / 2)


def test_matlabs_ascii_files():
    np.savetxt("a.mat", A, "%15.7e")
    assert_allclose(read_system("p.npz", A="a.mat", S=BOTH).A, A)


@needs_octave
def test_what_octave_saves_by_default():
    case = read_case("case9")
    tables = {"baseMVA": 100.0, "bus": case.bus, "gen": case.gen, "branch": case.branch}
    scipy.io.savemat("given.mat", {"A": A, "W": BOTH, "mpc": tables})
    octave(
        "load given.mat; p.A = sparse(A); p.B = eye(5); p.adj = W > 0; p.Q = 1:5; p.R = int32(2);"
        "p.names = {'a', 'b b', 'c', 'd', 'e'}; save plant.mat p; save a.txt A; save case.mat mpc"
    )
    system = read_system("plant.mat", support="adjacency")
    for found, wanted in zip(
        system.matrices(), (BOTH, A, np.eye(5), np.diag(range(1, 6)), 2 * np.eye(5)), strict=True
    ):
        assert_allclose(dense(found), wanted)
    assert system.names[1] == "b b"
    assert_allclose(read_system("p.npz", A="a.txt", S=BOTH).A, A)
    assert_allclose(graphlqr.grid("case.mat").A, graphlqr.grid("case9").A)


@needs_octave
def test_octave_reads_our_names_whole():
    names = ["Zürich", "Genève", "東京", "d", "e"]
    run = quick("run", system=make_system(A, np.eye(5), graph=BOTH, names=names), controller="gf")
    path = graphlqr.export(run, "mat").path
    octave(f"load {path}; f = fopen('names', 'w'); fputs(f, strjoin(node_names, ',')); fclose(f);")
    assert Path("names").read_text("utf-8") == ",".join(names)
    assert [name.item() for name in scipy.io.loadmat(path)["node_names"].flat] == names


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("coupled", [2, 6])
def test_a_descriptor_matrix_in_awkward_units(form, coupled):
    rng, units = np.random.default_rng(0), 10.0 ** np.arange(-6, 6, 2)
    E = np.kron(np.eye(6 // coupled), np.eye(coupled) + 0.2 * rng.random((coupled,) * 2))
    a, b, d = 0.1 * rng.random((6, 6)) - np.eye(6), np.eye(6), rng.random((6, 1))
    wanted = scipy.linalg.expm(0.1 * np.pad(np.linalg.solve(E, np.c_[a, b, d]), ((0, 7), (0, 0))))
    given = {"E": E / units, "A": a / units, "B": b, "disturbance": d}
    given = {name: form(units[::-1, None] * matrix) for name, matrix in given.items()}
    scipy.io.savemat("d.mat", given | {"adj": 1 - np.eye(6), "Q": units**-2})
    system = read_system("d.mat", dt=0.1)
    found = np.c_[dense(system.A) * units, dense(system.B), system.disturbance] / units[:, None]
    assert_allclose(found, wanted[:6], atol=1e-13)
    assert system.is_dense == (form is np.array)


@pytest.mark.parametrize(
    ("E", "reason"),
    [
        (np.diag([1.0, 1, 0, 1, 1]), "row 3"),
        (np.ones((5, 5)), "depend"),
        (1 + 1e-14 * A, "condition|depend"),
    ],
)
def test_a_singular_descriptor_matrix_is_refused(E, reason):
    with pytest.raises(GraphlqrError, match=f"E is singular.*({reason})"):
        make_system(A, np.eye(5), E=E, S=BOTH)


def test_roles_are_told_and_an_entry_can_be_dropped():
    factor = np.triu(np.ones((5, 5)))
    scipy.io.savemat("slicot.mat", {"A": A, "B": np.eye(5), "S": factor, "R": factor, "adj": BOTH})
    with pytest.warns(GraphlqrWarning) as said:
        assert_array_equal(read_system("slicot.mat", support="adjacency").R, np.eye(5))
    assert "Gramians' factors" in str(said[0].message)
    np.savez("q.npz", A=A, B=np.eye(5), S=BOTH, R=-np.eye(5))
    with pytest.raises(GraphlqrError, match=r"R must be positive.*R as the input weight.*ignore"):
        read_system("q.npz")
    run = quick(
        "run", system={"name": "file", "path": "q.npz", "ignore": ["R"]}, controller="optim"
    )
    assert "A, B, S as the support;" in run.notes[0]


def test_generators_with_no_real_rating_or_with_further_columns():
    case = read_case("case9")
    gen = np.where(np.arange(case.gen.shape[1]) == 8, 1e9, case.gen)
    scipy.io.savemat(
        "n.mat", {"baseMVA": 100.0, "bus": case.bus, "gen": gen, "branch": case.branch}
    )
    with pytest.raises(GraphlqrError, match=r"Pmax is 1e\+09 for 3.*system\.rating=mbase"):
        graphlqr.grid("n.mat")
    Path("plain.csv").write_text("bus,H,rating\n30,4,1000")
    Path("sheet.csv").write_text("Bus ID,Fuel price,Inertia MJ/MW,Base MVA\n30,2.5,4,1000")
    with pytest.warns(GraphlqrWarning, match="not used: 'Fuel price'. "):
        found = graphlqr.grid(machines="sheet.csv")
    assert_array_equal(found.A, graphlqr.grid(machines="plain.csv").A)


def test_a_controller_that_was_made_float32():
    run = quick("run", system=make_system(A, np.eye(5), graph=BOTH, Q=np.arange(1, 6) / 3))
    x, exact, rounded = np.ones((1, 5)), run.controller(), run.controller().float()
    with pytest.raises(GraphlqrError, match=r"\.double\(\)"):
        graphlqr.simulate(rounded, run.system(), x)
    assert all(map(torch.equal, rounded.double().buffers(), exact.buffers()))
