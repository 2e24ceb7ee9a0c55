"""Feed-forward, ramps and wind-up, by plain simulation."""

import numpy as np
import pytest
import scipy.io
from builders import by_default, in_other_units, keywords_of
from exported import from_mat, from_nodes

import graphlqr
from graphlqr import GraphlqrError, make_system
from graphlqr.numerics.linalg import dense
from graphlqr.sources import examples

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning")

GAIN = {"name": "sparse_gain", "hops": 1, "under_limit": False}
ROOMS, X_UNIT, U_UNIT = in_other_units(keywords_of(examples.building(dt=300)), decades=3)
OUTSIDE = np.zeros((7, 1))
OUTSIDE[::2, 0] = 40 / (5e5 * (1 + 0.2 * np.arange(4))) * X_UNIT[::2] * 1e-3
BUILDING, COLDER = make_system(**ROOMS, disturbance=OUTSIDE), np.array([-1e4])


def played(run, steps, reference=None, disturbance=None):
    system, policy = run.system(), run.policy()
    x, states, inputs = np.zeros(system.order), [], []
    for step in range(steps):
        aim = reference(step) if callable(reference) else reference
        measured = None if system.feedforward is None else disturbance
        inputs.append(policy(x[None], aim, measured)[0])
        x = system.A @ x + system.B @ inputs[-1]
        states.append(x := x if disturbance is None else x + system.disturbance @ disturbance)
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"plant": {"integrate": [0, 2, 4, 6]}, "network": {"delay": 1}},
        {"controller": "gnn", "trainer": {"max_epochs": 1}, "data": {"train": 40}},
    ],
)
def test_measuring_the_weather_at_least_halves_the_peak(tmp_path, keys):
    keys = {"controller": GAIN, "plant": {}, "evaluation": {"disturbance": COLDER.tolist()}} | keys
    plain = by_default(tmp_path / "plain", BUILDING, **keys)
    keys["plant"] = keys["plant"] | {"feedforward": True}
    run = by_default(tmp_path / "ahead", BUILDING, **keys)
    (before, _), (after, inputs) = (played(r, 600, None, COLDER) for r in (plain, run))
    assert np.abs(after / X_UNIT).max() < 0.1 * np.abs(before / X_UNIT).max()
    assert run.results["step_peak"][0] < 0.1 * plain.results["step_peak"][0]
    assert run.response(disturbance=COLDER, steps=601).inputs == pytest.approx(inputs)
    same = ["score", "certified", "spectral_radius", "messages"]
    assert run.results[same].equals(plain.results[same])


def test_it_reaches_no_further_than_the_law_and_exports_do_the_same(tmp_path):
    keys = {"plant": {"feedforward": [[0, 0]]}, "network": {"delay": 1, "actuator_delay": 1}}
    run = by_default(tmp_path, BUILDING, GAIN | {"hops": 2}, **keys)
    policy, nodes = run.policy(), from_nodes(graphlqr.export(run, "nodes").path)
    u = np.array([policy(np.zeros((1, 7)), disturbance=COLDER)[0] for _ in range(6)])
    assert (u != 0).argmax(axis=0).tolist() == [1, 3, 0, 0] and not u[:, 2:].any()
    file, memory = scipy.io.loadmat(graphlqr.export(run, "mat").path), 0
    for now in u:
        assert nodes(np.zeros(7), None, COLDER)[0] == pytest.approx(now)
        memory = memory + np.zeros(len(file["Ak"]))
        assert file["Ck"] @ memory + file["Dw"] @ COLDER == pytest.approx(now)
        memory = file["Ak"] @ memory + file["Bw"] @ COLDER


def test_under_model_error_it_is_still_the_nominal_models(tmp_path):
    keys = {"plant": {"feedforward": True}, "perturbation": {"name": "relative", "epsilon": 0.2}}
    evaluation = {"disturbance": COLDER.tolist(), "packet_loss": [0.0]}
    run = by_default(tmp_path, BUILDING, GAIN, **keys, evaluation=evaluation)
    rows = run.results.set_index("condition")
    first, *others = (run.policy(0, test)(np.zeros((1, 7)), None, COLDER) for test in rows["test"])
    assert all(each == pytest.approx(first) for each in others)
    assert rows["step_peak"]["relative"] > 2 * rows["step_peak"]["nominal"]


def test_a_ramp_spares_the_pumps_and_targets_follow_it_more_closely(tmp_path):
    plant, x_unit, u_unit = in_other_units(keywords_of(examples.tanks(dt=5.0)), decades=3)
    aim, found = 3 * x_unit[::2] * [1, 0.8], {}
    ramp = {"reference_rate": 0.01 * x_unit[::2]}
    for name, keys in {"step": {}, "ramp": ramp, "both": ramp | {"steady_targets": True}}.items():
        keys = {"plant": keys | {"integrate": [0, 2]}}
        run = by_default(tmp_path / name, make_system(**plant), GAIN, **keys)
        states, inputs = played(run, 800, aim)
        assert states[-1, ::2] == pytest.approx(aim, rel=1e-3)
        response = run.response(reference=aim, steps=801)
        assert response.inputs == pytest.approx(inputs)
        errors = (states - response.set_points("state")[:-1])[:, ::2] / x_unit[::2]
        found[name] = np.abs(np.diff(inputs / u_unit, axis=0, prepend=0)).max(), abs(errors).max()
    assert max(found["ramp"][0], found["both"][0]) < 0.1 * found["step"][0]
    assert found["both"][1] < 0.75 * found["ramp"][1]


