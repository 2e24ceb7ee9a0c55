"""The rollouts that training can use. Each says what it supports, and what memory it needs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Set
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.config import TrainerConfig
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_shallow, checked_structure
from graphlqr.controllers.node_controller import NodeController
from graphlqr.design.expected_cost import ExpectedCost
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw
from graphlqr.laws.passing import Passing
from graphlqr.numerics.linalg import dense
from graphlqr.plants.plant import SUPPORTS, Plant
from graphlqr.rollout.centralised import CentralisedRollout
from graphlqr.rollout.fused.adapter import Padding, PairWeights, on_pairs
from graphlqr.rollout.fused.engine import FusedRollout
from graphlqr.rollout.fused.layer import FUSED_NONLINEARITIES
from graphlqr.rollout.fused.round_layout import (
    PassingShape,
    deliveries,
    kernel_weights,
    why_not_compiled,
)
from graphlqr.rollout.modal import ModalRollout, modal_model
from graphlqr.rollout.plain import rollout_cost
from graphlqr.rollout.stack import Stack
from graphlqr.systems.features import COSTS, NOISE, Feature, unsupported
from graphlqr.systems.system import System


class Task(NamedTuple):
    systems: Sequence[System]
    """One for each member of the stack."""
    laws: Sequence[Controller]
    options: TrainerConfig
    horizon: int
    """The longest that will be asked for."""
    threads: int


class Engine(ABC):
    """The mean cost of each member of a stack. A member has a ``law`` to run and a ``model``."""

    name: str
    supports: ClassVar[Set[Feature]]
    frees_interpreter: ClassVar[bool] = False
    """Whether other Python threads can work while it runs."""
    runs_anywhere: ClassVar[bool] = True
    """Whether it follows the weights to any device and precision."""

    def __init__(self, task: Task) -> None:
        self.task = task

    @classmethod
    @abstractmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        """Whether it can run this controller, if it supports the system's features."""

    @classmethod
    def footprint(cls, controller: Controller, system: System, states: int) -> int:
        """The numbers held for each member, when a batch passes through so many states."""
        return 0

    @classmethod
    def largest_stack(cls, threads: int) -> int | None:
        return None

    def model(self, member: int) -> nn.Module | None:
        """What a member has to carry of its system."""
        return None

    @abstractmethod
    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        """States (stack, batch, *state_shape) → (stack,)."""

    def moved(self, device: str, precision: int) -> "Engine":
        """An engine for the same task on another device, or in another precision."""
        options = self.task.options
        if self.runs_anywhere or (device, precision) == ("cpu", 32):
            return self
        if options.engine != "auto":
            raise GraphlqrError(
                f"trainer.engine={options.engine} runs on the CPU in float32, and not on {device} "
                f"in float{precision}; leave trainer.engine at auto"
            )
        return Eager(self.task)


def _cpu_float32(options: TrainerConfig) -> bool:
    alone = options.accelerator == "auto" and not torch.accelerator.is_available()
    return (options.accelerator == "cpu" or alone) and options.precision == 32


def _shallow_form(member: Any) -> Any:
    return member.law.structure().shallow()


class Modal(Engine):
    name, supports = "modal", frozenset[Feature]()

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        systems = task.systems
        models = {system: modal_model(system) for system in dict.fromkeys(systems)}
        found = [model for system in systems if (model := models[system]) is not None]
        if len(found) < len(systems):
            raise GraphlqrError("not every system separates into modes: use trainer.engine=fused")
        self.rollout = ModalRollout(found)

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        form = checked_shallow(controller)
        shared_filter = form is not None and not form.hidden.numel() and len(form.linear) == 1
        return shared_filter and not controller.memory_size and modal_model(system) is not None

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        form = stack.map(_shallow_form)
        return self.rollout(form.linear.flatten(1), states, horizon)


def _fits_the_kernel(
    law: NodeLaw, controller: Controller, system: System, options: TrainerConfig
) -> bool:
    if system.circuit and (controller.memory_size or not controller.layout.is_plain):
        return False
    return _cpu_float32(options) and (system.C is None or law.is_behind_wires)


class Fused(Engine):
    name, frees_interpreter, runs_anywhere = "fused", True, False
    supports = (
        NOISE | COSTS | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED, Feature.SENSORS}
    )

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        systems, laws, options, horizon, threads = task
        self.padding = padding = Padding(systems, laws[0])
        self.pairs: list[PairWeights] = []
        if on_pairs(laws[0].structure()):
            self.pairs = list(map(PairWeights, laws, padding.systems))
        self.rollout = FusedRollout(
            padding.systems,
            laws[0].nonlinearity,
            horizon,
            threads=threads,
            budget=options.memory_mb * 2**20,
            entries=[each.entries for each in self.pairs],
        )

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        law = checked_structure(controller)
        if law is None or not _fits_the_kernel(law, controller, system, options):
            return False
        is_known = on_pairs(law) or law.shallow() is not None
        return is_known and (
            len(law.collapsed().layers) < 2 or law.nonlinearity in FUSED_NONLINEARITIES
        )

    def model(self, member: int) -> nn.Module | None:
        return self.pairs[member] if self.pairs else None

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        if self.pairs:
            most = max(len(each.source) for each in self.pairs)
            form, on_entries = stack.map(lambda member: member.model(member.law.structure(), most))
        else:
            form, on_entries = stack.map(_shallow_form), None
        signals, added = self.padding.spread(states.flatten(2)), self.padding.noise(noise, horizon)
        return self.rollout(form, signals, horizon, on_entries, **added)


