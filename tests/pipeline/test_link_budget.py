"""Choosing entries and links, judged by SciPy and by trying every choice."""

from itertools import combinations

import numpy as np
import pytest
import scipy.linalg
from builders import by_default, chain, in_other_units, unlike, with_sensors
from scipy.optimize import minimize

import graphlqr
from graphlqr import GraphlqrError, make_system
from graphlqr.deploy import runtime
from graphlqr.numerics import pruning
from graphlqr.sources.masses import masses

QUICK = {"horizon": "inf", "window": 10, "margins": False, "data": {"test": 2}}
BASE, X_UNIT, U_UNIT = in_other_units(unlike(), decades=3)


def designed(folder, system, network=None, **options):
    controller = {"name": "sparse_gain", **options}
    return by_default(folder, system, controller, network=network or {}, **QUICK)


def gain_of(run):
    return run.policy()(np.eye(run.system().outputs)).T


def links_of(run):
    system, (rows, columns) = run.system(), gain_of(run).nonzero()
    pairs = zip(system.input_owners[rows], system.output_owners[columns], strict=True)
    return {(int(i), int(j)) for i, j in pairs if i != j}


def h2(system, K):
    _, A, B, Q, R = system.matrices()
    if np.abs(np.linalg.eigvals(A + B @ K)).max() >= 1:
        return 1e9
    P = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, Q + K.T @ R @ K)
    return np.trace(system.disturbance.T @ P @ system.disturbance)


def test_the_choice_is_the_best_of_all_on_a_small_plant(tmp_path):
    rng = np.random.default_rng(3)
    A, B = 0.4 * rng.standard_normal((3, 3)), rng.standard_normal((3, 3))
    system = make_system(A, B, graph=1 - np.eye(3), disturbance=np.eye(3))

    def best_on(entries):
        def cost(values):
            K = np.zeros(9)
            K[list(entries)] = values
            return h2(system, K.reshape(3, 3))

        return minimize(cost, np.zeros(len(entries))).fun

    run = designed(tmp_path, system, entries=7)
    assert np.count_nonzero(gain_of(run)) == run.results["parameters"][0] == 7
    best = min(map(best_on, combinations(range(9), 7)))
    assert h2(system, gain_of(run)) == pytest.approx(best, rel=1e-4)
    assert run.results["cost"][0] == pytest.approx(best, rel=1e-4)


def test_chosen_entries_beat_as_many_local_ones_on_a_chain_of_masses(tmp_path):
    system = masses(nodes=8, dt=0.05)
    chosen, local = (
        designed(tmp_path / "a", system, entries=16),
        designed(tmp_path / "b", system, hops=0),
    )
    assert h2(system, gain_of(chosen)) < h2(system, gain_of(local))
    assert chosen.results["certified"][0]


def test_the_choice_does_not_depend_on_units(tmp_path):
    one, two = (
        designed(tmp_path / str(i), make_system(**plant), entries=12, links=3)
        for i, plant in enumerate((unlike(), BASE))
    )
    assert np.allclose(gain_of(two) * X_UNIT / U_UNIT[:, None], gain_of(one), atol=1e-3)
    assert len(links_of(two)) == two.results["links"][0] <= 3
    assert np.count_nonzero(gain_of(two)) == 12


@pytest.mark.parametrize("plant", [{}, {"actuator_limit": list(U_UNIT)}])
def test_forbidden_and_fixed_entries_are_in_the_users_order_and_units(tmp_path, plant):
    system = make_system(**BASE)
    free = np.abs(gain_of(designed(tmp_path / "a", system)) * X_UNIT / U_UNIT[:, None])
    order = np.argsort(free, axis=None)[-np.count_nonzero(free) :]
    weakest, fixed, strongest = (list(map(int, divmod(order[i], 9))) for i in (0, 1, -1))
    value = 0.01 * U_UNIT[fixed[0]] / X_UNIT[fixed[1]]
    options = {"entries": 8, "forbid": [strongest], "fix": [weakest, [*fixed, value]]}
    keys = QUICK | {"plant": plant, "trainer": {"max_epochs": 1}}
    run = by_default(tmp_path / "b", system, {"name": "sparse_gain", **options}, **keys)
    K = run.policy()(np.diag(1e-3 * X_UNIT)).T / (1e-3 * X_UNIT)
    assert K[*strongest] == 0 != K[*weakest] and K[*fixed] == pytest.approx(value)
    assert np.count_nonzero(K) == 8


