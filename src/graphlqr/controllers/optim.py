"""The centralised optimum."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, Timing, designed
from graphlqr.systems.riccati import (
    finite_horizon_gains,
    long_run_optimum,
    require_riccati_size,
    solved,
)
from graphlqr.systems.system import System


class Optim(Controller):
    """``u(t) = K(t) x(t)`` with the finite-horizon Riccati gains, or the stationary gain.

    The memory counts the steps. Past the horizon the controller holds the first gain, which is
    the one nearest the stationary gain.
    """

    supports = ANY_NODES

    def __init__(self, system: System, stationary: bool | None = None) -> None:
        super().__init__(system)
        require_riccati_size(system, "controller=optim")
        self.gains = designed()
        self.is_linear = bool(stationary)
        self.memory_size = 0 if stationary else 1

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        return {"stationary": timing.endless}, None

    def design(self, system: System, horizon: int) -> None:
        if self.is_linear:
            self.gains.data = torch.tensor(solved(long_run_optimum(system)).K)[None]
        else:
            self.gains.data = torch.from_numpy(finite_horizon_gains(system, horizon))

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        gain = self.gains[0]
        if self.memory_size:
            time = memory[:1, 0, 0].long()
            gain = self.gains.index_select(0, time * (time < len(self.gains)))[0]
        return self.input_wiring.spread(self.state_wiring.collect(x) @ gain.T), memory + 1

    def steady(self) -> Controller:
        if self.is_linear:
            return self
        held = copy.copy(self)
        held.is_linear, held.memory_size = True, 0
        return held
