"""No linearisation is used unless it predicts what ANDES's nonlinear simulation does."""

import numpy as np
import scipy.linalg

from graphlqr.errors import GraphlqrError
from graphlqr.sources.andes.linear import Linear
from graphlqr.sources.andes.simulator import Simulator

_SIZE, _SAMPLE, _SAMPLES, _STEP = 1e-3, 0.1, 20, 0.01


def step_error(grid: Simulator, linear: Linear) -> float:
    """The linear model's relative RMS error over 2 s, for the worst kind of measurement.

    Every input steps by about 0.001 p.u. This uses the simulator up.
    """
    # Unequal sizes and signs stir the swings between machines, and not only their common speed.
    rng, (states, inputs) = np.random.default_rng(0), linear.B.shape
    u = _SIZE * rng.uniform(0.5, 1, inputs) * rng.permutation(np.resize([1, -1], inputs))
    joint = np.zeros((states + 1, states + 1))
    joint[:-1] = np.column_stack([linear.A, linear.B @ u])
    transition, x = scipy.linalg.expm(joint * _SAMPLE), np.eye(states + 1)[-1]
    predicted, simulated = [], []
    for sample in range(1, _SAMPLES + 1):
        if failure := grid.advance(u, sample * _SAMPLE, _STEP):
            raise GraphlqrError(
                f"the linearisation of {grid.name} cannot be checked: after a small step, "
                f"ANDES's simulation {failure}"
            )
        x = transition @ x
        predicted.append(linear.C @ x[:-1])
        simulated.append(grid.measure())
    kinds = np.array([sensor.kind for sensor in grid.sensors])
    errors, sizes = (
        np.array([np.linalg.norm(series[:, kinds == kind]) for kind in np.unique(kinds)])
        for series in (np.subtract(predicted, simulated), np.array(simulated))
    )
    return float((errors / sizes.clip(min=1e-300)).max())


def require_agreement(grid: Simulator, linear: Linear, tolerance: float) -> None:
    if not (error := step_error(grid, linear)) <= tolerance:
        raise GraphlqrError(
            f"the linearisation of {grid.name} is off by {error:.1%} from ANDES's nonlinear "
            f"response to a small step, and system.tolerance allows {100 * tolerance:g}%, so a "
            "design on it would mislead. The usual causes are a dead band, a limiter that binds "
            "at rest, or a term that ANDES leaves out of its Jacobian"
        )
