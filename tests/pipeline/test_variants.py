"""One controller for many plants, judged by SciPy and by plain simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from builders import by_default, played

import graphlqr
from graphlqr import GraphlqrError, System, make_system
from graphlqr.numerics.linalg import dense

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning")

GAIN = {"name": "sparse_gain", "hops": 1}
X_UNIT, U_UNIT = np.array([1e-3, 1.0, 1e4]), np.array([50.0, 1e-2, 1.0])
LINKS = np.eye(3, k=1) + np.eye(3, k=-1)
FEW = {"data": {"train": 100, "validation": 20, "test": 10}, "trainer": {"max_epochs": 12}}


def plant(drive: float = 1.0, growth: float = 1.05) -> System:
    A, B = growth * np.eye(3) + 0.1 * LINKS, drive * np.eye(3)
    weights = {"Q": np.diag(X_UNIT**-2), "R": np.diag(0.01 / U_UNIT**2)}
    return make_system(
        A * X_UNIT[:, None] / X_UNIT, B * X_UNIT[:, None] / U_UNIT, graph=LINKS, **weights
    )


def humped(level: float = 0.0) -> System:
    """Its drive is strongest inside the range from 0 to 1, and not at an end."""
    return plant(drive=1 + 6 * level * (1 - level))


def tank(leak: float = 0.1, drive: float = 1.0) -> System:
    return make_system(-leak * np.eye(3) + 0.05 * LINKS, drive * np.eye(3), graph=LINKS, dt=0.01)


OTHERS = [plant(0.5), plant(2.5), plant(1.0, 1.3)]


def ratio(system, K):
    _, A, B, Q, R = system.matrices()
    x, u = np.diag(X_UNIT), np.diag(U_UNIT)
    A, B, Q, R = np.linalg.solve(x, A @ x), np.linalg.solve(x, B @ u), x @ Q @ x, u @ R @ u
    K = np.linalg.solve(u, K @ x)
    if np.abs(np.linalg.eigvals(A + B @ K)).max() >= 1:
        return np.inf
    cost = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, Q + K.T @ R @ K)
    return np.trace(cost) / np.trace(scipy.linalg.solve_discrete_are(A, B, Q, R))


def gain_of(run):
    return graphlqr.gain_matrix(run.controller(), run.system())


@pytest.fixture(scope="module")
def worst(tmp_path_factory):
    return by_default(tmp_path_factory.mktemp("run"), plant(), GAIN, variants=OTHERS)


@pytest.mark.parametrize("aim", ["worst", "mean"])
def test_no_search_finds_a_gain_that_serves_the_variants_better(worst, tmp_path, aim):
    run = worst
    if aim == "mean":
        run = by_default(tmp_path, plant(), GAIN, variants=OTHERS, variants_aim=aim)
    K, over, free = gain_of(run), {"worst": max, "mean": np.mean}[aim], (LINKS + np.eye(3)) > 0
    assert run.results["score"].tolist() == pytest.approx([ratio(p, K) for p in [plant(), *OTHERS]])

    def objective(change):
        moved = K.copy()
        moved[free] += change * np.outer(U_UNIT, 1 / X_UNIT)[free]
        return over([ratio(each, moved) for each in [plant(), *OTHERS]])

    options = {"maxfev": 300, "initial_simplex": 0.02 * np.eye(8, 7)}
    found = scipy.optimize.minimize(objective, np.zeros(7), method="Nelder-Mead", options=options)
    assert objective(np.zeros(7)) < 1.002 * found.fun


@pytest.mark.renders
def test_every_variant_is_proved_shown_and_stored(worst, tmp_path):
    rows = worst.results
    assert rows["certified"].all() and rows["variant"][1:].tolist() == [
        f"variant {n}" for n in "123"
    ]
    assert rows["nominal_design_score"][0] == pytest.approx(1, abs=1e-3)
    assert rows["nominal_design_score"][2] == np.inf and "all are certified" in worst.summary()
    for test in range(4):
        assert graphlqr.verify(
            worst.certificate(0, test), worst.controller(0, test), worst.system(0, test)
        )
    assert (graphlqr.load_run(worst.path).home().variants["variant 2"].B == OTHERS[1].B).all()
    again = graphlqr.evaluate(worst, tmp_path).results
    assert again[["score", "nominal_design_score"]].equals(rows[["score", "nominal_design_score"]])
    report = graphlqr.report(worst.path).parent
    assert len(pd.read_csv(report / "tables/variants.csv")) == 4
    assert (report / "figures/variants.png").exists()
    assert by_default(worst.path, plant(), GAIN, variants=OTHERS).results.equals(rows)
    with pytest.raises(GraphlqrError, match="another config"):
        by_default(worst.path, plant(), GAIN, variants=OTHERS[:2])


def test_a_system_may_carry_its_variants(worst, tmp_path):
    carrying = replace(plant(), variants=dict(zip("abc", OTHERS, strict=True)))
    assert gain_of(by_default(tmp_path / "a", carrying, GAIN)) == pytest.approx(gain_of(worst))
    assert len(by_default(tmp_path / "b", carrying, GAIN, variants="none").results) == 1


@pytest.mark.parametrize("name", ["gf", "model_aware", "link_gnn", "message_passing"])
def test_training_serves_the_worst_variant(worst, tmp_path, name):
    controller = {"name": name} | ({"hops": 1} if name in ("model_aware", "link_gnn") else {})
    keys = FEW | {"trainer": {"max_epochs": 40, "learning_rate": 0.02}, "horizon": 8}
    run = by_default(tmp_path, plant(), controller, variants=OTHERS, **keys, margins=False)
    rows, x = run.results, 0.3 * X_UNIT * np.random.default_rng(0).standard_normal((20, 3))
    assert rows["score"].max() < 0.7 * rows["nominal_design_score"].max()
    if name != "message_passing":
        assert rows["score"].max() < 1.15 * worst.results["score"].max()
        for test, system in enumerate(OTHERS, 1):
            assert np.abs(played(run.policy(0, test), system, x, 300)[1] / X_UNIT).max() < 1e-3


def test_a_design_from_a_formula_says_that_it_is_only_tested(tmp_path):
    run = by_default(tmp_path, plant(), "truncated_lqr", variants=OTHERS)
    assert "only tested for the variants" in " ".join(run.summary().split())
    assert run.results["certified"].tolist() == [True, True, False, True]


def test_the_search_finds_the_worst_plant_inside_a_range(tmp_path):
    run = by_default(tmp_path, humped, GAIN, variants={"level": [0, 1]})
    ratios = [ratio(humped(level), gain_of(run)) for level in np.linspace(0, 1, 21)]
    assert max(ratios) < 1.01 * run.results["score"].max() < 2
    assert "found no plant that is worse" in " ".join(run.notes) and len(run.results) > 3


@pytest.mark.parametrize(("source", "kind"), [(plant, "sampled"), (tank, "continuous-time")])
def test_a_whole_range_is_proved_where_one_lyapunov_function_serves(tmp_path, source, kind):
    ranges = {"drive": [0.7, 1.3], ("growth" if source is plant else "leak"): [0.9, 1.1]}
    run = by_default(tmp_path, source, GAIN, variants=ranges)
    assert (
        f"Proved: the loop is stable for every weighted mean of the listed plants' {kind}"
        in (run.results["variants_note"][0])
    )
    K, rng, product = gain_of(run), np.random.default_rng(0), np.eye(3)
    loops = [each.A + each.B @ K for each in run.home().variants.values()]
    for _ in range(3000):
        product = loops[rng.integers(len(loops))] @ product
    assert np.abs(product).max() < 1e-3


def test_plants_whose_mean_is_unstable_get_no_such_proof(tmp_path):
    one, other = (
        make_system(A, 1e-6 * np.eye(2), graph=[(0, 1)])
        for A in (np.eye(2, k=1) * 3 + np.eye(2) / 9, np.eye(2, k=-1) * 3 + np.eye(2) / 9)
    )
    rows = by_default(tmp_path, one, "open_loop", variants=[other]).results
    assert rows["certified"].all() and rows["variants_note"][0].startswith("Not proved")


@pytest.mark.parametrize("controller", [GAIN | {"hops": 2, "memory": 1}, "gf"], ids=["gain", "gf"])
def test_any_one_link_may_be_lost(tmp_path, controller):
    A = np.eye(3) * 0.9 + 0.3 * (1 - np.eye(3))
    system = make_system(A, np.eye(3), graph=1 - np.eye(3), R=0.01)
    network = {"link_delays": [[0, 1, 1]], "actuator_delay": [0, 0, 0]}
    run = by_default(tmp_path, system, controller, variants="links", network=network, **FEW)
    rows = run.results
    assert rows["variant"][1:].tolist() == [f"link {a} to {b} lost" for a, b in ("01", "02", "12")]
    assert rows["score"].max() < rows["nominal_design_score"].max()
    for test in range(1, 4):
        cost = played(run.policy(0, test), system, np.eye(3), 300)[0]
        best = np.trace(scipy.linalg.solve_discrete_are(A, np.eye(3), np.eye(3), 0.01 * np.eye(3)))
        assert (
            rows["score"][test] == pytest.approx(cost / best)
            and dense(run.system(0, test).links).sum() == 4
        )


def test_every_line_of_a_grid_that_it_can_lose(tmp_path):
    grid = {"name": "grid", "case": "case9"}
    run = by_default(tmp_path, grid, GAIN, variants="lines", horizon="auto")
    assert run.results["certified"].all() and len(run.results) == 7
    assert sum("no variant stands for the loss" in note for note in run.notes) == 3
    assert run.results["score"].max() < run.results["nominal_design_score"].max()


def test_a_list_of_options_from_the_command_line(command):
    words = ("system=tanks", "controller=sparse_gain", "logger=csv", "figure=false")
    printed = command(
        "train", "-m", *words[1:], "system=grid", "system.case=case9", "variants=[{inertia:3}]"
    )
    assert "Over 2 plants, all are certified" in " ".join(printed.split())
    with pytest.raises(SystemExit, match=r"'dt=2' has another period"):
        command("train", *words, "variants=[{dt:2}]")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variants": [make_system(np.eye(2) / 2, np.eye(2), graph=[(0, 1)])]}, "other nodes"),
        ({"variants": {"drive": [1, 2]}}, "already built"),
        ({"variants": {"drive": [2, 1]}}, r"variants.drive must be a range"),
        ({"variants": {"weight": [1, 2]}, "system": plant}, "weight"),
        ({"variants": "some"}, "variants takes links"),
        ({"variants": "lines", "system": "tanks"}, "has no lines"),
        ({"variants": [{"a_norm": 0.5}], "system": "geometric"}, "only variants=links"),
        ({"variants": OTHERS, "plant": {"rate_limit": 1.0}}, "variants does not support a rate"),
        ({"variants_aim": "mean"}, "needs variants"),
    ],
)
def test_a_mistake_is_named(tmp_path, keys, message):
    with pytest.raises(GraphlqrError, match=message):
        by_default(tmp_path, **{"system": plant(), "controller": GAIN} | keys)


def test_plants_that_no_one_gain_can_serve_have_no_solution(tmp_path):
    rows = by_default(tmp_path, plant(), GAIN, variants=[plant(-1.0)]).results
    assert "no one gain was found that makes all 2 plants stable" in rows["status"][0]
