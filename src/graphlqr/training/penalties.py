"""Terms added to the rollout loss: the interface, and the paper's penalties."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import NonNegativeFloat
from torch import Tensor, nn

from graphlqr.analysis.filters import spectral_interval
from graphlqr.components import Component
from graphlqr.controllers.base import Controller, Timing
from graphlqr.controllers.forms import checked_structure
from graphlqr.errors import GraphlqrError
from graphlqr.systems.system import System


class Penalty(nn.Module):
    """A term that training adds to the cost. This base class is ``penalty=none``.

    Like a controller, it runs under ``torch.vmap``.

    Args:
        controller: The controller that it will be asked about.
        system: The plant in standard form, in which every signal is of size 1.
    """

    recipe: ClassVar[Mapping[str, Any]] = {}
    sees_loop: ClassVar[bool] = False
    """Whether it is given the law and the plant that are left once delays are part of the plant."""
    footprint = 0
    """The numbers that one evaluation holds, if enough to count when stacks are sized."""

    def __init__(self, controller: Controller, system: System) -> None:
        super().__init__()

    @classmethod
    def adapt(cls, controller: Component, system: System) -> Component:
        """The controller's config, with any open option that the penalty needs filled in."""
        return controller

    @classmethod
    def open_options(cls, system: System, timing: Timing) -> dict[str, Any]:
        """Values for its own options that are left at ``None``."""
        return {}

    def forward(self, controller: Controller) -> tuple[Tensor, Tensor]:
        """The term, and whether these weights are acceptable. Acceptable iterates rank first."""
        return torch.zeros(()), torch.ones((), dtype=torch.bool)

    def multipliers(self) -> np.ndarray | None:
        """What the penalty has learned that helps to find a certificate."""
        return None


class FilterPenalty(Penalty):
    """``size · C_Φ + lipschitz · Σ_l Γ_l``, with the maxima taken on a grid of eigenvalues."""

    powers: Tensor
    slopes: Tensor

    def __init__(
        self,
        controller: Controller,
        system: System,
        size: NonNegativeFloat = 0.0,
        lipschitz: NonNegativeFloat = 0.0,
    ) -> None:
        super().__init__(controller, system)
        law = checked_structure(controller)
        if law is None or not (law.is_shared_filter and controller.runs_its_structure):
            raise GraphlqrError(
                "the size and Lipschitz penalties act on graph filters: use controller=gnn or gf"
            )
        interval = spectral_interval(system)
        if interval is None:
            raise GraphlqrError("the size and Lipschitz penalties need a symmetric support S")
        self.size, self.lipschitz = size, lipschitz
        orders = np.arange(max(layer.shape[1] for layer in law.layers))
        powers = np.linspace(*interval, 65)[:, None] ** orders
        self.register_buffer("powers", torch.tensor(powers))
        self.register_buffer("slopes", torch.tensor(np.roll(powers, 1, axis=1) * orders))

    def forward(self, controller: Any) -> tuple[Tensor, Tensor]:
        def largest(basis: Tensor, taps: Tensor) -> Tensor:
            response = torch.tensordot(basis[: 1 if len(taps) == 1 else None, : len(taps)], taps, 1)
            return response.abs().max(0).values.sum(-1).max()

        term, law = self.powers.new_zeros(()), controller.structure()
        layers = [layer[0] for layer in law.layers]
        path = [] if law.linear is None else [law.linear[0]]
        if self.size:
            sizes = torch.stack([largest(self.powers, taps) for taps in layers])
            term = self.size * (sizes.prod() + sum(largest(self.powers, taps) for taps in path))
        if self.lipschitz:
            slopes = sum(largest(self.slopes, taps) for taps in [*layers, *path])
            term = term + self.lipschitz * slopes
        return term, term.isfinite()


class LinkPenalty(Penalty):
    """``weight · Σ |S_ij|`` over a GRNN's learned link weights."""

    def __init__(
        self, controller: Controller, system: System, weight: NonNegativeFloat = 0.1
    ) -> None:
        super().__init__(controller, system)
        if getattr(controller, "link_weights", None) is None:
            raise GraphlqrError("penalty=links needs controller=grnn controller.learn_links=true")
        self.weight = weight

    def forward(self, controller: Any) -> tuple[Tensor, Tensor]:
        term = self.weight * controller.learned_support().abs().sum()
        return term, term.isfinite()
