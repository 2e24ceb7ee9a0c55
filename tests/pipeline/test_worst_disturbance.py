"""The H∞ norm and the string gain, against frequency sweeps of the policy's own loop."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from builders import by_default, in_other_units, unlike, with_sensors
from hypothesis import given, settings
from hypothesis import strategies as st

import graphlqr
from graphlqr import GraphlqrError, make_system
from graphlqr.numerics import robust
from graphlqr.numerics.peaks import least_peak_gain, proved_peak_gain
from graphlqr.numerics.string_gain import String
from graphlqr.numerics.structured import GainProblem, Row
from graphlqr.sources import examples

pytestmark = pytest.mark.filterwarnings("ignore::graphlqr.GraphlqrWarning")

GAIN = {"name": "sparse_gain", "hops": 1}
PLANT, X_UNIT, U_UNIT = in_other_units(unlike(counts=((2, 1), (1, 0), (2, 1))), decades=3)
D = 1e-3 * X_UNIT[:, None] * np.random.default_rng(0).standard_normal((5, 2))
ANGLES = np.r_[0, np.geomspace(1e-5, np.pi, 3000)]


def responses(system, law, D):
    """States and inputs for each angle, under a gain or a ``StateSpace`` from ``y`` to ``u``."""
    z, C = (
        np.exp(1j * ANGLES)[:, None, None],
        np.eye(system.order) if system.C is None else system.C,
    )
    K = law
    if isinstance(law, control.StateSpace):
        K = law.C @ np.linalg.solve(z * np.eye(law.nstates) - law.A, law.B) + law.D
    x = np.linalg.solve(z * np.eye(system.order) - system.A - system.B @ K @ C, D)
    return x, K @ C @ x


def swept_norm(system, law):
    x, u = responses(system, law, system.disturbance)
    squares = x.conj().mT @ system.Q @ x + u.conj().mT @ system.R @ u
    return np.sqrt(np.linalg.eigvalsh(squares).max())


def law_of(run, test=0):
    return graphlqr.state_space(run.controller(0, test), run.system(0, test))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e-2, 1e-5]), st.floats(1e-3, 1))
def test_the_proved_norm_lies_just_above_the_true_one(seed, period, damping):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((4, 4), (4, 2), (3, 4)))
    A -= (np.linalg.eigvals(A).real.max() + damping) * np.eye(4)
    M, units = scipy.linalg.expm(period * A), 10 ** rng.uniform(-2, 2, 4)
    poles = np.abs(np.angle(np.linalg.eigvals(M)))
    near = np.outer(poles, np.linspace(0.97, 1.03, 1001)).ravel()
    z = np.exp(1j * np.r_[0, np.geomspace(1e-9, np.pi, 3000), near])[:, None, None]
    swept = np.linalg.norm(C @ np.linalg.solve(z * np.eye(4) - M, B), 2, axis=(1, 2)).max()
    proved = proved_peak_gain(
        M * units[:, None] / units, B * units[:, None], C.T @ C / np.outer(units, units)
    )
    assert swept <= proved < 1.005 * swept


def test_the_least_norm_of_one_state_is_the_closed_form():
    """For ``x⁺ = a x + u + d`` the peak is at angle 0, and least for ``k = −1 / (r (1 − a))``."""
    a, r, one = 0.5, 40.0, np.ones((1, 1))
    k = -1 / (r * (1 - a))
    found = least_peak_gain(a * one, one, one, np.diag([1, r]))
    assert found == pytest.approx(np.sqrt(1 + r * k**2) / (1 - a - k), rel=2e-3)


def test_the_gradient_of_every_term_is_the_finite_difference():
    rng, plants = np.random.default_rng(1), []
    rows = [Row(np.arange(4), np.eye(4), group) for group in range(2)]
    for _ in range(2):
        A, B, N, D = (0.3 * rng.standard_normal((4, size)) for size in (4, 2, 2, 2))
        string = String(D[:, :1], np.arange(4).reshape(2, 2), np.array([[1, 2], [3, 1.0]]))
        problem = GainProblem(A, B, np.eye(4), np.eye(2), np.eye(4), N=N)
        plants.append(robust.Plant(problem, rows, np.eye(4), D, 0.7, string))
    weights, direction = 0.1 * rng.standard_normal((2, 2, 4))
    aim = robust.Aim(True, True, peak_bound=0.3, string_bound=0.5, damping=0.6)
    objective = robust._Objective(plants, aim, list(weights), 5.0, 2.0)
    up, down = (objective(list(weights + step * direction))[0] for step in (1e-5, -1e-5))
    slope = (np.array(objective(list(weights))[1]) * direction).sum()
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_no_search_finds_a_gain_of_lower_norm(tmp_path):
    system = make_system(**PLANT, disturbance=D)
    run = by_default(tmp_path, system, GAIN | {"hops": 0}, cost="hinf")
    K, row = graphlqr.gain_matrix(run.controller(), system), run.results.iloc[0]
    assert swept_norm(system, K) <= row["hinf_norm"] == row["cost"] < 1.001 * swept_norm(system, K)
    assert 1 <= row["score"] < row["open_loop_score"] and "H∞ norm from the" in run.summary()

    def norm(change):
        moved = K.copy()
        moved[K != 0] += change * np.outer(U_UNIT, 1 / X_UNIT)[K != 0]
        return swept_norm(system, moved)

    options = {"maxfev": 60, "initial_simplex": 0.02 * np.eye(5, 4)}
    found = scipy.optimize.minimize(norm, np.zeros(4), method="Nelder-Mead", options=options)
    assert row["hinf_norm"] < 1.003 * found.fun
    rival = graphlqr.evaluate(run, tmp_path / "zero", gain=0 * K).rival.results.iloc[0]
    assert rival["score"] == pytest.approx(row["open_loop_score"], rel=1e-3)


def test_with_sensors_memory_delays_and_variants(tmp_path):
    plant, x_unit, _ = in_other_units(unlike(), decades=3)
    plant = with_sensors(plant, x_unit, decades=3)[0] | {"disturbance": x_unit[:, None]}
    systems = [make_system(**plant | {"B": drive * plant["B"]}) for drive in (1, 1.5)]
    keys = {"network": {"delay": 1, "actuator_delay": [1, 0, 0, 0, 0]}, "variants": systems[1:]}
    controller = GAIN | {"memory": 1, "iterations": 6}
    run = by_default(tmp_path / "a", systems[0], controller, cost="hinf", **keys)
    plain = by_default(tmp_path / "b", systems[0], controller, **keys)
    for test, system in enumerate(systems):
        swept = swept_norm(system, law_of(run, test))
        assert swept <= run.results["hinf_norm"][test] < 1.002 * swept
    norms = [swept_norm(system, law_of(plain)) for system in systems]
    assert run.results["score"].max() < (norms / run.results["optimal_cost"]).max()


def test_a_bound_is_kept_at_the_least_price_or_refused_with_the_reason(tmp_path):
    system = make_system(**PLANT, disturbance=D)
    free, least = (by_default(tmp_path / str(c), system, GAIN, cost=c) for c in (None, "hinf"))
    high, low = swept_norm(system, law_of(free)), least.results["hinf_norm"][0]
    run = by_default(tmp_path / "a", system, GAIN, hinf_bound=(bound := (high + low) / 2))
    assert 0.99 * bound < swept_norm(system, law_of(run)) <= run.results["hinf_norm"][0] <= bound
    costliest = graphlqr.evaluate(least, tmp_path / "e", cost=None, horizon="auto").results
    assert free.results["score"][0] < run.results["score"][0] < costliest["score"][0]
    status = by_default(tmp_path / "b", system, GAIN, hinf_bound=0.9 * low).results["status"][0]
    assert status.startswith("no solution") and "above hinf_bound" in status


def test_a_platoon_that_amplifies_its_leader_is_told_so_and_can_be_asked_not_to(tmp_path):
    system, own = examples.convoy(vehicles=5, dt=0.1), GAIN | {"hops": 0}
    late = {"network": {"actuator_delay": 4}}

    def growth(run):
        """The leader's speed opens the first gap, and every speed follows it in the end."""
        x = responses(system, law_of(run), 0.1 * np.eye(15, 1))[0]
        gaps, speeds, accelerations = np.abs(x).max(axis=0).reshape(5, 3).T
        return max(gaps.max() / gaps[0], speeds.max(), accelerations.max() / accelerations[0])

    run = by_default(tmp_path / "a", system, own, **late)
    assert run.results["certified"][0] and "amplifies a disturbance" in run.summary()
    assert run.results["string_gain"][0] == pytest.approx(growth(run), rel=1e-3)
    calm = by_default(tmp_path / "b", system, own, string_bound=1.01, **late)
    assert growth(calm) <= 1.01 < 1.1 < growth(run) and calm.results["string_gain"][0] <= 1.01
    assert calm.results["certified"][0] and calm.results["score"][0] > run.results["score"][0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"system": "tanks"}, "needs a system with a disturbance"),
        ({"controller": "gnn"}, "needs a linear controller"),
        ({"controller": "gf"}, "not trained by rollouts"),
        ({"plant": {"actuator_limit": 1.0}}, "does not support an actuator limit"),
        ({"plant": {"process_noise": 1.0}}, "does not support process noise"),
        ({"hinf_bound": 1.0}, "does not support hinf_bound"),
        ({"cost": None, "string_bound": 1.1}, "needs a string"),
        ({"cost": "h2"}, "also takes hinf"),
    ],
)
def test_a_mistake_is_named(tmp_path, keys, message):
    with pytest.raises(GraphlqrError, match=message):
        by_default(tmp_path, **{"system": "building", "controller": GAIN, "cost": "hinf"} | keys)
