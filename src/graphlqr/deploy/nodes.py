"""``format=nodes``: a file for each node, and the runtime that runs it."""

import json
import zlib
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from graphlqr.config import FailsafeConfig
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_structure
from graphlqr.controllers.integrating import Integrating
from graphlqr.controllers.pointwise import traced_form
from graphlqr.controllers.scaled import core_of
from graphlqr.controllers.wrapper import innermost
from graphlqr.deploy import runtime
from graphlqr.deploy.check import disturbance_sizes, labels_of, require_match, timing_of
from graphlqr.deploy.fallback import Fallback
from graphlqr.errors import GraphlqrError
from graphlqr.integrity import with_checksum
from graphlqr.laws.node_law import NodeLaw
from graphlqr.laws.passing import Passing
from graphlqr.laws.relay import Relay
from graphlqr.loop.feedforward import feedforward_of, known_at
from graphlqr.loop.jacobians import acts_linearly, jacobian
from graphlqr.numerics.operator import matrix_of
from graphlqr.systems.flags import Link
from graphlqr.systems.graphs import reach
from graphlqr.systems.integrators import reference_map
from graphlqr.systems.routes import delays_on, routes
from graphlqr.systems.signals import disturbances_of
from graphlqr.systems.storage import digest, system_digest
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_LIMIT
from graphlqr.wording import counted

FILE_LIMIT = 100_000
_CHECKED_NODES = 5_000
Describe = Callable[[int], dict[str, Any]]


