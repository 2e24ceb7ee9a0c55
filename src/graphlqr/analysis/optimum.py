"""The centralised optimum for given initial states, by the method that suits the system."""

import numpy as np

from graphlqr.analysis.chebyshev import chebyshev_optimum
from graphlqr.analysis.conjugate_gradients import conjugate_gradient_optimum
from graphlqr.config import PlantConfig
from graphlqr.controllers.optim import Optim
from graphlqr.numerics.linalg import identity_multiple
from graphlqr.rollout.plain import (
    IDEAL,
    SUPPORTS,
    Simulation,
    checked_noise,
    require_steps,
    simulate,
)
from graphlqr.systems.features import Feature, require_support
from graphlqr.systems.riccati import fits_dense, require_riccati_size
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

    The optimum knows the true state and has no actuator limit. It meets the same process noise as
    ``simulate`` does, against which it is optimal in expectation, not on every draw.
    """
    require_steps(horizon)
    system = system.under(plant)
    require_support("the optimum", system, SUPPORTS - {Feature.FINAL_COST})
    x = flat_states(states, system.layout())
    noise = checked_noise(system, noise, seed, horizon, len(x))
    system = system.changed(actuator_limit=None, measurement_noise=None)
    if system.process_noise is not None:
        require_riccati_size(system, "the optimum under process noise")
        return riccati_optimum(system, x, horizon, noise)
    if system.polynomials and None not in map(identity_multiple, (system.Q, system.R)):
        return chebyshev_optimum(system, x[..., None], horizon)
    if system.circuit is None and fits_dense(system):
        return riccati_optimum(system, x, horizon)
    return conjugate_gradient_optimum(system, x, horizon)


def riccati_optimum(
    system: System, states: np.ndarray, horizon: int, noise: np.ndarray | None = None
) -> Simulation:
    controller = Optim(system)
    controller.design(system, horizon)
    return simulate(controller, system, states, horizon, noise=noise)
