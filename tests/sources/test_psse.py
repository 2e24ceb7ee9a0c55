"""PSS/E cases against physics: circuit laws, block diagrams, and one grid written in two ways."""

import cmath
import math
import re
from functools import partial
from pathlib import Path

import andes.shared
import numpy as np
import pytest

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning
from graphlqr.sources.andes.case import find_case, read_case
from graphlqr.sources.andes.events import Event
from graphlqr.sources.andes.linear import linearise
from graphlqr.sources.andes.psse.dyr import read_dyr
from graphlqr.sources.andes.psse.raw import read_raw
from graphlqr.sources.andes.simulator import Simulator

pytestmark = pytest.mark.integration

SECTIONS = (
    "bus load shunt generator branch switch transformer area dc vsc table mtdc multisection zone "
    "transfer owner facts switched gne motor substation"
)
BUSES = "1,'A',20,3\n2,'B',20,2\n3,'C, N/E',230,1\n4,'D',230,1"
GENERATORS = "1,'1',100,0,900,-900,1.02,0,400,0,0.25\n2,'1',150,0,900,-900,1.01,0,250,0,0.25"
LINES = "1,3,'1',0.002,0.03\n2,4,'1',0.002,0.05\n3,4,'1',0.01,0.1,0.2\n3,4,'2',0.01,0.1,0.2"
LOAD = "3,'1',1,1,1,250,40"
ROUND = "'GENROU' 1 8 0.03 0.4 0.05 5 0 1.8 1.7 0.3 0.55 0.25 0.1 0 0 /"
SEXS = "'SEXS' 1 0.2 10 80 0.05 -5 6 /"
DYR = f"1 {ROUND}\n1 {SEXS}\n2 {ROUND}\n2 {SEXS}\n"
"""Two machines, each behind a line, with a double line between them and a load at bus 3."""


def raw(version=33, base=100, hertz=60, **sections):
    sections = {"bus": BUSES, "load": LOAD, "generator": GENERATORS, "branch": LINES} | sections
    lines = [f"0,{base},{version},0,1,{hertz} / header", "Two machines", ""]
    for name in SECTIONS.split():
        if name != "switch" or version >= 34:
            lines += [*sections.get(name, "").splitlines(), f"0 / end of {name}"]
    return "\n".join([*lines, "Q", ""])


def second_machine(*records):
    return f"1 {ROUND}\n1 {SEXS}\n" + "".join(f"2 {record}\n" for record in records)


def write_case(folder, text=None, dyr=DYR, accept=()):
    (folder / "grid.raw").write_text(text or raw(), encoding="utf-8")
    (folder / "grid.dyr").write_text(dyr, encoding="utf-8")
    return find_case(folder / "grid.raw", folder / "grid.dyr", accept)


@pytest.fixture
def case(tmp_path):
    return partial(write_case, tmp_path)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return started(write_case(tmp_path_factory.mktemp("plain")))


def started(case, event=None):
    return Simulator(case, ["speed", "voltage"], ["exciter"], event)


def voltages(grid):
    buses = grid.system.Bus
    return dict(zip(buses.idx.v, buses.v.v * np.exp(1j * buses.a.v), strict=True))


def response(grid):
    """From the inputs to the measurements, at a few frequencies."""
    model = linearise(grid)
    eye = np.eye(len(model.A))
    return np.array([model.C @ np.linalg.solve(s * eye - model.A, model.B) for s in (0.3j, 2j, 9j)])


def assert_same_plant(first, second):
    assert response(first) == pytest.approx(response(second), rel=1e-4, abs=1e-7)


def transfer(grid, model, source, target, s):
    """The gain of the last device of a model, from a variable outside it to one of its own."""
    device, dae = grid.system.models[model], grid.system.dae
    own = [variable.a[-1] for variable in device.states.values()]
    own += [dae.n + variable.a[-1] for variable in device.algebs.values()]
    lags, J = np.concatenate([dae.Tf, np.zeros(dae.m)])[own], grid.jacobian.toarray()
    gains = np.linalg.solve(s * np.diag(lags) - J[np.ix_(own, own)], J[own, source])
    return gains[own.index(dae.n + getattr(device, target).a[-1])]


