"""The check behind a region of attraction on a true plant.

One step of the loop is in Lur'e form (``programs.lure``). While each channel's input stays within
its *reach* ``r``, its output lies in a sector: ``y = m v + ρ w`` with ``|w| ≤ |v|``. The region is
the ellipsoid ``z = W ξ``, ``‖ξ‖ ≤ 1``. Eliminating ``y`` leaves ``ξ⁺`` and ``v`` linear in
``(ξ, w)``, and three things are checked:

1. On the ellipsoid ``|v| ≤ r``, channel after channel. So the sectors hold there.
2. Every margin of a bound, and every condition of the form, keeps its sign there.
3. With a multiplier ``λ`` for each channel, the map from ``(ξ, λ w)`` to ``(ξ⁺, λ v)`` has a norm
   below 1. Since ``|w| ≤ |v|``, that norm is a rate by which ``‖ξ‖`` shrinks.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from graphlqr.numerics.definite import EPS
from graphlqr.programs.functions import UNARY, call
from graphlqr.programs.lure import Lure, Rows, stacked

_PIECES = 24
"""Of each side of a channel's range, on which its slope is bounded."""
LARGEST = 1e3
"""The radius, in typical sizes, past which none is claimed."""
_RESIDUAL = 1e-4
"""The share of the radius within which round-off may leave the true equilibrium."""


class Region(NamedTuple):
    """A witness."""

    shape: np.ndarray
    """``W``."""
    reaches: np.ndarray
    multipliers: np.ndarray
    """For the channels that act on the state."""

    @classmethod
    def stored(cls, arrays: Mapping[str, np.ndarray]) -> "Region | None":
        parts: list[Any] = [arrays.get(name) for name in cls._fields]
        is_sound = all(isinstance(part, np.ndarray) and part.dtype == float for part in parts)
        is_sound = is_sound and all(np.isfinite(part).all() for part in parts)
        return cls(*parts) if is_sound else None


