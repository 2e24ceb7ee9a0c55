"""The LQR problem of each node's neighbourhood, solved for many nodes at a time.

Each node keeps the rows and columns of ``A``, ``B``, ``Q``, ``R`` and ``N`` that belong to the
nodes within some hops of it. From ``P = Q`` it then repeats the Riccati step

    V = [A B]ᵀ P [A B] + Σ_j [A_j B_j]ᵀ P̄ [A_j B_j]
    K = −(R + V_uu)⁻¹ (V_ux + Nᵀ)
    P ← Q + V_xx + (V_xu + N) K

The sum charges the state that leaks to the nodes ``j`` outside: ``[A_j B_j]`` are their rows, and
``P̄`` is the mean of the diagonal blocks of ``P``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.circuit import Circuit
from graphlqr.numerics.linalg import Matrix
from graphlqr.progress import progress
from graphlqr.systems.graphs import reach
from graphlqr.systems.layout import Layout
from graphlqr.systems.system import System, remembered
from graphlqr.threads import parallel_map

LOOKAHEAD = 20
_BATCH_NUMBERS = 200_000
_LARGEST_EFFECTS = 300
"""Of a factorised step, the entries that are kept in each column of ``A`` and ``B``."""


class _Model(NamedTuple):
    effects: Matrix
    """``[A B]ᵀ``"""
    Q: Matrix
    R: Matrix
    N: Matrix | None
    layout: Layout
    within: sp.csr_array
    outside: sp.csr_array
    """For each node, the nodes beyond its neighbourhood that the neighbourhood acts on."""


def affordable_lookahead(system: System, steps: int) -> int:
    """As many of these steps as the local models of a network of this size have time for."""
    return max(LOOKAHEAD, min(steps, 500_000 // system.nodes))


@remembered
def local_gains(system: System, hops: int, lookahead: int, by_kind: bool = True) -> np.ndarray:
    """Two estimates of the gain from each node's state to each nearby node's input.

    The shape is (pairs, 2, G, F). The first comes from the local problem of the node that acts,
    and the second from that of the node whose state is read.
    """
    model = _model(system, hops, by_kind)
    layout, within = model.layout, model.within
    found = np.zeros((within.nnz, 2, layout.u.width, layout.x.width))

    def solve(nodes: np.ndarray) -> None:
        size = within.indptr[nodes[0] + 1] - within.indptr[nodes[0]]
        pairs = within.indptr[nodes, None] + np.arange(size)
        near, each = within.indices[pairs], np.arange(len(nodes))
        gain = _gains(model, nodes, near, lookahead)
        me = (near == nodes[:, None]).argmax(axis=1)  # A node's place in its own neighbourhood.
        found[pairs, 0], found[pairs, 1] = gain[each, me].swapaxes(1, 2), gain[each, :, :, me]
        bar.update(len(nodes))

    with progress("local models", system.nodes) as bar:
        parallel_map(solve, list(_batches(model)))
    # Node j has written about pair (i, j) at (j, i). On a directed graph j may not know i.
    numbered = sp.csr_array((np.arange(1, within.nnz + 1), within.indices, within.indptr))
    listeners, speakers = within.nonzero()
    mirror = np.asarray(numbered[speakers, listeners])
    found[:, 1] = np.where(mirror[:, None, None], found[mirror - 1, 1], found[:, 0])
    return found


def _model(system: System, hops: int, by_kind: bool) -> _Model:
    effects: Matrix
    if system.circuit is not None:
        effects = _largest_effects(system.circuit)
    elif system.is_dense:
        effects = np.hstack([system.A, system.B]).T
    else:
        effects = sp.hstack([system.A, system.B], format="csc").T.sorted_indices()
    causes, moved = effects.nonzero()
    owners = np.concatenate([system.state_owners, system.input_owners])
    places, within = (owners[causes], system.state_owners[moved]), reach(system.links, hops)
    touched = within @ sp.csr_array((np.ones(len(moved)), places), shape=within.shape)
    outside = sp.csr_array(touched - touched.multiply(within))
    outside.eliminate_zeros()
    Q, R = (m if isinstance(m, np.ndarray) else sp.csr_array(m) for m in (system.Q, system.R))
    N = None if system.cross_weight is None else sp.csr_array(system.cross_weight)
    return _Model(effects, Q, R, N, system.layout(by_kind), within, outside)


def _largest_effects(circuit: Circuit) -> sp.csr_array:
    """``[A B]ᵀ`` of a factorised step, cut to the largest entries, since in full it is dense."""
    step, parts = circuit.block(0, circuit.inputs), []
    for first in range(0, circuit.inputs, 128):
        columns = (step @ np.eye(circuit.inputs, min(128, circuit.inputs - first), -first)).T
        least = max(0, circuit.outputs - _LARGEST_EFFECTS)
        floor = np.partition(np.abs(columns), least, axis=1)[:, least, None]
        parts.append(sp.csr_array(columns * (np.abs(columns) >= floor)))
    return sp.csr_array(sp.vstack(parts, format="csr"))


def _batches(model: _Model) -> Iterator[np.ndarray]:
    """Group the nodes whose neighbourhoods are of one size, in batches that fit the cache."""
    x, u = model.layout.x, model.layout.u
    counts = [np.ones(x.nodes), *((slots.entries >= 0).sum(axis=1) for slots in (x, u))]
    sizes = (model.within @ np.column_stack(counts)).astype(int)
    kinds, of_node, totals = np.unique(sizes, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(of_node.ravel(), kind="stable"), totals.cumsum()[:-1])
    for (_, states, inputs), nodes in zip(kinds, groups, strict=True):
        if states and inputs:
            numbers = len(nodes) * (x.width * (states + inputs)) ** 2
            yield from np.array_split(nodes, min(len(nodes), -(-numbers // _BATCH_NUMBERS)))


def _sampled(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A block for each of a batch's lists of rows and columns. A column of −1 gives zeros."""
    if isinstance(matrix, np.ndarray):
        block = matrix[rows[:, :, None], columns[:, None]]
        return np.asarray(block * (columns >= 0)[:, None])
    # Each entry of those rows is looked up among its block's columns.
    count, width = columns.shape
    found, block = matrix[rows.ravel()].tocoo(), np.zeros((rows.size, width))
    keys = (np.arange(count)[:, None] * (matrix.shape[1] + 1) + columns).ravel()
    wanted = (found.row // rows.shape[1]).astype(np.int64) * (matrix.shape[1] + 1) + found.col
    order = np.argsort(keys)
    places = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    hit = keys[places] == wanted
    block[found.row[hit], places[hit] % width] = found.data[hit]
    return block.reshape(count, -1, width)


def _gains(model: _Model, nodes: np.ndarray, near: np.ndarray, lookahead: int) -> np.ndarray:
    """Each neighbourhood's gain, (batch, listener, G, speaker, F)."""
    (count, size), x, u = near.shape, model.layout.x, model.layout.u
    x_slots, u_slots = (slots.entries[near].reshape(count, -1) for slots in (x, u))
    xs, us = (entries[entries >= 0].reshape(count, -1) for entries in (x_slots, u_slots))

    beyond = model.outside[nodes]
    listed = np.arange(np.diff(beyond.indptr).max()) < np.diff(beyond.indptr)[:, None]
    strangers = np.full((*listed.shape, x.width), -1)
    strangers[listed] = x.entries[beyond.indices]
    moved = np.hstack([xs, strangers.reshape(count, listed.shape[1] * x.width)])
    effects = _sampled(model.effects, np.hstack([xs, len(x.places) + us]), moved)
    inside, outside = np.split(effects.mT, [xs.shape[1]], axis=1)
    outside = outside.reshape(count, listed.shape[1], x.width * inside.shape[2])

    taken = (x_slots >= 0).reshape(count, size, x.width)
    weights = _sampled(model.Q, xs, xs), _sampled(model.R, us, us)
    cross = None if model.N is None else _sampled(model.N, xs, us)
    gain = _riccati(np.ascontiguousarray(inside), outside, *weights, cross, taken, lookahead)
    spread = np.zeros((count, size * u.width, size * x.width))
    spread[(u_slots >= 0)[:, :, None] & (x_slots >= 0)[:, None]] = gain.ravel()
    return spread.reshape(count, size, u.width, size, x.width)


def _riccati(
    inside: np.ndarray,
    outside: np.ndarray,
    Q: np.ndarray,
    R: np.ndarray,
    N: np.ndarray | None,
    taken: np.ndarray,
    lookahead: int,
) -> np.ndarray:
    """Riccati steps in which state that leaks out costs what it does inside, on average."""
    (count, order, both), F = inside.shape, taken.shape[2]
    leaks = (outside.mT @ outside).reshape(count, F, both, F, both)
    leaks = leaks.transpose(0, 1, 3, 2, 4).reshape(count, F * F, both * both)
    pairs = taken[..., None] & taken[..., None, :]
    shares = pairs / pairs.sum(axis=1, keepdims=True).clip(min=1)
    entry = (taken.reshape(count, -1).cumsum(axis=1) - 1).clip(min=0).reshape(taken.shape)
    diagonal = (np.arange(count)[:, None, None, None], entry[..., None], entry[..., None, :])
    # A kind of node that the neighbourhood lacks is charged like the average state in it.
    lacking = np.eye(F) * (taken.sum(axis=1) == 0)[:, None] / order
    P, gain, largest = Q.copy(), np.zeros((count, both - order, order)), np.abs(Q).max(axis=(1, 2))
    busy: np.ndarray = np.ones(count, bool)
    for _ in range(lookahead):
        average = (P[diagonal] * shares).sum(axis=1) + np.einsum("nii", P)[:, None, None] * lacking
        value = inside.mT @ (P @ inside)
        value += (average.reshape(count, 1, -1) @ leaks).reshape(value.shape)
        if N is not None:
            value[:, :order, order:] += N
            value[:, order:, :order] += N.mT
        step = -np.linalg.solve(R + value[:, order:, order:], value[:, order:, :order])
        following = Q + value[:, :order, :order] + value[:, :order, order:] @ step
        following = (following + following.mT) / 2
        size, change = (np.abs(m).max(axis=(1, 2)) for m in (following, following - P))
        gain[busy], P[busy] = step[busy], following[busy]
        # The cost of a mode that the neighbourhood cannot hold grows without end.
        busy &= (change > 1e-13 * size) & (size <= 1e12 * largest)
        if not busy.any():
            break
    return gain
