"""Random combinations of every feature, controller and export, judged by plain NumPy.

Each draw must hold, or be refused by the name of something in it. ``GRAPHLQR_DRAWS=1000`` runs
more of them, and ``-k 'draw[417]'`` then repeats one.
"""

import os
import re
import subprocess
from itertools import islice, repeat

import numpy as np
import pytest
from draws import CONTROLLERS, draw
from exported import from_mat, from_matrices, from_nodes, from_onnx, replayed
from judge import Judge
from scipy.sparse.csgraph import shortest_path

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.config import DataConfig
from graphlqr.numerics.linalg import dense
from graphlqr.plants.plant import draw_noise
from graphlqr.seeds import Stream, generator
from graphlqr.systems.states import initial_states, struck_by_disturbance

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning", "error::RuntimeWarning")

DRAWS = int(os.environ.get("GRAPHLQR_DRAWS", 2 * len(CONTROLLERS)))
REFUSALS = {
    "sensors": r"sensors \(C\)|the sensors cannot see",
    "link delay": r"late messages|does not support delays",
    "actuator delay": r"late actuators",
    "packet loss": r"evaluation\.packet_loss",
    "integrators": r"plant\.integrate",
    "measurement noise": r"horizon=inf with measurement noise",
    "feed-forward": r"plant\.feedforward",
    "variants": r"variants does not support imitation",
    "hinf bound": r"hinf_bound (does not support|needs a linear controller)",
    "targets": r"plant\.steady_targets",
    "penalty": r"penalty=certificate|size and Lipschitz penalties",
}
"""How a refusal may name a feature."""


@pytest.mark.parametrize("seed", range(DRAWS))
def test_a_draw(seed, tmp_path, record_property):
    drawn = draw(seed)
    print(sorted(drawn.features), drawn.keys["controller"], drawn.keys["horizon"])
    try:
        run = graphlqr.train(tmp_path, **systems_of(drawn), **drawn.keys)
    except GraphlqrError as error:
        names = [REFUSALS[feature] for feature in drawn.features & REFUSALS.keys()]
        if not any(re.search(name, str(error)) for name in names):
            raise
        record_property("outcome", f"refused: {error}")
        return
    row = run.results.iloc[0]
    record_property("outcome", row["status"])
    if row["status"].startswith("no solution"):
        # Doing nothing keeps any other plant stable.
        assert drawn.features & {"unstable", "integrators", "unseen"} or "damping" in row["status"]
        return
    assert row["status"] in ("ok", "diverged") or row["status"].startswith("too slow")
    judge = Judge(drawn, run)
    check_the_horizon(drawn, run, judge)
    check_the_long_run(drawn, run, judge)
    check_the_score(drawn, run, judge)
    check_the_responses(drawn, run, judge)
    check_the_proof(drawn, run, judge)
    check_causality(drawn, run, judge)
    check_the_exports(drawn, run, judge)


def systems_of(drawn):
    """A variant's actuators are a fifth stronger."""
    given = drawn.system
    if "scaled weights" in drawn.features:
        given = given | {"Q": given["Q"] / 4, "R": given["R"] * 4}
    keys = {"system": graphlqr.make_system(**given)}
    if "variants" in drawn.features:
        keys["variants"] = [graphlqr.make_system(**given | {"B": 1.2 * given["B"]})]
    return keys


def starts_of(drawn, run):
    system = run.system()
    if drawn.keys["horizon"] == "inf":
        system = struck_by_disturbance(system)
    return initial_states(
        system, DataConfig(**drawn.keys["data"]), run.config["seed"], 0, Stream.TEST
    ).reshape(4, -1)


