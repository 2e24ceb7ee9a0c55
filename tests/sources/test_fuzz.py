"""Damaged files and senseless arguments end in a result or in our own error, and soon."""

import contextlib
import inspect
import random
import resource
import signal
from pathlib import Path

import numpy as np
import pytest

from graphlqr import GraphlqrError, make_system
from graphlqr.sources.files.contents import Reader
from graphlqr.sources.files.layout import graph_of, matrix_of, names_of
from graphlqr.sources.files.matpower import read_case
from graphlqr.sources.files.table import Table

pytestmark = pytest.mark.filterwarnings("ignore")

ROUNDS = 400
TABLES = [
    "Plant A\n,x1,x2,x3\nx1,1,0.5,0\nx2,0,1e-3,2\nx3,-1,0,1,a remark\n",
    'sep=;\nSource;Target;Type;Weight\na;"b; c";Directed;0,5\nb;a;Undirected;1,25\n',
    "# edges\n0 1 {'weight': 2.0}\n1 2 {}\n2 3 {}\n",
    "id\tu\tv\n1\t0\t1\n2\t1\t2\n3\t2\t0\n",
    "%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 0.5\n3 1 -1\n",
    "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n# name: A\n# type: matrix\n"
    "# rows: 2\n# columns: 2\n 1 2\n 3 4\n\n# name: B\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n"
    "# columns: 2\n1 1 5\n",
]
CASE = """function mpc = tiny
mpc.baseMVA = 100; % a comment
mpc.bus = [1 3 0 0 0 0 1 1 0 345 1 1.1 0.9; 2 2 0 0 0 0 1 1 0 345 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 100 1 250 10
  2 0 0 9 -9 1 100 1 300 10];
mpc.branch = [1, 2, 0, 5.76e-2, 0, 250, 250, 250, 0, 0, 1];
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch; names = {'a''b'; "c"};
v = mpc.bus(1, 10) * 1e3; k = find(mpc.gen(:, 9) > 2^8);
if v > 0 && ~isinf(v)
  mpc.branch(:, [BR_R BR_X]) = mpc.branch(1:end, [BR_R BR_X]) / (v^2 / ...
    sqrt(1e16));
else mpc.gen(k, :) = [];
end
"""
PIECES = [
    *"\n\r\t ,;:|\"'#%()[]{}=.-+*/^~\\\0é٣²",
    *("", "nan", "1e999", "-0", "9" * 30, "9" * 5000, "end", "if ", "...", "else ", "(:, :)"),
    *("(" * 3000, "-" * 3000, "[" * 500, "else " * 2000, " " * 5000, "a." * 3000, ",1" * 2000),
]


def mutated(rng, text):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 30, 1000])
        other = rng.randrange(len(text) + 1)
        piece = rng.choice([rng.choice(PIECES)] * 3 + [text[other : other + rng.randrange(60)]])
        text = text[:start] + piece + text[stop:]
    return text


@contextlib.contextmanager
def capped(given):
    """Five seconds of CPU time, and two gigabytes more than the process has."""

    def give_up(*_):
        raise KeyboardInterrupt

    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, give_up)
    if (size := Path("/proc/self/statm")).exists():
        held = int(size.read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**31, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, 5)
    try:
        yield
    except GraphlqrError:
        pass
    except BaseException as error:
        raise AssertionError(f"{error!r} for {given!r:.600}") from error
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parametrize("seed", range(len(TABLES)))
def test_tables(tmp_path, seed):
    rng, file, read = random.Random(seed), tmp_path / "table.txt", 0
    for _ in range(ROUNDS):
        file.write_text(text := mutated(rng, TABLES[seed]), "utf-8")
        for meaning in (matrix_of, graph_of, names_of):
            with capped(text):
                found = Reader().single(file, "s.A")
                read += (meaning(found) if isinstance(found, Table) else found) is not None
    assert 0 < read < 3 * ROUNDS


def test_matpower_scripts(tmp_path):
    rng, file, read = random.Random(0), tmp_path / "case.m", 0
    for _ in range(3 * ROUNDS):
        file.write_text(text := mutated(rng, CASE), "utf-8")
        with capped(text):
            read += read_case(file).base_mva > 0
    assert 0 < read < 3 * ROUNDS


def test_a_short_script_cannot_ask_for_a_huge_matrix(tmp_path):
    row = "[" + "1 " * 40_000 + "]"
    lines = [f"a = {row};", "b = find(a);", "mpc.bus = a + b;", "mpc.bus = b(b, a);"]
    for last in lines[2:]:
        (tmp_path / "case.m").write_text("\n".join([*lines[:2], last]))
        with capped(last), pytest.raises(GraphlqrError, match="entries"):
            read_case(tmp_path / "case.m")


@pytest.mark.parametrize("name", inspect.signature(make_system).parameters)
def test_any_argument_of_make_system(name):
    junk = [np.eye(3), np.ones((2, 2, 2)), "x", -1, 2.5, np.nan, {}, {"a": 1}, [], [[], [1]], print]
    junk += [[None] * 3, np.array(1.0), True, [0, "b", 2.5]]
    plant = {"A": np.eye(3) / 2, "B": np.eye(3), "graph": None if name == "S" else [(0, 1), (1, 2)]}
    plant |= {"C": np.eye(3)} if name.startswith("output") else {}
    for value in junk:
        with capped(value):
            assert make_system(**plant | {name: value}).order
