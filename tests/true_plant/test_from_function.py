"""Operating points, linearisations, integrators, errors and storage of a plant's own equations."""

import json

import numpy as np
import pytest
import scipy.linalg
import torch
from nonlinear_plants import PAIR, PERIOD, U_REST, U_SIZE, X_REST, X_SIZE, vessels, vessels_f
from scipy.integrate import solve_ivp

import graphlqr
from graphlqr import GraphlqrError, GraphlqrWarning
from graphlqr.plants.equations import NonlinearDynamics
from graphlqr.programs.evaluation import evaluate
from graphlqr.programs.tracing import trace_at
from graphlqr.sources import nonlinear_examples
from graphlqr.systems import storage
from graphlqr.systems.sizes import with_typical_sizes


def test_the_linearisation_is_the_sampled_jacobian():
    system = vessels()
    joint = np.zeros((4, 4))
    joint[:2] = [[-0.2, 0.5, X_SIZE / U_SIZE, 0], [0.5, -0.3, 0, X_SIZE / U_SIZE]]
    held = scipy.linalg.expm(PERIOD * joint)
    assert np.allclose(np.hstack([system.A, system.B]), held[:2], rtol=1e-9)
    assert np.array_equal(system.rest.x, [X_REST] * 2)
    assert system.linear_quadratic().equations is None


def test_a_wrong_input_is_corrected_and_the_state_is_kept():
    with pytest.warns(GraphlqrWarning, match=r"has moved: most of all u_rest\[1\]"):
        system = graphlqr.from_function(vessels_f, [X_REST] * 2, [2.9e-4, 2e-4], graph=PAIR, dt=0.1)
    assert np.array_equal(system.rest.x, [X_REST] * 2)
    assert system.rest.u == pytest.approx([U_REST] * 2, rel=1e-12)


def test_a_state_that_no_input_can_hold_is_corrected():
    def f(x, u):
        return torch.stack(
            [u[..., 0] - x[..., 0].sqrt(), x[..., 0].sqrt() - x[..., 1].sqrt() / 2], -1
        )

    with pytest.warns(GraphlqrWarning, match="has moved"):
        system = graphlqr.from_function(f, [5, 14], [2], S=np.ones((1, 1)), dt=0.1, state_sizes=0.5)
    assert np.r_[system.rest.x, system.rest.u] == pytest.approx([4, 16, 2], rel=1e-12)


def stiff(strength, cubic):
    def f(x, u, xp=torch):
        slow, fast = x[..., 0], x[..., 1]
        settling = strength * (xp.sin(slow) - fast - cubic * fast**3)
        return xp.stack([fast - slow**3 + u[..., 0], settling], -1)

    return f


@pytest.mark.parametrize(("strength", "cubic"), [(1, 1), (300, 1), (1e6, 0), (1e5, 0.05)])
def test_a_period_is_as_scipy_integrates_it_however_stiff(strength, cubic):
    f, rng = stiff(strength, cubic), np.random.default_rng(0)
    starts = rng.uniform(-1, 1, (50, 2))
    system = graphlqr.from_function(
        f, [0, 0], [0], S=np.ones((1, 1)), dt=0.1, initial_states=starts
    )
    assert system.equations.substeps <= 64
    x, u = rng.uniform(-1, 1, (4, 2)), rng.uniform(-1, 1, (4, 1))
    found = NonlinearDynamics(with_typical_sizes(system)).step(torch.tensor(x), torch.tensor(u))
    for start, held, end in zip(x, u, found.numpy(), strict=True):
        exact = solve_ivp(
            lambda _, x, u=held: f(x, u, np), (0, 0.1), start, "LSODA", rtol=1e-10, atol=1e-12
        )
        assert end == pytest.approx(exact.y[:, -1], abs=2e-4)