class Network:
    """A controller, split among its nodes.

    Attributes:
        fallback: What they do on a dead link or sensor, and what is proved of that.
        design: A number that marks this export's packets, so that no other's nodes take them.
    """

    def __init__(self, controller: Controller, system: System, failsafe: FailsafeConfig) -> None:
        if controller.hops is None:
            raise GraphlqrError(
                "a centralised controller cannot run node by node; use format=onnx or format=mat"
            )
        self.controller, self.system, self.rounds = controller, system, controller.hops
        self.core, self.names = core_of(controller, system), system.node_names()
        summing = self.core.controller
        self.summing = summing if isinstance(summing, Integrating) else None
        self.flags = {} if self.summing is None else self.summing.routes.carried
        law = _law_of(innermost(controller), system)
        self.graph = _Graph(law, system, self.flags)
        if law.passing is not None:
            self.law_at = _passing(law, law.passing)
        else:
            self.law_at = _filters(law) if law.relay is None else _relay(law, law.relay, self.graph)
        self.feedforward = feedforward_of(controller, system)
        self.fallback = Fallback(controller, system, law, self.graph.hears, failsafe)
        self.design = zlib.crc32((digest(controller.weights()) + system_digest(system)).encode())

    def description(self, node: int) -> dict[str, Any]:
        """The content of a node's file, which ``runtime.Node`` takes."""
        found = {
            "format": runtime.FORMAT,
            "design": self.design,
            "index": node,
            "name": self.names[node],
            **timing_of(self.system),
            **self._sides(node),
            **_actuators(self.system, self.controller.layout.u.of(node)),
            **self.graph.around(node),
            **self._sums(node),
            **self._feedforward(node),
            "failsafe": self.fallback.at(node),
            **self.law_at(node),
        }
        return dict(json.loads(json.dumps(found, default=lambda array: array.tolist())))

    def _sides(self, node: int) -> dict[str, Any]:
        """Where its measurements and inputs are in the plant's vectors and the law's signals."""
        system, frame = self.system, self.core.frame
        inner, own = innermost(self.controller).layout, self.controller.layout
        entries: dict[str, Any] = {}
        labels, sensed = labels_of(system), "state" if system.C is None else "output"
        sides = (
            ("state", sensed, own.x, inner.x, frame.y, system.rest.y),
            ("input", "input", own.u, inner.u, frame.u, system.rest.u),
        )
        for kind, labelled, slots, law_slots, axis, rest in sides:
            rows = slots.of(node)
            entries |= {
                f"{kind}s": len(rows),
                f"{kind}_rows": rows,
                f"{kind}_width": law_slots.width,
                f"{kind}_slots": np.flatnonzero(law_slots.entries[node] >= 0)[: len(rows)],
                f"{kind}_sizes": axis.sizes[rows],
            }
            if system.equations is not None:
                entries[f"{kind}_rest"] = rest[rows]
            for part in ("names", "units"):
                if texts := labels.get(f"{labelled}_{part}"):
                    entries[f"{kind}_{part}"] = [texts[row] for row in rows]
        if system.operating_point is not None:
            entries["operating_point"] = system.operating_point[own.u.of(node)]
        if system.output_operating_point is not None:
            entries["output_operating_point"] = system.output_operating_point[own.x.of(node)]
        return entries

    def _held(self, node: int) -> np.ndarray:
        holders = np.zeros(0) if self.summing is None else self.summing.holders
        return np.flatnonzero(holders == node)

    def _sums(self, node: int) -> dict[str, Any]:
        """Its integrators, and the flags that it knows: its own inputs', then those it hears."""
        if (summing := self.summing) is None:
            return {}
        system, held, around = self.system, self._held(node), self.graph.around(node)
        assert system.integrated is not None
        heard = [self.flags.get((node, speaker), []) for speaker in around["speakers"]]
        sent = [self.flags.get((listener, node), []) for listener in around["listeners"]]
        known = [*summing.layout.u.of(node), *chain(*heard)]
        flags: dict[str, Any] = {"count": len(known)}
        for key, lists in (("send", sent), ("receive", heard)):
            flags[key] = [[known.index(each) for each in inputs] for inputs in lists]
        if not len(held):
            return {"flags": flags}
        rows, slots = self.controller.layout.x.of(node), innermost(summing).layout.x
        integrators = {
            "rows": held,
            "slots": np.flatnonzero(slots.entries[node] >= 0)[-len(held) :],
            "rates": summing.summing[np.ix_(held, summing.layout.x.of(node))],
            "pushes": summing.pushes.numpy()[held][:, known],
            "reference_map": reference_map(system)[np.ix_(rows, held)],
            "held": system.integrated[np.ix_(held, rows)],
            "rest": system.integrated[held] @ system.rest.y,
            "sizes": np.linalg.norm(system.integrated[held] * self.core.frame.y.sizes, axis=1),
        }
        if system.reference_rate is not None:
            integrators["ramps"] = system.reference_rate[held]
        return {"integrators": integrators, "flags": flags}

    def _feedforward(self, node: int) -> dict[str, Any]:
        """Gains on its set points and then its disturbances, for the law's signals and inputs."""
        system, layout = self.system, innermost(self.controller).layout
        if self.feedforward is None or not known_at(system)[node].any():
            return {}
        measured, sizes = np.zeros(0, int), np.zeros(0)
        if system.feedforward is not None:
            measured = np.flatnonzero(system.feedforward[node])
            sizes = disturbance_sizes(system, self.core.frame)[measured]
        sums = 0 if system.integrated is None else len(system.integrated)
        signals, inputs = (
            gains[:, [*self._held(node), *(sums + measured)]] for gains in self.feedforward
        )
        gains = {"signals": layout.x.spread(signals.T)[:, node].T}
        gains |= {"inputs": inputs[layout.u.of(node)], "sizes": sizes}
        titles = [disturbances_of(system)[each].title for each in measured]
        return {"disturbances": measured, "disturbance_names": titles, "feedforward": gains}

    def summary(self, checked: str) -> str:
        messages = counted(self.rounds * self.graph.hears.nnz, "message")
        note = f"{checked}; per step, {messages} in {counted(self.rounds, 'round')}"
        if self.controller.messages:
            note += f", {self.controller.messages:,} numbers in all"
        return f"{note}. {self.fallback.note}"


def require_few_files(format: str, chosen: range) -> None:
    if len(chosen) > FILE_LIMIT:
        raise GraphlqrError(
            f"format={format} writes a file per node, {FILE_LIMIT:,} at most at a time: "
            "choose them with nodes=[FIRST,STOP]"
        )