def test_swings_go_with_the_root_of_the_frequency(case):
    dyr = f"1 'GENCLS' 1 5 0 /\n2 'GENCLS' 1 4 0 /\n2 {SEXS.replace(' 10 ', ' 1e9 ')}"
    swings = {}
    for hertz in (50, 60):
        grid = started(case(raw(hertz=hertz), dyr))
        swings[hertz] = np.linalg.eigvals(linearise(grid).A).imag.max()
        assert grid.machines[0].synchronous_speed == pytest.approx(2 * math.pi * hertz)
    assert swings[50] / swings[60] == pytest.approx(math.sqrt(50 / 60), rel=1e-4)


def test_a_stabilisers_frequency_meter_knows_the_frequency(case):
    stabiliser = "'IEEEST' 1 2 0 0 0 0 0 0 0 0.1 0.05 0.1 0.05 5 5 2 0.1 -0.1 0 0 /"
    grid = started(case(raw(hertz=50), second_machine(ROUND, SEXS, stabiliser)))
    angle = grid.system.dae.n + grid.system.Bus.a.a[1]
    # An angle that grows by 2π·50 rad/s is 1 p.u. of frequency.
    gain = transfer(grid, "BusFreq", angle, "f", 1e-4) / 1e-4
    assert gain == pytest.approx(1 / (2 * math.pi * 50), rel=1e-3)


HYGOV = "'HYGOV' 1 0.05 0.4 6 0.05 0.5 0.2 1 0 1.2 1.1 0.5 0.08 /"
IEESGO = "'IEESGO' 1 0.1 0.05 0.2 0.3 8 0.4 20 0.7 0.4 1 0 /"
IEEEG1 = "'IEEEG1' 1 0 0 20 0.1 0.05 0.2 0.1 -0.1 1.2 0 0.3 0.3 0 7 0.5 0 0 0 0 0 0 0 /"
ESST3A = "'ESST3A' 1 0.02 0.2 -0.2 8 1 5 20 0 99 -99 1 3.67 0.435 9 0.1 0.1 3.86 3.33 0.4 99 0 /"
ESST4B = "'ESST4B' 1 0.02 4 4 1 -0.9 0.01 1 0.1 1 -0.9 0 5 0.5 9 0.1 0.1 0 /"
IEEET3 = "'IEEET3' 1 0.02 120 0.15 3 -3 0.5 0.02 0.6 1.2 1.9 9 1 /"


@pytest.mark.parametrize(
    "controls",
    [
        (ESST3A, HYGOV),
        (ESST4B, IEESGO),
        (IEEET3, IEEEG1),
        (SEXS, "'GAST' 1 0.05 0.4 0.1 3 1 2 1 0 0.2 /"),
    ],
)
def test_the_mva_base_changes_nothing(case, controls):
    lines = "1,3,'1',0.02,0.3\n2,4,'1',0.02,0.5\n3,4,'1',0.1,1,0.02\n3,4,'2',0.1,1,0.02"
    dyr = second_machine(ROUND, *controls)
    grids = [started(case(text, dyr)) for text in (raw(), raw(base=1000, branch=lines))]
    assert_same_plant(*grids)


def hydro(s):
    flow = 150 / 250 / 1.1 + 0.08
    control = (1 + 1 / (6 * s)) / 0.4 / (1 + 0.05 * s)
    gate = -control / (1 + 0.05 * control) / (1 + 0.5 * s)
    turbine = 1.1 * (1 - (flow - 0.08) * 1.2 * s) / (1 + flow * 1.2 * s / 2)
    return turbine * gate - 0.5 * flow


def standard(s):
    valve = -20 * (1 + 0.05 * s) / (1 + 0.1 * s) / (1 + 0.2 * s) / (1 + 0.3 * s)
    return valve * (0.3 + 0.7 / (1 + 8 * s) * (0.6 + 0.4 / (1 + 0.4 * s)))


def steam(s):
    valve = -20 * (1 + 0.05 * s) / (1 + 0.1 * s) / (1 + 0.2 * s)
    return valve / (1 + 0.3 * s) * (0.3 + 0.5 / (1 + 7 * s))


@pytest.mark.parametrize(
    ("record", "diagram"), [(HYGOV, hydro), (IEESGO, standard), (IEEEG1, steam)]
)
def test_a_governor_follows_its_block_diagram_on_the_machines_rating(case, record, diagram):
    grid = started(case(dyr=second_machine(ROUND, SEXS, record)))
    for s in (0.01j, 0.5j, 5j):
        gain = transfer(grid, record.split("'")[1], grid.machines[1].speed, "pout", s)
        assert gain / 2.5 == pytest.approx(diagram(s), rel=1e-5)


