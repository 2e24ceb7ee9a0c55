"""What a gain must do besides costing little on its own plant, as ``numerics.robust`` takes it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from graphlqr.design.long_run_gain import BalancedProblem
from graphlqr.errors import NoSolution
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.peaks import least_peak_gain
from graphlqr.numerics.robust import Aim, Plant, Reached, best_robust, stable_on_all
from graphlqr.numerics.string_gain import String
from graphlqr.numerics.structured import Row, Weights
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.standard import well_scaled
from graphlqr.systems.system import System, remembered

_SEVERAL_STARTS = 30
"""The most states for which a design for the peak also starts from other gains."""


class Duties(NamedTuple):
    """All of it in standard form. Each list starts with the nominal plant's entry."""

    models: Sequence[System]
    """The plants to serve."""
    aim: Aim
    cost_units: Sequence[float]
    """The user's cost for a standard cost of 1. ``aim.peak_bound`` is in the user's units."""
    strings: Sequence[String | None]


def joint_weight(system: System) -> np.ndarray:
    """The stage cost's weight on ``[x; u]``."""
    weight = scipy.linalg.block_diag(dense(system.Q), dense(system.R))
    if (cross := system.dense_cross_weight()) is not None:
        weight[: system.order, system.order :], weight[system.order :, : system.order] = (
            cross,
            cross.T,
        )
    return np.asarray(weight)


@remembered
def least_peak(system: System) -> float:
    """The least H∞ norm found for a centralised gain that sees the whole state, with no delay."""
    plant, frame = well_scaled(without_marginal_modes(system, unseen=True))
    assert plant.disturbance is not None
    found = least_peak_gain(dense(plant.A), dense(plant.B), plant.disturbance, joint_weight(plant))
    return found * math.sqrt(frame.cost)


def robust_weights(
    duties: Duties,
    tasks: Sequence[BalancedProblem],
    rows: Sequence[list[Row]],
    start: Weights,
    effort: float,
) -> tuple[Weights, Reached]:
    """``tasks`` and ``rows`` state each plant's problem, and ``start`` suits the first."""
    aim, plants = duties.aim, []
    for index, (task, own) in enumerate(zip(tasks, rows, strict=True)):
        plant, (x, _, cost) = Plant(task.problem, own, task.Q), task.frame
        if aim.is_peak or aim.peak_bound:
            assert task.disturbance is not None
            unit = math.sqrt(duties.cost_units[index])
            plant = plant._replace(disturbance=task.disturbance * unit * math.sqrt(cost))
            if aim.is_peak and len(tasks) > 1:
                plant = plant._replace(least_peak=unit * least_peak(duties.models[index]))
        if aim.string_bound and (string := duties.strings[index]) is not None:
            push = x.inward(np.pad(string.push[:, 0], (0, len(task.Q) - len(string.push))))
            places, sizes = (
                np.argsort(x.order)[string.places],
                string.sizes * x.sizes[string.places],
            )
            plant = plant._replace(string=String(push[:, None], places, sizes))
        plants.append(plant)
    guesses = [start]
    if aim.is_peak and len(tasks[0].Q) <= _SEVERAL_STARTS:
        guesses += [[10 * weights for weights in start]]
    starts = [found for guess in guesses if (found := stable_on_all(plants, guess)) is not None]
    if not starts:
        raise NoSolution(
            f"no one gain was found that makes all {len(plants)} plants stable; raise "
            "controller.hops or controller.memory, or narrow the variants"
        )
    weights, reached = best_robust(plants, aim, starts, effort)
    if reached.excess(aim):
        raise NoSolution(_why_not(aim, reached))
    return weights, reached


def _why_not(aim: Aim, reached: Reached) -> str:
    missed = []
    if aim.peak_bound and 1.0005 * reached.peak > aim.peak_bound:
        missed.append(f"an H∞ norm of {reached.peak:.4g}, above hinf_bound={aim.peak_bound:g}")
    if aim.string_bound and reached.string > aim.string_bound:
        missed.append(f"a string gain of {reached.string:.4g}, above {aim.string_bound:g}")
    if not reached.is_damped:
        missed.append(f"a damping ratio below {aim.damping:g}")
    return (
        f"the nearest gain that was found has {' and '.join(missed)}. The search is local, so one "
        "may yet exist; more controller.hops or controller.memory, or less delay, give it room"
    )
