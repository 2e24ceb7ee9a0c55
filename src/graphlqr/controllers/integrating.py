"""A controller with integral action.

Each node sums the quantities that it holds at a set point, ``q⁺ = q + H y``, and the law reads
``q`` as further measurements. A sum stops while it would push an input of its own node further past
a limit, which is conditional integration (Åström and Hägglund 2006, section 3.5).
"""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law
from graphlqr.controllers.wrapper import Wrapper, innermost
from graphlqr.laws.wiring import Wiring
from graphlqr.numerics.operator import small_dense_operator
from graphlqr.systems.integrators import holders, integration
from graphlqr.systems.layout import slots_for
from graphlqr.systems.system import System


class Integrating(Wrapper):
    """The memory begins with the sums. ``inner`` was made for ``with_integrators(system)``."""

    pushes: Tensor
    bounds: Tensor | None

    def __init__(self, inner: Controller, system: System) -> None:
        super().__init__(inner, system)
        self.includes = {"integrators": len(integration(system))}
        self.summing, self.holders = integration(system), holders(system)
        self.sums = Wiring(slots_for(self.holders, np.zeros(system.nodes, int)))
        self.added_memory = self.sums.shape[1]
        self.errors = small_dense_operator(sp.csr_array(self.summing))
        self._hold(inner)
        bounds = None if system.bounds is None else torch.tensor(system.bounds)
        self.register_buffer("bounds", bounds, persistent=False)
        own = torch.from_numpy(self.holders[:, None] == system.input_owners)
        self.register_buffer("pushes", self._directions(system.outputs) * own, persistent=False)

    @torch.no_grad()
    def _directions(self, outputs: int) -> Tensor:
        """The way that each sum moves each input, (sums, inputs), over some steps of it alone."""
        probe = 1e-3 * torch.eye(outputs + len(self.holders), dtype=torch.float64)[outputs:]
        signals = torch.cat([probe, -probe])
        core = innermost(self)
        law, memory = core.flat_law(), core.first_memory(signals)
        total = torch.zeros(())
        for _ in range(20 if core.memory_size else 1):
            u, memory = law(signals, memory)
            total = total + u
        up, down = total.chunk(2)
        return (up - down).sign()

    def law(self) -> Law:
        law = self.inner.flat_law()

        def step(x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            y, (sums, own) = self.state_wiring.collect(x), self.unfolded(memory, deep=False)
            u, own = law(torch.cat([y, sums], dim=1), own)
            change = self.errors(y)
            if self.bounds is not None:
                beyond = (u > self.bounds[1]).to(u) - (u < self.bounds[0]).to(u)
                winds_up = change * (beyond @ self.pushes.T) > 0
                change = change.masked_fill(winds_up, 0.0)
            memory = torch.cat([self.sums.spread(sums + change), own], dim=-1)
            return self.input_wiring.spread(u), memory

        return step

    def unfolded(self, memory: Tensor, deep: bool = True) -> tuple[Tensor, Tensor]:
        sums = self.sums.collect(memory[..., : self.added_memory])
        rest = memory[..., self.added_memory :]
        if not deep:
            return sums, rest
        delay_states, rest = self.inner.unfolded(rest)
        return torch.cat([sums, delay_states], dim=1), rest
