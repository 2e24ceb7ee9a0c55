"""A linear loop under its worst disturbance: the H∞ norm, and the growth along a string."""

import math

import numpy as np

from graphlqr.design.duties import joint_weight, least_peak
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.linearised import LinearisedLoop
from graphlqr.numerics.lyapunov import is_proved_stable
from graphlqr.numerics.peaks import Resolvent, peak_gain, proved_peak_gain
from graphlqr.numerics.string_gain import string_gain
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.marginal import marginal_modes
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.states import excitation
from graphlqr.systems.strings import string_of
from graphlqr.systems.system import System
from graphlqr.thresholds import MARGINS_LIMIT


def strikes_a_conserved_sum(system: System) -> bool:
    D = well_scaled(system).system.disturbance
    assert D is not None
    return bool(np.linalg.norm(marginal_modes(system).conserved.T @ D) > 1e-9 * np.linalg.norm(D))


def _channel(loop: LinearisedLoop) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``M``, ``D`` and ``W``, for the user's units of the disturbance and of the cost."""
    plant, (order, inputs) = loop.system, loop.system.B.shape
    assert plant.disturbance is not None
    D = np.pad(plant.disturbance, ((0, loop.order - order), (0, 0)))
    signals = np.vstack([np.eye(order, loop.order), loop.jacobian[:inputs]])
    return loop.matrix, D * math.sqrt(loop.frame.cost), signals.T @ joint_weight(plant) @ signals


def hinf_norm(closed_loop: ClosedLoop) -> float:
    """A proved upper bound, with any sums charged. Infinite if it is unstable, and else NaN."""
    loop = closed_loop.linearised(charges_sums=True)
    if not loop.is_linear or loop.time_varying or closed_loop.system.bounds is not None:
        return math.nan
    if loop.radius.low > 1 or strikes_a_conserved_sum(closed_loop.system):
        return math.inf
    return proved_peak_gain(*_channel(loop)) if is_proved_stable(loop.matrix) else math.nan


def least_hinf_norm(closed_loop: ClosedLoop) -> float:
    """That of the best centralised gain found, which has the same sums and sees the whole state."""
    _, scaled, frame = closed_loop.core
    return least_peak(with_integrators(scaled)) * math.sqrt(frame.cost)


def growth_along_the_string(closed_loop: ClosedLoop) -> float:
    """Near the operating point. NaN if the plant is no string, or the loop is not stable."""
    loop, (_, scaled, frame) = closed_loop.linearised(), closed_loop.core
    if loop.order > MARGINS_LIMIT or (string := string_of(scaled)) is None:
        return math.nan
    if not (loop.has_linearisation and loop.radius.high < 1):
        return math.nan
    push = np.pad(string.push, ((0, loop.order - scaled.order), (0, 0)))
    sizes = frame.x.sizes[frame.x.order][string.places]
    return string_gain(string._replace(push=push, sizes=sizes), Resolvent(loop.matrix))[0]


def linear_ratio(closed_loop: ClosedLoop, is_peak: bool) -> float:
    """The cost of a linear loop over that of the optimum which sees the state. It is no proof."""
    loop = closed_loop.linearised(with_noise=not is_peak, charges_sums=True)
    if not loop.radius.value < 1:
        return math.inf
    if is_peak:
        M, D, W = _channel(loop)
        return peak_gain(Resolvent(M), D, W)[0] / least_hinf_norm(closed_loop)
    own, best, moment = loop.cost_to_go(), long_run_optimum(loop.plant), excitation(loop.plant)
    if own is None or best is None:
        return math.inf
    return float((own[: len(moment), : len(moment)] * moment).sum() / (best.P * moment).sum())
