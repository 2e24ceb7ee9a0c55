"""The centralised optimum where the state must be estimated, or the actuators are late."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from graphlqr.numerics.linalg import dense
from graphlqr.numerics.riccati import backwards, regulator
from graphlqr.systems.augmented import augmented
from graphlqr.systems.marginal import marginal_modes, projector, without_marginal_modes
from graphlqr.systems.riccati import long_run_optimum, require_riccati_size, solved
from graphlqr.systems.standard import Frame, outward, standard_form, well_scaled
from graphlqr.systems.states import second_moment, steady_noise
from graphlqr.systems.system import System
from graphlqr.systems.wires import direct_wires
from graphlqr.thresholds import RICCATI_LIMIT

_FLOOR = 1e-10
"""A variance, in typical sizes, that stands in for no noise at all and keeps the filter defined."""


class Estimator(NamedTuple):
    """``z = ẑ + L (y − C ẑ)``, ``u = K z`` and ``ẑ⁺ = A z + B u``, from ``ẑ = 0``."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    K: np.ndarray
    """(steps, inputs, states)"""
    L: np.ndarray
    """(steps, states, measurements)"""


def needs_estimator(system: System) -> bool:
    parts = (system.C, system.measurement_noise, system.actuator_delay)
    return any(part is not None for part in parts)


def has_dense_optimum(system: System) -> bool:
    """Whether its optimum comes from Riccati equations. With noise or sensors there is no other."""
    no_other = system.process_noise is not None or needs_estimator(system)
    return system.fits_dense or (no_other and system.order <= RICCATI_LIMIT)


class _Model(NamedTuple):
    """In balanced units, with the inputs that are on their way as further states."""

    plant: System
    C: np.ndarray
    V: np.ndarray
    frame: Frame
    own_states: np.ndarray
    """Where the system's own states are among the plant's."""


def _model(system: System) -> _Model:
    require_riccati_size(system, "the centralised optimum with sensors or late actuators")
    bare = dict.fromkeys(("measurement_noise", "link_delays", "integrated", "integral_time"))
    scaled, outer = well_scaled(system.changed(**bare))
    plant, inner = standard_form(augmented(scaled, direct_wires(scaled)))
    own_states = np.argsort(inner.x.order)[: system.order]
    levels = system.measurement_noise
    levels = np.zeros(system.outputs) if levels is None else outer.y.inward(levels)
    return _Model(plant, dense(plant.C), np.diag(levels**2 + _FLOOR), outer, own_states)


def optimal_estimator(system: System, horizon: int | None) -> Estimator | None:
    """Time-varying over a horizon, or stationary with ``None``; ``None`` if that is not stable."""
    model = _model(system)
    plant, C, frame = model.plant, model.C, model.frame
    from_y, to_u = frame.y.inward(np.eye(len(C))).T, frame.u.outward(np.eye(plant.B.shape[1])).T
    A, B, Q, R = map(dense, plant.matrices()[1:])
    if horizon is None:
        optimum, settled = long_run_optimum(plant), _settled_filter(model)
        if optimum is None or settled is None:
            return None
        K, L = optimum.K[None], settled[0][None]
    else:
        final = None if plant.final_cost is None else dense(plant.final_cost)
        gains = backwards(A, B, Q, R, plant.dense_cross_weight(), final)
        K = np.stack(list(islice(gains, horizon - 1))[::-1])
        noise = _noise(plant.changed(span=None))
        L = np.stack([gain for gain, _ in islice(_filters(model, noise), horizon - 1)])
    # The estimate of a conserved sum is always zero. Left in, it would be a marginal mode.
    A = dense(without_marginal_modes(plant).A)
    return Estimator(A, B @ np.linalg.inv(to_u), np.linalg.solve(from_y, C), to_u @ K, L @ from_y)


def state_estimator(system: System) -> np.ndarray | None:
    """The stationary Kalman gain (states, measurements), in the system's own coordinates."""
    model = _model(system.changed(actuator_delay=None))
    if (settled := _settled_filter(model)) is None:
        return None
    return np.asarray(outward(settled[0], model.frame.x, model.frame.y))


