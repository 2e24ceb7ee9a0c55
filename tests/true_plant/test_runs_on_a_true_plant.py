"""Training, the yardstick, MPC, reports and stored runs, judged by plain NumPy and by IPOPT."""

import sys

import casadi
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from exported import from_nodes, from_onnx
from nonlinear_plants import (
    PAIR,
    PERIOD,
    QUICK,
    U_REST,
    U_SIZE,
    X_REST,
    X_SIZE,
    runge_kutta,
    vessel_costs,
    vessel_rates,
    vessel_runs,
    vessel_starts,
    vessels,
)
from scipy.integrate import solve_ivp

import graphlqr
from graphlqr import GraphlqrError, PlantConfig
from graphlqr.analysis.best_runs import BestRuns
from graphlqr.pipeline.objective import validation_cost
from graphlqr.plants.plant import draw_noise
from graphlqr.sources.nonlinear_examples import reactors

TOP, RATE, STEPS = X_REST + 0.1 * X_SIZE, 1.5 * U_SIZE, 20
LIMITS = {"actuator_min": 0, "actuator_max": 5.5e-4, "state_max": TOP, "rate_limit": RATE}
"""The feeds are too slow to stop in time, unless a controller eases off early."""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    keys = QUICK | {"certificate": {}, "data": {"train": 256, "validation": 100, "test": 30}}
    keys["trainer"] = {"max_epochs": 70, "enable_progress_bar": False}
    keys |= {"controller": {"name": "link_gnn", "hops": 1}, "plant": LIMITS, "horizon": STEPS}
    return graphlqr.train(tmp_path_factory.mktemp("trained"), system=vessels(), **keys)


def by_ipopt(starts):
    """The least cost from each start, in units in which all is of size 1."""
    x, u, search = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2), casadi.Opti()

    def rate(z):
        absolute = X_REST + X_SIZE * z
        feeds = [U_REST + U_SIZE * u[i] for i in range(2)]
        return casadi.vertcat(*vessel_rates(absolute[0], absolute[1], feeds, casadi)) / X_SIZE

    step = casadi.Function("step", [x, u], [runge_kutta(rate, x, PERIOD, 3)]).map(STEPS - 1)
    states, inputs, start = (
        search.variable(2, STEPS),
        search.variable(2, STEPS - 1),
        search.parameter(2),
    )
    changes = casadi.vec(casadi.diff(casadi.horzcat([0, 0], inputs), 1, 1))
    search.subject_to([states[:, 0] == start, states[:, 1:] == step(states[:, :-1], inputs)])
    search.subject_to(casadi.vec(states[:, 1:]) <= (TOP - X_REST) / X_SIZE)
    search.subject_to(search.bounded(-3, casadi.vec(inputs), 2.5))
    search.subject_to(search.bounded(-RATE * PERIOD / U_SIZE, changes, RATE * PERIOD / U_SIZE))
    search.minimize(cost := casadi.sumsqr(states) + 0.1 * casadi.sumsqr(inputs))
    search.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    for each in starts:
        search.set_value(start, (each - X_REST) / X_SIZE)
        yield search.solve().value(cost)


def test_the_yardstick_is_what_ipopt_finds():
    starts = vessel_starts(8, seed=1)
    found = graphlqr.optimum(vessels(), starts, STEPS, PlantConfig(**LIMITS)).costs
    ratios = found / list(by_ipopt(starts))
    assert (ratios > 1 - 2e-4).all() and (ratios < 1.002).all()
    assert (found > graphlqr.optimum(vessels(), starts, STEPS).costs * 1.05).any()