def in_series(owners, graph):
    """A pump feeds two tanks in series. A heater at the next node has nothing to do with them."""
    A = [[-1 / 60, 0, 0], [1 / 60, -1 / 90, 0], [0, 0, -1 / 100]]
    B, nodes = [[1 / 30, 0], [0, 0], [0, 1 / 50]], {"state_nodes": owners, "input_nodes": [0, 1]}
    return make_system(A, B, dt=4.0, graph=graph, **nodes, Q=[0.1, 1, 1], R=1.0)


@pytest.mark.parametrize(
    ("owners", "graph", "delay"),
    [
        ([0, 0, 1], 1 - np.eye(2), 0),
        ([0, 1, 1], 1 - np.eye(2), 2),
        ([0, 2, 1], np.roll(np.eye(3), 1, axis=1).T, 1),
    ],
    ids=["at the pump", "at its neighbour", "at a node with no input, round a ring"],
)
def test_a_sum_does_not_wind_up_wherever_it_is(tmp_path, owners, graph, delay):
    keys = {"plant": {"integrate": [1], "actuator_limit": 1.0}, "network": {"delay": delay}}
    run = by_default(tmp_path, in_series(owners, graph), GAIN, **keys)
    for out_of_reach in (150, 900):
        _, inputs = played(run, out_of_reach + 50, lambda step, n=out_of_reach: 5.0 * (step < n))
        assert inputs[out_of_reach - 1, 0] == 1 and inputs[out_of_reach + 5 :, 0].max() < 1

    policy, nodes = run.policy(), from_nodes(graphlqr.export(run, "nodes").path)
    (matrices,) = from_mat(graphlqr.export(run, "mat").path)
    for y in np.repeat([[0, -5.0, 0], [0, 0, 0], [0, 4, 0]], 40, axis=0):
        u, (found, numbers) = policy(y[None])[0], nodes(y)
        assert found == pytest.approx(u) and matrices(y) == pytest.approx(u)
    assert numbers == run.results["messages"][0]
    with pytest.warns(graphlqr.GraphlqrWarning, match="cannot stop a sum"):
        assert graphlqr.state_space(run.controller(), run.system()).nstates >= 1


@pytest.mark.parametrize("seed", range(6))
def test_sums_that_share_their_inputs_stop_too(tmp_path, seed):
    rng = np.random.default_rng(seed)
    owners = {"state_nodes": range(3), "input_nodes": range(3)}
    B = 0.1 * rng.uniform(-1, 1, (3, 3))
    system = make_system(0.9 * np.eye(3), B, graph=1 - np.eye(3), **owners)
    run = by_default(tmp_path, system, GAIN, plant={"integrate": [0, 1, 2], "actuator_limit": 1.0})
    policy, x, sums = run.policy(), np.zeros((20, 3)), []
    out_of_reach = rng.choice([-3.0, -2, 2, 3], (20, 3))
    for _ in range(2000):
        x = x @ system.A.T + policy(x, out_of_reach) @ B.T
        sums.append(np.abs(policy.memory[:, :, 0].numpy()).max())
    assert sums[-1] < 1.05 * max(sums[:1000])


def test_with_no_way_back_the_user_is_told(tmp_path):
    plant = {"integrate": [1], "actuator_limit": 1.0}
    with pytest.warns(graphlqr.GraphlqrWarning, match="can wind up"):
        by_default(tmp_path, in_series([0, 1, 1], np.eye(2, k=1)), GAIN, plant=plant)


def test_the_proved_region_is_that_in_which_the_limit_never_binds(tmp_path):
    plant, _, u_unit = in_other_units(keywords_of(examples.tanks(dt=5.0)), decades=3)
    keys = {"integrate": [0, 2], "actuator_limit": [3, 2] * u_unit}
    run = by_default(tmp_path, make_system(**plant), GAIN, plant=keys, network={"delay": 1})
    system, proof = run.system(), run.certificate()
    # Each input is linear in the start, so its largest value on a ball is the norm of its row.
    policy, x, largest = run.policy(), 1e-3 * np.diag(system.state_sizes), 0
    for _ in range(500):
        u = policy(x)
        largest = max(largest, (np.linalg.norm(u, axis=0) / system.actuator_limit).max())
        x = x @ dense(system.A).T + u @ dense(system.B).T
    assert 0.99 * 1e-3 / largest < proof.scaled_region < 1e-3 / largest
    assert graphlqr.verify(proof, run.controller(), system)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant": {"feedforward": [1]}}, "no disturbance"),
        ({"plant": {"feedforward": [[0, "attic"]]}}, "no node attic"),
        ({"plant": {"feedforward": True}, "horizon": "inf"}, "does not support horizon=inf"),
        ({"plant": {"feedforward": True}, "controller": "mpc"}, "mpc does not support feed"),
        ({"plant": {"feedforward": True}, "system": "tanks"}, "needs a system with a disturbance"),
        ({"plant": {"steady_targets": True}}, "needs plant.integrate"),
        ({"plant": {"reference_rate": 1.0}}, "needs plant.integrate"),
    ],
)
def test_a_mistake_is_named(tmp_path, keys, message):
    with pytest.raises(GraphlqrError, match=message):
        by_default(tmp_path, **{"system": "building", "controller": GAIN} | keys)
