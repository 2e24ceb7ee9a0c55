"""What an engineer reads off the figure of a response."""

import numpy as np
import pytest
from builders import by_default, chain

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.reporting.responses import response_caption

pytestmark = pytest.mark.renders


def lines_of(axes):
    return {line.get_label(): np.asarray(line.get_ydata()) for line in axes.lines}


def test_it_has_the_unit_of_time_the_set_point_and_absolute_inputs(tmp_path):
    labels = {"state_names": "level", "input_names": "flow", "period": 2.0, "time_unit": "min"}
    system = graphlqr.make_system(0.5 * np.eye(2), np.eye(2), S=1 - np.eye(2), **labels)
    plant = {"integrate": "level", "actuator_min": 0, "actuator_max": 9, "operating_point": 5}
    run = by_default(tmp_path, system, "truncated_lqr", plant=plant)
    found = graphlqr.load_run(run.path).response(reference=[1.5, 1], start=3, steps=200)
    level, flow = found.plot(tmp_path / "figure.png", signals=["node 0 level", "node 0 flow"]).axes
    assert level.get_xlabel() == "time (min)" and "Times are in min" in response_caption(found)
    assert lines_of(level)["set point"][:5].tolist() == [0, 0, 0, 1.5, 1.5]
    assert lines_of(flow)["controller"][[0, -1]] == pytest.approx([5, 5 + 0.5 * 1.5])
    assert "set point" not in lines_of(flow) and "seconds" not in run.summary()


def test_a_plant_with_no_period_counts_steps():
    figure = graphlqr.response(np.zeros((3, 3)), chain(3), [1, 0, 0]).plot()
    assert {axes.get_xlabel() for axes in figure.axes} == {"time (steps)"}
    with pytest.raises(GraphlqrError, match="needs dt or period"):
        graphlqr.make_system(0.5 * np.eye(2), np.eye(2), S=1 - np.eye(2), time_unit="s")
