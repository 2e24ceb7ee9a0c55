"""Frequency responses against plain NumPy, and against a simulated sinusoid."""

import control
import numpy as np
import pytest
from builders import in_other_units, quick, unlike, with_sensors

import graphlqr
from graphlqr.analysis.frequency import frequency_responses
from graphlqr.reporting.frequency import frequency_item
from graphlqr.sources.platoon import platoon


def test_a_gain_in_awkward_units_with_disturbances_at_the_inputs():
    plant = unlike()
    A, B, (other, x, u) = plant["A"], plant["B"], in_other_units(plant)
    N = 0.1 * np.eye(*B.shape)
    best = -control.dlqr(A, B, plant["Q"], plant["R"], N)[0]
    sizes = {"state_sizes": x, "input_sizes": 2 * u, "cross_weight": N / np.outer(x, u)}
    system = graphlqr.make_system(**other, **sizes, period=0.25)
    found = frequency_responses(0.5 * best * u[:, None] / x, system)
    assert found.frequencies[-1] == pytest.approx(2)
    z = np.exp(2j * np.pi * 0.25 * found.frequencies)[:, None, None]
    for name, K in {"controller": 0.5 * best, "open loop": 0 * best, "optimum": best}.items():
        states = np.linalg.solve(z * np.eye(len(A)) - A - B @ K, B[None])
        root = np.linalg.cholesky(np.eye(len(A)) + K.T @ K + N @ K + K.T @ N.T).T
        gain = 2 * np.linalg.norm(root @ states, 2, axis=(1, 2))
        loop = -K @ np.linalg.solve(z * np.eye(len(A)) - A, B[None])
        sensitivity = np.linalg.norm(np.linalg.inv(np.eye(len(K)) + loop), 2, axis=(1, 2))
        assert found.loops[name].gain == pytest.approx(gain, rel=1e-6)
        assert found.loops[name].sensitivity == pytest.approx(sensitivity, rel=1e-6)


def test_a_sine_and_a_cosine_cost_the_squared_gain_behind_sensors_delays_and_sums(tmp_path):
    plant, x, _ = in_other_units(unlike(), decades=3)
    plant, _ = with_sensors(plant, x, decades=3)
    system = graphlqr.make_system(**plant, disturbance=x[:, None])
    held = [int(np.flatnonzero(system.output_owners == 0)[0])]
    keys = {"network": {"delay": 1, "actuator_delay": 1}, "plant": {"integrate": held}}
    controller = {"name": "sparse_gain", "hops": 1, "memory": 1, "iterations": 10}
    keys |= {"controller": controller, "certificate": {"enabled": False}}
    run = quick(tmp_path, system=system, **keys)
    system = run.system()
    found = frequency_responses(run.controller(), system)
    place = np.searchsorted(found.frequencies, 0.03)
    turn = 2 * np.pi * found.frequencies[place] * np.arange(399)[:, None]
    waves = [run.response(disturbance=wave(turn), steps=400) for wave in (np.sin, np.cos)]
    for name, curves in found.loops.items():
        ends = [(wave.loops[name].states[-2], wave.loops[name].inputs[-1]) for wave in waves]
        cost = sum(x @ system.Q @ x + u @ system.R @ u for x, u in ends)
        assert curves.gain[place] ** 2 == pytest.approx(cost, rel=1e-4)


def test_a_sharp_resonance_is_drawn_at_its_height():
    A = [[0, 1], [-4, -4e-4]]
    system = graphlqr.make_system(A, [[0], [1]], S=[[1]], dt=0.01, time_unit="min", input_sizes=1)
    item = frequency_item(np.array([[0.0, 1.0]]), system)
    axes = item.content.axes[0]
    frequencies, gains = axes.lines[1].get_data()
    # At 2 rad/min the speed is 1 / 4e-4, and the position half of that.
    assert gains.max() == pytest.approx(np.hypot(1, 0.5) / 4e-4, rel=1e-3)
    assert frequencies[gains.argmax()] == pytest.approx(1 / np.pi, rel=1e-4)
    assert axes.get_xlabel() == "frequency (cycles per min)"
    assert axes.lines[0].get_label() == "controller (unstable)"


def test_a_large_loop_gets_the_reason_in_place_of_the_figure():
    item = frequency_item(np.zeros((200, 400)), platoon(200))
    assert item.content.empty and "400 states with 200 inputs" in item.caption
