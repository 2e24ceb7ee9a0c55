"""The system type: a communication graph, linear dynamics and a quadratic cost."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import Matrix


class Matrices(NamedTuple):
    """The support, and the dynamics and cost on the stacked state."""

    S: Matrix
    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix


class Factors(NamedTuple):
    """The paper's form ``X⁺ = A X Abar + B U Bbar``; shapes N×N, F×F, N×N and G×F."""

    A: Matrix
    Abar: np.ndarray
    B: Matrix
    Bbar: np.ndarray


class Polynomials(NamedTuple):
    """``A = a(S)`` and ``B = b(S)``, lowest power first, with ``S``'s spectrum in ``interval``."""

    a: np.ndarray
    b: np.ndarray
    interval: np.ndarray


@dataclass(frozen=True, eq=False)
class System:
    """``x⁺ = A x + B u`` with stage cost ``xᵀQx + uᵀRu``, on the graph of the support ``S``.

    The state is stacked node by node: entry ``i F + f`` is state ``f`` of node ``i``. Node ``i``
    hears node ``j`` where ``S[i, j] ≠ 0``. This class checks shapes only; ``make_system`` builds
    one from a user's matrices and checks their content.
    """

    S: Matrix
    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    factors: Factors | None = None
    polynomials: Polynomials | None = None
    circuit: Circuit | None = None
    """Maps ``[x; u]`` to ``x⁺``, where ``A`` and ``B`` are too large to write out."""
    names: tuple[str, ...] | None = None
    positions: np.ndarray | None = None
    """Coordinates for drawing, (N, 2)."""
    initial_samples: np.ndarray | None = None
    """The user's own initial states, (samples, NF)."""
    initial_covariance: Matrix | None = None
    """The covariance of the initial state: F×F for every node alike, or NF×NF."""

    def __post_init__(self) -> None:
        nodes, states, inputs = self.S.shape[0], self.A.shape[0], self.B.shape[1]
        for name, size in (("rows of A", states), ("columns of B", inputs)):
            if not nodes or not size or size % nodes:
                raise GraphlqrError(
                    f"the {size} {name} do not divide among the {nodes} nodes of the graph: "
                    "every node needs the same number, stacked node by node"
                )
        expected = (nodes,) * 2, (states,) * 2, (states, inputs), (states,) * 2, (inputs,) * 2
        for name, matrix, shape in zip(Matrices._fields, self.matrices(), expected, strict=True):
            if matrix.shape != shape:
                raise GraphlqrError(
                    f"{name} must be {shape[0]}×{shape[1]}, but it is "
                    + "×".join(map(str, matrix.shape))
                )

    @property
    def nodes(self) -> int:
        return int(self.S.shape[0])

    @property
    def states(self) -> int:
        """F, the states per node."""
        return int(self.A.shape[0]) // self.nodes

    @property
    def inputs(self) -> int:
        """G, the inputs per node."""
        return int(self.B.shape[1]) // self.nodes

    @property
    def order(self) -> int:
        """NF, the length of the stacked state."""
        return int(self.A.shape[0])

    @property
    def is_dense(self) -> bool:
        return isinstance(self.A, np.ndarray)

    @property
    def paper_form(self) -> Factors | None:
        """The factors that the paper's theorems need; every scalar system has them."""
        if self.factors is None and self.states == self.inputs == 1 and self.circuit is None:
            return Factors(self.A, np.ones((1, 1)), self.B, np.ones((1, 1)))
        return self.factors

    @cached_property
    def links(self) -> sp.csr_array:
        """Ones where node ``i`` hears another node ``j``."""
        entries = sp.coo_array(self.S)
        keep = (entries.row != entries.col) & (entries.data != 0)
        places = (entries.row[keep], entries.col[keep])
        return sp.csr_array((np.ones(keep.sum()), places), shape=entries.shape)

    def matrices(self) -> Matrices:
        return Matrices(self.S, self.A, self.B, self.Q, self.R)

    def advance(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """``A x + B u`` for stacked vectors in columns."""
        if self.circuit is None:
            return np.asarray(self.A @ x + self.B @ u)
        return np.asarray(self.circuit.block(0, self.circuit.inputs) @ np.concatenate([x, u]))

    def pull_back(self, costate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``Aᵀλ`` and ``Bᵀλ``."""
        if self.circuit is None:
            return self.A.T @ costate, self.B.T @ costate
        both = self.circuit.block(0, self.circuit.inputs).T @ costate
        return both[: self.order], both[self.order :]

    def node_names(self) -> tuple[str, ...]:
        return self.names or tuple(map(str, range(self.nodes)))


def require_states(shape: tuple[int, ...], nodes: int, states: int) -> None:
    if len(shape) != 3 or shape[1:] != (nodes, states):
        raise GraphlqrError(f"states must have shape (batch, {nodes}, {states}), not {shape}")
