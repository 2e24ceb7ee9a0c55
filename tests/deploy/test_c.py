"""The C export and the FMU, against the policy and against the Python runtime."""

import runpy
import shutil
import subprocess
import sys
import zlib
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
import torch
from builders import by_default, in_other_units, quick, unlike, with_sensors
from exported import load_nodes, replayed
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from nonlinear_plants import STEPS

import graphlqr
from graphlqr import GraphlqrError, make_system
from graphlqr.deploy.c.program import EXPRESSIONS
from graphlqr.programs.functions import OPERAND_COUNTS

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning"),
]

ROOT = Path(__file__).parents[2]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
PLANT, X_UNIT, U_UNIT = in_other_units(unlike(counts=((2, 1), (2, 1), (1, 2), (1, 0))), decades=3)
HELD = int(np.flatnonzero(PLANT["state_nodes"] == 1)[0])
SYSTEM = make_system(**PLANT, period=0.25, disturbance=X_UNIT[:, None] * [[1e3, -1.0]])
EVERYTHING = {
    "plant": {
        "actuator_limit": 0.8 * U_UNIT,
        "integrate": [HELD],
        "steady_targets": True,
        "reference_rate": 0.3 * X_UNIT[HELD],
        "feedforward": [[0, 0, 1], [1, 1]],
    },
    "network": {"delay": 2, "link_delays": [[0, 1, 0]], "actuator_delay": [1, 0, 2, 1]},
}


class Assorted(graphlqr.NodeController):
    """It uses every operation of a program."""

    def __init__(self, system):
        super().__init__(system)
        self.reads = torch.nn.Linear(2 * self.states, 4)
        self.writes = torch.nn.Linear(4 * len(STEPS), self.inputs)

    def message(self, own, other, weight):
        return weight * self.reads(torch.cat([own, other], -1))

    def update(self, own, received):
        return self.writes(torch.cat([step(received) for step in STEPS], -1))


KINDS = {
    "memory": {"name": "sparse_gain", "hops": 2, "memory": 1, "iterations": 3},
    "deep": {"name": "gnn", "features": [3, 2], "taps": 2, "readout_taps": 2, "linear_path": True},
    "late": {"name": "grnn", "late": True, "features": 2, "nonlinearity": "softsign"},
    "link_gnn": {"name": "link_gnn", "hops": 1, "features": 3},
    "passing": {"name": "message_passing", "features": 2, "rounds": 2, "signals": 1},
    "sls": {"name": "sls", "hops": 2, "length": 3},
    "assorted": Assorted,
}


def made(folder, kind, system=SYSTEM, **keys):
    off = {"certificate": {"enabled": False}, "margins": False, "trainer": {"max_epochs": 1}}
    return quick(folder, system=system, controller=KINDS.get(kind, kind), **off, **keys)


def test_c_knows_every_operation():
    assert {*EXPRESSIONS, "matmul"} == OPERAND_COUNTS.keys()


