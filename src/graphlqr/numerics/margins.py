"""Damping and loop-at-a-time margins of ``x⁺ = (A + B K) x``, in steps and radians.

A factor ``k`` on input ``i`` alone puts a pole at ``z`` where ``k = 1 + 1 / Tᵢ(z)``, with
``Tᵢ(z) = Kᵢ (z − A − B K)⁻¹ Bᵢ``. On the unit circle ``k`` is a gain where ``Im T = 0``, and a pure
phase where ``Re T = −½``. The poles of ``T`` are the closed loop's, so they say where to look.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from graphlqr.numerics.frequency_response import FrequencyResponse

GONE = 0.1
"""A mode that keeps less than this share in a step, such as a delay's, does not ring."""

ON_THE_CIRCLE = 1e-11
_FAINT = 1e-9
"""A response below this is round-off, and limits no gain."""


class Margins(NamedTuple):
    """The worst over all modes and inputs. A loop that is not stable has NaN for its margins."""

    damping_ratio: float = math.nan
    damping_frequency: float = math.nan
    """At which that mode oscillates, in cycles per unit of time."""
    gain_margin_up: float = math.nan
    """The loop stays stable while one input's gain is multiplied by less than this."""
    gain_margin_down: float = math.nan
    """And by more than this, which is 0 if any positive factor below 1 will do."""
    phase_margin: float = math.nan
    """In degrees."""
    delay_margin: float = math.nan


def loop_margins(A: np.ndarray, B: np.ndarray, K: np.ndarray, period: float = 1.0) -> Margins:
    if not all(np.isfinite(matrix).all() for matrix in (A, B, K)):
        return Margins()
    parts = [FrequencyResponse(*part) for part in feedback_parts(A, B, K)]
    poles = np.concatenate([part.poles for part in parts])
    damping, angle = _worst_damping(poles)
    frequency = angle / (2 * math.pi * period)
    if np.abs(poles).max() >= 1 - ON_THE_CIRCLE:
        return Margins(damping, frequency)
    found = [(math.inf, 0.0, math.inf, math.inf), *(_margins(p) for p in parts if p.inputs)]
    up, down, phase, delay = zip(*found, strict=True)
    return Margins(
        damping, frequency, min(up), max(down), math.degrees(min(phase)), min(delay) * period
    )