def test_a_run_that_goes_further_than_the_initial_states_gets_more_substeps():
    def f(x, u):
        return u - x**3

    system = graphlqr.from_function(f, [0], [0], S=np.ones((1, 1)), dt=0.05, state_sizes=0.3)
    x, idle = torch.tensor([[0.1], [12.0]]).double(), torch.zeros(2, 1).double()
    exact = x / (1 + 2 * 0.05 * x**2).sqrt()
    assert torch.allclose(NonlinearDynamics(system).step(x, idle), exact, rtol=2e-4)
    assert not torch.allclose(
        NonlinearDynamics(system, fixed_substeps=True).step(x, idle), exact, rtol=0.1
    )


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x, u: (x - 3e5).sqrt() + u, "gives NaN at the operating point"),
        (lambda x, u: (x - X_REST).abs().sqrt() + u - U_REST, "no finite derivative"),
        (
            lambda x, u: (x - 1.99e5).log() - np.log(1e3) + u - U_REST,
            "NaN or infinity at the initial",
        ),
        (lambda x, u: x[..., :1] + u[..., :1], r"must give shape \(7, 2\), but it gives \(7, 1\)"),
        (lambda x, u: torch.stack([x[0], x[1]]), "must give shape"),
        (lambda x, u: x @ np.ones((3, 3)), "allow leading axes"),
        (lambda x, u: x.numpy() + u.numpy(), "must give a torch tensor"),
        (lambda x, u: (x + u).float(), "float64"),
        (lambda x, u: u if x.sum() > 0 else -u, "torch.where can take the place"),
        (lambda x, u: x - x.mean() + u, "along a leading axis"),
        (lambda x, u: torch.special.bessel_j0(x) + u, "bessel_j0"),
        (lambda x, u: 1 + (x / X_REST).square() + u.square(), "no equilibrium near"),
        (lambda x, u: x * x.max(-1, keepdim=True).indices + u, "the indices from max"),
        ("x + u", "must be a function"),
    ],
)
def test_a_bad_function_is_refused_by_its_fault(f, words):
    with pytest.raises(GraphlqrError, match=words):
        vessels(f)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"disturbance": np.ones((2, 1))}, "takes no disturbance"),
        ({"perod": 1}, "no keyword 'perod'"),
        ({"tolerance": 0.0}, "tolerance must lie"),
        ({"measurement": lambda x: x, "C": np.eye(2)}, "measurement or C"),
        ({"disturbance_samples": np.ones((5, 3))}, "samples×steps×disturbances"),
        ({"disturbance_samples": np.ones((5, 3, 1))}, "f failed on"),
        ({"initial_states": [[X_REST] * 2]}, "is the operating point in row 1"),
        ({"actuator_limit": 1e-4}, "u_rest must lie between"),
    ],
)
def test_bad_keywords_are_refused(keywords, words):
    with pytest.raises(GraphlqrError, match=words):
        vessels(**keywords)


def test_a_stored_system_is_the_same_and_a_damaged_program_is_refused():
    system = vessels(measurement=lambda x: x.sqrt()).under(graphlqr.PlantConfig(state_max=2.1e5))
    arrays = storage.to_arrays(system)
    assert storage.system_digest(storage.from_arrays(arrays)) == storage.system_digest(system)
    program = json.loads(arrays["equations.f"].tobytes())
    for damaged in (program | {"results": [10**6, 0]}, program | {"results": [0]}, "{"):
        stored = np.frombuffer(json.dumps(damaged).encode(), np.uint8)
        with pytest.raises(GraphlqrError, match=r"damaged|do not fit"):
            storage.from_arrays(arrays | {"equations.f": stored})
    with pytest.raises(GraphlqrError, match="do not fit"):
        storage.from_arrays(arrays | {"equations.substeps": np.array(10**9)})


def _written_in_place(x):
    found = torch.zeros_like(x)
    found[..., [0, 2]] = x[..., :2] ** 2
    return found.index_add(-1, torch.tensor([1, 1, 3]), x[..., 1:])


def _through_a_mass_matrix(x):
    mass = 3 * torch.eye(2).double() + x.unflatten(-1, (2, 2)).sin()
    return torch.linalg.solve(mass, x[..., :2])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.atan2(x[..., :2], x[..., 2:]) + x[..., :2].atan(),
        lambda x: (x / 5).asin() + (x / 6).acos() + torch.hypot(x, x.roll(1, -1)),
        lambda x: x.cumsum(-1) + x.max(-1, keepdim=True).values - x.min(-1, keepdim=True)[0],
        lambda x: torch.cdist(x.unflatten(-1, (2, 2)), x.unflatten(-1, (2, 2)) + 1),
        _written_in_place,
        _through_a_mass_matrix,
    ],
)
def test_what_engineers_write_is_traced(function):
    first, other = torch.tensor(np.random.default_rng(0).normal(size=(2, 9, 4)))
    program = trace_at(function, {"x": first})
    assert torch.allclose(
        evaluate(program, {"x": other}, {}), function(other).flatten(1), atol=1e-12
    )


def test_the_nonlinear_grid_has_the_linear_one_as_its_linearisation():
    linear, nonlinear = (
        graphlqr.grid("case9", angle_unit=0.5, nonlinear=each) for each in (False, True)
    )
    assert np.allclose(nonlinear.A, linear.A) and np.allclose(nonlinear.B, linear.B)
    rates, x = linear.continuous.A, np.array([[1.0, 0, -1, 0, 0.5, 0]])
    angles = 0.5 * x[0, ::2]
    pulls = (rates[1::2, ::2] / 0.5 * np.sin(angles - angles[:, None])).sum(axis=1)
    found = NonlinearDynamics(nonlinear).f(torch.tensor(x), torch.zeros(1, 3).double())
    assert found[0, 1::2].numpy() == pytest.approx(pulls)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["nonlinear_tanks", "reactors", "traffic", "robots"])
def test_an_example_is_at_rest_and_needs_control_to_keep_its_bounds(name):
    system = getattr(nonlinear_examples, name)()
    idle = np.zeros(system.B.T.shape)
    assert np.abs(graphlqr.response(idle, system, steps=5).from_rest("state")).max() < 1e-9
    assert system.has_bounds and system.span > 50
