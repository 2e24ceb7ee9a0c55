"""A controller that adds something round another one."""

import copy
from collections.abc import Mapping
from typing import Any, TypeGuard, TypeVar

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, Targets, is_ours
from graphlqr.errors import GraphlqrError
from graphlqr.systems.features import INSTALLATION
from graphlqr.systems.system import System

Kind = TypeVar("Kind", bound="Wrapper")


class Wrapper(Controller):
    """A subclass defines ``law``. Attributes that it lacks, such as ``layers``, are ``inner``'s.

    The memory is the wrapper's own ``added_memory`` numbers at each node, and then the rest.
    """

    supports = ANY_NODES | INSTALLATION
    added_memory = 0

    def __init__(self, inner: Controller, system: System) -> None:
        self.by_kind = inner.by_kind
        super().__init__(system)
        self._hold(inner)

    def _hold(self, inner: Controller) -> None:
        self.inner = inner
        for name in ("hops", "messages", "link_count", "is_linear", "is_random", "nonlinearity"):
            setattr(self, name, getattr(inner, name))
        self.memory_size = self.added_memory + inner.memory_size

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "inner" not in vars(self).get("_modules", ()):
                raise
            return getattr(self.inner, name)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """torch refuses a name that is taken, and would count those that ``inner`` has."""
        self._buffers.setdefault(name, None)
        super().register_buffer(name, tensor, persistent)

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.law()(x, memory)

    def towards(
        self, targets: Targets | None, law: Any, x: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A wrapper's law takes the targets itself, since they act inside its delays and sums."""
        return law(x, memory) if targets is None else law(x, memory, targets)

    def forward(self, x: Tensor) -> Tensor:
        return self.step(x, self.initial_memory(x))[0]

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


def is_intact(controller: Controller, kind: type[Kind]) -> TypeGuard[Kind]:
    """Whether it is that wrapper, with nothing hooked in that looking inside would miss."""
    hooked = controller._forward_hooks or controller._forward_pre_hooks
    return type(controller) is kind and not hooked and not {"law", "step"} & vars(controller).keys()


def innermost(controller: Controller) -> Controller:
    return innermost(controller.inner) if isinstance(controller, Wrapper) else controller


def require_current(controller: Controller) -> None:
    """Trace a user's functions again. Wrappers were built on the old trace, and cannot follow."""
    core = innermost(controller)
    if is_ours(core):
        return
    if core.retrace() and core is not controller:
        # Even if the error is caught, the wrappers stay out of date.
        vars(controller)["_is_outdated"] = True
    if vars(controller).get("_is_outdated"):
        raise GraphlqrError(
            f"this {type(core).__name__} was changed after it was put on its system; make the "
            "change in its constructor, or use the controller without its wrappers"
        )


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
