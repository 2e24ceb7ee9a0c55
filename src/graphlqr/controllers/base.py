"""What every controller offers to training, analysis and export."""

import math
from collections.abc import Callable, Mapping, Set
from functools import wraps
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw, Shallow
from graphlqr.laws.wiring import Wiring
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.operator import Operator
from graphlqr.systems.features import COSTS, NOISE, TRUE_PLANT, Feature, require_support
from graphlqr.systems.standard import Frame
from graphlqr.systems.system import System
from graphlqr.wording import counted

Law: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""One control step: (state, memory) → (input, next memory)."""


class Targets(NamedTuple):
    """Feed-forward, flat and in standard form: ``u = inputs + law(s − signals)``."""

    signals: Tensor
    """For the measurements, and then for the integrators' sums."""
    inputs: Tensor


class FlatLaw(Protocol):
    def __call__(
        self, x: Tensor, memory: Tensor, targets: Targets | None = None, /
    ) -> tuple[Tensor, Tensor]: ...


ANY_LAW = (
    NOISE | COSTS | {Feature.LIMIT, Feature.FACTORISED, Feature.ACTUATOR_DELAY, Feature.FEEDFORWARD}
)
"""What happens outside a controller, and so works with every one."""
ANY_NODES = ANY_LAW | {Feature.UNLIKE_NODES}
ANY_NETWORK = ANY_NODES | {Feature.SENSORS, Feature.LINK_DELAY}


class Timing(NamedTuple):
    """What a job has decided about time, for controllers with options that depend on it."""

    steps: int
    long_run: bool
    """Whether the aim is the cost of an unending run."""
    endless: bool
    """Whether that is also what is scored: ``horizon=inf``."""
    paper: bool = False
    """Whether the job follows ``protocol=paper``."""
    true_plant: frozenset[Feature] = frozenset()
    """What it trains on beyond the linear system that it is given."""


def _noting_arguments(constructor: Callable[..., None]) -> Callable[..., None]:
    @wraps(constructor)
    def noting(self: Any, *arguments: Any, **options: Any) -> None:
        # The constructors that this one calls come later, and leave its note as it is.
        if isinstance(arguments[0] if arguments else options.get("system"), System):
            others = {name: value for name, value in options.items() if name != "system"}
            vars(self).setdefault("made_with", (arguments[1:], others))
        constructor(self, *arguments, **options)

    return noting


