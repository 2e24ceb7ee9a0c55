"""Attempts to refute each kind of proof by plain NumPy simulation, at scales from 1e-6 to 1e6."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from builders import controller, general, quick
from loops import SCALES, filter_law, network, path, plant, simulated, starts

from graphlqr import PlantConfig, certify, verify
from graphlqr.analysis.long_run import long_run
from graphlqr.loop.jacobians import jacobian, sparse_jacobian
from graphlqr.numerics.definite import exceeds
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.spectrum import radius_of
from graphlqr.runs.policy import Policy
from graphlqr.sources.grid.model import grid
from graphlqr.sources.platoon import platoon
from graphlqr.systems.storage import from_arrays, to_arrays
from graphlqr.systems.system import System
from graphlqr.training.certificate_penalty import CertificatePenalty


def assert_envelope(certificate, system, law, steps=150, x=None):
    """No trajectory leaves ``C rateᵗ ‖x(0)‖``. Returns the highest peak."""
    assert certificate.certified, certificate.note
    norms = simulated(system, law, starts(system.order) if x is None else x, steps)
    envelope = certificate.proved_overshoot * certificate.rate ** np.arange(steps + 1)
    assert (norms <= envelope[:, None] * norms[0]).all()
    return (norms / norms[0]).max()


def shrunk_until_certified(system, layers, **options):
    for _ in range(60):
        made = network(system, layers, **options)
        if (certificate := certify(made, system)).certified:
            assert verify(certificate, made, system)
            return certificate, filter_law(system, layers, **options)
        layers[-1] = 0.7 * layers[-1]
    raise AssertionError(certificate.note)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3, 1e6])
@pytest.mark.parametrize("nonlinearity", ["identity", "tanh"])
def test_units_do_not_decide_whether_a_loop_is_proved(unit, nonlinearity):
    def proved(k):
        blocks = ([[1, 0.1 * k], [0, 1]], [[0.005 * k], [0.1]])
        system = plant(*(np.kron(np.eye(4), block) for block in blocks), nodes=4)
        layers = [[[[0.1 / k], [0.1]]], [[[-1.0]]]]
        options = {"nonlinearity": nonlinearity, "linear": [[[-1 / k], [-1.6]]]}
        made = network(system, layers, **options)
        certificate = certify(made, system)
        assert_envelope(certificate, system, filter_law(system, layers, **options))
        assert verify(certificate, made, system)
        return certificate

    assert proved(unit).rate == pytest.approx(proved(1).rate, abs=0.01)


@pytest.mark.parametrize("name", ["optim", "sls", "gf"])
def test_the_overshoot_of_a_trained_controller_holds_in_the_users_units(name, tmp_path):
    system, sizes = general(2, nodes=3, a_norm=0.8), np.tile([1e3, 1e-2], 3)
    A, B = system.A * sizes[:, None] / sizes, system.B * sizes[:, None]
    system = replace(system, A=A, B=B, Q=np.diag(sizes**-2), state_sizes=sizes, physical=True)
    run = quick(tmp_path, system=system, controller=name, trainer={"max_epochs": 1})
    certificate, policy = run.certificate(), run.policy()
    peak = assert_envelope(certificate, system, lambda x: policy(x.T).T, 40, np.eye(6))
    assert certificate.scaled_overshoot < 100 < peak
    assert run.results["proved_overshoot"][0] == certificate.proved_overshoot
    assert verify(certificate, run.controller(), run.system())


@pytest.mark.parametrize("vehicles", [50, 150, 1100])
def test_a_string_is_proved_with_its_overshoot(vehicles):
    system, layers = platoon(vehicles), [[[[1.0], [-1.0]]]]
    made = network(system, layers)
    certificate = certify(made, system)
    own = np.array([[1, -0.2], [0, 1]]) + np.array([[-0.02], [0.2]]) @ [[1, -1]]
    assert certificate.spectral_radius == pytest.approx(abs(np.linalg.eigvals(own)).max())
    x = np.eye(system.order, 2)
    peak = assert_envelope(certificate, system, filter_law(system, layers), 8 * vehicles, x)
    assert peak > 100 and certificate.proved_overshoot < peak**3
    assert verify(certificate, made, system)


@pytest.mark.parametrize("vehicles", [100, 400])
def test_a_stable_string_is_never_called_unsettled(vehicles):
    system = platoon(vehicles)
    made = network(system, [[[[1.0], [-0.11]]]])
    assert not np.isinf(long_run(made, system, np.ones((1, system.order))).costs).any()
    unstable = network(system, [[[[1.0], [0.1]]]])
    assert np.isinf(long_run(unstable, system, np.ones((1, system.order))).costs).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_radius_is_right_or_withheld(seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(-0.9, 0.9, 80)
    triangle = np.diag(values) + 2 * np.triu(rng.standard_normal((80, 80)), 1)
    order, turn = rng.permutation(80), np.linalg.qr(rng.standard_normal((80, 80)))[0]
    for matrix in (triangle[order][:, order], sp.csr_array(triangle[order][:, order])):
        assert radius_of(matrix).value == pytest.approx(abs(values).max())
    assert np.isnan(radius_of(turn @ triangle @ turn.T).value)
    for size in (20, 300, 1200):
        lower, upper = rng.uniform(0.5, 0.8), rng.uniform(0.01, 0.1)
        drift = sp.diags_array([lower, upper], offsets=[-1, 1], shape=(size, size), format="csr")
        true = 2 * (lower * upper) ** 0.5 * np.cos(np.pi / (size + 1))
        assert not abs(radius_of(drift).value - true) > 2e-6


def test_a_loop_is_called_not_stable_only_if_it_is():
    for a, unstable in ((1 - 1e-9, False), (1.0, False), (1 + 1e-9, True)):
        system = plant(a * np.eye(3), np.eye(3))
        assert ("not stable" in certify(controller("open_loop", system), system).note) == unstable


def lattice(side, coupling, seed):
    """Unlike oscillators on a square lattice, with positions in a small unit."""
    rng, S = np.random.default_rng(seed), sp.csr_array(sp.kronsum(path(side), path(side)) / 2)
    own = [[[1, 1e3], [-1e-5 * rng.uniform(8, 12), 1]] for _ in range(side**2)]
    A = sp.block_diag(own) + sp.kron(S, [[0, 0], [1e-4 * coupling, 0]])
    B = sp.kron(sp.eye_array(side**2), [[0], [0.1]])
    return plant(sp.csr_array(A), sp.csr_array(B), S=S)


@pytest.mark.parametrize(("coupling", "stable"), [(0.2, True), (0.6, True), (1.3, False)])
def test_a_sparse_witness_is_found_for_a_stable_lattice_alone(coupling, stable):
    system, layers = lattice(33, coupling, 0), [[[[0.0], [-7.0]], [[0.0], [0.5]]]]
    made, law = network(system, layers), filter_law(system, layers)
    certificate = certify(made, system)
    if stable:
        assert certificate.method == "sparse" and verify(certificate, made, system)
        assert_envelope(certificate, system, law)
    else:
        norms = simulated(system, law, starts(system.order), 400)
        assert (norms[-1] > norms[0]).all() and not certificate.certified


@pytest.mark.parametrize("seed", range(5))
def test_sparse_definiteness_agrees_with_the_eigenvalues(seed):
    root = sp.random_array((150, 150), density=0.03, rng=seed, format="csr")
    matrix = sp.csr_array(root.T @ root + sp.eye_array(150)) * SCALES[2 * seed]
    least = np.linalg.eigvalsh(matrix.toarray())[0]
    assert exceeds(matrix, least * (1 - 1e-5)) and not exceeds(matrix, least * (1 + 1e-13))


@pytest.mark.parametrize("name", ["gnn", "grnn", "sparse_gain"])
def test_the_sparse_jacobian_is_the_dense_one_or_none(name):
    system = lattice(9, 0.2, 0)
    options = {"method": "rollouts"} if name == "sparse_gain" else {}
    made = controller(name, system, scale=0.3, **options)
    assert np.allclose(sparse_jacobian(made, system).toarray(), jacobian(made), atol=1e-14)
    made.hops -= 1
    assert sparse_jacobian(made, system) is None


@pytest.mark.parametrize(("dt", "certified"), [(0.05, True), (0.35, False)])
@pytest.mark.filterwarnings("ignore:modes of up to")
def test_a_proof_on_the_sparse_step_holds_for_the_exactly_sampled_grid(dt, certified):
    system = from_arrays(to_arrays(grid("case39", dt=dt, step="sparse", r=0.01)))
    exact, made = grid("case39", dt=dt, step="exact"), controller("truncated_lqr", system, hops=9)
    K = jacobian(made)
    certificate = certify(made, system)
    radii = [abs(np.linalg.eigvals(dense(s.A) + dense(s.B) @ K)).max() for s in (system, exact)]
    assert radii[0] < 1 and certificate.certified == certified == (radii[1] < 1)
    assert certificate.spectral_radius == pytest.approx(radii[1])
    for each in (system, exact) if certified else ():
        assert_envelope(certificate, each, lambda x: K @ x)
    bare = replace(system, circuit=replace(system.circuit, flow=None))
    assert not certify(made, bare).certified


def test_a_grids_equations_follow_a_change_of_units():
    circuit, rng = grid("case9", step="sparse").circuit, np.random.default_rng(0)
    x, u = 10 ** rng.uniform(-1, 1, 6), 10 ** rng.uniform(-1, 1, 3)
    exact, (A, B) = grid("case9", step="exact"), circuit.in_sizes(x, u).exact_step()
    assert np.allclose(A, exact.A * x / x[:, None]) and np.allclose(B, exact.B * u / x[:, None])


def true_radius(system, law):
    x = np.geomspace(1e-2, 1e3, 600)[None] * system.actuator_limit[0]
    norms = simulated(system, law, x, 3000)
    return x[0, norms[-1] < 1e-3 * norms[0]].max()


@pytest.mark.parametrize(
    ("a", "limit", "layers", "options"),
    [
        (1.05, 0.5, [[[[-0.6]]]], {}),
        (-1.5, 1e-6, [[[[1.4]]]], {}),
        (1.01, 1e6, [[[[-1.9]]]], {}),
        (1.2, 0.1, [[[[1.0]]], [[[-0.7]]]], {}),
        (1.01, 0.5, [[[[1.0]]], [[[-0.7]]]], {"nonlinearity": "softsign"}),
        (1.05, 0.5, [[[[1.0, 0.5]]], [[[-0.3], [-0.2]]]], {"linear": [[[-0.3]]]}),
        (1.05, 0.5, [[[[1.0]]], [[[-0.3]]]], {"linear": [[[-0.3]]], "nonlinearity": "relu"}),
        (1.05, 0.5, [[[[1.0]]], [[[-1.5]]]], {"linear": [[[-0.1]]], "nonlinearity": "leaky_relu"}),
        (1.05, 0.5, [[[[0.1]]], [[[-12.0]]]], {"linear": [[[-0.1]]]}),
    ],
)
def test_a_scalar_region_is_at_least_half_the_true_one(a, limit, layers, options):
    system = plant([[a]], [[1.0]], limit=limit)
    made = network(system, layers, **options)
    certificate, true = (
        certify(made, system),
        true_radius(system, filter_law(system, layers, **options)),
    )
    assert true / 2 < certificate.region_radius < 1.02 * true
    assert verify(certificate, made, system)


@pytest.mark.parametrize("name", ["optim", "truncated_lqr", "sls", "gnn", "grnn", "dmlp"])
@pytest.mark.parametrize("seed", range(2))
def test_no_state_escapes_a_claim_under_a_limit(name, seed):
    base, rng = general(seed, nodes=3), np.random.default_rng(seed)
    linear = name in ("optim", "truncated_lqr", "sls")
    for radius in (0.5, 1.03):
        A = base.A * radius / abs(np.linalg.eigvals(base.A)).max()
        B = scipy.linalg.block_diag(*(np.eye(2) + 0.2 * rng.standard_normal((3, 2, 2))))
        limit = rng.uniform(0.1, 0.3, 6) * (SCALES[[0, -1]][seed] if linear else 1)
        system = replace(base, S=path(3).toarray(), A=A, B=B, actuator_limit=limit)
        made = controller(name, system, seed, **({} if linear else {"features": 4}))
        if not linear:
            made.warm_start(system.ideal())
        certificate, policy = certify(made, system), Policy(made)
        assert verify(certificate, made, system), certificate.note

        def law(x, policy=policy):
            return policy(x.T).T

        if certificate.certified:
            assert radius < 1 and assert_envelope(certificate, system, law, 60)
            continue
        x = rng.standard_normal((6, 200))
        x *= certificate.region_radius / np.linalg.norm(x, axis=0)
        norms = simulated(system, law, x, 300)
        assert (norms[-1] < 1e-3 * norms[0]).all()
        assert not linear or (abs(Policy(made)(x.T)) > limit).any()


def test_the_time_varying_optimum_gets_a_region_in_which_the_limit_binds():
    system = plant([[1.05]], [[1.0]], limit=0.5)
    assert 5 < certify(controller("optim", system, horizon=50), system).region_radius < 10


@pytest.mark.parametrize(("a", "true"), [(0.5, np.inf), (1.05, 10)])
def test_a_large_sparse_loop_is_proved_under_a_limit(a, true):
    system = plant(a * sp.eye_array(2100, format="csr"), sp.eye_array(2100, format="csr"))
    made, limit = network(system, [[[[-0.6]]]]), PlantConfig(actuator_limit=0.5)
    certificate = certify(made, system, plant=limit)
    assert certificate.method == "sparse" and verify(certificate, made, system)
    assert certificate.certified if np.isinf(true) else true / 2 < certificate.region_radius < true


@pytest.mark.parametrize("nonlinearity", ["tanh", "relu"])
@pytest.mark.parametrize("seed", range(3))
def test_no_state_violates_a_proof_with_multipliers_for_each_layer(seed, nonlinearity):
    system, rng = general(seed, nodes=4, a_norm=0.8), np.random.default_rng(seed)
    layers = [rng.standard_normal(shape) for shape in ((2, 2, 3), (2, 3, 2), (1, 2, 2))]
    certificate, law = shrunk_until_certified(system, layers, nonlinearity=nonlinearity)
    assert certificate.witness["multipliers"].shape == (1, 5)
    assert_envelope(certificate, system, law, 60)
    x, P = starts(system.order, 300), certificate.witness["P"]
    after = system.A @ x + system.B @ law(x)
    assert ((P @ after * after).sum(0) <= certificate.rate**2 * (P @ x * x).sum(0)).all()


@pytest.mark.parametrize("nonlinearity", ["relu", "leaky_relu"])
@pytest.mark.parametrize("weights", [(-1.2, 1.2), (-1.2, 0.7), (-0.2, 1.5), (-2.0, 2.0), (1, -1)])
def test_opposite_units_are_proved_exactly_when_both_half_lines_contract(nonlinearity, weights):
    system, layers = plant([[0.9]], [[1.0]]), [[[[1.0, -1.0]]], np.reshape(weights, (1, 2, 1))]
    law, ends = filter_law(system, layers, nonlinearity), np.array([[1.0, -1.0]])
    true = abs(0.9 * ends + law(ends)).max()
    certificate = certify(network(system, layers, nonlinearity), system)
    assert certificate.certified == (true < 1)
    assert not certificate.certified or true <= certificate.rate < true + 0.01


def test_a_delay_line_is_proved_at_its_true_rate():
    delays = 250
    A = np.eye(delays + 1, k=-1)
    A[0, 0], A[0, -1] = 0.5, 0.3
    one = np.ones((1, 1))
    system = System(one, A, np.eye(delays + 1, 1), np.eye(delays + 1), one)
    certificate = certify(controller("open_loop", system), system)
    assert_envelope(certificate, system, lambda x: 0 * x[:1], 1000)
    assert 1 - certificate.rate > 0.9 * (1 - abs(np.roots(np.r_[1, -A[0]])).max())


def test_the_window_penalty_accepts_only_what_is_then_certified():
    system = general(0, nodes=152, inputs=1, a_norm=0.9)
    made = controller("gnn", system, features=2, taps=2)
    penalty = CertificatePenalty(made, system)
    made.layers[1].data *= 150
    descent = torch.optim.Adam([*made.parameters(), *penalty.parameters()], 0.01)
    assert not certify(made, system).certified
    for _ in range(100):
        descent.zero_grad()
        term, _ = penalty(made)
        with torch.no_grad():
            if not term and penalty(made)[1]:
                break
        term.backward()
        descent.step()
    assert not term and certify(made, system, multipliers=penalty.multipliers()).certified


def test_a_nonlinear_loop_on_the_sparse_step_is_proved_for_both_steps():
    system, layers = grid("case39", step="sparse"), [[[[0.3], [1.0]]], [[[-0.5]]]]
    options = {"linear": [[[-0.5], [-1.0]]]}
    certificate = certify(network(system, layers, **options), system)
    for each in (system, grid("case39", step="exact")):
        assert_envelope(certificate, each, filter_law(each, layers, **options))


@pytest.mark.parametrize("nonlinearity", ["tanh", "leaky_relu"])
@pytest.mark.parametrize("seed", range(4))
def test_v_falls_on_the_whole_level_set_of_a_network_under_a_limit(seed, nonlinearity):
    rng = np.random.default_rng(seed)
    A = np.kron(np.eye(2), [[1.02, 0.05], [0, 0.9]]) + 0.02 * rng.standard_normal((4, 4))
    system = replace(plant(A, np.eye(4), nodes=2), actuator_limit=rng.uniform(0.1, 0.5, 4))
    hidden = 0.5 * rng.standard_normal((1, 2, 3))
    layers = [hidden, -0.3 * hidden.mT / np.linalg.norm(hidden)]
    options = {"nonlinearity": nonlinearity, "linear": [-0.5 * np.eye(2)]}
    certificate = certify(network(system, layers, **options), system)
    P, x = certificate.witness["P"], rng.standard_normal((4, 20_000))
    level = certificate.region_radius * np.linalg.eigvalsh(P)[-1] ** 0.5
    x *= level * rng.choice([1e-6, 0.1, 0.5, 1], x.shape[1]) / np.sqrt((P @ x * x).sum(0))
    asked, limit = filter_law(system, layers, **options)(x), system.actuator_limit[:, None]
    after = A @ x + asked.clip(-limit, limit)
    assert (abs(asked) > 2 * limit).any()
    assert ((P @ after * after).sum(0) < (P @ x * x).sum(0)).all()
