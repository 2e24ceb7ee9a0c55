"""``format=nodes``: a file for each node, and the runtime that runs it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphlqr.analysis.certificates.linearisation import acts_linearly, jacobian
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_shallow
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.installed import Integrating
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.scaled import Core, core_of
from graphlqr.controllers.sls import SLS
from graphlqr.controllers.wrapper import innermost
from graphlqr.deploy import runtime
from graphlqr.deploy.check import labels_of, require_match
from graphlqr.errors import GraphlqrError
from graphlqr.integrity import with_checksum
from graphlqr.systems.graphs import reach
from graphlqr.systems.integrators import reference_map
from graphlqr.systems.routes import delays_on, routes
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_LIMIT

FILE_LIMIT = 100_000
_CHECKED_NODES = 5_000
Describe = Callable[[int], dict[str, Any]]


def export_nodes(controller: Controller, system: System, folder: Path, chosen: range) -> str:
    if controller.hops is None:
        raise GraphlqrError(
            "a centralised controller cannot run node by node; use format=onnx or format=mat"
        )
    if len(chosen) > FILE_LIMIT:
        raise GraphlqrError(
            f"format=nodes writes a file per node, {FILE_LIMIT:,} at most at a time: "
            "choose them with nodes=[FIRST,STOP]"
        )
    core, names, inner = core_of(controller, system), system.node_names(), innermost(controller)
    graph = _Graph(inner, system)
    describe = _filters(inner) or _relay(inner, system, graph)
    (folder / "nodes").mkdir(parents=True)
    for node in chosen:
        description = {
            "format": runtime.FORMAT,
            "index": node,
            "name": names[node],
            **_sides(controller, core, system, node),
            **_actuators(system, controller.layout.u.of(node)),
            **graph.around(node),
            **describe(node),
        }
        text = json.dumps(description, default=lambda array: array.tolist())
        text = json.dumps(with_checksum(json.loads(text)))
        (folder / "nodes" / f"{node}.json").write_text(text, encoding="utf-8")
    (folder / "runtime.py").write_bytes(Path(runtime.__file__).read_bytes())

    sent, checked = controller.messages, "too many or too few nodes to check as a network"
    if len(chosen) == system.nodes <= _CHECKED_NODES:
        nodes = [runtime.Node.load(folder / "nodes" / f"{node}.json") for node in chosen]

        def step(x: np.ndarray) -> np.ndarray:
            nonlocal sent
            u, sent = runtime.step_all(nodes, x[0])
            return u[None]

        checked = require_match(step, controller, system, batch=1, tolerance=1e-9)
    manifest: dict[str, Any] = {
        "format": runtime.FORMAT,
        "nodes": system.nodes,
        "rounds": controller.hops,
    }
    manifest |= {"numbers_per_step": sent, "names": {node: names[node] for node in chosen}}
    (folder / "manifest.json").write_text(json.dumps(manifest, indent=1), encoding="utf-8")
    messages = f"{controller.hops * graph.hears.nnz:,} messages in {controller.hops} rounds"
    return f"{checked}; per step, {messages}" + (f", {sent:,} numbers in all" if sent else "")


def _sides(controller: Controller, core: Core, system: System, node: int) -> dict[str, Any]:
    """Where a node's measurements and inputs are in the plant's vectors and the law's signals."""
    inner, own = innermost(controller), controller.layout
    entries: dict[str, Any] = {}
    labels, sensed = labels_of(system), "state" if system.C is None else "output"
    sides = (
        ("state", sensed, own.x, inner.layout.x, core.frame.y),
        ("input", "input", own.u, inner.layout.u, core.frame.u),
    )
    for kind, labelled, slots, law_slots, axis in sides:
        rows = slots.of(node)
        entries |= {
            f"{kind}s": len(rows),
            f"{kind}_rows": rows,
            f"{kind}_width": law_slots.width,
            f"{kind}_slots": np.flatnonzero(law_slots.entries[node] >= 0)[: len(rows)],
            f"{kind}_sizes": axis.sizes[rows],
        }
        for part in ("names", "units"):
            if texts := labels.get(f"{labelled}_{part}"):
                entries[f"{kind}_{part}"] = [texts[row] for row in rows]
    summing = core.controller
    if isinstance(summing, Integrating) and len(held := np.flatnonzero(summing.holders == node)):
        entries["integrators"] = {
            "rows": held,
            "slots": np.flatnonzero(inner.layout.x.entries[node] >= 0)[-len(held) :],
            "rates": summing.summing[np.ix_(held, summing.layout.x.of(node))],
            "pushes": summing.pushes.numpy()[np.ix_(held, summing.layout.u.of(node))],
            "reference_map": reference_map(system)[np.ix_(own.x.of(node), held)],
        }
    return entries


def _actuators(system: System, rows: np.ndarray) -> dict[str, Any]:
    """JSON has no infinity, so an open end is null."""
    entries: dict[str, Any] = {"actuator_limit": None}
    if system.actuator_delay is not None:
        entries["actuator_delay"] = system.actuator_delay[rows]
    if system.bounds is None or not len(rows):
        return entries
    low, high = system.bounds[:, rows]
    if np.isfinite(high[0]) and (high == high[0]).all() and (low == -high).all():
        return entries | {"actuator_limit": float(high[0])}
    for key, ends in (("actuator_min", low), ("actuator_max", high)):
        entries[key] = [float(end) if np.isfinite(end) else None for end in ends]
    return entries


