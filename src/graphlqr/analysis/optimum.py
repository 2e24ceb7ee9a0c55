"""The centralised optimum for given initial states, by the method that suits the system."""

import warnings

import numpy as np

from graphlqr.analysis.best_runs import BestRuns
from graphlqr.analysis.chebyshev import chebyshev_optimum
from graphlqr.analysis.conjugate_gradients import NotConverged, conjugate_gradient_optimum
from graphlqr.analysis.limited import limited_optimum, why_unlimited
from graphlqr.config import PlantConfig
from graphlqr.controllers.optim import Optim
from graphlqr.errors import GraphlqrWarning
from graphlqr.loop.trajectory import Simulation
from graphlqr.numerics.boxed import TOLERANCE
from graphlqr.numerics.linalg import identity_multiple
from graphlqr.plants.plant import IDEAL, SUPPORTS, checked_noise
from graphlqr.problem import unhindered
from graphlqr.rollout.plain import require_steps, simulate
from graphlqr.systems.features import Feature, require_support
from graphlqr.systems.observer import needs_estimator
from graphlqr.systems.riccati import require_riccati_size
from graphlqr.systems.system import System, from_rest
from graphlqr.thresholds import DENSE_COPY_LIMIT, RICCATI_LIMIT


def optimum(
    system: System,
    states: np.ndarray,
    horizon: int = 50,
    plant: PlantConfig = IDEAL,
    noise: np.ndarray | None = None,
    seed: int = 0,
) -> Simulation:
    """The optimal trajectories from ``states``, (batch, states) or (batch, N, F).

    The optimum is centralised, and hears every sensor at once. Under an actuator limit its costs
    are lower bounds within 0.01% of the truth. It warns where they are further off, and where it
    has to leave the limit out. With a ``C`` or measurement noise it is LQG. For the same
    ``noise`` or ``seed`` it meets the same noise as ``simulate`` does, against which it is optimal
    in expectation, not on every draw.

    With a nonlinear plant, bounds, scenarios or an own cost it is a local optimum, which knows the
    state and all that is to come.

    Args:
        system: The plant, in its own order and units.
        states: The initial states in the system's units, (batch, states) or (batch, N, F).
        horizon: The number of states in a trajectory, one more than of inputs.
        plant: Limits and noise levels that take the place of the system's own.
        noise: Unit normal draws, (horizon − 1, 2, batch, states): those for the sensors, then those
            for the states. Default: drawn from ``seed``.
        seed: Of the noise.

    Returns:
        ``costs``, (batch,), and the Euclidean ``norms`` of the state, (horizon, batch).
    """
    require_steps(horizon)
    system = system.under(plant)
    require_support("the optimum", system, SUPPORTS - {Feature.FINAL_COST})
    x = from_rest(states, system)
    noise = checked_noise(system, noise, seed, horizon, len(x))
    if not system.is_linear_quadratic:
        runs = BestRuns(system, x, horizon, noise).runs
        if runs.broken.any():
            _warn(
                f"for {runs.broken.sum()} of the states, no inputs were found that keep the bounds"
            )
        return runs.simulation
    if system.bounds is not None:
        if (reason := why_unlimited(system)) is None:
            found, gap = limited_optimum(system, x, horizon)
            if gap > TOLERANCE:
                _warn(f"the optimum under the limit may lie up to {gap:.2%} above these costs")
            return found
        _warn(f"{reason} the optimum has no actuator limit, so its cost is only a floor")
    system = unhindered(system)
    if system.process_noise is not None or needs_estimator(system):
        require_riccati_size(system, "the optimum under noise, sensors or late actuators")
        return riccati_optimum(system, x, horizon, noise)
    try:
        uniform = None not in map(identity_multiple, (system.Q, system.R))
        if system.polynomials and uniform and system.cross_weight is None:
            return chebyshev_optimum(system, x[..., None], horizon)
        # The answer is the same, so here storage may pick the faster method.
        is_large = system.order > (RICCATI_LIMIT if system.is_dense else DENSE_COPY_LIMIT)
        if system.circuit is not None or is_large:
            return conjugate_gradient_optimum(system, x, horizon)
    except NotConverged:
        if system.order > RICCATI_LIMIT:
            raise
    return riccati_optimum(system, x, horizon)


def _warn(message: str) -> None:
    warnings.warn(message, GraphlqrWarning, stacklevel=3)


def riccati_optimum(
    system: System, states: np.ndarray, horizon: int, noise: np.ndarray | None = None
) -> Simulation:
    controller = Optim(system, estimator=needs_estimator(system))
    controller.design(system, horizon)
    return simulate(controller, system, states, horizon, noise=noise)
