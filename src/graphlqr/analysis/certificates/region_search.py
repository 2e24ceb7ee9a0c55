"""Look for the witness of ``sectors`` with the largest ball of states inside its ellipsoid.

It starts from a tiny level set of the linearised loop's Lyapunov function. L-BFGS then minimises

    − log radius − μ [log det(I − GᵀG) + Σ log(1 − reach / room)]

over the shape and the multipliers, for a falling ``μ``. ``G`` is the map whose norm must stay below
1.
Nothing here is trusted: what it finds goes to the check.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from graphlqr.analysis.certificates.sectors import LARGEST, Region, SectorLoop
from graphlqr.numerics.linalg import spectral_radius
from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.quasi_newton import minimised

_BARRIERS = (3e-2, 3e-3)
_ROUNDS, _WORK = 120, 4e10
"""The most rounds for each barrier, and of those times the cube of ``G``'s size."""
_SLACK = 1 + 1e-4
"""On each reach, for the check's round-off."""


def regions(loop: SectorLoop) -> Iterator[Region]:
    """Candidates, each larger than the one before."""
    with torch.inference_mode(False):
        search = _Search(loop)
        if (point := search.first_point()) is None:
            return
        rounds = int(np.clip(_WORK / (loop.order + loop.acts.sum()) ** 3, 10, _ROUNDS))
        found = [search.region(point)]
        for barrier in _BARRIERS:
            objective = partial(search.objective, barrier)
            (point,) = minimised(objective, point[None], rounds, 5e-3, memory=20, first_step=0.5)
            found.append(search.region(point))
    yield from found


def _groups(loop: SectorLoop) -> list[np.ndarray]:
    """Channels of one kind that read only those of earlier groups."""
    reads, levels = loop.reads.pattern[:, loop.order :], np.zeros(len(loop.kinds), int)
    for channel, partner in enumerate(loop.partners):
        levels[channel] = 1 + levels[reads[channel] | reads[partner]].max(initial=0)
    keys = sorted(set(zip(levels.tolist(), loop.kinds.tolist(), strict=True)))
    return [np.flatnonzero((levels == level) & (loop.kinds == kind)) for level, kind in keys]


