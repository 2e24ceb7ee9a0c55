"""Graphs: nearest-neighbour drawing, support matrices and neighbourhoods."""

from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense, spectral_norm
from graphlqr.systems.layout import Slots

SupportKind: TypeAlias = Literal[
    "adjacency",
    "normalized_adjacency",
    "laplacian",
    "normalized_laplacian",
    "random_walk",
    "random_walk_laplacian",
    "scaled_adjacency",
    "scaled_laplacian",
]


def undirected(rows: np.ndarray, columns: np.ndarray, nodes: int) -> sp.csr_array:
    """The unweighted symmetric adjacency matrix with the given links."""
    links = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(nodes, nodes))
    return sp.csr_array((links + links.T) > 0, dtype=float)


def nearest_neighbours(points: np.ndarray, neighbours: int) -> sp.csr_array:
    """Link each point to its nearest ones, and symmetrise by union."""
    nodes = len(points)
    if neighbours >= nodes:
        raise GraphlqrError(
            f"{neighbours} neighbours each need more than {nodes} nodes: "
            "raise system.nodes or lower system.neighbours"
        )
    _, nearest = KDTree(points).query(points, k=neighbours + 1)
    return undirected(np.repeat(np.arange(nodes), neighbours), nearest[:, 1:].ravel(), nodes)


def components(adjacency: Matrix) -> int:
    return int(connected_components(sp.csr_array(adjacency), directed=False)[0])


def support_matrix(adjacency: Matrix, kind: SupportKind) -> sp.csr_array:
    """The support of a weighted adjacency matrix ``W`` with row sums ``D``.

    ``adjacency`` is ``W``, ``laplacian`` is ``D − W`` and ``random_walk`` is ``D⁻¹W``, with
    ``random_walk_laplacian`` the identity minus it. The ``normalized_`` forms multiply by
    ``D^-½`` on both sides, and the ``scaled_`` forms divide by the spectral norm.
    """
    weights = sp.csr_array(adjacency, dtype=float)
    degrees = weights.sum(axis=1)
    support = sp.diags_array(degrees) - weights if kind.endswith("laplacian") else weights
    if kind.startswith("scaled"):
        # A large graph's top eigenvalues crowd together, and the scale need not be exact.
        tolerance = 1e-7 if len(degrees) <= 2000 else 1e-2
        support = support / (spectral_norm(support, tolerance) or 1.0)
    elif kind.startswith(("normalized", "random_walk")):
        if weights.nnz and weights.data.min() < 0:
            raise GraphlqrError(
                f"support={kind} divides by degrees and needs link weights ≥ 0, but the graph has "
                f"one of {weights.data.min():g}; use support=scaled_adjacency"
            )
        inverse = np.divide(1, degrees, out=np.zeros(len(degrees)), where=degrees > 0)
        if kind.startswith("normalized"):
            root = sp.diags_array(np.sqrt(inverse))
            support = root @ support @ root
        else:
            support = sp.diags_array(inverse) @ support
    return sp.csr_array(support)


def shifted_reads(support: Matrix, slots: Slots, taps: int) -> np.ndarray:
    """``D[n] x`` is node ``n``'s row of ``[X, SX, ...]``, for a flat ``x``: (N, taps·F, states)."""
    signals = [np.moveaxis(slots.spread(np.eye(len(slots.places))), 0, -1)]
    for _ in range(taps - 1):
        signals.append(np.tensordot(dense(support), signals[-1], 1))
    return np.concatenate(signals, axis=1)


def reach(links: sp.csr_array, hops: int) -> sp.csr_array:
    """Ones where node ``i`` can learn of node ``j`` within ``hops`` exchanges."""
    within = sp.eye_array(links.shape[0], format="csr")
    for _ in range(hops):
        before, within = within.nnz, sp.csr_array((within + links @ within) > 0, dtype=float)
        if within.nnz == before:
            break
    within.sort_indices()
    return within
