"""The yardstick on a true plant: for each test run, the best centralised inputs that are found.

It is a local optimum, and no lower bound. Every figure is that of a plain simulation of those
inputs.
"""

import numpy as np
import torch

from graphlqr.design.trajectories import Effort, TrajectoryOptimiser
from graphlqr.loop.runs import Runs
from graphlqr.systems.system import System
from graphlqr.threads import parallel_map

_TOGETHER = 100
"""The runs that are optimised side by side. No result depends on the number of threads."""


class BestRuns:
    """From flat states, under ``noise`` from ``draw_noise``.

    Attributes:
        runs: What the search finds by itself. It is the same for every controller.
    """

    def __init__(self, system: System, states: np.ndarray, horizon: int, noise: np.ndarray) -> None:
        with torch.inference_mode(False):
            self.optimiser = optimiser = TrajectoryOptimiser(system)
            externals = optimiser.plant.noise(torch.from_numpy(noise), horizon - 1)
            self.cases = optimiser.cases(torch.tensor(states), list(externals))
        self.runs = self._searched(np.arange(len(states)))

    def _searched(self, chosen: np.ndarray, start: Runs | None = None) -> Runs:
        def search(some: np.ndarray) -> Runs:
            cases = self.cases.of_runs(some)
            if start is None:
                plan = self.optimiser.searched(cases)
            else:
                plan = self.optimiser.from_runs(cases, start.x[some], start.u[some])
                plan = self.optimiser.improved(cases, plan, Effort())
            return Runs.of(self.optimiser.plant, *self.optimiser.applied(cases, plan))

        parts = parallel_map(search, np.array_split(chosen, -(-len(chosen) // _TOGETHER)))
        return Runs(*map(np.concatenate, zip(*parts, strict=True)))

    def beside(self, *rivals: Runs) -> Runs:
        """Where a rival did better on a run, the search starts again from that rival's inputs."""
        best = self.runs
        for rival in rivals:
            best = _better_of(best, rival)
        # A rival that wins only by the room that the search leaves to a bound has no more to give.
        gains = (best.costs < self.runs.costs - 1e-3 * np.abs(best.costs)) & np.isfinite(best.costs)
        beaten = np.flatnonzero(gains | (self.runs.broken & ~best.broken))
        if not len(beaten):
            return best
        again = self._searched(beaten, best)
        found = _better_of(Runs(*(part[beaten] for part in best)), again)
        for part, own in zip(best, found, strict=True):
            part[beaten] = own
        return best


def _better_of(first: Runs, second: Runs) -> Runs:
    """Run by run: one that keeps the bounds, and of two that do, the cheaper."""
    is_better = ~second.broken & (first.broken | (second.costs < first.costs))
    is_better |= np.isinf(first.costs)
    return Runs(*(np.where(is_better, b.T, a.T).T for a, b in zip(first, second, strict=True)))