def test_training_keeps_a_bound_that_the_linear_design_breaks(trained):
    row, starts = trained.results.iloc[0], vessel_starts(500, seed=2)
    assert row["linearised_violation_fraction"] > 0.3 and row["engine"] == "fused"
    x, u = vessel_runs(trained.policy(), starts, 150)
    assert (x > TOP).any((0, 2)).mean() <= 0.02 and np.abs(x[-1] - X_REST).max() < 1e-3
    assert np.abs(np.diff(u, axis=0, prepend=U_REST)).max() <= RATE * PERIOD * (1 + 1e-9)
    costs = vessel_costs(x[:STEPS], u[: STEPS - 1])
    assert costs[:8].sum() < 1.08 * sum(by_ipopt(starts[:8]))
    case = (trained.controller(), trained.system(), starts[:20])
    assert graphlqr.simulate(*case, STEPS).costs == pytest.approx(costs[:20], rel=1e-3)
    assert graphlqr.long_run(*case).costs == pytest.approx(vessel_costs(x, u)[:20], rel=3e-3)
    assert validation_cost(trained) == pytest.approx(costs.mean(), rel=0.4)


def test_the_summary_and_the_report_say_what_holds_of_the_true_plant(trained, tmp_path):
    text, certificate = " ".join(trained.summary().split()), trained.certificate()
    assert "every start of the linear model" not in text and not certificate.certified
    for words in (
        "design on the linearisation",
        "linear gain, trained",
        "local optimum",
        "pressure ±",
    ):
        assert words in text
    assert f"{certificate.witness['failing_state'].max():.4g} Pa" in text
    assert graphlqr.verify(certificate, trained.controller(), trained.system())
    graphlqr.report(trained.path, out=tmp_path / "report")
    assert "break a bound" in (tmp_path / "report/index.html").read_text()


def test_a_tighter_bound_is_reported_first_and_needs_no_training(trained, tmp_path):
    keys = {
        "plant": {"state_min": X_REST - 2e3},
        "certificate": {"enabled": False},
        "data": {"test": 10},
    }
    again = graphlqr.evaluate(trained, tmp_path, **keys)
    assert again.summary().lstrip().startswith("It breaks a bound in")
    assert again.results["worst_bound"][0].endswith("pressure ≥ 198000 Pa")
    assert "bounds" in again.summary() and "break a bound" in repr(again)
    assert "≥ 198000 Pa" in again.response(initial_state={"node 1 pressure": 1.97e5}).broken_bound


def test_mpc_keeps_the_bounds_and_is_near_the_optimum(tmp_path):
    keys = QUICK | {
        "controller": {"name": "mpc", "lookahead": 10},
        "plant": LIMITS,
        "horizon": STEPS,
    }
    run, starts = graphlqr.train(tmp_path, system=vessels(), **keys), vessel_starts(4, seed=3)
    x, u = vessel_runs(run.policy(), starts, STEPS)
    assert x.max() <= TOP and run.results["violation_fraction"][0] == 0
    assert vessel_costs(x, u) == pytest.approx(list(by_ipopt(starts)), rel=0.01)


def test_a_plant_that_runs_away_from_lqr_still_gets_plans_within_its_bounds(tmp_path):
    """Under LQR the reactor ignites, and no descent from there puts it out."""

    def rates(_, x, jacket):
        reacting = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        # It is fed as if by a reactor at the operating point.
        own = [1 - x[0] - reacting, 350 - x[1] + 209.2 * reacting + 2.092 * (jacket - x[1])]
        return own + 0.3 * (run.system().rest.x[:2] - x)

    keys = QUICK | {"controller": "mpc", "horizon": 30, "data": {"test": 8}}
    run = graphlqr.train(tmp_path, system={"name": "reactors", "count": 2}, **keys)
    row = run.results.iloc[0]
    assert row["optimum_violation_fraction"] == row["violation_fraction"] == 0
    policy, x, hottest = run.policy(), np.array([0.88, 340.0]), 0
    for _ in range(30):
        jacket = policy([[*x, *run.system().rest.x[2:]]])[0, 0]
        x = solve_ivp(rates, (0, 0.05), x, args=(jacket,), rtol=1e-8).y[:, -1]
        hottest = max(hottest, x[1])
    assert 345 < hottest < 365


