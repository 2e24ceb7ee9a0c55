import inspect
import tracemalloc

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from graphlqr.components import options_of, shipped
from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.numerics.linalg import dense, spectral_radius
from graphlqr.sources.files.matpower import read_case
from graphlqr.sources.grid.buses import network_of
from graphlqr.sources.grid.machines import machines_of, read_machine_table
from graphlqr.sources.grid.model import grid
from graphlqr.systems.riccati import finite_horizon_gains
from graphlqr.systems.storage import from_arrays, to_arrays

PAIR = [(1, 100), (2, 100)]


@pytest.fixture
def case_file(tmp_path):
    """Generators are (bus, Pmax[, status]) and branches (from, to, x[, tap, status])."""

    def write(generators, branches, isolated=()):
        bus = np.zeros((6, 13))
        bus[:, 0] = [40, 2, 1, 3, 4, 9]
        bus[:, 1] = np.where(np.isin(bus[:, 0], isolated), 4, 1)
        gen, branch = np.zeros((len(generators), 10)), np.zeros((len(branches), 11))
        gen[:, [0, 8, 7]] = [(*row, 1)[:3] for row in generators]
        gen[:, 6] = 100
        branch[:, [0, 1, 3, 8, 10]] = [(*row, 0, 1)[:5] for row in branches]
        mpc = {"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch}
        scipy.io.savemat(tmp_path / "case.mat", {"mpc": mpc})
        return tmp_path / "case.mat"

    return write


@pytest.fixture
def table(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "machines.csv").write_bytes(text.encode(encoding))
        return tmp_path / "machines.csv"

    return write


def step_matrix(system):
    return np.hstack([dense(system.A), dense(system.B)])


def frequencies(system):
    angles = np.angle(np.linalg.eigvals(dense(system.A)))
    return np.sort(angles[angles > 1e-4]) / (2 * np.pi * 0.05)


def test_the_config_lists_every_option_at_its_default():
    defaults = {name: p.default for name, p in inspect.signature(grid).parameters.items()}
    assert options_of("system", shipped("system", "grid")) == defaults


@pytest.mark.parametrize(
    ("case", "nodes", "modes", "open_loop"),
    [
        ("case39", 10, (1.06, 1.58), 53.0),
        ("case118", 54, (0.58, 1.94), 19.9),
        ("case300", 69, (0.38, 1.94), 19.7),
    ],
)
def test_reference_figures(case, nodes, modes, open_loop):
    system = grid(case)
    assert (system.nodes, system.states, system.inputs) == (nodes, 2, 1)
    assert_allclose(frequencies(system)[[0, -1]], modes, atol=0.005)
    free = best = system.Q
    for gain in finite_horizon_gains(system, 50)[::-1]:
        loop = system.A + system.B @ gain
        free = system.Q + system.A.T @ free @ system.A
        best = system.Q + gain.T @ gain + loop.T @ best @ loop
    assert np.trace(free) / np.trace(best) == pytest.approx(open_loop, abs=0.05)


def test_network_and_graph_match_a_dense_kron_reduction():
    case = read_case("case300")
    units = machines_of(case)
    buses, size = len(case.bus), len(units.bus)
    taps = np.where(case.branch[:, 8] == 0, 1, case.branch[:, 8])
    full = np.zeros((buses + size, buses + size))
    np.add.at(full, tuple(case.bus_rows(case.branch[:, :2]).T), 1 / (case.branch[:, 3] * taps))
    full[units.bus, buses + np.arange(size)] = units.rating / 0.25
    full = np.diag((full + full.T).sum(axis=1)) - full - full.T
    side = full[:buses, buses:]
    L = full[buses:, buses:] - side.T @ np.linalg.solve(full[:buses, :buses], side)
    assert_allclose(network_of(case, units).power(np.eye(size)), L, atol=1e-9)
    strongest = np.argsort(L / np.sqrt(np.outer(units.rating, units.rating)))[:, :3]
    links = np.zeros((size, size))
    np.put_along_axis(links, strongest, 1, axis=1)
    links = np.maximum(links, links.T)
    assert_allclose(grid("case300").S, links / np.linalg.norm(links, 2), atol=1e-9)


@pytest.mark.parametrize("step", ["exact", "sparse"])
@pytest.mark.parametrize(
    "branches",
    [
        pytest.param([(1, 2, 0.5)], id="one line"),
        pytest.param([(1, 2, 1.0), (2, 1, 1.0)], id="parallel"),
        pytest.param([(1, 2, 0.4, 1.25, 1)], id="tap"),
        pytest.param([(1, 40, 0.5), (40, 2, 0.0)], id="no reactance"),
        pytest.param([(1, 40, 0.7), (40, 2, -0.2)], id="series capacitor"),
        pytest.param([(1, 3, 0.2), (3, 40, -0.2), (40, 2, 0.5)], id="zero pivot"),
        pytest.param([(1, 2, 0.5), (1, 2, 0.1, 0, 0)], id="out of service"),
        pytest.param([(1, 2, 0.5), (1, 9, 0.1), (9, 2, 0.1)], id="isolated bus"),
        pytest.param([(1, 2, 0.5), (3, 4, 0.1), (1, 1, 0.1)], id="dead island and loop"),
    ],
)
def test_two_machines_swing_at_the_textbook_frequency(case_file, branches, step):
    generators = [*PAIR, (1, 100, 0), (2, 0), (9, 100)]
    system = grid(case_file(generators, branches, isolated=[9]), damping=0, step=step)
    assert system.names == ("bus1", "bus2")
    stiffness, mass = 1 / (0.25 + 0.5 + 0.25), 2 * 5 / 377
    assert_allclose(frequencies(system), np.sqrt(2 * stiffness / mass) / (2 * np.pi), rtol=1e-4)


def test_a_uniform_input_accelerates_the_grid_as_one_machine():
    system = grid("case39", damping=0, inertia=4, synchronous_speed=314, power_unit=0.2, dt=0.1)
    acceleration = 0.2 * 314 / (2 * 4)
    expected = [acceleration * 0.1**2 / 2 / 0.1, acceleration * 0.1]
    assert_allclose(system.B.sum(axis=1), np.tile(expected, 10))


def test_islands_are_kept_apart(case_file):
    path = case_file([*PAIR, (3, 100), (3, 50)], [(1, 2, 0.5)])
    with pytest.warns(GraphlqrWarning, match="2 islands"):
        system = grid(path)
    assert system.names == ("bus1", "bus2", "bus3_gen3", "bus3_gen4")
    assert_allclose(system.S, np.kron(np.eye(2), [[0, 1], [1, 0]]))
    assert_allclose(system.A[:4, 4:], 0)


@pytest.mark.parametrize(
    ("generators", "branches", "reason"),
    [
        (PAIR[:1], [(1, 2, 0.5)], "only one generator"),
        (PAIR, [(1, 3, 0.5)], "no branches in service join"),
        (PAIR, [(1, 2, -0.8)], "negative reactance"),
        (PAIR, [(1, 2, -0.5)], "negative reactance"),
        (PAIR, [(1, 2, 0.5), (1, 2, np.nan)], "row 2 of branch has x = nan"),
        ([(1, 100), (2, np.inf)], [(1, 2, 0.5)], "Pmax is inf .* row 2"),
    ],
)
def test_grids_without_a_model_are_refused(case_file, generators, branches, reason):
    with pytest.raises(GraphlqrError, match=reason):
        grid(case_file(generators, branches))


def test_both_cures_for_an_unlimited_generator(case_file, table):
    expected = grid(case_file(PAIR, [(1, 2, 0.5)])).A
    path = case_file([(1, 100), (2, np.inf)], [(1, 2, 0.5)])
    assert_allclose(grid(path, rating="mbase").A, expected)
    assert_allclose(grid(path, table("bus,rating\n2,100\n")).A, expected)


def test_a_table_overrides_only_what_it_gives(table):
    text = "Plant data\nBus;H (s);D;X'd [p.u.];Remarks\n3;3,5;;0,3;Süd\n1;;0;;Nord\n"
    units = machines_of(read_case("case9"), read_machine_table(table(text, "utf-16")), inertia=6)
    assert_array_equal(units.inertia, [6, 6, 3.5])
    assert_array_equal(units.damping, [0, 2, 2])
    assert_array_equal(units.reactance, [0.25, 0.25, 0.3])


def test_an_ambiguous_decimal_mark_has_to_be_named(table):
    path = table("bus;H\n1;3,125\n2;3,125\n3;3,125\n")
    with pytest.raises(GraphlqrError, match="decimal=comma"):
        grid("case9", path)
    assert_allclose(grid("case9", path, decimal="comma").A, grid("case9", inertia=3.125).A)


def test_a_workbook_acts_like_the_options(tmp_path):
    book = openpyxl.Workbook()
    for row in [("generator", "H", "D", "reactance"), *((n, 3, 1, 0.3) for n in (1, 2, 3))]:
        book.active.append(row)
    book.create_sheet("notes").append(["none"])
    book.save(tmp_path / "data.xlsx")
    expected = grid("case9", inertia=3, damping=1, reactance=0.3)
    assert_allclose(step_matrix(grid("case9", tmp_path / "data.xlsx:Sheet")), step_matrix(expected))


def test_ratings_add_and_remove_machines(case_file, table):
    path = case_file([*PAIR, (3, 0), (4, 100, 0)], [(1, 2, 0.5), (2, 3, 0.5)])
    with pytest.warns(GraphlqrWarning, match="line 4 has no effect"):
        system = grid(path, table("bus,rating\n1,0\n3,80\n4,50\n"))
    assert system.names == ("bus2", "bus3")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("bus,H\n2,4\n", "no generator at bus 2"),
        ("generator,H\n0,4\n", "no generator 0"),
        ("bus,generator,H\n3,1,4\n", "is at bus 1, not 3"),
        ("bus,H\n1,4\n1,5\n", "already given on line 2"),
        ("bus,rating\n1,400\n", "share this bus"),
        ("bus,H\n3,-4\n", "line 2, column 2: inertia must be"),
        ("bus,H\n3,four\n", "not a number"),
        ("bus,H\n,4\n", "names no bus"),
        ("bus,M\n3,4\n", "'M' is not a known column"),
        ("bus,x (ohm)\n3,4\n", "unit"),
        ("bus,H,inertia\n3,4,4\n", "two columns"),
        ("H,D\n3,4\n", "bus or generator"),
        ("3,4\n4,4\n", "a header"),
    ],
)
def test_unclear_tables_are_refused(table, text, reason):
    with pytest.raises(GraphlqrError, match=reason):
        grid("case5", table(text))


