import networkx as nx
import numpy as np
import pytest
import scipy.io
from builders import keywords_of, unlike

from graphlqr import GraphlqrError, GraphlqrWarning, make_system
from graphlqr.sources import examples
from graphlqr.sources.files.system import file

pytestmark = pytest.mark.filterwarnings("error")

A, B = 0.5 * np.eye(4) + 0.1 * np.eye(4, k=1), np.eye(4)[:, [0, 3]]
PATH = np.eye(3, k=1) + np.eye(3, k=-1)


@pytest.mark.parametrize(
    "options",
    [
        {"S": PATH, "state_nodes": [0, 0, 1, 2], "input_nodes": range(0, 3, 2)},
        {"S": PATH, "state_nodes": np.array([[1.0, 1, 2, 3]]), "input_nodes": [1, 3]},
        {"graph": nx.path_graph("pqr"), "state_nodes": list("ppqR"), "input_nodes": ["p", "r"]},
        {"graph": [("q", "p"), ("q", "r")], "state_nodes": list("ppqr"), "input_nodes": ["p", "r"]},
        {"S": PATH, "names": [30, 2, 1], "state_nodes": [30, 30, 2, 1], "input_nodes": [30, 1]},
    ],
)
def test_owners_go_by_index_or_by_name(options):
    system = make_system(A, B, **options)
    assert system.state_nodes.tolist() == [0, 0, 1, 2] and system.input_nodes.tolist() == [0, 2]
    assert np.array_equal(system.S != 0, PATH != 0) and (system.states, system.inputs) == (2, 1)


def test_with_no_graph_the_owners_give_the_nodes():
    with pytest.warns(GraphlqrWarning, match="block pattern of A: 3 nodes, and 2 of 6"):
        system = make_system(A, B, state_nodes=list("ppqr"), input_nodes=["p", "r"])
    assert system.names == ("p", "q", "r") and np.array_equal(system.S, np.eye(3, k=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "4 states do not divide among the 3 nodes.*state_nodes"),
        ({"state_nodes": [0, 0, 1, 2]}, "2 inputs do not divide.*input_nodes"),
        ({"state_nodes": [0, 1]}, "each of the 4 states, but it has 2"),
        ({"state_nodes": [0, 0, 1, 3], "input_nodes": [0, 1]}, "from 0 to 3"),
        ({"state_nodes": [0, 0, 1, -1], "input_nodes": [0, 1]}, "from -1 to 1"),
        ({"state_nodes": [0, 0, 1, 1.5], "input_nodes": [0, 1]}, "'1.5' is not a number"),
        ({"state_nodes": list("ppqx"), "input_nodes": ["p", "q"], "names": "pqr"}, "'x' is not"),
        ({"state_nodes": "stacked"}, "by_quantity"),
        ({"state_nodes": [0, 0, 1, 2], "input_nodes": [0, 2], "Q": [1, 2]}, "4×4 for all 3"),
        ({"state_nodes": [0, 0, 1, 2], "input_nodes": [0, 2], "input_sizes": 0}, "positive"),
        ({"state_nodes": [0, 0, 1, 2], "input_nodes": [0, 2], "dt": 1, "period": 1}, "or period"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(GraphlqrError, match=message):
        make_system(A, B, S=PATH, **options)


def masses(count=6, force_on_both=False):
    """[all positions; all speeds]"""
    graph = nx.path_graph(count)
    zero, one = np.zeros((count, count)), np.eye(count)
    A = np.block([[zero, one], [-nx.laplacian_matrix(graph).toarray() - one, zero]])
    return {
        "A": A,
        "B": np.eye(2 * count) if force_on_both else np.vstack([zero, one]),
        "graph": graph,
    }


@pytest.mark.parametrize("force_on_both", [False, True])
@pytest.mark.parametrize("sampled", [False, True])
def test_states_stacked_by_quantity_are_noticed_and_cured(sampled, force_on_both):
    plant = masses(force_on_both=force_on_both) | {"dt": 0.1}
    owners = {"state_nodes": "by_quantity", "input_nodes": "by_quantity"}
    cured = make_system(**plant, **owners, Q=[3, 4], state_units=["m", "m/s"])
    assert cured.Q.diagonal().tolist() == [3] * 6 + [4] * 6 and cured.state_units[5:7] == (
        "m",
        "m/s",
    )
    if sampled:
        plant |= {"A": cured.A, "B": cured.B, "dt": None}
    with pytest.warns(GraphlqrWarning, match="wrong order.*state_nodes=by_quantity"):
        make_system(**plant)


@pytest.mark.parametrize("name", ["tanks", "building", "convoy", "microgrid", "load_frequency"])
def test_a_continuous_model_without_dt_is_noticed(name):
    plant = keywords_of(getattr(examples, name)()) | {"check_modes": False}
    with pytest.warns(GraphlqrWarning, match="continuous-time.*dt"):
        make_system(**plant | {"dt": None})
    assert make_system(**plant | {"dt": None, "period": 2}).period == 2
    sampled = make_system(**plant)
    make_system(**plant | {"A": sampled.A, "B": sampled.B, "dt": None})


def test_files_carry_owners_sizes_and_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant = unlike()
    x, u = plant["state_nodes"], plant["input_nodes"]
    arrays = {"A": plant["A"], "B": plant["B"], "S": np.eye(6, k=1) + np.eye(6, k=-1)}
    scipy.io.savemat("p.mat", arrays | {"state_nodes": x + 1, "inputNodes": u + 1, "period": 0.5})
    (tmp_path / "units.csv").write_text("K\n" * 4 + "m / s\n" * 5)
    (tmp_path / "sizes.csv").write_text("1,5;2;3;4;5\n")
    system = file("p.mat", state_units="units.csv", input_sizes="sizes.csv", state_sizes=2.0)
    assert np.array_equal(system.state_nodes, x) and np.array_equal(system.input_nodes, u)
    assert system.state_units[3:5] == ("K", "m / s") and system.period == 0.5
    assert system.input_sizes.tolist() == [1.5, 2, 3, 4, 5] and set(system.state_sizes) == {2}
    np.savez("q.npz", **arrays)
    listed = file("q.npz", state_nodes=list(map(str, x)), input_nodes=list(u))
    assert np.array_equal(listed.state_nodes, x)
