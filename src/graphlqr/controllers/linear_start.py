"""Start a network as the best linear controller that it can be, not from chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.long_run_gain import best_weights, can_design_exactly
from graphlqr.controllers.nonlinearities import NONLINEARITIES
from graphlqr.numerics.structured import Row
from graphlqr.systems.graphs import shifted_reads
from graphlqr.systems.system import System, remembered

_SWING = 0.15
"""A carrying unit's typical pre-activation: tanh is within 1% of linear there."""


class LinearStart(NamedTuple):
    gain: np.ndarray
    """(1 or N, signals, G)"""
    gram: np.ndarray
    """(1 or N, signals, signals): the signals' second moments on states of typical size."""


@remembered
def best_filter(system: System, taps: int, per_node: bool) -> LinearStart | None:
    """The best ``U = Σ_k SᵏX H[k]``, if the system is small enough and one is stable."""
    if not can_design_exactly(system):
        return None
    layout = system.layout(by_kind=not per_node)
    reads, width = shifted_reads(system.S, layout.x, taps), layout.u.width
    rows = []
    for place in layout.u.places:
        columns = np.flatnonzero(reads[place // width].any(axis=0))
        rows.append(
            Row(columns, reads[place // width][:, columns], place if per_node else place % width)
        )
    if (weights := best_weights(system, rows)) is None:
        return None
    gain = np.zeros((system.nodes * width if per_node else width, reads.shape[1]))
    for row in rows:
        gain[row.group] = weights[row.group]
    gram = reads @ reads.mT
    gram = gram if per_node else gram.mean(axis=0, keepdims=True)
    return LinearStart(gain.reshape(-1, width, reads.shape[1]).mT, gram)


@torch.no_grad()
def carry(gain: np.ndarray, gram: np.ndarray, layers: Sequence[Tensor], nonlinearity: str) -> None:
    """Make layers (inputs, outputs) in series compute ``signals @ gain`` near the origin.

    A few units carry the gain, in opposite pairs if there is room, so that any nonlinearity acts
    as an odd one. The others keep their random weights, and are not heard until training says so.
    """
    if len(layers) == 1:
        layers[0].copy_(torch.from_numpy(gain))
        return
    room = min(layer.shape[1] for layer in layers[:-1])
    directions, values, outputs = np.linalg.svd(gain, full_matrices=False)
    count = min(len(values), room)
    into = directions[:, :count]
    sizes = np.sqrt((into * (gram @ into)).sum(axis=0).clip(min=1e-12)) / _SWING
    code = np.hstack([np.eye(count), -np.eye(count)][: 2 if 2 * count <= room else 1])
    ends = NONLINEARITIES[nonlinearity].apply(torch.tensor([1e-6, -1e-6], dtype=torch.float64))
    slope = float(ends[0] - ends[1]) / 2e-6 * code.shape[1] / count
    into = into / sizes
    for depth, layer in enumerate(layers, 1):
        last = depth == len(layers)
        weights = into @ ((values[:count] * sizes)[:, None] * outputs[:count] if last else code)
        layer[:, : weights.shape[1]] = 0
        layer[: len(weights), : weights.shape[1]] = torch.from_numpy(weights)
        into = code.T / slope
