"""Witnesses for large linear loops: a sparse ``P``, checked by a sparse factorisation."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from graphlqr.analysis.certificates.witness import NONE, SLOWEST, Witness
from graphlqr.loop.jacobians import closed_loop
from graphlqr.numerics.definite import EPS, exceeds, positive_factors
from graphlqr.numerics.linalg import norm_bound
from graphlqr.numerics.spectrum import components, depths, diagonal_blocks, groups
from graphlqr.systems.system import System

_WORK = 3e8
"""The most multiplications in one sparse product."""
_SHRINKS = (1 / 64, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 2, 4, 8, 24)
"""Powers of two by which each link of a one-way chain may be scaled down."""


class SparseLoop:
    """The checker, and in ``witnesses`` the prover, which it does not trust.

    With an ``overdrive`` the limit is enclosed as in ``ClippedEnclosure``.
    """

    def __init__(self, system: System, jacobian: sp.csr_array, terms: sp.csr_array) -> None:
        self.system, self.jacobian, self.order = system, jacobian, jacobian.shape[1]
        self.B, self.gain = sp.csr_array(system.B, copy=True), jacobian[: system.B.shape[1]]
        self.B.resize(self.order, self.B.shape[1])
        self.terms = closed_loop(abs(system.A), abs(system.B), terms)

    def holds(self, witness: Witness) -> bool:
        P, exponents, inputs = witness.P, witness.exponents, self.B.shape[1:]
        if not (sp.issparse(P) and P.shape == self.terms.shape and witness.is_sound()):
            return False
        if exponents.shape != (self.order,) or witness.disturbance or not witness.floor > 0:
            return False
        if not ((exponents == exponents.round()) & (np.abs(exponents) < 2**29)).all():
            return False
        clips = bool(witness.overdrive.size)
        if clips and not witness.overdrive.shape == witness.multipliers.shape == inputs:
            return False
        with np.errstate(all="ignore"):
            closed, E, C = self._parts(exponents, witness.overdrive, witness.multipliers)
            step, terms = sp.hstack([closed, E], format="csr"), _scaled(self.terms, exponents)
            form = sp.block_diag([witness.rate**2 * P - C.T @ C, sp.eye_array(E.shape[1])])
            # Entry by entry, round-off is ε times the sizes of the terms times their number.
            factors = (P, step.T, C.T, self.B)
            count = sum(np.diff(sp.csr_array(m).indptr).max() for m in factors) + 8
            size = norm_bound(terms) + (norm_bound(E) if clips else 0)
            scale = norm_bound(P) * (1 + size**2) + (norm_bound(C) ** 2 if clips else 0) + 1
            margin = 8 * count * EPS * scale
            if not math.isfinite(margin):
                return False
            return exceeds(form - step.T @ P @ step, margin) and exceeds(P, witness.floor)

    def margin(self, witness: Witness) -> float:
        return math.nan

    def overshoot(self, witness: Witness, sizes: np.ndarray | None = None) -> float:
        sizes = np.ones(self.system.order) if sizes is None else sizes
        powers = witness.exponents[: len(sizes)] + np.log2(sizes)
        with np.errstate(over="ignore"):
            return float((1 + 1e-5) * self._spread(witness) * np.exp2(np.ptp(powers)))

    def region_radius(self, witness: Witness) -> float:
        if (limit := self.system.actuator_limit) is None:
            return math.inf
        exponents = witness.exponents - witness.exponents[: self.system.order].min()
        allowed = limit * (witness.overdrive if witness.overdrive.size else 1)
        with np.errstate(all="ignore"):
            rows = _lengths(_scaled(self.gain, exponents, np.zeros(len(limit))))
            return float(0.999 * np.nan_to_num((allowed / rows).min()) / self._spread(witness))

    def _spread(self, witness: Witness) -> float:
        return math.sqrt(norm_bound(witness.P) / witness.floor)

    def _parts(
        self, exponents: np.ndarray, overdrive: np.ndarray, multipliers: np.ndarray
    ) -> tuple[sp.csr_array, ...]:
        """``x⁺ = closed · x + E w`` with ``‖w‖ ≤ ‖C x‖``, on the scaled state."""
        if not overdrive.size:
            closed = closed_loop(self.system.A, self.system.B, self.jacobian)
            return _scaled(closed, exponents), self.B[:, :0], self.gain[:0]
        radii, diagonal = (1 - 1 / overdrive) / 2, sp.diags_array
        kept = np.r_[1 - radii, np.ones(self.order - self.system.order)]
        closed = closed_loop(
            self.system.A, self.system.B, sp.csr_array(diagonal(kept) @ self.jacobian)
        )
        # An input is scaled as the states of its node are.
        by_node = np.zeros(self.system.nodes)
        by_node[self.system.state_owners] = exponents[: self.system.order]
        own = by_node[self.system.input_owners]
        E = _scaled(self.B, own, exponents) @ diagonal(np.sqrt(radii / multipliers))
        C = diagonal(np.sqrt(radii * multipliers)) @ _scaled(self.gain, exponents, own)
        return _scaled(closed, exponents), E, C

    def witnesses(self, overdrive: float = 1.0) -> Iterator[Witness]:
        """Proposals that allow every input to be asked for this many times its limit."""
        asked = NONE if overdrive == 1 else np.full(self.B.shape[1], overdrive)
        ones, memory = np.ones(self.B.shape[1]), self.order - self.system.order
        closed = self._parts(np.zeros(self.order), asked, ones)[0]
        remembering = np.repeat(np.arange(self.system.nodes), memory // self.system.nodes)
        for P, exponents, floor in _metrics(closed, np.r_[self.system.state_owners, remembering]):
            closed, E, C = self._parts(exponents, asked, ones)
            if (norm := _contraction(closed, P)) is None:
                continue
            if not asked.size:
                for slack in (0.02, 0.5):
                    rate = norm + slack * (1 - norm)
                    yield Witness(P, np.ones(1), rate, exponents=exponents, floor=floor)
                continue
            effects = np.sqrt((E.T @ P @ E).diagonal().clip(min=0))
            out, into = (v + 1e-9 * (v.max() or 1.0) for v in (effects, _lengths(C) / floor**0.5))
            for slack in (0.5, 0.99):
                rate = norm + slack * (1 - norm)
                yield Witness(P, out / into, rate, math.inf, 0.0, asked, exponents, floor)


def _metrics(
    loop: sp.csr_array, owners: np.ndarray
) -> Iterator[tuple[sp.csr_array, np.ndarray, float]]:
    """``P``, its exponents and its floor: a block for each node, then sums of that over time."""
    labels = components(loop)
    # A block that spanned two components would not shrink with the link between them.
    blocks = np.unique(owners * (labels.max() + 1) + labels, return_inverse=True)[1]
    depth = depths(loop, labels)
    start, own, floor = _blockwise(loop, blocks)
    for shrink in (0, *_SHRINKS) if depth.any() else (0,):
        # The exponents are whole numbers, so P takes up the rest.
        whole = np.round(shrink * depth)
        rest = sp.diags_array(2.0 ** (whole - shrink * depth))
        P, exponents, least = (
            sp.csr_array(rest @ start @ rest),
            own + whole,
            floor * rest.data.min() ** 2,
        )
        power = _scaled(loop, exponents)
        yield P, exponents, least
        for level in range(1, 7):
            if _work(P, power) > _WORK or _work(power.T, half := P @ power) > _WORK:
                break
            P = _pruned(P + power.T @ half, 1e-4 * least)
            if not P.diagonal().max() < 1e9 * least or _work(P, loop) > _WORK / 8:
                break
            if not depth.any() or level % 2 == 0:
                yield sp.csr_array((P + P.T) / 2), exponents, least * 0.9
            if _work(power, power) > _WORK:
                break
            power = _pruned(power @ power, 1e-5)


def _blockwise(loop: sp.csr_array, labels: np.ndarray) -> tuple[sp.csr_array, np.ndarray, float]:
    """The Lyapunov matrix of each diagonal block on its own, or ``I`` where that is not stable."""
    exponents, floor, entries = np.zeros(len(labels)), math.inf, []
    for members in groups(labels):
        blocks, identity = diagonal_blocks(loop, members), np.eye(members.shape[1])
        radii = np.abs(np.linalg.eigvals(blocks)).max(axis=1)[:, None, None]
        blocks, sizes = (
            np.where(radii < SLOWEST, blocks / ((1 + radii) / 2), 0),
            np.ones(members.shape),
        )
        # The second round is in the units that the first one finds.
        for _ in range(2):
            power, P = blocks * sizes[:, None] / sizes[..., None], identity + 0 * blocks
            for _ in range(30):
                P, power = P + power.mT @ P @ power, power @ power
                if np.abs(power).max() < 1e-9:
                    break
            diagonal = np.diagonal(P, axis1=1, axis2=2)
            if (diagonal.max(axis=1) < 1e3 * diagonal.min(axis=1)).all() or (sizes != 1).any():
                break
            sizes = 2.0 ** np.round(np.log2(diagonal.min(axis=1, keepdims=True) / diagonal) / 2)
        P = (P + P.mT) / 2 / np.linalg.eigvalsh(P)[:, -1:, None]
        exponents[members], floor = np.log2(sizes), min(floor, np.linalg.eigvalsh(P).min())
        entries.append(
            [m.ravel() for m in np.broadcast_arrays(P, members[..., None], members[:, None])]
        )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=loop.shape), exponents, 0.99 * floor


def _contraction(loop: sp.csr_array, P: sp.csr_array) -> float | None:
    """An estimate of the loop's norm in the metric ``P``, if that is below 1."""
    fall = sp.csr_array(P - loop.T @ P @ loop)
    if (factors := positive_factors(fall)) is None:
        if not (2 * fall.diagonal() > abs(fall).sum(axis=1)).all():
            return None
        shares = (2 * fall.diagonal() - abs(fall).sum(axis=1)) / abs(P).sum(axis=1)
        return math.sqrt(max(1 - shares.min(), 1e-6))
    inverse = LinearOperator(fall.shape, factors.solve, dtype=float)
    start = np.random.default_rng(0).standard_normal(P.shape[0])
    try:
        slowest = eigsh(P, 1, fall, Minv=inverse, v0=start, tol=1e-2, maxiter=10)[0][0]
    except ArpackError:
        return SLOWEST
    return math.sqrt(max(1 - 1 / slowest, 1e-6))


def _scaled(
    matrix: sp.csr_array, columns: np.ndarray, rows: np.ndarray | None = None
) -> sp.csr_array:
    """``2^−rows · matrix · 2^columns``."""
    result = sp.csr_array(matrix, dtype=float, copy=True)
    own = np.repeat(columns if rows is None else rows, np.diff(result.indptr))
    with np.errstate(over="ignore"):
        result.data = np.ldexp(result.data, (columns[result.indices] - own).astype(np.int32))
    return result


def _lengths(rows: sp.csr_array) -> np.ndarray:
    return np.asarray(np.sqrt(rows.multiply(rows).sum(axis=1)))


def _work(left: sp.sparray, right: sp.sparray) -> float:
    return float(np.diff(sp.csr_array(right).indptr)[sp.csr_array(left).indices].sum(dtype=float))


def _pruned(matrix: sp.sparray, floor: float) -> sp.csr_array:
    result = sp.csr_array(matrix)
    result.data[np.abs(result.data) < floor] = 0
    result.eliminate_zeros()
    return result