class SectorLoop:
    """The Lur'e form of a ``TracedLoop``, without what has no bearing on the state or its bounds.

    Attributes:
        order: The length of ``z``, whose first ``states`` entries are the plant's.
        moves: The rows of ``z⁺``.
        watched: The rows that must keep their sign.
        acts: Which channels bear on ``z⁺``.
    """

    def __init__(self, lure: Lure, carried: int, states: int) -> None:
        moves = lure.writes.taken(slice(carried))
        self.keeps_bounds_at_rest = bool((lure.writes.mid[carried:, 0] > 0).all())
        watched = stacked([lure.writes.taken(slice(carried, None)), lure.conditions])
        # Entry ``i`` of ``[z; y]`` is worked out from those in row ``i``.
        sources = stacked([moves, lure.reads]).pattern
        sources[carried + np.arange(len(lure.kinds)), carried + lure.partners] = True
        wanted = (np.arange(len(sources)) < states) | watched.pattern.any(axis=0)
        kept = _with_sources(wanted, sources)
        acts = _with_sources(kept & (np.arange(len(kept)) < carried), sources)
        columns, channels = np.flatnonzero([True, *kept]), kept[carried:]
        self.states, self.order = states, int(kept[:carried].sum())
        self.moves, self.reads = (
            moves.taken(kept[:carried], columns),
            lure.reads.taken(channels, columns),
        )
        self.watched, self.acts = watched.taken(slice(None), columns), acts[carried:][channels]
        self.kinds, self.ends = lure.kinds[channels], lure.ends[channels]
        self.partners = (np.cumsum(channels) - 1)[lure.partners[channels]]

    @property
    def rooms(self) -> np.ndarray:
        """How far each watched row may move."""
        return np.asarray(np.abs(self.watched.mid[:, 0]) - self.watched.radius[:, 0])

    def sectors(self, chosen: np.ndarray, reaches: Tensor) -> tuple[Tensor, Tensor]:
        """``m`` and ``ρ`` of some channels of one kind, given in order and with their partners."""
        kind = str(self.kinds[chosen[0]])
        rest, spread = (torch.from_numpy(part[chosen, 0]) for part in self.reads)
        if kind == "product":
            half = reaches[np.searchsorted(chosen, self.partners[chosen])] / 2
            return torch.zeros_like(half), half
        if kind == "clip":
            low, high = _of_a_clip(rest, spread, reaches, *torch.from_numpy(self.ends[chosen].T))
        else:
            low, high = _of_a_function(kind, rest, spread, reaches)
        return (high + low) / 2, (high - low) / 2 + 1e-12 * torch.maximum(low.abs(), high.abs())

    def proved(self, region: Region) -> tuple[float, float] | None:
        """The rate, and the radius of the ball of plant states inside; ``None`` if it fails."""
        W, reaches, multipliers = region
        shapes = ((self.order,) * 2, self.kinds.shape, (int(self.acts.sum()),))
        if tuple(part.shape for part in region) != shapes or not self.keeps_bounds_at_rest:
            return None
        if not ((reaches > 0).all() and (multipliers > 0).all()):
            return None
        with np.errstate(all="ignore"):
            try:
                return self._proved(W, reaches, multipliers)
            except (np.linalg.LinAlgError, ValueError):
                return None

    def _proved(
        self, W: np.ndarray, reaches: np.ndarray, multipliers: np.ndarray
    ) -> tuple[float, float] | None:
        n, rounding = self.order, 4 * (self.order + len(reaches) + 4) * EPS
        m, rho = np.zeros((2, len(reaches)))
        for kind in set(self.kinds):
            chosen = np.flatnonzero(self.kinds == kind)
            m[chosen], rho[chosen] = map(
                np.asarray, self.sectors(chosen, torch.tensor(reaches[chosen]))
            )
        elimination = _Elimination(self.reads, W, m, rho, rounding)

        def reach(rows: Rows) -> np.ndarray:
            found, error = elimination.of(rows)
            of_channels = (np.abs(found[:, n:]) + error[:, n:]) @ reaches
            total = np.linalg.norm(found[:, :n], axis=1) + error[:, :n].sum(axis=1) + of_channels
            # The last term covers squares that underflow in the norm.
            return np.asarray(total * (1 + rounding) + 1e-150)

        if not ((reach(self.reads) <= reaches).all() and (reach(self.watched) < self.rooms).all()):
            return None
        # ``X`` stands in for the inverse of ``W``: ``‖W⁻¹ a‖ ≤ ‖X a‖ / (1 − ‖I − X W‖)``.
        X = np.linalg.inv(W)
        missed = float(np.linalg.norm(np.abs(np.eye(n) - X @ W) + rounding * np.abs(X) @ np.abs(W)))
        if not missed < 1e-3:
            return None
        (moves, move_errors), (reads, read_errors) = map(
            elimination.of, (self.moves, self.reads.taken(self.acts))
        )
        columns, scales = np.flatnonzero([True] * n + [*self.acts]), np.r_[np.ones(n), multipliers]
        weights = multipliers[:, None]
        G = np.vstack([X @ moves, weights * reads])[:, columns] / scales
        errors = np.vstack(
            [np.abs(X) @ (move_errors + rounding * np.abs(moves)), weights * read_errors]
        )
        growth = (1 + 1e-9) / (1 - missed)
        rate = growth * float(np.linalg.norm(G, 2) + np.linalg.norm(errors[:, columns] / scales))
        residual = np.abs(X) @ (np.abs(self.moves.mid[:, 0]) + self.moves.radius[:, 0])
        radius = min(LARGEST, 1 / (growth * float(np.linalg.norm(X[:, : self.states], 2))))
        # Round-off in the operating point pushes ``ξ`` a little at each step, and by this in all.
        offset = growth * float(residual.sum()) / (1 - rate)
        reached = offset * float(np.linalg.norm(W[: self.states]))
        is_held = offset < 1 and reached <= _RESIDUAL * min(radius, 1) / 2
        return (rate, radius) if rate < 1 and is_held else None


