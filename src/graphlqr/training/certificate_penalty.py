"""``penalty=certificate``: train so that the result can be certified globally."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from graphlqr.analysis.certificates.enclosure import ShallowEnclosure, sector
from graphlqr.analysis.certificates.interval import interval_modes
from graphlqr.analysis.certificates.lmi import ORDER_LIMIT
from graphlqr.components import Component
from graphlqr.controllers.base import Controller, Shallow, Timing
from graphlqr.controllers.forms import checked_shallow
from graphlqr.controllers.nonlinearities import NONLINEARITIES
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense, require_dense_size, spectral_radius
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.memory import Seen, as_seen
from graphlqr.systems.modes import Modes, modes_of
from graphlqr.systems.riccati import fits_dense, stabilising_optimum
from graphlqr.systems.system import System
from graphlqr.training.penalties import Penalty

_RATE = 0.998
_FREQUENCIES = 33
# The peak between two frequencies of the grid may be higher than at either.
_PEAK_AIM, _PEAK_ACCEPTED = 0.9, 0.95


class CertificatePenalty(Penalty):
    """A hinge on the certificate's own condition, with the multipliers learned alongside.

    It only steers: the trained controller is certified afresh, like any other.
    """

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
        form, name = checked_shallow(controller), controller.nonlinearity or "identity"
        if form is None or controller.memory_size or NONLINEARITIES[name].slopes is None:
            raise GraphlqrError(
                "penalty=certificate needs controller=gnn with one hidden layer, gf or dmlp, "
                "and a nonlinearity that is zero at zero"
            )
        self.weight = weight
        self.log_multipliers = nn.Parameter(form.readout.new_zeros(form.readout.shape[:2]))
        scalar = system.is_scalar and len(form.hidden) == 1 and not system.factors
        modes = None
        if scalar:
            modes = modes_of(system) if system.polynomials is None else interval_modes(system, 65)
        if modes is not None:
            self.condition: nn.Module = _ModalCondition(modes, form, name, rate)
        else:
            require_dense_size(
                system.order,
                "penalty=certificate, on a system with no common eigenvectors,",
                "Train with penalty=none and read the spectral radius.",
                ORDER_LIMIT,
            )
            self.condition = _FrequencyCondition(
                as_seen(system, controller.layout, 0), form, name, rate
            )
            self.footprint = 40 * _FREQUENCIES * system.order**2
        # Small weights start near the certified set.
        for weights in controller.parameters():
            weights.data *= 0.1 / max(0.1, float(weights.detach().abs().max()))

    @classmethod
    def open_options(cls, system: System, timing: Timing) -> dict[str, Any]:
        """A slow plant cannot be asked to contract faster than its optimal loop does."""
        if not (timing.long_run and fits_dense(system) and (best := stabilising_optimum(system))):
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
                if system.order <= 2000
                else 0.0
            )
        return controller | {"linear_path": radius > 0.999}

    def forward(self, controller: Controller) -> tuple[Tensor, Tensor]:
        excess, acceptable = self.condition(controller.shallow(), self.log_multipliers.exp())
        return self.weight * excess, acceptable

    def multipliers(self) -> np.ndarray:
        return self.log_multipliers.exp().numpy(force=True).astype(float)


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

    def forward(self, form: Shallow, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        responses, readout = self.powers @ form.hidden[0, :, 0], form.readout[0, :, 0]
        gain = self.middle * (responses * readout).sum(1)
        if form.linear.numel():
            gain = gain + (self.powers * form.linear.flatten()).sum(1)
        squares = (responses.square() * multipliers).sum(1) * (readout.square() / multipliers).sum()
        rates = (self.a + self.b * gain).abs() + self.radius * self.b.abs() * (
            squares + 1e-20
        ).sqrt()
        return (rates - self.rate).relu().sum(), rates.max() < 1 - (1 - self.rate) / 20


class _FrequencyCondition(nn.Module):
    """The LMI holds if the centre loop is stable and the remainder's loop gain peaks below 1."""

    reads: Tensor
    A: Tensor
    B: Tensor
    angles: Tensor

    def __init__(self, seen: Seen, form: Shallow, nonlinearity: str, rate: float) -> None:
        super().__init__()
        system, self.squarings = seen.system, max(12, math.ceil(math.log2(8 / (1 - rate))))
        self.rate, (self.middle, self.radius) = rate, sector(nonlinearity, math.inf)
        reads = ShallowEnclosure(seen, [part.numpy() for part in form], nonlinearity).reads
        angles = np.pi * np.linspace(0, 1, _FREQUENCIES) ** 2
        constants = {"reads": reads, "A": dense(system.A), "B": dense(system.B), "angles": angles}
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values))

    def forward(self, form: Shallow, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        hidden, order = form.hidden.flatten(1, 2), len(self.A)
        weights = self.middle * hidden @ form.readout
        if form.linear.numel():
            weights = weights + form.linear.flatten(1, 2)
        closed = self.A + self.B @ (weights.mT @ self.reads).flatten(0, 1)
        # LAPACK raises on a NaN, which would stop the whole stack.
        closed = closed.nan_to_num(0, 0, 0)
        radius = _radius(closed, self.squarings)
        excess, stable = (radius - self.rate).relu(), radius < (1 + self.rate) / 2
        if not hidden.numel():
            return excess, stable

        gram = (hidden * multipliers[:, None]) @ hidden.mT
        Z = self.reads.flatten(0, 1).T @ (gram @ self.reads).flatten(0, 1)
        spread = form.readout.mT @ (form.readout / multipliers[..., None])
        ridge = (1e-5 * spread.abs().max() + 1e-20) * torch.eye(spread.shape[-1]).to(spread)
        roots = torch.linalg.cholesky_ex(spread + ridge)[0]
        E = (self.B.unflatten(1, (len(self.reads), -1)).transpose(0, 1) @ roots).transpose(0, 1)
        circle = torch.polar(torch.ones_like(self.angles), self.angles)[:, None, None]
        shifted = circle * torch.eye(order).to(closed) - torch.where(stable, closed, 0)
        response = torch.linalg.inv_ex(shifted)[0] @ E.flatten(1).to(circle.dtype)
        power = response.mH @ Z.to(circle.dtype) @ response
        power = torch.where(power.isfinite(), power, 0)
        peaks = self.radius * (torch.linalg.eigvalsh(power)[:, -1] + 1e-12).sqrt()
        # An unstable centre has no peak to speak of, and pushing on it would keep it unstable.
        over = torch.where(stable, (peaks / _PEAK_AIM).log().relu().max(), 0)
        return excess + over, stable & (peaks.max() < _PEAK_ACCEPTED)


def _radius(matrix: Tensor, squarings: int) -> Tensor:
    """``‖Mᵏ‖^{1/k}`` for ``k = 2^squarings``: just above the spectral radius, and smooth."""
    logarithm = matrix.new_zeros(())
    for level in range(squarings + 1):
        size = torch.linalg.matrix_norm(matrix) + 1e-20
        logarithm, matrix = logarithm + size.log() / 2**level, matrix / size
        matrix = matrix @ matrix
    return logarithm.exp()