class Controller(nn.Module):
    """Maps measurements (batch, N, F) to the inputs applied (batch, N, G), for one system.

    A subclass takes the system and then its options, and defines ``forward``; one with memory
    defines ``step`` and ``memory_size`` instead. Draw initial weights from torch's global
    generator, which is seeded per realization. Training runs the module under ``torch.vmap``, so
    it must not branch on the values of tensors.

    Training hands it the system's standard form, in which states and inputs are of size 1. Where
    nodes differ, F and G are wide enough for all, and ``layout`` says which slots each one uses:
    an empty state slot holds zero, and an empty input slot is not applied.

    Args:
        system: The plant that it is made for.
    """

    recipe: ClassVar[Mapping[str, Any]] = {}
    """Trainer keys that suit this controller, used where the config leaves them open."""
    transfers: ClassVar[bool] = False
    """Whether the weights mean something on a graph of another size."""

    why_no_export: ClassVar[str | None] = None
    keeps_limits: ClassVar[bool] = False
    """Whether it plans within the actuators' limits, and so never asks for more."""
    slowest_step: float | None = None
    """For one that solves a problem at each step: the most CPU seconds that a step has taken."""
    failed_solves: int = 0
    """And how many of those problems it could not solve. Any sets the row's status."""

    design_note: str | None = None
    """What ``design`` wants the user to know, such as that it stopped before it converged."""

    supports: Set[Feature] = ANY_LAW
    """The features of a plant that it handles. It is refused for any other."""
    by_kind: bool = False
    """Whether nodes share weights, so that each kind of node needs slots of its own."""

    hops: int | None = None
    """How far information travels in one step; ``None`` for a centralised controller."""
    messages: int | None = None
    """How many numbers cross a link in one step, summed over the links."""
    unsent: int = 0
    """For a filter: how many of a node's signals, from the first, its neighbours do not hear."""
    link_count: int | None = None
    """For weights on pairs of nodes: how many pairs of different nodes have one."""
    memory_size: int = 0
    """The numbers that each node remembers."""
    is_linear: bool = False
    """A promise that the step is exactly linear in state and memory. Certificates rely on it."""
    is_random: bool = False
    """Whether the step depends on chance, or on anything else but its arguments."""
    nonlinearity: str | None = None
    runs_its_structure: bool = False
    """Whether the step is computed from ``structure``. Otherwise the two are compared."""
    is_learning_links: bool = False
    """Whether training changes its support, so that ``structure`` does not describe it yet."""
    untraced: str | None = None
    """What a ``NodeController`` does that no program can, so that it has no ``structure``."""
    trains_as_it_runs: bool = True
    """Whether ``structure`` holds in training mode too, which dropout or BatchNorm denies."""
    trains_pointwise: bool = False
    """For weights on pairs: whether training may see them as one layer at each node."""

    made_with: tuple[tuple[Any, ...], dict[str, Any]] = ((), {})
    """Its constructor's arguments other than the system, so that a run can build it again."""
    entry: Mapping[str, Any] | None = None
    """The config entry, if graphlqr built it from one."""
    known_plant: System | None = None
    """The model for its feed-forward, if a run has put it on one."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = _noting_arguments(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, system: System) -> None:
        super().__init__()
        require_support(f"the controller {type(self).__name__}", system, self.supports | TRUE_PLANT)
        self.layout = layout = system.signals(self.by_kind)
        self.compact_layout = system.signals()
        self.nodes, self.states, self.inputs = system.nodes, layout.x.width, layout.u.width
        self.state_wiring, self.input_wiring = Wiring(layout.x), Wiring(layout.u)

    def __repr__(self) -> str:
        core: Any = self
        while isinstance(inner := core._modules.get("inner"), Controller):
            core = inner
        reach = "centralised" if self.hops is None else counted(self.hops, "hop")
        parts = [f"{self.nodes:,} nodes", reach, f"{self.parameter_count():,} parameters"]
        if self.is_linear or self.nonlinearity:
            parts.append("linear" if self.is_linear else str(self.nonlinearity))
        if self.memory_size:
            parts.append(f"memory {self.memory_size}")
        return f"<{type(core).__name__}: {', '.join(parts)}>"

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        """Values for the options left at ``None``, and anything that the user should be told."""
        return {}, None

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> type["Controller"]:
        """The class that serves these options."""
        return cls

    @classmethod
    def recipe_for(cls, options: Mapping[str, Any], system: System) -> Mapping[str, Any]:
        """``recipe``, given the decided options. It may also hold ``fresh``, for ``data.fresh``."""
        return cls.recipe

    @classmethod
    def can_transfer(cls, options: Mapping[str, Any]) -> bool:
        return cls.transfers

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self(x), memory

    def law(self) -> Law:
        """The step for one rollout. Override it to do once the work that needs no state."""
        return self.step

    def flat_law(self) -> FlatLaw:
        """The same on the plant's own vectors: (batch, measurements) → (batch, inputs)."""
        law, spread, collect = self.law(), self.state_wiring.spread, self.input_wiring.collect

        def step(
            x: Tensor, memory: Tensor, targets: Targets | None = None
        ) -> tuple[Tensor, Tensor]:
            u, memory = self.towards(targets, law, spread(x), memory)
            return collect(u), memory

        return step

    def towards(
        self, targets: Targets | None, law: Law, x: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One step of its own ``law``, with any feed-forward."""
        if targets is None:
            return law(x, memory)
        u, memory = law(x - self.state_wiring.spread(targets.signals), memory)
        return u + self.input_wiring.spread(targets.inputs), memory

    def initial_memory(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.memory_size)

    def first_memory(self, y: Tensor) -> Tensor:
        """The same for flat measurements."""
        return self.initial_memory(self.state_wiring.spread(y))

    def unfolded(self, memory: Tensor, deep: bool = True) -> tuple[Tensor, Tensor]:
        """The flat states that wrappers add to the plant, and the memory that is left."""
        return memory.flatten(1)[:, :0], memory

    def take_frame(self, frame: Frame) -> None:
        """Told, before ``design``, how its system relates to the user's order and units."""

    def take_plant(self, system: System) -> None:
        """Told of the true plant, in the user's units, if it is not linear and quadratic."""

    def take_duties(self, duties: Any) -> bool:
        """Told, before ``design``, of any variants and bounds on peaks. True if it serves them."""
        return False

    def follow(self, other: "Controller") -> None:
        """Take the weights of one that was made for the nominal plant, to train beside it."""
        self.load_weights(other.weights())

    def start_from(self, linear: "Controller") -> bool:
        """Start from a trained ``sparse_gain`` of its own hops. True if it can."""
        return False

    def roughness(self) -> Tensor | float:
        """A term of the loss on a true plant, as a share of the cost."""
        return 0.0

    def design(self, system: System, horizon: int) -> None:
        """Set weights from the model, before any training. Not called on stored weights."""

    def warm_start(self, system: System) -> bool:
        """Start from the model, not from chance. True if the weights now give a stable loop."""
        return False

    def shallow(self) -> Shallow | None:
        """The weights as one hidden layer on shifts by ``self.support``, if it is that."""
        return None

    def structure(self) -> NodeLaw | None:
        """What each node computes, or ``None`` if that is not known. By default, ``shallow``."""
        form, support = self.shallow(), getattr(self, "support", None)
        name = self.nonlinearity or "identity"
        if form is None or not isinstance(support, Operator) or name not in NONLINEARITIES:
            return None
        layers: tuple[Tensor, ...] = (form.hidden, form.readout[:, None])
        linear = form.linear if form.linear.numel() else None
        if linear is not None and not form.hidden.numel():
            layers, linear = (linear,), None
        return NodeLaw(layers, name, support, linear, memory=self.memory_size, unsent=self.unsent)

    def retrace(self) -> bool:
        """Derive ``structure`` again, in case an attribute has changed. True if it now differs."""
        return False

    def scheduled_gains(self) -> Tensor | None:
        """``K(t)``, (steps, inputs, states), if it is ``u = K(t) x`` until it is ``steady``."""
        return None

    def in_user_units(
        self, weights: Mapping[str, np.ndarray], frame: Frame
    ) -> dict[str, np.ndarray] | None:
        """Its ``weights``, changed to act on the user's own signals. ``None`` if they cannot be."""
        return None if weights else {}

    def stacking_shape(self) -> tuple[object, ...]:
        """What the weights of controllers must have in common to train in one stack."""
        return tuple(weight.shape for weight in self.parameters())

    def gain(self) -> Tensor | None:
        """The dense ``K`` of ``u = K x``, if training should use the exact expected cost."""
        return None

    def steady(self) -> "Controller":
        """The time-invariant controller that this one becomes after finitely many steps."""
        return self

    @property
    def trainable(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    def weights(self) -> dict[str, np.ndarray]:
        return {name: value.numpy(force=True).copy() for name, value in self.state_dict().items()}

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        """Take stored weights. Those that ``design`` sizes start empty and take any shape."""
        own = self.state_dict(keep_vars=True)
        if own.keys() != weights.keys():
            raise GraphlqrError(
                f"{type(self).__name__} has weights {sorted(own)}, but {sorted(weights)} are stored"
            )
        for name, tensor in own.items():
            if tensor.numel() and tensor.shape != weights[name].shape:
                raise GraphlqrError(
                    f"{type(self).__name__}'s weight {name} must have shape {tuple(tensor.shape)}, "
                    f"but the stored one has {weights[name].shape}"
                )
            tensor.data = torch.tensor(weights[name]).to(tensor)


def is_ours(module: nn.Module) -> bool:
    """Whether its class is graphlqr's, and not a user's."""
    return type(module).__module__.startswith("graphlqr.")


def uniform(*shape: int, fan_in: int) -> nn.Parameter:
    """Weights uniform in ±1/√fan_in."""
    bound = 1 / math.sqrt(fan_in)
    return nn.Parameter(torch.empty(shape, dtype=torch.float64).uniform_(-bound, bound))


def designed() -> nn.Parameter:
    """A weight that ``design`` fills in and training leaves alone."""
    return nn.Parameter(torch.empty(0, dtype=torch.float64), requires_grad=False)
