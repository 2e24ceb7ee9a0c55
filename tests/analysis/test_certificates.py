"""Attempts to refute the certificates."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from builders import benchmark, by_hand, controller, factored, general, quick, states
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from graphlqr import CertificateConfig, Controller, System, certify, verify
from graphlqr.analysis.certificates.context import ProofContext
from graphlqr.analysis.certificates.interval import is_positive
from graphlqr.analysis.certificates.lmi import LmiProver, solve_lmi
from graphlqr.analysis.certificates.modal import ModalProver
from graphlqr.controllers.gf import GraphFilter
from graphlqr.controllers.gnn import GNN
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.jacobians import flat_step
from graphlqr.numerics.linalg import dense
from graphlqr.runs.policy import Policy
from graphlqr.sources.diffusion import diffusion
from graphlqr.systems.modes import modes_of
from graphlqr.systems.perturbation import gaussian
from graphlqr.systems.system import Factors

AMPLITUDES = np.logspace(-3, 3, 13)


def worst_growth(made, system, P, amplitudes=AMPLITUDES, metric=None):
    """The largest sqrt(V⁺ / V) that gradient ascent finds, from several states per amplitude."""
    A, B, P = (torch.tensor(dense(m)) for m in (system.A, system.B, P))
    metric = torch.eye(len(P)).double() if metric is None else torch.tensor(metric)
    radii = torch.tensor(np.repeat(amplitudes, 4))[:, None]
    direction = torch.randn(len(radii), len(P), generator=torch.Generator().manual_seed(0)).double()
    ascent, worst = torch.optim.Adam([direction.requires_grad_()], 0.15), 0.0
    for _ in range(50):
        z = radii * direction / (direction @ metric * direction).sum(1, keepdim=True).sqrt()
        u, memory = flat_step(made, z).split([B.shape[1], len(P) - len(A)], dim=1)
        following = torch.cat([z[:, : len(A)] @ A.T + u @ B.T, memory], dim=1)
        growth = ((following @ P * following).sum(1) / (z @ P * z).sum(1)).sqrt()
        worst = max(worst, growth.max().item())
        (direction.grad,) = torch.autograd.grad(-growth.sum(), direction)
        ascent.step()
    return worst


def at_the_edge(name, system, seed, **options):
    """The random controller, shrunk until it is certified, and its certificate."""
    no_extras = CertificateConfig(region=False, lmi_limit=0)
    for scale in 0.8 ** np.arange(40):
        made = controller(name, system, seed, scale=scale, **options)
        if (certificate := certify(made, system, no_extras)).certified:
            return made, certificate
    raise AssertionError("even a tiny controller on a stable plant was not certified")


CASES = [
    ("modal", "gnn", benchmark, {"features": 4}),
    ("modal", "gnn", benchmark, {"features": 2, "nonlinearity": "relu", "linear_path": True}),
    ("lmi", "gnn", general, {"features": 3, "taps": 2, "linear_path": True}),
    ("lmi", "dmlp", general, {"features": 2, "nonlinearity": "leaky_relu"}),
    ("lmi", "mlp", general, {"features": 1}),
    ("lmi", "gnn", factored, {"features": [3, 2], "taps": 2}),
    ("spectral", "gf", benchmark, {"features": 2}),
    ("spectral", "gf", general, {"features": 2}),
]


@pytest.mark.parametrize(("method", "name", "make", "options"), CASES)
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_no_state_violates_a_global_certificate(method, name, make, options, seed):
    system = make(seed, a_norm=0.7) if make is not factored else make(seed)
    made, certificate = at_the_edge(name, system, seed, **options)
    assert certificate.method == method and verify(certificate, made, system)
    assert worst_growth(made, system, certificate.witness["P"]) <= certificate.rate < 1
    assert not certificate.spectral_radius > certificate.rate

    other = gaussian(system, certificate.margin, np.random.default_rng(seed))
    moved = controller(name, other, **options)
    moved.load_weights(made.weights())
    assert certificate.margin > 0
    assert worst_growth(moved, other, certificate.witness["robust_P"]) < 1


def test_the_search_does_find_violations():
    system = benchmark(a_norm=0.7)
    made, certificate = at_the_edge("gnn", system, 0, features=4)
    made.layers[1].data *= 10
    assert worst_growth(made, system, certificate.witness["P"]) > 1
    assert not verify(certificate, made, system)


def test_a_recurrent_controller_is_certified_with_its_memory():
    system = general(a_norm=0.7)
    made, certificate = at_the_edge("grnn", system, 0, features=2)
    # The witness lists each node's state and memory together; the search lists all states first.
    order = np.concatenate([part.ravel() for part in np.hsplit(np.arange(20).reshape(5, 4), 2)])
    assert worst_growth(made, system, certificate.witness["P"][order][:, order]) <= certificate.rate


def test_the_margin_of_a_scalar_loop_is_nearly_the_true_one():
    one = np.ones((1, 1))
    system = System(one, 0.9 * one, one, one, one)
    assert 0.08 < certify(controller("open_loop", system), system).margin < 0.1


@given(st.integers(0, 999))
@settings(max_examples=5)
def test_the_modal_multipliers_are_as_good_as_a_general_optimiser_finds(seed):
    system = benchmark(seed, a_norm=0.5)
    made, certificate = at_the_edge("gnn", system, seed, features=3)
    prover = ModalProver(modes_of(system), ProofContext(ClosedLoop(made, system)).form, "tanh")
    best = minimize(
        lambda d: prover.least_rate(np.exp(d)[None], np.inf), np.zeros(3), method="Nelder-Mead"
    )
    assert certificate.rate < best.fun + 5e-3


def test_the_lmi_finds_multipliers_where_the_guess_fails():
    system = general(3, nodes=4, inputs=1, a_norm=0.7)
    made, _ = at_the_edge("gnn", system, 3, features=3, taps=2)
    quick_only = CertificateConfig(lmi_limit=0, region=False)
    while certify(made, system, quick_only).certified:
        made.layers[1].data *= 1.03
    assert "lmi_limit" in certify(made, system, quick_only).note
    certificate = certify(made, system)
    assert certificate.certified and certificate.method == "lmi"
    assert worst_growth(made, system, certificate.witness["P"]) <= certificate.rate


def test_a_wrong_answer_from_the_solver_certifies_nothing(monkeypatch):
    system = general(a_norm=0.7)
    made, _ = at_the_edge("gnn", system, 0, features=3)
    made.layers[1].data *= 3
    assert solve_lmi(ProofContext(ClosedLoop(made, system)).enclosure) is None
    monkeypatch.setattr(LmiProver, "matrix", lambda *arguments: np.eye(system.order))
    assert not certify(made, system).certified


@pytest.mark.parametrize("name", ["gnn", "gf", "dmlp", "mlp", "open_loop", "grnn"])
@pytest.mark.parametrize("a_norm", [1.0, 1.02])
def test_unstable_and_marginal_loops_are_refused(name, a_norm):
    system = benchmark(a_norm=a_norm)
    certificate = certify(controller(name, system, scale=1e-6), system)
    assert not certificate.certified and np.isnan(certificate.region_radius)
    assert certificate.spectral_radius == pytest.approx(a_norm, abs=1e-4)


def saturating_loop():
    """x⁺ = 1.2 x − 0.7 tanh x converges exactly for |x| below the root of 0.2 x = 0.7 tanh x."""
    one = np.ones((1, 1))
    system = System(0 * one, 1.2 * one, one, one, one)
    made = controller("gnn", system, features=1, taps=1)
    made.load_weights({"layers.0": one[None], "layers.1": -0.7 * one[None]})
    return made, system


def test_a_region_lies_inside_the_true_region_of_attraction():
    made, system = saturating_loop()
    certificate = certify(made, system)
    assert not certificate.certified and "bounded input" in certificate.note
    assert 1.7 < certificate.region_radius < 3.493 and verify(certificate, made, system)
    assert not verify(replace(certificate, region_radius=4.0), made, system)
    assert not verify(replace(certificate, certified=True, rate=0.999), made, system)


def test_no_state_in_a_trained_gnns_region_escapes(tmp_path):
    run = quick(tmp_path, system=benchmark(1, a_norm=1.02), trainer={"max_epochs": 60}, horizon=30)
    certificate, P = run.certificate(), run.certificate().witness["P"]
    assert not certificate.certified and certificate.region_radius > 0
    levels = certificate.region_radius * np.linalg.eigvalsh(P)[-1] ** 0.5 * np.logspace(-3, 0, 7)
    assert worst_growth(run.controller(), run.system(), P, levels, P) < 1


@pytest.mark.parametrize(
    ("system", "options", "reason"),
    [
        (benchmark(), {"nonlinearity": "sigmoid"}, "not zero at zero"),
        (general(states=1, inputs=1, a_norm=0.95), {"nonlinearity": "relu"}, "S is not symmetric"),
        (
            gaussian(benchmark(), 1e-3, np.random.default_rng(0)),
            {"nonlinearity": "relu"},
            "no common",
        ),
        (
            replace(diffusion(np.random.default_rng(0), 2100), polynomials=None),
            {"nonlinearity": "relu"},
            "too large",
        ),
    ],
)
def test_a_failed_hypothesis_gives_the_reason(system, options, reason):
    certificate = certify(controller("gnn", system, scale=3.0, features=2, **options), system)
    assert not certificate.certified and reason in certificate.note


def test_a_false_promise_of_linearity_is_caught():
    class Cubic(Controller):
        is_linear = True

        def forward(self, x):
            return x**3

    assert not certify(Cubic(benchmark()), benchmark()).certified


def test_one_interval_proof_covers_other_graphs():
    home = diffusion(np.random.default_rng(0), 40, a=[0.5, 0.3])
    made, certificate = at_the_edge("gnn", home, 0, features=3)
    assert certificate.method == "interval"
    other = diffusion(np.random.default_rng(1), 900, neighbours=2, a=[0.5, 0.3])
    moved = controller("gnn", other, features=3)
    moved.load_weights(made.weights())
    assert verify(certificate, moved, other)
    for amplitude in AMPLITUDES[::3]:
        norms = np.linalg.norm(
            by_hand(Policy(moved), other, amplitude * states(other, 1), 60)[0], axis=2
        )
        assert norms[-1] < 10 * certificate.rate**59 * norms[0]
    for false in (replace(other, A=1.3 * other.A), replace(other, S=1.01 * other.S)):
        assert not verify(certificate, moved, false)
    assert not verify(
        replace(certificate, witness={**certificate.witness, "rate": 0.5}), moved, other
    )


def test_the_interval_check_sees_a_dip_that_a_grid_misses():
    centre, depth = Fraction(1, 3), Fraction(1, 10**12)
    assert is_positive(np.array([centre**2 + depth, -2 * centre, Fraction(1)]), (-1, 1))
    assert not is_positive(np.array([centre**2 - depth, -2 * centre, Fraction(1)]), (-1, 1))


def test_the_iterative_spectral_radius_is_the_dense_one():
    large = replace(diffusion(np.random.default_rng(0), 620), polynomials=None)
    made = controller("gnn", large, scale=0.3)
    copy = System(*map(dense, large.matrices()))
    radii = [ProofContext(ClosedLoop(made, system)).spectral_radius for system in (large, copy)]
    assert radii[0] == pytest.approx(radii[1], abs=1e-5)


def test_a_changed_built_in_law_inherits_no_proof():
    class Clipped(GraphFilter):
        def forward(self, x):
            return super().forward(x).clamp(-1e20, 1e20)

    class Amplified(GNN):
        def step(self, x, memory):
            return 100 * self(x), memory

    system = benchmark(a_norm=0.5)
    hooked = GNN(system, features=[2, 2])
    hooked.register_forward_hook(lambda module, given, u: u + u**3)
    for made in (Clipped(system), Amplified(system, nonlinearity="relu"), hooked):
        made.layers[0].data *= 1e-3
        assert not certify(made, system).certified


def test_the_margin_allows_for_errors_in_the_papers_factors_also_with_memory():
    one, ten = np.eye(3), np.array([[10.0]])
    system = System(one, 0.9 * one, one, one, one, Factors(0.09 * one, ten, one, np.eye(1)))
    # An error of 0.01 in the factor 0.09 puts the plant on the unit circle.
    assert 0 < certify(controller("grnn", system, scale=1e-3), system).margin < 0.01
