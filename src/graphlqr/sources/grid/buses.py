"""The lossless network that couples the machines, with its Kron reduction kept as a factorisation.

With ``g`` the susceptances that join machines to their buses, ``E`` the bus of each machine and
``Y`` the buses' Laplacian, the machines' Laplacian is ``L = g − g Eᵀ (Y + E g Eᵀ)⁻¹ E g``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.matpower import BR_STATUS, BR_X, BUS_TYPE, F_BUS, T_BUS, TAP, Case
from graphlqr.sources.grid.machines import ISOLATED, Machines
from graphlqr.systems.graphs import undirected

_BLOCK = 32
"""Columns of ``L`` held at a time."""

_LOAD_DEGREE = 6
"""Buses without a machine are eliminated up to this degree; past it, fill-in outweighs the gain."""


@dataclass(frozen=True, eq=False)
class BusNetwork:
    buses: sp.csr_array
    """``Y``, without the buses that are cheap to eliminate."""
    bus: np.ndarray
    """Each machine's row of ``Y``."""
    susceptance: np.ndarray
    """``g``."""
    island: np.ndarray
    """A label that machines share if lines connect them."""

    @cached_property
    def incidence(self) -> sp.csr_array:
        """``E``, buses × machines."""
        machines = len(self.bus)
        places = (self.bus, np.arange(machines))
        return sp.csr_array((np.ones(machines), places), shape=(self.buses.shape[0], machines))

    def factorised(self, shunts: np.ndarray) -> Any:
        """The sparse LU factors of ``Y + E shunts Eᵀ``, in a symmetric fill-reducing order."""
        matrix = sp.csc_array(self.buses + sp.diags_array(self.incidence @ shunts))
        options = {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, options=options)

    @cached_property
    def _static(self) -> Any:
        return self.factorised(self.susceptance)

    def power(self, angles: np.ndarray) -> np.ndarray:
        """``L @ angles``, for angles (machines, columns)."""
        g = self.susceptance[:, None]
        return np.asarray(
            g * (angles - self._static.solve(self.incidence @ (g * angles))[self.bus])
        )

    def strongest_links(self, rating: np.ndarray, neighbours: int) -> sp.csr_array:
        """Link each machine to those of its island with the largest ``−L_ij / sqrt(r_i r_j)``."""
        machines, scale = len(rating), rating**-0.5
        sources, targets = [], []
        for start in range(0, machines, _BLOCK):
            own = np.arange(start, min(start + _BLOCK, machines))
            coupling = -self.power(np.eye(machines, len(own), -start) * scale[own]).T * scale
            # Identical units tie. Single precision hides round-off, so the first in the case wins.
            coupling = coupling.astype(np.float32)
            coupling[self.island[own, None] != self.island] = -np.inf
            coupling[own - start, own] = -np.inf
            for _ in range(min(neighbours, machines - 1)):
                best = coupling.argmax(axis=1)
                found = np.isfinite(coupling[own - start, best])
                sources.append(own[found])
                targets.append(best[found])
                coupling[own - start, best] = -np.inf
        return undirected(np.concatenate(sources), np.concatenate(targets), machines)


def network_of(case: Case, machines: Machines) -> BusNetwork:
    starts, ends, reactance, rows = _branches(case)
    # A branch without reactance holds its two buses at one angle: they are one bus.
    tied = reactance == 0
    merged = _labels(starts[tied], ends[tied], len(case.bus))
    starts, ends, bus = merged[starts[~tied]], merged[ends[~tied]], merged[machines.bus]
    size = merged.max() + 1
    island = _labels(starts, ends, size)
    if len(set(island[bus])) == len(bus):
        raise GraphlqrError(
            f"{case.source}: no branches in service join any two of its {len(bus)} machines, so "
            "they cannot swing against each other. Put a tie line in service, or use another case"
        )
    lines = sp.csr_array(((starts != ends) / reactance[~tied], (starts, ends)), shape=(size, size))
    lines = lines + lines.T
    laplacian = sp.csr_array(sp.diags_array(lines.sum(axis=1)) - lines)
    # An island without a machine has no defined angle, and no effect.
    live = np.flatnonzero(np.isin(island, island[bus]))
    laplacian, kept = _without_loads(laplacian[live][:, live], np.isin(live, bus))
    susceptance = machines.rating / machines.reactance
    network = BusNetwork(laplacian, np.searchsorted(live[kept], bus), susceptance, island[bus])
    if (negative := rows[reactance < 0]).size and not _restoring(network):
        raise GraphlqrError(
            f"{case.source}: the negative reactance of {negative.size} of its branches (first in "
            f"row {negative[0] + 1}) cancels or outweighs the rest, so that machines would repel "
            "each other. Merge each series capacitor or transformer leg with its neighbour"
        )
    return network


