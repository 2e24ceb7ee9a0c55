"""Sums over the whole future of a linear loop, by repeated squaring."""

from collections.abc import Sequence

import numpy as np

from graphlqr.numerics.definite import EPS, exceeds
from graphlqr.numerics.scaling import power_of_two, rescaled

# 2⁴⁰ steps cover a rate of 1 − 2e-11. Slower ones cannot be told from 1 after round-off.
_SQUARINGS = 40


def squares(loop: np.ndarray) -> list[np.ndarray] | None:
    """``L, L², L⁴, ...`` until the rest is negligible; ``None`` if the powers do not decay."""
    powers = [loop]
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS):
            size = np.linalg.norm(powers[-1])
            if not size < 1e150:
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
    # BLAS is slower by half where the right factor is a transposed view.
    return cost_to_go([np.ascontiguousarray(power.T) for power in powers], excitation)


def both_sums(
    loop: np.ndarray, weight: np.ndarray, excitation: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """``cost_to_go`` and ``covariance``; ``None`` if the loop does not decay.

    Fast sampling crowds the modes near 1, where they need many squarings. The map
    ``L → (L − a I)(I − a L)⁻¹`` spreads them over the unit disk, and keeps those outside it out.
    With the weights carried through ``√(1 − a²) (I − a L)⁻¹``, both sums stay the same.
    """
    identity = np.eye(len(loop))
    with np.errstate(all="ignore"):
        distance = np.exp(np.linalg.slogdet(identity - loop)[1] / len(loop))
    if 1e-6 < distance < 0.05:
        shift = 1 - distance
        try:
            inverse = np.linalg.inv(identity - shift * loop)
        except np.linalg.LinAlgError:
            return None
        loop, carried = (loop - shift * identity) @ inverse, np.sqrt(1 - shift**2) * inverse
        weight, excitation = carried.T @ weight @ carried, carried @ excitation @ carried.T
    if (powers := squares(loop)) is None:
        return None
    return cost_to_go(powers, weight), covariance(powers, excitation)


def lyapunov_matrix(loop: np.ndarray) -> np.ndarray | None:
    """A ``P`` that the loop makes fall, by a share that round-off cannot hide.

    With the weight ``I``, a state in a small unit or at the head of a string gets an entry of ``P``
    that dwarfs its weight. Weighing each state by that entry, and solving again, evens this out.
    """
    P = _energy(loop)
    if P is None or P.diagonal().max() < 1e6:
        return P
    sizes = unit_sizes(P)
    with np.errstate(all="ignore"):
        P = _energy(rescaled(loop, sizes, sizes))
        P = None if P is None else P / sizes / sizes[:, None]
    return P if P is not None and np.isfinite(P).all() else None


def is_proved_stable(loop: np.ndarray) -> bool:
    """Whether some ``P ≻ 0`` has ``P − LᵀP L ≻ 0``, with room for round-off, also in ``L``."""
    if not np.isfinite(loop).all() or (P := lyapunov_matrix(loop)) is None:
        return False
    sizes = unit_sizes(P)
    P, loop = P * sizes * sizes[:, None], rescaled(loop, sizes, sizes)
    terms = np.linalg.norm(np.abs(P) + np.abs(loop.T) @ np.abs(P) @ np.abs(loop), 1)
    floor = 100 * len(loop) * EPS * float(terms)
    return exceeds(P, floor) and exceeds(P - loop.T @ P @ loop, floor)


def balanced_sizes(loop: np.ndarray) -> np.ndarray | None:
    """Powers of two in which each state moves the loop about as much, if the loop decays.

    They are ones where that is roughly so already.
    """
    if (P := _energy(loop)) is None:
        return None
    if P.diagonal().max() < 1e5 * P.diagonal().min():
        return np.ones(len(loop))
    sizes = unit_sizes(P)
    return np.asarray(sizes / sizes.max())


def unit_sizes(P: np.ndarray) -> np.ndarray:
    """The powers of two that bring a positive diagonal nearest to 1."""
    return power_of_two(P.diagonal() ** -0.5)


def _energy(loop: np.ndarray) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        powers = squares(loop)
        P = None if powers is None else cost_to_go(powers, np.eye(len(loop)))
    return P if P is not None and np.isfinite(P).all() and P.diagonal().min() > 0 else None
