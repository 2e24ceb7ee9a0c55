"""Model predictive control on a true plant: plan some steps ahead, apply the first, and plan again.

Each plan ends on the cost that LQR would still pay on the linearisation, and expects no
disturbance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from graphlqr.design.trajectories import Effort, Plan, TrajectoryOptimiser
from graphlqr.plants.plant import External
from graphlqr.systems.riccati import solved, stabilising_optimum
from graphlqr.systems.system import System

_FROM_THE_LAST = Effort(updates=4, rounds=30, tolerance=1e-4)


class RecedingHorizon:
    def __init__(self, system: System, lookahead: int) -> None:
        self.system, self.lookahead = system, lookahead

    @cached_property
    def _optimiser(self) -> TrajectoryOptimiser:
        quiet = self.system.noise_free().changed(scenarios=None)
        return TrajectoryOptimiser(replace(quiet, final_cost=solved(stabilising_optimum(quiet)).P))

    def policy(self) -> Callable[[np.ndarray], np.ndarray]:
        """For one rollout: from states (batch, states) to inputs, both from the operating point."""
        plan: Plan | None = None
        last: torch.Tensor | None = None

        @torch.inference_mode(False)
        def inputs(x: np.ndarray) -> np.ndarray:
            nonlocal plan, last
            optimiser = self._optimiser
            if last is not None and len(last) != len(x):
                plan = last = None
            cases = optimiser.cases(torch.tensor(x), [External()] * self.lookahead, last)
            if plan is None:
                plan = optimiser.searched(cases)
            else:
                plan = optimiser.improved(cases, plan.shifted(), _FROM_THE_LAST)
            last = optimiser.plant.actuators(optimiser.first_inputs(cases, plan), last)
            return last.numpy()

        return inputs