def _with_sources(chosen: np.ndarray, sources: np.ndarray) -> np.ndarray:
    while True:
        more = chosen | sources[chosen].any(axis=0)
        if (more == chosen).all():
            return chosen
        chosen = more


class _Elimination:
    """Rows on ``[z; y]`` as rows on ``[ξ; w]``, with a bound on each entry's error.

    ``v = C W ξ + D (m v + ρ w)`` is solved for ``v``. The residual of that solution then bounds its
    error, through the same triangular system in absolute values.
    """

    def __init__(
        self, reads: Rows, W: np.ndarray, m: np.ndarray, rho: np.ndarray, rounding: float
    ) -> None:
        n, identity, self.rounding = len(W), np.eye(len(m)), rounding
        C, D = reads.mid[:, 1 : 1 + n], reads.mid[:, 1 + n :]
        v = solve_triangular(identity - D * m, np.hstack([C @ W, D * rho]), lower=True)
        direct = np.block([[W, np.zeros((n, len(m)))], [np.zeros((len(m), n)), np.diag(rho)]])
        through = np.vstack([np.zeros((n, len(direct))), m[:, None] * v])
        self.rows, self.terms = direct + through, np.abs(direct) + np.abs(through)
        self.errors = np.zeros_like(direct)
        again, error = self.of(reads)
        feedback = (np.abs(D) + reads.radius[:, 1 + n :]) * np.abs(m)
        of_v = solve_triangular(identity - feedback, np.abs(again - v) + error, lower=True)
        self.errors[n:] = 2 * np.abs(m)[:, None] * of_v

    def of(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        mid, radius = rows.mid[:, 1:], rows.radius[:, 1:]
        error = (radius + self.rounding * np.abs(mid)) @ self.terms + (
            np.abs(mid) + radius
        ) @ self.errors
        return mid @ self.rows, error * (1 + self.rounding)


def _of_a_clip(
    rest: Tensor, spread: Tensor, reaches: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """The least and the greatest ``y / v``. ``inside`` is negative where the rest is cut off."""
    inside = torch.minimum(rest - low, high - rest)
    spread = spread + 4 * EPS * inside.abs()
    least, most = (inside - spread) / reaches, 1 + (inside + spread) / reaches
    return least.clamp(0, 1), most.clamp(0, 1)


def _of_a_function(
    kind: str, rest: Tensor, spread: Tensor, reaches: Tensor
) -> tuple[Tensor, Tensor]:
    """``y / v`` is the mean slope from the rest to ``v``. Bounds on the slope over each piece of
    the range bound that mean, which is then extreme at the end of a piece.
    """
    counts = torch.arange(1, _PIECES + 1, dtype=torch.float64)
    sides, width = (
        torch.tensor([-1.0, 1.0], dtype=torch.float64)[:, None, None],
        reaches[:, None] / _PIECES,
    )
    middles = rest[:, None] + sides * (counts - 0.5) * width
    half = width / 2 + (spread + 8 * EPS * (rest.abs() + reaches))[:, None]
    # A slope turns only at zero, or for a periodic function at multiples of π/2.
    turns, is_known = torch.zeros_like(middles), middles.isfinite()
    if kind in UNARY and UNARY[kind].is_periodic:
        turns = (middles.detach() / (math.pi / 2)).round() * (math.pi / 2)
        is_known = (half < math.pi / 5) & (middles.abs() < 1e3)
    x = torch.stack([middles - half, middles + half, turns.clamp(middles - half, middles + half)])
    slopes = -1 / x**2 if kind == "reciprocal" else UNARY[kind].slope(x, UNARY[kind].apply(x), call)
    slopes = torch.where(is_known, slopes, math.nan)
    # A slope such as 1 − y² is rounded relative to 1, however small it is.
    spare = 64 * EPS * (kind in ("cos", "expm1", "sigmoid", "sin", "tanh"))
    low, high = (each.cumsum(-1) / counts for each in (slopes.amin(0), slopes.amax(0)))
    return low.amin((0, 2)) - spare, high.amax((0, 2)) + spare