def least_endless_cost(system: System) -> float:
    """The mean cost per step under steady noise. With none, that of a whole run."""
    model = _model(system)
    plant, unit = model.plant, model.frame.cost
    if (optimum := long_run_optimum(plant)) is None:
        return np.nan
    P, price = optimum.P, _price_of_error(plant)
    if (noise := steady_noise(plant)) is not None:
        settled = _settled_filter(model)
        return np.nan if settled is None else unit * float((P * noise + price * settled[1]).sum())
    return unit * float((_transient_weight(model) * second_moment(plant)).sum())


def least_transient_weight(system: System) -> np.ndarray | None:
    """``W`` such that LQG's unending run from ``x``, with no noise, costs ``xᵀW x``."""
    model = _model(system)
    if long_run_optimum(model.plant) is None:
        return None
    own, x = model.own_states, model.frame.x
    weight = _transient_weight(model)[np.ix_(own, own)]
    return np.asarray(model.frame.cost * outward(weight, x.dual, x))


def _transient_weight(model: _Model) -> np.ndarray:
    """``P + Σ_t E_tᵀ Kᵀ(R + BᵀP B) K E_t``, where ``E_t x`` is the filter's error at step ``t``."""
    plant = model.plant
    A, P, price = dense(plant.A), solved(long_run_optimum(plant)).P, _price_of_error(plant)
    weight, error, moment = P, np.eye(plant.order), second_moment(plant)
    for time, (gain, _) in enumerate(islice(_filters(model, 0 * P), 100_000)):
        error = error - gain @ (model.C @ error)
        regret = error.T @ price @ error
        weight, error = weight + regret, A @ error
        if (regret * moment).sum() * (time + 1) <= 1e-7 * (weight * moment).sum():
            break
    return weight


def _price_of_error(plant: System) -> np.ndarray:
    """Any input costs what the optimal one does, plus its distance from that in ``R + BᵀP B``."""
    B, (K, P) = dense(plant.B), solved(long_run_optimum(plant))
    return np.asarray(K.T @ (dense(plant.R) + B.T @ P @ B) @ K)


def _noise(plant: System) -> np.ndarray:
    noise = steady_noise(plant)
    return np.zeros((plant.order,) * 2) if noise is None else noise


def _corrected(model: _Model, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Kalman's gain and the error that is left, in Joseph's form, which stays semidefinite."""
    C, V = model.C, model.V
    gain = np.linalg.solve(C @ prior @ C.T + V, C @ prior).T
    keep = np.eye(len(prior)) - gain @ C
    return gain, keep @ prior @ keep.T + gain @ V @ gain.T


def _filters(model: _Model, noise: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    A, prior = dense(model.plant.A), second_moment(model.plant)
    while True:
        gain, error = _corrected(model, prior)
        yield gain, error
        prior = A @ error @ A.T + noise


def _settled_filter(model: _Model) -> tuple[np.ndarray, np.ndarray] | None:
    """With no steady noise to tune it for, it is tuned as if the initial states kept coming."""
    plant, C, V = model.plant, model.C, model.V
    noise = steady_noise(plant)
    noise = second_moment(plant) if noise is None else noise
    A = dense(without_marginal_modes(plant).A)
    if (hidden := unsensed_modes(plant)).size:
        keep = projector(plant, hidden)
        A, noise = keep @ A, keep @ noise @ keep.T
    found = regulator(A.T, C.T, noise, V)
    return None if found is None else _corrected(model, found.P)


def unsensed_modes(system: System) -> np.ndarray:
    """Those of the marginal modes that cost nothing which no sensor sees either."""
    unseen, C = marginal_modes(system).unseen, well_scaled(system).system.C
    if C is None or not unseen.size:
        return unseen[:, :0]
    _, values, directions = np.linalg.svd(dense(C) @ unseen)
    return np.asarray(unseen @ directions[(values > 1e-9).sum() :].T)
