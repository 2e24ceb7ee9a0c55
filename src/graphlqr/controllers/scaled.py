"""A controller that was made on a plant's standard form, in the user's own order and units."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law, Targets
from graphlqr.controllers.gain import Gain
from graphlqr.controllers.given_gain import GivenGain, as_stored
from graphlqr.controllers.installed import installed
from graphlqr.controllers.wrapper import Wrapper, installation, installation_of, is_intact
from graphlqr.errors import GraphlqrError
from graphlqr.systems.features import require_support
from graphlqr.systems.standard import Axis, Frame, in_sizes, standard_form
from graphlqr.systems.system import System


class Scaled(Wrapper):
    """Divides each measurement by its typical size, and multiplies each input by its own."""

    state_sizes: Tensor
    input_sizes: Tensor

    def __init__(self, inner: Controller, system: System, frame: Frame) -> None:
        super().__init__(inner, system)
        self.frame = frame
        self._hold_sizes()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Scaled":
        """Back in float64 the sizes are exact again, as proofs take them to be."""
        was_rounded = self.state_sizes.dtype != torch.float64
        super()._apply(fn, recurse)
        if was_rounded and self.state_sizes.dtype == torch.float64:
            self._hold_sizes(self.state_sizes.device)
        return self

    def _hold_sizes(self, device: torch.device | None = None) -> None:
        frame = self.frame
        sides = {"state_sizes": (self.layout.x, frame.y), "input_sizes": (self.layout.u, frame.u)}
        for name, (slots, axis) in sides.items():
            sizes = torch.tensor(slots.spread(axis.sizes, fill=1.0), device=device)
            self.register_buffer(name, sizes, persistent=False)

    def law(self) -> Law:
        law, state_sizes, input_sizes = self.inner.law(), self.state_sizes, self.input_sizes

        def step(
            x: Tensor, memory: Tensor, targets: Targets | None = None
        ) -> tuple[Tensor, Tensor]:
            u, memory = self.inner.towards(targets, law, x / state_sizes, memory)
            return u * input_sizes, memory

        return step

    def initial_memory(self, x: Tensor) -> Tensor:
        return self.inner.initial_memory(x / self.state_sizes)


class Core(NamedTuple):
    """A loop in the coordinates that its controller computes in."""

    controller: Controller
    system: System
    frame: Frame


def core_of(controller: Controller | np.ndarray, system: System) -> Core:
    controller = fitted(controller, system)
    if not is_intact(controller, Scaled):
        x, u = (Axis(np.arange(size), np.ones(size)) for size in system.B.shape)
        y = None if system.C is None else Axis(np.arange(system.outputs), np.ones(system.outputs))
        return Core(controller, system.linear_quadratic(), Frame(replace(x, measured=y), u))
    frame = controller.frame
    outputs = None if system.C is None else frame.y.sizes
    return Core(controller.inner, *form_under(system, frame.x.sizes, frame.u.sizes, outputs))


def form_under(
    system: System,
    states: np.ndarray | None,
    inputs: np.ndarray | None,
    outputs: np.ndarray | None = None,
) -> tuple[System, Frame]:
    """The standard form under these sizes: the remembered one, if they are the system's own."""
    sizes = (states, inputs, outputs)
    pairs = zip(sizes, (system.state_sizes, system.input_sizes, system.output_sizes), strict=True)
    own = all(np.array_equal(np.asarray(one), np.asarray(other)) for one, other in pairs)
    return standard_form(system) if own else in_sizes(system, *sizes)


def fitted(controller: Any, system: System) -> Controller:
    """A controller or a gain matrix, checked against the system, and behind its delays."""
    if not isinstance(system, System):
        raise GraphlqrError(
            f"system must be a graphlqr.System, as make_system gives, not a {type(system).__name__}"
        )
    if not isinstance(controller, Controller):
        if system.link_delays is None and system.integrated is None:
            return installed(Gain(system.linear_quadratic(), controller), system)
        (entry, weights), (scaled, frame) = as_stored(controller, system), standard_form(system)
        law = GivenGain.variant(entry)(scaled, entry["hops"])  # type: ignore[call-arg]
        law.load_weights(weights)
        return Scaled(installed(law, scaled), system, frame).eval()
    tensors = (*controller.parameters(), *controller.buffers())
    if any(t.is_floating_point() and t.dtype != torch.float64 for t in tensors):
        raise GraphlqrError(
            "this needs a float64 controller, as run.controller() gives: call .double()"
        )
    layout = system.signals(controller.by_kind)
    if not controller.layout.matches(layout):
        made, given = ((s.x.nodes, s.x.width, s.u.width) for s in (controller.layout, layout))
        raise GraphlqrError(
            f"the controller has (N, F, G) = {made}, but the system has {given}"
            if made != given
            else "the controller was made for a system whose nodes own other states or inputs"
        )
    if not isinstance(controller, Wrapper):
        require_support(
            f"the controller {type(controller).__name__}",
            system.linear_quadratic(),
            controller.supports,
        )
        return installed(controller, system)
    if (stamp := installation(controller)) != installation_of(system):
        raise GraphlqrError(
            f"this controller includes {' and '.join(stamp) or 'no delays or integrators'}, which "
            "differs from the system's; run.controller_on(system) gives one that fits"
        )
    return controller
