from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from builders import benchmark, by_hand, controller, quick, states

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.config import Config, DataConfig
from graphlqr.plants.plant import Plant
from graphlqr.rollout.plain import rollout_cost
from graphlqr.seeds import Stream
from graphlqr.systems.states import initial_states
from graphlqr.training.data import InitialStates
from graphlqr.training.learner import Source
from graphlqr.training.penalties import FilterPenalty


@pytest.mark.parametrize("name", ["gnn", "gf", "dmlp", "mlp"])
def test_a_result_depends_on_seed_and_index_alone(tmp_path, name):
    together = quick(tmp_path / "a", controller=name, realizations=3, threads=2)
    apart = quick(tmp_path / "b", controller=name, realizations=2, threads=1, trainer={"stack": 1})
    pd.testing.assert_frame_equal(together.results[:2], apart.results, check_exact=True)
    assert (
        quick(tmp_path / "c", controller=name, seed=1).results["cost"][0]
        != apart.results["cost"][0]
    )


def test_controllers_meet_the_same_systems_and_states(tmp_path):
    runs = [quick(tmp_path / name, controller=name, realizations=2) for name in ("gnn", "optim")]
    assert runs[0].results["optimal_cost"].equals(runs[1].results["optimal_cost"])
    assert runs[1].results["normalized_cost"].tolist() == [1, 1]
    assert runs[0].results["optimal_cost"].nunique() == 2


@pytest.mark.parametrize(
    ("name", "engine"),
    [("gnn", "fused"), ("gf", "modal"), ("mlp", "centralised"), ("grnn", "fused")],
)
def test_the_fast_engines_train_as_the_reference_does(tmp_path, name, engine):
    fast = quick(tmp_path / "fast", controller=name, realizations=2).results
    plain = {"engine": "torch", "precision": 64}
    slow = quick(tmp_path / "slow", controller=name, realizations=2, trainer=plain).results
    assert (fast["engine"][0], slow["engine"][0]) == (engine, "torch")
    assert fast["cost"].tolist() == pytest.approx(slow["cost"].tolist(), rel=1e-3)


def test_training_is_adam_on_the_batch_cost_keeping_the_best_validated_weights(tmp_path):
    trainer = {"engine": "torch", "precision": 64, "learning_rate": 0.3, "max_epochs": 11}
    run = quick(tmp_path / "trained", trainer=trainer)
    system, made = run.system(), quick(tmp_path / "start", trainer={"max_epochs": 0}).controller()
    data, plant = InitialStates(Config.parse(run.config), [Source(system, 0)]), Plant(system)
    adam, seen = torch.optim.Adam(made.parameters(), 0.3), {}
    for update, batch in enumerate((b for _ in range(11) for b in data.batches()), 1):
        adam.zero_grad()
        rollout_cost(made, plant, batch.states[0], 10).mean().backward()
        adam.step()
        if update % 5 == 0 or update == 22:
            cost = rollout_cost(made, plant, data.validation.states[0], 10).mean().item()
            seen[update] = (cost, made.weights())
    best = min(seen, key=lambda update: seen[update][0])
    assert run.curves()["history"][:, 0].tolist() == list(seen)
    assert run.results["best_update"][0] == best
    assert np.allclose(run.weights()["layers.0"], seen[best][1]["layers.0"])


def one_explodes(rng: np.random.Generator) -> graphlqr.System:
    system = benchmark(0, 8)
    return replace(system, A=system.A * 1e3) if rng.random() < 0.5 else system


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_a_diverging_realization_is_marked_and_spoils_no_other(tmp_path, engine):
    def results(stack):
        trainer = {"stack": stack, "engine": engine, "gradient_clip_val": 5}
        keys = {"system": one_explodes, "realizations": 4, "horizon": 20, "trainer": trainer}
        return quick(tmp_path / str(stack), **keys).results

    together, apart = results(4), results(1)
    assert set(together["status"]) == {"ok", "diverged"}
    well = together["status"] == "ok"
    assert together["cost"][well].tolist() == pytest.approx(apart["cost"][well].tolist(), rel=1e-5)
    assert (together["normalized_cost"][well] < 3).all() and not together["certified"][~well].any()


def test_the_penalties_are_the_papers_constants():
    system = benchmark()
    made = controller("gnn", system)
    size, lipschitz, _ = graphlqr.network_constants(made, system)
    term = FilterPenalty(made, system, size=0.5, lipschitz=2.0)(made)[0]
    assert term.item() == pytest.approx(0.5 * size + 2 * lipschitz, rel=1e-3)


