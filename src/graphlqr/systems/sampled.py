"""From continuous time to steps."""

from dataclasses import replace

import numpy as np

from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.numerics.sampling import zero_order_hold
from graphlqr.numerics.scaling import power_of_two, rescaled
from graphlqr.systems.standard import rough_sizes
from graphlqr.systems.system import Continuous, System


def sampled(system: System, dt: float) -> System:
    """The system's matrices describe ``ẋ``. Hold its inputs and disturbances over each step.

    The exponential is taken in balanced units, or small entries would drown in large ones.
    """
    A, B = system.A, system.B
    x, u = map(power_of_two, rough_sizes(A * dt, B * dt, system.Q, system.R))

    def held(inputs: Matrix, sizes: np.ndarray) -> tuple[Matrix, Matrix]:
        step, effect = zero_order_hold(rescaled(A, x, x), rescaled(inputs, x, sizes), dt)
        return rescaled(step, 1 / x, 1 / x), rescaled(effect, 1 / x, 1 / sizes)

    step, effect = held(B, u)
    if (disturbance := system.disturbance) is not None:
        reach = np.abs(disturbance / x[:, None]).max(axis=0)
        disturbance = dense(held(disturbance, 1 / power_of_two(reach + (reach == 0)))[1])
    return replace(
        system,
        A=step,
        B=effect,
        disturbance=disturbance,
        period=dt,
        continuous=Continuous(A, B),
        # The exponential of a Kronecker product is not one.
        factors=None,
    )
