import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from builders import quick
from hypothesis import given, settings
from hypothesis import strategies as st
from logged import Line, miss

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning

ROOMS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/logs.py"))


@pytest.fixture(scope="module")
def heat():
    plant = Line("heat")
    log = plant.log()
    return plant, log, plant.fit(log)


@pytest.mark.parametrize(("noise", "feedback"), [(0.03, 0), (0.03, 300), (0, 0)])
def test_six_rooms_on_fresh_inputs(noise, feedback):
    """With no noise, the first fit of each room gives an unstable network."""
    log, fresh = ROOMS["log_of"](0, noise, feedback), ROOMS["log_of"](99, 0).to_numpy()
    truth, driving = fresh[:, :6], fresh[:, 6:]
    ours, plain = (
        np.linalg.norm(ROOMS[method](log, driving) - truth) / np.linalg.norm(truth)
        for method in ("by_identify", "by_least_squares")
    )
    assert ours < 0.05
    assert plain > 0.3 or not noise


@settings(max_examples=8)
@given(
    st.sampled_from(["heat", "masses", "tanks"]),
    st.integers(0, 1000),
    st.sampled_from([0, 1e-4, 0.02]),
    st.sampled_from([0, 0.02]),
)
def test_step_responses_match_the_plants(kind, seed, noise, feedback):
    plant = Line(kind, seed)
    model = plant.fit(plant.log(seed, noise=noise, feedback=feedback), variants=0)
    assert miss(model, plant) < 0.03 and not model.variants


def test_an_unstable_plant_under_feedback():
    plant = Line("unstable")
    with pytest.warns(GraphlqrWarning, match="the model is unstable"):
        model = plant.fit(plant.log(feedback=0.2))
    assert miss(model, plant, steps=30) < 0.02


def test_only_linked_nodes_act_on_each_other(heat):
    _, _, model = heat
    first, last = model.state_nodes == 0, model.state_nodes == 2
    for each in (model, *model.variants.values()):
        assert not each.A[np.ix_(first, last)].any() and not each.B[first, 2].any()
    assert model.order > 3 and model.output_names == ("y0", "y1", "y2")


def test_the_variants_lie_further_from_the_model_than_the_plant_does():
    plant, covered = Line("tanks"), 0
    for seed in range(6):
        model = plant.fit(plant.log(seed, noise=0.1), order=1)
        spread = max(miss(each, model) for each in model.variants.values())
        covered += miss(plant, model) < spread
        assert spread < 0.1
    assert covered >= 5


def test_the_operating_point_is_one_of_the_plant():
    plant = Line("tanks")
    log = plant.log()
    model = plant.fit(log, operating_point={"y0": 3.1e6, "y2": 2.9e6}, variants=0)
    rest = np.linalg.solve(np.eye(3) - plant.A, plant.B @ (model.operating_point - 1))
    assert model.output_operating_point[[0, 2]] == pytest.approx([3.1e6, 2.9e6])
    assert 3e6 + plant.C @ rest == pytest.approx(model.output_operating_point, abs=5e3)
    with pytest.raises(GraphlqrError, match="cannot rest"):
        plant.fit(log, operating_point={"y0": 1e6, "y1": 1e6, "y2": 1e6, "u0": 5}, variants=0)


def test_held_out_rows_are_tested_and_not_fitted(heat):
    plant, log, model = heat
    fit = graphlqr.fit_of(model)
    assert fit.measured.to_numpy() == pytest.approx(log[plant.outputs].to_numpy()[1200:])
    assert fit.table["error"].to_numpy() == pytest.approx(0.02 * 3e5, rel=0.3)
    spoilt = log.copy()
    spoilt.loc[1200:, plant.inputs] = log.loc[1200:, plant.inputs].to_numpy()[::-1]
    with pytest.warns(GraphlqrWarning, match="the model misses"):
        assert miss(plant.fit(spoilt), model) < 1e-3


def test_several_experiments_each_of_which_moves_one_input():
    plant, logs = Line("tanks"), []
    for index, moved in enumerate(np.eye(3)):
        logs.append(plant.log(index, steps=600, steps_in=moved))
    with pytest.raises(GraphlqrError, match="u1, u2 never change"):
        plant.fit(logs[0])
    assert miss(plant.fit(logs), plant) < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps_in": np.array([1, 0, 1])}, "u1 never changes. Move each input in random steps"),
        ({"steps_in": np.array([1, 1e-4, 1])}, "does not show what u1 does"),
        ({"steps_in": np.array([1, 0, 1]), "feedback": 0.2}, "u1 only follows y1, as under feed"),
        ({"steps": 20}, "too short"),
    ],
)
def test_a_poor_log_is_refused(options, message):
    plant = Line("tanks")
    with pytest.raises(GraphlqrError, match=message):
        plant.fit(plant.log(**options))


def test_inputs_that_move_together_are_refused(heat):
    plant, log, _ = heat
    with pytest.raises(GraphlqrError, match="u0 moves together with u1"):
        plant.fit(log.assign(u1=2 * log["u0"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order must be"),
        ({"holdout": 0.9}, "holdout must be"),
        ({"grahp": None}, "did you mean graph"),
        ({"state_names": ["a"]}, "the states come from the fit"),
        ({"disturbances": ["u0"]}, "named twice"),
        ({"disturbances": ["wind"]}, "no column 'wind'"),
        ({"operating_point": {"y9": 1}}, "no output, input or disturbance"),
    ],
)
def test_bad_options_are_named(heat, options, message):
    plant, log, _ = heat
    with pytest.raises(GraphlqrError, match=message):
        plant.fit(log, **options)


def test_columns_go_to_nodes_by_their_names(heat):
    plant, log, _ = heat
    log = log.set_axis(["T_hall", "T_lab", "T_attic", "hallHeat", "labHeat", "atticHeat"], axis=1)
    outputs, inputs = ["T_attic", "T_hall", "T_lab"], ["labHeat", "atticHeat", "hallHeat"]
    graph = [("hall", "lab"), ("lab", "attic")]
    model = graphlqr.identify(log, outputs, inputs, graph=graph, variants=0, quiet=True)
    names = np.array(model.node_names())
    assert list(names[model.output_owners]) == ["attic", "hall", "lab"]
    assert list(names[model.input_owners]) == ["lab", "attic", "hall"]
    plant = Line("heat")
    plant.B, plant.C = plant.B[:, [1, 2, 0]], plant.C[[2, 0, 1]]
    assert miss(model, plant) < 0.03


def test_with_no_graph_all_nodes_are_linked(heat, capsys):
    plant, log, _ = heat
    with warnings.catch_warnings(action="error", category=GraphlqrWarning):
        plant.fit(log, graph=None, variants=0, quiet=False)
    assert "which are all linked" in capsys.readouterr().out


def test_a_design_from_a_log_holds_the_true_plant(heat, tmp_path):
    """With a late link, integrators and all variants. The run opens without the log."""
    plant, _, model = heat
    design = {"name": "sparse_gain", "hops": 1, "memory": 1}
    keys = {"network": {"delay": 1}, "plant": {"integrate": [0, 1, 2]}}
    quick(tmp_path, system=model, controller=design, **keys)
    run = graphlqr.load_run(tmp_path)
    assert run.results["certified"].tolist() == [True] * 9
    policy, x = run.policy(), np.ones(6)
    for _ in range(3000):
        y = 3e6 + plant.C @ x - model.output_operating_point
        x = plant.A @ x + plant.B @ (model.operating_point + policy(y[None])[0] - 1) + 0.01
    assert np.abs(y).max() < 10