def test_a_search_from_cold_reactors_does_not_ignite_them():
    system, steps = reactors(), 81
    starts = np.array(
        [
            [0.50, 333.93, 0.63, 331.86, 0.84, 343.35, 0.49, 334.89],
            [0.76, 344.57, 0.49, 331.10, 0.72, 327.82, 0.47, 336.56],
            [0.83, 339.71, 0.45, 339.55, 0.64, 338.12, 0.50, 325.97],
        ]
    )
    noise = draw_noise(system, np.random.default_rng(0), steps, len(starts))
    x = BestRuns(system, starts - system.rest.x, steps, noise).runs.x + system.rest.x
    assert x[..., 1::2].max() < 365
    assert x[:, -1, 1::2] == pytest.approx(350, abs=3)


def test_set_points_are_absolute_in_policies_responses_and_exports(tmp_path):
    keys = QUICK | {"controller": {"name": "sparse_gain", "hops": 1}, "horizon": 30}
    plant = {"integrate": [0, 1], "integral_time": 5, "rate_limit": 5 * U_SIZE}
    run, aim = (
        graphlqr.train(tmp_path, system=vessels(), plant=plant, **keys),
        X_REST + np.array([900, -500]),
    )
    policy = run.policy()
    x, u = vessel_runs(lambda x: policy(x, aim), np.full((1, 2), X_REST), 200)
    assert x[-1, 0] == pytest.approx(aim, abs=0.01)
    assert np.allclose(run.response(reference=aim, steps=200).states, x[:, 0], atol=1, rtol=0)
    nodes = from_nodes(graphlqr.export(run, "nodes").path)
    assert np.allclose([nodes(now, aim)[0] for now in x[:-1, 0]], u[:, 0], atol=1e-12, rtol=0)
    model, policy = from_onnx(graphlqr.export(run, "onnx").path), run.policy()
    for now in x[:30:5, 0]:
        assert model(now) == pytest.approx(policy(now[None])[0], abs=1e-3 * U_SIZE)


def peak(x, u):
    return x.abs().amax((1, 2)) + 1e-3 * u.square().sum((1, 2))


def stirred():
    """A linear plant whose runs start at rest, and are pushed by steps of unlike sizes."""
    pushes = np.random.default_rng(0).normal(size=(60, 1, 1)) * np.ones((14, 1))
    A, D = np.array([[0.9, 0.05], [0.05, 0.9]]), np.array([[1.0], [0.2]])
    return graphlqr.make_system(
        A, np.eye(2), graph=PAIR, period=1, R=30, disturbance=D, disturbance_samples=pushes
    )