@pytest.mark.parametrize("case", ["case24_ieee_rts", "case118", "case300"])
def test_the_sparse_step_is_the_pade_approximant_of_the_exact_one(case):
    exact, sparse = (step_matrix(grid(case, step=step)) for step in ("exact", "sparse"))
    assert np.linalg.norm(sparse - exact, 2) < 2e-4 * np.linalg.norm(exact, 2)
    identity = np.eye(exact.shape[1])
    Z = scipy.linalg.logm(np.vstack([exact, identity[len(exact) :]])).real
    pade = np.linalg.solve(identity - Z / 2 + Z @ Z / 12, identity + Z / 2 + Z @ Z / 12)
    assert_allclose(sparse, pade[: len(exact)], atol=1e-8)


def test_the_sparse_step_has_order_four():
    errors = []
    for steps in (20, 40, 80):
        systems = (grid(dt=1 / steps, step=step) for step in ("exact", "sparse"))
        exact, sparse = (np.linalg.matrix_power(dense(s.A), steps) for s in systems)
        errors.append(np.linalg.norm(sparse - exact, 2))
    assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.05)


@pytest.mark.parametrize("dt", [0.5, 20.0])
def test_a_long_sparse_step_warns_but_stays_stable(dt):
    with pytest.warns(GraphlqrWarning, match="system.dt"):
        system = grid("case118", dt=dt, step="sparse")
    assert spectral_radius(dense(system.A)) < 1 + 1e-9


