"""The centralised optimum for given initial states, by the method that suits the system."""

import numpy as np

from graphlqr.analysis.chebyshev import chebyshev_optimum
from graphlqr.analysis.conjugate_gradients import conjugate_gradient_optimum
from graphlqr.config import PlantConfig
from graphlqr.controllers.optim import Optim
from graphlqr.numerics.linalg import SMALL, identity_multiple
from graphlqr.rollout.plain import IDEAL, Simulation, simulate
from graphlqr.systems.riccati import RICCATI_LIMIT, require_riccati_size
from graphlqr.systems.system import System, require_states


def optimum(
    system: System,
    states: np.ndarray,
    horizon: int = 50,
    plant: PlantConfig = IDEAL,
    noise: np.ndarray | None = None,
) -> Simulation:
    """The optimal trajectories from ``states`` (batch, N, F).

    The optimum knows the true state and has no actuator limit. It meets the same process noise,
    against which it is optimal in expectation, not on every draw.
    """
    require_states(np.shape(states), system.nodes, system.states)
    if plant.process_noise:
        require_riccati_size(system, "the optimum under process noise")
        return riccati_optimum(system, states, horizon, plant.process_noise, noise)
    if system.polynomials and None not in map(identity_multiple, (system.Q, system.R)):
        return chebyshev_optimum(system, states, horizon)
    if system.circuit is None and system.order <= (RICCATI_LIMIT if system.is_dense else SMALL):
        return riccati_optimum(system, states, horizon)
    return conjugate_gradient_optimum(system, states, horizon)


def riccati_optimum(
    system: System,
    states: np.ndarray,
    horizon: int,
    process_noise: float = 0.0,
    noise: np.ndarray | None = None,
) -> Simulation:
    controller = Optim(system)
    controller.design(system, horizon)
    plant = PlantConfig(process_noise=process_noise)
    return simulate(controller, system, states, horizon, plant, noise)
