"""A controller that was made on a plant's standard form, in the user's own order and units."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law
from graphlqr.errors import GraphlqrError
from graphlqr.systems.standard import Axis, Frame, in_sizes, standard_form
from graphlqr.systems.system import System


class Scaled(Controller):
    """Divides each state by its typical size, runs ``inner``, and multiplies each input by its own.

    Attributes that it lacks, such as ``layers``, are those of ``inner``.
    """

    state_sizes: Tensor
    input_sizes: Tensor

    def __init__(self, inner: Controller, system: System, frame: Frame) -> None:
        self.by_kind, self.supports = inner.by_kind, inner.supports
        super().__init__(system)
        self.frame = frame
        sides = {"state_sizes": (self.layout.x, frame.x), "input_sizes": (self.layout.u, frame.u)}
        for name, (slots, axis) in sides.items():
            sizes = torch.tensor(slots.spread(axis.sizes, fill=1.0))
            self.register_buffer(name, sizes, persistent=False)
        self._hold(inner)

    def _hold(self, inner: Controller) -> None:
        self.inner = inner
        for name in ("hops", "messages", "memory_size", "is_linear", "nonlinearity"):
            setattr(self, name, getattr(inner, name))

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "inner" not in vars(self).get("_modules", ()):
                raise
            return getattr(self.inner, name)

    def law(self) -> Law:
        law = self.inner.law()

        def step(x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            u, memory = law(x / self.state_sizes, memory)
            return u * self.input_sizes, memory

        return step

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.law()(x, memory)

    def forward(self, x: Tensor) -> Tensor:
        return self.step(x, self.initial_memory(x))[0]

    def initial_memory(self, x: Tensor) -> Tensor:
        return self.inner.initial_memory(x / self.state_sizes)

    def steady(self) -> Controller:
        if (inner := self.inner.steady()) is self.inner:
            return self
        held = copy.copy(self)
        held._modules = dict(self._modules)
        held._hold(inner)
        return held

    def parameter_count(self) -> int:
        return self.inner.parameter_count()

    def weights(self) -> dict[str, np.ndarray]:
        return self.inner.weights()

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        self.inner.load_weights(weights)
        self._hold(self.inner)


class Core(NamedTuple):
    """A loop in the coordinates that its controller computes in."""

    controller: Controller
    system: System
    frame: Frame


def core_of(controller: Controller, system: System) -> Core:
    require_fit(controller, system)
    hooked = controller._forward_hooks or controller._forward_pre_hooks
    if type(controller) is not Scaled or hooked or {"law", "step"} & vars(controller).keys():
        x, u = (Axis(np.arange(size), np.ones(size)) for size in system.B.shape)
        return Core(controller, system, Frame(x, u))
    return Core(
        controller.inner, *form_under(system, controller.frame.x.sizes, controller.frame.u.sizes)
    )


def form_under(
    system: System, states: np.ndarray | None, inputs: np.ndarray | None
) -> tuple[System, Frame]:
    """The standard form under these sizes: the remembered one, if they are the system's own."""
    pairs = ((states, system.state_sizes), (inputs, system.input_sizes))
    own = all(np.array_equal(np.asarray(one), np.asarray(other)) for one, other in pairs)
    return standard_form(system) if own else in_sizes(system, states, inputs)


def require_fit(controller: Controller, system: System) -> None:
    layout = system.layout(controller.by_kind)
    if not controller.layout.matches(layout):
        made, given = ((s.x.nodes, s.x.width, s.u.width) for s in (controller.layout, layout))
        raise GraphlqrError(
            f"the controller has (N, F, G) = {made}, but the system has {given}"
            if made != given
            else "the controller was made for a system whose nodes own other states or inputs"
        )
