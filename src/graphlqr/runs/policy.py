"""A controller as a NumPy function."""

from typing import Any

import numpy as np
import torch

from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.loop.feedforward import feedforward_of, known_signals
from graphlqr.plants.plant import Actuators
from graphlqr.systems.integrators import ramped, set_point
from graphlqr.systems.system import System, flat_states


class Policy:
    """With memory, time-varying gains, a rate limit or ramps, it advances one step per call."""

    def __init__(
        self, controller: Controller, limit: float | None = None, system: System | None = None
    ) -> None:
        """The ``system``, if one is given, has the limits, the operating point and set points."""
        self.controller, self.system = controller, system
        self.actuators = Actuators(system, limit)
        self.memory: torch.Tensor | None = None
        self.last: torch.Tensor | None = None
        self.u_rest = np.zeros(1) if system is None else system.rest.u
        self.y_rest = np.zeros(1) if system is None else system.rest.y
        self.reference: np.ndarray | None = None
        """The set points that act now, which may be on a ramp."""
        self.feedforward = None if system is None else feedforward_of(controller, system)
        with torch.no_grad():
            self.law = controller.flat_law()

    @property
    def bounds(self) -> np.ndarray | None:
        """The least and the greatest inputs."""
        return (
            None if self.actuators.bounds is None else self.actuators.bounds.numpy() + self.u_rest
        )

    def __call__(self, x: np.ndarray, reference: Any = None, disturbance: Any = None) -> np.ndarray:
        """(batch, measurements) → (batch, inputs), in the user's order and units.

        Where all nodes are of one size, also (batch, N, F) → (batch, N, G).
        ``reference`` has a set point for each quantity in ``plant.integrate``. ``disturbance`` has
        a value for each of the system's disturbances, of which ``plant.feedforward`` uses some.
        """
        controller, values = self.controller, np.array(x, dtype=float)
        layout = controller.compact_layout
        y = flat_states(values, layout) - self.y_rest
        system, targets = self.system, None
        if system is not None and system.reference_rate is not None:
            reference = self.reference = ramped(system, reference, self.reference)
        state = torch.from_numpy(y - set_point(system, reference))
        if disturbance is not None and (system is None or system.feedforward is None):
            raise GraphlqrError("a measured disturbance needs plant.feedforward")
        if system is not None and self.feedforward is not None:
            known = known_signals(system, reference, disturbance, len(y))
            targets = self.feedforward.targets(torch.from_numpy(known))
        if self.memory is None or not controller.memory_size:
            self.memory = controller.first_memory(state)
        remembered = len(self.memory if self.last is None else self.last)
        if remembered != len(state):
            raise GraphlqrError(
                f"this policy remembers a batch of {remembered}, not {len(state)}; take a fresh one"
            )
        with torch.no_grad():
            demand, self.memory = self.law(state, self.memory, targets)
        applied = self.actuators(demand, self.last)
        if self.actuators.rates is not None:
            self.last = applied
        u = applied.numpy() + self.u_rest
        return layout.u.spread(u) if values.ndim == 3 else u
