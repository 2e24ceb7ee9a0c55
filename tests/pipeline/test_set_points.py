"""Disturbances, references and integral action, by plain simulation."""

import numpy as np
import onnxruntime
import pytest
import scipy.io
from builders import by_default, in_other_units, keywords_of
from exported import from_mat

import graphlqr
from graphlqr import GraphlqrError, make_system
from graphlqr.deploy import runtime
from graphlqr.reporting.summary import run_summary
from graphlqr.sources import examples

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.LongRunWarning")

SHORT = {"trainer": {"max_epochs": 1}, "data": {"train": 60, "validation": 8, "test": 6}}
BUILDING = {"name": "building", "dt": 300}
ROOMS = {"integrate": "temperature"}
HEATERS = {"actuator_min": 0, "actuator_max": [1500, 2000, 1500, 1500], "operating_point": 500}


def under(run, disturbance, reference=None):
    """States and inputs, from rest; ``disturbance`` has a row for each step."""
    system, policy = run.system(), run.policy()
    C = np.eye(system.order) if system.C is None else system.C
    x, states, inputs = np.zeros(system.order), [], []
    for d in disturbance:
        inputs.append(policy((C @ x)[None], reference)[0])
        states.append(x := system.A @ x + system.B @ inputs[-1] + system.disturbance @ d)
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize("name", ["sparse_gain", "model_aware", "gnn", "truncated_lqr"])
def test_the_building_holds_its_rooms_when_it_turns_colder(tmp_path, name):
    keys = {"plant": ROOMS, "evaluation": {"disturbance": -10}, "horizon": "auto", **SHORT}
    run = by_default(tmp_path, BUILDING, name, **keys)
    states, inputs = under(run, np.full((1800, 1), -10.0))
    assert np.abs(states[-1, ::2]).max() < 1e-4 < np.abs(states[:, ::2]).max() < 1
    assert inputs[-1] == pytest.approx(400, rel=1e-3)
    row = run.results.iloc[0]
    assert (
        row["step_peak"] == pytest.approx(np.abs(states[:, ::2]).max())
        and row["step_offset"] < 1e-6
    )
    assert row["certified"] or name == "gnn"
    assert graphlqr.verify(run.certificate(), run.controller(), run.system())
    assert "After the step" in run_summary(run)


def test_without_integral_action_an_offset_stays(tmp_path):
    run = by_default(tmp_path, BUILDING, "sparse_gain", evaluation={"disturbance": -10})
    assert run.results["step_offset"][0] > 0.2


def test_areas_return_to_their_frequency_after_a_load_step_with_sensors_and_delays(tmp_path):
    base = examples.load_frequency()
    seen = np.isin(base.state_names, ["frequency", "export"])
    plant, x_unit, _ = in_other_units(keywords_of(base), decades=2)
    loads = np.eye(18)[:, np.array(base.state_names) == "frequency"] * -6 * x_unit[:, None]
    sensors = {"C": np.eye(18)[seen] / x_unit, "output_nodes": base.state_owners[seen]}
    system = make_system(**plant, **sensors, disturbance=loads)
    control_errors = np.kron(np.eye(4), [0.425, 1])
    options = {"name": "sparse_gain", "hops": 1, "memory": 1, "iterations": 25}
    keys = {"plant": {"integrate": control_errors}, "network": {"delay": 1}}
    run = by_default(tmp_path / "a", system, options, **keys)
    measured = under(run, np.tile([0.01, 0, 0, 0], (4000, 1)))[0] @ system.C.T
    assert np.abs(measured[-1]).max() < 1e-7 < 1e-3 < np.abs(measured).max()
    assert run.certificate().certified and run.certificate().scope == "conserved"
    with pytest.raises(GraphlqrError, match="only 1 of them independently"):
        by_default(tmp_path / "b", system, options, plant={"integrate": [0, 2, 4, 6]})


@pytest.fixture(scope="module")
def heated(tmp_path_factory):
    keys = {"plant": ROOMS | HEATERS, "network": {"delay": 1, "actuator_delay": 1}}
    gain = {"name": "sparse_gain", "hops": 2}
    return by_default(tmp_path_factory.mktemp("run"), BUILDING, gain, **keys)


