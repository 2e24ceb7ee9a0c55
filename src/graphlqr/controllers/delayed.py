"""A controller behind late links and late actuators."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law, Targets
from graphlqr.controllers.forms import starts_at_rest
from graphlqr.controllers.pointwise import (
    Pointwise,
    is_nonlinear_on_pairs,
    traced_form,
    wirable_law,
)
from graphlqr.controllers.wrapper import Wrapper, installation_of
from graphlqr.errors import GraphlqrError
from graphlqr.laws.network import wires_for
from graphlqr.laws.wiring import Wiring
from graphlqr.numerics.operator import small_dense_operator
from graphlqr.systems.augmented import augmented
from graphlqr.systems.layout import slots_for
from graphlqr.systems.system import System
from graphlqr.systems.wires import direct_wires


class Delayed(Wrapper):
    """Runs ``inner`` through its wires. The memory holds their delay states."""

    def __init__(self, inner: Controller, system: System) -> None:
        super().__init__(inner, system)
        law, has_late_links = wirable_law(inner), system.link_delays is not None and inner.hops != 0
        if (has_late_links and law is None) or not starts_at_rest(inner):
            raise GraphlqrError(
                f"this {type(inner).__name__} does not support delays: they need graph filters "
                f"with no links being learned, a gain on pairs of nodes, or {traced_form(inner)}"
            )
        # Behind late actuators alone most laws can stay whole. These are split for their proofs.
        splits = is_nonlinear_on_pairs(law) or (inner.memory_size and not inner.is_linear)
        splits = splits or (law is not None and law.passing is not None)
        self.wires, pointwise = direct_wires(system), None
        if law is not None and (has_late_links or splits):
            self.wires = wires_for(law, system, inner.layout)
            pointwise = Pointwise(inner, law, system, augmented(system, self.wires))
        self.pointwise, self.includes = pointwise, installation_of(system)
        self.reads = small_dense_operator(self.wires.reads)
        self.moves = small_dense_operator(sp.vstack([self.wires.applies, self.wires.stores], "csr"))
        issued = sp.eye_array(self.wires.outputs, format="csr")[self.wires.commands]
        self.as_outputs = small_dense_operator(sp.csr_array(issued.T))
        self.delay_wiring = Wiring(slots_for(self.wires.owners, np.zeros(system.nodes, int)))
        self.added_memory = self.delay_wiring.shape[1]
        self._hold(inner)

    def _hold(self, inner: Controller) -> None:
        super()._hold(inner)
        if self._modules.get("pointwise") is not None:
            # The wires hold ``inner``'s memory too.
            self.memory_size = self.added_memory

    @property
    def core(self) -> Controller:
        """The law on the augmented plant."""
        return self.inner if self.pointwise is None else self.pointwise

    def law(self) -> Law:
        law, inputs = self.core.flat_law(), len(self.wires.commands)

        def step(
            x: Tensor, memory: Tensor, targets: Targets | None = None
        ) -> tuple[Tensor, Tensor]:
            y, (states, rest) = self.state_wiring.collect(x), self.unfolded(memory)
            if targets is not None:
                y = y - targets.signals
            no_outputs = y.new_zeros(y.shape[0], self.wires.outputs)
            outputs, rest = law(self.reads(torch.cat([y, no_outputs, states], dim=1)), rest)
            if targets is not None:
                outputs = outputs + self.as_outputs(targets.inputs)
            moved = self.moves(torch.cat([y, outputs, states], dim=1))
            memory = torch.cat([self.delay_wiring.spread(moved[:, inputs:]), rest], dim=-1)
            return self.input_wiring.spread(moved[:, :inputs]), memory

        return step

    def unfolded(self, memory: Tensor, deep: bool = True) -> tuple[Tensor, Tensor]:
        own, rest = memory[..., : self.added_memory], memory[..., self.added_memory :]
        return self.delay_wiring.collect(own), rest
