"""The spectral radius of a matrix that may be far from normal, or NaN if it cannot be trusted."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, aslinearoperator, eigs

from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.thresholds import DENSE_BLOCK_LIMIT

ACCURACY = 1e-6
"""The largest estimated error of a radius that is reported."""


class Radius(NamedTuple):
    """The radius is estimated to lie between these. They say nothing unless they are close."""

    low: float
    high: float

    @property
    def value(self) -> float:
        trusted = self.high - self.low <= 2 * ACCURACY * max(1.0, self.low)
        return (self.low + self.high) / 2 if trusted else math.nan


UNKNOWN = Radius(0.0, math.inf)


def radius_of(matrix: Matrix) -> Radius:
    """Block by block: a one-way coupling moves no eigenvalue, but ruins their accuracy."""
    if not (isinstance(matrix, np.ndarray) or sp.issparse(matrix)):
        return _by_arnoldi(matrix)
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        return UNKNOWN
    if isinstance(matrix, np.ndarray) and matrix.all():
        return _of_blocks(matrix[None])
    found = list(_by_size(matrix, components(matrix)))
    return Radius(max(each.low for each in found), max(each.high for each in found))


def components(matrix: Matrix) -> np.ndarray:
    """For each state, a label that it shares with those that it both drives and is driven by."""
    return np.asarray(connected_components(sp.csr_array(matrix != 0), connection="strong")[1])


def depths(matrix: sp.csr_array, labels: np.ndarray) -> np.ndarray:
    """For each state, the length of the longest chain of components that drives it."""
    driven, drivers = (labels[side] for side in matrix.nonzero())
    count, apart = labels.max() + 1, driven != drivers
    links = sp.csr_array((np.ones(apart.sum()), (drivers[apart], driven[apart])), (count, count))
    starts, targets = links.indptr.tolist(), links.indices.tolist()
    waiting, depth = np.bincount(links.indices, minlength=count).tolist(), [0] * count
    ready = [label for label in range(count) if not waiting[label]]
    for label in ready:
        for target in targets[starts[label] : starts[label + 1]]:
            depth[target], waiting[target] = (
                max(depth[target], depth[label] + 1),
                waiting[target] - 1,
            )
            if not waiting[target]:
                ready.append(target)
    return np.array(depth)[labels]


def diagonal_blocks(matrix: Matrix, members: np.ndarray) -> np.ndarray:
    """The square block on each row of ``members``: (blocks, size) → (blocks, size, size)."""
    if members.shape[1] > 50:
        return np.stack([dense(matrix[own][:, own]) for own in members])
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def groups(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The entries that share a label, as one array (labels, size) for each size."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    for size in np.unique(counts[counts > 0]):
        yield order[counts[labels[order]] == size].reshape(-1, size)


def _by_size(matrix: Matrix, labels: np.ndarray) -> Iterator[Radius]:
    for members in groups(labels):
        if sp.issparse(matrix) and members.shape[1] > DENSE_BLOCK_LIMIT:
            yield from (_by_arnoldi(matrix[own][:, own]) for own in members)
            continue
        parts = min(len(members), math.ceil(members.size * members.shape[1] / 4e6))
        yield from (
            _of_blocks(diagonal_blocks(matrix, own)) for own in np.array_split(members, parts)
        )


def _of_blocks(blocks: np.ndarray) -> Radius:
    """The error is what a push of some tens of round-offs does to the radius, and at least that."""
    sizes = np.linalg.norm(blocks, axis=(1, 2))
    skew = np.linalg.norm(blocks - blocks.mT, axis=(1, 2))
    if (skew <= 1e-12 * sizes).all():
        radii, errors = np.abs(np.linalg.eigvalsh(blocks)).max(axis=1), skew + 1e-14 * sizes
    else:
        distinct = {block.tobytes(): block for block in blocks}.values()
        # SciPy also casts the scales to integers, which it does not use and which may overflow.
        with np.errstate(invalid="ignore"):
            blocks = np.stack([matrix_balance(block, permute=False)[0] for block in distinct])
        push = 1e-14 * np.abs(blocks).max(axis=(1, 2), keepdims=True)
        noise = push * np.random.default_rng(0).standard_normal(blocks.shape)
        radii, moved = (np.abs(np.linalg.eigvals(b)).max(axis=1) for b in (blocks, blocks + noise))
        errors = np.abs(moved - radii) + push.ravel() * blocks.shape[1]
        # Round-off scatters a long Jordan chain on a circle, which a push widens only slowly.
        errors = np.where(errors <= ACCURACY * radii.clip(min=1), errors, errors * blocks.shape[1])
    return Radius(float((radii - errors).max()), float((radii + errors).max()))


def _by_arnoldi(matrix: Matrix) -> Radius:
    """A small residual means little unless the left and right eigenvectors overlap."""
    operator, size = aslinearoperator(matrix), matrix.shape[0]
    start, pairs = np.random.default_rng(0).standard_normal(size), []
    effort = {"ncv": min(60, size - 1), "maxiter": max(3, min(60, 10**6 // size))}
    for side in (operator.T, operator):
        try:
            values, vectors = eigs(side, k=4, tol=1e-8, v0=start, **effort)
        except ArpackError:
            return UNKNOWN
        pairs.append((values, vectors))
    (others, lefts), (values, rights) = pairs
    value, right = values[np.abs(values).argmax()], rights[:, np.abs(values).argmax()]
    overlap = np.abs(lefts.T @ right).max()
    image = operator @ right.real + 1j * (operator @ right.imag)
    error = (np.linalg.norm(image - value * right) + 1e-14 * abs(value)) / (overlap + 1e-300)
    error += abs(np.abs(others).max() - abs(value))
    return Radius(float(abs(value) - error), float(abs(value) + error)) if error < 1e-4 else UNKNOWN
