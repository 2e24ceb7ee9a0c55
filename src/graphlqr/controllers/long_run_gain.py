"""The linear gain of a given structure that costs least over an unending run of a system."""

from collections.abc import Sequence

import numpy as np

from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.structured import Problem, Row, Weights, best_structured
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.riccati import TRACE_OF_COST, long_run_optimum, stabilising_optimum
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System

EXACT_LIMIT = 400
"""The most states for which a design solves Lyapunov equations again and again."""


def can_design_exactly(system: System) -> bool:
    return system.order <= EXACT_LIMIT


def cost_of(system: System, gain: np.ndarray, blind: bool) -> float:
    """The expected cost of an unending run; infinite if the loop is not stable."""
    A, B, Q, R = map(dense, without_marginal_modes(system, unseen=blind).matrices()[1:])
    if (powers := squares(A + B @ gain)) is None:
        return np.inf
    return float((cost_to_go(powers, Q + gain.T @ R @ gain) * second_moment(system)).sum())


def best_weights(
    system: System,
    rows: Sequence[Row],
    start: Weights | None = None,
    iterations: int = 150,
    blind: bool = False,
) -> Weights | None:
    """``rows`` are in the system's own coordinates. ``None`` if no stable loop was found.

    ``blind`` says that they ignore the marginal modes that cost nothing, which may then stay.
    """
    if (optimum := long_run_optimum(system) if blind else stabilising_optimum(system)) is None:
        return None
    plant, (x, u, cost) = well_scaled(without_marginal_modes(system, unseen=blind))
    A, B, Q, R = map(dense, plant.matrices()[1:])
    P, moment = inward(optimum.P, x.dual, x) / cost, inward(second_moment(system), x, x.dual)
    # A trace of both on every state keeps stable the modes that nothing else excites or charges.
    identity = np.eye(len(A))
    trace = TRACE_OF_COST if marginal_modes(system).unseen.size and not blind else 1e-9
    excitation = moment / (P * moment).sum() + 1e-5 * identity / np.trace(P)
    place = np.argsort(x.order)
    scaled = [
        Row(place[columns], reads * (x.sizes[columns] / size), group)
        for (columns, reads, group), size in zip(rows, u.sizes, strict=True)
    ]
    problem = Problem(A, B, Q + trace * identity, R, excitation)
    ordered = [scaled[index] for index in u.order]
    return best_structured(problem, ordered, inward(optimum.K, u, x), start, iterations)
