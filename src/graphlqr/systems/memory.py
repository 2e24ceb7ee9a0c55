"""The plant as a controller's signals see it, so that tools for static controllers apply."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.systems.graphs import shifted_reads
from graphlqr.systems.layout import Layout, Slots
from graphlqr.systems.system import System


def with_memory(system: System, size: int, sparse: bool = False) -> System:
    """Each node gains ``size`` free states, set each step by ``size`` further free inputs."""
    return in_slots(system, system.layout(), size, sparse)


def in_slots(system: System, layout: Layout, memory: int, sparse: bool = False) -> System:
    """A system whose nodes are alike: each has the layout's slots, and then its memory.

    An empty slot is a state that stays zero, or an input that does and costs nothing.
    """
    if not memory and layout.is_plain:
        return system
    (x, remembered), (u, stored) = (selectors(slots, memory) for slots in (layout.x, layout.u))

    def placed(rows: Matrix, matrix: Matrix, columns: Matrix) -> Matrix:
        result = sp.csr_array(rows.T @ sp.csr_array(matrix) @ columns)
        return dense(result) if system.is_dense and not sparse else result

    B = placed(x, system.B, u) + placed(remembered, sp.eye_array(stored.shape[0]), stored)
    plain = System(
        system.S, placed(x, system.A, x), B, placed(x, system.Q, x), placed(u, system.R, u)
    )
    limit, bounds, final = None, None, system.final_cost
    cross = system.cross_weight
    if system.bounds is not None:
        bounds = np.repeat([[-np.inf], [np.inf]], u.shape[1], axis=1)
        bounds[:, u.indices] = system.bounds
        limit = np.abs(bounds).min(axis=0)
    return replace(
        plain,
        C=None if system.C is None else sp.csr_array(system.C) @ x,
        actuator_limit=limit,
        actuator_range=bounds,
        final_cost=None if final is None else placed(x, final, x),
        cross_weight=None if cross is None else placed(x, cross, u),
    )


class ObservedPlant(NamedTuple):
    """A small plant for analysis: no empty state, but an input for every slot."""

    system: System
    slots: Slots
    """Where its states, the memory among them, sit in the controller's signal."""
    order: np.ndarray
    """Where each of them is in the plant's state followed by the memory."""
    sensors: np.ndarray | None = None
    """``C``, if the signal holds measurements and not states. ``slots`` are then theirs."""

    def reads(self, taps: int, absolute: bool = False) -> np.ndarray:
        """``D[n] x`` is node ``n``'s row of ``[Y, SY, ...]``: (N, taps·F, states)."""
        size = abs if absolute else lambda matrix: matrix
        if self.sensors is not None and taps == 1:
            return np.ascontiguousarray(np.moveaxis(self.slots.spread(size(self.sensors).T), 0, -1))
        shifted = shifted_reads(size(self.system.S), self.slots, taps)
        return shifted if self.sensors is None else shifted @ size(self.sensors)

    def everything(self) -> np.ndarray:
        """The same for a centralised controller, as a single node: (1, measurements, states)."""
        return (np.eye(len(self.order)) if self.sensors is None else self.sensors)[None]


def observed_plant(system: System, layout: Layout, memory: int) -> ObservedPlant:
    if system.C is not None:
        assert not memory, "with a C, memory is part of the plant"
        states = Slots(system.nodes, -(-system.order // system.nodes), np.arange(system.order))
        whole = observed_plant(
            system.changed(
                C=None, output_nodes=None, measurement_noise=None, output_operating_point=None
            ),
            Layout(states, layout.u),
            0,
        )
        return ObservedPlant(whole.system, layout.x, whole.order, dense(system.C))
    places = np.concatenate([picker.indices for picker in selectors(layout.x, memory)])
    kept, width = np.sort(places), layout.x.width + memory
    slots = Slots(system.nodes, width, None if layout.x.is_full else kept)
    padded = in_slots(system, layout, memory, sparse=True)
    if padded is not system:
        A, Q = (dense(matrix[kept][:, kept]) for matrix in (padded.A, padded.Q))
        B, R = dense(padded.B[kept]), dense(padded.R)
        unused: dict[str, Any] = {"final_cost": None, "cross_weight": None}
        padded = replace(padded, A=A, B=B, Q=Q, R=R, state_nodes=kept // width, **unused)
    return ObservedPlant(padded, slots, np.argsort(places))


def selectors(slots: Slots, memory: int) -> tuple[sp.csr_array, sp.csr_array]:
    """The matrices that pick the flat vector, and the memory, out of a widened signal."""
    width = slots.width + memory
    nodes, own = np.divmod(slots.places, slots.width)
    kept = np.arange(slots.nodes)[:, None] * width + np.arange(slots.width, width)
    identity = sp.eye_array(slots.nodes * width, format="csr")
    return identity[nodes * width + own], identity[kept.ravel()]