def test_a_dear_link_is_passed_over(tmp_path):
    ((i, j),) = links_of(designed(tmp_path / "a", chain(5), hops=1, links=1))
    dear = links_of(designed(tmp_path / "b", chain(5), hops=1, links=2, prices=[[j, i, 2.5]]))
    assert len(dear) == 2 and not {(i, j), (j, i)} & dear


@pytest.mark.parametrize("hops", [1, 2])
def test_exported_nodes_use_only_the_links_paid_for_with_sensors_and_delays(tmp_path, hops):
    plant, y_unit = with_sensors(BASE, X_UNIT, decades=3)
    options = {"hops": hops, "memory": 1, "links": 2, "iterations": 10}
    run = designed(tmp_path, make_system(**plant), {"delay": 1}, **options)
    folder, policy = graphlqr.export(run, "nodes").path, run.policy()
    nodes = [runtime.Node.load(folder / f"nodes/{i}.json") for i in range(6)]
    assert 0 < sum(len(node.speakers) for node in nodes) <= 2 * hops
    for y in np.random.default_rng(0).standard_normal((6, 6)) * y_unit:
        u, sent = runtime.step_all(nodes, y)
        assert np.allclose(u / U_UNIT, policy(y[None])[0] / U_UNIT)
        assert sent == run.results["messages"][0]
    assert graphlqr.verify(run.certificate(), run.controller(), run.system())


def test_a_budget_that_cannot_stabilise_says_what_would(tmp_path):
    system = make_system(1.2 * np.eye(3), np.eye(3), graph=[(0, 1), (1, 2)])
    status = designed(tmp_path, system, entries=2).results["status"][0]
    assert status.startswith("no solution") and "controller.entries=3" in status


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prices": [[0, 1, 2]]}, "needs a budget"),
        ({"links": 1, "hops": 1, "prices": [[0, 3, 2]]}, "no link from 0 to 3"),
        ({"forbid": [[9, 0]]}, r"no entry \[9, 0\]"),
        ({"hops": 1, "fix": [[0, 3, 1.0]]}, "beyond controller.hops"),
        ({"entries": 1, "fix": [[0, 0], [1, 1]]}, "needs controller.entries=2"),
        ({"links": "150%"}, "controller.links"),
        ({"entries": 3, "method": "rollouts"}, "needs controller.method=exact"),
    ],
)
def test_mistakes_are_named(tmp_path, options, message):
    with pytest.raises(GraphlqrError, match=message):
        designed(tmp_path, chain(5), **options)


@pytest.mark.renders
def test_the_experiment_draws_the_whole_curve_from_one_descent(command, monkeypatch):
    begun, start = [], pruning.Pruning.__init__
    monkeypatch.setattr(pruning.Pruning, "__init__", lambda *a: begun.append(start(*a)))
    words = ("system=masses", "system.nodes=4", "system.dt=0.07", "controller.links=100%,25%,0%")
    command("train", "experiment=link_budget", *words, "logger=csv", "hydra.sweep.dir=curve")
    page = graphlqr.report("curve")
    lines = (page.parent / "tables/link_budget.csv").read_text().splitlines()[1:-1]
    _, links, _, costs, certified = zip(*(line.split(",") for line in lines), strict=True)
    assert links == ("12", "3", "0") and set(certified) == {"1 of 1"} and len(begun) == 1
    assert 1 == float(costs[0]) < float(costs[1]) < float(costs[2])
    assert (page.parent / "figures/chosen_networks.png").exists()
