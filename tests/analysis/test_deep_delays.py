"""A deep GNN behind late links: its law, its training and its proofs."""

import math

import numpy as np
import pytest
import torch
from builders import chain, controller, general
from hypothesis import given
from hypothesis import strategies as st

import graphlqr
from graphlqr import NetworkConfig
from graphlqr.analysis.certificates.context import ProofContext
from graphlqr.controllers.installed import installed, static_form
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.linalg import dense
from graphlqr.plants.plant import Plant
from graphlqr.rollout.plain import rollout_cost
from graphlqr.runs.policy import Policy

SHAPES = [
    {"features": [3, 2], "taps": 2},
    {"features": [2, 3], "taps": [1, 3], "readout_taps": 2, "linear_path": True},
    {"features": 3, "taps": 2, "readout_taps": 3},
    {"features": [2, 2], "taps": [3, 1]},
]


def late(system, seed):
    """Some links are prompt, so that a later layer still talks within the step."""
    delays = np.random.default_rng(seed).integers(0, 3, system.S.shape)
    return system.under(None, NetworkConfig(delay=delays.tolist()))


def by_hand(made, system, measurements):
    """Each product with S takes entry (i, j) from what node j sent that link's delay ago."""
    S, ages, sent = dense(system.S), dense(system.link_delays).astype(int), {}

    def shifts(signal, taps, layer):
        shifted = [signal]
        for tap in range(1, taps):
            past = sent.setdefault((layer, tap), [0 * signal] * 3)
            past.insert(0, shifted[-1])
            shifted.append(sum((S * (ages == age)) @ past[age] for age in range(3)))
        return np.array(shifted)

    for signal in measurements:
        for depth, taps in enumerate(made.layers):
            shifted = shifts(np.tanh(signal) if depth else signal, len(taps), depth)
            signal = np.einsum("knf,kfg->ng", shifted, taps.detach().numpy())
            if depth == 0:
                first = shifted
        if made.linear is not None:
            signal = signal + np.einsum("knf,kfg->ng", first, made.linear.detach().numpy())
        yield signal


@pytest.mark.parametrize("shape", SHAPES)
def test_each_layer_waits_for_its_messages(shape):
    system = late(general(), 0)
    made = controller("gnn", system, scale=0.7, **shape)
    measurements = np.random.default_rng(1).standard_normal((12, 5, 2))
    policy = Policy(installed(made, system))
    found = [policy(y[None])[0] for y in measurements]
    assert np.allclose(found, list(by_hand(made, system, measurements)), atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_training_sees_the_cost_and_gradient_of_the_delayed_loop(shape):
    system = late(general(), 0)
    made = controller("gnn", system, scale=0.3, **shape)
    x = torch.from_numpy(np.random.default_rng(0).standard_normal((3, system.order)))
    law, plant = static_form(made, system)
    padded = torch.nn.functional.pad(x, (0, plant.order - system.order))
    found = rollout_cost(law, Plant(plant), padded, 8).sum()
    wanted = rollout_cost(installed(made, system), Plant(system), x, 8).sum()
    assert found.item() == pytest.approx(wanted.item(), rel=1e-12)
    weights = list(made.parameters())
    for ours, theirs in zip(
        *(torch.autograd.grad(c, weights) for c in (found, wanted)), strict=True
    ):
        assert torch.allclose(ours, theirs)


@given(
    st.integers(0, 10_000),
    st.sampled_from(SHAPES),
    st.sampled_from(["tanh", "relu", "softsign"]),
    st.booleans(),
)
def test_the_enclosure_holds_every_output_of_the_law(seed, shape, nonlinearity, by_feature):
    system, rng = (
        late(general(seed, nodes=4, states=1, inputs=1), seed),
        np.random.default_rng(seed),
    )
    made = controller("gnn", system, seed, scale=0.25, nonlinearity=nonlinearity, **shape)
    context = ProofContext(ClosedLoop(made, system))
    enclosure = context.enclosure
    multipliers = enclosure.guess()
    if by_feature:
        multipliers = rng.uniform(0.8, 1.2, (1, enclosure.feature.max() + 1))
    K, spread, Z = enclosure.bounds(math.inf, multipliers)
    x = rng.standard_normal((300, len(Z))) * np.logspace(-2, 3, 300)[:, None]
    y = x if context.system.C is None else x @ dense(context.system.C).T
    with torch.no_grad():
        outputs = context.loop.controller.flat_law()(torch.from_numpy(y), torch.zeros(0))[0].numpy()
    w = np.linalg.lstsq(spread, (outputs - x @ K.T).T)[0].T
    # Multipliers that give no bound give NaN, which no check accepts.
    assert not ((w**2).sum(axis=1) > (x @ Z * x).sum(axis=1) * (1 + 1e-9)).any()
    assert np.isnan(Z).any() or np.allclose(w @ spread.T, outputs - x @ K.T, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_proof_is_found_and_no_trajectory_beats_it(shape):
    system = late(chain(5, coupling=0.2, own=0.4), 2)
    made = controller("gnn", system, scale=0.1, **shape)
    proof = graphlqr.certify(made, system)
    assert proof.certified and graphlqr.verify(proof, made, system)
    x = np.random.default_rng(0).standard_normal((40, 5)) * np.logspace(-3, 4, 40)[:, None]
    norms = graphlqr.simulate(made, system, x, 80).norms
    assert (norms <= proof.proved_overshoot * proof.rate ** np.arange(80)[:, None] * norms[0]).all()
    assert not graphlqr.verify(proof, controller("gnn", system, scale=3.0, **shape), system)