def branches_in_service(case: Case) -> np.ndarray:
    """The rows of the branches that are switched on, and touch no isolated bus."""
    ends = case.bus_rows(case.branch[:, [F_BUS, T_BUS]])
    connected = (case.bus[ends, BUS_TYPE] != ISOLATED).all(axis=1)
    return np.flatnonzero((case.branch[:, BR_STATUS] > 0) & connected)


def _branches(case: Case) -> tuple[np.ndarray, ...]:
    """Both ends, ``x · tap`` and the row of each branch in service."""
    ends, rows = case.bus_rows(case.branch[:, [F_BUS, T_BUS]]), branches_in_service(case)
    x, tap = case.branch[rows, BR_X], case.branch[rows, TAP]
    for bad in np.flatnonzero(~np.isfinite(x) | ~np.isfinite(tap) | (tap < 0))[:1]:
        raise GraphlqrError(
            f"{case.source}: row {rows[bad] + 1} of branch has x = {x[bad]:g} and tap = "
            f"{tap[bad]:g}; both must be finite and the tap at least 0, or its status must be 0"
        )
    return ends[rows, 0], ends[rows, 1], x * np.where(tap == 0, 1, tap), rows


def _labels(starts: np.ndarray, ends: np.ndarray, size: int) -> np.ndarray:
    return np.asarray(connected_components(undirected(starts, ends, size), directed=False)[1])


def _without_loads(laplacian: sp.csr_array, needed: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Kron-reduce buses of low degree that are not ``needed``; also return those that stay."""
    kept = np.arange(len(needed))
    while True:
        size, pivots, entries = len(kept), laplacian.diagonal(), laplacian.tocoo()
        degree = np.diff(laplacian.indptr) - 1
        # Next to a series capacitor the pivot can vanish; the pivoting solver handles those.
        safe = np.abs(pivots) > 0.01 * abs(laplacian).sum(axis=1)
        cheap = ~needed[kept] & safe & (degree <= _LOAD_DEGREE)
        # Buses that are not adjacent go together. Shuffled ranks let a chain shrink everywhere.
        rank = np.where(cheap, degree * size + np.random.default_rng(0).permutation(size), np.inf)
        cheap[entries.row[rank[entries.col] < rank[entries.row]]] = False
        if not cheap.any():
            return laplacian, kept
        rest = laplacian[~cheap]
        through = rest[:, cheap] @ sp.diags_array(1 / pivots[cheap]) @ rest[:, cheap].T
        laplacian, kept = sp.csr_array(rest[:, ~cheap] - through), kept[~cheap]


def _restoring(network: BusNetwork) -> bool:
    """Whether ``L`` exists and is positive semidefinite, as it is without negative reactances."""
    size, scale = len(network.bus), network.susceptance[:, None] ** -0.5

    def shifted(vector: np.ndarray) -> np.ndarray:
        # Lanczos' tolerance is relative, so the eigenvalue of interest is moved from 0 to 1.
        return np.asarray(vector + (scale * network.power(scale * vector[:, None]))[:, 0])

    start = np.random.default_rng(0).standard_normal(size)
    try:
        shifted(start)
    except RuntimeError:  # SuperLU's word for a singular matrix.
        return False
    operator = LinearOperator((size, size), shifted, dtype=float)
    lowest = eigsh(operator, 1, which="SA", v0=start, tol=1e-7, return_eigenvectors=False)[0]
    return bool(lowest > 1 - 1e-6)