def check_the_horizon(drawn, run, judge):
    """The cost in every test condition, and the optimum's."""
    if drawn.keys["horizon"] == "inf":
        return
    x, rows, steps = starts_of(drawn, run), run.results.query("realization == 0"), run.steps
    errors = kicks = ()
    if run.system().is_noisy:
        rng = generator(run.config["seed"], 0, Stream.TEST_NOISE)
        unit = draw_noise(run.system(), rng, steps, len(x))
        errors = unit[:, 0, :, : len(judge.C)] @ judge.errors
        kicks = unit[:, 1, :, : judge.n] @ judge.process
    for row in rows.itertuples():
        if row.packet_loss > 0:
            assert not row.certified or row.hops == 0
            continue
        tested = run.system(0, row.test)
        plant = (dense(tested.A), dense(tested.B)) if row.epsilon > 0 else None
        if row.condition == "variant":
            plant = (drawn.A, 1.2 * drawn.B)
        costs, _ = judge.over_the_horizon(
            judge.policy(test=row.test), x, steps, errors, kicks, plant
        )
        assert row.cost == pytest.approx(costs.mean(), rel=1e-6), row.condition
        if row.test == 0 and not run.system().is_noisy and "sensors" not in drawn.features:
            if steps > 50:
                continue
            least = judge.least_over_the_horizon(x, steps, is_limited=True)
            slack = 1e-6 + np.nan_to_num(row.optimum_gap)
            assert row.optimal_cost == pytest.approx(least.mean(), rel=slack)
            assert row.normalized_cost == pytest.approx((costs / least).mean(), rel=slack)


def agree(reported, judged, rel):
    """A simulation that had to stop, on either side, decides nothing."""
    if not np.isnan(reported) and not np.isnan(judged):
        assert reported == pytest.approx(judged, rel=rel)


def check_the_long_run(drawn, run, judge):
    """Whether it settles, and ``long_run_cost``, over an optimum that is found here."""
    row, features, x = run.results.iloc[0], drawn.features, starts_of(drawn, run)
    is_endless = drawn.keys["horizon"] == "inf"
    costs = judge.unending(judge.policy(), x)[0]
    # A sum or a costless mode may be left away from zero at no cost, and that is not settled.
    if not np.isnan(costs).any() and not features & {"integrators", "unseen"}:
        agree(row["stable_fraction"], np.isfinite(costs).mean(), rel=0)
    if row["stable_fraction"] != 1:
        return

    if {"paper", "measurement noise"} <= features and "sensors" not in features:
        return  # The paper's optimum is spared that noise.
    is_hidden = bool(features & {"sensors", "measurement noise"})
    is_steady = "process noise" in features or (is_endless and drawn.D is not None and is_hidden)
    is_linear = run.controller().is_linear and "limit" not in features
    least_step = judge.stationary_optimum(False, step=1) if is_steady else np.nan
    if is_steady and is_linear:
        agree(row["long_run_cost"], judge.linear_step()[0] / least_step, rel=1e-4)
    elif is_steady and row["controller"] != "mpc" and not features & {"unstable", "unseen"}:
        mean, scatter = judge.simulated_step()
        agree(row["long_run_cost"], mean / least_step, rel=0.03 + 6 * scatter / mean)
    elif not is_steady and is_linear:
        # A filter that varies in time lies between a stationary one and knowing the state.
        cost = judge.linear_start(False)[0]
        low, high = (cost / judge.stationary_optimum(False, 1, sensed=s) for s in (True, False))
        assert not (row["long_run_cost"] < low * (1 - 1e-4) or row["long_run_cost"] > high * 1.0001)
        agree(row["cost"] if is_endless else np.nan, cost, rel=1e-5)
    elif not is_steady:
        agree(row["cost"] if is_endless else np.nan, costs.mean(), rel=3e-3)
        if (
            not features & {"sensors", "measurement noise", "unstable"}
            and row["spectral_radius"] < 0.9
        ):
            least = judge.least_over_the_horizon(x, 70, is_limited=True).mean()
            agree(row["long_run_cost"], costs.mean() / least, rel=5e-3)