class _Search:
    """A point holds logarithms: of a scale, of a change of the first shape, and of multipliers."""

    def __init__(self, loop: SectorLoop) -> None:
        self.loop, self.groups, n = loop, _groups(loop), loop.order
        self.order = np.concatenate([np.zeros(0, int), *self.groups])
        columns = np.r_[1 : 1 + n, 1 + n + self.order]
        self.reads = [torch.tensor(loop.reads.mid[group][:, columns]) for group in self.groups]
        self.moves, self.watched = (
            torch.tensor(rows.mid[:, columns]) for rows in (loop.moves, loop.watched)
        )
        self.rooms, self.acting = (
            torch.tensor(loop.rooms),
            torch.tensor(np.flatnonzero(loop.acts[self.order])),
        )
        self.first_shape, self.slowest = torch.eye(n, dtype=torch.float64), 1.0

    def first_point(self) -> np.ndarray | None:
        n = self.loop.order
        with torch.no_grad():
            rows = self._eliminated(1e-9 * self.first_shape)[0]
        matrix = (self.moves @ rows[:, :n]).numpy() / 1e-9
        if not np.isfinite(matrix).all() or (radius := spectral_radius(matrix)) >= 1:
            return None
        # This level set shrinks by a third of what the slowest mode does, which leaves room.
        rate = (2 + radius) / 3
        self.slowest = 1 - (1 - rate) / 100
        if (powers := squares(matrix / rate)) is None:
            return None
        values, vectors = np.linalg.eigh(cost_to_go(powers, np.eye(n)))
        self.first_shape = torch.tensor(vectors / np.sqrt(values / values.max()))
        point = np.zeros(1 + n * n + len(self.acting))
        for point[0] in np.log(0.5) * np.arange(-2, 30):
            with torch.no_grad():
                if self._value(_BARRIERS[0], torch.tensor(point)).isfinite():
                    point[0] += np.log(0.7)
                    return point
        return None

    def _eliminated(self, W: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``[z; y]`` and ``v`` as rows on ``[ξ; w / r]``, and the reaches ``r``."""
        n, total = len(W), len(W) + len(self.order)
        rows, reads, reaches = (
            torch.nn.functional.pad(W, (0, total - n)),
            [W.new_zeros(0, total)],
            [W[0, :0]],
        )
        for group, weights in zip(self.groups, self.reads, strict=True):
            v = weights[:, : len(rows)] @ rows
            reach = _SLACK * _reach(v, n) + 1e-100
            m, rho = self.loop.sectors(group, reach)
            own = torch.nn.functional.pad(
                torch.diag(rho * reach), (len(rows), total - len(rows) - len(v))
            )
            rows = torch.cat([rows, m[:, None] * v + own])
            reads.append(v)
            reaches.append(reach)
        return rows, torch.cat(reads), torch.cat(reaches)

    def _parts(self, point: Tensor) -> tuple[Tensor, ...]:
        """``W``, its inverse, the reaches, the multipliers times those, ``G``, and room used."""
        n, acting = self.loop.order, self.acting
        scale, change, logarithms = point.split([1, n * n, len(acting)])
        W = scale.exp() * self.first_shape @ torch.linalg.matrix_exp(change.reshape(n, n))
        rows, reads, reaches = self._eliminated(W)
        X = torch.linalg.inv_ex(W)[0]
        kept = torch.cat([torch.arange(n), n + acting])
        G = torch.cat([X @ self.moves @ rows, (reads / reaches[:, None])[acting]])[:, kept]
        scales = torch.cat([W.new_ones(n), _balancing(G, n) * (3 * logarithms).exp()])
        used = _SLACK * _reach(self.watched @ rows, n) / self.rooms
        return W, X, reaches, scales[n:], G * scales[:, None] / scales, used

    def _value(self, barrier: float, point: Tensor) -> Tensor:
        W, X, _, _, G, used = self._parts(point)
        root, failed = torch.linalg.cholesky_ex(
            torch.eye(len(G), dtype=G.dtype) - G.T @ G / self.slowest**2
        )
        if failed or not (G.isfinite().all() and (used < 1).all() and (self.rooms > 0).all()):
            return point.new_tensor(np.inf)
        # A smooth stand-in for the largest singular value.
        sizes = torch.linalg.svdvals(X[:, : self.loop.states])
        narrowest = (30 * sizes.log()).logsumexp(0) / 30
        inside = 2 * root.diagonal().log().sum() + (1 - used).log().sum()
        # An axis that nothing limits would grow for ever, and magnify the check's round-off.
        inside = inside - W[: self.loop.states].norm().log()
        return torch.logaddexp(narrowest, point.new_tensor(-np.log(LARGEST))) - barrier * inside

    @torch.enable_grad()
    def objective(
        self, barrier: float, points: np.ndarray, _: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        point = torch.tensor(points[0], requires_grad=True)
        if not (value := self._value(barrier, point)).isfinite():
            return np.array([np.inf]), np.zeros_like(points)
        return value.detach().numpy()[None], torch.autograd.grad(value, point)[0].numpy()[None]

    @torch.no_grad()
    def region(self, point: np.ndarray) -> Region:
        W, _, reaches, scales, *_ = self._parts(torch.tensor(point))
        multipliers = (scales / reaches[self.acting]).numpy()
        return Region(
            W.numpy(),
            reaches.numpy()[np.argsort(self.order)],
            multipliers[np.argsort(self.order[self.acting.numpy()])],
        )


def _reach(rows: Tensor, order: int) -> Tensor:
    return rows[:, :order].norm(dim=1) + rows[:, order:].abs().sum(1)


def _balancing(G: Tensor, order: int) -> Tensor:
    """Scales that even out each channel's row and column (Osborne 1960), as a first guess."""
    squared = G.square()
    weights = squared[:order, order:].sum(0).add(1e-16).sqrt()
    for _ in range(4):
        every = torch.cat([G.new_ones(order), weights])
        columns, rows = every @ squared[:, order:], squared[order:] @ (1 / every)
        weights = ((columns + 1e-16) / (rows + 1e-16)).sqrt()
    return weights.sqrt()