def test_a_heater_only_heats_and_its_integrator_does_not_wind_up(heated):
    def recovery(hot_steps):
        """Outside is 30 K warmer for a while, which no heater can make up for."""
        weather = np.r_[np.full(hot_steps, 30.0), np.zeros(1200)][:, None]
        states, inputs = under(heated, weather)
        assert inputs.min() == -500 and inputs[hot_steps - 1].max() == -500
        assert np.abs(states[-1, ::2]).max() < 0.01
        return -states[hot_steps:, ::2].min()

    # A sum that had gone on would keep the heaters off long after, and the rooms would freeze.
    assert recovery(600) < 0.5 and recovery(2400) < 0.5


def test_references_are_met_and_the_response_is_the_plain_simulation(heated):
    aims, cold = [1, 0.5, 0, -0.5], np.full((1599, 1), -2.0)
    found = graphlqr.response(heated.controller(), heated.system(), None, 1600, -2, aims)
    states, inputs = under(heated, cold, aims)
    assert np.allclose(found.states[1:], states) and np.allclose(found.inputs, inputs)
    assert found.states[-1, ::2] == pytest.approx(aims, abs=1e-3) and found.time[2] == 600
    assert inputs.max() <= 1500 and not heated.results["certified"][0]


def test_exports_integrate_stop_and_clip_as_the_policy_does(heated):
    folder, policy = graphlqr.export(heated, "nodes").path, heated.policy()
    nodes = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(7)]
    session = onnxruntime.InferenceSession(graphlqr.export(heated, "onnx").path)
    memory, aims = np.zeros((1, *session.get_inputs()[1].shape[1:]), np.float32), [1, 0, 2, 0]
    for y in np.repeat(2 * np.random.default_rng(0).standard_normal((12, 7)), 30, axis=0):
        u = policy(y[None], aims)[0]
        assert np.allclose(runtime.step_all(nodes, y, aims)[0], u)
        y[::2] -= aims
        found, memory = session.run(None, {"x": np.float32(y[None]), "memory": memory})
        assert np.allclose(found[0], u, atol=0.5)
    (matrices,), policy = from_mat(graphlqr.export(heated, "mat").path), heated.policy()
    for y in np.repeat(2 * np.random.default_rng(0).standard_normal((12, 7)), 30, axis=0):
        assert np.allclose(matrices(y), policy(y[None])[0])


def test_the_matlab_matrices_integrate(tmp_path):
    run = by_default(tmp_path, "tanks", "gnn", plant={"integrate": "lower level"}, **SHORT)
    file, policy, memory = scipy.io.loadmat(graphlqr.export(run, "mat").path), run.policy(), [0, 0]
    for y in np.random.default_rng(0).standard_normal((5, 4)):
        z = np.r_[y - file["reference_map"] @ [1, 2], memory]
        both = file["step_linear"] @ z + file["step_readout"] @ np.tanh(file["step_hidden"] @ z)
        u, memory = np.split(both, [2])
        assert np.allclose(u, policy(y[None], [1, 2])[0])


def test_a_plain_gain_has_a_response_and_a_certificate():
    system, K = make_system(np.eye(2), np.eye(2), S=1 - np.eye(2), period=0.5), -np.eye(2) / 2
    found = graphlqr.response(K, system, initial_state=[4, 8], steps=3)
    assert found.time.tolist() == [0, 0.5, 1] and found.states.tolist() == [[4, 8], [2, 4], [1, 2]]
    assert found.inputs.tolist() == [[-2, -4], [-1, -2]] and graphlqr.certify(K, system).certified
    late = system.under(None, graphlqr.NetworkConfig(actuator_delay=3))
    assert not graphlqr.certify(K, late).certified


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"integrate": [9]}, "no measurement"),
        ({"integrate": ["pressure"]}, "one of temperature"),
        ({"integrate": [[1, 1, 0, 0, 0, 0, 0]]}, "exactly one node"),
        ({"integrate": list(range(7))}, "only 4 of them"),
        ({"actuator_min": 0, "operating_point": -1}, "no room"),
        ({"integral_time": 5}, "needs plant.integrate"),
    ],
)
def test_a_mistake_is_named(tmp_path, plant, message):
    with pytest.raises(GraphlqrError, match=message):
        by_default(tmp_path, "building", "sparse_gain", plant=plant)
