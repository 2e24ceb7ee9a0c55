"""A closed loop, and the ways of proving things that its structure allows."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from graphlqr.analysis.certificates import linearisation
from graphlqr.analysis.certificates.enclosure import (
    DeepEnclosure,
    Enclosure,
    LinearEnclosure,
    ShallowEnclosure,
)
from graphlqr.analysis.certificates.interval import IntervalProver, is_as_declared
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_shallow, is_altered, starts_at_rest
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.mlp import MLP
from graphlqr.controllers.nonlinearities import NONLINEARITIES
from graphlqr.controllers.operator import Operator
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import SMALL, spectral_radius
from graphlqr.systems.memory import with_memory
from graphlqr.systems.system import System

LOOP_LIMIT = 2000
"""The most states, the controller's memory included, of a loop that is analysed as a matrix."""


class Subject:
    def __init__(self, controller: Controller, system: System) -> None:
        sizes = [(each.nodes, each.states, each.inputs) for each in (controller, system)]
        if sizes[0] != sizes[1]:
            raise GraphlqrError(
                f"the controller has (N, F, G) = {sizes[0]}, but the system has {sizes[1]}"
            )
        tensors = (*controller.parameters(), *controller.buffers())
        if any(t.is_floating_point() and t.dtype != torch.float64 for t in tensors):
            raise GraphlqrError("a certificate needs a float64 controller, as run.controller() is")
        support = getattr(controller, "support", None)
        # The loop runs on the controller's own copy of S, whatever the system's is.
        self.own_support = (
            isinstance(support, Operator) and abs(support.source - system.S).max() > 0
        )
        if self.own_support and isinstance(support, Operator):
            system = replace(system, S=support.source, polynomials=None)
        self.controller, self.system = controller.steady(), system
        self.time_varying = self.controller is not controller
        self.nonlinearity = "identity" if self.controller.is_linear else controller.nonlinearity
        if is_altered(controller):
            self.nonlinearity = None
        self.function = NONLINEARITIES.get(self.nonlinearity or "")
        self.fits = (system.is_dense or system.order <= SMALL) and (
            linearisation.loop_order(self.controller) <= LOOP_LIMIT
        )

    def obstacle(self) -> str | None:
        """A reason why nothing at all can be proved."""
        if not all(weight.isfinite().all() for weight in self.controller.parameters()):
            return "the weights are not finite"
        if self.function is not None and self.function.slopes is None:
            return f"the {self.nonlinearity} is not zero at zero, so the origin is no equilibrium"
        if not starts_at_rest(self.controller):
            return "the memory does not start at zero"
        if not linearisation.keeps_origin(self.controller):
            return "the input is not zero at the origin, so the origin is no equilibrium"
        return None

    @cached_property
    def form(self) -> list[np.ndarray] | None:
        form = checked_shallow(self.controller) if self.function else None
        return None if form is None else [part.numpy(force=True) for part in form]

    @property
    def is_scalar_filter(self) -> bool:
        """One state and one input per node, and weights that all nodes share."""
        scalar = self.system.states == self.system.inputs == 1
        return (
            scalar
            and not self.controller.memory_size
            and self.form is not None
            and len(self.form[0]) == 1
        )

    @cached_property
    def interval(self) -> IntervalProver | None:
        if self.system.polynomials and self.is_scalar_filter and is_as_declared(self.system):
            assert self.form is not None and self.nonlinearity is not None
            return IntervalProver(self.system, self.form, self.nonlinearity)
        return None

    @cached_property
    def jacobian(self) -> np.ndarray:
        return linearisation.jacobian(self.controller)

    @cached_property
    def enclosure(self) -> Enclosure | None:
        controller, system, name = self.controller, self.system, self.nonlinearity
        if not self.fits or name is None or self.function is None:
            return None
        if self.form is not None:
            shallow = ShallowEnclosure(with_memory(system, controller.memory_size), self.form, name)
            shallow.plant, shallow.covers_support = system, not self.own_support
            return shallow
        if controller.is_linear:
            linear = linearisation.acts_linearly(controller, self.jacobian)
            return LinearEnclosure(system, self.jacobian) if linear else None
        if type(controller) is GNN:
            return DeepEnclosure(system, controller)
        if type(controller) is MLP:
            hidden, readout = (w.numpy(force=True) for w in (controller.hidden, controller.readout))
            form = [hidden[None, None], readout[None], np.zeros(0)]
            return ShallowEnclosure(system, form, name, centralised=True)
        return None

    @cached_property
    def spectral_radius(self) -> float:
        if self.function is not None and not self.function.smooth:
            return math.nan
        if self.fits:
            return spectral_radius(linearisation.closed_loop(self.system, self.jacobian))
        if self.interval is not None:
            return self.interval.spectral_radius()
        return linearisation.iterative_spectral_radius(self.controller, self.system)
