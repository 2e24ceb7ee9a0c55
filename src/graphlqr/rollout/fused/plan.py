"""The jobs and workspaces that run a stack of systems through one kernel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from graphlqr.rollout.fused.kernel import kernel
from graphlqr.rollout.fused.layout import JOB_FIELDS, KernelLayout, Variant, tiling
from graphlqr.rollout.fused.pairs import Entries, pack_entries
from graphlqr.rollout.fused.products import (
    Packed,
    pack_circuit,
    pack_dense,
    pack_places,
    pack_sparse,
)
from graphlqr.rollout.fused.round_layout import Deliveries
from graphlqr.systems.system import System, remembered
from graphlqr.threads import parallel_map

# Below this a plane fits the cache, wherever a node's neighbours lie in it.
_ORDERED_FROM = 2000


@remembered
def node_ranks(system: System) -> np.ndarray | None:
    """Places that keep neighbours close together in a plane."""
    if system.nodes < _ORDERED_FROM or system.circuit is not None:
        return None
    order = reverse_cuthill_mckee(sp.csr_matrix(system.links + system.links.T), True)
    return np.argsort(order)


class Plan:
    """For one batch size, with or without gradients, and up to ``steps`` steps."""

    def __init__(
        self,
        variant: Variant,
        systems: Sequence[System],
        features: int,
        batch: int,
        steps: int,
        threads: int,
        budget: int,
        entries: Sequence[Entries] = (),
        deliveries: Sequence[Deliveries] = (),
    ) -> None:
        nodes = systems[0].nodes
        width, cached = tiling(variant, nodes, features, batch, steps)
        variant = replace(variant, width=width, keep=cached and variant.backward)
        self.layout = layout = KernelLayout(variant, nodes, features)
        self.run, self.batch = kernel(variant), batch
        self.stride = layout.stride(steps, budget)
        wires = max(s.circuit.weights.shape[0] if s.circuit else 0 for s in systems)
        areas, floats = layout.workspace(self.stride, -(-steps // self.stride), wires)

        self.starts = np.arange(0, batch, width)
        shape = (len(systems), len(self.starts))
        self.costs = np.zeros((*shape, width), np.float32)
        on_pairs = variant.reads * max((len(each.nodes) for each in entries), default=0)
        self.gradients = np.zeros((*shape, (layout.weights + on_pairs) * variant.backward))
        self.jobs = np.zeros(shape, [(name, np.int64) for name in JOB_FIELDS])
        index = np.arange(self.jobs.size).reshape(shape)
        fields = areas | {
            "count": np.minimum(width, batch - self.starts),
            "costs": self.costs.ctypes.data + index * self.costs.strides[1],
            "gradient": self.gradients.ctypes.data + index * self.gradients.strides[1],
            "stride": self.stride,
            "noise_step": batch * nodes * variant.states,
            **{n: getattr(layout, n) for n in ("nodes", "features", "filled", "plane", "slot")},
        }
        for name, value in fields.items():
            self.jobs[name] = value
        # The jobs hold bare addresses, so the plan must keep what they point to alive.
        keeps_order = variant.per_node or variant.passing is not None
        layouts = {
            system: layout if keeps_order else replace(layout, rank=node_ranks(system))
            for system in systems
        }
        shared = {system: _packed(system, own) for system, own in layouts.items()}
        self.packed = [dict(shared[system]) for system in systems]
        for packed, system, own in zip(self.packed, systems, entries, strict=False):
            packed["reads"] = pack_entries(own, layouts[system])
        for packed, delivered in zip(self.packed, deliveries, strict=False):
            packed |= _packed_deliveries(delivered, layout)
        for row, packed in zip(self.jobs, self.packed, strict=True):
            for name, matrix in packed.items():
                row[name] = matrix.address
        if variant.limited:
            self.limits = {system: _limit_planes(system, own) for system, own in layouts.items()}
            self.jobs["limit"] = [[self.limits[system].ctypes.data] for system in systems]
        self.workspaces = [_aligned(floats) for _ in range(min(threads, self.jobs.size))]

    def __call__(
        self, states: np.ndarray, weights: np.ndarray, steps: int, **noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each system's mean cost and its gradient, from contiguous float32 arrays."""
        member = np.arange(len(self.jobs))[:, None]
        sample_bytes = states.nbytes // (len(states) * self.batch)
        for name, values in {"states": states, **noise}.items():
            own = member * values[0].nbytes + self.starts * sample_bytes
            self.jobs[name] = values.ctypes.data + own
        self.jobs["weights"] = weights.ctypes.data + member * weights[0].nbytes
        self.jobs["steps"], self.jobs["segments"] = steps, -(-steps // self.stride)
        self.gradients.fill(0)
        counter = np.zeros(1, np.int64)
        shared = (self.jobs.ctypes.data, self.jobs.size, counter.ctypes.data)
        parallel_map(
            lambda workspace: self.run(*shared, workspace.ctypes.data),
            self.workspaces,
            len(self.workspaces),
        )
        with np.errstate(invalid="ignore", over="ignore"):
            costs = self.costs.reshape(len(states), -1)[:, : self.batch].mean(axis=1, dtype=float)
            gradients = self.gradients.sum(axis=1) * (2 / self.batch)
            return costs.astype(np.float32), gradients.astype(np.float32)


def _aligned(floats: int) -> np.ndarray:
    memory = np.zeros(floats + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:floats]


def _limit_planes(system: System, layout: KernelLayout) -> np.ndarray:
    """For each of a node's inputs, a plane of its least values and one of its greatest."""
    assert system.bounds is not None
    v = layout.variant
    planes = _aligned(2 * v.inputs * layout.plane)
    # An input that rests on a bound of zero must keep its gradient, or training could not start.
    bounds = np.where(system.bounds == 0, [[-1e-30], [1e-30]], system.bounds).T.reshape(-1, 1)
    for starts, band in zip(layout.places(2 * v.inputs).T, v.bands, strict=True):
        planes[starts[:, None] + np.arange(sum(band))] = bounds
    return planes


def _packed_deliveries(deliveries: Deliveries, layout: KernelLayout) -> dict[str, Packed]:
    v, (from_state, rows, at_once) = layout.variant, deliveries
    assert v.passing is not None
    node, state, signals = layout.places(1), layout.places(v.states), layout.places(v.signals)
    slots, used = layout.places(v.passing.slots), np.flatnonzero(np.diff(at_once.indptr))
    return {
        "reads": pack_sparse(from_state[rows], signals[rows], state),
        "reads_adjoint": pack_sparse(from_state.T, state, signals),
        "support": pack_sparse(at_once[used], slots[used], node),
        "support_adjoint": pack_sparse(at_once.T, node, slots),
    }


def _packed(system: System, layout: KernelLayout) -> dict[str, Packed]:
    v = layout.variant
    node, state = layout.places(1), layout.places(v.states)
    both = np.concatenate([state, layout.places(v.inputs, v.states)])
    weights = sp.block_diag([sp.csr_array(system.Q), sp.csr_array(system.R)], format="csr")
    if system.cross_weight is not None:
        # Only the symmetric part is packed, which puts N above the diagonal and Nᵀ below it.
        cross = sp.block_array([[sp.csr_array(system.Q.shape), sp.csr_array(system.cross_weight)]])
        weights = weights + 2 * sp.eye_array(weights.shape[0], system.order) @ cross
    pack = partial(pack_sparse, plane=None if layout.rank is None else layout.plane)
    packed = {"starts": pack_places(state), "cost": pack((weights + weights.T) / 2, both, both)}
    packed["final"] = packed["cost"]
    if system.final_cost is not None or system.cross_weight is not None:
        last = system.Q if system.final_cost is None else system.final_cost
        final = sp.block_diag([sp.csr_array(last), sp.csr_array(system.R.shape)])
        packed["final"] = pack((final + final.T) / 2, both, both)
    if not v.reads:
        packed["support"] = pack(system.S, node, node)
        if v.backward:
            packed["support_adjoint"] = pack(system.S.T, node, node)
    elif system.C is not None and not (v.paired or v.passing):
        signals = layout.places(v.signals)
        packed["reads"] = pack(system.C, signals, state)
        packed["reads_adjoint"] = pack(system.C.T, state, signals)
    for name, rows, columns in [("plant", state, both), ("adjoint", both, state)][: 1 + v.backward]:
        forward = name == "plant"
        if system.circuit is not None:
            circuit = system.circuit if forward else system.circuit.transposed()
            order = 1 if forward else -1
            packed[name] = pack_circuit(circuit, rows[::order], columns[::order], v)
        elif system.is_dense:
            matrix = np.hstack([system.A, system.B])
            packed[name] = pack_dense(matrix if forward else matrix.T, rows, columns, v.block)
        else:
            matrix = sp.hstack([system.A, system.B])
            packed[name] = pack(matrix if forward else matrix.T, rows, columns)
    return packed
