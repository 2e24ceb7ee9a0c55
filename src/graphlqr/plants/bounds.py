"""State bounds and constraints in one form: *margins*, which must stay at or above zero.

They are ``x − x_min``, ``x_max − x`` and ``g(x, u)``, each in its own unit.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.plants.equations import jacobians
from graphlqr.programs.evaluation import evaluate
from graphlqr.systems.signals import signals_of
from graphlqr.systems.sizes import typical_frame
from graphlqr.systems.system import System


class Bounds(nn.Module):
    """On states and inputs that count from the operating point."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system, self.constraints = system, system.constraints
        ends = np.zeros((2, 0)) if system.state_range is None else system.state_range
        self.sides, self.states = np.nonzero(np.isfinite(ends))
        self.room = np.abs(ends[self.sides, self.states])

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """(..., states) and (..., inputs) → (..., bounds)."""

        def like_x(values: np.ndarray) -> Tensor:
            return torch.as_tensor(values).to(x)

        bounded = x.index_select(-1, torch.as_tensor(self.states, device=x.device))
        margins = like_x(self.room) + like_x(1 - 2 * self.sides) * bounded
        if self.constraints is None:
            return margins
        rest = self.system.rest
        own = evaluate(self.constraints, {"x": x + like_x(rest.x), "u": u + like_x(rest.u)}, {})
        return torch.cat([margins, own], dim=-1)

    def margins(self, x: Tensor, u: Tensor) -> Tensor:
        """Along trajectories: (batch, steps − 1, bounds), a row for each input.

        A row holds what that input can still change: the state that follows it, or for a constraint
        that reads inputs, the step itself. So a start outside the bounds does not count.
        """
        later = self(x[:, 1:], u)
        if not self.reads_inputs.any():
            return later
        return torch.where(
            torch.as_tensor(self.reads_inputs).to(x.device), self(x[:, :-1], u), later
        )

    @cached_property
    def reads_inputs(self) -> np.ndarray:
        own = np.zeros(0) if self.constraints is None else self.constraints.depends_on("u")
        return np.concatenate([np.zeros(len(self.states), bool), own]).astype(bool)

    @cached_property
    def sizes(self) -> np.ndarray:
        """A scale for each margin: how far typical signals move it, or its room at rest if less."""
        if not len(self.reads_inputs):
            return np.zeros(0)
        frame = typical_frame(self.system)
        rest = [torch.zeros(1, size, dtype=torch.float64) for size in self.system.B.shape]
        with torch.inference_mode(False):
            (room,), (by_state,), (by_input,) = jacobians(self, *rest)
        moved = np.linalg.norm(
            np.hstack([by_state * frame.x.sizes, by_input * frame.u.sizes]), axis=1
        )
        scales = np.where([room > 0, moved > 0], [room, moved], np.inf).min(axis=0)
        return np.where(np.isfinite(scales), scales, 1.0)

    def described(self, bound: int) -> str:
        """As in ``tank 3 level ≤ 18 cm``."""
        if bound >= len(self.states):
            return f"constraint {bound - len(self.states)} (counted from 0)"
        assert self.system.state_range is not None
        side, state = self.sides[bound], self.states[bound]
        signal = signals_of(self.system, "state")[state]
        end = self.system.rest.x[state] + self.system.state_range[side, state]
        return f"{signal.label} {'≥≤'[side]} {end:.6g} {signal.unit}".rstrip()
