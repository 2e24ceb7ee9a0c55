"""A controller as a NumPy function."""

import numpy as np
import torch

from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.systems.system import require_states


class Policy:
    """A controller with memory or time-varying gains advances one step per call."""

    def __init__(self, controller: Controller, limit: float | None = None) -> None:
        self.controller, self.limit = controller, limit
        self.memory: torch.Tensor | None = None
        with torch.no_grad():
            self.law = controller.law()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        state = torch.from_numpy(np.array(x, dtype=float))
        require_states(tuple(state.shape), self.controller.nodes, self.controller.states)
        if self.memory is None or not self.controller.memory_size:
            self.memory = self.controller.initial_memory(state)
        if len(self.memory) != len(state):
            raise GraphlqrError(
                f"this policy remembers a batch of {len(self.memory)}, not {len(state)}; "
                "take a fresh one"
            )
        with torch.no_grad():
            u, self.memory = self.law(state, self.memory)
        return (u if self.limit is None else u.clamp(-self.limit, self.limit)).numpy()
