"""What a loop does over time, in the user's own order and units."""

from typing import Any, NamedTuple

import numpy as np
import torch

from graphlqr.controllers.base import Controller
from graphlqr.controllers.scaled import fitted
from graphlqr.errors import GraphlqrError
from graphlqr.rollout.plain import Plant, draw_noise, require_steps
from graphlqr.systems.integrators import set_point
from graphlqr.systems.system import System


class Response(NamedTuple):
    time: np.ndarray
    """(steps,), in the units of ``dt``; in steps if the system has no period."""
    states: np.ndarray
    """(steps, states), starting with the initial state."""
    inputs: np.ndarray
    """(steps − 1, inputs), as the plant got them."""
    measurements: np.ndarray
    """(steps, measurements), without their noise."""


def response(
    controller: Controller | np.ndarray,
    system: System,
    initial_state: Any = None,
    steps: int = 100,
    disturbance: Any = None,
    reference: Any = None,
    start: int = 0,
    seed: int = 0,
) -> Response:
    """Simulate one trajectory in float64, with the system's limits, delays and noise.

    Args:
        controller: A controller, or a matrix ``K`` for ``u = K y``.
        system: The plant, such as ``run.system()``.
        initial_state: (states,). Default: zero.
        steps: The number of states.
        disturbance: ``d`` in ``+ D d``: a value for each column of the system's ``disturbance``,
            or a row of them for each of the ``steps − 1`` steps.
        reference: The set points of the quantities in ``plant.integrate``, likewise.
        start: The step at which a constant disturbance or reference begins.
        seed: Of the noise.
    """
    require_steps(steps)
    controller, plant = fitted(controller, system), Plant(system)
    x = np.zeros(system.order) if initial_state is None else np.ravel(initial_state).astype(float)
    if len(x) != system.order:
        raise GraphlqrError(f"initial_state must have {system.order} entries, not {len(x)}")
    if disturbance is not None and system.disturbance is None:
        raise GraphlqrError("this system has no disturbance matrix; give make_system one")
    D = np.zeros((system.order, 0)) if system.disturbance is None else system.disturbance
    drifts = _over_time("disturbance", disturbance, D.shape[1], steps, start) @ D.T
    shifts = np.zeros((steps - 1, 1))
    if reference is not None:
        held = 1 if system.integrated is None else len(system.integrated)
        shifts = np.asarray(
            set_point(system, _over_time("reference", reference, held, steps, start))
        )
    noise = torch.from_numpy(draw_noise(system, np.random.default_rng(seed), steps, 1))
    states, inputs, law = [torch.from_numpy(x)[None]], [], controller.flat_law()
    with torch.inference_mode():
        memory = controller.initial_memory(
            controller.state_wiring.spread(plant.sense(states[0], None))
        )
        for time, (drift, shift) in enumerate(zip(drifts, shifts, strict=True)):
            kicks = noise[time] if system.is_noisy else None
            demand, memory = law(plant.sense(states[-1], kicks) - torch.from_numpy(shift), memory)
            inputs.append(plant.clip(demand))
            states.append(plant.advance(states[-1], inputs[-1], kicks) + torch.from_numpy(drift))
        path = torch.cat(states)
        applied = torch.cat([path.new_zeros(0, system.B.shape[1]), *inputs])
        seen = plant.sense(path, None).numpy()
    return Response(np.arange(steps) * (system.period or 1.0), path.numpy(), applied.numpy(), seen)


def _over_time(name: str, value: Any, count: int, steps: int, start: int) -> np.ndarray:
    values = np.asarray(0.0 if value is None else value, float)
    if values.shape == (steps - 1, count):
        return values
    if values.ndim > 1 or values.size not in (1, count) or not np.isfinite(values).all():
        raise GraphlqrError(
            f"{name} must be {count} finite numbers, or have shape {(steps - 1, count)}, "
            f"but it has shape {values.shape}"
        )
    return np.asarray((np.arange(steps - 1) >= start)[:, None] * (values * np.ones(count)))
