"""Start a neural controller as the best linear controller that it can represent.

First the best linear filter ``U = Σ_k SᵏX H[k]`` is designed from the model. Then ``carry`` writes
it into the network's layers. With the singular value decomposition ``H = V Σ Wᵀ``, the first layer
gets ``V / c`` and the last ``c Σ Wᵀ / σ'(0)``. The scale ``c`` keeps the units in between so close
to the origin that ``σ(z) ≈ σ'(0) z``.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from graphlqr.design.local_start import LinearStart, local_start
from graphlqr.design.long_run_gain import best_weights, can_design_exactly, node_reads
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.structured import Row
from graphlqr.systems.augmented import augmented
from graphlqr.systems.layout import Layout
from graphlqr.systems.observer import needs_estimator
from graphlqr.systems.riccati import stabilising_optimum
from graphlqr.systems.system import System, remembered
from graphlqr.systems.wires import direct_wires, filter_wires
from graphlqr.thresholds import EXACT_DESIGN_LIMIT

_SWING = 0.15
"""The typical input of a unit that carries the gain. Up to this, tanh is within 1% of linear."""


@remembered
def best_filter(system: System, taps: int, per_node: bool) -> LinearStart | None:
    """The best ``U = Σ_k SᵏX H[k]`` that is found, if it does better than no control."""
    # The large built-in generators are in per-unit form, and train well from no control.
    if not (can_design_exactly(system) or system.physical):
        return None
    layout = system.signals(by_kind=not per_node)
    wires = filter_wires(system, system.S, layout, 0, taps)
    if not can_design_exactly(system) or system.order + len(wires.owners) > 2 * EXACT_DESIGN_LIMIT:
        return local_start(system, wires, per_node)
    plant = augmented(system, wires)
    reads = [node_reads(plant, node) for node in range(system.nodes)]
    return fitted_filter(plant, layout, reads, per_node)


def fitted_filter(
    plant: System, layout: Layout, reads: Sequence[tuple[np.ndarray, np.ndarray]], per_node: bool
) -> LinearStart | None:
    """The best weights on each node's signals, which ``reads`` gives as ``node_reads`` does."""
    if plant.order > 2 * EXACT_DESIGN_LIMIT:
        return None
    width, rows = layout.u.width, {}
    for place in map(int, layout.u.places):
        node, slot = divmod(place, width)
        rows[place] = Row(*reads[node], group=place if per_node else slot)
    found = best_weights(plant, rows)
    if found is None:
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
        optimum = stabilising_optimum(system)
        return None if optimum is None else optimum.K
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
    as an odd one. The others keep their random input weights, and their output weights start at 0.
    ``gram`` is the second moment of the signals.
    """
    if len(layers) == 1:
        layers[0].copy_(torch.from_numpy(gain))
        return
    room = min(layer.shape[1] for layer in layers[:-1])
    directions, values, outputs = np.linalg.svd(gain, full_matrices=False)
    count = min(len(values), room)
    into = directions[:, :count]
    sizes = np.sqrt((into * (gram @ into)).sum(axis=0).clip(min=1e-12)) / _SWING
    code = np.eye(count)
    if 2 * count <= room:
        code = np.hstack([code, -code])
    ends = NONLINEARITIES[nonlinearity].apply(torch.tensor([1e-6, -1e-6], dtype=torch.float64))
    slope = float(ends[0] - ends[1]) / 2e-6 * code.shape[1] / count
    into = into / sizes
    for depth, layer in enumerate(layers, 1):
        last = depth == len(layers)
        weights = into @ ((values[:count] * sizes)[:, None] * outputs[:count] if last else code)
        layer[:, : weights.shape[1]] = 0
        layer[: len(weights), : weights.shape[1]] = torch.from_numpy(weights)
        into = code.T / slope