def static(s):
    forward = 200 * (1 + s) / (1 + 10 * s) * (1 + 0.3 * s) / (1 + 0.2 * s) / (1 + 0.02 * s)
    return forward / (1 + forward * 0.01 * s / (1 + 1.5 * s))


def rotating(s):
    return 400 * (1 + 0.5 * s) / (1 + 2 * s) / (1 + 0.02 * s) / (1 + 0.8 * s)


def brushless(s):
    return (20 + 30 / s + 4 * s / (1 + 0.05 * s)) * 2 / (1 + 0.06 * s) / (1 + 0.5 * s)


def simple(s):
    return 200 * (1 + 2 * s) / (1 + 10 * s) / (1 + 0.05 * s)


def compound(s):
    forward = 120 / (1 + 0.15 * s) / (1 + 0.5 * s)
    return forward / (1 + forward * 0.02 * s / (1 + 0.6 * s))


@pytest.mark.parametrize(
    ("record", "diagram"),
    [
        ("'ESST1A' 1 1 1 0.02 9 -9 1 10 0.3 0.2 200 0.02 8 -8 7 -7 0 0.01 1.5 0 9 /", static),
        ("'ESAC1A' 1 0.02 2 0.5 400 0.02 14 -14 0.8 0 1.5 0 0 1 0 0 0 0 99 -99 /", rotating),
        ("'AC8B' 1 0.02 20 30 4 0.05 99 -99 2 0.06 15 -15 0 0 1 0.5 99 0 0 0 0 0 /", brushless),
        (IEEET3, compound),
        ("'ESDC1A' 1 0.02 120 0.15 0 0 5 -5 1 0.5 0.02 0.6 0 0 0 0 0 /", compound),
        ("'SCRX' 1 0.2 10 200 0.05 -5 6 1 0 /", simple),
    ],
)
def test_an_exciter_follows_its_block_diagram(case, record, diagram):
    grid = started(case(dyr=second_machine(ROUND, record)))
    model = record.split("'")[1].replace("SCRX", "SEXS").replace("ESDC1A", "IEEEX1")
    lag = {"SEXS": 0}.get(model, 0.02)
    for s in (0.5j, 5j):
        gain = transfer(grid, model, grid.machines[1].voltage, "vout", s)
        assert gain == pytest.approx(-diagram(s) / (1 + lag * s), rel=1e-5)


def test_a_salient_pole_has_one_circuit_on_its_q_axis(case):
    salient = "'GENSAL' 1 8 0.03 0.07 5 0 1.1 0.7 0.3 0.25 0.1 0 0 /"
    grid = started(case(dyr=second_machine(salient, SEXS)))
    machines, dae, J = grid.system.GENROU, grid.system.dae, grid.jacobian.toarray()
    own = [machines.e1d.a[1], machines.e2q.a[1]]
    own += [dae.n + machines.XaqI1q.a[1], dae.n + machines.psi2q.a[1]]
    for s in (0.1j, 10j):
        lags = s * np.diag([*dae.Tf[own[:2]], 0, 0])
        flux = np.linalg.solve(lags - J[np.ix_(own, own)], J[own, dae.n + machines.Iq.a[1]])[-1]
        assert flux * 2.5 == pytest.approx((0.7 - 0.25) / (1 + 0.07 * s))


def transformer(codes, magnetising, impedance, first, second):
    return f"4,2,0,'1',{codes},{magnetising},2,'T',1\n{impedance}\n{first}\n{second}"


