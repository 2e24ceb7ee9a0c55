"""The paper's benchmark: a random geometric graph, with dynamics in its eigenbasis."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense, require_dense_size
from graphlqr.systems.graphs import components, nearest_neighbours
from graphlqr.systems.modes import Modes, modes_of
from graphlqr.systems.system import System

_DRAWS = 1000


def geometric(
    rng: np.random.Generator,
    nodes: PositiveInt = 50,
    neighbours: PositiveInt = 5,
    a_norm: NonNegativeFloat = 0.995,
    b_norm: PositiveFloat = 1.0,
) -> System:
    """``A`` and ``B`` share eigenvectors with ``S``; their eigenvalues are scaled Gaussians."""
    require_dense_size(nodes, "system=geometric", "Use system=diffusion, which stays sparse.")
    points, adjacency = _connected_graph(rng, nodes, neighbours)
    eigenvalues, basis = np.linalg.eigh(adjacency.toarray())
    a, b = rng.standard_normal((2, nodes))
    return System(
        S=adjacency.toarray() / eigenvalues[-1],
        A=_in_basis(basis, a * a_norm / np.abs(a).max()),
        B=_in_basis(basis, b * b_norm / np.abs(b).max()),
        Q=np.eye(nodes),
        R=np.eye(nodes),
        positions=points,
    )


def with_spectrum_of(original: System, other: System) -> System:
    """``other``'s graph with ``A = a(S)`` and ``B = b(S)`` for ``original``'s functions ``a, b``.

    A polynomial system has such functions already. Otherwise they interpolate linearly between
    the original's eigenvalues, averaged where ``S`` has a repeated one.
    """
    if original.polynomials is not None:
        return other
    modes = _scalar_modes(original, "evaluation.transfer=matched")
    knots, group = np.unique(modes.support.round(9), return_inverse=True)
    eigenvalues, basis = np.linalg.eigh(dense(other.S))

    def carried(values: np.ndarray) -> np.ndarray:
        means = np.bincount(group, values) / np.bincount(group)
        return _in_basis(basis, np.interp(eigenvalues, knots, means))

    return replace(other, A=carried(modes.a), B=carried(modes.b))


def redrawn(system: System, rng: np.random.Generator) -> System:
    """The same graph, eigenvectors and norms, with new Gaussian eigenvalues of ``A`` and ``B``."""
    modes = _scalar_modes(system, "perturbation=redrawn")

    def again(eigenvalues: np.ndarray) -> np.ndarray:
        drawn = rng.standard_normal(len(eigenvalues))
        return _in_basis(modes.basis, drawn * np.abs(eigenvalues).max() / np.abs(drawn).max())

    A, B = again(modes.a), again(modes.b)
    return replace(system, A=A, B=B, factors=None, polynomials=None, continuous=None)


def _scalar_modes(system: System, purpose: str) -> Modes:
    modes = modes_of(system)
    if modes is None or system.states != 1 or system.inputs != 1:
        raise GraphlqrError(
            f"{purpose} needs a scalar system whose S, A and B are symmetric and share eigenvectors"
        )
    return modes


def _connected_graph(
    rng: np.random.Generator, nodes: int, neighbours: int
) -> tuple[np.ndarray, sp.csr_array]:
    for _ in range(_DRAWS):
        points = rng.random((nodes, 2))
        adjacency = nearest_neighbours(points, neighbours)
        if components(adjacency) == 1:
            return points, adjacency
    raise GraphlqrError(
        f"no connected graph of {nodes} nodes with {neighbours} neighbours each in {_DRAWS} "
        "draws; raise system.neighbours, or use system=diffusion, which joins the pieces"
    )


def _in_basis(basis: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    matrix = (basis * eigenvalues) @ basis.T
    return np.asarray((matrix + matrix.T) / 2)
