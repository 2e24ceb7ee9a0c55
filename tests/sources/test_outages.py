"""A grid with a line out of service, against the same case edited by hand."""

import json
from pathlib import Path

import numpy as np
import pytest

import graphlqr
from graphlqr.components import complete
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.sources.outages import line_names

# From, to, reactance, tap and status. Machines are at buses 1, 2 and 3, and 9 hangs on bus 3.
BRANCHES = [
    (1, 2, 0.05, 0, 1),
    (2, 3, 0.1, 0, 1),
    (3, 2, 0.2, 0, 1),
    (1, 3, 0.4, 1.0, 1),
    (3, 9, 0.1, 0, 1),
    (1, 9, 0.1, 0, 0),
]


@pytest.fixture
def case(tmp_path):
    buses = "; ".join(f"{bus} 2 0 0 0 0 1 1 0 230 1 1.1 0.9" for bus in (1, 2, 3, 9))
    machines = "; ".join(f"{bus} 0 0 0 0 1 100 1 100 0" for bus in (1, 2, 3))
    branches = "; ".join(f"{a} {b} 0 {x} 0 0 0 0 {tap} 0 {on}" for a, b, x, tap, on in BRANCHES)
    (path := tmp_path / "mine.m").write_text(
        "function mpc = mine\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        f"mpc.bus = [{buses}];\nmpc.gen = [{machines}];\nmpc.branch = [{branches}];\n"
    )
    return str(path)


def test_the_lines_of_a_grid_leave_out_transformers_and_open_branches(case):
    names = line_names(complete("system", {"name": "grid", "case": case}))
    assert names == ["1-2", "2-3_branch2", "3-2_branch3", "3-9"]


@pytest.mark.parametrize(("outage", "row"), [("1-2", 0), ("3-2_branch3", 2), ("1-3", 3)])
def test_an_outage_changes_the_coupling_and_keeps_the_graph(case, outage, row):
    Y = np.zeros((3, 3))
    for start, end, x, _, _ in BRANCHES[:row] + BRANCHES[row + 1 : 4]:
        across = np.eye(3)[start - 1] - np.eye(3)[end - 1]
        Y += np.outer(across, across) / x
    L = 4 * np.eye(3) - 16 * np.linalg.inv(Y + 4 * np.eye(3))
    intact, opened = (graphlqr.grid(case, neighbours=1, outage=each) for each in (None, outage))
    assert opened.continuous.A[1::2, ::2] == pytest.approx(-0.1 * L / (10 / 377))
    assert np.array_equal(opened.S, intact.S)
    assert opened.names == intact.names


def test_the_sparse_step_has_the_outage_too(case):
    exact, sparse = (graphlqr.grid(case, outage="1-2", step=step) for step in ("exact", "sparse"))
    assert sparse.A @ np.eye(6) == pytest.approx(exact.A, abs=1e-3)


@pytest.mark.parametrize(
    ("outage", "kind", "message"),
    [
        ("3-9", NoSolution, "without 3-9 is in islands: nothing else joins bus 3 to bus 9"),
        ("1-9", GraphlqrError, "out of service already"),
        ("2-3", GraphlqrError, "names no branch.*2-3_branch2"),
    ],
)
def test_a_wrong_name_is_told_apart_from_an_outage_with_no_solution(case, outage, kind, message):
    with pytest.raises(GraphlqrError, match=message) as caught:
        graphlqr.grid(case, outage=outage)
    assert caught.type is kind


def test_other_sources_have_no_lines():
    with pytest.raises(GraphlqrError, match="system=platoon has no lines"):
        line_names(complete("system", "platoon"))


def kundur_with(folder, line, **changes):
    import andes

    tables = json.loads(Path(andes.get_case("kundur/kundur_full.json")).read_text())
    next(row for row in tables["Line"] if row["idx"] == line).update(changes)
    (path := folder / "mine.json").write_text(json.dumps(tables))
    return str(path)


@pytest.mark.integration
def test_an_andes_outage_is_the_case_without_that_line(tmp_path):
    edited = kundur_with(tmp_path, "Line_8", u=0)
    intact, by_hand = graphlqr.andes_grid(neighbours=1), graphlqr.andes_grid(edited)
    opened = graphlqr.andes_grid(neighbours=1, outage="Line_8")
    assert pytest.approx(by_hand.continuous.A, abs=1e-6) == opened.continuous.A
    assert np.abs(opened.continuous.A - intact.continuous.A).max() > 0.1
    for part in ("S", "Q", "R", "state_names", "state_nodes", "input_sizes", "output_sizes"):
        assert np.array_equal(getattr(opened, part), getattr(intact, part))
    names = line_names({"name": "andes", "case": edited})
    assert names == [f"Line_{number}" for number in range(11) if number != 8]


@pytest.mark.integration
def test_an_andes_outage_may_have_no_solution(tmp_path):
    with pytest.raises(NoSolution, match="without Line_12 is in islands"):
        graphlqr.andes_grid(outage="Line_12")
    # The weakened Line_3 is then all that carries the power of two machines.
    with pytest.raises(NoSolution, match=r"power flow of mine\.json without Line_2 does not"):
        graphlqr.andes_grid(kundur_with(tmp_path, "Line_3", x=0.5), outage="Line_2")


@pytest.mark.integration
def test_the_transformers_of_a_raw_case_are_not_lines():
    import andes

    raw, dyr = (andes.get_case(f"kundur/{name}") for name in ("kundur.raw", "kundur_full.dyr"))
    names = line_names({"name": "andes", "case": raw, "dynamics": dyr})
    assert names == [f"Line_{number}" for number in range(1, 12)]
