"""Whole trajectories, with what they cost and how far they keep their bounds."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.loop.trajectory import Simulation
from graphlqr.plants.plant import Plant


class Runs(NamedTuple):
    """States and inputs count from the operating point."""

    x: np.ndarray
    """(runs, steps, states)"""
    u: np.ndarray
    """(runs, steps − 1, inputs)"""
    costs: np.ndarray
    """(runs,), infinite for one that left the floats."""
    excess: np.ndarray
    """(runs, bounds): how far each bound was broken at worst, in its own unit, or else zero."""

    @classmethod
    @torch.no_grad()
    def of(cls, plant: Plant, x: Tensor, u: Tensor) -> "Runs":
        costs, excess = plant.trajectory_cost(x, u), -plant.bounds.margins(x, u)
        costs = torch.where(x.isfinite().flatten(1).all(1), costs, np.inf)
        costs, excess = (each.nan_to_num(np.inf, np.inf, -np.inf) for each in (costs, excess))
        return cls(x.numpy(), u.numpy(), costs.numpy(), excess.amax(1).clamp(min=0).numpy())

    @property
    def broken(self) -> np.ndarray:
        """For each run, whether it broke any bound."""
        return np.asarray(self.excess.any(axis=1))

    @property
    def simulation(self) -> Simulation:
        with np.errstate(over="ignore", invalid="ignore"):
            return Simulation(self.costs, np.linalg.norm(self.x, axis=2).T)
