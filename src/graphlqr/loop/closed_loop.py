"""One controller on one plant. A row of results builds this once, and asks it everything."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller
from graphlqr.controllers.open_loop import OpenLoop
from graphlqr.controllers.scaled import core_of, fitted
from graphlqr.controllers.wrapper import require_current
from graphlqr.loop.feedforward import Feedforward, feedforward_of
from graphlqr.loop.linearised import LinearisedLoop
from graphlqr.loop.runs import Runs
from graphlqr.loop.trajectory import Simulation, Step, trajectory, whole
from graphlqr.plants.plant import External, Plant
from graphlqr.systems.system import System, flat_states
from graphlqr.thresholds import KEPT_STEPS_LIMIT


class ClosedLoop:
    """It runs in the user's order and units, and is linearised in the controller's.

    Attributes:
        controller: Behind the system's delays and integrators.
        core: The controller and the linearised system in typical sizes, and the way back.
    """

    def __init__(self, controller: Controller | np.ndarray, system: System) -> None:
        if isinstance(controller, Controller):
            require_current(controller)
        self.controller, self.system = fitted(controller, system), system
        self.core = core_of(self.controller, system)
        self._linearisations: dict[tuple[bool, bool], LinearisedLoop] = {}

    @cached_property
    def plant(self) -> Plant:
        return Plant(self.system)

    @cached_property
    def feedforward(self) -> Feedforward | None:
        return feedforward_of(self.controller, self.system)

    def run(
        self,
        states: np.ndarray,
        externals: Iterable[External],
        memory: Tensor | None = None,
        u: Tensor | None = None,
    ) -> Iterator[Step]:
        """The ``trajectory`` from initial states, (batch, states) or (batch, N, F)."""
        x = torch.as_tensor(flat_states(states, self.system.layout()))
        return trajectory(self.controller, self.plant, x, externals, memory, u)

    @torch.inference_mode()
    def simulate(
        self, states: np.ndarray, horizon: int, noise: np.ndarray | None, keep: bool = False
    ) -> tuple[Simulation, list[Step]]:
        """Costs and norms under unit ``noise``. With ``keep``, also the steps if they are few."""
        if self.system.own_cost is not None:
            return self.runs(states, horizon, noise).simulation, []
        numbers = self.system.order + self.system.nodes * self.controller.memory_size
        keep = keep and horizon * len(states) * numbers <= KEPT_STEPS_LIMIT
        draws = None if noise is None else torch.from_numpy(noise)
        costs, norms, steps = [], [], []
        for step in self.run(states, self.plant.noise(draws, horizon - 1)):
            costs.append(self.plant.cost(step.x, step.u))
            norms.append(torch.linalg.vector_norm(step.x, dim=-1))
            if keep:
                steps.append(step)
        return Simulation(torch.stack(costs).sum(0).numpy(), torch.stack(norms).numpy()), steps

    @torch.inference_mode()
    def runs(self, states: np.ndarray, horizon: int, noise: np.ndarray | None) -> Runs:
        """The same as whole trajectories, which own costs and bounds need."""
        draws = None if noise is None else torch.from_numpy(noise)
        return Runs.of(self.plant, *whole(self.run(states, self.plant.noise(draws, horizon - 1))))

    def linearised(self, with_noise: bool = False, charges_sums: bool = False) -> LinearisedLoop:
        """``with_noise`` adds the sensors' noise as states, and ``charges_sums`` adds the squares
        of the integrators' sums to the cost. Where those change nothing, it is the same object.
        """
        with_noise = with_noise and self.system.measurement_noise is not None
        key = (with_noise, charges_sums and self.system.integrated is not None)
        if key not in self._linearisations:
            self._linearisations[key] = LinearisedLoop(self.core, *key)
        return self._linearisations[key]

    def cost_of_sums(self, memory: Tensor) -> Tensor | float:
        """The squares of the integrators' sums, in the user's unit of cost."""
        if self.system.integrated is None:
            return 0.0
        sums = self.core.controller.unfolded(memory, deep=False)[0]
        return self.core.frame.cost * sums.square().sum(1)

    def memory_with(self, sums: np.ndarray | None) -> Tensor | None:
        """The controller's first memory with these sums, (batch, integrators), if there are any."""
        if sums is None:
            return None
        integrating: Any = self.core.controller
        by_node = integrating.sums.spread(torch.from_numpy(sums))
        return torch.nn.functional.pad(by_node, (0, self.controller.memory_size - by_node.shape[2]))


def open_loop_on(system: System) -> ClosedLoop:
    """The plant with no control."""
    bare = ("link_delays", "actuator_delay", "integrated", "integral_time")
    system = system.changed(**dict.fromkeys(bare)).feedback_only()
    return ClosedLoop(OpenLoop(system), system)
