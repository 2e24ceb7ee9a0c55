"""The cost of a trajectory: ``Σ_t (xᵀQx + 2 xᵀN u + uᵀRu)``, and a weight on its last state.

A user's own function of the whole trajectory may take its place.
"""

import torch
from torch import Tensor, nn

from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import Matrix, identity_multiple
from graphlqr.numerics.operator import Operator
from graphlqr.programs.evaluation import evaluate
from graphlqr.systems.system import System


class QuadraticCost(nn.Module):
    def __init__(self, system: System) -> None:
        super().__init__()
        self.Q, self.R = _unless_identity(system.Q), _unless_identity(system.R)
        self.N = None if system.cross_weight is None else Operator(system.cross_weight)
        self.final = _unless_identity(system.Q if system.final_cost is None else system.final_cost)

    def forward(self, x: Tensor, u: Tensor | None) -> Tensor:
        """One stage's cost, (batch,). The last state has no input."""
        if u is None:
            return _quadratic(self.final, x)
        cost = _quadratic(self.Q, x) + _quadratic(self.R, u)
        if self.N is not None:
            cost = cost + 2 * (x * self.N(u)).sum(-1)
        return cost


class TrajectoryCost(nn.Module):
    def __init__(self, system: System, stage_cost: QuadraticCost) -> None:
        super().__init__()
        self.stage_cost, self.own, self.steps = stage_cost, system.own_cost, system.own_horizon
        self.rest = system.rest

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """States (batch, steps, states) and inputs (batch, steps − 1, inputs) → (batch,)."""
        if self.own is None:
            costs: Tensor = self.stage_cost(x[:, :-1], u).sum(1) + self.stage_cost(x[:, -1], None)
            return costs
        if x.shape[1] != self.steps:
            raise GraphlqrError(
                f"this system's own cost takes trajectories of {self.steps} states, not "
                f"{x.shape[1]}: give horizon={self.steps}, or give cost again"
            )
        x, u = x + torch.as_tensor(self.rest.x).to(x), u + torch.as_tensor(self.rest.u).to(u)
        return evaluate(self.own, {"x": x.flatten(1), "u": u.flatten(1)}, {})[:, 0]


def _unless_identity(weight: Matrix) -> Operator | None:
    return None if identity_multiple(weight) == 1 else Operator(weight)


def _quadratic(weight: Operator | None, signal: Tensor) -> Tensor:
    return (signal * (signal if weight is None else weight(signal))).sum(-1)