class FusedPassing(Engine):
    """The same kernel, with a ``NodeController``'s programs in place of its layer."""

    name, supports, frees_interpreter, runs_anywhere = Fused.name, Fused.supports, True, False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        systems, controllers, options, horizon, threads = task
        self.padding = Padding(systems, controllers[0])
        laws = list(map(_passing_of, controllers))
        if any(law.rounds != laws[0].rounds for law in laws):
            raise GraphlqrError(
                "the controller computes another function on each system of this family; keep "
                "what depends on the system in node_features, or use trainer.engine=torch"
            )
        learns = laws[0].node_features.requires_grad or laws[0].link_features.requires_grad
        self.shape = PassingShape(laws[0].rounds, max(law.links.slots for law in laws), learns)
        delivered = []
        for law, system in zip(laws, self.padding.systems, strict=True):
            signals = sp.eye_array(system.order) if system.C is None else system.C
            delivered.append(deliveries(self.shape, law, sp.csr_array(signals)))
        budget = options.memory_mb * 2**20
        self.rollout = FusedRollout(
            self.padding.systems, None, horizon, None, threads, budget, deliveries=delivered
        )

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        law = checked_structure(controller)
        if law is None or law.passing is None or why_not_compiled(law.passing):
            return False
        return controller.trains_as_it_runs and _fits_the_kernel(law, controller, system, options)

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        weights = stack.map(lambda member: kernel_weights(self.shape, _passing_of(member.law)))
        signals, added = self.padding.spread(states.flatten(2)), self.padding.noise(noise, horizon)
        return self.rollout.passing(self.shape, weights, signals, horizon, **added)


def _passing_of(controller: Controller) -> Passing:
    law = controller.structure()
    assert law is not None and law.passing is not None
    return law.passing


class Centralised(Engine):
    name, runs_anywhere = "centralised", False
    supports = COSTS | {Feature.UNLIKE_NODES, Feature.FACTORISED, Feature.SENSORS}

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.rollout = CentralisedRollout(task.systems, task.threads)
        sensors = [dense(system.C).T for system in task.systems if system.C is not None]
        self.sensors = torch.tensor(np.array(sensors)) if sensors else None

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        law = checked_structure(controller)
        is_tanh_mlp = law is not None and law.is_centralised and law.nonlinearity == "tanh"
        return is_tanh_mlp and _cpu_float32(options)

    @classmethod
    def largest_stack(cls, threads: int) -> int:
        # Small stacks keep Adam's state in the cache, and gain nothing from being larger.
        return 2 * threads

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        layers = stack.map(lambda member: member.law.structure().layers)
        hidden, readout = (layer.flatten(1, 3) for layer in layers)
        hidden = hidden if self.sensors is None else self.sensors.to(hidden) @ hidden
        return self.rollout(hidden, readout, states, horizon)


class Expected(Engine):
    name = "expected"
    supports = COSTS | {Feature.UNLIKE_NODES, Feature.FACTORISED}

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        if isinstance(controller, NodeController):
            return False
        return system.initial_samples is None and controller.gain() is not None

    @classmethod
    def footprint(cls, controller: Controller, system: System, states: int) -> int:
        return 300 * system.order**2

    def model(self, member: int) -> nn.Module:
        return ExpectedCost(self.task.systems[member])

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        costs: Tensor = stack.map(lambda member: member.model(member.law.gain(), horizon))
        return costs


class Eager(Engine):
    name, supports = "torch", SUPPORTS

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        return True

    @classmethod
    def footprint(cls, controller: Controller, system: System, states: int) -> int:
        widest = max(max(weight.shape, default=1) for weight in controller.parameters())
        return states * (12 * system.order + 3 * system.nodes * min(widest, 64))

    def model(self, member: int) -> nn.Module:
        return Plant(self.task.systems[member])

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        def mean_cost(member: Any, x: Tensor, process_noise: Tensor) -> Tensor:
            return rollout_cost(member.law, member.model, x, horizon, process_noise).mean()

        costs: Tensor = stack.map(mean_cost, states, noise)
        return costs


ENGINES: tuple[type[Engine], ...] = (Modal, Expected, Fused, FusedPassing, Centralised, Eager)
"""Fastest first."""


def choose_engine(options: TrainerConfig, controller: Controller, system: System) -> type[Engine]:
    def is_able(engine: type[Engine]) -> bool:
        fits = not unsupported(system, engine.supports)
        return fits and engine.suits(controller, system, options)

    asked = [engine for engine in ENGINES if options.engine in ("auto", engine.name)]
    if found := next(filter(is_able, asked), None):
        return found
    missing = unsupported(system, asked[-1].supports)
    choices = ", ".join(["auto", *(engine.name for engine in ENGINES if is_able(engine))])
    raise GraphlqrError(
        f"trainer.engine={options.engine} cannot run this job"
        + (f", as it does not support {missing}" if missing else "")
        + f"; here the choices are {choices}"
    )
