"""The linear gain of a given structure that costs least over an unending run of a system.

For ``u = K x`` the cost is ``tr(P Σ)``, where ``Σ`` is the second moment of what excites the plant
and ``P`` solves the Lyapunov equation

    P = Q + N K + KᵀNᵀ + KᵀR K + (A + B K)ᵀ P (A + B K).

This module states that problem in balanced units, without the marginal modes that need no control.
``numerics.structured`` then minimises it over the free entries of ``K``.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.stage_cost import weight_under_gain
from graphlqr.numerics.structured import GainProblem, Row, Weights, best_structured, gain_of
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.riccati import TRACE_OF_COST, long_run_optimum, stabilising_optimum
from graphlqr.systems.standard import Frame, inward, well_scaled
from graphlqr.systems.states import excitation
from graphlqr.systems.system import System
from graphlqr.thresholds import EXACT_DESIGN_LIMIT


def can_design_exactly(system: System) -> bool:
    return system.order <= EXACT_DESIGN_LIMIT


class Found(NamedTuple):
    weights: Weights
    cost: float


class BalancedProblem(NamedTuple):
    """A design problem in balanced units."""

    problem: GainProblem
    rows: list[Row]
    ideal: np.ndarray
    """The centralised gain."""
    Q: np.ndarray
    moment: np.ndarray
    """``Q`` and ``Σ`` without the small multiples of the identity that ``problem`` adds to them."""
    disturbance: np.ndarray | None
    frame: Frame
    """The way to these units."""

    def cost(self, gain: np.ndarray) -> float:
        A, B, _, R = self.problem[:4]
        powers = squares(A + B @ gain)
        assert powers is not None
        weight = weight_under_gain(self.Q, R, self.problem.N, gain)
        return float((cost_to_go(powers, weight) * self.moment).sum())


def best_weights(
    system: System, rows: Mapping[int, Row], starts: Sequence[Weights] = (), iterations: int = 150
) -> Found | None:
    """The cheapest weights that are found, or ``None`` if none make the loop stable.

    ``rows`` gives the structure of each input that acts, in the system's own coordinates.
    """
    task = balanced_problem(system, rows, blind=False)
    if task is None:
        return None
    weights = best_structured(task.problem, task.rows, task.ideal, starts, iterations)
    if weights is None:
        return None
    return Found(weights, task.cost(gain_of(task.rows, weights, len(task.Q))))


def balanced_problem(
    system: System, rows: Mapping[int, Row], blind: bool
) -> BalancedProblem | None:
    """The design problem in balanced units, or ``None`` if no controller stabilises the plant.

    ``blind`` says that the rows do not react to the marginal modes that cost nothing. Those modes
    are then left as they are, and otherwise they must be stabilised too.
    """
    optimum = long_run_optimum(system) if blind else stabilising_optimum(system)
    if optimum is None:
        return None
    plant, frame = well_scaled(without_marginal_modes(system, unseen=blind))
    x, u, cost = frame
    acting, place = np.argsort(u.order)[list(rows)], np.argsort(x.order)
    A, B, Q, R = map(dense, plant.matrices()[1:])
    B, R = B[:, acting], R[np.ix_(acting, acting)]
    N = None if plant.cross_weight is None else dense(plant.cross_weight)[:, acting]
    P, moment = inward(optimum.P, x.dual, x) / cost, inward(excitation(system), x, x.dual)
    # A little cost and noise on every state keeps stable the modes that would have neither.
    identity, remembers = np.eye(len(A)), not R.diagonal().all()
    loose = remembers or (marginal_modes(system).unseen.size and not blind)
    noise = moment / (P * moment).sum() + 1e-5 * identity / np.trace(P)
    problem = GainProblem(A, B, Q + (TRACE_OF_COST if loose else 1e-9) * identity, R, noise, N=N)
    scaled = []
    for index, (columns, reads, group, fixed) in rows.items():
        units = x.sizes[columns] / u.sizes[index]
        scaled.append(Row(place[columns], reads * units, group, fixed * units))
    ideal = inward(optimum.K, u, x)[acting]
    return BalancedProblem(problem, scaled, ideal, Q, cost * moment, plant.disturbance, frame)


def cost_of(system: System, gain: np.ndarray) -> float:
    """The cost of a gain that ignores the costless marginal modes; infinite if it is unstable."""
    A, B, Q, R = map(dense, without_marginal_modes(system, unseen=True).matrices()[1:])
    if (powers := squares(A + B @ gain)) is None:
        return np.inf
    weight = weight_under_gain(Q, R, system.dense_cross_weight(), gain)
    return float((cost_to_go(powers, weight) * excitation(system)).sum())


def node_reads(plant: System, node: int) -> tuple[np.ndarray, np.ndarray]:
    """The states of an augmented plant that a node's signals draw on, and their weights."""
    assert plant.C is not None
    width = plant.outputs // plant.nodes
    block = sp.csr_array(plant.C[node * width : (node + 1) * width])
    columns = np.unique(block.indices)
    return columns, block[:, columns].toarray()