@pytest.mark.parametrize("penalty", ["size", "lipschitz"])
def test_a_penalty_lowers_its_constant(tmp_path, penalty):
    plain, penalised = (
        quick(tmp_path / name, penalty=name, trainer={"max_epochs": 30}).results[
            f"filter_{penalty}"
        ][0]
        for name in ("none", penalty)
    )
    assert penalised < 0.7 * plain


@pytest.mark.parametrize(
    ("system", "method"),
    [
        ({"name": "geometric", "nodes": 12}, "modal"),
        ({"name": "diffusion", "nodes": 30}, "interval"),
        ({"name": "grid", "case": "case9"}, "lmi"),
    ],
)
def test_the_certificate_penalty_gives_a_certified_and_useful_controller(tmp_path, system, method):
    keys = {"realizations": 2, "horizon": 30, "trainer": {"max_epochs": 70}}
    run = quick(tmp_path, system=system, penalty="certificate", **keys)
    assert run.results["certified"].all() and set(run.results["certificate"]) == {method}
    assert (run.results["normalized_cost"] < run.results["normalized_open_loop"]).all()
    assert graphlqr.verify(run.certificate(1), run.controller(1), run.system(1))
    assert run.config["controller"]["linear_path"] == (method == "lmi")


def test_a_family_trains_one_controller_that_never_saw_its_test_system(tmp_path):
    def blend(seed_of_home):
        def source(rng: np.random.Generator) -> graphlqr.System:
            is_home = rng.bit_generator.seed_seq.spawn_key[1] == Stream.SYSTEM
            return benchmark(seed_of_home if is_home else int(rng.integers(99)), 10)

        keys = {"controller": {"name": "model_aware", "hops": 1}, "trainer": {"family": 3}}
        return quick(tmp_path / str(seed_of_home), system=source, **keys).weights()["blend"]

    assert np.array_equal(blend(100), blend(101)) and not np.allclose(blend(100), 0.5)


def test_the_actuator_limit_holds_in_the_policy_and_in_the_cost(tmp_path):
    run = quick(tmp_path, plant={"actuator_limit": 0.05})
    system = run.system()
    assert np.abs(run.policy()(100 * states(system))).max() == 0.05
    x = initial_states(system, DataConfig(test=5), 0, 0, Stream.TEST)
    assert by_hand(run.policy(), system, x, 10)[1].mean() == pytest.approx(run.results["cost"][0])
    assert not run.results["certified"][0]


def test_noise_costs_what_the_lyapunov_recursion_says(tmp_path):
    system, plant = benchmark(nodes=6), {"process_noise": 0.5, "measurement_noise": 2.0}
    run = quick(
        tmp_path, system=system, controller="truncated_lqr", plant=plant, data={"test": 4000}
    )
    K = run.policy()(np.eye(6)[..., None])[..., 0].T
    loop, moment, cost = system.A + system.B @ K, np.eye(6), 0
    for _ in range(9):
        cost += np.trace(moment) + np.trace(K @ (moment + 4 * np.eye(6)) @ K.T)
        moment = loop @ moment @ loop.T + 4 * system.B @ K @ K.T @ system.B.T + 0.25 * np.eye(6)
    assert run.results["cost"][0] == pytest.approx(cost + np.trace(moment), rel=0.02)


def test_training_under_measurement_noise_learns_a_smaller_gain(tmp_path):
    def size(noise):
        keys = {"plant": {"measurement_noise": noise}, "trainer": {"max_epochs": 40}}
        run = quick(tmp_path / str(noise), controller="gf", **keys)
        return np.linalg.norm(run.policy()(states(run.system())))

    assert size(3.0) < 0.5 * size(0.0)


def test_a_users_samples_are_split_without_overlap_and_a_covariance_is_kept():
    system, data = benchmark(nodes=5), DataConfig(train=6, validation=3, test=3)
    own = replace(system, initial_samples=np.arange(60.0).reshape(12, 5))
    parts = [
        initial_states(own, data, 0, 0, s) for s in (Stream.TRAIN, Stream.VALIDATION, Stream.TEST)
    ]
    assert sorted(np.concatenate(parts).ravel()) == list(range(60))
    with pytest.raises(GraphlqrError, match="12 initial states"):
        initial_states(own, DataConfig(), 0, 0, Stream.TEST)
    covariance = system.A @ system.A
    x = initial_states(
        replace(system, initial_covariance=covariance), DataConfig(test=20000), 0, 0, Stream.TEST
    )
    assert np.allclose(np.cov(x[..., 0].T), covariance, atol=0.03)


def test_the_rollout_runs_on_another_device():
    system = benchmark()
    for name in ("gnn", "dmlp", "mlp", "grnn", "model_aware"):
        made, plant = controller(name, system).to("meta"), Plant(system).to("meta")
        cost = rollout_cost(made, plant, torch.from_numpy(states(system)).to("meta"), 3)
        assert cost.device.type == "meta"
