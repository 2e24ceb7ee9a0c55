"""The centralised linear controller that has a plant's own sensors, actuators and integrators."""

import math
from dataclasses import replace

import numpy as np

from graphlqr.components import complete
from graphlqr.controllers.base import Controller
from graphlqr.controllers.factory import new_controller, restored
from graphlqr.errors import NoSolution
from graphlqr.numerics.linalg import square_root
from graphlqr.systems.augmented import with_noise_states
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.observer import needs_estimator
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System


def centralised_controller(system: System, horizon: int | None = None) -> Controller | None:
    """LQR or LQG: stationary, or time-varying over a ``horizon``. ``None`` if there is none.

    The system must have no late links. A limit plays no part in the design, and only clips it.
    """
    scaled = standard_form(system).system
    model = _design_model(scaled, is_stationary=horizon is None)
    options = {"stationary": horizon is None, "estimator": needs_estimator(model)}
    entry = complete("controller", {"name": "optim", **options})
    controller = new_controller(entry, with_integrators(scaled))
    try:
        controller.design(model, horizon or 2)
    except NoSolution:
        return None
    return restored(entry, controller.weights(), system.linear_quadratic())


def _design_model(system: System, is_stationary: bool) -> System:
    """The plant with its integrators as states, and all that its Kalman filter must expect."""
    model = with_integrators(system)
    starts = moment = second_moment(model)
    if system.integrated is not None and system.measurement_noise is not None:
        # Integrators sum the sensors' noise too. Its states lie between the plant's and theirs.
        model = with_integrators(with_noise_states(system))
        own = np.r_[: system.order, model.order - len(system.integrated) : model.order]
        starts, moment = np.zeros((model.order, model.order)), second_moment(model).copy()
        starts[np.ix_(own, own)] = moment[np.ix_(own, own)] = second_moment(
            with_integrators(system)
        )
        model = replace(model, initial_covariance=moment)
    if is_stationary and system.is_noisy and system.span not in (None, math.inf):
        # To a stationary filter, one initial state in ``span`` steps is so much more process noise.
        model = replace(model, disturbance=square_root(starts / system.span), span=math.inf)
    return model
