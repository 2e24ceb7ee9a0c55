"""Each step from the user's plant to its standard form, and back."""

from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.sparse as sp
from builders import factored, in_other_units, keywords_of, unlike
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from graphlqr import GraphlqrError, PlantConfig, make_system
from graphlqr.config import DataConfig
from graphlqr.numerics.linalg import dense
from graphlqr.seeds import Stream
from graphlqr.sources import examples
from graphlqr.sources.grid.model import grid
from graphlqr.systems.layout import slots_for
from graphlqr.systems.sizes import with_typical_sizes
from graphlqr.systems.standard import inward, outward, standard_form
from graphlqr.systems.states import initial_states, second_moment
from graphlqr.systems.storage import from_arrays, system_digest, to_arrays
from graphlqr.systems.timescale import dense_timescale

seeds = st.integers(0, 999)


def standard(plant):
    return standard_form(with_typical_sizes(make_system(**plant)))


def test_each_kind_of_node_has_slots_of_its_own():
    owners = np.array([2, 0, 0, 2, 1])
    compact, by_kind = (slots_for(owners, np.array(k)) for k in ([0, 0, 0, 0], [1, 0, 1, 2]))
    assert compact.entries.tolist() == [[1, 2], [4, -1], [0, 3], [-1, -1]]
    assert by_kind.entries.tolist() == [[-1, 1, 2], [4, -1, -1], [-1, 0, 3], [-1, -1, -1]]
    x = np.arange(1.0, 6)
    assert np.array_equal(by_kind.collect(by_kind.spread(x)), x) and by_kind.spread(x).sum() == 15


@given(seeds, st.booleans())
def test_the_standard_form_is_the_same_plant(seed, sparse):
    plant, *_ = in_other_units(unlike(seed), seed)
    system = with_typical_sizes(
        make_system(**plant | {"A": sp.csr_array(plant["A"])} if sparse else plant)
    )
    scaled, (x_axis, u_axis, cost) = standard_form(system)
    rng = np.random.default_rng(seed)
    z, v = rng.standard_normal(scaled.order), rng.standard_normal(scaled.B.shape[1])
    x, u = x_axis.outward(z), u_axis.outward(v)
    assert_allclose(x_axis.inward(system.A @ x + system.B @ u), scaled.A @ z + scaled.B @ v)
    assert x @ system.Q @ x + u @ system.R @ u == pytest.approx(cost * (z @ z + v @ v))
    assert (np.diff(scaled.state_owners) >= 0).all() and (np.diff(scaled.input_owners) >= 0).all()
    back = outward(inward(system.B, x_axis, u_axis), x_axis, u_axis)
    assert_allclose(dense(back), dense(system.B))


@pytest.mark.parametrize(
    "name", ["tanks", "building", "load_frequency", "convoy", "canal", "microgrid"]
)
def test_ten_decades_of_units_give_one_standard_form_and_one_horizon(name):
    plant = keywords_of(getattr(examples, name)())
    other, x_unit, _ = in_other_units(plant)
    (one, frame), (two, other_frame) = standard(plant), standard(other)
    for first, second in zip(one.matrices(), two.matrices(), strict=True):
        assert_allclose(first, second, atol=1e-9)
    assert_allclose(other_frame.x.sizes, frame.x.sizes * x_unit, rtol=1e-9)
    assert dense_timescale(one).steps == dense_timescale(two).steps


def test_sizes_come_from_the_user_or_the_initial_states_before_q():
    plant = {"A": np.eye(2) / 2, "B": np.eye(2), "S": 1 - np.eye(2), "Q": [4, 100], "R": 0.01}

    def sizes(**more):
        system = with_typical_sizes(make_system(**plant, **more))
        return [*system.state_sizes, *system.input_sizes]

    assert sizes() == pytest.approx([0.5, 0.1, 10, 10])
    assert sizes(initial_covariance=[1, 0.04]) == pytest.approx([1, 0.2, 20, 20])
    assert sizes(initial_states=[[1, 0.2], [-1, 0.2]]) == pytest.approx([1, 0.2, 20, 20])
    assert sizes(state_sizes=3, input_sizes=[5, 6]) == [3, 3, 5, 6]


def test_a_state_that_costs_nothing_is_as_large_as_the_optimal_loop_makes_it():
    system = with_typical_sizes(examples.canal())
    _, A, B, Q, R = system.matrices()
    level = Q.diagonal() > 0
    X = control.dlyap(A - B @ control.dlqr(A, B, Q, R)[0], np.diag(level * 0.05**2))
    swings = np.sqrt(X.diagonal()) / system.state_sizes
    assert_allclose(swings[~level], np.median(swings[level]), rtol=1e-6)


def test_initial_states_are_of_typical_size_and_the_same_in_any_units():
    other, x_unit, _ = in_other_units(unlike())
    systems = [with_typical_sizes(make_system(**plant)) for plant in (unlike(), other)]
    one, two = (initial_states(s, DataConfig(test=4000), 0, 0, Stream.TEST) for s in systems)
    assert_allclose(two, one * x_unit)
    assert_allclose(two.std(axis=0), x_unit, rtol=0.05)
    assert_allclose(second_moment(systems[1]), np.diag(x_unit**2))


def test_factors_and_a_factorised_step_survive_scaling():
    system = replace(factored(), state_sizes=np.tile([2.0, 30], 6), input_sizes=np.full(18, 5.0))
    scaled = standard_form(system).system
    assert_allclose(np.kron(scaled.factors.A, scaled.factors.Abar.T), scaled.A)
    assert_allclose(np.kron(scaled.factors.B, scaled.factors.Bbar.T), scaled.B)
    machines = replace(grid("case9", step="sparse"), state_sizes=np.arange(1.0, 7))
    explicit = replace(machines, circuit=None, A=dense(machines.A), B=dense(machines.B))
    for name in "AB":
        assert_allclose(
            *(dense(getattr(standard_form(s).system, name)) for s in (machines, explicit))
        )


def test_everything_about_a_plant_is_stored():
    more = {"disturbance": np.ones((9, 2)), "actuator_limit": 2, "process_noise": np.arange(9)}
    labels = {"state_units": "K", "input_names": list("abcde"), "node_kinds": list("xyzxyz")}
    system = with_typical_sizes(make_system(**unlike(), **more, **labels, dt=0.1))
    back = from_arrays(to_arrays(system))
    for name in system.__dataclass_fields__:
        np.testing.assert_equal(getattr(back, name), getattr(system, name))
    assert system_digest(replace(system, period=0.2)) != system_digest(back)


def test_a_disturbance_is_sampled_like_an_input():
    plant, x_unit, _ = in_other_units(unlike())
    system = make_system(**plant, disturbance=plant["B"][:, :2] * 1e7, dt=0.3)
    assert_allclose(system.disturbance / x_unit[:, None], 1e7 * system.B[:, :2] / x_unit[:, None])


def test_limits_and_noise_take_one_number_or_one_each():
    system = make_system(**unlike(), actuator_limit=[1, 2, 3, 4, 5])
    assert system.under(PlantConfig(process_noise=0.1)).actuator_limit.tolist() == [1, 2, 3, 4, 5]
    assert system.under(PlantConfig(actuator_limit=7)).actuator_limit.tolist() == [7] * 5
    with pytest.raises(GraphlqrError, match=r"plant\.process_noise .* 9 states, but it has 2"):
        system.under(PlantConfig(process_noise=[1, 2]))
