"""Run one node of an exported controller. This file needs NumPy and nothing else.

    node = Node.load("nodes/7.json")
    u = node.step(x, exchange)      # once per control step

``x`` holds the node's own states and ``u`` its inputs, in the plant's order and units.
``exchange(outgoing)`` is your transport: it is called once per round with ``{listener: array}``,
and returns ``{speaker: array}`` for each of ``node.speakers``.
"""

import json
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 2
Messages = dict[int, np.ndarray]
Rounds = Generator[Messages, Messages, np.ndarray]

_NONLINEARITIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "tanh": np.tanh,
    "relu": lambda z: np.maximum(z, 0),
    "leaky_relu": lambda z: np.maximum(z, 0.01 * z),
    "softsign": lambda z: z / (1 + np.abs(z)),
    "sigmoid": lambda z: (1 + np.tanh(z / 2)) / 2,
    "identity": lambda z: z,
}


class _Side:
    """A node's states, or its inputs. Format 1 had only nodes that are alike and unscaled."""

    def __init__(self, description: dict[str, Any], kind: str) -> None:
        self.count: int = description[f"{kind}s"]
        own = np.arange(self.count)
        self.width: int = description.get(f"{kind}_width", self.count)
        self.slots = np.array(description.get(f"{kind}_slots", own), int)
        self.sizes = np.array(description.get(f"{kind}_sizes", np.ones(self.count)), float)
        # Where they are in the whole plant's vector.
        self.rows = np.array(
            description.get(f"{kind}_rows", description["index"] * self.count + own), int
        )


class Node:
    def __init__(self, description: dict[str, Any]) -> None:
        if description["format"] > FORMAT:
            raise ValueError(f"this runtime reads format {FORMAT}, not {description['format']}")
        self.description = description
        self.index: int = description["index"]
        self.name: str = description["name"]
        self.speakers: list[int] = description["speakers"]
        self.listeners: list[int] = description["listeners"]
        self.weights = {name: np.array(w, float) for name, w in description["weights"].items()}
        self.states, self.inputs = (_Side(description, kind) for kind in ("state", "input"))
        self.reset()

    @classmethod
    def load(cls, path: str | Path) -> "Node":
        return cls(json.loads(Path(path).read_text(encoding="utf-8")))

    def reset(self) -> None:
        """Forget the past, as at time 0."""
        self.memory = np.zeros(self.description["memory_shape"])

    def step(self, x: np.ndarray, exchange: Callable[[Messages], Messages]) -> np.ndarray:
        rounds = self.rounds(x)
        try:
            outgoing = next(rounds)
            while True:
                outgoing = rounds.send(exchange(outgoing))
        except StopIteration as finished:
            return np.asarray(finished.value)

    def rounds(self, x: np.ndarray) -> Rounds:
        """One step as a generator: it yields what to send, and is sent what arrived."""
        signal = np.zeros(self.states.width)
        signal[self.states.slots] = np.reshape(x, self.states.count) / self.states.sizes
        law = self._relay if self.description["kind"] == "relay" else self._filters
        u = (yield from law(signal))[self.inputs.slots] * self.inputs.sizes
        limit = self.description["actuator_limit"]
        return u if limit is None else np.clip(u, np.negative(limit), limit)

    def _filters(self, x: np.ndarray) -> Rounds:
        own, row = self.description["own_weight"], self.description["speaker_weights"]
        signal, beside = np.concatenate([x, self.memory]), np.zeros(1)
        for depth in range(self.description["layers"]):
            taps = self.weights[f"layer{depth}"]
            shifted = [
                _NONLINEARITIES[self.description["nonlinearity"]](signal) if depth else signal
            ]
            for _ in taps[1:]:
                heard = yield dict.fromkeys(self.listeners, shifted[-1])
                terms = (w * heard[speaker] for speaker, w in zip(self.speakers, row, strict=True))
                shifted.append(sum(terms, own * shifted[-1]))
            signal = np.tensordot(shifted, taps)
            if depth == 0 and "linear" in self.weights:
                beside = np.tensordot(shifted, self.weights["linear"])
        u, self.memory = np.split(signal + beside, [self.inputs.width])
        return u

    def _relay(self, x: np.ndarray) -> Rounds:
        """The memory holds the past signals of every source, newest first."""
        if self.memory.size:
            x = x - np.einsum("sfm,sm->f", self.weights["estimates"], self.memory)
        known = {self.index: x}
        for sends, receives in zip(
            self.description["send"], self.description["receive"], strict=True
        ):
            heard = yield {
                listener: np.array([known[source] for source in sources]).ravel()
                for listener, sources in zip(self.listeners, sends, strict=True)
            }
            for speaker, sources in zip(self.speakers, receives, strict=True):
                known.update(zip(sources, heard[speaker].reshape(-1, len(x)), strict=True))
        signals = np.hstack(
            [[known[source] for source in self.description["sources"]], self.memory]
        )
        self.memory = signals[:, : self.memory.shape[1]]
        return np.asarray(np.einsum("sgm,sm->g", self.weights["gains"], signals))


def step_all(nodes: list[Node], x: np.ndarray) -> tuple[np.ndarray, int]:
    """One step of a whole network in this process: the inputs, and how many numbers were sent.

    The plant's flat state gives its flat input. A row of states for each node gives a row each.
    """
    is_flat = np.ndim(x) == 1 and len(x) == sum(node.states.count for node in nodes)
    parts = [np.asarray(x)[node.states.rows] for node in nodes] if is_flat else x
    running = [node.rounds(own) for node, own in zip(nodes, parts, strict=True)]
    arrived: list[Any] = [None] * len(nodes)
    numbers = 0
    while True:
        sent, inputs = [], []
        for rounds, messages in zip(running, arrived, strict=True):
            try:
                sent.append(rounds.send(messages))
            except StopIteration as finished:
                inputs.append(finished.value)
        if inputs and is_flat:
            rows = np.concatenate([node.inputs.rows for node in nodes])
            return np.concatenate(inputs)[np.argsort(rows)], numbers
        if inputs:
            return np.array(inputs), numbers
        numbers += sum(message.size for messages in sent for message in messages.values())
        arrived = [{j: sent[j][node.index] for j in node.speakers} for node in nodes]
