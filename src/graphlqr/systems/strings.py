"""Whether a plant is a string, and where a disturbance enters it."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from graphlqr.numerics.string_gain import String
from graphlqr.systems.standard import standard_form
from graphlqr.systems.system import System

WHAT_IT_TAKES = (
    "at least three nodes in a row, with the same states, and a disturbance that strikes one end "
    "alone or none at all"
)


def string_of(system: System) -> String | None:
    """In standard form. With no ``disturbance``, the push is on the first node's first state:
    for vehicles that is the gap, which the leader's speed moves.
    """
    both_ways, layout = (system.links + system.links.T) > 0, system.layout(by_kind=True)
    degrees = both_ways.sum(axis=1)
    ends = np.flatnonzero(degrees == 1)
    if system.nodes < 3 or len(ends) != 2 or degrees.max() > 2 or not layout.x.is_full:
        return None
    scaled, frame = standard_form(system)
    by_node = np.arange(system.order).reshape(system.nodes, -1)
    push, first = np.eye(system.order, 1, -by_node[ends[0], 0]), ends[0]
    if scaled.disturbance is not None:
        energies = np.square(scaled.disturbance[by_node]).sum(axis=1)
        struck = np.argwhere(energies[ends] > 0.9 * energies.sum(axis=0))
        if not len(struck):
            return None
        first, push = ends[struck[0, 0]], scaled.disturbance[:, struck[0, 1:]]
    order = breadth_first_order(both_ways, first, return_predecessors=False)
    if len(order) < system.nodes:
        return None
    return String(push, by_node[order], frame.x.sizes[frame.x.order][by_node[order]])
