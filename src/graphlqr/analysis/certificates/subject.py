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
from graphlqr.analysis.loop import ClosedLoop
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_shallow, is_altered, starts_at_rest
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.mlp import MLP
from graphlqr.controllers.nonlinearities import NONLINEARITIES
from graphlqr.controllers.operator import Operator
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense, spectral_radius
from graphlqr.systems.features import INSTALLATION, NOISE, Feature, require_support
from graphlqr.systems.memory import Seen, as_seen
from graphlqr.systems.system import System

SUPPORTS = (
    NOISE
    | INSTALLATION
    | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED, Feature.FINAL_COST}
)
"""A certificate concerns the loop without its noise, and no cost."""


class Subject(ClosedLoop):
    def __init__(self, controller: Controller, system: System) -> None:
        require_support("a certificate", system, SUPPORTS)
        super().__init__(controller, system)
        controller = self.running
        tensors = (*controller.parameters(), *controller.buffers())
        if any(t.is_floating_point() and t.dtype != torch.float64 for t in tensors):
            raise GraphlqrError("a certificate needs a float64 controller, as run.controller() is")
        self.lost_factors = system.factors is not None and self.plant.factors is None
        support = getattr(controller, "support", None)
        # The loop runs on the controller's own copy of S, whatever the system's is.
        self.own_support = (
            isinstance(support, Operator) and abs(support.source - system.S).max() > 0
        )
        if self.own_support and isinstance(support, Operator):
            self.plant = replace(self.plant, S=support.source, polynomials=None)
        self.nonlinearity = "identity" if self.controller.is_linear else controller.nonlinearity
        if is_altered(controller):
            self.nonlinearity = None
        self.function = NONLINEARITIES.get(self.nonlinearity or "")

    @property
    def scope(self) -> str | None:
        """How a proof for ``system`` falls short of one for the whole plant."""
        return "+".join(["conserved"] * bool(self.sums.size) + ["unseen"] * self.is_blind) or None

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
        return (
            self.system.is_scalar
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
    def enclosure(self) -> Enclosure | None:
        controller, system, name = self.controller, self.system, self.nonlinearity
        if not self.fits or name is None or self.function is None:
            return None
        if self.form is not None:
            shallow = ShallowEnclosure(
                as_seen(system, controller.layout, controller.memory_size), self.form, name
            )
            shallow.plant, shallow.covers_support = system, not self.own_support
            return shallow
        if controller.is_linear:
            return LinearEnclosure(system, self.jacobian) if self.is_linear else None
        if type(controller) is GNN:
            return DeepEnclosure(as_seen(system, controller.layout, 0), controller)
        if type(controller) is MLP:
            hidden, readout = (w.numpy(force=True) for w in (controller.hidden, controller.readout))
            form = [hidden[None, None], readout[None], np.zeros(0)]
            whole = Seen(
                system,
                controller.layout.x,
                np.arange(system.order),
                None if system.C is None else dense(system.C),
            )
            return ShallowEnclosure(whole, form, name, centralised=True)
        return None

    @cached_property
    def spectral_radius(self) -> float:
        if self.function is not None and not self.function.smooth:
            return math.nan
        if self.fits:
            return spectral_radius(self.matrix)
        if self.interval is not None:
            return self.interval.spectral_radius()
        return linearisation.iterative_spectral_radius(self.controller, self.system)
