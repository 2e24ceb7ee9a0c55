"""The exact expected cost of a static linear gain over a finite horizon, as a torch module.

With ``L = A + B K`` and the stage weight ``W = Q + N K + KᵀNᵀ + KᵀR K``, each step back in time
turns the cost-to-go ``P`` into ``W + LᵀP L``. The cost is ``tr(P Σ)`` for initial states of second
moment ``Σ``.
"""

import torch
from torch import Tensor, nn

from graphlqr.numerics.linalg import dense
from graphlqr.numerics.stage_cost import weight_under_gain
from graphlqr.systems.riccati import dense_problem
from graphlqr.systems.states import second_moment
from graphlqr.systems.system import System


class ExpectedCost(nn.Module):
    """``tr(P Σ)`` for ``u = K x``, summed by repeated squaring in O(log horizon) products."""

    A: Tensor
    B: Tensor
    Q: Tensor
    R: Tensor
    N: Tensor | None
    moment: Tensor
    final: Tensor

    def __init__(self, system: System) -> None:
        super().__init__()
        final = dense(system.Q if system.final_cost is None else system.final_cost)
        matrices = (*dense_problem(system, "the exact expected cost"), second_moment(system), final)
        for name, matrix in zip(("A", "B", "Q", "R", "moment", "final"), matrices, strict=True):
            self.register_buffer(name, torch.tensor(matrix), persistent=False)
        N = system.dense_cross_weight()
        self.register_buffer("N", None if N is None else torch.tensor(N), persistent=False)

    def forward(self, gain: Tensor, horizon: int) -> Tensor:
        # ``power`` and ``block`` are the loop and the cost of 2^k steps; bit k prepends them.
        power, block = self.A + self.B @ gain, weight_under_gain(self.Q, self.R, self.N, gain)
        to_go, steps = self.final, horizon - 1
        while True:
            if steps & 1:
                to_go = block + power.T @ to_go @ power
            steps >>= 1
            if not steps:
                return (to_go * self.moment).sum()
            block, power = block + power.T @ block @ power, power @ power