@pytest.mark.parametrize(
    "record",
    [
        transformer("1,1,1", "0.006,-0.008", "0.012,0.05,250", "1.05,0,10", "0.95,0"),
        transformer("2,2,1", "0.006,-0.008", "0.03,0.125,250", "241.5,220,10", "19,21"),
        transformer(
            "3,3,2", "661500,0.00441", f"7.5e6,{math.hypot(0.03, 0.125)},250", "1,241.5,10", "1,19"
        ),
    ],
)
def test_a_transformer_obeys_its_circuit_in_any_units(case, record):
    lines = LINES.replace("2,4,'1',0.002,0.05\n", "")
    v = voltages(started(case(raw(branch=lines, transformer=record))))
    ratio = cmath.rect(1.05, math.radians(10))
    current = (v[4] / ratio - v[2] / 0.95) / (0.012 + 0.05j)
    assert (v[2] / 0.95 * -current.conjugate()).real == pytest.approx(1.5, abs=1e-5)
    into_lines = 2 * ((v[4] - v[3]) / (0.01 + 0.1j) + 0.1j * v[4])
    into_transformer = current / ratio.conjugate() + (0.006 - 0.008j) * v[4]
    assert into_lines + into_transformer == pytest.approx(0, abs=1e-5)


def three_windings(status):
    pairs = "0,0.3,100,0,1,200,0,0.2,50"
    return f"3,4,2,'1',2,2,1,0,0,2,'T',{status}\n{pairs}\n234.6\n230\n19.8"


@pytest.mark.parametrize(
    ("status", "closed"), [(0, ""), (1, "342"), (2, "32"), (3, "34"), (4, "42")]
)
def test_three_windings_are_a_star_of_those_in_service(case, status, closed):
    v = voltages(started(case(raw(transformer=three_windings(status)))))
    legs = {3: (1.02, 0.1j), 4: (1, 0.2j), 2: (0.99, 0.3j)}
    currents = dict.fromkeys(legs, 0)
    for bus in map(int, closed):
        ratio, impedance = legs[bus]
        currents[bus] = (v[bus] / ratio - v[5]) / impedance
    assert sum(currents.values()) == pytest.approx(0, abs=1e-5)
    into_lines = 2 * ((v[4] - v[3]) / (0.01 + 0.1j) + 0.1j * v[4]) + (v[4] - v[2]) / (0.002 + 0.05j)
    assert into_lines + currents[4] == pytest.approx(0, abs=1e-5)


def test_a_shunt_is_the_same_wherever_it_is_written(case):
    fixed = started(case(raw(shunt="3,'1',1,5,-30\n4,'1',1,0,20\n4,'2',0,0,500")))
    on_line = LINES + ",0,0,0,0.05,-0.3,0,0.2\n3,-4,'3',0,0.1,0,0,0,0,9,9,9,9,0"
    assert_same_plant(fixed, started(case(raw(branch=on_line))))
    switched = "4,1,0,1,1.1,0.9,0,100,'',20,2,10\n3,1,0,0,1.1,0.9,0,100,'',500"
    assert_same_plant(fixed, started(case(raw(load=LOAD + ",0,0,5,-30", switched=switched))))


def test_a_lines_shunts_open_with_it(case):
    ends = []
    # The second line has the same charging, written as shunts at its ends.
    for lines in (LINES, LINES.removesuffix("0.2") + "0,0,0,0,0,0.1,0,0.1"):
        grid = started(case(raw(branch=lines)), Event("Line_4", None, 0.02, 0.1, 0.01))
        assert grid.advance(np.zeros(2), 0.1, 0.02) is None
        ends.append(grid.measure())
    assert ends[1] == pytest.approx(ends[0], abs=1e-6) and np.abs(ends[0]).max() > 0.005


def solved_buses(grid):
    """The bus data, with the solution of that grid stored in it."""
    stored = [
        f"1,1,1,{abs(v):.6f},{math.degrees(cmath.phase(v)):.5f}" for v in voltages(grid).values()
    ]
    return "\n".join(",".join(parts) for parts in zip(BUSES.splitlines(), stored, strict=True))


def test_a_load_of_constant_current_stays_one(case, plain):
    size = abs(voltages(plain)[3])
    load = f"3,'1',1,1,1,0,0,{250 / size},{40 / size}"
    grid = started(case(raw(bus=solved_buses(plain), load=load)))
    assert voltages(grid) == pytest.approx(voltages(plain), abs=1e-5)
    # Its power grows with the voltage, and an impedance's with the square.
    row, column = (variable.a[2] for variable in (grid.system.Bus.a, grid.system.Bus.v))
    slopes = [
        each.jacobian[each.system.dae.n + row, each.system.dae.n + column] for each in (plain, grid)
    ]
    assert slopes[0] - slopes[1] == pytest.approx(2.5 / size, rel=1e-4)
    with pytest.raises(GraphlqrError, match="power_flow: a load of constant current"):
        started(case(raw(load=load.replace(",0,0,", ",0,90,"))))


