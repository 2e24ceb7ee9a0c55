"""A sparse system of any size, with dynamics that mean the same on every graph."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import scipy.sparse as sp
from pydantic import Field, PositiveFloat, PositiveInt
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import matrix_polynomial
from graphlqr.systems.graphs import nearest_neighbours, support_matrix, undirected
from graphlqr.systems.system import Polynomials, System

NODE_LIMIT = 20_000_000
Coefficients = Annotated[Sequence[float], Field(min_length=1, max_length=5)]


def diffusion(
    rng: np.random.Generator,
    nodes: PositiveInt = 200,
    neighbours: PositiveInt = 5,
    a: Coefficients = (0.695, 0.3),
    b: Coefficients = (0.3, 0.2),
    q: PositiveFloat = 1.0,
    r: PositiveFloat = 1.0,
) -> System:
    """``A = a(S)`` and ``B = b(S)`` on the paper's graph, with ``S = D^-½ W D^-½``.

    That support has its spectrum in [−1, 1] on every graph, with no eigenvalue to compute. The
    defaults are heat that spreads along the links and barely leaks away.
    """
    points, adjacency = scattered_graph(rng, nodes, neighbours)
    S = support_matrix(adjacency, "normalized_adjacency")
    polynomials = Polynomials(np.array(a, float), np.array(b, float), np.array([-1.0, 1.0]))
    identity = sp.eye_array(nodes, format="csr")
    return System(
        S=S,
        A=matrix_polynomial(polynomials.a, S),
        B=matrix_polynomial(polynomials.b, S),
        Q=q * identity,
        R=r * identity,
        polynomials=polynomials,
        positions=points,
    )


def scattered_graph(
    rng: np.random.Generator, nodes: int, neighbours: int
) -> tuple[np.ndarray, sp.csr_array]:
    """Points in the unit square, and the connected graph of their nearest neighbours."""
    if nodes > NODE_LIMIT:
        raise GraphlqrError(f"system.nodes is limited to {NODE_LIMIT:,} here, not {nodes:,}")
    points = rng.random((nodes, 2))
    # The k-d tree's order keeps neighbours close in memory, which sparse products reward.
    points = points[KDTree(points).indices]
    return points, _joined(points, nearest_neighbours(points, neighbours))


def _joined(points: np.ndarray, adjacency: sp.csr_array) -> sp.csr_array:
    """Tie each smaller component to the largest by its shortest link."""
    count, labels = connected_components(adjacency, directed=False)
    if count == 1:
        return adjacency
    in_largest = labels == np.bincount(labels).argmax()
    main, rest = np.flatnonzero(in_largest), np.flatnonzero(~in_largest)
    distance, nearest = KDTree(points[main]).query(points[rest])
    by_distance = np.argsort(distance)
    chosen = by_distance[np.unique(labels[rest][by_distance], return_index=True)[1]]
    return adjacency + undirected(rest[chosen], main[nearest[chosen]], len(points))
