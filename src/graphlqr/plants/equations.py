"""A plant from its own equations, on states that count from the operating point.

A period of ``ẋ = f(x, u, d)`` is a few substeps of the classical Runge-Kutta method, with ``u`` and
``d`` held. For a stiff plant, write ``f = L x + N(x)``. The exponential method of Cox and Matthews
(2002) integrates ``L x`` exactly, and only ``N`` limits its substep ``h``:

    a = E½ x + Q N(x),    b = E½ x + Q N(a),    c = E½ a + Q (2 N(b) − N(x)),
    x⁺ = E x + F₁ N(x) + 2 F₂ (N(a) + N(b)) + F₃ N(c).

``E = exp(h L)`` and ``E½ = exp(h L / 2)``. With ``φ_k(z) = Σ_j zʲ / (j + k)!`` at ``h L``, the rest
are ``F₁ = h (φ₁ − 3 φ₂ + 4 φ₃)``, ``F₂ = h (φ₂ − 2 φ₃)``, ``F₃ = h (4 φ₃ − φ₂)`` and
``Q = (h / 2) φ₁(h L / 2)``. For ``L = 0`` the two methods are the same.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from graphlqr.numerics.operator import Operator
from graphlqr.plants.dynamics import Dynamics
from graphlqr.programs.evaluation import evaluate
from graphlqr.systems.system import System

Rate = Callable[[Tensor], Tensor]


class NonlinearDynamics(Dynamics):
    x_rest: Tensor
    u_rest: Tensor
    y_rest: Tensor

    def __init__(self, system: System) -> None:
        super().__init__()
        assert system.equations is not None
        self.equations = equations = system.equations
        for name, values in zip(("x_rest", "u_rest", "y_rest"), system.rest, strict=True):
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.C = None if system.C is None else Operator(system.C)
        h = (system.period or 1.0) / max(1, equations.substeps)
        is_stiff = equations.stiff_part is not None
        self.substep = _Exponential(equations.stiff_part, h) if is_stiff else _RungeKutta(h)

    def f(self, x: Tensor, u: Tensor, d: Tensor | None = None) -> Tensor:
        """The user's own function."""
        if d is None:
            d = x.new_zeros(*x.shape[:-1], self.equations.f.arguments["d"])
        return evaluate(self.equations.f, {"x": x + self.x_rest, "u": u + self.u_rest, "d": d}, {})

    def step(self, x: Tensor, u: Tensor, d: Tensor | None = None) -> Tensor:
        if not self.equations.substeps:
            return self.f(x, u, d) - self.x_rest
        for _ in range(self.equations.substeps):
            x = self.substep(lambda state: self.f(state, u, d), x)
        return x

    def measure(self, x: Tensor) -> Tensor:
        if self.equations.measurement is not None:
            return evaluate(self.equations.measurement, {"x": x + self.x_rest}, {}) - self.y_rest
        return x if self.C is None else self.C(x)


class _RungeKutta(nn.Module):
    def __init__(self, h: float) -> None:
        super().__init__()
        self.h = h

    def forward(self, rate: Rate, x: Tensor) -> Tensor:
        first = rate(x)
        second = rate(x + self.h / 2 * first)
        third = rate(x + self.h / 2 * second)
        fourth = rate(x + self.h * third)
        return x + self.h / 6 * (first + 2 * (second + third) + fourth)


class _Exponential(nn.Module):
    def __init__(self, L: np.ndarray | None, h: float) -> None:
        super().__init__()
        assert L is not None
        (E, phi1, phi2, phi3), (half, half_phi1, *_) = _phis(h * L), _phis(h / 2 * L)
        self.L, self.E, self.E_half = Operator(L), Operator(E), Operator(half)
        self.Q = Operator(h / 2 * half_phi1)
        self.F1 = Operator(h * (phi1 - 3 * phi2 + 4 * phi3))
        self.F2, self.F3 = Operator(h * (phi2 - 2 * phi3)), Operator(h * (4 * phi3 - phi2))

    def forward(self, rate: Rate, x: Tensor) -> Tensor:
        def N(state: Tensor) -> Tensor:
            return rate(state) - self.L(state)

        at_x, halfway = N(x), self.E_half(x)
        a = halfway + self.Q(at_x)
        at_a = N(a)
        at_b = N(halfway + self.Q(at_a))
        at_c = N(self.E_half(a) + self.Q(2 * at_b - at_x))
        following: Tensor = self.E(x) + self.F1(at_x) + 2 * self.F2(at_a + at_b) + self.F3(at_c)
        return following


def _phis(matrix: np.ndarray) -> list[np.ndarray]:
    """``exp``, ``φ₁``, ``φ₂`` and ``φ₃``: the first block row of one larger exponential."""
    size = len(matrix)
    balanced, (scales, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    larger = np.eye(4 * size, k=size)
    larger[:size, :size] = balanced
    blocks = np.hsplit(scipy.linalg.expm(larger)[:size], 4)
    return [block * scales[:, None] / scales for block in blocks]


@torch.enable_grad()
def jacobians(function: Callable[..., Tensor], *points: Tensor) -> list[np.ndarray]:
    """The values at points (count, size), and then the Jacobians (count, results, size) in each."""
    values = function(*points).detach()
    # A copy of each point for each result lets one backward pass give all rows.
    copies = [each[:, None].repeat(1, values.shape[1], 1).requires_grad_() for each in points]
    total = function(*copies).diagonal(dim1=1, dim2=2).sum() + 0 * copies[0].sum()
    rows = torch.autograd.grad(total, copies, materialize_grads=True)
    return [each.numpy() for each in (values, *rows)]
