"""Choose the fastest rollout that is right for a controller, and run a stack through it."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.expected_cost import ExpectedCost
from graphlqr.controllers.forms import checked_shallow
from graphlqr.controllers.mlp import MLP
from graphlqr.errors import GraphlqrError
from graphlqr.rollout.centralised import CentralisedRollout
from graphlqr.rollout.fused.engine import FusedRollout
from graphlqr.rollout.fused.layer import FUSED_NONLINEARITIES
from graphlqr.rollout.modal import ModalRollout, modal_model
from graphlqr.rollout.plain import Plant, rollout_cost
from graphlqr.rollout.stack import Stack
from graphlqr.systems.memory import with_memory
from graphlqr.systems.system import System


def choose_engine(config: Config, controller: Controller, system: System) -> str:
    """One of ``modal``, ``fused``, ``centralised``, ``expected`` and ``torch``."""
    trainer, plant = config.trainer, config.plant
    if trainer.engine == "torch":
        return "torch"
    form = checked_shallow(controller)
    able, cpu_float32 = [], (trainer.accelerator, trainer.precision) == ("cpu", 32)
    remembers = controller.memory_size > 0
    if form is not None and not (remembers and (system.circuit or plant.actuator_limit)):
        linear = not form.hidden.numel()
        if (
            linear
            and len(form.linear) == 1
            and not remembers
            and plant.ideal
            and modal_model(system) is not None
        ):
            able.append("modal")
        if (
            cpu_float32
            and (linear or controller.nonlinearity in FUSED_NONLINEARITIES)
            and not plant.noisy
        ):
            able.append("fused")
    elif type(controller) is MLP:
        able += ["centralised"] * (
            controller.nonlinearity == "tanh" and plant.ideal and cpu_float32
        )
    elif plant.ideal and system.initial_samples is None and controller.gain() is not None:
        able.append("expected")
    if trainer.engine == "auto":
        return [*able, "torch"][0]
    if trainer.engine not in able:
        raise GraphlqrError(
            f"trainer.engine={trainer.engine} cannot run this job; here the choices are "
            + ", ".join(["auto", *able, "torch"])
        )
    return trainer.engine


class Engine:
    """The mean cost of each member of a stack. A member has a ``controller`` and a ``model``."""

    def __init__(
        self,
        name: str,
        config: Config,
        systems: Sequence[System],
        controller: Controller,
        threads: int,
    ) -> None:
        self.name, self.plant, self.memory = name, config.plant, controller.memory_size
        if name == "fused":
            limit, budget = config.plant.actuator_limit, config.trainer.memory_mb * 2**20
            extended = {s: with_memory(s, self.memory, sparse=True) for s in dict.fromkeys(systems)}
            self.fused = FusedRollout(
                [extended[s] for s in systems],
                controller.nonlinearity,
                config.horizon,
                limit,
                threads,
                budget,
            )
        elif name == "centralised":
            self.centralised = CentralisedRollout(systems, threads)
        elif name == "modal":
            models = {system: modal_model(system) for system in dict.fromkeys(systems)}
            found = [model for system in systems if (model := models[system]) is not None]
            if len(found) < len(systems):
                raise GraphlqrError(
                    "not every system separates into modes: use trainer.engine=fused"
                )
            self.modal = ModalRollout(found)

    def model(self, system: System) -> nn.Module | None:
        """What a member has to carry of its system."""
        if self.name == "torch":
            return Plant(system, self.plant)
        return ExpectedCost(system) if self.name == "expected" else None

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        def plain(member: Any, x: Tensor, disturbance: Tensor) -> Tensor:
            return rollout_cost(member.controller, member.model, x, horizon, disturbance).mean()

        costs: Tensor
        if self.name == "torch":
            costs = stack.map(plain, states, noise)
        elif self.name == "centralised":
            weights = stack.map(
                lambda member: (member.controller.hidden, member.controller.readout)
            )
            costs = self.centralised(weights[0], weights[1], states, horizon)
        elif self.name == "expected":
            costs = stack.map(lambda member: member.model(member.controller.gain(), horizon))
        else:
            form = stack.map(lambda member: member.controller.shallow())
            if self.name == "fused":
                return self.fused(form, nn.functional.pad(states, (0, self.memory)), horizon)
            costs = self.modal(form.linear.flatten(1), states, horizon)
        return costs
