"""Start a network as the best linear controller that it can be, not from chance."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.local_start import LinearStart, local_start
from graphlqr.controllers.long_run_gain import (
    EXACT_LIMIT,
    best_weights,
    can_design_exactly,
    node_reads,
)
from graphlqr.controllers.nonlinearities import NONLINEARITIES
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.structured import Row
from graphlqr.systems.layout import Layout
from graphlqr.systems.observer import needs_estimator
from graphlqr.systems.riccati import stabilising_optimum
from graphlqr.systems.system import System, remembered
from graphlqr.systems.wires import augmented, direct_wires, filter_wires

_SWING = 0.15
"""A carrying unit's typical pre-activation: tanh is within 1% of linear there."""


@remembered
def best_filter(system: System, taps: int, per_node: bool) -> LinearStart | None:
    """The best ``U = Σ_k SᵏX H[k]`` that is found, if it does better than no control."""
    # The large built-in generators are in per-unit form, and train well from no control.
    if not (can_design_exactly(system) or system.physical):
        return None
    layout = system.signals(by_kind=not per_node)
    wires = filter_wires(system, system.S, layout, 0, taps)
    if not can_design_exactly(system) or system.order + len(wires.owners) > 2 * EXACT_LIMIT:
        return local_start(system, wires, per_node)
    plant = augmented(system, wires)
    reads = [node_reads(plant, node) for node in range(system.nodes)]
    return fitted_filter(plant, layout, reads, per_node)


def fitted_filter(
    plant: System, layout: Layout, reads: Sequence[tuple[np.ndarray, np.ndarray]], per_node: bool
) -> LinearStart | None:
    """The best weights on each node's signals, which ``reads`` gives as ``node_reads`` does."""
    width = layout.u.width
    rows = {
        place: Row(*reads[place // width], place if per_node else place % width)
        for place in map(int, layout.u.places)
    }
    if plant.order > 2 * EXACT_LIMIT or (found := best_weights(plant, rows)) is None:
        return None
    gain = np.zeros((plant.nodes * width if per_node else width, len(reads[0][1])))
    for row in rows.values():
        gain[row.group] = found.weights[row.group]
    gram = np.array([block @ block.T for _, block in reads])
    gram = gram if per_node else gram.mean(axis=0, keepdims=True)
    return LinearStart(gain.reshape(-1, width, gain.shape[1]).mT, gram)


@remembered
def best_static_gain(system: System) -> np.ndarray | None:
    """The best centralised ``u = K y``."""
    if not needs_estimator(system):
        return None if (optimum := stabilising_optimum(system)) is None else optimum.K
    if not can_design_exactly(system):
        return None
    plant = augmented(system, direct_wires(system))
    columns, reads = np.arange(plant.order), dense(plant.C)
    found = best_weights(plant, {i: Row(columns, reads, i) for i in range(plant.B.shape[1])})
    return None if found is None else np.array(found.weights)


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
