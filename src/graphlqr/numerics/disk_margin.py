"""The balanced disk margin of ``x⁺ = (A + B K) x``, for all inputs at once.

Each input is multiplied by its own ``(2 + δᵢ) / (2 − δᵢ)``. With the input sensitivity
``S(z) = I + K (z − A − B K)⁻¹ B``, the loop is stable for all complex ``|δᵢ| < α`` if

    1 / α = max over ω of  min over diagonal D > 0 of  ‖D (S(exp(jω)) − I / 2) D⁻¹‖₂

(Seiler, Packard and Gahinet 2020, "An introduction to disk margins"). The minimum bounds the
structured singular value from above, and equals it for up to three inputs. Any ``D`` gives such a
bound, so a search for it that stops early can only make ``α`` smaller.

Missing the peak in ``ω`` would make ``α`` too large. So the samples crowd near the poles, and
between two of them the norm is bounded by convexity: it is at most the larger at the ends, plus
the scaled matrix's distance from its chord. That distance is estimated at the middle.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from graphlqr.numerics.margins import ON_THE_CIRCLE, angles_around, feedback_parts
from graphlqr.numerics.transfer_matrix import TransferMatrix, largest_gain

_TOLERANCE = 1e-3
"""The share by which the bound between samples may exceed the highest sample."""
_POWERS = (20, 200, 2000)
"""Of the p-norms of the singular values, which stand in for the largest while ``D`` is sought."""
_LOG_RANGE = 40.0


class DiskMargin(NamedTuple):
    """What all inputs tolerate at once, each in its own way. NaN if the loop is not stable."""

    size: float = math.nan
    """``α``, which is at most 2."""
    gain_down: float = math.nan
    """With no shift of phase, each gain may be multiplied by any factor above this,"""
    gain_up: float = math.nan
    """and below this."""
    phase: float = math.nan
    """With no change of gain, each phase may shift by less than this, in degrees."""

    @classmethod
    def of_size(cls, size: float) -> "DiskMargin":
        if size >= 2:
            return cls(2.0, 0.0, math.inf, 90.0)
        down = (2 - size) / (2 + size)
        return cls(size, down, 1 / down, math.degrees(2 * math.atan(size / 2)))


def loop_disk_margin(A: np.ndarray, B: np.ndarray, K: np.ndarray) -> DiskMargin:
    if not all(np.isfinite(matrix).all() for matrix in (A, B, K)):
        return DiskMargin()
    # An input that is in no loop has S = 1. No loop does better, since S(∞) = I.
    peak = 0.5
    for loop, b, k in feedback_parts(A, B, K):
        response = TransferMatrix(loop, b, k)
        if np.abs(response.poles).max() >= 1 - ON_THE_CIRCLE:
            return DiskMargin()
        if len(k):
            peak = max(peak, _PeakSearch(response, len(k)).bound())
    return DiskMargin.of_size(1 / peak)


class _Sample(NamedTuple):
    angle: float
    logs: np.ndarray
    """Of the diagonal of ``D``."""
    norm: float


class _PeakSearch:
    """``D`` is only improved as far as it takes to bring a sample below the highest so far."""

    def __init__(self, response: TransferMatrix, inputs: int) -> None:
        self.response, self.inputs = response, inputs
        self.highest = 0.5

    def bound(self) -> float:
        bound, intervals = 0.0, list(pairwise(self._first_samples()))
        while intervals:
            left, right = intervals.pop()
            angle = (left.angle + right.angle) / 2
            middle = self._sample(angle, (left.logs + right.logs) / 2)
            chord = (self._scaled_at(left) + self._scaled_at(right)) / 2
            # Each half bulges a quarter as much as the whole. Twice that is allowed for.
            bulge = largest_gain(self._scaled_at(middle) - chord) / 2
            within = max(left.norm, middle.norm, right.norm) + bulge
            if within <= (1 + _TOLERANCE) * self.highest or right.angle - left.angle < 1e-14:
                bound = max(bound, within)
            else:
                intervals += [(left, middle), (middle, right)]
        return bound

    def _first_samples(self) -> list[_Sample]:
        """The likely peak comes first, and each other sample starts from its neighbour's ``D``."""
        angles = angles_around(self.response.poles, evenly=33)
        # No D changes the diagonal, so it bounds the norm from below.
        top = int(np.argmax([np.abs(self._matrix(angle).diagonal()).max() for angle in angles]))
        samples = {top: self._sample(angles[top], np.zeros(self.inputs))}
        for index in range(top + 1, len(angles)):
            samples[index] = self._sample(angles[index], samples[index - 1].logs)
        for index in reversed(range(top)):
            samples[index] = self._sample(angles[index], samples[index + 1].logs)
        return [samples[index] for index in range(len(angles))]

    def _sample(self, angle: float, start: np.ndarray) -> _Sample:
        logs, norm = least_scaled_norm(self._matrix(angle), start, enough=self.highest)
        self.highest = max(self.highest, norm)
        return _Sample(angle, logs, norm)

    def _matrix(self, angle: float) -> np.ndarray:
        return np.asarray(self.response.at(angle) + np.eye(self.inputs) / 2)

    def _scaled_at(self, sample: _Sample) -> np.ndarray:
        return _scaled(self._matrix(sample.angle), sample.logs)


def _scaled(matrix: np.ndarray, logs: np.ndarray) -> np.ndarray:
    sizes = np.exp(logs)
    return np.asarray(sizes[:, None] * matrix / sizes)


def least_scaled_norm(
    matrix: np.ndarray, start: np.ndarray, enough: float = 0.0
) -> tuple[np.ndarray, float]:
    """``log D`` and ``‖D M D⁻¹‖₂``, from a convex descent that may stop once it has ``enough``."""
    best, least = start, largest_gain(_scaled(matrix, start))

    def smoothed(logs: np.ndarray, power: int) -> tuple[float, np.ndarray]:
        nonlocal best, least
        left, values, right = np.linalg.svd(_scaled(matrix, logs))
        if values[0] < least:
            best, least = logs.copy(), float(values[0])
        weights = (values / values[0]) ** power
        gradient = (np.abs(left) ** 2 - np.abs(right.T) ** 2) @ weights / weights.sum()
        return math.log(values[0]) + math.log(weights.sum()) / power, gradient

    def stop_if_enough(logs: np.ndarray) -> None:
        if least <= enough:
            raise StopIteration

    for power in _POWERS:
        if least <= enough or len(matrix) == 1:
            break
        minimize(
            smoothed,
            best,
            args=(power,),
            method="L-BFGS-B",
            jac=True,
            bounds=[(-_LOG_RANGE, _LOG_RANGE)] * len(matrix),
            callback=stop_if_enough,
            options={"maxiter": 50, "ftol": 1e-6},
        )
    return best, least
