"""A controller as it is installed: behind late links and actuators, and with integrators."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law
from graphlqr.controllers.forms import starts_at_rest
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.operator import Operator
from graphlqr.controllers.pointwise import Pointwise, is_opaque, wires_of
from graphlqr.controllers.wiring import Wiring
from graphlqr.controllers.wrapper import Wrapper, innermost, is_intact
from graphlqr.errors import GraphlqrError
from graphlqr.systems.integrators import holders, integration, with_integrators
from graphlqr.systems.layout import slots_for
from graphlqr.systems.system import System
from graphlqr.systems.wires import augmented, direct_wires, with_noise_states
from graphlqr.thresholds import NONLINEAR_PROOF_LIMIT


def installed(inner: Controller, system: System) -> Controller:
    """``inner`` was made for ``with_integrators(system)``."""
    heard = with_integrators(system)
    if heard.link_delays is not None or heard.actuator_delay is not None:
        inner = Delayed(inner, heard)
    return inner if system.integrated is None else Integrating(inner, system)


def installation_of(system: System) -> dict[str, Any]:
    """What a controller on this system must include, in a form that can be compared."""
    found: dict[str, Any] = {}
    if system.link_delays is not None:
        found["link delays"] = sp.csr_array(system.link_delays).sorted_indices().data.tobytes()
    if system.actuator_delay is not None:
        found["actuator delays"] = sorted(system.actuator_delay)
    if system.integrated is not None:
        found["integrators"] = len(system.integrated)
    return found


def installation(controller: Controller) -> dict[str, Any]:
    """The same, of what a controller does include."""
    if not isinstance(controller, Wrapper):
        return {}
    return installation(controller.inner) | vars(controller).get("includes", {})


class Delayed(Wrapper):
    """What the plant sees when messages and commands take time. It remembers what is under way."""

    def __init__(self, inner: Controller, system: System) -> None:
        super().__init__(inner, system)
        talks = system.link_delays is not None and inner.hops != 0 and not inner.is_random
        if not talks and not inner.is_linear and (inner.memory_size or is_opaque(inner)):
            talks = not inner.is_random and wires_of(inner, system) is not None
        wires = wires_of(inner, system) if talks else direct_wires(system)
        if wires is None or not starts_at_rest(inner):
            raise GraphlqrError(
                f"this {type(inner).__name__} does not support delays: they need one hidden layer "
                "with readout_taps=1 and no links being learned, or a gain on pairs of nodes"
            )
        self.wires, self.includes = wires, installation_of(system)
        self.pointwise = Pointwise(inner, system, augmented(system, wires)) if talks else None
        self.reads = _operator(wires.reads)
        self.moves = _operator(sp.vstack([wires.applies, wires.stores], format="csr"))
        self.tape = Wiring(slots_for(wires.owners, np.zeros(system.nodes, int)))
        self.added_memory = self.tape.shape[1]
        self._hold(inner)

    def _hold(self, inner: Controller) -> None:
        super()._hold(inner)
        if self._modules.get("pointwise") is not None:
            self.memory_size = self.added_memory

    @property
    def core(self) -> Controller:
        """The law on the augmented plant."""
        return self.inner if self.pointwise is None else self.pointwise

    def law(self) -> Law:
        law, inputs = self.core.flat_law(), len(self.wires.commands)

        def step(x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            y, (tape, own) = self.state_wiring.collect(x), self.unfolded(memory, deep=False)
            blank = y.new_zeros(y.shape[0], self.wires.outputs)
            out, own = law(self.reads(torch.cat([y, blank, tape], dim=1)), own)
            moved = self.moves(torch.cat([y, out, tape], dim=1))
            memory = torch.cat([self.tape.spread(moved[:, inputs:]), own], dim=-1)
            return self.input_wiring.spread(moved[:, :inputs]), memory

        return step

    def unfolded(self, memory: Tensor, deep: bool = True) -> tuple[Tensor, Tensor]:
        return self.tape.collect(memory[..., : self.added_memory]), memory[..., self.added_memory :]


def _operator(matrix: sp.csr_array) -> Operator:
    return Operator(matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= 40_000 else matrix)


class Integrating(Wrapper):
    """Each node sums its held quantities, and hands the sums to ``inner`` as further measurements.

    A sum stops while it would push an input of its node further past a limit, so it cannot wind up.
    """

    pushes: Tensor
    bounds: Tensor | None

    def __init__(self, inner: Controller, system: System) -> None:
        super().__init__(inner, system)
        self.includes = {"integrators": len(integration(system))}
        self.summing, self.holders = integration(system), holders(system)
        self.sums = Wiring(slots_for(self.holders, np.zeros(system.nodes, int)))
        self.added_memory, self.errors = self.sums.shape[1], _operator(sp.csr_array(self.summing))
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
        law, memory = core.flat_law(), core.initial_memory(core.state_wiring.spread(signals))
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
                change = change * (change * (beyond @ self.pushes.T) <= 0).to(u)
            memory = torch.cat([self.sums.spread(sums + change), own], dim=-1)
            return self.input_wiring.spread(u), memory

        return step

    def unfolded(self, memory: Tensor, deep: bool = True) -> tuple[Tensor, Tensor]:
        sums, rest = (
            self.sums.collect(memory[..., : self.added_memory]),
            memory[..., self.added_memory :],
        )
        if not deep:
            return sums, rest
        tape, rest = self.inner.unfolded(rest)
        return torch.cat([sums, tape], dim=1), rest


def reduced(
    controller: Controller, system: System, charges_sums: bool = False
) -> tuple[Controller, System]:
    """The same loop with sums, delays and sensor noise as further states of the plant.

    Where there is a ``C``, a controller of filters or pairs also becomes its law at each node.
    What a limit does to the sums is lost, so under one this holds only while it does not bind.
    With ``charges_sums`` the cost includes their squares, as a design's does.
    """
    system = with_noise_states(system)
    if is_intact(controller, Integrating):
        assert isinstance(controller, Integrating)
        controller, system = controller.inner, with_integrators(system, float(charges_sums))
    if is_intact(controller, Delayed):
        assert isinstance(controller, Delayed)
        return controller.core, augmented(system, controller.wires)
    system = system.changed(
        integrated=None, integral_time=None, link_delays=None, actuator_delay=None
    )
    provable = system.circuit is None and system.order <= NONLINEAR_PROOF_LIMIT
    if system.C is None and not (is_opaque(controller) and provable):
        return controller, system
    return _pointwise(controller, system)


def _pointwise(controller: Controller, system: System) -> tuple[Controller, System]:
    if (wires := wires_of(controller, system)) is None:
        return controller, system
    plant = augmented(system, wires)
    return Pointwise(controller, system, plant), plant


def static_form(
    controller: Controller, system: System, as_layer: bool = False
) -> tuple[Controller, System]:
    """What training runs, for a controller that was made on ``system``, integrators and all.

    ``as_layer`` asks for a law with a ``shallow`` form, where weights on pairs can give one.
    """
    if system.C is None and system.link_delays is None and system.actuator_delay is None:
        asks = isinstance(controller, LocalLinear) and controller.trains_pointwise
        if asks and (as_layer or controller.memory_size) and system.circuit is None:
            return _pointwise(controller, system)
        return controller, system
    return reduced(installed(controller, system), system)
