"""The enclosure of a controller that is a traced program.

While no signal that a node reads exceeds the amplitude, ``programs.bounds`` gives

    |u − K x| ≤ E |x|,    entry by entry.

By Cauchy and Schwarz ``(E_g |x|)² ≤ s_g Σ_j E_gj x_j²``, where ``s_g`` is the sum of row ``g``. So
with a multiplier ``μ_g`` for each input, ``spread = diag(√(s / μ))`` and ``Z = diag(Eᵀμ)``.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from graphlqr.analysis.certificates.enclosure import Enclosure, row_sizes
from graphlqr.laws.network import outputs_behind_wires
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.definite import EPS
from graphlqr.programs.bounds import Bounded, Bounds
from graphlqr.systems.memory import ObservedPlant

_NUMBERS_AT_ONCE = 20_000_000


def gain_and_error(
    law: NodeLaw, reads: Tensor, amplitudes: Tensor, rounding: float = 0.0
) -> tuple[Tensor, Tensor]:
    """``K`` and ``E``, (inputs, states), for the signals ``reads · x``, (N, width)."""
    bounds = Bounds(reads.shape[2], rounding)
    signals = bounds.signals(reads.permute(2, 0, 1), amplitudes)
    assert law.passing is not None
    if law.is_behind_wires:
        packed = outputs_behind_wires(law, signals, bounds)
    else:
        packed = law.passing.outputs(signals, arithmetic=bounds)
    outputs = Bounded.of(packed.flatten(1))
    return outputs.gain.T, (outputs.error + rounding * outputs.size).T


class ProgramEnclosure(Enclosure):
    nonlinearity, covers_support, can_be_clipped = "program", False, False

    def __init__(self, seen: ObservedPlant, law: NodeLaw) -> None:
        super().__init__(seen)
        assert law.passing is not None
        self.law, self.passing, self.reads = law, law.passing, self.shifts(1)
        self.path = self.gain_terms = np.zeros(self.B.T.shape)
        self._found: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _rounding(self) -> float:
        """Each operation or sum errs by at most a few roundings for each of its terms."""
        terms = self.passing.links.slots * len(self.passing.rounds)
        for program in self.passing.programs:
            for name, operands in program.operations:
                terms += len(operands[1]) if name == "matmul" else 4
        return 16 * EPS * terms

    @torch.no_grad()
    def gain_and_error(self, amplitude: float) -> tuple[np.ndarray, np.ndarray]:
        if amplitude not in self._found:
            amplitudes = torch.from_numpy(np.where(self.reads.any(axis=2), amplitude, 0.0))
            # States do not interact here, so they go through a few at a time.
            registers = max(int(program.varies.sum()) for program in self.passing.programs)
            places = max(len(self.passing.links), self.system.nodes)
            count = max(1, _NUMBERS_AT_ONCE // (2 * registers * places))
            parts = [
                gain_and_error(self.law, reads, amplitudes, self._rounding)
                for reads in torch.from_numpy(self.reads).split(count, dim=2)
            ]
            K, E = (torch.cat(each, dim=1).numpy() for each in zip(*parts, strict=True))
            is_bounded = np.isfinite(K).all() and np.isfinite(E).all()
            self._found[amplitude] = (K, E) if is_bounded else (K + np.nan, E + np.nan)
            if is_bounded:
                # ``E`` covers the round-off in ``K``. The checker allows for that in ``B K``.
                self.gain_terms = np.maximum(self.gain_terms, np.abs(K))
                vars(self).pop("loop_terms", None)
        return self._found[amplitude]

    def bounds(self, amplitude: float, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
        K, E = self.gain_and_error(amplitude)
        return K, np.diag(np.sqrt(E.sum(axis=1) / multipliers)), np.diag(multipliers @ E)

    def guess(self, sizes: np.ndarray | None = None) -> np.ndarray:
        """Each input's effect on the state."""
        effects = np.linalg.norm(self.B if sizes is None else self.B / sizes[:, None], axis=0)
        return np.asarray(effects + 1e-9 * (effects.max() or 1.0))

    def reach(self, inverse: np.ndarray) -> float:
        return float(row_sizes(self.reads.reshape(-1, len(inverse)), inverse).max())

    def demand(self, inverse: np.ndarray) -> Callable[[float], np.ndarray]:
        """None is known but the one that ``bounds`` implies."""
        return lambda level: np.full(len(self.path), np.inf)
