"""Exported nodes under bad samples, restarts, dead links and changes of mode."""

import json
from pathlib import Path

import numpy as np
import pytest
from builders import by_default, in_other_units, keywords_of, quick
from exported import from_onnx, load_nodes

import graphlqr
from graphlqr import GraphlqrError, make_system
from graphlqr.config import FailsafeConfig
from graphlqr.deploy.nodes import Network
from graphlqr.deploy.runtime import Fault, Node, Source, step_all
from graphlqr.sources import examples

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning")

PLANT, X_UNIT, U_UNIT = in_other_units(keywords_of(examples.tanks(dt=10.0)), decades=3)
SYSTEM, AIM = make_system(**PLANT), np.array([1.0, 1.5]) * X_UNIT[::2]
GAIN = {"name": "sparse_gain", "hops": 1, "under_limit": False}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    keys = {"plant": {"integrate": [0, 2], "actuator_limit": 3 * U_UNIT}, "network": {"delay": 2}}
    controller = GAIN | {"memory": 1, "iterations": 10}
    return by_default(tmp_path_factory.mktemp("run"), SYSTEM, controller, **keys)


@pytest.fixture(scope="module")
def folder(run):
    return graphlqr.export(run, "nodes").path


def stepped(nodes, y, aim=None, dead=(), stamp=lambda time: time):
    """One step in which messages carry their sender's own count, and ``dead`` links nothing."""
    running = [
        node.rounds(y[node.states.rows], None if aim is None else aim[node.integrators["rows"]])
        for node in nodes
    ]
    arrived, u = [None] * len(nodes), np.zeros(sum(node.inputs.count for node in nodes))
    for _ in nodes[0].sizes:
        sent = [rounds.send(news) for rounds, news in zip(running, arrived, strict=True)]
        arrived = [
            {
                j: {stamp(nodes[j].time): sent[j][i]}
                for j in node.speakers
                if i in sent[j] and (i, j) not in dead
            }
            for i, node in enumerate(nodes)
        ]
    for node, rounds, news in zip(nodes, running, arrived, strict=True):
        with pytest.raises(StopIteration) as finished:
            rounds.send(news)
        u[node.inputs.rows] = finished.value.value
    return u


class Loop:
    def __init__(self, folder):
        self.nodes, self.x = load_nodes(folder), np.zeros(4)

    def run(self, steps, blind=False, **faults):
        """The inputs, in volts."""
        inputs = []
        for _ in range(steps):
            y = self.x * [np.nan if blind else 1, 1, 1, 1]
            inputs.append(stepped(self.nodes, y, AIM, **faults))
            self.x = SYSTEM.A @ self.x + SYSTEM.B @ inputs[-1]
        return np.array(inputs) / U_UNIT

    @property
    def error(self):
        return np.abs((self.x[::2] - AIM) / X_UNIT[::2]).max()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
def test_one_bad_sample_changes_next_to_nothing(run, folder, bad):
    loop, twin = Loop(folder), Loop(folder)
    loop.run(400), twin.run(401)
    u = stepped(loop.nodes, loop.x + np.array([bad, 0, 0, 0]), AIM)
    assert [node.faults for node in loop.nodes] == [Fault.BAD_SAMPLE, 0]
    assert u / U_UNIT == pytest.approx(twin.run(1)[0], abs=1e-3)
    assert loop.run(50) == pytest.approx(twin.run(50), abs=1e-3) and not loop.nodes[0].faults


def test_a_sample_outside_its_valid_range_is_a_bad_one(run, tmp_path):
    failsafe = {
        "measurement_min": -0.5 * X_UNIT,
        "measurement_max": [5 * X_UNIT[0], None, None, None],
    }
    folder = graphlqr.export(run, "nodes", tmp_path / "nodes", failsafe=failsafe).path
    wild, missing = load_nodes(folder), load_nodes(folder)
    for sample in (9999, -0.6):
        u = step_all(wild, X_UNIT * [sample, 1, 1, 1])[0]
        assert (u == step_all(missing, X_UNIT * [np.nan, 1, 1, 1])[0]).all() and wild[0].faults


def test_a_shared_clock_keeps_the_delay_exact_after_a_restart(folder):
    """The link is designed for two steps, and takes one."""
    node = load_nodes(folder)[0]
    node.time, size = 1000, node.sizes[0][0]
    for _ in range(6):
        node.step(np.zeros(2), lambda outgoing: {1: {node.time - 1: np.full(size, node.time - 1)}})
    assert json.loads(node.save())["state"]["channels"][0][0]["message"][0] == node.time - 2


