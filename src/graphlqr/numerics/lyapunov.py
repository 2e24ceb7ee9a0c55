"""Sums over the whole future of a linear loop, by repeated squaring."""

from collections.abc import Sequence

import numpy as np

# 2⁴⁰ steps cover a rate of 1 − 2e-11. Slower ones cannot be told from 1 after round-off.
_SQUARINGS = 40


def squares(loop: np.ndarray) -> list[np.ndarray] | None:
    """``L, L², L⁴, ...`` until the rest is negligible; ``None`` if the powers do not decay."""
    powers = [loop]
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS):
            size = np.linalg.norm(powers[-1])
            if not size < 1e100:
                break
            if size < 1e-5:
                return powers
            powers.append(powers[-1] @ powers[-1])
    return None


def cost_to_go(powers: Sequence[np.ndarray], weight: np.ndarray) -> np.ndarray:
    """``Σ_t (Lᵀ)ᵗ W Lᵗ``, from the loop's ``squares``."""
    for power in powers:
        weight = weight + power.T @ weight @ power
    return (weight + weight.T) / 2


def covariance(powers: Sequence[np.ndarray], excitation: np.ndarray) -> np.ndarray:
    """``Σ_t Lᵗ Σ (Lᵀ)ᵗ``."""
    return cost_to_go([power.T for power in powers], excitation)
