"""The linear gain of a given structure that costs least over an unending run of a system."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.stage_cost import weight_under_gain
from graphlqr.numerics.structured import Problem, Row, Weights, best_structured, gain_of
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.riccati import TRACE_OF_COST, long_run_optimum, stabilising_optimum
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.states import excitation
from graphlqr.systems.system import System

EXACT_LIMIT = 400
"""The most states for which a design solves Lyapunov equations again and again, unless asked to."""


def can_design_exactly(system: System) -> bool:
    return system.order <= EXACT_LIMIT


class Found(NamedTuple):
    weights: Weights
    cost: float


class Posed(NamedTuple):
    """A design problem in balanced units."""

    problem: Problem
    rows: list[Row]
    ideal: np.ndarray
    """The centralised gain."""
    Q: np.ndarray
    moment: np.ndarray
    """With ``Q``, what the problem's own are without their traces, in the system's unit of cost."""

    def cost(self, gain: np.ndarray) -> float:
        A, B, _, R = self.problem[:4]
        powers = squares(A + B @ gain)
        assert powers is not None
        weight = weight_under_gain(self.Q, R, self.problem.N, gain)
        return float((cost_to_go(powers, weight) * self.moment).sum())


def best_weights(
    system: System, rows: Mapping[int, Row], starts: Sequence[Weights] = (), iterations: int = 150
) -> Found | None:
    """``rows`` has the inputs that act, in the system's own coordinates. ``None`` if unstable."""
    if (task := posed(system, rows, blind=False)) is None:
        return None
    weights = best_structured(task.problem, task.rows, task.ideal, starts, iterations)
    if weights is None:
        return None
    return Found(weights, task.cost(gain_of(task.rows, weights, len(task.Q))))


def posed(system: System, rows: Mapping[int, Row], blind: bool) -> Posed | None:
    """``blind`` says that the rows ignore the marginal modes that cost nothing, which may stay."""
    if (optimum := long_run_optimum(system) if blind else stabilising_optimum(system)) is None:
        return None
    plant, (x, u, cost) = well_scaled(without_marginal_modes(system, unseen=blind))
    acting, place = np.argsort(u.order)[list(rows)], np.argsort(x.order)
    A, B, Q, R = map(dense, plant.matrices()[1:])
    B, R = B[:, acting], R[np.ix_(acting, acting)]
    N = None if plant.cross_weight is None else dense(plant.cross_weight)[:, acting]
    P, moment = inward(optimum.P, x.dual, x) / cost, inward(excitation(system), x, x.dual)
    # A trace of both on every state keeps stable the modes that nothing else excites or charges.
    identity, remembers = np.eye(len(A)), not R.diagonal().all()
    loose = remembers or (marginal_modes(system).unseen.size and not blind)
    noise = moment / (P * moment).sum() + 1e-5 * identity / np.trace(P)
    problem = Problem(A, B, Q + (TRACE_OF_COST if loose else 1e-9) * identity, R, noise, N=N)
    scaled = []
    for index, (columns, reads, group, fixed) in rows.items():
        units = x.sizes[columns] / u.sizes[index]
        scaled.append(Row(place[columns], reads * units, group, fixed * units))
    return Posed(problem, scaled, inward(optimum.K, u, x)[acting], Q, cost * moment)


def cost_of(system: System, gain: np.ndarray) -> float:
    """Of a gain that is blind to what costs nothing; infinite if the loop is not stable."""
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
