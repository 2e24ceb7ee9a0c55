"""The linear model against ANDES's own eigenvalues and simulation, and what is refused."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import andes
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning
from graphlqr.sources.andes.case import find_case, read_case
from graphlqr.sources.andes.check import require_agreement, step_error
from graphlqr.sources.andes.linear import linearise
from graphlqr.sources.andes.model import _links
from graphlqr.sources.andes.simulator import Simulator

pytestmark = pytest.mark.integration


def started(case, measurements=("speed",), inputs=("exciter",), dynamics=None):
    return Simulator(find_case(case, dynamics), measurements, inputs)


def edited(folder, edit):
    tables = json.loads(Path(andes.get_case("kundur/kundur_full.json")).read_text())
    edit(tables)
    (path := folder / "mine.json").write_text(json.dumps(tables))
    return path


def test_the_modes_are_andess_own_but_for_the_common_angle():
    system, theirs = graphlqr.andes_grid("kundur"), started("kundur").system
    theirs.EIG.run()
    expected = np.array(sorted(theirs.EIG.mu, key=abs))
    found = np.linalg.eigvals(system.continuous.A)
    distances = np.abs(found[:, None] - expected)
    assert distances.min(axis=1).max() < 1e-5
    # Each exciter's lead cancels its lag of 1 s, so that state acts on nothing.
    assert expected[distances.min(axis=0) > 1e-5] == pytest.approx([0, -1, -1, -1, -1], abs=1e-6)
    assert system.output_owners.tolist() == system.input_owners.tolist() == [0, 1, 2, 3]
    assert sorted(np.bincount(system.state_owners)) == [11, 12, 12, 12]


@pytest.mark.parametrize("kind", ["exciter", "governor"])
def test_a_raw_case_follows_the_nonlinear_step_in_every_measurement(kind):
    raw, dyr = (andes.get_case(f"kundur/{name}") for name in ("kundur.raw", "kundur_full.dyr"))
    grid = started(raw, ["speed", "power", "reactive", "voltage"], [kind], dyr)
    assert step_error(grid, linearise(grid)) < 0.01


def test_a_json_case_keeps_its_names_in_any_unicode_encoding(tmp_path):
    path = edited(tmp_path, lambda tables: tables["Bus"][0].update(name="Zürich"))
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(text, encoding=encoding)
        assert read_case(find_case(path))[0].Bus.name.v[0] == "Zürich"
    path.write_text(text, encoding="cp1252")
    with pytest.raises(GraphlqrError, match=r"line 1 of mine\.json is not UTF-8"):
        read_case(find_case(path))


def test_stabilisers_with_no_time_constants_are_linearised():
    grid = started("ieee39")
    linear = linearise(grid)
    assert np.linalg.eigvals(linear.A).real.max() < 0 and step_error(grid, linear) < 0.01


@pytest.mark.parametrize("case", ["ieee14_exac1", "ieee14_pvd1"])
def test_no_warning_of_numpy_comes_out_of_a_sound_case(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grid = started(case)
        assert np.isfinite(linearise(grid).A).all()
        assert grid.advance(np.zeros(len(grid.actuators)), 0.02, 0.01) is None
    assert not caught


def test_a_governors_input_is_power_on_the_machines_rating():
    grid = started("kundur", ["speed", "power"], ["governor"])
    linear = linearise(grid)
    speed, power = (linear.C @ np.linalg.solve(-linear.A, linear.B))[:2, 0]
    # The case's droop is 5%, and its machines have no friction.
    assert power == pytest.approx(1 - speed / (2 * np.pi * 60) / 0.05, rel=1e-6)


def test_a_wrong_linearisation_is_refused():
    grid = started("kundur")
    linear = linearise(grid)
    with pytest.raises(GraphlqrError, match=r"off by (9|10)\.\d%"):
        require_agreement(grid, linear._replace(B=1.1 * linear.B), 0.05)


def test_a_limiter_that_binds_at_rest_is_refused(tmp_path):
    def edit(tables):
        # The first machine gives 7.268 p.u. on a rating of 9.
        tables["TGOV1"][0] |= {"VMAX": 0.8076, "VMIN": 0.8075}

    with pytest.raises(GraphlqrError, match=r"off by .* limiter"):
        graphlqr.andes_grid(edited(tmp_path, edit), inputs="governor")


def test_a_limit_that_andes_moves_is_reported(tmp_path):
    grid = started(edited(tmp_path, lambda tables: tables["TGOV1"][0].update(VMAX=0.5)))
    assert grid.remarks == ["ANDES widened limits to hold the operating point: VMAX of 1"]


def test_a_machine_may_have_no_exciter(tmp_path):
    system = graphlqr.andes_grid(edited(tmp_path, lambda tables: tables["EXDC2"].pop(1)))
    assert system.input_owners.tolist() == [0, 2, 3] and system.outputs == 4


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_case_sets_its_loads_but_not_how_andes_runs(tmp_path, suffix):
    rows = [
        {"section": "PQ", "key": "p2p", "value": 0.25},
        {"section": "PQ", "key": "p2z", "value": 0.75},
        {"section": "Runtime", "key": "save_stats", "value": 1},
    ]
    path = edited(tmp_path, lambda tables: tables.update(_config=rows))
    if suffix == "xlsx":
        with pd.ExcelWriter(tmp_path / "mine.xlsx") as book:
            for name, table in json.loads(path.read_text()).items():
                pd.DataFrame(table).to_excel(book, sheet_name=name, index=False)
    with pytest.warns(GraphlqrWarning, match="Runtime.save_stats"):
        graphlqr.andes_grid(path.with_suffix(f".{suffix}"))
    system = read_case(find_case(path.with_suffix(f".{suffix}"))).system
    assert system.PQ.config.p2p == 0.25 and not system.runtime.save_stats


SERIES = {"path": "other.csv", "sheet": "a", "fields": "p", "model": "PQ", "dev": 1, "dests": "p0"}


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda tables: tables.update(TimeSeries=[SERIES]), "opens other files"),
        (lambda tables: tables.update(EXDC9=[{"syn": 1}]), "EXDC9"),
        (lambda tables: tables["GENROU"][0].update(Xd=1.0), "unrecognized field 'Xd'"),
        (lambda tables: tables["GENROU"][0].update(M="open('ran', 'w')"), "not a case"),
        (lambda tables: tables.pop("EXDC2"), "working exciter"),
        (lambda tables: tables["PQ"][0].update(p0=500.0), "power flow"),
        (lambda tables: tables["TGOV1"][0].update(VMIN=2.0), "does not start at rest"),
        (lambda tables: tables["GENROU"][2].update(xl=0.3), "GENROU 3 is not finite"),
        (lambda tables: tables["TGOV1"][1].update(R=0), "TGOV1 2 is not finite"),
        (lambda tables: tables.clear(), "no synchronous machine"),
    ],
)
def test_a_bad_case_is_refused_with_its_cause(tmp_path, monkeypatch, edit, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(GraphlqrError, match=cause):
        graphlqr.andes_grid(edited(tmp_path, edit))
    assert [path.name for path in tmp_path.iterdir()] == ["mine.json"]


def test_a_model_that_andes_lacks_is_not_dropped_from_a_dyr_file(tmp_path):
    text = Path(andes.get_case("kundur/kundur_full.dyr")).read_text()
    (dyr := tmp_path / "mine.dyr").write_text(text + "\n 1 'PSS9Z' 1 0.5 /\n")
    with pytest.raises(GraphlqrError, match="PSS9Z"):
        graphlqr.andes_grid(andes.get_case("kundur/kundur.raw"), dyr)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"case": "kundor"}, "no case called 'kundor'"),
        ({"case": "pert.py"}, "never loaded"),
        ({"case": "snapshot.pkl"}, "never loaded"),
        ({"case": "grid.raw"}, "needs its .dyr"),
        ({"case": "grid.raw", "dynamics": "pert.py"}, "not a .dyr"),
        ({"case": "absent.xlsx"}, "does not exist"),
        ({"measurements": ["angle"]}, "system.measurements must list"),
        ({"inputs": []}, "system.inputs must list"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(GraphlqrError, match=cause):
        graphlqr.andes_grid(**options)


def test_tight_clusters_are_still_joined_by_their_strongest_tie():
    coupling = np.kron(np.eye(2), np.full((3, 3), 10.0)) + 0.1
    coupling[2, 4] = coupling[4, 2] = 1
    links = _links(coupling, 2)
    assert connected_components(links)[0] == 1 and np.argwhere(links[:3, 3:]).tolist() == [[2, 1]]


def test_andes_is_imported_only_when_a_case_is_read():
    code = (
        "import sys; sys.modules['andes'] = None; import graphlqr; graphlqr.simulate_grid; "
        "graphlqr.andes_grid()"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "GraphlqrError" in error and "'andes' extra" in error
