"""The linear gain of a given structure that costs least over an unending run of a system."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.structured import (
    Problem,
    Row,
    Weights,
    best_structured,
    gain_of,
    well_damped,
)
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.riccati import TRACE_OF_COST, long_run_optimum, stabilising_optimum
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.states import excitation
from graphlqr.systems.system import System

EXACT_LIMIT = 400
"""The most states for which a design solves Lyapunov equations again and again, unless asked to."""

_WORTH_AN_OFFSET = 1.05


def can_design_exactly(system: System) -> bool:
    return system.order <= EXACT_LIMIT


class Found(NamedTuple):
    weights: Weights
    cost: float


def best_weights(
    system: System,
    rows: Mapping[int, Row],
    starts: Sequence[Weights] = (),
    iterations: int = 150,
    blind: bool = False,
    damping: float = 0.0,
) -> Found | None:
    """``rows`` has the inputs that act, in the system's own coordinates. ``None`` if unstable.

    ``blind`` says that they ignore the marginal modes that cost nothing, which may then stay.
    ``damping`` is the least damping ratio that any other mode may have.
    """
    if (optimum := long_run_optimum(system) if blind else stabilising_optimum(system)) is None:
        return None
    plant, (x, u, cost) = well_scaled(without_marginal_modes(system, unseen=blind))
    acting, place = np.argsort(u.order)[list(rows)], np.argsort(x.order)
    A, B, Q, R = map(dense, plant.matrices()[1:])
    B, R = B[:, acting], R[np.ix_(acting, acting)]
    P, moment = inward(optimum.P, x.dual, x) / cost, inward(excitation(system), x, x.dual)
    # A trace of both on every state keeps stable the modes that nothing else excites or charges.
    identity, remembers = np.eye(len(A)), not R.diagonal().all()
    loose = remembers or (marginal_modes(system).unseen.size and not blind)
    noise = moment / (P * moment).sum() + 1e-5 * identity / np.trace(P)
    problem = Problem(A, B, Q + (TRACE_OF_COST if loose else 1e-9) * identity, R, noise)
    scaled = [
        Row(place[columns], reads * (x.sizes[columns] / u.sizes[index]), group)
        for index, (columns, reads, group) in rows.items()
    ]
    ideal = inward(optimum.K, u, x)[acting]
    weights = best_structured(problem, scaled, ideal, starts, iterations)
    if weights is not None and damping:
        weights = well_damped(problem, scaled, weights, damping, iterations)
    if weights is None:
        return None
    gain = gain_of(scaled, weights, len(A))
    powers = squares(A + B @ gain)
    assert powers is not None
    return Found(weights, cost * float((cost_to_go(powers, Q + gain.T @ R @ gain) * moment).sum()))


def cost_of(system: System, gain: np.ndarray) -> float:
    """Of a gain that is blind to what costs nothing; infinite if the loop is not stable."""
    A, B, Q, R = map(dense, without_marginal_modes(system, unseen=True).matrices()[1:])
    if (powers := squares(A + B @ gain)) is None:
        return np.inf
    return float((cost_to_go(powers, Q + gain.T @ R @ gain) * excitation(system)).sum())


def node_reads(plant: System, node: int) -> tuple[np.ndarray, np.ndarray]:
    """The states of an augmented plant that a node's signals draw on, and their weights."""
    assert plant.C is not None
    width = plant.outputs // plant.nodes
    block = sp.csr_array(plant.C[node * width : (node + 1) * width])
    columns = np.unique(block.indices)
    return columns, block[:, columns].toarray()


def ignoring(effects: np.ndarray) -> np.ndarray:
    """The projector that leaves of a row of weights what these columns of signals cannot move."""
    projector = np.eye(len(effects))
    if effects.size and np.abs(effects).max() > 1e-12:
        projector -= effects @ np.linalg.pinv(effects, 1e-10)
        projector[np.abs(projector) < 1e-12] = 0
    return projector


def best_at_each_node(
    plant: System,
    outputs: np.ndarray,
    starts: Sequence[np.ndarray] = (),
    iterations: int = 150,
    damping: float = 0.0,
) -> np.ndarray | None:
    """Free weights (outputs of the law, signals) on an augmented plant, for these outputs.

    They ignore what costs nothing, such as a common angle, unless that is far worse: the cost is
    then the same at any offset. No weights may heed a mode that no input can move.
    """
    modes, x = marginal_modes(plant), well_scaled(plant).frame.x
    options = [(modes.unseen, True, 1.0)]
    if modes.inert.shape != modes.unseen.shape:
        options.append((modes.inert, False, _WORTH_AN_OFFSET))
    nodes = outputs // (plant.B.shape[1] // plant.nodes)
    reads = {node: node_reads(plant, node) for node in set(nodes)}
    best: tuple[float, np.ndarray | None] = (np.inf, None)
    for ignored, blind, handicap in options:
        directions = x.outward(ignored.T).T
        live = {node: np.flatnonzero(block.any(axis=1)) for node, (_, block) in reads.items()}
        keep = {n: ignoring(block[live[n]] @ directions[at]) for n, (at, block) in reads.items()}
        rows = {
            int(output): Row(reads[node][0], keep[node] @ reads[node][1][live[node]], group)
            for group, (output, node) in enumerate(zip(outputs, nodes, strict=True))
        }
        begun = [[s[o, live[n]] for o, n in zip(outputs, nodes, strict=True)] for s in starts]
        found = best_weights(plant, rows, begun, iterations, blind, damping)
        if found is not None and handicap * found.cost < best[0]:
            weights = np.zeros((plant.B.shape[1], plant.outputs // plant.nodes))
            for output, node, own in zip(outputs, nodes, found.weights, strict=True):
                weights[output, live[node]] = own @ keep[node]
            best = (handicap * found.cost, weights)
        if not modes.unseen.size or not any(len(p) > np.trace(p) + 0.5 for p in keep.values()):
            break
    return best[1]