def check_the_score(drawn, run, judge):
    """It is the cost that the design aimed at, over that of the best with the same duties."""
    row, features, x = run.results.iloc[0], drawn.features, starts_of(drawn, run)
    is_endless, has_sums = drawn.keys["horizon"] == "inf", "integrators" in features
    is_stirred = run.system().is_noisy or (is_endless and drawn.D is not None)
    assert row["aim"] == ("horizon" if drawn.keys["horizon"] == 12 else "long run")
    assert row["baseline"].startswith("integrators") == has_sums
    if row["status"] == "diverged":
        assert row["score"] == np.inf
    elif not has_sums and row["aim"] == "horizon":
        assert row["score"] == row["normalized_cost"]
    elif not has_sums and (is_endless or not is_stirred):
        assert row["score"] == pytest.approx(row["long_run_cost"], nan_ok=True)
    elif run.controller().is_linear and "limit" not in features and row["aim"] == "long run":
        start, step = (0, 1) if is_endless and is_stirred else (1, run.steps * is_stirred)
        cost = judge.linear_start(has_sums).sum() if start else 0
        cost += step * judge.linear_step().sum() if step else 0
        agree(row["score"], cost / judge.stationary_optimum(has_sums, start, step), rel=1e-3)
    elif has_sums and not is_stirred and not features & {"sensors", "limit"}:
        seed = generator(run.config["seed"], 0, Stream.SCORE, Stream.TEST).integers(2**63)
        sums = judge.sum_size * np.random.default_rng(seed).standard_normal(len(x))
        if row["aim"] == "horizon":
            cost = np.sum(judge.over_the_horizon(judge.policy(sums), x, run.steps))
        else:
            cost = judge.unending(judge.policy(sums), x).sum()
        least = judge.least_with_a_sum(x, sums, run.steps if row["aim"] == "horizon" else 3000)
        agree(row["score"], cost / least.sum(), rel=3e-3)
    elif row["aim"] == "long run" and "limit" not in features and row["controller"] != "optim":
        # No controller that keeps one law beats the best such, but for the scatter of four starts.
        assert not row["score"] < 0.5


def check_the_responses(drawn, run, judge):
    """A step in the disturbance, and the page that a reviewer gets."""
    if "step" in drawn.features:
        levels, steps = drawn.keys["evaluation"]["disturbance"], 10 * run.steps
        measured = levels if "feed-forward" in drawn.features else None
        rest, kicks = np.zeros((1, judge.n)), repeat(drawn.D @ levels)
        path = judge.steps(judge.policy(), rest, kicks=kicks, measured=measured)
        x = np.vstack([state for state, _, _ in islice(path, steps)])
        errors = x / judge.sizes
        if held := drawn.keys["plant"].get("integrate"):
            errors = (x @ judge.C.T / judge.sensor_sizes)[:, held]
        if np.abs(errors).max() < 1e6:
            assert run.results["step_peak"][0] == pytest.approx(np.abs(errors).max(), rel=1e-5)
    if np.isfinite(norm := run.results["hinf_norm"][0]):
        pushes = np.random.default_rng(5).standard_normal((3, 2)).repeat(30, axis=0)
        cost = judge.over_the_horizon(
            judge.policy(), np.zeros((1, judge.n)), 90, (), pushes @ drawn.D.T
        )
        assert np.sum(cost) <= norm**2 * np.square(pushes).sum()
    if not run.system().is_noisy:
        x = starts_of(drawn, run)[:1]
        cost = judge.over_the_horizon(judge.policy(), x, 10)[0]
        assert run.response(initial_state=x[0], steps=10).cost == pytest.approx(cost[0], rel=1e-6)
    assert run.config["controller"]["name"] in run.summary()
    if "report" in drawn.features:
        assert "centralised" in graphlqr.report(run.path).read_text()


def check_the_proof(drawn, run, judge):
    """No trajectory from any scale, or from the edge of a region, breaks what was proved."""
    proof, system = run.certificate(), run.system()
    if proof.method is None:
        return
    assert graphlqr.verify(proof, run.controller(), system)
    directions = np.random.default_rng(2).standard_normal((8, len(judge.starts))) @ judge.starts
    directions /= np.linalg.norm(directions / judge.sizes, axis=1, keepdims=True)
    radii = np.logspace(-3, 4, 8)[:, None] if proof.certified else proof.scaled_region
    x = directions * np.minimum(radii, 1e4)
    if "unseen" in (proof.scope or ""):
        assert not np.isinf(judge.unending(judge.policy(), x)).any()
        return
    path = zip(range(200), judge.steps(judge.policy(), x), strict=False)
    norms = np.array([np.linalg.norm(state / judge.sizes, axis=1) for _, (state, _, _) in path])
    if proof.certified and not np.isnan(proof.scaled_overshoot):
        bound = proof.scaled_overshoot * proof.rate ** np.arange(200)[:, None] * norms[0]
        assert (norms <= bound + 1e-9 * norms[0]).all()
    else:
        assert not np.isinf(judge.unending(judge.policy(), x)).any()
        assert (norms[-1] < norms.max(axis=0)).all() and (norms[-1] < 100 * norms[0]).all()


