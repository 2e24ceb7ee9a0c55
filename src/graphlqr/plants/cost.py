"""The cost of a trajectory: ``Σ_t (xᵀQx + 2 xᵀN u + uᵀRu)``, and a weight on its last state."""

from torch import Tensor, nn

from graphlqr.numerics.linalg import Matrix, identity_multiple
from graphlqr.numerics.operator import Operator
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


def _unless_identity(weight: Matrix) -> Operator | None:
    return None if identity_multiple(weight) == 1 else Operator(weight)


def _quadratic(weight: Operator | None, signal: Tensor) -> Tensor:
    return (signal * (signal if weight is None else weight(signal))).sum(-1)
