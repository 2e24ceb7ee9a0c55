"""A checked system from the matrices and graph that a user brings."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np
import scipy.sparse as sp

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, kron
from graphlqr.sources.checks import (
    check_connected,
    check_square,
    real_matrix,
    size_of,
    warn,
)
from graphlqr.sources.descriptor import over
from graphlqr.sources.dynamics import disturbance_of, factors_of, is_model, plant_of, sensors_of
from graphlqr.sources.graph_forms import NodeHints, block_pattern, graph_from, labelled_matrix
from graphlqr.sources.labels import axis_labels, check_same_order, checked_names, node_labels
from graphlqr.sources.ownership import (
    implied_count,
    listed_owners,
    named_nodes,
    numbers_for_each,
    owners_of,
    slots_of,
    texts_for_each,
)
from graphlqr.sources.slips import check_discrete, check_order
from graphlqr.sources.stabilizability import check_stabilizable
from graphlqr.sources.weights import (
    as_like,
    checked_covariance,
    checked_samples,
    checked_scenarios,
    stacked_cross_weight,
    stacked_weight,
)
from graphlqr.systems.graphs import SupportKind, support_matrix
from graphlqr.systems.layout import Slots
from graphlqr.systems.sampled import sampled
from graphlqr.systems.system import System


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
    state_nodes: Any = None,
    input_nodes: Any = None,
    node_kinds: Any = None,
    state_names: Any = None,
    input_names: Any = None,
    state_units: Any = None,
    input_units: Any = None,
    state_sizes: Any = None,
    input_sizes: Any = None,
    period: float | None = None,
    disturbance: Any = None,
    actuator_limit: Any = None,
    process_noise: Any = None,
    measurement_noise: Any = None,
    C: Any = None,
    output_nodes: Any = None,
    output_names: Any = None,
    output_units: Any = None,
    output_sizes: Any = None,
    E: Any = None,
    cross_weight: Any = None,
    time_unit: str | None = None,
    disturbance_samples: Any = None,
    disturbance_names: Any = None,
    disturbance_units: Any = None,
) -> System:
    """The system ``x⁺ = A x + B u`` with stage cost ``xᵀQx + uᵀRu``, checked and in float64.

    Matrices are NumPy arrays, SciPy sparse matrices, data frames or nested lists. The result is
    sparse if ``A`` is, and dense otherwise.

    Args:
        A, B: states×states and states×inputs, or both N×N if ``Abar`` or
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
        state_nodes, input_nodes: The node that owns each state and input, by index or name, or
            ``"by_quantity"`` for ``[all positions; all speeds]``. Default: evenly, node by node.
        node_kinds: A label for each node. Shared weights are shared within a kind, and nodes of
            different sizes are of different kinds anyway.
        state_names, input_names, state_units, input_units: Text, for one node or for all.
        state_sizes, input_sizes: Typical sizes, for one node or for all. Default: from the initial
            states if those are given, else from ``Q`` and ``R``.
        period: The step of a model that is discrete-time already.
        disturbance: ``D`` in ``+ D d``, states×disturbances. ``dt`` samples it like ``B``. With
            ``horizon=inf`` the cost is the H2 cost from it.
        actuator_limit: Each input is clipped to ± this.
        process_noise, measurement_noise: Standard deviations for each state and each
            measurement, per step.
        C: Controllers see ``y = C x``, and not ``x``. A ``StateSpace``'s own is not used unless
            it is given here.
        output_nodes, output_names, output_units, output_sizes: For the rows of ``C``, as for
            the states.
        E: A descriptor matrix: the model is ``E ẋ = A x + B u``, or ``E x⁺ = A x + B u``.
        cross_weight: ``N``, states×inputs, for one node or for all. The stage cost gains
            ``2 xᵀN u``, as in MATLAB's ``dlqr``.
        time_unit: The unit of ``dt`` or ``period``, such as ``"s"``, for figures and margins.
        disturbance_samples: Scenarios for ``d``, (samples, steps, disturbances). Each run in
            training and tests meets one, and starts at zero unless initial states are given.
        disturbance_names, disturbance_units: Text, for each column of ``disturbance``.
    """
    _check_options(S, graph, support, nodes, first_node)
    for name, flag in (("directed", directed), ("check_modes", check_modes)):
        if not isinstance(flag, Integral | np.bool_ | None):
            raise GraphlqrError(f"{name} must be True or False, but it is {flag!r}")
    C = sensors_of(C, A, (output_nodes, output_names, output_units, output_sizes))
    is_discrete = is_model(A) and bool(A.dt)
    A, B, period = plant_of(A, B, dt, period)
    if time_unit is not None and not (isinstance(time_unit, str) and (dt or period)):
        raise GraphlqrError("time_unit must be text, such as 's', and needs dt or period")
    weights = {"Q": Q, "R": R, "cross_weight": cross_weight}
    check_same_order({"A": A, "B": B, **weights, "initial_states": initial_states})
    labels, input_labels = node_labels(A), axis_labels(B)[1]
    A, B = real_matrix("A", A), real_matrix("B", B)
    check_square("A", A)
    if B.shape[0] != A.shape[0]:
        cure = "transpose it" if B.shape[1] == A.shape[0] else "give it a row for each state"
        raise GraphlqrError(
            f"B must have {A.shape[0]} rows like A, but it is {size_of(B.shape)}; {cure}"
        )
    B = as_like(A, "B", B)
    given = None if names is None else checked_names(names, "names")
    counts = {"nodes": nodes, "names": None if given is None else len(given)}
    owners, factors = {"state_nodes": state_nodes, "input_nodes": input_nodes}, None
    if Abar is not None or Bbar is not None:
        if state_nodes is not None or input_nodes is not None:
            raise GraphlqrError(
                "Abar and Bbar fix the order; leave out state_nodes and input_nodes"
            )
        if E is not None:
            raise GraphlqrError(
                "E acts on the stacked state; give A and B so, without Abar and Bbar"
            )
        factors = factors_of(A, Abar, B, Bbar)
        counts["the factor A"] = A.shape[0]
        A, B = kron(A, factors.Abar.T), kron(B, factors.Bbar.T)
    Q, R = (None if M is None else real_matrix(name, M) for name, M in (("Q", Q), ("R", R)))

    lengths = dict(zip(owners, B.shape, strict=True))
    if C is not None:
        if C.shape[1] != A.shape[0]:
            raise GraphlqrError(f"C must have {A.shape[0]} columns, but it is {size_of(C.shape)}")
        owners["output_nodes"], lengths["output_nodes"] = output_nodes, C.shape[0]
    listed = listed_owners(owners, lengths)
    hints = NodeHints(_node_count(counts), given, labels, first_node, named_nodes(listed))
    if S is not None:
        S, given = labelled_matrix("S", S, hints)
    elif graph is not None:
        graph, given = graph_from(graph, hints, directed)
    if S is None and graph is None:
        nodes = hints.total or implied_count(listed, first_node) or _guessed_count(B, Q)
        given = given or hints.owners
    else:
        nodes = int((graph if S is None else S).shape[0])
        _node_count(counts | {"the graph": nodes})
    if given is None and labels and not listed and len(set(labels)) == len(labels) == nodes:
        given = checked_names(labels, "the labels of A")
    owned = owners_of(owners, listed, lengths, nodes, given, first_node)
    x, u, *sensed = (slots_of(owned[key], length, nodes) for key, length in lengths.items())
    y = sensed[0] if sensed else x
    E, disturbance = (
        None if E is None else real_matrix("E", E),
        disturbance_of(disturbance, A.shape[0]),
    )
    coupling = A
    if E is not None:
        solved = over(E, A)
        coupling = abs(sp.csr_array(A)) + abs(sp.csr_array(E))
        A, B, disturbance = (
            solved(A),
            solved(B),
            None if disturbance is None else solved(disturbance),
        )
    if S is None:
        graph = _graph_from_plant(coupling, x, u) if graph is None else graph
        S = support_matrix(graph, support or "scaled_adjacency")

    if initial_states is not None and initial_covariance is not None:
        raise GraphlqrError("give initial_states or initial_covariance, not both")
    if (scenarios := checked_scenarios(disturbance_samples)) is not None:
        if disturbance is None or disturbance.shape[1] != scenarios.shape[2]:
            raise GraphlqrError(
                f"disturbance_samples has {scenarios.shape[2]} disturbances, and needs a matrix "
                "disturbance with a column for each"
            )
        if initial_states is None and initial_covariance is None:
            initial_states = np.zeros((1, A.shape[0]))
    if state_names is None and labels and labels != given and factors is None:
        state_names = labels
    if input_names is None and input_labels != given and factors is None:
        input_names = input_labels
    Q, R = stacked_weight("Q", Q, x, A), stacked_weight("R", R, u, A)
    system = System(
        S=as_like(A, "S", S),
        A=A,
        B=B,
        Q=Q,
        R=R,
        cross_weight=stacked_cross_weight(cross_weight, x, u, Q, R),
        factors=factors,
        names=given,
        scenarios=scenarios,
        initial_samples=checked_samples(initial_states, x, may_rest=scenarios is not None),
        initial_covariance=checked_covariance(initial_covariance, x),
        state_nodes=owned["state_nodes"],
        input_nodes=owned["input_nodes"],
        node_kinds=texts_for_each("node_kinds", node_kinds, Slots(nodes, 1)),
        state_names=texts_for_each("state_names", state_names, x),
        input_names=texts_for_each("input_names", input_names, u),
        state_units=texts_for_each("state_units", state_units, x),
        input_units=texts_for_each("input_units", input_units, u),
        state_sizes=numbers_for_each("state_sizes", state_sizes, x),
        input_sizes=numbers_for_each("input_sizes", input_sizes, u),
        period=period,
        time_unit=time_unit,
        physical=True,
        disturbance=disturbance,
        disturbance_names=_for_each_disturbance("names", disturbance_names, disturbance),
        disturbance_units=_for_each_disturbance("units", disturbance_units, disturbance),
        actuator_limit=numbers_for_each("actuator_limit", actuator_limit, u),
        process_noise=numbers_for_each("process_noise", process_noise, x, zero=True),
        measurement_noise=numbers_for_each("measurement_noise", measurement_noise, y, zero=True),
        C=None if C is None else as_like(A, "C", C),
        output_nodes=owned.get("output_nodes"),
        output_names=texts_for_each("output_names", output_names, y),
        output_units=texts_for_each("output_units", output_units, y),
        output_sizes=numbers_for_each("output_sizes", output_sizes, y),
    )
    if dt is not None:
        system = sampled(system, dt)
    elif period is None and factors is None and not is_discrete:
        check_discrete(A, B)
    check_order(system)
    if check_modes:
        check_stabilizable(system)
    check_connected(system)
    return system


def _check_options(S: Any, graph: Any, support: Any, nodes: Any, first: Any) -> None:
    if not isinstance(support, str | None):
        raise GraphlqrError("support names how a graph is scaled; give a matrix as S or as graph")
    if first is not None and not (isinstance(first, Integral) and first in (0, 1)):
        raise GraphlqrError(f"first_node must be 0 or 1, but it is {first!r}")
    if S is not None and graph is not None:
        raise GraphlqrError("give S or graph, not both: S is the support that a graph turns into")
    if support is not None and support not in get_args(SupportKind):
        raise GraphlqrError(f"no support is called {support!r}; use one of {get_args(SupportKind)}")
    if S is not None and support is not None:
        raise GraphlqrError(f"S is used as given; to apply support={support}, give it as graph")
    if nodes is not None and not (isinstance(nodes, Integral) and int(nodes) > 0):
        raise GraphlqrError(f"nodes must be a positive whole number, but it is {nodes!r}")


def _node_count(counts: dict[str, int | None]) -> int | None:
    """The number of nodes on which the arguments agree, if any of them gives one."""
    known = {source: count for source, count in counts.items() if count is not None}
    if len(set(known.values())) > 1:
        listed = " but ".join(f"{count} from {source}" for source, count in known.items())
        raise GraphlqrError(f"the number of nodes is {listed}; make them agree")
    if 0 in known.values():
        raise GraphlqrError(f"there are no nodes in {next(iter(known))}")
    return next(iter(known.values()), None)


def _guessed_count(B: Matrix, Q: Matrix | None) -> int:
    """From a ``Q`` for one node, or else with one input to each."""
    order, width = B.shape
    if Q is not None and 1 < max(Q.shape) < order:
        nodes = order // max(Q.shape)
        if not (order % max(Q.shape) or width % nodes):
            return int(nodes)
    if order % width:
        raise GraphlqrError(
            f"with no graph, {order} states and {width} inputs do not show how many nodes there "
            "are; give a graph, their number as nodes, or state_nodes and input_nodes"
        )
    return int(width)


def _graph_from_plant(A: Matrix, x: Slots, u: Slots) -> sp.csr_array:
    nodes, pattern = x.nodes, block_pattern(A, x.places // x.width, x.nodes)
    sizes = (
        f" with F={x.width} states and G={u.width} inputs each" if x.is_full and u.is_full else ""
    )
    warn(
        f"no graph was given, so it is the block pattern of A: {nodes:,} nodes{sizes}, and "
        f"{pattern.nnz:,} of {nodes * (nodes - 1):,} possible links. Give graph or nodes to choose "
        "otherwise"
    )
    return pattern


def _for_each_disturbance(part: str, texts: Any, disturbance: Any) -> tuple[str, ...] | None:
    if texts is None:
        return None
    listed = np.atleast_1d(np.asarray(texts, dtype=object))
    found = tuple(map(str, listed))
    if disturbance is None or listed.shape != (disturbance.shape[1],):
        raise GraphlqrError(f"disturbance_{part} needs one entry for each column of disturbance")
    return found