def a_bad_day(nodes, steps=160):
    """Run the Python nodes through all that can go wrong. Gives node 1's script and its deeds."""
    rng, on_the_way, script, deeds = np.random.default_rng(5), defaultdict(list), [], []
    watched, mode, manual = nodes[1], 0, 0 * U_UNIT
    for step in range(steps):
        y = 0.3 * X_UNIT * rng.standard_normal(len(X_UNIT))
        y[HELD] = {9: np.nan, 12: -np.inf, 15: 1e30}.get(step, y[HELD])
        y[HELD] *= np.nan if 70 <= step < 80 else 1
        reference = X_UNIT[HELD] * (np.nan if step == 20 else step // 30 % 3)
        d = np.array([1e-4, np.nan if 40 <= step < 50 else 0.1]) * np.sin(step)
        if step in (90, 95, 100, 105):
            mode, manual = {90: 1, 95: 0, 100: 2, 105: 0}[step], rng.uniform(-1, 1, 4) * U_UNIT
        if mode:
            (watched.manual, watched.track)[mode - 1](manual[watched.inputs.rows])
        else:
            watched.automatic()
        if step == 30:
            nodes[0].reset()
        if step == 130:
            nodes[2].time = 2**32 - 10
        script.append([*y, reference, *d, 0, mode, 0, 0, *manual])
        running = [
            node.rounds(
                y[node.states.rows],
                reference if node.integrators else None,
                d[node.disturbances] if node.disturbances else None,
            )
            for node in nodes
        ]
        for _ in watched.sizes:
            for node, rounds in zip(nodes, running, strict=True):
                for listener, message in next(rounds).items():
                    packet = node.pack(listener, message)
                    deeds += [packet] if node is watched and message.size else []
                    is_cut = node.index == 0 and 52 <= step < 64
                    for _ in range(0 if is_cut else rng.choice([0, 1, 1, 1, 1, 2])):
                        late = rng.choice([0, 0, 0, 0, 1, 3])
                        on_the_way[step + late].append((listener, spoiled(packet, rng)))
            arriving = on_the_way.pop(step, [])
            for listener, packet in arriving:
                nodes[listener].receive(packet)
            own = [packet for listener, packet in arriving if listener == 1]
            script.append([len(own), *(each for packet in own for each in (len(packet), *packet))])
        for node, rounds in zip(nodes, running, strict=True):
            with pytest.raises(StopIteration) as finished:
                next(rounds)
            if node is watched:
                deeds.append((finished.value.value, int(node.source), int(node.faults)))
    return "".join(" ".join(map(str, line)) + "\n" for line in script), deeds


def spoiled(packet, rng):
    """Mostly as it is. Some damage has a valid checksum, as a faulty sender's would."""
    fate, body = int(rng.integers(40)), bytearray(packet[:-4])
    if fate == 0:
        return packet[: rng.integers(len(packet))]
    if fate > 4:
        return packet
    body[rng.integers(20)] ^= 1 << int(rng.integers(8))
    body += b"\xff" * 8 * (fate == 1)
    return bytes(body) + (packet[-4:] if fate == 2 else zlib.crc32(body).to_bytes(4, "little"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_c_node_does_what_the_python_node_does_on_a_bad_day(tmp_path, kind):
    keys = EVERYTHING | ({"network": {"actuator_delay": 1}} if kind == "sls" else {})
    if kind == "assorted":
        keys = keys | {"plant": {"integrate": [HELD], "feedforward": [[0, 1], [1, 1]]}}
    run = made(tmp_path / "run", kind, **keys)
    failsafe = {"timeout": 5, "fallback": "safe" if kind == "late" else "local"}
    failsafe |= {"safe_output": 0.1 * U_UNIT, "measurement_max": 0.7 * X_UNIT}
    folder, python = (graphlqr.export(run, f, failsafe=failsafe).path for f in ("c", "nodes"))
    nodes = load_nodes(python)
    script, deeds = a_bad_day(nodes)
    sources = [
        Path(__file__).with_name("scripted.c"),
        folder / "network.c",
        *folder.glob("node*.c"),
    ]
    build = ["cc", *STRICT, *SANITIZED, f"-I{folder}", *sources, "-lm", "-o", tmp_path / "node"]
    subprocess.run(build, check=True)
    printed = subprocess.check_output([tmp_path / "node"], input=script, text=True).splitlines()

    rows, seen = nodes[1].inputs.rows, set()
    for line, deed in zip(printed, deeds, strict=True):
        if isinstance(deed, bytes):
            packet = bytes.fromhex(line.removeprefix("sent "))
            assert packet[:20] == deed[:20]
            assert zlib.crc32(packet[:-4]).to_bytes(4, "little") == packet[-4:]
            assert np.frombuffer(packet[20:-4]) == pytest.approx(np.frombuffer(deed[20:-4]))
            continue
        *u, source, faults = np.array(line.split(), float)
        assert np.array(u)[rows] / U_UNIT[rows] == pytest.approx(deed[0] / U_UNIT[rows], abs=1e-9)
        assert (source, faults) == deed[1:]
        assert (nodes[1].low <= deed[0]).all() and (deed[0] <= nodes[1].high).all()
        seen.add(source)
    assert seen >= {0, 1, 2, 5} | (set() if kind == "late" else {3})


@pytest.mark.parametrize("kind", ["memory", "passing"])
def test_make_builds_a_replay_that_gives_the_policys_inputs_in_either_precision(tmp_path, kind):
    run = made(tmp_path, kind, **EVERYTHING)
    folder, policy = graphlqr.export(run, "c").path, run.policy()
    y = np.random.default_rng(0).standard_normal((12, len(X_UNIT))) * X_UNIT
    expected = np.array([policy(now[None])[0] for now in y]) / U_UNIT
    for real, tolerance in (("double", 1e-12), ("float", 1e-4)):
        subprocess.run(["make", "-s", "-C", folder, "clean", "check", f"REAL={real}"], check=True)
        assert replayed(folder, y) / U_UNIT == pytest.approx(expected, abs=tolerance)
    y[3, HELD] = np.nan
    assert (np.abs(replayed(folder, y)) <= 0.8001 * U_UNIT).all()

    for line, message in (("1 2\n", "has 2 numbers"), ("1 x\n", "line 1: a word is no number")):
        done = subprocess.run([folder / "replay"], input=line, capture_output=True, text=True)
        assert done.returncode == 2 and message in done.stderr
    wrong = np.loadtxt(folder / "vectors/expected.txt")
    np.savetxt(folder / "vectors/expected.txt", wrong + 0.01 * U_UNIT)
    assert subprocess.run(["make", "-s", "-C", folder, "check"], capture_output=True).returncode


def test_names_stay_text(tmp_path):
    nasty = ('*/ int main; /*"', "a\\\n#error x", "??/\r", "\u202e<&\x01/*")
    labels = {"names": nasty, "input_names": nasty, "input_units": nasty, "time_unit": nasty[0]}
    system = replace(SYSTEM, **labels, state_names=nasty[:2] * 3, state_units=nasty[1:] * 2)
    run = made(tmp_path, "truncated_lqr", system, plant={"integrate": [HELD]})
    folder = graphlqr.export(run, "c").path
    subprocess.run(["make", "-s", "-C", folder, "check", "CFLAGS=-O0"], check=True)
    code = subprocess.check_output(["cc", "-std=c99", "-E", *folder.glob("node*.c")], text=True)
    assert "int main" not in code and "int main" in (folder / "node_0.h").read_text()
    assert validate_fmu(str(graphlqr.export(run, "fmu").path)) == []


def test_part_of_a_network_and_no_compiler(tmp_path, monkeypatch):
    run = made(tmp_path, "truncated_lqr")
    whole, part = (graphlqr.export(run, "c", nodes=nodes).path for nodes in (None, (1, 2)))
    assert {file.name for file in part.glob("node*")} == {"node_1.c", "node_1.h"}
    assert (part / "node_1.c").read_text() == (whole / "node_1.c").read_text()
    monkeypatch.setenv("CC", "no-such-compiler")
    for format in ("c", "fmu"):
        assert "not checked, since no C compiler" in graphlqr.export(run, format).note
    with pytest.raises(GraphlqrError, match="centralised"):
        graphlqr.export(made(tmp_path / "other", "optim"), "c")


def test_fmpy_runs_the_unit_in_closed_loop(tmp_path):
    plant, x_unit, u_unit = in_other_units(unlike(), decades=3)
    plant, y_unit = with_sensors(plant, x_unit, decades=3)
    system = make_system(**plant, period=30, time_unit="min")
    keys = {"plant": {"integrate": [0]}, "network": {"delay": 1}}
    run = by_default(tmp_path / "run", system, {"name": "sparse_gain", "hops": 1}, **keys)
    path, policy = str(graphlqr.export(run, "fmu").path), run.policy()
    assert validate_fmu(path) == []
    about = fmpy.read_model_description(path)
    given, outputs = (
        [each.valueReference for each in about.modelVariables if each.causality == causality]
        for causality in ("input", "output")
    )
    unit = FMU2Slave(
        guid=about.guid,
        unzipDirectory=fmpy.extract(path, tmp_path / "unit"),
        modelIdentifier=about.coSimulation.modelIdentifier,
    )
    unit.instantiate()
    unit.setupExperiment(startTime=100.0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    x, aim = x_unit, 0.5 * y_unit[0]
    for step in range(300):
        y = system.C @ x
        unit.setReal(given[:7], [*y, aim])
        # It samples once in three communication steps, and can go back to a saved state.
        saved = unit.getFMUstate()
        unit.doStep(100.0 + 1800 * step, 600.0)
        unit.setFMUstate(saved)
        unit.freeFMUstate(saved)
        for part in range(3):
            unit.doStep(100.0 + 1800 * step + 600 * part, 600.0)
        u = np.array(unit.getReal(outputs))
        assert u / u_unit == pytest.approx(policy(y[None], aim)[0] / u_unit, abs=1e-9)
        x = system.A @ x + system.B @ u
    assert (system.C @ x)[0] == pytest.approx(aim, rel=1e-3)
    with pytest.raises(Exception, match="fmi2DoStep failed"):
        unit.doStep(100.0 + 1800 * 300, 3600.0)
    unit.freeInstance()
    assert fmpy.simulate_fmu(path, stop_time=9000)["time"][-1] == 9000


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    """The tutorial's design, without its training."""
    plant = {"integrate": "lower level", "steady_targets": True, "reference_rate": 0.005}
    return by_default(
        tmp_path_factory.mktemp("tanks"),
        "nonlinear_tanks",
        {"name": "sparse_gain", "hops": 1},
        plant=plant,
        network={"delay": 1},
        data={"test": 2},
        trainer={"max_epochs": 0},
        certificate={"enabled": False},
    )


def test_nodes_over_udp_hold_the_tanks_through_every_fault(tanks, tmp_path):
    c, python = (graphlqr.export(tanks, format).path for format in ("c", "nodes"))
    subprocess.run(["make", "-s", "-C", c, "udp_node", f"CFLAGS={' '.join(SANITIZED)}"], check=True)
    logs = []
    for folder in (c, python):
        script = [sys.executable, ROOT / "examples/tank_over_udp.py", folder, tmp_path / "log.csv"]
        subprocess.run(script, check=True, timeout=300)
        logs.append(np.loadtxt(tmp_path / "log.csv", delimiter=",", skiprows=1))
    assert logs[0] == pytest.approx(logs[1], abs=1e-9)
    _, levels, pumps, sources, faults = np.hsplit(logs[0], [1, 5, 7, 9])
    assert levels.max() < 17 and levels[-1, ::2] == pytest.approx([15, 15.5], abs=0.01)
    assert pumps[60] == pytest.approx(pumps[59]) and faults[300].tolist() == [1, 0]
    assert not sources[60:650].any() and (sources[662:750] == 3).all() and not sources[755:].any()
    assert levels[640, ::2] == pytest.approx([15, 15.5], abs=0.02)


@pytest.mark.integration
@pytest.mark.skipif(
    not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")),
    reason="needs gcc-arm-none-eabi and qemu-system-arm",
)
@pytest.mark.parametrize("is_double", [False, True])
def test_a_node_runs_on_a_small_microcontroller(tanks, is_double):
    measure = runpy.run_path(str(ROOT / "benchmarks/cortex_m4.py"))["measure"]
    for usage in measure(graphlqr.export(tanks, "c").path, is_double):
        assert 500 < usage.flash <= 8000 and 100 < usage.ram <= 1000 and usage.instructions > 100
