"""The check behind every dense certificate, and what follows from a witness that passes it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from graphlqr.analysis.certificates.clipped import ClippedEnclosure, limits_of, overdriven
from graphlqr.analysis.certificates.enclosure import EnclosedLoop, Enclosure, row_sizes
from graphlqr.analysis.certificates.witness import Witness, bisect
from graphlqr.numerics.definite import EPS, exceeds
from graphlqr.numerics.linalg import dense, norm_bound, spectral_norm
from graphlqr.numerics.lyapunov import unit_sizes
from graphlqr.numerics.scaling import rescaled
from graphlqr.systems.system import System


class QuadraticChecker:
    """One witness must serve each of the enclosures: the same controller on several plants."""

    def __init__(self, enclosures: Sequence[Enclosure]) -> None:
        self.enclosures, self.first = enclosures, enclosures[0]

    def holds(self, witness: Witness) -> bool:
        if not (witness.is_sound() and isinstance(witness.P, np.ndarray)):
            return False
        if witness.overdrive.size and (
            witness.overdrive.shape != self.first.B.shape[1:] or not self.first.can_be_clipped
        ):
            return False
        with np.errstate(all="ignore"):
            return all(_holds(as_clipped(each, witness), witness) for each in self.enclosures)

    def margin(self, witness: Witness) -> float:
        return min(_margin(as_clipped(each, witness), witness) for each in self.enclosures)

    def region_radius(self, witness: Witness) -> float:
        """Of the largest ball in the level set."""
        return 0.999 * self.level(witness) / math.sqrt(largest_eigenvalue(witness.P))

    def level(self, witness: Witness) -> float:
        """The largest ``√V`` up to which pre-activations and inputs stay as the witness assumes."""
        enclosure, inverse = self.first, inverse_bound(witness.P)
        reach = enclosure.reach(inverse) if math.isfinite(witness.amplitude) else 0.0
        top = witness.amplitude / reach if reach else math.inf
        allowed = limits_of(enclosure) * (witness.overdrive if witness.overdrive.size else 1)
        if np.isinf(allowed).all():
            return top
        clips = bool(witness.overdrive.size)
        demand = (
            overdriven(enclosure, inverse, witness.amplitude)
            if clips
            else enclosure.demand(inverse)
        )
        start = math.log2(largest_eigenvalue(witness.P)) / 2

        def keeps(power: float) -> bool:
            return bool((demand(2.0**power) <= allowed).all())

        level = 2.0 ** bisect(keeps, start - 300, start + 300, 36) if keeps(start - 300) else 0.0
        if not clips:
            # The enclosure bounds the input too, and sees terms cancel.
            loop = enclosure.loop(witness.amplitude, witness.multipliers)
            inputs = row_sizes(loop.K, inverse)
            if loop.spread.size:
                remainder = math.sqrt(max(0, np.linalg.eigvals(loop.Z @ inverse).real.max()))
                inputs += remainder * np.linalg.norm(loop.spread, axis=1)
            level = max(level, 1 / max(float((inputs / allowed).max()), 1e-300))
        return min(top, level)

    def overshoot(self, witness: Witness, sizes: np.ndarray | None = None) -> float:
        """``V`` starts with no memory, and bounds the state whatever the memory then holds.

        States past those that have ``sizes`` count as memory.
        """
        order = self.first.order
        states = np.flatnonzero(order < (self.first.plant.order if sizes is None else len(sizes)))
        own = np.ones(len(states)) if sizes is None else sizes[order[states]] / sizes.max()
        P, inverse = (m[np.ix_(states, states)] for m in (witness.P, inverse_bound(witness.P)))
        ends = (P / own / own[:, None], inverse * own * own[:, None])
        return (1 + 1e-5) * math.prod(math.sqrt(largest_eigenvalue(end)) for end in ends)


def as_clipped(enclosure: Enclosure, witness: Witness) -> Enclosure:
    return ClippedEnclosure(enclosure, witness.overdrive) if witness.overdrive.size else enclosure


def disturbed(loop: EnclosedLoop, disturbance: float) -> tuple[np.ndarray, np.ndarray]:
    """``E`` and ``Z`` with the disturbance as one more bounded input."""
    if not disturbance:
        return loop.E, loop.Z
    identity = np.eye(len(loop.Z))
    return np.hstack([loop.E, math.sqrt(disturbance) * identity]), loop.Z + disturbance * identity


def largest_eigenvalue(matrix: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1]) if np.isfinite(matrix).all() else math.inf


def inverse_bound(P: np.ndarray) -> np.ndarray:
    """A matrix above ``P⁻¹`` despite round-off, for a ``P`` that passed the check."""
    sizes = unit_sizes(P)
    even = P * sizes * sizes[:, None]
    inverse = np.linalg.inv(even - 4 * len(P) * EPS * _norm(even) * np.eye(len(P)))
    return np.asarray((inverse + inverse.T) / 2 * sizes * sizes[:, None])


def _norm(matrix: np.ndarray) -> float:
    return min(norm_bound(matrix), float(np.linalg.norm(matrix))) if matrix.size else 0.0


def _holds(enclosure: Enclosure, witness: Witness) -> bool:
    """Whether ``rate² V − xᵀZx + ‖w‖² − V⁺`` is a positive definite form in ``(x, w)``.

    It rebuilds everything from the weights and the system, in the powers of two that even out
    ``P``'s diagonal. Eigenvalues must clear a margin for the round-off in all of that.
    """
    order = len(enclosure.order)
    if witness.P.shape != (order, order) or not enclosure.takes(witness.multipliers):
        return False
    if not (witness.P.diagonal() > 0).all():
        return False
    loop, sizes = enclosure.loop(witness.amplitude, witness.multipliers), unit_sizes(witness.P)
    E, Z = disturbed(loop, witness.disturbance)
    P, Z = (matrix * sizes * sizes[:, None] for matrix in (witness.P, Z))
    step = np.hstack([rescaled(loop.closed, sizes, sizes), E / sizes[:, None]])
    form = -step.T @ P @ step
    form[:order, :order] += witness.rate**2 * P - Z
    form[order:, order:] += np.eye(E.shape[1])
    size, driven = _norm(step), np.abs(enclosure.B) @ np.abs(loop.spread)
    terms = size + _norm(rescaled(enclosure.loop_terms, sizes, sizes))
    terms += _norm(driven / sizes[: len(driven), None])
    gram = enclosure.gram_terms(witness.multipliers, sizes) if loop.spread.size else 0.0
    scale = _norm(P) * (1 + size * terms) + gram + float(np.abs(Z.diagonal()).sum()) + 1
    margin = 8 * len(form) * EPS * scale
    return exceeds(P, margin) and exceeds(form, margin)


def _margin(enclosure: Enclosure, witness: Witness) -> float:
    loop = enclosure.loop(witness.amplitude, witness.multipliers)
    gain = spectral_norm(loop.K)
    if loop.spread.size:
        gain += spectral_norm(loop.spread) * math.sqrt(largest_eigenvalue(loop.Z))
    b_norm = spectral_norm(enclosure.B)
    return tolerated_error(enclosure.plant, witness.disturbance, gain, b_norm, enclosure.drift)


def tolerated_error(
    system: System, disturbance: float, gain: float, b_norm: float, drift: Callable[[float], float]
) -> float:
    """The distance ε at which ``ΔA x + ΔB û + B (û − u)`` stays within the disturbance."""
    # ‖Δ(M ⊗ M̄)‖ ≤ ε (‖M̄‖ + (‖M‖ + ε) √rows), since ‖ΔM̄‖₂ ≤ √rows ‖ΔM̄‖∞.
    growth = [(1.0, 0.0, 0.0)] * 2
    if (form := system.factors) is not None:
        pairs = ((form.A, form.Abar), (form.B, form.Bbar))
        growth = [(spectral_norm(b), spectral_norm(dense(m)), len(b) ** 0.5) for m, b in pairs]

    def within(epsilon: float) -> bool:
        in_a, in_b = (
            epsilon * max(1, block + (node + epsilon) * root) for block, node, root in growth
        )
        moved = drift(epsilon)
        return in_a + in_b * (gain + moved) + b_norm * moved <= disturbance

    return 0.999 * bisect(within, 0.0, disturbance, 30)
