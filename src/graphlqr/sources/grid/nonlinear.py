"""The swing equations with their sines, about a grid in which no power flows at rest:

    M θ̈_i + D θ̇_i + Σ_j K_ij sin(θ_i − θ_j) = power_i.

``K_ij = −L_ij`` couples the machines, so the linearisation is the linear model.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.sources.grid.step import Swing
from graphlqr.sources.nonlinear import from_function
from graphlqr.systems.system import System
from graphlqr.systems.timescale import PAPER_HORIZON


def nonlinear_grid(swing: Swing, **keywords: Any) -> System:
    machines = len(swing.mass)
    laplacian = swing.network.power(np.eye(machines))
    coupling = torch.tensor(np.diag(laplacian.diagonal()) - laplacian)
    mass, damping, power_unit = map(torch.tensor, (swing.mass, swing.damping, swing.power_unit))

    def f(x: Tensor, u: Tensor) -> Tensor:
        angle, speed = swing.angle_unit * x[..., 0::2], x[..., 1::2]
        sine, cosine = angle.sin(), angle.cos()
        sent = sine * (cosine @ coupling.T) - cosine * (sine @ coupling.T)
        acceleration = (power_unit * u - damping * speed - sent) / mass
        return torch.stack([speed / swing.angle_unit, acceleration], dim=-1).flatten(-2)

    x_rest, u_rest = np.zeros(2 * machines), np.zeros(machines)
    system = from_function(f, x_rest, u_rest, state_sizes=1, input_sizes=1, **keywords)
    return replace(system, span=PAPER_HORIZON)