def test_remote_regulation_and_reactive_limits_keep_the_stored_solution(case, plain):
    v, reactive = voltages(plain), 100 * plain.system.PV.q.v[0]
    remote = GENERATORS.replace("1.01,0,", f"{abs(v[4]):.5f},4,")
    limited = GENERATORS.replace("150,0,900,-900,1.01", f"150,{reactive},{reactive},-900,1.08")
    for generators, cause in ((remote, "scheduled voltage"), (limited, "reactive limits")):
        grid = started(case(raw(bus=solved_buses(plain), generator=generators)))
        assert voltages(grid) == pytest.approx(v, abs=1e-5) and not grid.remarks
        with pytest.raises(GraphlqrError, match=f"power_flow: .*{cause}"):
            started(case(raw(generator=generators)))


def test_a_solution_that_is_not_the_stored_one_is_reported(case, plain):
    buses = solved_buses(plain)
    grid = started(case(raw(bus=buses, load="3,'1',1,1,1,250,140")))
    assert re.match(r"the power flow gives bus 3 0\.9\d+ p\.u\., where the file", grid.remarks[0])


def test_the_nordic_grid_balances_at_the_voltages_that_psse_stored():
    """At 50 Hz on 1,000 MVA, with taps and line shunts."""
    files = [andes.get_case(f"nordic44/N44_BC.{kind}") for kind in ("raw", "dyr")]
    system = read_case(find_case(*files, ["STAB2A", "IEEET2", "GENSAL", "SCRX"])).system
    system.setup()
    v = system.Bus.v0.v * np.exp(1j * system.Bus.a0.v)
    excess = v * np.conj(np.array(andes.shared.matrix(system.build_ybus())) @ v)
    for model, sign in ((system.PQ, 1), (system.PV, -1), (system.Slack, -1)):
        powers = sign * model.u.v * (model.p0.v + 1j * model.q0.v)
        np.add.at(excess, system.Bus.idx2uid(model.bus.v), powers)
    # The file's generators have other active powers than those of its solution.
    loads_only = ~np.isin(system.Bus.idx.v, system.PV.bus.v + system.Slack.bus.v)
    assert np.abs(excess.imag).max() < 2e-3 and np.abs(excess[loads_only]).max() < 2e-3


DC = "'DC1',{},5,200,500\n3,2,25,5,0,10,230\n4,2,25,15,0,10,230"
VSC = "'V1',{},0.7\n3,1,1,100\n4,2,1,50"
MTDC = "'M1',2,2,1,{},500\n3,2,25\n4,2,25\n1,3\n2,4\n1,2,'1',1,5"
FACTS = "'SVC',4,0,{},0,0,1,300"
GNE = "'G','MODEL',1,3,2,0,0\n{},1,3\n0 0"
MOTOR = "3,'1',{},1,1"


def test_what_is_out_of_service_changes_nothing(case, plain):
    kinds = {"dc": DC, "vsc": VSC, "mtdc": MTDC, "facts": FACTS, "gne": GNE, "motor": MOTOR}
    text = raw(
        bus=BUSES + "\n5,'E',20,4\n6,'F',20,1",
        load=LOAD + "\n4,'1',0,1,1,99,9\n5,'1',1,1,1,99,9",
        generator=GENERATORS + "\n1,'2',99,0,9,-9,1.1,0,90,0,1,0,0.1,1,0\n5,'1',99",
        branch=LINES + "\n4,5,'1',0,0.1,0,0,0,0,0,0,0,0,0",
        **{section: record.format(0) for section, record in kinds.items()},
    )
    spare = f"1 {ROUND}\n1 {ESST3A}\n1 {HYGOV}\n".replace("' 1 ", "' 2 ")
    grid = started(case(text, f"{DYR}{spare}5 {ROUND}\n5 {SEXS}\n"))
    assert_same_plant(grid, plain)


