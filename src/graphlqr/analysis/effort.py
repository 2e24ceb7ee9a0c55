"""A loop's error and its effort, apart, over an unending run with no noise:

    error = Σ_t xᵀQ x,    effort = Σ_t uᵀR u.

``Q`` and ``R`` are a yardstick, and need not be what the controller was designed for.
"""

from itertools import islice, repeat
from typing import NamedTuple

import numpy as np
import torch

from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.linalg import Matrix
from graphlqr.plants.plant import External

_NEGLIGIBLE = 1e-4
_ROUND_OFF = 1e-14
_LONGEST = 2**16
_WORK = 4e8
"""The most states × trajectories × steps to simulate."""


class Effort(NamedTuple):
    """Sums over the steps, as means over the initial states."""

    error: float
    effort: float
    measurement_squares: np.ndarray
    state_squares: np.ndarray
    input_squares: np.ndarray
    input_peaks: np.ndarray
    """The largest magnitude of each input, from any of the states."""


@torch.inference_mode()
def error_and_effort(loop: ClosedLoop, states: np.ndarray, Q: Matrix, R: Matrix) -> Effort | None:
    """``None`` if the sums have not come to an end when the simulation has to stop.

    The run is doubled until, twice in a row, that adds next to nothing and less than the time
    before. A slow tail, however faint, adds more with each doubling.
    """
    system, path = loop.system, loop.run(states, repeat(External()))
    sums, before = np.zeros(2), np.full(2, np.inf)
    y_squares, x_squares = np.zeros(system.outputs), np.zeros(system.order)
    u_squares, peaks = np.zeros((2, system.B.shape[1]))
    steps, quiet_rounds = 0, 0
    while quiet_rounds < 2:
        length, added = max(steps, 16), np.zeros(2)
        steps += length
        if steps > min(_LONGEST, _WORK / states.size):
            return None
        with np.errstate(all="ignore"):
            for step in islice(path, length):
                assert step.u is not None
                x, u = step.x.numpy(), step.u.numpy()
                added += (x.T * (Q @ x.T)).sum(), (u.T * (R @ u.T)).sum()
                y_squares += (loop.plant.dynamics.measure(step.x).numpy() ** 2).sum(axis=0)
                x_squares += (x**2).sum(axis=0)
                u_squares += (u**2).sum(axis=0)
                peaks = np.maximum(peaks, np.abs(u).max(axis=0))
        sums += added
        if not np.isfinite(sums).all():
            return None
        is_fading = (added <= _NEGLIGIBLE * sums) & (added <= before / 2)
        if (is_fading | (added <= _ROUND_OFF * sums)).all():
            quiet_rounds += 1
        else:
            quiet_rounds = 0
        before = added
    count = len(states)
    error, effort = map(float, sums / count)
    return Effort(error, effort, y_squares / count, x_squares / count, u_squares / count, peaks)
