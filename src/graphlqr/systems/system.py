"""The plant: one description of its network, dynamics, cost, limits and noise."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from itertools import product
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from graphlqr.config import NetworkConfig, PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.programs.program import Program
from graphlqr.systems.layout import Layout, Slots, slots_for
from graphlqr.systems.parts import Continuous, Equations, Factors, Matrices, Polynomials, Rest
from graphlqr.systems.settings import network_fields, plant_fields
from graphlqr.thresholds import DENSE_COPY_LIMIT, RICCATI_LIMIT

Result = TypeVar("Result")

SUBSTEP_LIMIT = 256
_BEYOND_LINEAR_QUADRATIC = (
    *("equations", "rate_limit", "state_range", "constraints", "own_cost", "scenarios"),
)


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """``x⁺ = A x + B u`` with stage cost ``xᵀQx + 2 xᵀN u + uᵀRu``, on the graph of ``S``.

    Everything is in the user's own order and units. Node ``i`` hears node ``j`` where
    ``S[i, j] ≠ 0``. This class checks shapes only; ``make_system`` builds one from a user's
    matrices and checks their content.

    A plant from ``from_function`` has ``equations``. Its ``A``, ``B`` and ``C`` are then their
    linearisation, and its samples and ranges count from the operating point, which is ``rest``.

    Attributes:
        S: The support, N×N.
        A, B: states×states and states×inputs.
        Q, R: states×states and inputs×inputs.
        factors, polynomials, continuous: Other forms of the same dynamics, where they are known.
        names: Of the nodes.
        input_nodes, output_nodes: As ``state_nodes``, for the inputs and the measurements.
        state_names, input_names, output_names, state_units, input_units, output_units: Text.
        input_sizes, output_sizes: As ``state_sizes``.
        measurement_noise: The standard deviation of each measurement's error.
        integral_time: In steps, for each row of ``integrated``.
        equations: The traced functions of a plant from ``from_function``.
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
    C: Matrix | None = None
    """Controllers see ``y = C x``. ``None`` means the whole state."""
    output_nodes: np.ndarray | None = None
    output_names: tuple[str, ...] | None = None
    output_units: tuple[str, ...] | None = None
    output_sizes: np.ndarray | None = None
    actuator_range: np.ndarray | None = None
    """The least and the greatest inputs, (2, inputs), where those are not opposite numbers.
    ``actuator_limit`` is then the nearer of the two."""
    link_delays: Matrix | None = None
    """Entry ``[i, j]`` is the steps that a message takes from ``j`` to ``i``; sparse."""
    actuator_delay: np.ndarray | None = None
    """The steps from each command to its effect."""
    integrated: np.ndarray | None = None
    """A row over the measurements for each quantity that integral action holds at a set point."""
    integral_time: np.ndarray | None = None
    span: float | None = None
    """The steps that the problem lasts, which weighs steady noise against the initial state."""
    cross_weight: Matrix | None = None
    """``N`` in the stage cost, states×inputs. ``None`` means zero."""
    time_unit: str | None = None
    """The unit of ``period``, as text."""
    operating_point: np.ndarray | None = None
    """The absolute inputs at which ``u`` is zero."""
    equations: Equations | None = None
    rate_limit: np.ndarray | None = None
    """The most that each input changes in one step."""
    state_range: np.ndarray | None = None
    """The least and the greatest that the states should be, (2, states)."""
    constraints: Program | None = None
    """Of absolute ``x`` and ``u``: numbers that should stay at or above zero."""
    own_cost: Program | None = None
    """Of a whole absolute trajectory ``x`` and ``u``. It takes the place of ``Q`` and ``R``."""
    scenarios: np.ndarray | None = None
    """Courses of the disturbance, (samples, steps, disturbances). Each run meets one."""
    feedforward: np.ndarray | None = None
    """(nodes, disturbances): whether each node measures each disturbance."""
    steady_targets: bool = False
    """Whether set points are fed forward."""
    reference_rate: np.ndarray | None = None
    """The most that each set point moves in one step."""
    disturbance_names: tuple[str, ...] | None = None
    """One for each column of ``disturbance``."""
    disturbance_units: tuple[str, ...] | None = None
    """Likewise."""
    variants: "Mapping[str, System] | None" = None
    """Further plants, by name, that one controller must serve too. Runs design and test for them.
    They have the same nodes, signals and units."""
    output_operating_point: np.ndarray | None = None
    """The absolute measurements at which ``y`` is zero, for a linear model of a log."""

    def __repr__(self) -> str:
        from graphlqr.systems.signals import described

        return f"<System: {described(self)}>"

    def __post_init__(self) -> None:
        nodes, states, inputs = self.S.shape[0], self.A.shape[0], self.B.shape[1]
        sides = [("state", "rows of A", states), ("input", "columns of B", inputs)]
        if self.C is not None:
            sides.append(("output", "rows of C", self.outputs))
            if self.C.shape[1] != states:
                raise GraphlqrError(f"C must have {states} columns, not {self.C.shape[1]}")
        for kind, name, size in sides:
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
        if self.cross_weight is not None and self.cross_weight.shape != (states, inputs):
            raise GraphlqrError(f"cross_weight must be {states}×{inputs}, like B")
        lengths = {"node_kinds": nodes, "feedforward": nodes, "measurement_noise": self.outputs}
        lengths["output_operating_point"] = self.outputs
        of_inputs = ("actuator_limit", "actuator_delay", "operating_point", "rate_limit")
        lengths |= dict.fromkeys(of_inputs, inputs)
        lengths |= dict.fromkeys(("disturbance", "process_noise"), states)
        for part, (kind, _, size) in product(("nodes", "names", "units", "sizes"), sides):
            lengths[f"{kind}_{part}"] = size
        for name, length in lengths.items():
            values = getattr(self, name)
            if values is not None and np.shape(values)[:1] != (length,):
                raise GraphlqrError(f"{name} must have {length} entries, not {np.size(values)}")
        if not self.is_linear_quadratic and not self._functions_fit():
            raise GraphlqrError("the system's functions, bounds or scenarios do not fit its sizes")

    def _functions_fit(self) -> bool:
        states, inputs = self.B.shape
        signals = {"x": states, "u": inputs}
        disturbances = 0 if self.disturbance is None else self.disturbance.shape[1]

        def fits(program: Program | None, arguments: dict[str, int], results: int | None) -> bool:
            if program is None:
                return True
            is_sized = program.arguments == arguments and results in (None, len(program.results))
            return is_sized and not program.weights

        steps = self.own_horizon or 2
        checks = [
            fits(self.constraints, signals, None),
            fits(self.own_cost, {"x": steps * states, "u": (steps - 1) * inputs}, 1),
            self.state_range is None or self.state_range.shape == (2, states),
            self.scenarios is None or self.scenarios.shape[2:] == (disturbances,),
        ]
        if (own := self.equations) is not None:
            checks += [
                fits(own.f, signals | {"d": disturbances}, states),
                fits(own.measurement, {"x": states}, self.outputs),
                (own.state_rest.shape, own.output_rest.shape) == ((states,), (self.outputs,)),
                own.stiff_part is None or own.stiff_part.shape == (states, states),
                0 <= own.substeps <= (SUBSTEP_LIMIT if self.period else 0),
                self.operating_point is not None,
            ]
        return all(checks)

    @property
    def is_linear_quadratic(self) -> bool:
        """Whether it is linear but for the actuators' range, and aims only at ``Q`` and ``R``."""
        return all(getattr(self, name) is None for name in _BEYOND_LINEAR_QUADRATIC)

    def linear_quadratic(self) -> "System":
        """The linearisation, without state bounds, a rate limit, an own cost or scenarios."""
        return _linear_quadratic(self)

    @property
    def rest(self) -> Rest:
        """The operating point of a plant from ``from_function``. Any other's is zero."""
        if self.equations is None or self.operating_point is None:
            return Rest(np.zeros(self.order), np.zeros(self.B.shape[1]), np.zeros(self.outputs))
        return Rest(self.equations.state_rest, self.operating_point, self.equations.output_rest)

    @property
    def has_bounds(self) -> bool:
        """Whether a run can break anything. The actuators' limits cannot be broken."""
        return self.state_range is not None or self.constraints is not None

    @property
    def has_feedforward(self) -> bool:
        return self.feedforward is not None or (self.steady_targets and self.integrated is not None)

    def nominal(self) -> "System":
        """Without its variants."""
        return _nominal(self)

    def feedback_only(self) -> "System":
        """With no feed-forward, and no ramps. Those change nothing in the loop itself."""
        return self.changed(feedforward=None, steady_targets=False, reference_rate=None)

    @property
    def own_horizon(self) -> int | None:
        """The states in the trajectories that ``own_cost`` takes."""
        return None if self.own_cost is None else self.own_cost.arguments.get("x", 0) // self.order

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

    @property
    def outputs(self) -> int:
        """The number of measurements in all."""
        return self.order if self.C is None else int(self.C.shape[0])

    @property
    def output_owners(self) -> np.ndarray:
        if self.C is None:
            return self.state_owners
        return _owners(self.output_nodes, self.outputs, self.nodes)

    @property
    def bounds(self) -> np.ndarray | None:
        """The least and the greatest inputs, (2, inputs)."""
        if self.actuator_limit is None:
            return None
        if self.actuator_range is None:
            return np.stack([-self.actuator_limit, self.actuator_limit])
        return self.actuator_range

    @cached_property
    def kinds(self) -> tuple[list[tuple[Any, ...]], np.ndarray]:
        """The nodes' distinct (measurements, inputs, name), sorted, and each node's among them."""
        owners = (self.output_owners, self.input_owners)
        counts = [np.bincount(each, minlength=self.nodes) for each in owners]
        labels, numbers = np.unique(self.node_kinds or [""], return_inverse=True)
        table = np.column_stack([*counts, np.resize(numbers, self.nodes)])
        distinct, of_node = np.unique(table, axis=0, return_inverse=True)
        return [(int(x), int(u), str(labels[k])) for x, u, k in distinct], of_node.ravel()

    def layout(self, by_kind: bool = False) -> Layout:
        """Of the states and inputs. With ``by_kind``, each kind of node has slots of its own."""
        return _layout(self, by_kind, False)

    def signals(self, by_kind: bool = False) -> Layout:
        """The same for what a controller sees: the measurements, and the inputs."""
        return _layout(self, by_kind, self.C is not None)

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
    def fits_dense(self) -> bool:
        """Whether routine analysis works on dense matrices. How it is stored plays no part."""
        return self.order <= self._dense_limit

    @property
    def can_diagonalise(self) -> bool:
        """The same for N×N matrices, such as ``S``."""
        return self.nodes <= self._dense_limit

    @property
    def _dense_limit(self) -> int:
        """Polynomials in ``S`` and a factorised step have scalable methods to take over sooner."""
        is_scalable = self.polynomials is not None or self.circuit is not None
        return DENSE_COPY_LIMIT if is_scalable else RICCATI_LIMIT

    @property
    def is_scalar(self) -> bool:
        """Whether node ``i`` owns state ``i`` and input ``i``, and all are of one kind."""
        layout = self.layout(by_kind=True)
        return self.C is None and layout.is_plain and layout.x.width == layout.u.width == 1

    @property
    def is_noisy(self) -> bool:
        return self.process_noise is not None or self.measurement_noise is not None

    @property
    def has_delays(self) -> bool:
        return self.link_delays is not None or self.actuator_delay is not None

    @property
    def paper_form(self) -> Factors | None:
        """The factors that the paper's theorems need; every scalar system has them."""
        if self.factors is None and self.is_scalar and self.circuit is None:
            return Factors(self.A, np.ones((1, 1)), self.B, np.ones((1, 1)))
        return self.factors if self.C is None and self.layout(by_kind=True).is_plain else None

    @cached_property
    def links(self) -> sp.csr_array:
        """Ones where node ``i`` hears another node ``j``."""
        entries = sp.coo_array(self.S)
        keep = (entries.row != entries.col) & (entries.data != 0)
        places = (entries.row[keep], entries.col[keep])
        return sp.csr_array((np.ones(keep.sum()), places), shape=entries.shape)

    def matrices(self) -> Matrices:
        return Matrices(self.S, self.A, self.B, self.Q, self.R)

    def dense_cross_weight(self) -> np.ndarray | None:
        return None if self.cross_weight is None else dense(self.cross_weight)

    def advance(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """``A x + B u`` for stacked vectors in columns."""
        if self.circuit is None:
            return np.asarray(self.A @ x + self.B @ u)
        return np.asarray(self.circuit.block(0, self.circuit.inputs) @ np.concatenate([x, u]))

    def pull_back(self, costate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``Aᵀλ`` and ``Bᵀλ``."""
        if self.circuit is None:
            A, B = self._transposes
            return A @ costate, B @ costate
        both = self.circuit.block(0, self.circuit.inputs).T @ costate
        return both[: self.order], both[self.order :]

    @cached_property
    def _transposes(self) -> tuple[Matrix, Matrix]:
        """Transposing a small sparse matrix takes longer than a product with it."""
        return self.A.T, self.B.T

    def node_names(self) -> tuple[str, ...]:
        return self.names or tuple(map(str, range(self.nodes)))

    def under(
        self,
        plant: PlantConfig | None,
        network: NetworkConfig | None = None,
        intact: "System | None" = None,
    ) -> "System":
        """With the limits, noise, set points and delays that these set in place of its own.

        If it has lost links, ``intact`` is the system before that. A lost link's delay goes with
        it.
        """
        fields = plant_fields(self, plant) if plant else {}
        if network:
            fields |= network_fields(self, network, intact or self)
        return self.changed(**fields)

    def noise_free(self) -> "System":
        return self.changed(process_noise=None, measurement_noise=None)

    def ideal(self) -> "System":
        """With no noise and no actuator limit."""
        return self.noise_free().changed(actuator_limit=None, actuator_range=None)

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
            if any(part is system for part in (result if isinstance(result, tuple) else [result])):
                return result
            memo[key] = result
        return cast(Result, memo[key])

    return cached


@remembered
def remarks(system: System) -> list[str]:
    """What its source wants the user to know. A run keeps these among its notes."""
    return []


@remembered
def _nominal(system: System) -> System:
    return system.changed(variants=None)


@remembered
def _linear_quadratic(system: System) -> System:
    dropped: dict[str, Any] = dict.fromkeys(_BEYOND_LINEAR_QUADRATIC)
    if system.scenarios is not None:
        # Runs that scenarios drive may all start at rest, which would leave a design nothing to do.
        dropped |= {"initial_samples": None, "initial_covariance": None}
    return system.changed(**dropped)


@remembered
def _layout(system: System, by_kind: bool, measured: bool) -> Layout:
    given = system.output_nodes if measured else system.state_nodes
    count = system.outputs if measured else system.order
    if given is None and system.input_nodes is None and system.node_kinds is None:
        return Layout(*(Slots(system.nodes, n // system.nodes) for n in (count, system.B.shape[1])))
    kinds = system.kinds[1] if by_kind else np.zeros(system.nodes, int)
    owners = system.output_owners if measured else system.state_owners
    return Layout(slots_for(owners, kinds), slots_for(system.input_owners, kinds))


def flat_states(states: Any, layout: Layout) -> np.ndarray:
    """(batch, states), from that or, where nodes are alike, from (batch, N, F)."""
    values, slots = np.asarray(states, dtype=float), layout.x
    by_node = (slots.nodes, slots.width)
    if values.shape[1:] == by_node and slots.is_full:
        return slots.collect(values)
    if values.shape[1:] != (len(slots.places),):
        other = f" or (batch, {slots.nodes}, {slots.width})" if slots.is_full else ""
        raise GraphlqrError(
            f"states must have shape (batch, {len(slots.places)}){other}, not {values.shape}"
        )
    return values


def from_rest(states: Any, system: System) -> np.ndarray:
    """A user's states, flat and counted from the operating point."""
    return np.asarray(flat_states(states, system.layout()) - system.rest.x)