def export_nodes(network: Network, folder: Path, chosen: range) -> str:
    controller, system = network.controller, network.system
    (folder / "nodes").mkdir(parents=True)
    for node in chosen:
        text = json.dumps(with_checksum(network.description(node)))
        (folder / "nodes" / f"{node}.json").write_text(text, encoding="utf-8")
    (folder / "runtime.py").write_bytes(Path(runtime.__file__).read_bytes())

    sent, checked = controller.messages, "too many or too few nodes to check as a network"
    if len(chosen) == system.nodes <= _CHECKED_NODES:
        nodes = [runtime.Node.load(folder / "nodes" / f"{node}.json") for node in chosen]

        def step(y: np.ndarray, reference: Any, disturbance: Any) -> np.ndarray:
            nonlocal sent
            u, sent = runtime.step_all(nodes, y[0], reference, disturbance)
            return u[None]

        checked = require_match(step, controller, system, 1, 1e-9, network.fallback.valid)
    manifest: dict[str, Any] = {
        "format": runtime.FORMAT,
        "nodes": system.nodes,
        "rounds": controller.hops,
        "numbers_per_step": sent,
        "names": {node: network.names[node] for node in chosen},
        **timing_of(system),
        "fallback": network.fallback.note,
    }
    (folder / "manifest.json").write_text(json.dumps(manifest, indent=1), encoding="utf-8")
    return network.summary(checked)


def _actuators(system: System, rows: np.ndarray) -> dict[str, Any]:
    """JSON has no infinity, so an open end is null."""
    entries: dict[str, Any] = {"actuator_limit": None}
    if system.actuator_delay is not None:
        entries["actuator_delay"] = system.actuator_delay[rows]
    if system.rate_limit is not None:
        rates = system.rate_limit[rows]
        entries["rate_limit"] = [float(rate) if np.isfinite(rate) else None for rate in rates]
    if system.bounds is None or not len(rows):
        return entries
    low, high = system.bounds[:, rows] + system.rest.u[rows]
    if np.isfinite(high[0]) and (high == high[0]).all() and (low == -high).all():
        return entries | {"actuator_limit": float(high[0])}
    for key, ends in (("actuator_min", low), ("actuator_max", high)):
        entries[key] = [float(end) if np.isfinite(end) else None for end in ends]
    return entries


class _Graph:
    """Who hears whom: the links that the law sends on, and any more that carry ``flags``."""

    def __init__(self, law: NodeLaw, system: System, flags: Iterable[Link]) -> None:
        support = system.S if law.relay is not None else matrix_of(law.support, system.nodes)
        if law.passing is not None:
            support = law.passing.links.matrix
        self.own = support.diagonal()
        self.hears = sp.csr_array(sp.csr_array(support) - sp.diags_array(self.own))
        if law.relay is not None:
            self.ways = routes(system, law.relay.hops)
            self.relayed = self.ways.needed_for(law.relay.pairs.numpy()) & (self.ways.hops > 0)
            ends = (self.ways.listener[self.relayed], self.ways.via[self.relayed])
            carrying = sp.csr_array((np.ones(self.relayed.sum()), ends), support.shape) > 0
            self.hears = sp.csr_array(self.hears.multiply(carrying))
        self.hears.eliminate_zeros()
        if more := [link for link in flags if not self.hears[link]]:
            # Their weights are zeros that stay in the matrix.
            used = self.hears.tocoo()
            places = tuple(np.hstack([used.coords, np.transpose(more)]))
            self.hears = sp.csr_array((np.pad(used.data, (0, len(more))), places), used.shape)
        self.hears.sort_indices()
        self.tells = sp.csr_array(self.hears.T)
        self.delays = delays_on(system, *self.hears.tocoo().coords)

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


