import importlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.matpower import BR_X, PMAX, packaged_cases, read_case
from graphlqr.sources.files.matpower_expression import evaluate

CASE = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    30 3 0 0 0 0 1 1 0 20 1 1.1 0.9;
    7  2 0 0 0 0 1 1 0 20 1 1.1 0.9;  % the mill's bus [old 8]
];
mpc.gen = [30 0 0 0 0 1 100 1 200 0; 7, 0, 0, 0, 0, 1, 100, 1, ... continued
    50, 0];
mpc.branch = [
    30 7 0.1 0.4 0 0 0 0 0 0 1
    30 7 0.1 0.8 0 0 0 0 0 0 1
];
mpc.bus_name = {'100% ]; x'; 'it''s'};
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "tiny.m").write_bytes(text.encode(encoding))
        return read_case(tmp_path / "tiny.m")

    return read


def tables(case):
    return {"baseMVA": case.base_mva, "bus": case.bus, "gen": case.gen, "branch": case.branch}


def assert_same(case, other):
    for name, table in tables(case).items():
        assert_array_equal(table, tables(other)[name])


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case39", "case57", "case118"])
def test_tables_match_pypower(name):
    theirs = getattr(importlib.import_module(f"pypower.{name}"), name)()
    case = read_case(name)
    assert case.base_mva == theirs["baseMVA"]
    assert_allclose(case.bus[:, :6], theirs["bus"][:, :6])
    assert_allclose(case.gen[:, :10], theirs["gen"][:, :10])
    # The two packages differ in line ratings, and in writing a nominal tap as 0 or 1.
    assert_allclose(case.branch[:, :5], theirs["branch"][:, :5])
    taps = [np.where(t[:, 8] == 0, 1, t[:, 8]) for t in (case.branch, theirs["branch"])]
    assert_allclose(*taps)


def test_cases_that_convert_their_tables_in_code():
    feeder = read_case("case33bw")
    assert feeder.branch[0, BR_X] == pytest.approx(0.0470 / (12.66**2 / 10))
    assert feeder.bus[:, 2].sum() == pytest.approx(3.715)
    loads = read_case("case141").bus[:, 2:4].sum(axis=0)
    assert loads[0] / np.hypot(*loads) == pytest.approx(0.85)
    assert read_case("case533mt_hi").bus[1, 9] == pytest.approx(12 / 3**0.5)


def test_every_small_packaged_case_is_read():
    small = [path for path in packaged_cases().values() if path.stat().st_size < 50_000]
    assert len(small) > 40
    for path in small:
        case = read_case(path)
        assert len(case.branch) >= len(case.bus) - len(case.gen)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", [-4]),
        ("2^3^2", [64]),
        ("2^-1*4", [2]),
        ("8/2/2 - 1 - 1", [0]),
        ("[1 -2]", [1, -2]),
        ("[1 - 2, 1- 2 3 * 2]", [-1, -1, 6]),
        ("1./[2 4]", [0.5, 0.25]),
        ("1d2 + .5", [100.5]),
        ("(1 < 2) + (2 > 1)", [2]),
        ("~1 | 1 & 0", [0]),
    ],
)
def test_arithmetic_follows_matlab(text, value):
    assert_allclose(evaluate(text, {}), [value])


