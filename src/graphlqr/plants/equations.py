"""A plant from its own equations, on states that count from the operating point.

A period of ``ẋ = f(x, u, d)`` is a few substeps of the classical Runge-Kutta method, with ``u`` and
``d`` held. For a stiff plant, write ``f = L x + N(x)``. The exponential method of Cox and Matthews
(2002) integrates ``L x`` exactly, and only ``N`` limits its substep ``h``:

    a = E½ x + Q N(x),    b = E½ x + Q N(a),    c = E½ a + Q (2 N(b) − N(x)),
    x⁺ = E x + F₁ N(x) + 2 F₂ (N(a) + N(b)) + F₃ N(c).

``E = exp(h L)`` and ``E½ = exp(h L / 2)``. With ``φ_k(z) = Σ_j zʲ / (j + k)!`` at ``h L``, the rest
are ``F₁ = h (φ₁ − 3 φ₂ + 4 φ₃)``, ``F₂ = h (φ₂ − 2 φ₃)``, ``F₃ = h (4 φ₃ − φ₂)`` and
``Q = (h / 2) φ₁(h L / 2)``. For ``L = 0`` the two methods are the same.

Training and proofs take a fixed number of substeps. Every reported simulation also checks each
period against twice as many, and takes more where a run needs them.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from graphlqr.numerics.operator import Operator
from graphlqr.plants.dynamics import Dynamics
from graphlqr.programs.evaluation import Arithmetic, evaluate
from graphlqr.programs.functions import KINKED
from graphlqr.systems.sizes import typical_frame
from graphlqr.systems.system import SUBSTEP_LIMIT, System

Rate = Callable[[Tensor], Tensor]
_LOST = 1e4
"""A state of so many typical sizes has diverged, and is worth no further substeps."""


class NonlinearDynamics(Dynamics):
    x_rest: Tensor
    u_rest: Tensor
    y_rest: Tensor

    def __init__(self, system: System, fixed_substeps: bool = False) -> None:
        """``fixed_substeps`` leaves out the check of each period, which cannot be traced."""
        super().__init__()
        assert system.equations is not None
        self.equations, self.period = system.equations, system.period or 1.0
        for name, values in zip(("x_rest", "u_rest", "y_rest"), system.rest, strict=True):
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.C = None if system.C is None else Operator(system.C)
        self.sizes = None if fixed_substeps else torch.tensor(typical_frame(system).x.sizes)
        self.methods = nn.ModuleDict()
        self._method(max(1, self.equations.substeps))

    def _method(self, substeps: int) -> nn.Module:
        if str(substeps) not in self.methods:
            h, L = self.period / substeps, self.equations.stiff_part
            with torch.inference_mode(False):
                self.methods[str(substeps)] = _RungeKutta(h) if L is None else _Exponential(L, h)
        return self.methods[str(substeps)].to(self.x_rest)

    def f(self, x: Tensor, u: Tensor, d: Tensor | None = None) -> Tensor:
        """The user's own function."""
        if d is None:
            d = x.new_zeros(*x.shape[:-1], self.equations.f.arguments["d"])
        return evaluate(self.equations.f, {"x": x + self.x_rest, "u": u + self.u_rest, "d": d}, {})

    def step(self, x: Tensor, u: Tensor, d: Tensor | None = None) -> Tensor:
        if not self.equations.substeps:
            return self.f(x, u, d) - self.x_rest
        found = self._integrated(self.equations.substeps, x, u, d)
        return found if self.sizes is None else self._checked(found, x, u, d)

    def _integrated(self, substeps: int, x: Tensor, u: Tensor, d: Tensor | None) -> Tensor:
        method = self._method(substeps)
        for _ in range(substeps):
            x = method(lambda state: self.f(state, u, d), x)
        return x

    def _checked(self, found: Tensor, x: Tensor, u: Tensor, d: Tensor | None) -> Tensor:
        """Double the substeps of each run until that changes its result by under the tolerance."""
        assert self.sizes is not None
        substeps, sizes = self.equations.substeps, self.sizes.to(x)
        is_sound = (x.abs() < _LOST * sizes).all(1) & u.isfinite().all(1)
        runs, d = is_sound.nonzero()[:, 0], None if d is None else d.expand(len(x), -1)
        while len(runs) and substeps <= SUBSTEP_LIMIT:
            substeps *= 2
            finer = self._integrated(substeps, x[runs], u[runs], None if d is None else d[runs])
            errors = (finer - found[runs]).abs() / torch.maximum(sizes, finer.abs())
            is_off = ~(errors.amax(1) <= self.equations.tolerance)
            runs = runs[is_off]
            found = found.index_put((runs,), finer[is_off])
        return found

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
    def __init__(self, L: np.ndarray, h: float) -> None:
        super().__init__()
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


class _KinkFinder(Arithmetic):
    """Notes whether any operation is applied where it has no derivative."""

    has_met_one = False

    def apply(self, name: str, operands: list[Tensor], varies: list[bool]) -> Tensor:
        if name in KINKED:
            first, second = operands if len(operands) == 2 else (operands[0], 0.0)
            self.has_met_one |= bool(((first - second).abs() <= 1e-9 * first.abs()).any())
        return super().apply(name, operands, varies)


def is_smooth_at_rest(system: System) -> bool:
    """Whether the plant and its sensors are differentiable round the operating point."""
    if (own := system.equations) is None:
        return True
    point = {"x": system.rest.x, "u": system.rest.u, "d": np.zeros(own.f.arguments["d"])}
    arguments, finder = {k: torch.tensor(value[None]) for k, value in point.items()}, _KinkFinder()
    for program in filter(None, (own.f, own.measurement)):
        evaluate(program, arguments, {}, finder)
    return not finder.has_met_one
