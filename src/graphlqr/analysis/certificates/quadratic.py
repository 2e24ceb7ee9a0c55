"""The check behind every quadratic certificate, and what follows from a witness that passes it."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np

from graphlqr.analysis.certificates.enclosure import Enclosure, Loop
from graphlqr.numerics.linalg import dense, norm_bound, spectral_norm
from graphlqr.systems.system import System


class Witness(NamedTuple):
    """Claims that ``V = xᵀPx`` shrinks by ``rate²`` a step while pre-activations stay within
    ``amplitude``, even if a disturbance of up to ``disturbance · ‖x‖`` is added to the next state.
    """

    P: np.ndarray
    multipliers: np.ndarray
    rate: float
    amplitude: float = math.inf
    disturbance: float = 0.0

    def arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        return {prefix + name: np.asarray(value) for name, value in self._asdict().items()}

    @classmethod
    def stored(cls, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Self:
        P, multipliers, *numbers = (arrays[prefix + name] for name in cls._fields)
        return cls(P, multipliers, *map(float, numbers))

    def is_sound(self) -> bool:
        """Whether its numbers lie where the proofs assume."""
        finite = np.isfinite(self.P).all() and np.isfinite(self.multipliers).all()
        positive = (self.multipliers > 0).all() and self.amplitude > 0 and self.disturbance >= 0
        return bool(finite and positive and 0 < self.rate < 1)


def disturbed(loop: Loop, disturbance: float) -> tuple[np.ndarray, np.ndarray]:
    """``E`` and ``Z`` with the disturbance as one more bounded input."""
    if not disturbance:
        return loop.E, loop.Z
    identity = np.eye(len(loop.Z))
    return np.hstack([loop.E, math.sqrt(disturbance) * identity]), loop.Z + disturbance * identity


def holds(enclosure: Enclosure, witness: Witness) -> bool:
    """Whether ``rate² V − xᵀZx + ‖w‖² − V⁺`` is a positive definite form in ``(x, w)``.

    It rebuilds everything from the weights and the system, and so trusts no solver. Eigenvalues
    must clear a margin for the round-off in forming and decomposing the matrix.
    """
    if not witness.is_sound() or not enclosure.takes(witness.multipliers):
        return False
    loop = enclosure.loop(witness.amplitude, witness.multipliers)
    if witness.P.shape != loop.closed.shape:
        return False
    E, Z = disturbed(loop, witness.disturbance)
    P, step, order = (witness.P + witness.P.T) / 2, np.hstack([loop.closed, E]), len(Z)
    form = -step.T @ P @ step
    form[:order, :order] += witness.rate**2 * P - Z
    form[order:, order:] += np.eye(E.shape[1])
    if not np.isfinite(form).all():
        return False
    spectrum = np.linalg.eigvalsh(P)
    in_gain, in_gram = enclosure.term_sizes(witness.multipliers)
    A, B = (norm_bound(dense(matrix)) for matrix in (enclosure.system.A, enclosure.system.B))
    terms = norm_bound(step) + A + B * max(in_gain, norm_bound(loop.K))
    scale = spectrum[-1] * (1 + norm_bound(step) * terms) + max(in_gram, norm_bound(Z)) + 1
    margin = 8 * len(form) * np.finfo(float).eps * scale
    return bool(spectrum[0] > margin and np.linalg.eigvalsh((form + form.T) / 2)[0] > margin)


def region_radius(enclosure: Enclosure, witness: Witness) -> float:
    """The largest ball in a level set of ``V`` on which the amplitude and the limit are kept."""
    inverse = np.linalg.inv(witness.P)
    reach = enclosure.reach(inverse)
    level = witness.amplitude / reach if reach else math.inf
    if (limit := enclosure.system.actuator_limit) is not None:
        loop = enclosure.loop(witness.amplitude, witness.multipliers)
        remainder = math.sqrt(max(0, np.linalg.eigvals(loop.Z @ inverse).real.max()))
        inputs = np.sqrt(((loop.K @ inverse) * loop.K).sum(1))
        largest = ((inputs + remainder * np.linalg.norm(loop.spread, axis=1)) / limit).max()
        level = min(level, 1 / largest if largest else math.inf)
    return float(0.999 * level / math.sqrt(np.linalg.eigvalsh(witness.P)[-1]))


def robustness_margin(enclosure: Enclosure, witness: Witness) -> float:
    loop = enclosure.loop(witness.amplitude, witness.multipliers)
    gain = spectral_norm(loop.K)
    if loop.spread.size:
        gain += spectral_norm(loop.spread) * math.sqrt(spectral_norm(loop.Z))
    b_norm = spectral_norm(dense(enclosure.system.B))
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


def bisect(works: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    """The value nearest ``bad`` that was seen to work, or ``good`` itself."""
    for _ in range(steps):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good
