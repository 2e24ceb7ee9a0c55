"""The plant: one description of its network, dynamics, cost, limits and noise."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from graphlqr.config import PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import Matrix
from graphlqr.systems.layout import Layout, Slots, slots_for

Result = TypeVar("Result")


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


class Continuous(NamedTuple):
    """``ẋ = A x + B u``, before it was sampled."""

    A: Matrix
    B: Matrix


@dataclass(frozen=True, eq=False)
class System:
    """``x⁺ = A x + B u`` with stage cost ``xᵀQx + uᵀRu``, on the graph of the support ``S``.

    Everything is in the user's own order and units. Node ``i`` hears node ``j`` where
    ``S[i, j] ≠ 0``. This class checks shapes only; ``make_system`` builds one from a user's
    matrices and checks their content.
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
    """The covariance of the initial state: F×F for every node alike, or for all states."""
    state_nodes: np.ndarray | None = None
    """The node that owns each state. ``None`` shares them out evenly, node after node."""
    input_nodes: np.ndarray | None = None
    node_kinds: tuple[str, ...] | None = None
    """Tells apart nodes of one size whose states mean different things."""
    state_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    state_units: tuple[str, ...] | None = None
    input_units: tuple[str, ...] | None = None
    state_sizes: np.ndarray | None = None
    """The typical size of each state, in its own unit."""
    input_sizes: np.ndarray | None = None
    period: float | None = None
    """The time that one step takes."""
    continuous: Continuous | None = None
    disturbance: np.ndarray | None = None
    """``D`` in ``x⁺ = A x + B u + D d``, (states, disturbances)."""
    actuator_limit: np.ndarray | None = None
    """Each input is clipped to ± its entry."""
    process_noise: np.ndarray | None = None
    """The standard deviation that each next state gains."""
    measurement_noise: np.ndarray | None = None
    final_cost: Matrix | None = None
    """The weight on a rollout's last state, if not ``Q``."""
    physical: bool = False
    """Whether its units are arbitrary, as ``make_system`` takes them to be."""

    def __post_init__(self) -> None:
        nodes, states, inputs = self.S.shape[0], self.A.shape[0], self.B.shape[1]
        for kind, name, size in (("state", "rows of A", states), ("input", "columns of B", inputs)):
            owners = getattr(self, f"{kind}_nodes")
            if not nodes or not size or (owners is None and size % nodes):
                raise GraphlqrError(
                    f"the {size} {name} do not divide among the {nodes} nodes of the graph: "
                    f"say which node owns each with {kind}_nodes"
                )
            if owners is not None and not 0 <= np.min(owners) <= np.max(owners) < nodes:
                raise GraphlqrError(f"{kind}_nodes must lie between 0 and {nodes - 1}")
        expected = (nodes,) * 2, (states,) * 2, (states, inputs), (states,) * 2, (inputs,) * 2
        for name, matrix, shape in zip(Matrices._fields, self.matrices(), expected, strict=True):
            if matrix.shape != shape:
                raise GraphlqrError(
                    f"{name} must be {shape[0]}×{shape[1]}, but it is "
                    + "×".join(map(str, matrix.shape))
                )
        lengths = {"node_kinds": nodes, "actuator_limit": inputs}
        lengths |= dict.fromkeys(("disturbance", "process_noise", "measurement_noise"), states)
        for part in ("nodes", "names", "units", "sizes"):
            lengths |= {f"state_{part}": states, f"input_{part}": inputs}
        for name, length in lengths.items():
            values = getattr(self, name)
            if values is not None and np.shape(values)[:1] != (length,):
                raise GraphlqrError(f"{name} must have {length} entries, not {np.size(values)}")

    @property
    def nodes(self) -> int:
        return int(self.S.shape[0])

    @property
    def states(self) -> int:
        """F, the most states that a node has."""
        return self.layout().x.width

    @property
    def inputs(self) -> int:
        """G, the most inputs that a node has."""
        return self.layout().u.width

    @property
    def state_owners(self) -> np.ndarray:
        return _owners(self.state_nodes, self.order, self.nodes)

    @property
    def input_owners(self) -> np.ndarray:
        return _owners(self.input_nodes, self.B.shape[1], self.nodes)

    @cached_property
    def kinds(self) -> tuple[list[tuple[Any, ...]], np.ndarray]:
        """The distinct (states, inputs, name) of the nodes, sorted, and each node's among them."""
        owners = (self.state_owners, self.input_owners)
        counts = [np.bincount(each, minlength=self.nodes) for each in owners]
        labels, numbers = np.unique(self.node_kinds or [""], return_inverse=True)
        table = np.column_stack([*counts, np.resize(numbers, self.nodes)])
        distinct, of_node = np.unique(table, axis=0, return_inverse=True)
        return [(int(x), int(u), str(labels[k])) for x, u, k in distinct], of_node.ravel()

    def layout(self, by_kind: bool = False) -> Layout:
        """``by_kind`` is for weights that all nodes share: each kind then has its own slots."""
        return self._layouts[by_kind]

    @cached_property
    def _layouts(self) -> list[Layout]:
        if self.state_nodes is None and self.input_nodes is None and self.node_kinds is None:
            return [Layout(*(Slots(self.nodes, size // self.nodes) for size in self.B.shape))] * 2
        return [
            Layout(slots_for(self.state_owners, kinds), slots_for(self.input_owners, kinds))
            for kinds in (np.zeros(self.nodes, int), self.kinds[1])
        ]

    @property
    def state_shape(self) -> tuple[int, ...]:
        """(N, F) where states are stacked node by node and nodes are alike, else (states,)."""
        return (self.nodes, self.states) if self.layout().is_plain else (self.order,)

    @property
    def order(self) -> int:
        """The number of states in all."""
        return int(self.A.shape[0])

    @property
    def is_dense(self) -> bool:
        return isinstance(self.A, np.ndarray)

    @property
    def is_scalar(self) -> bool:
        """Whether node ``i`` owns state ``i`` and input ``i``, and all are of one kind."""
        layout = self.layout(by_kind=True)
        return layout.is_plain and layout.x.width == layout.u.width == 1

    @property
    def is_noisy(self) -> bool:
        return self.process_noise is not None or self.measurement_noise is not None

    @property
    def paper_form(self) -> Factors | None:
        """The factors that the paper's theorems need; every scalar system has them."""
        if self.factors is None and self.is_scalar and self.circuit is None:
            return Factors(self.A, np.ones((1, 1)), self.B, np.ones((1, 1)))
        return self.factors if self.layout(by_kind=True).is_plain else None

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

    def under(self, plant: PlantConfig | None) -> "System":
        """With the limits and noise levels that ``plant`` sets in place of its own."""
        fields: dict[str, Any] = {}
        for name, value in plant.model_dump().items() if plant else ():
            kind, length = ("input", self.B.shape[1]) if "limit" in name else ("state", self.order)
            if np.size(value) not in (1, length):
                raise GraphlqrError(
                    f"plant.{name} must be one number, or one for each of the {length} {kind}s, "
                    f"but it has {np.size(value)}"
                )
            if np.any(value):
                fields[name] = np.full(length, value, float)
        return self.changed(**fields)

    def noise_free(self) -> "System":
        return self.changed(process_noise=None, measurement_noise=None)

    def ideal(self) -> "System":
        """With no noise and no actuator limit."""
        return self.noise_free().changed(actuator_limit=None)

    def changed(self, **fields: Any) -> "System":
        """Like ``replace``, but the system itself, with all that it remembers, if it is so."""
        same = all(getattr(self, name) is value for name, value in fields.items())
        return self if same else replace(self, **fields)


def _owners(given: np.ndarray | None, count: int, nodes: int) -> np.ndarray:
    return np.arange(count) // (count // nodes) if given is None else np.asarray(given)


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Work out once for each system and further arguments, and forget it with the system."""

    @wraps(function)
    def cached(system: System, *arguments: Hashable) -> Result:
        memo, key = vars(system).setdefault("_memo", {}), (function.__name__, arguments)
        if key not in memo:
            result = function(system, *arguments)
            # A system that remembered itself would hold its memory until the collector ran.
            if isinstance(result, tuple) and any(part is system for part in result):
                return result
            memo[key] = result
        return cast(Result, memo[key])

    return cached


def flat_states(states: Any, layout: Layout) -> np.ndarray:
    """(batch, states), from that or, where nodes are alike, from (batch, N, F)."""
    values, slots = np.asarray(states, dtype=float), layout.x
    by_node = (slots.nodes, slots.width)
    if values.shape[1:] == by_node and slots.is_full:
        return slots.collect(values)
    if values.shape[1:] != (len(slots.places),):
        other = f" or (batch, {slots.nodes}, {slots.width})" * slots.is_full
        raise GraphlqrError(
            f"states must have shape (batch, {len(slots.places)}){other}, not {values.shape}"
        )
    return values
