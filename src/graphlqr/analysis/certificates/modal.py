"""Witnesses for scalar systems that share eigenvectors with their graph, one mode at a time."""

import math

import numpy as np

from graphlqr.analysis.certificates.enclosure import sector
from graphlqr.analysis.certificates.witness import SLOWEST, bisect
from graphlqr.analysis.filters import frequency_response
from graphlqr.systems.modes import Modes


class ModalProver:
    """Mode ``i`` obeys ``x⁺ = c x + e w``, where ``Σ w² ≤ Σ (ζ x)²``; its rate is ``|c| + e ζ``."""

    name = "modal"
    scales = tuple(4.0**power for power in range(-3, 4))

    def __init__(self, modes: Modes, form: list[np.ndarray], nonlinearity: str) -> None:
        hidden, readout, linear = (part[0] for part in form)
        self.modes, self.nonlinearity, self.readout = modes, nonlinearity, readout[:, 0]
        self.responses = frequency_response(hidden, modes.support)[:, 0]
        self.path = frequency_response(linear, modes.support)[:, 0, 0] if linear.size else 0.0

    def _centre(self, amplitude: float) -> tuple[np.ndarray, float]:
        middle, radius = sector(self.nonlinearity, amplitude)
        gain = self.path + middle * self.responses @ self.readout
        return np.abs(self.modes.a + self.modes.b * gain), radius

    def _channels(self, multipliers: np.ndarray, amplitude: float) -> tuple[np.ndarray, ...]:
        """``|c|``, ``e²`` and ``ζ²``."""
        centre, radius = self._centre(amplitude)
        into = radius * self.modes.b**2 * (self.readout**2 / multipliers[0]).sum()
        return centre, into, radius * self.responses**2 @ multipliers[0]

    def multipliers(self, amplitude: float) -> np.ndarray | None:
        """Those with the least rate, or for a region any that work; ``None`` if none does."""
        centre, radius = self._centre(amplitude)
        if centre.max() >= SLOWEST:
            return None
        squares, sizes = self.responses**2, np.abs(self.readout) + 1e-12
        shares, found = np.full(len(centre), 1 / len(centre)), []

        def works(rate: float) -> bool:
            # The dual problem puts a share on each mode. For given shares, Cauchy-Schwarz gives
            # the best multipliers; the shares then move to the modes that are loaded most.
            nonlocal shares
            gains = (radius * self.modes.b / (rate - centre)) ** 2
            for _ in range(60):
                multipliers = sizes / np.sqrt((shares * gains) @ squares + 1e-24)
                loads = gains * (squares @ multipliers) * (sizes**2 / multipliers).sum()
                if loads.max() < 1:
                    found.append(multipliers)
                    return True
                shares = (shares + 1e-9) * loads
                if shares.sum() >= 1.01:
                    shares /= shares.sum()
                    return False
                shares /= shares.sum()
            return False

        if not works(SLOWEST) and not works(SLOWEST):
            return None
        if math.isinf(amplitude):
            bisect(works, SLOWEST, centre.max(), 10)
        _, into, out = self._channels(found[-1][None], amplitude)
        balance = math.sqrt((into.max() + 1e-24) / (out.max() + 1e-24))
        return np.asarray(found[-1][None] * balance)

    def least_rate(self, multipliers: np.ndarray, amplitude: float) -> float:
        centre, into, out = self._channels(multipliers, amplitude)
        return float((centre + np.sqrt(into * out)).max())

    def _room(self, multipliers: np.ndarray, amplitude: float, rate: float) -> np.ndarray:
        """For each mode, the ``k`` at which ``|c| + sqrt((e² + k)(ζ² + k))`` reaches the rate."""
        centre, into, out = self._channels(multipliers, amplitude)
        gap = (rate - centre).clip(min=0)
        return np.asarray(
            2 * (gap**2 - into * out) / (np.hypot(into - out, 2 * gap) + into + out + 1e-300)
        )

    def most_disturbance(self, multipliers: np.ndarray, amplitude: float, rate: float) -> float:
        return float(self._room(multipliers, amplitude, rate).min())

    def matrix(
        self, multipliers: np.ndarray, amplitude: float, rate: float, disturbance: float
    ) -> np.ndarray | None:
        """``P``. Spending each mode's room keeps it finite where ``e`` or ``ζ`` is zero."""
        _, into, out = self._channels(multipliers, amplitude)
        room = self._room(multipliers, amplitude, rate)
        if room.min() <= disturbance:
            return None
        weights = np.sqrt((out + room) / (into + room)) / rate
        return np.asarray((self.modes.basis * weights) @ self.modes.basis.T)
