"""A controller as a NumPy function."""

import numpy as np
import torch

from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.systems.system import flat_states


class Policy:
    """A controller with memory or time-varying gains advances one step per call."""

    def __init__(self, controller: Controller, limit: float | np.ndarray | None = None) -> None:
        self.controller, self.limit = controller, limit
        self.memory: torch.Tensor | None = None
        with torch.no_grad():
            self.law = controller.flat_law()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(batch, states) → (batch, inputs), in the user's order and units.

        Where all nodes are of one size, also (batch, N, F) → (batch, N, G).
        """
        controller, values = self.controller, np.array(x, dtype=float)
        layout = controller.compact_layout
        state = torch.from_numpy(flat_states(values, layout))
        if self.memory is None or not controller.memory_size:
            self.memory = controller.initial_memory(controller.state_wiring.spread(state))
        if len(self.memory) != len(state):
            raise GraphlqrError(
                f"this policy remembers a batch of {len(self.memory)}, not {len(state)}; "
                "take a fresh one"
            )
        with torch.no_grad():
            demand, self.memory = self.law(state, self.memory)
        u = demand.numpy() if self.limit is None else demand.numpy().clip(-self.limit, self.limit)
        return layout.u.spread(u) if values.ndim == 3 else u
