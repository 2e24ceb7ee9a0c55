"""A sparse system of any size whose nodes are unlike, so that controllers differ on it."""

from typing import Annotated

import numpy as np
import scipy.sparse as sp
from pydantic import Field, PositiveInt

from graphlqr.sources.diffusion import scattered_graph
from graphlqr.systems.graphs import support_matrix
from graphlqr.systems.system import System


def district(
    rng: np.random.Generator,
    nodes: PositiveInt = 200,
    neighbours: PositiveInt = 5,
    heated: Annotated[float, Field(gt=0, le=1)] = 0.6,
    spread: Annotated[float, Field(ge=1, le=1000)] = 10.0,
) -> System:
    """Rooms that trade heat with their neighbours, per unit. Only a share of them has a heater.

    In a step a room loses 2% of its excess temperature, and moves some way towards the mean of its
    neighbours': at most 50%. That share, the heater's strength (at most 1.5) and the room's weight
    in ``Q`` (at most 3) are each drawn log-uniformly, over a factor of ``spread``.
    """
    points, adjacency = scattered_graph(rng, nodes, neighbours)
    mixing, strength, weight = (top * spread ** -rng.random(nodes) for top in (0.5, 1.5, 3.0))
    with_heater = np.sort(rng.permutation(nodes)[: max(1, round(heated * nodes))])
    towards = sp.diags_array(mixing / adjacency.sum(axis=1).clip(min=1)) @ adjacency
    return System(
        S=support_matrix(adjacency, "normalized_adjacency"),
        A=sp.csr_array(sp.diags_array(0.98 - mixing) + towards),
        B=sp.csr_array(sp.diags_array(strength, format="csc")[:, with_heater]),
        Q=sp.diags_array(weight, format="csr"),
        R=sp.eye_array(len(with_heater), format="csr"),
        positions=points,
        input_nodes=with_heater,
    )
