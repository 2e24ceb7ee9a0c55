"""A linear start for a plant that is too large for an exact design, in time that grows with it.

The teacher is the state feedback that the LQR problems of the nodes' neighbourhoods give. Along its
trajectories, each node's inputs ``u`` are fitted to the signals ``s`` that the node really has,
late or measured as they are: ``W = E[s sᵀ]⁻¹ E[s uᵀ]``. Training goes on from there.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.design.local_lqr import affordable_lookahead, local_gains
from graphlqr.numerics.stage_cost import stage_costs
from graphlqr.systems.augmented import augmented
from graphlqr.systems.graphs import reach
from graphlqr.systems.states import admissible
from graphlqr.systems.system import System
from graphlqr.systems.timescale import HORIZONS, LEFT_OVER, PAPER_HORIZON
from graphlqr.systems.wires import Wires

_STRENGTHS = (1.0, 0.5, 2.0, 4.0)
"""The multiples of a fitted gain that are tried."""


class LinearStart(NamedTuple):
    gain: np.ndarray
    """(1 or N, signals, G)"""
    gram: np.ndarray
    """(1 or N, signals, signals): the signals' second moments on states of typical size."""


def local_start(system: System, wires: Wires, per_node: bool) -> LinearStart | None:
    """The cheapest of some fitted gains, if it does better than no control.

    A fit to all of a node's signals competes with one to its own alone, which no link can delay.
    """
    plant = augmented(system, wires)
    assert plant.C is not None
    rng, width = np.random.default_rng(0), plant.outputs // plant.nodes
    count = int(np.clip(4e6 // plant.outputs, 8, 128))
    starts = admissible(system, rng.standard_normal((count, system.order)))
    starts = np.pad(starts, ((0, 0), (0, plant.order - system.order)))
    gram, cross, steps = _moments(plant, _teacher(system, plant, wires), starts)
    own = _own_signals(plant)
    signals = (plant.C @ rng.standard_normal((plant.order, count))).reshape(plant.nodes, -1, count)
    typical = signals @ signals.mT / count
    if not per_node:
        # Each kind of node has its own slots, so it has a say in the weights on its own inputs.
        acts = np.isin(np.arange(wires.outputs), wires.commands).reshape(plant.nodes, -1)
        gram = np.einsum("nst,ng->gst", gram, acts)[None]
        cross, own = cross.sum(axis=0, keepdims=True), own.min(axis=0, keepdims=True)
        typical = typical.mean(axis=0, keepdims=True)
    else:
        gram = gram[:, None]

    fits = [_fitted(gram, cross, used) for used in (np.ones((1, width), bool), own)]
    gains = [0 * cross, *(strength * fit for fit, strength in product(fits, _STRENGTHS))]
    horizon = max(PAPER_HORIZON, 3 * steps)
    best = int(np.argmin([_cost(plant, gain, starts[:4], horizon) for gain in gains]))
    return LinearStart(gains[best], typical) if best else None


def _teacher(system: System, plant: System, wires: Wires) -> sp.csr_array:
    """The one-hop local LQR gain, from the augmented state to the law's outputs."""
    layout, within = system.layout(), reach(system.links, 1)
    blocks = local_gains(system, 1, affordable_lookahead(system, HORIZONS[-1]), False).mean(axis=1)
    shape = (system.nodes * layout.u.width, system.nodes * layout.x.width)
    gain = sp.bsr_array((blocks, within.indices, within.indptr), shape).tocsr()
    gain = gain[layout.u.places][:, layout.x.places]
    commands = sp.eye_array(wires.outputs, format="csr")[wires.commands]
    return sp.csr_array(commands.T @ gain @ sp.eye_array(system.order, plant.order))


def _moments(
    plant: System, teacher: sp.csr_array, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each node's ``Σ s sᵀ`` and ``Σ s uᵀ``, and the steps until the teacher has done its work."""
    assert plant.C is not None
    z, shape = z.T, (plant.nodes, -1, len(z))
    first, steps = (z * (plant.Q @ z)).sum(), 0
    gram = cross = np.zeros(())
    # A teacher that ignores a late actuator may diverge, and then only its first steps count.
    while steps < HORIZONS[-1] and LEFT_OVER * first <= (z * (plant.Q @ z)).sum() <= 1e4 * first:
        u = teacher @ z
        signals = (plant.C @ z).reshape(shape)
        gram, cross = gram + signals @ signals.mT, cross + signals @ u.reshape(shape).mT
        z, steps = plant.advance(z, u), steps + 1
    return gram, cross, steps


def _own_signals(plant: System) -> np.ndarray:
    """Whether each signal of each node, (N, signals), draws on that node alone."""
    reads, width = sp.coo_array(plant.C), plant.outputs // plant.nodes
    own = np.ones(plant.outputs, bool)
    own[reads.row[plant.state_owners[reads.col] != reads.row // width]] = False
    return own.reshape(plant.nodes, width)


def _fitted(gram: np.ndarray, cross: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Least squares on the signals that are ``used``. ``gram`` is (1 or N, 1 or G, s, s)."""
    gram = gram * (used[:, None, :, None] & used[:, None, None, :])
    sizes = np.einsum("ngss->ngs", gram)
    # Signals that nearly repeat one another would get huge weights that cancel.
    ridge = np.where(sizes > 0, 1e-4 * sizes, 1.0)[..., None] * np.eye(gram.shape[-1])
    targets = (cross * used[..., None]).mT[..., None]
    return np.asarray(np.linalg.solve(gram + ridge, targets)[..., 0].mT)


def _cost(plant: System, gain: np.ndarray, z: np.ndarray, steps: int) -> float:
    assert plant.C is not None
    z, cost = z.T, 0.0
    for _ in range(steps):
        signals = (plant.C @ z).reshape(plant.nodes, -1, z.shape[1])
        u = (gain.mT @ signals).reshape(-1, z.shape[1])
        cost += stage_costs(plant.Q, plant.R, plant.cross_weight, z.T, u.T).sum()
        if not cost < 1e100:
            return np.inf
        z = plant.advance(z, u)
    return cost
