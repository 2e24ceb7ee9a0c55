"""The certificate's condition as a differentiable hinge, for loops that do not split into modes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from graphlqr.analysis.certificates.enclosure import ShallowEnclosure, sector
from graphlqr.analysis.certificates.program import ProgramEnclosure, gain_and_error
from graphlqr.laws.node_law import NodeLaw

_FREQUENCIES, _WINDOW = 33, 128
# The peak between two frequencies of the grid may be higher than at either.
_PEAK_AIM, _PEAK_ACCEPTED = 0.9, 0.95


class Enclosed(NamedTuple):
    """``x⁺ = closed x + E w``, with ``‖w‖² ≤ radius² Σ_n s_nᵀ gram[n] s_n`` and ``s = reads x``."""

    closed: Tensor
    E: Tensor | None = None
    """``None`` for a linear law."""
    gram: Tensor | None = None


class LoopTerms(nn.Module):
    """The enclosure of the certificate, as a function of weights that training can follow."""

    reads: Tensor
    A: Tensor
    B: Tensor
    radius = 1.0

    def __init__(self, **matrices: np.ndarray) -> None:
        super().__init__()
        for name, matrix in matrices.items():
            self.register_buffer(name, torch.tensor(matrix), persistent=False)

    def closed_by(self, gain: Tensor) -> Tensor:
        # LAPACK raises on a NaN, which would stop the whole stack.
        return (self.A + self.B @ gain).nan_to_num(0, 0, 0)


class ShallowTerms(LoopTerms):
    def __init__(self, enclosure: ShallowEnclosure) -> None:
        super().__init__(reads=enclosure.reads, A=enclosure.A, B=enclosure.B)
        self.middle, self.radius = sector(enclosure.nonlinearity, math.inf)

    def forward(self, law: NodeLaw, multipliers: Tensor) -> Enclosed:
        form = law.shallow()
        assert form is not None
        hidden = form.hidden.flatten(1, 2)
        weights = self.middle * hidden @ form.readout
        if form.linear.numel():
            weights = weights + form.linear.flatten(1, 2)
        closed = self.closed_by((weights.mT @ self.reads).flatten(0, 1))
        if not hidden.numel():
            return Enclosed(closed)
        spread = form.readout.mT @ (form.readout / multipliers[..., None])
        ridge = (1e-5 * spread.abs().max() + 1e-20) * torch.eye(spread.shape[-1]).to(spread)
        roots = torch.linalg.cholesky_ex(spread + ridge)[0]
        E = (self.B.unflatten(1, (len(self.reads), -1)).transpose(0, 1) @ roots).transpose(0, 1)
        return Enclosed(closed, E.flatten(1), (hidden * multipliers[:, None]) @ hidden.mT)


class ProgramTerms(LoopTerms):
    """Its ``gram`` is on the state itself, as if one node read all of it."""

    signals: Tensor
    amplitudes: Tensor

    def __init__(self, enclosure: ProgramEnclosure, amplitude: float) -> None:
        super().__init__(
            reads=np.eye(len(enclosure.A))[None],
            A=enclosure.A,
            B=enclosure.B,
            signals=enclosure.reads,
            amplitudes=np.where(enclosure.reads.any(axis=2), amplitude, 0.0),
        )

    def forward(self, law: NodeLaw, multipliers: Tensor) -> Enclosed:
        gain, error = gain_and_error(law, self.signals, self.amplitudes)
        spread = (error.sum(1) / multipliers + 1e-12).sqrt()
        gram = torch.diag_embed(multipliers @ error)
        return Enclosed(self.closed_by(gain), self.B * spread, gram[None])


class _LoopCondition(nn.Module):
    """``forward`` gives how far the weights are from the aim, and whether they are acceptable."""

    matrices: int
    """About how many square matrices one evaluation holds."""

    def __init__(self, terms: LoopTerms, rate: float) -> None:
        super().__init__()
        self.terms, self.rate, self.radius = terms, rate, terms.radius


class FrequencyCondition(_LoopCondition):
    """The LMI holds if the centre loop is stable and the remainder's loop gain peaks below 1."""

    matrices = 40 * _FREQUENCIES
    angles: Tensor

    def __init__(self, terms: LoopTerms, rate: float) -> None:
        super().__init__(terms, rate)
        self.squarings = max(12, math.ceil(math.log2(8 / (1 - rate))))
        self.register_buffer("angles", torch.tensor(np.pi * np.linspace(0, 1, _FREQUENCIES) ** 2))

    def forward(self, law: NodeLaw, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        (closed, E, gram), reads = self.terms(law, multipliers), self.terms.reads
        radius = _radius(closed, self.squarings)
        excess, stable = (radius - self.rate).relu(), radius < (1 + self.rate) / 2
        if gram is None:
            return excess, stable

        Z = reads.flatten(0, 1).T @ (gram @ reads).flatten(0, 1)
        circle = torch.polar(torch.ones_like(self.angles), self.angles)[:, None, None]
        shifted = circle * torch.eye(len(Z)).to(closed) - torch.where(stable, closed, 0)
        response = torch.linalg.inv_ex(shifted)[0] @ E.to(circle.dtype)
        power = response.mH @ Z.to(circle.dtype) @ response
        power = torch.where(power.isfinite(), power, 0)
        peaks = self.radius * (torch.linalg.eigvalsh(power)[:, -1] + 1e-12).sqrt()
        # An unstable centre has no peak to speak of, and pushing on it would keep it unstable.
        over = torch.where(stable, (peaks / _PEAK_AIM).log().relu().max(), 0)
        return excess + over, stable & (peaks.max() < _PEAK_ACCEPTED)


class WindowCondition(_LoopCondition):
    """The LMI holds if, over a window of steps, the map from the first state and the remainders to
    the last state and the remainders' bounds has a norm below 1.

    That norm needs only products with vectors. Each call takes a step of the power method, from
    the signals that the call before it left.
    """

    matrices = 40
    worst: Tensor
    """(steps + 1, states): the first state, then each remainder, padded with zeros."""
    fresh: Tensor
    overlaps: Tensor

    def __init__(self, terms: LoopTerms, rate: float) -> None:
        super().__init__(terms, rate)
        start = np.random.default_rng(0).standard_normal((_WINDOW + 1, max(terms.B.shape)))
        for name in ("worst", "fresh"):
            self.register_buffer(name, torch.tensor(start / np.linalg.norm(start)))
        self.register_buffer("overlaps", terms.reads @ terms.reads.mT, persistent=False)

    def forward(self, law: NodeLaw, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        closed, E, gram = self.terms(law, multipliers)
        closed, (order, inputs) = closed / self.rate, self.terms.B.shape
        if gram is None:
            E = 0 * self.terms.B
        else:
            # The multipliers' common scale is free. Left to training, it would lag behind.
            scale = ((E.square().sum() + 1e-4) / ((gram * self.overlaps).sum() + 1e-4)).sqrt()
            E, gram = E * (self.radius / scale).sqrt(), gram * scale
        reads = self.terms.reads.flatten(0, 1)

        def weighed(states: Tensor) -> tuple[Tensor, Tensor]:
            """The signals that the nodes read, and the same times their parts of ``Z``."""
            signals = (reads @ states.T).unflatten(0, self.terms.reads.shape[:2])
            return signals, 0 * signals if gram is None else self.radius * gram @ signals

        # Validation decides which weights are kept, so it looks harder.
        rounds = 1 if torch.is_grad_enabled() else 6
        with torch.no_grad():
            for _ in range(rounds):
                # Some noise keeps every direction in play while the worst one moves.
                given = self.worst + 0.02 * self.fresh
                first, w = given[0, :order], given[1:, :inputs]
                size = (first.square().sum() + w.square().sum()).sqrt()
                w = w / size
                x = _run(closed, first / size, w @ E.T)
                signals, bounds = weighed(x[:-1])
                square = x[-1].square().sum() + (signals * bounds).sum()
                costates = _run(
                    closed.T.contiguous(), x[-1], (bounds.flatten(0, 1).T @ reads).flip(0)
                ).flip(0)
                width = self.worst.shape[1]
                found = torch.cat(
                    [
                        nn.functional.pad(costates[:1], (0, width - order)),
                        nn.functional.pad(costates[1:] @ E, (0, width - inputs)),
                    ]
                )
                found = found / found.abs().max()
                found = found / found.norm()
                self.worst.copy_(torch.where(found.isfinite().all(), found, self.fresh))
        # With the states and costates held, this has the gradient of half the squared norm.
        change = (costates[1:] * (x[:-1] @ closed.T + w @ E.T)).sum()
        if gram is not None:
            change = change + self.radius * (signals * (gram @ signals)).sum() / 2
        logarithm = square.log() / 2 + (change - change.detach()) / square
        # The cost grows with the number of states, and must not outweigh this.
        excess = (logarithm - math.log(_PEAK_AIM)).relu() * order / 100
        return excess, square < _PEAK_ACCEPTED**2


def _run(matrix: Tensor, start: Tensor, pushes: Tensor) -> Tensor:
    states = [start]
    for push in pushes:
        states.append(matrix @ states[-1] + push)
    return torch.stack(states)


def _radius(matrix: Tensor, squarings: int) -> Tensor:
    """``‖Mᵏ‖^{1/k}`` for ``k = 2^squarings``: just above the spectral radius, and smooth."""
    logarithm = matrix.new_zeros(())
    for level in range(squarings + 1):
        size = torch.linalg.matrix_norm(matrix) + 1e-20
        logarithm, matrix = logarithm + size.log() / 2**level, matrix / size
        matrix = matrix @ matrix
    return logarithm.exp()