def test_a_sum_stops_when_its_signal_no_longer_gets_past_a_relay(tmp_path):
    A = 0.8 * np.eye(3) + 0.2 * np.eye(3, k=-1)
    system = make_system(A, [[0.2], [0], [0]], graph=[(0, 1), (1, 2)], input_nodes=[0])
    run = by_default(tmp_path, system, GAIN | {"hops": 2}, plant={"integrate": [2]})
    nodes, sums = load_nodes(graphlqr.export(run, "nodes").path), []
    for _ in range(40):
        stepped(nodes, np.ones(3), dead=[(1, 2)])
        sums.append(nodes[2].sums[0])
    assert 0 < sums[5] < sums[15] == sums[-1]


def test_an_onnx_model_takes_bad_samples_too(run):
    path = graphlqr.export(run, "onnx").path
    step, twin = from_onnx(path), from_onnx(path)
    for bad in (np.nan, 0, np.inf, 0, -1e38, 0):
        u = step(X_UNIT * [0, 1, 1, 1] + [bad, 0, 0, 0])
        assert np.isfinite(u).all() and (u == twin(X_UNIT * [0, 1, 1, 1])).all()


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("stored/format-[12]/*")))
def test_old_node_files_survive_a_bad_sample_and_hold_a_silent_link(path):
    nodes, y = load_nodes(path), np.load(path / "policy.npz")["x"][0, 0].ravel()
    assert np.isfinite(step_all(nodes, y * np.nan)[0]).all()
    for _ in range(30):
        u = nodes[0].step(y[nodes[0].states.rows], lambda outgoing: {})
    assert np.isfinite(u).all() and nodes[0].source == Source.LAW


@pytest.mark.parametrize("at", [1, 3, 300])
def test_a_node_that_restarts_rejoins_with_bounded_memory(folder, at):
    loop = Loop(folder)
    loop.run(at)
    loop.nodes[0] = load_nodes(folder)[0]
    loop.run(600)
    assert loop.error < 1e-3 and not any(node.faults for node in loop.nodes)
    assert max(len(node.save()) for node in loop.nodes) < 1500


def test_a_counter_may_wrap(folder):
    exact, short, long = (Loop(folder) for _ in range(3))
    for node in long.nodes:
        node.time = 2**32 - 100
    expected = exact.run(600)
    long.run(600, stamp=lambda time: time % 2**32)
    # Each wrap of a short counter costs one message, and the delay then stays what it was.
    assert short.run(600, stamp=lambda time: time % 256) == pytest.approx(expected, abs=0.01)
    assert short.error < 1e-3 and long.error < 1e-3
    y = np.zeros(4)
    kicked = [stepped(short.nodes, y, AIM, stamp=lambda time: time % 256) for _ in range(5)]
    assert np.array([stepped(exact.nodes, y, AIM) for _ in range(5)]) / U_UNIT == pytest.approx(
        np.array(kicked) / U_UNIT, abs=1e-3
    )


def test_a_saved_state_goes_on_exactly_and_a_wrong_one_is_refused(folder):
    loop, twin = Loop(folder), Loop(folder)
    for each in (loop, twin):
        each.run(20)
        each.nodes[1].manual(U_UNIT[1])
        each.run(3)
    saved, loop.nodes = [node.save() for node in loop.nodes], load_nodes(folder)
    for text, message in ((saved[1], "not of this"), (saved[0].replace("1", "2"), "damaged")):
        with pytest.raises(ValueError, match=message):
            loop.nodes[0].restore(text)
    for node, text in zip(loop.nodes, saved, strict=True):
        node.restore(text)
    assert (loop.run(30) == twin.run(30)).all()


@pytest.mark.parametrize("dead", [[(0, 1)], [(1, 0)], [(0, 1), (1, 0)]])
def test_a_dead_link_is_reported_and_the_fallback_holds_the_tanks(folder, dead, caplog):
    loop = Loop(folder)
    before = loop.run(400)[-1]
    (listener, speaker), node = dead[0], loop.nodes[dead[0][0]]
    loop.run(12, dead=dead)
    assert not node.faults
    u = loop.run(1000, dead=dead)
    assert node.source == Source.LOCAL and node.dead_links == [speaker]
    assert "DEAD_LINK" in caplog.text and u[0, listener] == pytest.approx(
        before[listener], abs=1e-3
    )
    assert u[-1] == pytest.approx(u[-100], abs=1e-4) and loop.error < 2
    after = loop.run(700)
    assert after[2, listener] == pytest.approx(u[-1, listener], abs=1e-4)
    assert loop.error < 1e-2 and not node.faults


def test_a_dead_sensor_gives_the_safe_output_and_silences_its_node(run, tmp_path):
    failsafe = {"timeout": 3, "safe_output": -U_UNIT}
    loop = Loop(graphlqr.export(run, "nodes", tmp_path / "nodes", failsafe=failsafe).path)
    before, u = loop.run(400)[-1], loop.run(30, blind=True)
    assert u[:3, 0] == pytest.approx(before[0], abs=1e-3) and u[3:, 0] == pytest.approx(-1)
    assert Fault.DEAD_SENSOR in loop.nodes[0].faults and loop.nodes[1].dead_links == [0]
    assert loop.run(700)[0, 0] == pytest.approx(-1) and loop.error < 1e-2