def feedback_parts(
    A: np.ndarray, B: np.ndarray, K: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The closed loop, ``B`` and ``K`` of each group of states and inputs that feed one another.

    What lies upstream or downstream of a group changes neither its poles nor its margins, and
    taking a long string whole would lose both to round-off. Each group is balanced.
    """
    order, inputs = B.shape
    joint = np.block([[A, B], [K, np.zeros((inputs, inputs))]])
    count, group = connected_components(csr_array(joint != 0), connection="strong")
    for members in (np.flatnonzero(group == each) for each in range(count)):
        if states := int((members < order).sum()):
            part = joint[np.ix_(members, members)]
            # A diagonal near 1, as under fast sampling, would stop the balancing early.
            diagonal = np.diag(part.diagonal())
            part = lapack.dgebal(part - diagonal, scale=1, permute=0)[0] + diagonal
            b, k = part[:states, states:], part[states:, :states]
            yield part[:states, :states] + b @ k, b, k


def _worst_damping(poles: np.ndarray) -> tuple[float, float]:
    """The least ``−Re s / |s|`` for ``s = ln z``, and that mode's angle in one step."""
    s = np.log(poles[np.abs(poles) >= GONE].astype(complex))
    decay = np.where(np.abs(s.real) <= 2 * ON_THE_CIRCLE, 0.0, -s.real)
    ratios = decay / np.maximum(np.abs(s), ON_THE_CIRCLE)
    # Round-off splits a repeated real pole into a pair that hardly turns.
    if ratios.min(initial=1) > 1 - 1e-6:
        return 1.0, 0.0
    return float(ratios.min()), float(abs(s[ratios.argmin()].imag))


def _off_real(T: np.ndarray) -> np.ndarray:
    return T.imag


def _off_unit_gain(T: np.ndarray) -> np.ndarray:
    return T.real + 0.5


def _margins(response: FrequencyResponse) -> tuple[float, float, float, float]:
    angles, T = _sampled(response)
    brackets = T.imag[:-1] * T.imag[1:] < 0
    # Only a crossing about as far out as the farthest on its side of zero can be the worst.
    low, high = (side(T.real[:-1], T.real[1:]) for side in (np.minimum, np.maximum))
    ends = T.real[[0, -1]].ravel()
    right = max(_FAINT, ends.max(), low[brackets].max(initial=0))
    left = min(-1.0, ends.min(), high[brackets].min(initial=0))
    brackets &= (high > right / 2) | (low < left / 2)
    real = np.concatenate([ends, _crossings(response, angles, T, brackets, _off_real)[1].real])
    up = 1 + 1 / real.max() if real.max() > _FAINT else math.inf
    # An integrator gives T = −1 but for round-off.
    down = 1 + 1 / real.min() if real.min() < -1 - 1e-7 else 0.0

    outside = _off_unit_gain(T) < 0
    at, values = _crossings(response, angles, T, outside[:-1] != outside[1:], _off_unit_gain)
    lags = -np.angle(1 + 1 / values)
    delay = (lags % (2 * np.pi) / np.maximum(at, 1e-300)).min(initial=math.inf)
    # With a loop gain above 1 at the Nyquist frequency, one whole step changes the encirclements.
    delay = 0.0 if outside[-1].any() else delay
    return float(up), float(down), float(np.abs(lags).min(initial=math.inf)), float(delay)


def _sampled(response: FrequencyResponse) -> tuple[np.ndarray, np.ndarray]:
    """Angles from 0 to π, and ``T`` (angles, inputs) there, so close that no crossing hides."""
    angles = angles_around(response.poles, evenly=33 + len(response.poles))
    # Im T vanishes at both ends, so its sign there has to be read just inside.
    inside = [angles[1] / 64, np.pi - (np.pi - angles[-2]) / 64]
    angles = np.insert(angles, [1, len(angles) - 1], inside)
    T = response.of_all(angles)
    T[[0, -1]] = T[[0, -1]].real
    for _ in range(10):
        sizes = np.abs(T)
        # Below the crossings at 0 and π, and far from unit gain, a response decides nothing.
        matters = sizes > max(_FAINT, min(0.25, T.real[[0, -1]].max() / 2))
        # Many poles together turn the response faster than the nearest one does.
        reach = np.maximum(np.maximum(sizes[:-1], sizes[1:]), 0.1 * sizes.max(axis=0))
        coarse = (np.abs(np.diff(T, axis=0)) > 0.4 * reach) & (matters[:-1] | matters[1:])
        for offset in (_off_real(T), _off_unit_gain(T)):
            # A turn this close to the line may cross it twice between two samples.
            before, now, after = offset[:-2], offset[1:-1], offset[2:]
            turns = (now * (before - now) > 0) & (now * (after - now) > 0) & matters[1:-1]
            grazes = turns & (np.abs(before + after - 2 * now) > np.abs(now) + _FAINT)
            coarse[:-1] |= grazes
            coarse[1:] |= grazes
        if not (split := np.flatnonzero(coarse.any(axis=1))).size:
            break
        middles = (angles[split] + angles[split + 1]) / 2
        angles = np.insert(angles, split + 1, middles)
        T = np.insert(T, split + 1, response.of_all(middles), axis=0)
    return angles, T


def angles_around(poles: np.ndarray, evenly: int) -> np.ndarray:
    """So many angles from 0 to π, and more where they are far apart beside the nearest pole."""
    poles = poles.real + 1j * np.abs(poles.imag)
    edges = np.linspace(0, np.pi, evenly)
    found, starts, width = [edges], edges[:-1], edges[1]
    while starts.size:
        distance = np.abs(np.exp(1j * (starts + width / 2))[:, None] - poles).min(axis=1)
        starts = starts[width > 0.25 * distance]
        width /= 2
        found.append(starts + width)
        starts = np.concatenate([starts, starts + width])
    return np.sort(np.concatenate(found))


def _crossings(
    response: FrequencyResponse,
    angles: np.ndarray,
    T: np.ndarray,
    brackets: np.ndarray,
    offset: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The angle and ``T`` where ``offset`` vanishes in each bracket, by the Illinois method."""
    index, inputs = np.nonzero(brackets)
    a, b, values = angles[index], angles[index + 1], T[index + 1, inputs]
    at_a, at_b = offset(T[index, inputs]), offset(values)
    for _ in range(30):
        if (np.abs(at_b) <= 1e-9 * np.abs(values)).all():
            break
        c = b - (b - a) * np.divide(at_b, at_b - at_a, out=np.zeros(len(b)), where=at_b != at_a)
        values = response.of_each(c, inputs)
        passed = offset(values) * at_b < 0
        a, at_a = np.where(passed, b, a), np.where(passed, at_b, at_a / 2)
        b, at_b = c, offset(values)
    return b, values