def test_every_version_gives_the_same_grid(case):
    def winding(ratings):
        return "3,4,0,'1'\n0,0.2\n1.02,0,0," + "100," * ratings + "0,0,1.1,0.9,1.1,0.9,33,0\n1"

    old = {
        "branch": LINES + ",0,0,0,0,0.1,0,0,1\n3,4,'3',0,0.4",
        "transformer": winding(3),
        "switched": "4,1,0,1,1.1,0.9,0,100,'',20",
    }
    new = {
        "load": "3,'1',1,1,1,280,45,0,0,0,0,1,1,0,30,5,1",
        "branch": LINES + ",'name'," + "0," * 12 + "0,0.1,0,0,1",
        "switch": "3,4,'3',0.4," + "0," * 12 + "1\n3,4,'4',0.4," + "0," * 12 + "0",
        "transformer": winding(12),
        "table": "1,0.9,1,0,1.1,1,0\n0,0,0",
    }
    newest = {
        "generator": GENERATORS.replace(",0,400", ",0,0,400").replace(",0,250", ",0,0,250"),
        "transformer": winding(12).replace("0,0,1.1", "0,0,0,1.1"),
        "switched": "4,'1',1,0,1,1.1,0.9,0,0,100,'',20",
    }
    settings = (
        "Two machines\n\nGENERAL, THRSHZ=0.0001\nRATING, 1, \"RATE1\"\n0 / end\n@! I,'NAME'\n"
    )
    texts = [
        raw(31, **old | {"switched": "4,1,1.1,0.9,0,100,'',20"}),
        raw(34, **old | new),
        "@!IC,SBASE,REV\n" + raw(35, **new | newest).replace("Two machines\n\n", settings),
    ]
    expected = started(case(raw(33, **old)))
    for text in texts:
        assert_same_plant(started(case(text)), expected)


@pytest.mark.parametrize(
    "retyped",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n") + "\x1a",
        lambda text: text.replace("'", '"').replace("0.25", "2.5D-1"),
        lambda text: re.sub(r"(?<!C),", "\t", text).replace("' 1 ", "', '1 ', "),
        lambda text: re.sub(r"0 / end.*", "0\n", text).replace("GENROU", "genrou"),
    ],
)
def test_other_spellings_give_the_same_fields(case, retyped):
    def fields(files):
        sections = read_raw(files.path).sections.values()
        records = [device[0] for devices in sections for device in devices]
        return [
            record.number(index, "") if record.is_number(index) else record.identifier(index)
            for record in records + read_dyr(files.dynamics)
            for index in range(len(record.fields))
        ]

    expected = fields(case())
    assert fields(case(retyped(raw()), retyped(DYR))) == expected and "C, N/E" in expected


def test_each_difference_is_refused_until_its_name_is_accepted(case):
    kinds = {"dc": DC, "vsc": VSC, "mtdc": MTDC, "facts": FACTS, "gne": GNE, "motor": MOTOR}
    text = raw(
        generator=GENERATORS + ",0,0.15\n2,'2',10\n2,'3',10\n2,'4',10",
        transformer="3,4,0,'1'\n0,0.2\n1,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,1\n1",
        substation="1,'S',0,0,0.1",
        **{section: record.format(1) for section, record in kinds.items()},
    )
    dyr = (
        "1 'GENSAL' 1 8 0.03 0.07 5 0 1.1 0.7 0.3 0.25 0.1 0.1 0.3 /\n"
        "1 'SCRX' 1 0.2 10 200 0.05 -5 6 0 0 /\n"
        f"1 'GGOV1' 1 1 0 0.05{' 1' * 32} /\n"
        f"2 {ROUND}\n2 'ESDC2A' 1 0.02 50 0.05 0 0 5 -5 0 0.5 0.07 0 0 0 0 0 0 /\n"
        f"2 {ROUND.replace(' 1 ', ' 4 ')}\n"
        "2 'ESAC1A' 4 0 0 0 400 0.02 14 -14 0.8 0.03 1 0 0 1 0 0 0 0 6 -5 /\n"
        f"2 {IEEEG1.replace(' 1 0 0 ', ' 1 2 4 ')}\n"
        "2 'PSS9Z' 1 0.5 /\n2 'USRMDL' 1 'MINE' 5 0 /\n2 'GENCLS' 3 0 0 /\n"
        f"9 {ROUND}\n"
    )
    with pytest.raises(GraphlqrError) as refusal:
        read_case(case(text, dyr))
    message = str(refusal.value)
    names = re.search(r"system\.accept=\[(.*)\]", message)[1].split(",")
    expected = (
        "ESAC1A ESDC2A GENSAL GGOV1 IEEEG1 MINE PSS9Z SCRX facts gne hvdc impedance_correction "
        "induction_machines static_generators step_up substations unmatched_records"
    )
    assert sorted(names) == expected.split()
    assert message.count("hvdc:") == message.count("ESDC2A:") == 3
    assert "rate feedback KF" in message and "its VRMAX and VRMIN" in message
    assert "(line 14 of grid.raw, and 1 more)" in message
    with pytest.raises(GraphlqrError, match=r"another grid:\n  facts: [^\n]*\nCorrect"):
        read_case(case(text, dyr, set(names) - {"facts"}))
    told = read_case(case(text, dyr, [name.lower() for name in names])).changes.describe()
    assert told == [f"accepted {line.strip()}" for line in message.splitlines()[1:-1]]


