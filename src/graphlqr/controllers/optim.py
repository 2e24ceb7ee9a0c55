"""The centralised optimum."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from graphlqr.controllers.base import ANY_NODES, Controller, Law, Timing, designed
from graphlqr.controllers.forms import is_altered
from graphlqr.errors import GraphlqrError
from graphlqr.systems.features import Feature
from graphlqr.systems.observer import needs_estimator, optimal_estimator
from graphlqr.systems.riccati import (
    finite_horizon_gains,
    long_run_optimum,
    require_riccati_size,
    solved,
)
from graphlqr.systems.standard import Frame, outward
from graphlqr.systems.system import System


class Optim(Controller):
    """``u(t) = K(t) x(t)`` with the finite-horizon Riccati gains, or the stationary gain.

    With ``estimator`` it is LQG: ``x`` is a Kalman filter's estimate, which the nodes' memory
    holds between them. The last number of the memory counts the steps. Past the horizon the
    controller holds its first gain and its last filter, which are nearest the stationary ones.
    """

    supports = ANY_NODES | {Feature.SENSORS}

    def __init__(
        self, system: System, stationary: bool | None = None, estimator: bool | None = None
    ) -> None:
        super().__init__(system)
        require_riccati_size(system, "controller=optim")
        self.gains, self.is_linear = designed(), bool(stationary)
        must = system.C is not None or system.actuator_delay is not None
        if estimator is False and system.C is not None:
            raise GraphlqrError("controller=optim needs controller.estimator=true with sensors (C)")
        self.estimates = must if estimator is None else estimator
        if self.estimates:
            self.filters, self.A, self.B, self.C = (designed() for _ in range(4))
        self._size_memory()

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        sensed = system.changed(measurement_noise=None) if timing.paper else system
        return {"stationary": timing.endless, "estimator": needs_estimator(sensed)}, None

    def _size_memory(self) -> None:
        estimate = -(-len(self.A) // self.nodes) if self.estimates else 0
        self.memory_size = estimate + (not self.is_linear)

    def design(self, system: System, horizon: int) -> None:
        if self.estimates:
            found = optimal_estimator(system, None if self.is_linear else horizon)
            A, B, C, K, L = solved(found)
            weights = {"A": A, "B": B, "C": C, "gains": K, "filters": L}
        elif self.is_linear:
            weights = {"gains": solved(long_run_optimum(system)).K[None]}
        else:
            weights = {"gains": finite_horizon_gains(system, horizon)}
        self.load_weights(weights)

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        for weight in self.parameters():
            weight.data = weight.data.new_zeros(0)
        super().load_weights(weights)
        self._size_memory()

    def law(self) -> Law:
        """The stationary gain on the whole state needs none of the bookkeeping of ``step``."""
        if not self.is_linear or self.estimates or is_altered(self):
            return self.step
        gain, collect, spread = self.gains[0].T, self.state_wiring.collect, self.input_wiring.spread
        return lambda x, memory: (spread(collect(x) @ gain), memory)

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        z, gain, time = self.state_wiring.collect(x), self.gains[0], None
        if self.is_linear:
            kept, clock = memory, memory[..., :0]
        else:
            kept, clock = memory[..., :-1], memory[..., -1:]
            time = clock[:1, 0, 0].long()
            gain = self.gains.index_select(0, time * (time < len(self.gains)))[0]
        if self.estimates:
            L = self.filters[-1]
            if time is not None:
                L = self.filters.index_select(0, time.clamp(max=len(self.filters) - 1))[0]
            prior = kept.flatten(1)[:, : len(self.A)]
            z = prior + (z - prior @ self.C.T) @ L.T
        u = z @ gain.T
        if self.estimates:
            spare = self.nodes * kept.shape[-1] - len(self.A)
            kept = pad(z @ self.A.T + u @ self.B.T, (0, spare)).unflatten(1, kept.shape[1:])
        return self.input_wiring.spread(u), torch.cat([kept, clock + 1], dim=-1)

    def parameter_count(self) -> int:
        return self.gains.numel() + (self.filters.numel() if self.estimates else 0)

    def scheduled_gains(self) -> Tensor | None:
        return None if self.is_linear or self.estimates else self.gains

    def in_user_units(
        self, weights: Mapping[str, np.ndarray], frame: Frame
    ) -> dict[str, np.ndarray]:
        """The gains act on the state, or on LQG's estimate of it."""
        x, u, y = frame.x, frame.u, frame.y
        axes = {"gains": (u, x), "filters": (x, y), "A": (x, x), "B": (x, u), "C": (y, x)}
        converted = {}
        for name, values in weights.items():
            if values.ndim == 3:  # One matrix for each step.
                converted[name] = np.stack([outward(matrix, *axes[name]) for matrix in values])
            else:
                converted[name] = outward(values, *axes[name])
        return converted

    def steady(self) -> Controller:
        if self.is_linear:
            return self
        held = copy.copy(self)
        held.is_linear = True
        held._size_memory()
        return held
