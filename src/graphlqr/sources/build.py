"""A checked system from the matrices and graph that a user brings."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, dense, identity_like, kron, require_dense_size
from graphlqr.numerics.sampling import zero_order_hold
from graphlqr.sources.checks import (
    as_numbers,
    check_connected,
    check_size,
    check_square,
    checked_weight,
    real_matrix,
    size_of,
    warn,
)
from graphlqr.sources.graph_forms import NodeHints, block_pattern, graph_from, labelled_matrix
from graphlqr.sources.labels import check_same_order, checked_names, node_labels
from graphlqr.sources.stabilizability import check_stabilizable
from graphlqr.systems.graphs import SupportKind, support_matrix
from graphlqr.systems.system import Factors, System


def make_system(
    A: Any,
    B: Any = None,
    *,
    S: Any = None,
    graph: Any = None,
    Abar: Any = None,
    Bbar: Any = None,
    Q: Any = None,
    R: Any = None,
    support: SupportKind | None = None,
    dt: float | None = None,
    nodes: int | None = None,
    names: Iterable[object] | None = None,
    directed: bool | None = None,
    first_node: Literal[0, 1] | None = None,
    initial_states: Any = None,
    initial_covariance: Any = None,
    check_modes: bool = True,
) -> System:
    """The system ``x⁺ = A x + B u`` with stage cost ``xᵀQx + uᵀRu``, checked and in float64.

    Matrices are NumPy arrays, SciPy sparse matrices, data frames or nested lists. The result is
    sparse if ``A`` is, and dense otherwise.

    Args:
        A, B: NF×NF and NF×NG on the state stacked node by node, or both N×N if ``Abar`` or
            ``Bbar`` is given. ``A`` may be a ``StateSpace``, with no ``B``.
        S: The N×N support, used as given. Node ``i`` hears ``j`` where ``S[i, j] ≠ 0``.
        graph: In place of ``S``: an adjacency matrix oriented like it, a list of ``(source,
            target)`` or ``(source, target, weight)``, or a networkx graph. The target hears the
            source. With neither, the graph is the block pattern of ``A``.
        Abar, Bbar: F×F and G×F in the paper's ``X⁺ = A X Abar + B U Bbar``.
        Q, R: A number, a diagonal or a matrix, for one node or the stacked state. Default: I.
        support: How the graph becomes ``S``. Default: ``scaled_adjacency``, as in the paper.
        dt: Says that the model is ``ẋ = A x + B u``, and samples it with a zero-order hold.
        nodes: N, where nothing else gives it.
        names: The nodes, in the order of ``A``.
        directed: Whether an edge list is directed. By default each edge links both ways.
        first_node: Whether an edge list counts from 0 or 1, where it does not show.
        initial_states: Samples to train and test on, (samples, NF) or (samples, N, F).
        initial_covariance: The covariance of Gaussian initial states, in any form of ``Q``.
        check_modes: Whether to test stabilisability and detectability.
    """
    _check_options(S, graph, support, dt, nodes)
    A, B = _plant(A, B, dt)
    check_same_order({"A": A, "B": B, "Q": Q, "R": R, "initial_states": initial_states})
    labels = node_labels(A)
    A, B = real_matrix("A", A), real_matrix("B", B)
    check_square("A", A)
    if B.shape[0] != A.shape[0]:
        cure = "transpose it" if B.shape[1] == A.shape[0] else "give it a row for each state"
        raise GraphlqrError(
            f"B must have {A.shape[0]} rows like A, but it is {size_of(B.shape)}; {cure}"
        )
    B = _like(A, "B", B)
    given = None if names is None else checked_names(names, "names")
    counts = {"nodes": nodes, "names": None if given is None else len(given)}
    factors = None
    if Abar is not None or Bbar is not None:
        factors = _factors(A, Abar, B, Bbar)
        counts["the factor A"] = A.shape[0]
        A, B = kron(A, factors.Abar.T), kron(B, factors.Bbar.T)
    Q, R = (None if M is None else real_matrix(name, M) for name, M in (("Q", Q), ("R", R)))

    hints = NodeHints(_node_count(counts, A, B), given, labels, first_node)
    if S is not None:
        S, given = labelled_matrix("S", S, hints)
    elif graph is not None:
        graph, given = graph_from(graph, hints, directed)
    else:
        graph = _graph_from_plant(A, B, Q, hints.total)
    nodes = int((graph if S is None else S).shape[0])
    _node_count(counts | {"the graph": nodes}, A, B)
    if S is None:
        S = support_matrix(graph, support or "scaled_adjacency")
    if given is None and labels and len(set(labels)) == len(labels) == nodes:
        given = checked_names(labels, "the labels of A")

    order, width = B.shape
    Q = _stacked("Q", _weight("Q", Q, nodes, order), A, order)
    R = _stacked("R", _weight("R", R, nodes, width), A, width)
    if dt is not None:
        # The exponential of a Kronecker product is not one.
        (A, B), factors = zero_order_hold(A, B, dt), None
    if initial_states is not None and initial_covariance is not None:
        raise GraphlqrError("give initial_states or initial_covariance, not both")
    system = System(
        S=_like(A, "S", S),
        A=A,
        B=B,
        Q=Q,
        R=R,
        factors=factors,
        names=given,
        initial_samples=_samples(initial_states, nodes, order),
        initial_covariance=_covariance(initial_covariance, nodes, order),
    )
    if check_modes:
        check_stabilizable(system)
    check_connected(system)
    return system


def _check_options(S: Any, graph: Any, support: str | None, dt: object, nodes: object) -> None:
    if S is not None and graph is not None:
        raise GraphlqrError("give S or graph, not both: S is the support that a graph turns into")
    if support is not None and support not in get_args(SupportKind):
        raise GraphlqrError(f"no support is called {support!r}; use one of {get_args(SupportKind)}")
    if S is not None and support is not None:
        raise GraphlqrError(f"S is used as given; to apply support={support}, give it as graph")
    if dt is not None and (isinstance(dt, bool) or not isinstance(dt, Real)):
        raise GraphlqrError(f"dt must be a positive time step, but it is {dt!r}")
    if nodes is not None and not (isinstance(nodes, Integral) and int(nodes) > 0):
        raise GraphlqrError(f"nodes must be a positive whole number, but it is {nodes!r}")


def _plant(A: Any, B: Any, dt: float | None) -> tuple[Any, Any]:
    if hasattr(A, "columns") or not all(hasattr(A, name) for name in ("A", "B", "dt")):
        if B is None:
            raise GraphlqrError("B is missing; give the matrices A and B, or one StateSpace")
        return A, B
    if B is not None:
        raise GraphlqrError("a StateSpace has its own B; leave B out")
    if not A.dt and dt is None:
        raise GraphlqrError("this StateSpace is not discrete-time; give the sampling step as dt")
    if A.dt and dt is not None:
        raise GraphlqrError(f"this StateSpace is discrete-time already (dt={A.dt}); leave dt out")
    return A.A, A.B


def _like(A: Matrix, name: str, matrix: Matrix) -> Matrix:
    if sp.issparse(A):
        return sp.csr_array(matrix)
    check_size(name, matrix.shape)
    return dense(matrix)


def _check_product(name: str, left: Matrix, right: Matrix) -> None:
    shape = [one * other for one, other in zip(left.shape, right.shape, strict=True)]
    nonzeros = left.nnz * int((right != 0).sum()) if sp.issparse(left) else None
    check_size(f"{name} on the stacked state", shape, nonzeros)


def _factors(A: Matrix, Abar: Any, B: Matrix, Bbar: Any) -> Factors:
    if B.shape != A.shape:
        raise GraphlqrError(
            f"with Abar or Bbar, B must be {size_of(A.shape)} like A, but it is "
            f"{size_of(B.shape)}; leave them out if A and B act on the stacked state"
        )
    if Bbar is not None:
        # A plain vector is the one row of a single input.
        Bbar = real_matrix("Bbar", Bbar if sp.issparse(Bbar) else _rows("Bbar", Bbar))
    Abar = sp.eye_array(Bbar.shape[1]) if Abar is None else real_matrix("Abar", Abar)
    check_square("Abar", Abar)
    Bbar = sp.eye_array(Abar.shape[0]) if Bbar is None else Bbar
    if Bbar.shape[1] != Abar.shape[0]:
        raise GraphlqrError(
            f"Bbar must be G×{Abar.shape[0]}, a row for each input and a column for each state "
            f"of a node, but it is {size_of(Bbar.shape)}; it may need transposing"
        )
    for name, left, right in (("A", A, Abar), ("B", B, Bbar)):
        check_size(f"{name}bar", right.shape)
        _check_product(name, left, right.T)
    return Factors(A, dense(Abar), B, dense(Bbar))


def _rows(name: str, value: Any) -> np.ndarray:
    return np.atleast_2d(as_numbers(name, value))


def _node_count(counts: dict[str, int | None], A: Matrix, B: Matrix) -> int | None:
    """The number of nodes on which the arguments agree, if any of them gives one."""
    known = {source: count for source, count in counts.items() if count is not None}
    if len(set(known.values())) > 1:
        listed = " but ".join(f"{count} from {source}" for source, count in known.items())
        raise GraphlqrError(f"the number of nodes is {listed}; make them agree")
    for source, count in known.items():
        if not count or A.shape[0] % count or B.shape[1] % count:
            raise GraphlqrError(
                f"A is {size_of(A.shape)} and B is {size_of(B.shape)}, which do not divide among "
                f"the {count} nodes given by {source}. Every node needs equally many states and "
                "inputs: pad B with zero columns, or give nodes if some have no edge"
            )
    return next(iter(known.values()), None)


def _graph_from_plant(A: Matrix, B: Matrix, Q: Matrix | None, nodes: int | None) -> sp.csr_array:
    order, width = B.shape
    if nodes is None and Q is not None and 1 < max(Q.shape) < order:
        nodes = order // max(Q.shape)
        if order % max(Q.shape) or width % nodes:
            nodes = None
    if nodes is None and order % width:
        raise GraphlqrError(
            f"with no graph, {order} states and {width} inputs do not show how many nodes there "
            "are; give a graph, or their number as nodes"
        )
    nodes = nodes or width
    pattern = block_pattern(A, nodes)
    warn(
        f"no graph was given, so it is the block pattern of A: {nodes:,} nodes with "
        f"F={order // nodes} states and G={width // nodes} inputs each, and {pattern.nnz:,} of "
        f"{nodes * (nodes - 1):,} possible links. Give graph or nodes to choose otherwise"
    )
    return pattern


def _weight(name: str, matrix: Matrix | None, nodes: int, size: int) -> Matrix:
    """A checked weight, for one node or for all of them, as the user gave it."""
    local = size // nodes
    if matrix is None:
        return sp.eye_array(local, format="csr")
    if 1 in matrix.shape and max(matrix.shape) in (1, local, size):
        diagonal = dense(matrix).ravel()
        matrix = sp.diags_array(np.resize(diagonal, max(local, len(diagonal))), format="csr")
    if matrix.shape not in ((local, local), (size, size)):
        raise GraphlqrError(
            f"{name} must be {local}×{local} for one node or {size}×{size} for all {nodes}, "
            f"or the diagonal of either, but it is {size_of(matrix.shape)}"
        )
    return checked_weight(name, matrix, definite=name == "R")


def _stacked(name: str, weight: Matrix, A: Matrix, size: int) -> Matrix:
    check_size(name, (size, size), size if sp.issparse(A) else None)
    identity = identity_like(A, size // weight.shape[0])
    _check_product(name, identity, weight)
    return kron(identity, _like(A, name, weight))


def _samples(value: Any, nodes: int, order: int) -> np.ndarray | None:
    if value is None:
        return None
    check_size("initial_states", (int(np.prod(getattr(value, "shape", 0), dtype=float)),))
    samples = _rows("initial_states", dense(value) if sp.issparse(value) else value)
    if samples.shape[1:] not in ((order,), (nodes, order // nodes)):
        cure = "; transpose it" if len(samples) == order else ""
        raise GraphlqrError(
            f"initial_states must have a row for each sample, samples×{order} or "
            f"samples×{nodes}×{order // nodes}, but it is {size_of(samples.shape)}{cure}"
        )
    samples = real_matrix("initial_states", samples.reshape(len(samples), order))
    if not (moving := samples.any(axis=1)).all():
        raise GraphlqrError(
            f"initial_states is all zero in row {moving.argmin() + 1} (counted from 1), where "
            "every controller costs nothing and none can be rated; remove that row"
        )
    return samples


def _covariance(value: Any, nodes: int, order: int) -> np.ndarray | None:
    if value is None:
        return None
    name = "initial_covariance"
    covariance = _weight(name, real_matrix(name, value), nodes, order)
    require_dense_size(covariance.shape[0], name, "Give it for one node, or give initial_states.")
    return dense(covariance)
