"""The cost of a linear graph filter in the eigenbasis, where every mode evolves alone."""

import numpy as np
import torch
from torch import Tensor

from graphlqr.numerics.linalg import identity_multiple
from graphlqr.systems.modes import modes_of
from graphlqr.systems.system import System


def modal_model(system: System) -> list[np.ndarray] | None:
    """The basis and, by mode, the eigenvalues of ``S, A, B, Q, R``, if the system separates."""
    if not system.is_dense or not system.is_scalar or system.factors:
        return None
    weights = [identity_multiple(weight) for weight in (system.Q, system.R)]
    modes = None if None in weights else modes_of(system)
    return None if modes is None else [*modes, *(np.full(system.nodes, w) for w in weights)]


class ModalRollout:
    """With ``k = h(λ)`` and ``c = a + b k``, a unit of energy in a mode costs
    ``(q + r k²) Σ_{t<T−1} c^{2t} + q c^{2(T−1)}``.
    """

    def __init__(self, models: list[list[np.ndarray]]) -> None:
        self.model = [torch.from_numpy(np.stack(part)) for part in zip(*models, strict=True)]

    def __call__(self, taps: Tensor, states: Tensor, horizon: int) -> Tensor:
        """Taps (stack, K) and states (stack, batch, N, 1) → mean costs (stack,)."""
        self.model = [part.to(taps) for part in self.model]
        basis, support, a, b, q, r = self.model
        energy = (states[..., 0] @ basis).square().mean(1)
        gain = torch.zeros_like(support)
        for tap in reversed(taps.unbind(1)):
            gain = gain * support + tap[:, None]
        power, block, to_go = (a + b * gain).square(), q + r * gain.square(), q
        for bit in reversed(f"{horizon - 1:b}"[1:]):
            if bit == "1":
                to_go = block + power * to_go
            block, power = block + power * block, power.square()
        return (energy * (block + power * to_go)).sum(1)