def check_causality(drawn, run, judge):
    """No input answers a measurement sooner, or from further away, than the network allows."""
    system, controller, steps = run.system(), run.controller(), 8
    nodes, hears = system.nodes, drawn.system["graph"] != 0
    delays = np.array(drawn.keys["network"].get("delay", np.zeros((nodes, nodes))))
    if "one slow link" in drawn.features:
        delays[0, 1] = delays[1, 0] = 3
    earliest = np.zeros((nodes, nodes))
    if controller.hops is not None:
        hops = shortest_path(hears, unweighted=True)
        earliest = np.floor(shortest_path(hears * (delays + 1e-3)))
        remembers = drawn.keys["controller"]["name"] in ("grnn", "sls")
        if remembers or drawn.keys["controller"].get("memory"):
            earliest = np.maximum(earliest, np.ceil(hops / controller.hops) - 1)
        else:
            earliest[hops > controller.hops] = np.inf
    # Row 0 is left alone, and row j + 1 gets a push in measurement j at the first step.
    y = (
        np.random.default_rng(3)
        .standard_normal((steps, 1, system.outputs))
        .repeat(system.outputs + 1, 1)
    )
    y[0, 1:] += np.eye(system.outputs)
    policy = judge.policy()
    u = np.array([policy(0.1 * now * judge.sensor_sizes) for now in y]) / judge.input_sizes
    moved = np.abs(u[:, 1:] - u[:, :1]) > 1e-12
    allowed = earliest[np.ix_(system.input_owners, system.output_owners)].T + judge.waits
    assert not (moved & (np.arange(steps)[:, None, None] < allowed)).any()


def check_the_exports(drawn, run, judge):
    """Each gives the policy's inputs step after step, or is refused for a reason that holds."""
    controller, features = run.controller(), drawn.features
    y = np.random.default_rng(4).standard_normal((15, len(judge.C))) * judge.sensor_sizes
    policy = judge.policy()
    expected = np.array([policy(now[None])[0] for now in y]) / judge.input_sizes

    def acts_alike(law, tolerance=1e-8):
        found = np.array([law(now) for now in y]) / judge.input_sizes
        assert np.abs(found - expected).max() <= tolerance * max(1, np.abs(expected).max())

    def exported(format, refusals):
        refusals["quadratic programme"] = run.config["controller"]["name"] == "mpc"
        try:
            return graphlqr.export(run, format).path
        except GraphlqrError as error:
            if not any(words in str(error) for words, holds in refusals.items() if holds):
                raise
            return None

    if folder := exported("nodes", {"centralised": controller.hops is None}):
        step = from_nodes(folder)
        acts_alike(lambda now: step(now)[0])
        assert step(y[0])[1] == run.results["messages"][0]
        if "integrators" in features:
            step, policy, aim = (
                from_nodes(folder),
                judge.policy(),
                y[0, drawn.keys["plant"]["integrate"]],
            )
            for now in y:
                error = step(now, aim)[0] - policy(now[None], aim)[0]
                assert np.abs(error / judge.input_sizes).max() < 1e-7

    if "c" in features and (folder := exported("c", {"centralised": controller.hops is None})):
        subprocess.run(["make", "-s", "-C", folder, "CFLAGS=-O0"], check=True)
        printed = iter(replayed(folder, y))
        acts_alike(lambda now: next(printed))

    is_wrapped = bool(features & {"link delay", "actuator delay", "integrators"})
    refusals = {"only for a linear controller": not controller.is_linear}
    refusals["for its delays or integrators"] = is_wrapped and not controller.is_linear
    if file := exported("mat", refusals):
        laws = from_mat(file)
        assert laws
        for law in laws:
            acts_alike(law)
    if "onnx" in features and (file := exported("onnx", {})):
        acts_alike(from_onnx(file), tolerance=1e-3)
    if controller.is_linear and not {"limit", "integrators"} <= features:
        model = graphlqr.state_space(controller, run.system())
        linear = from_matrices(model.A, model.B, model.C, model.D)
        acts_alike(lambda now: linear(now).clip(*drawn.bounds))