def _law_of(controller: Controller, system: System) -> NodeLaw:
    """A static linear controller that does not describe itself gets its Jacobian's blocks."""
    if (law := checked_structure(controller)) is not None:
        return law.collapsed()
    nodes, hops, layout = controller.nodes, controller.hops or 0, controller.layout
    is_static = controller.is_linear and not controller.memory_size and nodes <= DENSE_LIMIT
    if not (is_static and acts_linearly(controller, gain := jacobian(controller))):
        raise GraphlqrError(
            f"an export cannot tell how {type(controller).__name__} splits among the nodes: it "
            f"has no shallow() form, and is not a static linear gain or {traced_form(controller)}. "
            "Use format=onnx"
        )
    pairs = np.array(reach(system.links, hops).nonzero())
    by_node = layout.x.spread(layout.u.spread(gain.T).transpose(1, 2, 0))
    gains = torch.tensor(by_node[pairs[0], :, pairs[1]])
    if gains.count_nonzero() < np.count_nonzero(gain):
        raise GraphlqrError(
            f"{type(controller).__name__} reads nodes that are more than its "
            f"{counted(hops, 'hop')} away on the system's graph, so it cannot run node by node"
        )
    return NodeLaw(relay=Relay(torch.tensor(pairs), gains, (nodes, nodes), hops))


def _filters(law: NodeLaw) -> Describe:
    """Layers of graph filters. Each weight has a first axis: one entry for all, or one per node."""
    weights = {f"layer{depth}": layer.numpy(force=True) for depth, layer in enumerate(law.layers)}
    if law.linear is not None:
        weights["linear"] = law.linear.numpy(force=True)
    return lambda node: {
        "kind": "filters",
        "layers": len(law.layers),
        "nonlinearity": law.nonlinearity,
        "memory_shape": [law.memory],
        "unsent": law.unsent,
        "weights": {name: array[node % len(array)] for name, array in weights.items()},
    }


def _passing(law: NodeLaw, passing: Passing) -> Describe:
    """Programs, which every node runs with its own features and those of its links."""
    names = {name for program in passing.programs for name in program.weights}
    weights = {name: passing.weights[name].numpy(force=True).ravel() for name in sorted(names)}
    rounds = [each.as_data() for each in passing.rounds]
    of_nodes, of_links = (
        f.numpy(force=True) for f in (passing.node_features, passing.link_features)
    )
    return lambda node: {
        "kind": "passing",
        "memory_shape": [law.memory],
        "rounds": rounds,
        "node_features": of_nodes[node],
        "link_features": of_links[_span(passing.links.matrix, node)],
        "weights": weights,
    }


def _relay(law: NodeLaw, relay: Relay, graph: _Graph) -> Describe:
    """A gain on each source within reach, whose signal is relayed along a shortest path."""
    is_near = graph.ways.find(*relay.pairs.numpy()) >= 0
    listeners, sources = relay.pairs.numpy()[:, is_near]
    starts = np.searchsorted(listeners, np.arange(relay.shape[0] + 1))
    blocks = {"gains": relay.gains.numpy(force=True)[is_near]}
    if law.predictor is not None:
        blocks["estimates"] = law.predictor.gains.numpy(force=True)[is_near]
    # Each has a first axis: one entry for all nodes, or one for each.
    network = dict(
        zip(("hidden", "readout"), (h[:, 0].numpy(force=True) for h in law.layers), strict=False)
    )
    if law.biases is not None:
        network["biases"] = law.biases.numpy(force=True)
    # The sources whose signals cross a link in a round, by (round, speaker, listener).
    carried: dict[tuple[int, int, int], list[int]] = {}
    for listener, source, via, hops in np.column_stack(graph.ways[:4])[graph.relayed].tolist():
        carried.setdefault((hops - 1, via, listener), []).append(source)

    def describe(node: int) -> dict[str, Any]:
        own, around, rounds = slice(*starts[node : node + 2]), graph.around(node), range(relay.hops)
        # A node that predicts keeps every source's past. Any other keeps only memory of its own.
        memories = 1 if law.predictor is None else len(sources[own])
        return {
            "kind": "relay",
            "sources": sources[own],
            "memory_shape": [memories, law.memory],
            "send": [[carried.get((r, node, i), []) for i in around["listeners"]] for r in rounds],
            "receive": [
                [carried.get((r, j, node), []) for j in around["speakers"]] for r in rounds
            ],
            "nonlinearity": law.nonlinearity,
            "weights": {name: values[own] for name, values in blocks.items()}
            | {name: values[node % len(values)] for name, values in network.items()},
        }

    return describe
