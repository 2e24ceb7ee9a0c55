"""``penalty=certificate``: train so that the result can be certified."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from graphlqr.analysis.certificates.enclosure import ShallowEnclosure, sector
from graphlqr.analysis.certificates.interval import interval_modes
from graphlqr.analysis.certificates.program import ProgramEnclosure
from graphlqr.components import Component
from graphlqr.controllers.base import Controller, Timing
from graphlqr.controllers.forms import checked_shallow, checked_structure, probe
from graphlqr.controllers.pointwise import traced_form
from graphlqr.controllers.probing import jittered
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw, Shallow
from graphlqr.loop.jacobians import flat_step, keeps_origin, loop_order
from graphlqr.numerics.linalg import dense, require_dense_size, spectral_radius
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.memory import observed_plant
from graphlqr.systems.modes import Modes, modes_of
from graphlqr.systems.riccati import stabilising_optimum
from graphlqr.systems.system import System
from graphlqr.thresholds import MARGINAL_MODES_LIMIT, MULTIPLIER_SEARCH_LIMIT, NONLINEAR_PROOF_LIMIT
from graphlqr.training.loop_conditions import (
    FrequencyCondition,
    LoopTerms,
    ProgramTerms,
    ShallowTerms,
    WindowCondition,
)
from graphlqr.training.penalties import Penalty

_RATE = 0.998
_FAR, _REGION = 1e4, 1.0
"""The amplitudes for a program, in typical sizes. The first stands in for infinity."""


class CertificatePenalty(Penalty):
    """A hinge on the certificate's own condition, with the multipliers learned alongside.

    It only steers: the trained controller is certified afresh, like any other.
    """

    sees_loop = True
    recipe: ClassVar[Mapping[str, Any]] = {
        "learning_rate": 0.02,
        "schedule": "cosine",
        "gradient_clip_val": 20.0,
    }

    def __init__(
        self,
        controller: Controller,
        system: System,
        weight: PositiveFloat = 300.0,
        rate: Annotated[float, Field(gt=0, lt=1)] | None = None,
    ) -> None:
        super().__init__(controller, system)
        system, rate = without_marginal_modes(system), rate or _RATE
        self.weight = weight
        if controller.nonlinearity == "program" and not controller.untraced:
            enclosure, amplitude = _program_enclosure(controller, system)
            self.log_multipliers = nn.Parameter(torch.from_numpy(np.log(enclosure.guess())))
            self._condition_on(ProgramTerms(enclosure, amplitude), rate)
            registers = sum(int(program.varies.sum()) for program in enclosure.passing.programs)
            self.footprint += 20 * registers * len(enclosure.passing.links) * system.order
        else:
            self._for_one_layer(controller, system, rate)
        # Small weights start near the certified set.
        for weights in controller.parameters():
            weights.data *= 0.1 / max(0.1, float(weights.detach().abs().max()))

    def _for_one_layer(self, controller: Controller, system: System, rate: float) -> None:
        form, name = checked_shallow(controller), controller.nonlinearity or "identity"
        if form is None or controller.memory_size or NONLINEARITIES[name].slopes is None:
            raise GraphlqrError(
                "penalty=certificate needs controller=gnn with one hidden layer, gf or dmlp, with "
                f"a nonlinearity that is zero at zero, or {traced_form(controller)}"
            )
        self.log_multipliers = nn.Parameter(form.readout.new_zeros(form.readout.shape[:2]))
        scalar = system.is_scalar and len(form.hidden) == 1 and not system.factors
        modes = None
        if scalar and system.C is None:
            modes = modes_of(system) if system.polynomials is None else interval_modes(system, 65)
        if modes is not None:
            self.condition: nn.Module = _ModalCondition(modes, form, name, rate)
            return
        _require_size(system)
        seen = observed_plant(system, controller.layout, 0)
        enclosure = ShallowEnclosure(seen, [part.numpy() for part in form], name)
        self._condition_on(ShallowTerms(enclosure), rate)

    def _condition_on(self, terms: LoopTerms, rate: float) -> None:
        order = len(terms.A)
        kind = FrequencyCondition if order <= MULTIPLIER_SEARCH_LIMIT else WindowCondition
        self.condition, self.footprint = kind(terms, rate), kind.matrices * order**2

    @classmethod
    def open_options(cls, system: System, timing: Timing) -> dict[str, Any]:
        """A slow plant cannot be asked to contract faster than its optimal loop does."""
        if not (timing.long_run and system.fits_dense and (best := stabilising_optimum(system))):
            return {"rate": _RATE}
        plant = without_marginal_modes(system)
        slack = 1 - spectral_radius(dense(plant.A) + dense(plant.B) @ best.K)
        return {"rate": max(_RATE, 1 - float(f"{min(slack / 4, 0.1 / timing.steps):.1g}"))}

    @classmethod
    def adapt(cls, controller: Component, system: System) -> Component:
        if controller.get("linear_path", False) is not None:
            return controller
        if system.polynomials is not None:
            radius = float(np.abs(interval_modes(system).a).max())
        else:
            radius = (
                spectral_radius(dense(without_marginal_modes(system).A))
                if system.order <= MARGINAL_MODES_LIMIT
                else 0.0
            )
        return controller | {"linear_path": radius > 0.999}

    def forward(self, controller: Controller) -> tuple[Tensor, Tensor]:
        excess, acceptable = self.condition(controller.structure(), self.log_multipliers.exp())
        return self.weight * excess, acceptable

    def multipliers(self) -> np.ndarray:
        return self.log_multipliers.exp().numpy(force=True).astype(float)


def _require_size(system: System) -> None:
    require_dense_size(
        system.order,
        "penalty=certificate, on a system with no common eigenvectors,",
        "Train with penalty=none and read the spectral radius.",
        NONLINEAR_PROOF_LIMIT,
    )


def _program_enclosure(controller: Controller, system: System) -> tuple[ProgramEnclosure, float]:
    """Also the amplitude to train for: all of space if a proof could cover it, else a region."""
    _require_size(system)
    law = checked_structure(controller)
    if law is None or not keeps_origin(controller, system if law.is_behind_wires else None):
        raise GraphlqrError(
            "penalty=certificate needs a controller whose input is zero at the origin: leave out "
            "the biases, or subtract from each function its value at zero"
        )
    enclosure = ProgramEnclosure(observed_plant(system, controller.layout, law.memory), law)
    has_slopes = np.isfinite(enclosure.gain_and_error(math.inf)[1]).all()
    is_hopeless = spectral_radius(enclosure.A) > _RATE and not _can_grow(controller)
    return enclosure, _FAR if has_slopes and not is_hopeless else _REGION


@torch.no_grad()
def _can_grow(controller: Controller) -> bool:
    """Whether any weights give it an input that grows with the state, as a linear path does."""
    far = probe(controller, controller.states + controller.memory_size, (1e9,)).flatten(1)
    return bool(flat_step(jittered(controller), far[:, : loop_order(controller)]).abs().max() > 1e4)


class _ModalCondition(nn.Module):
    """How far each mode's rate ``|c| + |b| m`` is above the aim, summed."""

    powers: Tensor
    a: Tensor
    b: Tensor

    def __init__(self, modes: Modes, form: Shallow, nonlinearity: str, rate: float) -> None:
        super().__init__()
        self.rate, (self.middle, self.radius) = rate, sector(nonlinearity, math.inf)
        powers = modes.support[:, None] ** np.arange(form.hidden.shape[1])
        for name, values in (("powers", powers), ("a", modes.a), ("b", modes.b)):
            self.register_buffer(name, torch.tensor(values))

    def forward(self, law: NodeLaw, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        form = law.shallow()
        assert form is not None
        responses, readout = self.powers @ form.hidden[0, :, 0], form.readout[0, :, 0]
        gain = self.middle * (responses * readout).sum(1)
        if form.linear.numel():
            gain = gain + (self.powers * form.linear.flatten()).sum(1)
        squares = (responses.square() * multipliers).sum(1) * (readout.square() / multipliers).sum()
        rates = (self.a + self.b * gain).abs() + self.radius * self.b.abs() * (
            squares + 1e-20
        ).sqrt()
        return (rates - self.rate).relu().sum(), rates.max() < 1 - (1 - self.rate) / 20