def test_a_run_and_its_simulation_use_the_corrected_grid_and_tell_what_was_accepted(case, tmp_path):
    files = case(raw(hertz=50, dc=DC.format(1)))
    system = {"name": "andes", "case": str(files.path), "dynamics": str(files.dynamics)}
    with pytest.warns(GraphlqrWarning, match="accepted hvdc"):
        run = graphlqr.train(
            tmp_path / "run",
            system=system | {"accept": "hvdc"},
            controller={"name": "sparse_gain", "hops": 0, "iterations": 5},
            logger="csv",
            certificate={"enabled": False},
        )
    with pytest.warns(GraphlqrWarning, match="accepted hvdc"):
        test = graphlqr.simulate_grid(run, "Line_4", at=0.05, until=0.2)
    assert test.controlled.failure is None and test.uncontrolled.spread > 0
    files.path.write_text(raw(hertz=60, dc=DC.format(1)))
    with pytest.raises(GraphlqrError, match="no longer the grid"):
        graphlqr.simulate_grid(run, "Line_4")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (raw(30), "line 1 of grid.raw: version 30 is not read"),
        (raw().replace(",33,0,1,60", ""), "REV, the version of PSS/E, is missing"),
        ("1" + raw()[1:], "changes to another case"),
        (raw().partition("3,4,'2'")[0], "ends within its branch data"),
        (raw(bus=BUSES.replace("'B'", "'B")), "line 5 of grid.raw: a quote is not closed"),
        (
            raw(zone="0 / Begin Switched shunt data\n4,1,0,1"),
            "headed as Switched shunt data, but stands where the inter-area transfer data belongs",
        ),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_whole_case_is_refused(case, text, cause):
    with pytest.raises(GraphlqrError, match=cause):
        read_raw(case(text).path)


@pytest.mark.parametrize(
    ("sections", "dyr", "cause"),
    [
        ({"load": "3,'1',1,1,1,2S0"}, DYR, "line 9 of grid.raw: PL must be a number, not '2S0'"),
        ({"load": "7,'1',1,1,1,250"}, DYR, "bus 7 is not in the bus data"),
        ({"load": f"{LOAD}\n{LOAD}"}, DYR, "load 1 at bus 3 is already on line 9"),
        ({"bus": BUSES + "\n5,'E',20", "load": "5,'1'"}, DYR, "no branch in service reaches bus 5"),
        ({"bus": BUSES.replace("20,2", "20,4")}, DYR, "bus 2 is isolated"),
        ({"bus": BUSES.replace("20,2", "20,1")}, DYR, "bus 2 is a load bus"),
        ({"bus": BUSES.replace("20,3", "20,2")}, DYR, "no swing bus"),
        (
            {},
            DYR.replace(" -5 6 /", " -5 /", 1),
            "line 2 of grid.dyr: SEXS takes 6 values .* not 5",
        ),
        ({}, DYR.rstrip("/\n"), "line 4 of grid.dyr: the record does not end with /"),
        ({}, f"{DYR}2 {ESST3A}", "ESST3A is a second model .* after SEXS on line 4"),
    ],
    ids=range(10),
)
def test_a_bad_record_is_refused_with_its_line(case, sections, dyr, cause):
    with pytest.raises(GraphlqrError, match=cause):
        read_case(case(raw(**sections), dyr))


def test_kundur_is_the_grid_of_its_workbook():
    folder = Path(andes.get_case("kundur/kundur.raw")).parent
    files = find_case(folder / "kundur.raw", folder / "kundur_full.dyr")
    assert_same_plant(started(files), started(find_case("kundur")))
