"""Warnings for a model that is valid as it stands, but can hardly be what its author meant."""

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import Matrix, dense, spectral_radius
from graphlqr.numerics.scaling import rescaled
from graphlqr.sources.checks import warn
from graphlqr.sources.ownership import BY_QUANTITY
from graphlqr.systems.standard import rough_sizes
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_COPY_LIMIT


def check_discrete(A: Matrix, B: Matrix) -> None:
    """A state mostly outlasts a step, so a sampled ``A`` has a positive diagonal."""
    diagonal, entries = A.diagonal(), (A != 0).sum()
    has_integrator = bool((abs(B).sum(axis=1) == 0).any())
    if not entries or (diagonal <= 0).mean() < 0.75 or diagonal.sum() > 0:
        return
    if diagonal.sum() == 0 and not has_integrator:
        return
    full = entries == len(diagonal) ** 2 and len(diagonal) <= DENSE_COPY_LIMIT
    if full and 0.3 < spectral_radius(dense(A)) < 3:
        return
    warn(
        "A looks like a continuous-time model, since its diagonal is not positive, but with no dt "
        "it is taken as x⁺ = A x + B u, and every result would be about another plant. Give the "
        "sampling step as dt; if it is discrete-time after all, give its step as period"
    )


def check_order(system: System) -> None:
    """Compare how local the plant is as stacked, and if it were stacked quantity by quantity."""
    nodes, (A, B) = system.nodes, system.continuous or (system.A, system.B)
    if system.state_nodes is not None or system.states == 1 or nodes == 1 or system.factors:
        return
    x, u = rough_sizes(A, B, system.Q, system.R)
    A, B = sp.coo_array(rescaled(A, x, x)), sp.coo_array(rescaled(B, x, u))
    links = sp.csr_array(system.links + system.links.T)

    def local_share(matrix: sp.coo_array, rows: np.ndarray, columns: np.ndarray) -> float:
        """An input should act on its own node. A state may also act on a neighbour."""
        is_state = matrix is A
        weights = np.abs(matrix.data) * (matrix.row != matrix.col if is_state else 1)
        to, of = rows[matrix.row], columns[matrix.col]
        near = (to == of) | (np.asarray(links[to, of]) > 0 if is_state and len(to) else False)
        return float(weights[near].sum() / weights.sum()) if weights.any() else 1.0

    stacked, inputs = system.state_owners, system.input_owners
    other, other_inputs = np.arange(system.order) % nodes, np.arange(len(inputs)) % nodes
    of_b, of_a = local_share(B, stacked, inputs), local_share(A, stacked, stacked)
    with_own, with_other = (local_share(B, other, each) for each in (inputs, other_inputs))
    better_b, better_a = max(with_own, with_other), local_share(A, other, other)
    if better_b > max(0.6, of_b + 0.3) and better_a > of_a - 0.1:
        sign = "the inputs in B act mostly on states of other nodes than their own"
    elif better_a > max(0.9, of_a + 0.2) and better_b > of_b - 0.1:
        sign = "A couples nodes that have no link"
    else:
        return
    also = f" and input_nodes={BY_QUANTITY}" if with_other > with_own else ""
    warn(
        f"the states seem to be in the wrong order: read node by node, {sign}. If they are stacked "
        f"as [all positions; all speeds], give state_nodes={BY_QUANTITY}{also}, or list the node "
        "of each state there"
    )