class _Graph:
    """Who hears whom, by the controller's own support where it has one."""

    def __init__(self, controller: Controller, system: System) -> None:
        support = sp.csr_array(getattr(getattr(controller, "support", None), "source", system.S))
        self.own = support.diagonal()
        self.hears = sp.csr_array(support - sp.diags_array(self.own))
        if isinstance(controller, LocalLinear):
            ways = routes(system, controller.hops)
            used = ways.needed_for(controller.pairs.numpy()) & (ways.hops > 0)
            ends = (ways.listener[used], ways.via[used])
            carrying = sp.csr_array((np.ones(used.sum()), ends), support.shape) > 0
            self.hears = sp.csr_array(self.hears.multiply(carrying))
        self.hears.eliminate_zeros()
        self.hears.sort_indices()
        self.tells = sp.csr_array(self.hears.T)
        self.delays = delays_on(system, *self.hears.nonzero())

    def around(self, node: int) -> dict[str, Any]:
        return {
            "speakers": self.hears.indices[_span(self.hears, node)],
            "speaker_weights": self.hears.data[_span(self.hears, node)],
            "speaker_delays": self.delays[_span(self.hears, node)],
            "own_weight": self.own[node],
            "listeners": self.tells.indices[_span(self.tells, node)],
        }


def _span(matrix: sp.csr_array, row: int) -> slice:
    return slice(*matrix.indptr[row : row + 2])


def _filters(controller: Controller) -> Describe | None:
    """Layers of graph filters. Each weight has a first axis: one entry for all, or one per node."""
    if type(controller) is GNN and len(controller.layers) > 1:
        weights = {f"layer{i}": taps[None] for i, taps in enumerate(controller.layers)}
        weights |= {} if controller.linear is None else {"linear": controller.linear[None]}
    elif (form := checked_shallow(controller)) is None:
        return None
    elif form.hidden.numel():
        weights = {"layer0": form.hidden, "layer1": form.readout[:, None]}
        weights |= {"linear": form.linear} if form.linear.numel() else {}
    else:
        weights = {"layer0": form.linear}
    arrays = {name: tensor.numpy(force=True) for name, tensor in weights.items()}
    return lambda node: {
        "kind": "filters",
        "layers": len(arrays) - ("linear" in arrays),
        "nonlinearity": controller.nonlinearity or "identity",
        "memory_shape": [controller.memory_size],
        "unsent": controller.unsent,
        "weights": {name: array[node % len(array)] for name, array in arrays.items()},
    }


def _relay(controller: Controller, system: System, graph: _Graph) -> Describe:
    """A gain on each source within reach, whose signal is relayed along a shortest path."""
    hops = controller.hops or 0
    pairs, weights = _blocks(controller, graph, hops)
    starts = np.searchsorted(pairs[0], np.arange(controller.nodes + 1))
    ways = routes(system, hops)
    carried: dict[tuple[int, int, int], list[int]] = {}
    for listener, source, via, depth in np.column_stack(ways[:4])[ways.needed_for(pairs)].tolist():
        carried.setdefault((depth - 1, via, listener), []).append(source)
    # SLS keeps every source's past; another gain keeps only memory of its own.
    keeps_sources, shared = isinstance(controller, SLS), {}
    if isinstance(controller, LocalLinear) and (network := controller.network()) is not None:
        shared = {"hidden": network[0].numpy(force=True), "readout": network[1].numpy(force=True)}

    def describe(node: int) -> dict[str, Any]:
        own, around = slice(*starts[node : node + 2]), graph.around(node)
        return {
            "kind": "relay",
            "sources": pairs[1, own],
            "memory_shape": [
                int(own.stop - own.start) if keeps_sources else 1,
                controller.memory_size,
            ],
            "send": [
                [carried.get((r, node, i), []) for i in around["listeners"]] for r in range(hops)
            ],
            "receive": [
                [carried.get((r, j, node), []) for j in around["speakers"]] for r in range(hops)
            ],
            "nonlinearity": controller.nonlinearity or "identity",
            "weights": {name: blocks[own] for name, blocks in weights.items()} | shared,
        }

    return describe


def _blocks(
    controller: Controller, graph: _Graph, hops: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    if isinstance(controller, LocalLinear):
        heard, weights = controller.heard.flatten(), {"gains": controller.gains()}
        if isinstance(controller, SLS):
            weights["estimates"] = controller.state_response
        blocks = {name: tensor[heard].numpy(force=True) for name, tensor in weights.items()}
        return controller.pairs[:, heard].numpy(), blocks
    nodes, static = controller.nodes, controller.is_linear and not controller.memory_size
    if static and nodes <= DENSE_LIMIT and acts_linearly(controller, gain := jacobian(controller)):
        pairs = np.array(reach(abs(graph.hears), hops).nonzero())
        by_node = controller.layout.x.spread(controller.layout.u.spread(gain.T).transpose(1, 2, 0))
        return pairs, {"gains": by_node[pairs[0], :, pairs[1]]}
    raise GraphlqrError(
        f"format=nodes cannot tell how {type(controller).__name__} splits among the nodes: it has "
        "no shallow() form and is not a static linear gain. Use format=onnx"
    )
