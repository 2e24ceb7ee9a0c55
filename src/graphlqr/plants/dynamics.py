"""How a plant moves and what its sensors give:

    x⁺ = f(x, u, d),    y = h(x).

Everything that simulates a plant in torch goes through ``Dynamics``. Whatever its kind, a system's
``A``, ``B`` and ``C`` are its linearisation at the origin, which designs and margins read.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from graphlqr.numerics.operator import Operator
from graphlqr.systems.system import System


class Dynamics(nn.Module, ABC):
    """On flat signals with a leading batch axis, in the system's own order and units."""

    @abstractmethod
    def step(self, x: Tensor, u: Tensor, d: Tensor | None = None) -> Tensor:
        """The next state. ``d`` is the disturbance, if there is one."""

    @abstractmethod
    def measure(self, x: Tensor) -> Tensor:
        """The measurements, without their noise."""


class LinearDynamics(Dynamics):
    """``x⁺ = A x + B u + D d`` and ``y = C x``."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.A, self.B = Operator(system.A), Operator(system.B)
        self.C = None if system.C is None else Operator(system.C)
        self.D = None if system.disturbance is None else Operator(system.disturbance)

    def step(self, x: Tensor, u: Tensor, d: Tensor | None = None) -> Tensor:
        following = self.undisturbed(x, u)
        return following if d is None or self.D is None else following + self.D(d)

    def undisturbed(self, x: Tensor, u: Tensor) -> Tensor:
        return self.A(x) + self.B(u)

    def measure(self, x: Tensor) -> Tensor:
        return x if self.C is None else self.C(x)


class FactorisedDynamics(LinearDynamics):
    """The same where ``[A B]`` is a series of sparse solves, which one pass applies to both."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        assert system.circuit is not None
        self.both = Operator(system.circuit.block(0, system.circuit.inputs))

    def undisturbed(self, x: Tensor, u: Tensor) -> Tensor:
        return self.both(torch.cat([x, u], dim=-1))
