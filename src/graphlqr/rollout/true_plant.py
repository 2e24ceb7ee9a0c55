"""The rollout for what is not linear and quadratic. It runs in the user's own units."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.compiler.scan import Scan
from graphlqr.config import TrainerConfig
from graphlqr.controllers.base import Controller, is_ours
from graphlqr.controllers.scaled import core_of
from graphlqr.controllers.wrapper import innermost
from graphlqr.errors import GraphlqrError
from graphlqr.loop.traced import TracedLoop
from graphlqr.loop.trajectory import trajectory, whole
from graphlqr.plants.plant import SUPPORTS, Plant, draw_noise
from graphlqr.programs.recording import Untraceable
from graphlqr.rollout.engines import Engine, Task
from graphlqr.rollout.stack import Stack
from graphlqr.systems.system import System

_FAR_FROM_ZERO = 1e3
"""An operating point of so many typical sizes leaves float32 too few digits for what moves."""


class Outcome(NamedTuple):
    costs: Tensor
    """(runs,), in the standard form's unit of cost."""
    margins: Tensor
    """(runs, steps, bounds), in their sizes."""


class TruePlant(Engine):
    """For a stack of one. It scans the traced loop if it can, and else runs it in eager torch."""

    supports = SUPPORTS

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        (self.system,), (law,) = task.systems, task.laws
        self.plant = Plant(self.system)
        self.scan: Scan | None = None
        self.core = core = core_of(law, self.system)
        points = zip(self.system.rest, (core.frame.x, core.frame.u), strict=False)
        is_far = any((np.abs(point) > _FAR_FROM_ZERO * axis.sizes).any() for point, axis in points)
        self.lanes = torch.float64 if is_far else torch.float32
        obstacle = "it runs on the CPU in float32"
        if task.options.engine != "torch" and task.options.precision == 32:
            try:
                self._compile(law)
            except Untraceable as error:
                obstacle = f"the controller uses {error}"
        if self.scan is None and task.options.engine == "fused":
            raise GraphlqrError(f"trainer.engine=fused cannot run this job: {obstacle}")
        self.name = "torch" if self.scan is None else "fused"

    def _compile(self, law: Controller) -> None:
        own = innermost(law)
        if own.is_learning_links or not own.trains_as_it_runs:
            raise Untraceable("links that are learned, dropout or BatchNorm")
        self.traced = TracedLoop(law, self.system)
        noise = draw_noise(self.system, np.random.default_rng(0), self.task.horizon, 3)
        draws = torch.from_numpy(noise[-1]).transpose(0, 1) if len(noise) else torch.zeros(3, 0)
        program = self.traced.program(draws.double())
        if not is_ours(own) and own.structure() is None:
            self.traced.controller.train(not self.traced.controller.training)
            if self.task.options.callbacks or self.traced.program(draws.double()) != program:
                raise Untraceable("a state that training or a callback may change")
        self.scan = Scan(program, self.task.threads)

    @classmethod
    def suits(cls, controller: Controller, system: System, options: TrainerConfig) -> bool:
        return options.engine != "modal"

    def model(self, member: int) -> nn.Module:
        return Plant(self.system, fixed_substeps=True)

    def costs(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Tensor:
        return self.outcome(stack, states, noise, horizon).costs.mean()[None]

    def outcome(self, stack: Stack, states: Tensor, noise: Tensor, horizon: int) -> Outcome:
        """Costs and margins are always worked out in float64, which any units fit."""
        is_scanned = self.scan is not None and (states.dtype, states.is_cpu) == (
            torch.float32,
            True,
        )
        rollout = self._scanned if is_scanned else self._stepped
        found = stack.map(partial(rollout, horizon=horizon), states, noise)
        x, u, memory = (each[0].cpu().double() for each in found)
        costs = self.plant.trajectory_cost(x, u) / self.core.frame.cost
        if self.system.integrated is not None:
            sums = self.core.controller.unfolded(memory.flatten(0, 1), deep=False)[0]
            costs = costs + sums.square().reshape(len(x), -1).sum(1)
        bounds = self.plant.bounds
        return Outcome(costs, bounds.margins(x, u) / torch.from_numpy(bounds.sizes))

    def _scanned(self, member: Any, x: Tensor, noise: Tensor, horizon: int) -> tuple[Tensor, ...]:
        assert self.scan is not None
        given = x.new_zeros(len(x), horizon - 1, 0)
        if len(noise):
            given = noise[: horizon - 1].movedim(2, 0).flatten(2)
        weights = {name: w.to(self.lanes) for name, w in member.law.named_parameters()}
        history = self.scan(self.traced.start(x.flatten(1).to(self.lanes)), given, weights)
        steps = self.traced.unpacked(history.contiguous())
        assert steps.u is not None
        return steps.x, steps.u[:, 1:], steps.memory

    def _stepped(self, member: Any, x: Tensor, noise: Tensor, horizon: int) -> tuple[Tensor, ...]:
        steps = list(
            trajectory(member.law, member.model, x, member.model.noise(noise, horizon - 1))
        )
        return *whole(steps), torch.stack([step.memory for step in steps], dim=1)
