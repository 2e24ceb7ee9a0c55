"""A controller with integral action.

Each node sums the quantities that it holds at a set point, ``q⁺ = q + H y``, and the law reads
``q`` as further measurements. A sum stops while it would push any input that it watches further
past its limit, which is conditional integration (Åström and Hägglund 2006, section 3.5).

It watches those of its own node, and any other that it moves at least half as much as the one that
it moves most. So that no two sums can cancel on those and run away together, each also watches one
that is paired with it alone. An input's node sends a *flag*: 1 above the limit, −1 below, else 0.
"""

import warnings

import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from graphlqr.controllers.base import Controller, Law, Targets
from graphlqr.controllers.wrapper import Wrapper, innermost
from graphlqr.errors import GraphlqrWarning
from graphlqr.laws.wiring import Wiring
from graphlqr.numerics.operator import small_dense_operator
from graphlqr.systems.flags import flag_routes
from graphlqr.systems.integrators import holders, integration
from graphlqr.systems.layout import slots_for
from graphlqr.systems.system import System

_MAJOR_SHARE = 0.5
_SOLVER_TOLERANCE = 1e-3
"""How near its limit, in typical sizes, an input that was planned within it counts as there."""


class Integrating(Wrapper):
    """The memory begins with the sums, and then the flags that are on their way.

    ``inner`` was made for ``with_integrators(system)``.

    Attributes:
        pushes: (sums, inputs): the way that each sum moves each input that it watches, and else 0.
        routes: How the flags reach the sums.
    """

    pushes: Tensor
    bounds: Tensor | None

    def __init__(self, inner: Controller, system: System) -> None:
        super().__init__(inner, system)
        self.includes = {"integrators": len(integration(system))}
        self.summing, self.holders = integration(system), holders(system)
        self.errors = small_dense_operator(sp.csr_array(self.summing))
        self._choose_watched(system)
        one_kind = np.zeros(system.nodes, int)
        self.sums = Wiring(slots_for(self.holders, one_kind))
        self.added_memory, self.flags = self.sums.shape[1], None
        bounds = None if system.bounds is None else torch.tensor(system.bounds)
        if bounds is not None:
            if innermost(self).keeps_limits:
                bounds = bounds + _SOLVER_TOLERANCE * torch.tensor([[1.0], [-1.0]])
            owners, self.stops, self.kept_flags = self._flag_history(system)
            if len(owners):
                self.flags = Wiring(slots_for(owners, one_kind))
                self.added_memory += self.flags.shape[1]
        self.register_buffer("bounds", bounds, persistent=False)
        self._hold(inner)

    def _hold(self, inner: Controller) -> None:
        super()._hold(inner)
        if self.messages is not None and "routes" in vars(self):
            self.messages += self.routes.numbers_sent

    def _choose_watched(self, system: System) -> None:
        effects = self._effects(system.outputs)
        is_major = np.abs(effects) >= _MAJOR_SHARE * np.abs(effects).max(axis=1, keepdims=True)
        strengths = np.log(np.abs(np.nan_to_num(effects, posinf=0, neginf=0)) + 1e-300)
        is_major[linear_sum_assignment(strengths, maximize=True)] = True
        is_wanted = (is_major & (effects != 0)) | (self.holders[:, None] == system.input_owners)
        self.routes = flag_routes(system, self.holders, is_wanted, self.hops is None)
        is_watched = self.routes.ages >= 0
        if system.bounds is not None and (is_wanted & ~is_watched).any():
            message = (
                "an integrator can wind up, since no links lead back to it from an input that it "
                "drives; add such a link"
            )
            warnings.warn(message, GraphlqrWarning, stacklevel=2)
        pushes = torch.from_numpy(np.sign(effects) * is_watched)
        self.register_buffer("pushes", pushes, persistent=False)

    @torch.no_grad()
    def _effects(self, outputs: int) -> np.ndarray:
        """How each sum moves each input, (sums, inputs), over some steps of it alone."""
        probe = 1e-3 * torch.eye(outputs + len(self.holders), dtype=torch.float64)[outputs:]
        signals = torch.cat([probe, -probe])
        core = innermost(self)
        law, memory = core.flat_law(), core.first_memory(signals)
        total = torch.zeros(())
        for _ in range(20 if core.memory_size else 1):
            u, memory = law(signals, memory)
            total = total + u
        up, down = total.chunk(2)
        return (up - down).numpy()

    def _flag_history(self, system: System) -> tuple[np.ndarray, torch.nn.Module, torch.nn.Module]:
        """The node of each earlier flag that is kept, and two maps on ``[flags; earlier flags]``.

        One takes which of those are 1 and then which are −1, and counts the flags that keep each
        sum from rising and then from falling. The other gives the earlier flags of the next step.
        """
        ages, count = self.routes.ages, system.B.shape[1]
        entries = [(0, each) for each in range(count)]
        entries += [
            (age, each) for each in range(count) for age in range(1, ages[:, each].max() + 1)
        ]
        place = {entry: index for index, entry in enumerate(entries)}
        pushes = np.zeros((len(ages), len(entries)))
        for held, each in np.argwhere(ages >= 0):
            pushes[held, place[ages[held, each], each]] = float(self.pushes[held, each])
        earlier = entries[count:]
        kept = sp.eye_array(len(entries), format="csr")[[place[a - 1, i] for a, i in earlier]]
        owners = system.input_owners[[each for _, each in earlier]]
        stops = 1.0 * np.block([[pushes > 0, pushes < 0], [pushes < 0, pushes > 0]])
        return owners, small_dense_operator(sp.csr_array(stops)), small_dense_operator(kept)

    def law(self) -> Law:
        law = self.inner.flat_law()

        def step(
            x: Tensor, memory: Tensor, targets: Targets | None = None
        ) -> tuple[Tensor, Tensor]:
            y, (sums, own) = self.state_wiring.collect(x), self.unfolded(memory, deep=False)
            u, own = law(torch.cat([y, sums], dim=1), own, targets)
            change, rest = self.errors(y), [own]
            if self.bounds is not None:
                flags = (u > self.bounds[1]).to(u) - (u < self.bounds[0]).to(u)
                if self.flags is not None:
                    earlier = memory[..., self.sums.shape[1] : self.added_memory]
                    flags = torch.cat([flags, self.flags.collect(earlier)], dim=1)
                    rest.insert(0, self.flags.spread(self.kept_flags(flags)))
                # Comparing whole numbers with ½ leaves a proof room on both sides.
                ends = torch.cat([flags > 0.5, flags < -0.5], dim=1).to(u)
                may_not_rise, may_not_fall = (self.stops(ends) > 0.5).chunk(2, dim=1)
                change = torch.where(may_not_rise, -(-change).relu(), change)
                change = torch.where(may_not_fall, change.relu(), change)
            memory = torch.cat([self.sums.spread(sums + change), *rest], dim=-1)
            return self.input_wiring.spread(u), memory

        return step

    def unfolded(self, memory: Tensor, deep: bool = True) -> tuple[Tensor, Tensor]:
        sums = self.sums.collect(memory[..., : self.sums.shape[1]])
        rest = memory[..., self.added_memory :]
        if not deep:
            return sums, rest
        delay_states, rest = self.inner.unfolded(rest)
        return torch.cat([sums, delay_states], dim=1), rest