@pytest.mark.parametrize("mode", ["manual", "track"])
def test_the_return_to_automatic_has_no_bump_and_nothing_has_wound_up(folder, mode):
    loop = Loop(folder)
    loop.run(400)
    getattr(loop.nodes[0], mode)(-50 * U_UNIT[0])
    assert loop.run(5)[:, 0] == pytest.approx(-3)
    getattr(loop.nodes[0], mode)(0.5 * U_UNIT[0])
    sums = [node.sums[0] for node in loop.nodes]
    assert loop.run(1000)[-1, 0] == pytest.approx(0.5)
    # The right side's sum drives the left pump, so it has stopped too.
    assert [node.sums[0] for node in loop.nodes] == pytest.approx(sums)
    loop.nodes[0].automatic()
    u = loop.run(700)
    assert u[0, 0] == pytest.approx(0.5) and np.abs(np.diff(u, axis=0)).max() < 0.2
    assert loop.error < 1e-2


def test_a_law_that_gives_no_number_is_held_and_then_made_safe(folder):
    description = json.loads((folder / "nodes/0.json").read_text())
    node = Node(description | {"speaker_delays": [0]})
    hear = lambda outgoing: {1: np.zeros(node.sizes[0][0])}  # noqa: E731
    last = node.step(X_UNIT[:2], hear)
    node.weights["gains"] = node.weights["gains"] * np.nan
    u = np.array([node.step(X_UNIT[:2], hear) for _ in range(12)])
    assert (u[:10] == last).all() and not u[10:].any() and node.faults == Fault.LAW_FAILED


@pytest.mark.parametrize(
    "controller",
    [
        {"name": "sparse_gain", "hops": 2, "memory": 1, "iterations": 3},
        {"name": "gnn", "features": 3, "taps": 3},
        {"name": "message_passing", "features": 2, "rounds": 2},
    ],
    ids=lambda entry: entry["name"],
)
def test_the_loop_that_is_proved_after_a_failure_is_the_one_that_the_nodes_run(
    tmp_path, controller
):
    links = np.eye(3, k=1) + np.eye(3, k=-1)
    system = make_system(0.7 * np.eye(3) + 0.1 * links, np.eye(3) + 2 * links, graph=links)
    network = {"delay": 1, "actuator_delay": [1, 0, 0]}
    keys = {
        "plant": {"integrate": [0, 1, 2]},
        "network": network,
        "certificate": {"enabled": False},
    }
    run = quick(tmp_path, system=system, controller=controller, **keys)
    split = Network(run.controller(), run.system(), FailsafeConfig(timeout=0))
    for failure in split.fallback.failures():
        nodes = [Node(split.description(node)) for node in range(3)]
        sensed = np.where(np.arange(3) == failure.blind, np.nan, 1)
        for _ in range(8):
            stepped(nodes, 0 * sensed, dead=failure.dead)
        loop = split.fallback.loop_matrix(failure)
        x, z = 1e-6 * np.array([1.0, -2, 3]), 1e-6 * np.pad([1.0, -2, 3], (0, len(loop) - 3))
        for _ in range(12):
            u = stepped(nodes, x * sensed, dead=failure.dead)
            x, z = system.A @ x + system.B @ u, loop @ z
            assert x == pytest.approx(z[:3], rel=1e-4, abs=1e-4 * np.abs(z).max()), failure


def test_a_fallback_that_cannot_hold_the_plant_is_not_called_proved(tmp_path):
    """The state that runs away is measured at one node, and moved by the other."""
    system = make_system(np.diag([1.1, 0.5]), [[1], [0]], graph=[(0, 1)], input_nodes=[1])
    note = graphlqr.export(by_default(tmp_path, system, GAIN), "nodes").note
    assert "no local gain" in note and "Not proved: with every link dead" in note
    assert "one way (in 1 of 2 cases, as 0 to 1)" in note and "is then proved" not in note


@pytest.mark.parametrize(
    ("format", "failsafe", "message"),
    [
        ("c", {"safe_output": 1e9}, "must lie between"),
        ("nodes", {"safe_output": [0, 0, 0]}, "each of the 2 inputs"),
        ("nodes", {"timeout": -1}, "timeout"),
        ("nodes", {"patience": 3}, "no config key patience"),
        ("onnx", {"timeout": 3}, "takes no failsafe"),
    ],
)
def test_a_mistake_is_named(run, format, failsafe, message):
    with pytest.raises(GraphlqrError, match=message):
        graphlqr.export(run, format, failsafe=failsafe)