def test_an_own_cost_and_scenarios_are_trained_for_and_stored(tmp_path):
    keys = QUICK | {"controller": {"name": "sparse_gain", "hops": 1}, "trainer": {"max_epochs": 60}}
    run = graphlqr.train(tmp_path / "run", system=stirred(), cost=peak, **keys)
    row, response = run.results.iloc[0], run.response()
    assert run.steps == 15 and row["score"] < row["linearised_score"] / 2
    assert graphlqr.certify(run.controller(), run.system()).certified
    signals = (torch.tensor(each[None]) for each in (response.states, response.inputs))
    assert response.cost == pytest.approx(float(peak(*signals))) and response.cost > 0
    assert graphlqr.evaluate(run.path, tmp_path / "again").results["cost"][0] == row["cost"]
    doubled = graphlqr.evaluate(run, tmp_path / "doubled", cost=lambda x, u: 2 * peak(x, u))
    assert doubled.results["cost"][0] == pytest.approx(2 * row["cost"])
    with pytest.raises(GraphlqrError, match="give cost again"):
        graphlqr.evaluate(run, tmp_path / "shorter", horizon=10)

    def edited(x, u):
        return 1.5 * peak(x, u)

    edited.__qualname__ = peak.__qualname__
    with pytest.raises(GraphlqrError, match="content of"):
        graphlqr.train(tmp_path / "run", system=stirred(), cost=edited, **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"horizon": "inf"}, "horizon=inf does not support a nonlinear plant"),
        ({"penalty": "certificate"}, "penalty=certificate does not support a nonlinear plant"),
        ({"bound": "sdp"}, "bound=sdp does not support"),
        ({"perturbation": "relative"}, "perturbation=relative does not support a nonlinear plant"),
        ({"plant": {"state_max": 1e5}}, "shuts out the operating point"),
        ({"plant": {"rate_limit": 0}}, "must be positive"),
        ({"plant": {"actuator_max": 1, "operating_point": 0}}, "its own operating point"),
        ({"constraints": lambda x, u: u - 1}, "the operating point itself breaks constraint 0"),
        ({"cost": lambda x, u: x.sum(1)}, r"cost must give shape \(7,\)"),
        ({"cost": lambda x, u: (-x).sqrt().sum((1, 2))}, "cost gives NaN"),
        ({"cost": peak, "controller": "mpc"}, "mpc does not support your own cost"),
        ({"cost": peak, "trainer": {"rollout": 5}}, "takes whole trajectories"),
        ({"cost": "peak"}, "take a function"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_stored(keys, words, tmp_path):
    with pytest.raises(GraphlqrError, match=words):
        graphlqr.train(tmp_path / "run", system=vessels(), **QUICK | {"horizon": 10} | keys)
    assert not (tmp_path / "run").exists()


def test_a_trainer_of_ones_own_takes_absolute_states_and_its_checkpoint_keeps_the_functions(
    tmp_path,
):
    keys = QUICK | {"controller": "link_gnn", "horizon": 8, "constraints": lambda x, u: TOP - x}
    module, data = graphlqr.lightning_parts(system=vessels(), **keys)
    trainer = pl.Trainer(
        max_epochs=2,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        accelerator="cpu",
    )
    starts = torch.tensor(vessel_starts(16, seed=4))
    loader = torch.utils.data.DataLoader(starts, batch_size=16)
    trainer.fit(module, loader, loader)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = graphlqr.ControllerModule.load_from_checkpoint(tmp_path / "last.ckpt")
    assert loaded.data.problem.system.constraints == data.problem.system.constraints
    (found,) = trainer.predict(loaded, loader)
    assert found.costs.mean() == pytest.approx(
        module.best_cost[0] * data.problem.frame.cost, rel=1e-3
    )


def test_a_config_names_the_functions_and_the_run_opens_without_them(command, tmp_path):
    (tmp_path / "own_plant.py").write_text(
        "def f(x, u, drag=1.0):\n    return u - drag * x * x.abs()\n\n\n"
        "def gap(x, u, least):\n    return x[..., :1] - x[..., 1:] - least\n"
    )
    printed = command(
        "train",
        *(
            "system=function",
            "system.f._target_=own_plant.f",
            "+system.f.drag=0.5",
            "system.dt=0.2",
        ),
        *("system.x_rest=[2,2]", "system.u_rest=[2,2]", "system.graph=[[0,1],[1,0]]", "logger=csv"),
        *("constraints={_target_:own_plant.gap,least:-1}", "plant.state_max=[inf,9]", "horizon=8"),
        *(
            "controller=gf",
            "trainer.max_epochs=1",
            "data.train=64",
            "data.test=8",
            "hydra.run.dir=run",
        ),
        "certificate.enabled=false",
    )
    assert "break a bound" in printed
    (tmp_path / "own_plant.py").unlink()
    del sys.modules["own_plant"]
    command("eval", "run=run", "hydra.run.dir=again")
    first, again = (graphlqr.load_run(name).results for name in ("run", "again"))
    assert first[["cost", "violation_fraction"]].equals(again[["cost", "violation_fraction"]])
    assert "All else is absolute" in " ".join(command("response", "run=run").split())
    assert "matches" in command("export", "run=run", "format=nodes")
