"""A node's law as C, in a stage before each round of messages and one after the last.

All that the stages share lies in one array, ``work``, whose parts have names. The runtime puts the
node's signals at ``SIGNALS``, sends the entries that a stage has prepared, copies each message that
is due to its place, and takes the inputs from ``OUTPUTS``. Each kind of law here follows the method
of the same name in ``deploy/runtime.py``.
"""

from itertools import chain
from typing import Any

import numpy as np

from graphlqr.deploy.c.program import function_of
from graphlqr.deploy.c.text import number, table
from graphlqr.deploy.runtime import Node
from graphlqr.programs.program import Program


class Law:
    """The parts of one node's source file.

    Attributes:
        places: Where each part of ``work`` begins, by name.
        size: The length of ``work``.
        definitions: Tables of weights, and functions.
        stages: The statements of each stage.
        sent: For each round and listener, the entries of ``work`` that make up the message.
        heard: For each round and speaker, where its message goes.
    """

    def __init__(self, node: Node) -> None:
        self.node, self.about, self.size = node, node.description, 0
        self.places: dict[str, int] = {}
        self.definitions: list[str] = []
        self.stages: list[list[str]] = [[]]
        self.sent: list[list[list[int]]] = []
        self.heard: list[list[int]] = []
        self._part("FLAGS", node.flags["count"])
        laws = {"filters": self._filters, "passing": self._passing, "relay": self._relay}
        laws[self.about["kind"]]()

    @property
    def _activation(self) -> str:
        name: str = self.about["nonlinearity"]
        return "hyperbolic_tangent" if name == "tanh" else name

    def _part(self, name: str, size: int) -> str:
        self.places[name], self.size = self.size, self.size + size
        return f"work + {name}"

    def _table(self, name: str, values: Any, meaning: str, kind: str = "real") -> str:
        self.definitions.append(f"/* {meaning} */\n{table(name, values, kind)}")
        return name

    def _say(self, *statements: str) -> None:
        self.stages[-1] += statements

    def _round(self, sent: list[list[int]]) -> list[str]:
        """End a stage, and give the part of ``work`` in which each speaker's message then is."""
        turn, node = len(self.sent), self.node
        if turn == 0:
            sent = [own + flags for own, flags in zip(sent, node.flags["send"], strict=True)]
        names = [f"ROUND_{turn}_FROM_{speaker}" for speaker in node.speakers]
        for name, size in zip(names, node.sizes[turn], strict=True):
            self._part(name, size)
        self.sent.append(sent)
        self.heard.append([self.places[name] for name in names])
        self.stages.append([])
        return names

    def _with_memory(self, size: int) -> str:
        """The node's signals, followed by its memory."""
        width = self.node.states.width
        signals = self._part("SIGNALS", size)
        if self.node.memory.size:
            self._say(f"copy({signals} + {width}, node->memory, MEMORY);")
        return signals

    def _keep_memory(self) -> None:
        if self.node.memory.size:
            self._say(f"copy(node->memory, work + OUTPUTS + {self.node.inputs.width}, MEMORY);")

    def _filters(self) -> None:
        node, about, unsent = self.node, self.about, self.about["unsent"]
        layers = [node.weights[f"layer{depth}"] for depth in range(about["layers"])]
        names = ["SIGNALS", *(f"LAYER_{depth}" for depth in range(1, len(layers))), "OUTPUTS"]
        self._with_memory(layers[0][..., 0].size)
        for name, taps in zip(names[1:-1], layers[1:], strict=True):
            self._part(name, taps[..., 0].size)
        self._part("OUTPUTS", layers[-1].shape[2])
        for depth, taps in enumerate(layers):
            (count, width, out), here = taps.shape, f"work + {names[depth]}"
            if depth:
                self._say(f"apply({self._activation}, {here}, {width});")
            for tap in range(1, count):
                start = self.places[names[depth]] + (tap - 1) * width
                heard = self._round([[*range(start + unsent, start + width)]] * len(node.listeners))
                last, shifted = (f"{here} + {each * width}" for each in (tap - 1, tap))
                self._say(f"add_scaled({shifted}, {number(about['own_weight'])}, {last}, {width});")
                for name, weight in zip(heard, about["speaker_weights"], strict=True):
                    terms = f"{number(weight)}, work + {name}, {width - unsent}"
                    self._say(f"add_scaled({shifted} + {unsent}, {terms});")
            products = [(f"layer{depth}", names[depth + 1], out)]
            if depth == 0 and "linear" in node.weights:
                products.append(("linear", "OUTPUTS", node.weights["linear"].shape[2]))
            for name, result, rows in products:
                meaning = "A row for each result, with the weights of one tap after another."
                self._table(name, node.weights[name].reshape(count * width, rows).T, meaning)
                self._say(f"add_product(work + {result}, {name}, {here}, {rows}, {count * width});")
        self._keep_memory()

    def _passing(self) -> None:
        node, about, name = self.node, self.about, "SIGNALS"
        own = self._with_memory(node.states.width + node.memory.size)
        features = self._table("node_features", about["node_features"], "Of this node.")
        if node.speakers:
            self._table("link_weights", about["speaker_weights"], "S[this node, speaker].")
            self._table("link_features", about["link_features"], "A row for each speaker.")
        for turn, each in enumerate(about["rounds"]):
            message, update = (Program.from_data(each[part]) for part in ("message", "update"))
            sent = [self.places[name] + entry for entry in each["sent"]]
            heard = self._round([sent] * len(node.listeners))
            received = self._part(f"RECEIVED_{turn}", len(message.results))
            given = {"own": own, "received": received, "node": features}
            if heard:
                self.definitions.append(function_of(f"message_{turn}", message, node.weights))
            for link, other in enumerate(heard):
                given |= {"other": f"work + {other}", "weight": f"link_weights + {link}"}
                given["link"] = f"link_features + {link * message.arguments['link']}"
                arguments = ", ".join(given[each] for each in message.arguments)
                self._say(
                    f"if (!node->dead_link[{link}])",
                    f"    message_{turn}({received}, {arguments});",
                )
            name = "OUTPUTS" if turn == len(about["rounds"]) - 1 else f"UPDATED_{turn}"
            own = self._part(name, len(update.results))
            self.definitions.append(function_of(f"update_{turn}", update, node.weights))
            self._say(f"update_{turn}({own}, {', '.join(given[a] for a in update.arguments)});")
        self._keep_memory()

    def _relay(self) -> None:
        node, about, weights = self.node, self.about, self.node.weights
        predicts, (kept_for, kept) = "estimates" in weights, about["memory_shape"]
        width = node.states.width + (0 if predicts else kept)
        if predicts:
            signals = self._part("SIGNALS", width)
            by_signal = -weights["estimates"].transpose(1, 0, 2)
            self._table("estimates", by_signal, "Less what the memory predicts of each signal.")
            self._say(f"add_product({signals}, estimates, node->memory, {width}, MEMORY);")
        else:
            self._with_memory(width)
        known = {node.index: ("SIGNALS", 0)}
        for sends, receives in zip(about["send"], about["receive"], strict=True):
            starts = {source: self.places[name] + shift for source, (name, shift) in known.items()}
            sent = [[*chain(*(range(starts[s], starts[s] + width) for s in own))] for own in sends]
            for name, sources in zip(self._round(sent), receives, strict=True):
                known |= {source: (name, rank * width) for rank, source in enumerate(sources)}

        _, rows, columns = weights["gains"].shape
        mixed = self._part("MIXED" if "hidden" in weights else "OUTPUTS", rows)
        for rank, source in enumerate(about["sources"]):
            signals = "work + {} + {}".format(*known[source]).removesuffix(" + 0")
            gain, meaning = weights["gains"][rank], f"On the signals of node {source}."
            self._table(f"gain_{source}", gain[:, :width], meaning)
            self._say(f"add_product({mixed}, gain_{source}, {signals}, {rows}, {width});")
            if predicts and kept_for and columns > width:
                past = f"node->memory + {rank * kept}"
                self._table(f"past_gain_{source}", gain[:, width:], "On their past values.")
                self._say(
                    f"add_product({mixed}, past_gain_{source}, {past}, {rows}, {kept});",
                    f"push({past}, {kept}, {signals}, {width});",
                )
        if "hidden" in weights:
            self._network(rows)
        elif not predicts:
            self._keep_memory()

    def _network(self, signals: int) -> None:
        """``u = s + readout · (σ(hidden · s + b) − σ(b))``, on the first entries of ``s``."""
        weights, activation = self.node.weights, self._activation
        units, inputs = weights["readout"].shape
        hidden, outputs = self._part("HIDDEN", units), self._part("OUTPUTS", inputs)
        self._table("hidden", weights["hidden"].T, "A row for each hidden unit.")
        self._table("readout", weights["readout"].T, "A row for each input.")
        biases = weights.get("biases", np.zeros(0))
        if biases.size:
            self._say(f"copy({hidden}, {self._table('biases', biases, 'Of the units.')}, {units});")
        self._say(
            f"add_product({hidden}, hidden, work + MIXED, {units}, {signals});",
            f"apply({activation}, {hidden}, {units});",
        )
        if biases.size:
            at_rest = f"work[HIDDEN + i] -= {activation}(biases[i]);"
            self._say(f"for (int i = 0; i < {units}; i++) {at_rest}")
        self._say(
            f"copy({outputs}, work + MIXED, {inputs});",
            f"add_product({outputs}, readout, {hidden}, {inputs}, {units});",
        )