def test_the_circuit_transposes_and_is_stored():
    system = grid("case118", step="sparse")
    expected, circuit = step_matrix(system), system.circuit
    assert sp.triu(circuit.weights).nnz == 0
    transposed = dense(circuit.transposed().block(0, system.order))
    assert_allclose(transposed[::-1, ::-1], expected.T, atol=1e-12)
    restored = from_arrays(to_arrays(system))
    assert_array_equal(step_matrix(restored), expected)
    assert restored.names == system.names
    assert_array_equal(restored.S.toarray(), grid("case118").S)


def test_a_large_grid_is_sparse_and_accurate_in_single_precision():
    system = grid("case_ACTIVSg2000")
    assert system.nodes == 430
    assert all(isinstance(matrix, sp.csr_array) for matrix in (system.S, system.Q, system.R))
    weights = system.circuit.weights
    assert weights.nnz < 60_000
    wires = np.zeros(weights.shape[0], np.float32)
    wires[:1290] = np.random.default_rng(0).standard_normal(1290)
    expected = system.circuit.block(0, 1290) @ wires[:1290]
    for wire in range(1290, len(wires)):
        row = slice(*weights.indptr[wire : wire + 2])
        wires[wire] = weights.data[row].astype(np.float32) @ wires[weights.indices[row]]
    assert np.linalg.norm(wires[-860:] - expected) < 1e-6 * np.linalg.norm(expected)


def test_memory_stays_below_one_dense_matrix(tmp_path):
    size = 3000
    bus, gen, branch = np.ones((size, 13)), np.ones((size, 10)), np.ones((size, 11))
    bus[:, 0] = gen[:, 0] = branch[:, 0] = np.arange(size) + 1
    branch[:, 1] = np.roll(branch[:, 0], 1)
    scipy.io.savemat(
        tmp_path / "ring.mat", {"baseMVA": 1, "bus": bus, "gen": gen, "branch": branch}
    )
    tracemalloc.start()
    try:
        system = grid(tmp_path / "ring.mat")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert system.nodes == size
    assert peak < 4 * size**2
    with pytest.raises(GraphlqrError, match=r"system\.step=sparse"):
        grid(tmp_path / "ring.mat", step="exact")