@pytest.mark.parametrize(
    ("code", "reactances"),
    [
        ("", [0.4, 0.8]),
        ("define_constants; mpc.branch(:, BR_X) = mpc.branch(:, BR_X) / 4;", [0.1, 0.2]),
        ("[~, ~, R, X] = idx_brch;\nmpc.branch(end, [R X]) = [1 2];", [0.4, 2]),
        ("mpc.branch(mpc.branch(:, 4) > 0.5, 3:4) = 3;", [0.4, 3]),
        ("k = find(mpc.branch(:, 4) < 0.5); mpc.branch(k, :) = [];", [0.8]),
        ("old = mpc.branch; mpc.branch(1, 4) = 9; mpc.branch = old;", [0.4, 0.8]),
        ("if 0\n for k = 1:2\n mystery\n end\nelseif 1, mpc.branch(1, 4) = 5; end", [5, 0.8]),
        ("if 1, a = 1; else a = 2; end\nmpc.branch(1, 4) = a;", [1, 0.8]),
        ("%{\nmpc.branch(1, 4) = 5;\n%}", [0.4, 0.8]),
        ("return\nmpc.branch(1, 4) = 5;", [0.4, 0.8]),
        ("end\nfunction mpc = other\nmpc.branch(1, 4) = 5;", [0.4, 0.8]),
        ("mpc.gencost = costs(mpc);", [0.4, 0.8]),
    ],
)
def test_code_below_the_tables_is_applied(read, code, reactances):
    assert_allclose(read(CASE + code).branch[:, BR_X], reactances)


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("mpc = scale_load(2, mpc);", "one by one"),
        ("mpc(1).baseMVA = 10;", "one by one"),
        ("mpc.('baseMVA') = 10;", "only assignments"),
        ("for k = 1:2, mpc.branch(k, 4) = 1; end", "only assignments"),
        ("z = base(mpc); mpc.branch(:, 4) = z;", "z is unknown, because on line 15, base"),
        ("mpc.branch(:, 4) = mpc.branch(:, 4)';", "not supported"),
        ("mpc.branch(:, 4) = 1 / mpc.branch(:, 4);", "matrix operation"),
        ("mpc.branch(3, 4) = 1;", "from 1 to 2"),
        ("mpc.branch(:, 4) = [1 2 3];", "differ in size"),
        ("mpc.baseMVA *= 2;", "only assignments"),
        ("mpc.baseMVA = sqrt(-1);", "cannot be computed"),
        ("if nargin, mpc.baseMVA = 1; end", "nargin"),
        ("shown = evalc('mpc.baseMVA = 1');", "evalc"),
        ("convert_units", "only assignments"),
    ],
)
def test_code_that_cannot_be_followed_is_refused_with_its_line(read, code, reason):
    with pytest.raises(GraphlqrError, match=f"line 15: .*{reason}"):
        read(CASE + code)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (CASE[: CASE.index("0.8")], "opened on line 10 never closes"),
        (CASE[: CASE.index("mpc.branch")], "does not define branch"),
        (CASE.replace("0.8 0 ", "0.8 "), "row 2 has 10 entries"),
        (CASE.replace(" 0 0 1\n", "\n"), "first 11 columns"),
        (CASE.replace("7  2", "30 2"), "bus 30 more than once"),
        (CASE.replace("30 7 0.1 0.8", "30 8 0.1 0.8"), "row 2 of branch names bus 8"),
        (CASE.replace("100 1 200", "100 NaN 200"), "GEN_STATUS = nan"),
        (CASE.replace("= 100;", "= 0;"), "baseMVA must be"),
        (CASE + "mpc.bus3p = [1 2];", "three-phase"),
        ("", "empty"),
    ],
)
def test_broken_cases_are_refused(read, text, reason):
    with pytest.raises(GraphlqrError, match=reason):
        read(text)


def test_other_ways_to_write_a_case(read):
    case = read(CASE)
    assert_array_equal(case.gen[:, PMAX], [200, 50])
    assert_same(case, read(CASE.replace("\n", "\r\n"), "utf-16"))
    assert_same(case, read(CASE.replace("mill", "Mühle"), "cp1252"))
    assert_same(case, read(CASE.replace("mpc", "net")))
    first_version = CASE.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch]")
    assert_same(case, read(first_version))


def test_mat_files(tmp_path):
    case, path = read_case("case9"), tmp_path / "case.mat"
    for content in ({"mpc": tables(case)}, {"net": tables(case), "note": "x"}, tables(case)):
        scipy.io.savemat(path, content)
        assert_same(case, read_case(path))
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(GraphlqrError, match="cut short"):
        read_case(path)
    scipy.io.savemat(path, {"before": tables(case), "after": tables(case)})
    with pytest.raises(GraphlqrError, match="several cases"):
        read_case(path)


def test_mat_v73_is_transposed(tmp_path):
    case, path = read_case("case9"), tmp_path / "case.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, table in tables(case).items():
            file[f"mpc/{name}"] = np.atleast_2d(table).T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_same(case, read_case(path))


def test_names_and_paths():
    assert_same(read_case("case_rts_gmlc"), read_case("case_RTS_GMLC"))
    with pytest.raises(GraphlqrError, match=r"try .*case118"):
        read_case("case181")
    with pytest.raises(GraphlqrError, match="does not exist"):
        read_case("nowhere/case9.m")
