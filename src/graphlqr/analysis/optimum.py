"""The centralised optimum for given initial states, by the method that suits the system."""

import warnings

import numpy as np

from graphlqr.analysis.chebyshev import chebyshev_optimum
from graphlqr.analysis.conjugate_gradients import NotConverged, conjugate_gradient_optimum
from graphlqr.config import PlantConfig
from graphlqr.controllers.optim import Optim
from graphlqr.errors import GraphlqrWarning
from graphlqr.numerics.linalg import identity_multiple
from graphlqr.rollout.plain import (
    IDEAL,
    SUPPORTS,
    Simulation,
    checked_noise,
    require_steps,
    simulate,
)
from graphlqr.systems.features import Feature, features_of, require_support
from graphlqr.systems.riccati import RICCATI_LIMIT, fits_dense, require_riccati_size
from graphlqr.systems.system import System, flat_states


def optimum(
    system: System,
    states: np.ndarray,
    horizon: int = 50,
    plant: PlantConfig = IDEAL,
    noise: np.ndarray | None = None,
    seed: int = 0,
) -> Simulation:
    """The optimal trajectories from ``states``, (batch, states) or (batch, N, F).

    The optimum knows the true state and has no actuator limit, and warns if the plant says
    otherwise: its cost is then a floor that no controller need reach. For the same ``noise`` or
    ``seed`` it meets the same process noise as ``simulate`` does, against which it is optimal in
    expectation, not on every draw.
    """
    require_steps(horizon)
    system = system.under(plant)
    require_support("the optimum", system, SUPPORTS - {Feature.FINAL_COST})
    x = flat_states(states, system.layout())
    noise = checked_noise(system, noise, seed, horizon, len(x))
    spared = (Feature.LIMIT, Feature.MEASUREMENT_NOISE)
    if names := " and ".join(each.value for each in features_of(system) if each in spared):
        warnings.warn(
            f"the plant has {names}, but the optimum knows the true state and has no limit, so "
            "its cost is a floor that no controller need reach",
            GraphlqrWarning,
            stacklevel=2,
        )
    system = unhindered(system)
    if system.process_noise is not None:
        require_riccati_size(system, "the optimum under process noise")
        return riccati_optimum(system, x, horizon, noise)
    try:
        if system.polynomials and None not in map(identity_multiple, (system.Q, system.R)):
            return chebyshev_optimum(system, x[..., None], horizon)
        if system.circuit is not None or not fits_dense(system):
            return conjugate_gradient_optimum(system, x, horizon)
    except NotConverged:
        if system.order > RICCATI_LIMIT:
            raise
    return riccati_optimum(system, x, horizon)


def unhindered(system: System) -> System:
    """The plant as the optimum has it."""
    return system.changed(actuator_limit=None, measurement_noise=None)


def riccati_optimum(
    system: System, states: np.ndarray, horizon: int, noise: np.ndarray | None = None
) -> Simulation:
    controller = Optim(system)
    controller.design(system, horizon)
    return simulate(controller, system, states, horizon, noise=noise)
