"""Run one node of an exported controller. This file needs NumPy and nothing else.

    node = Node.load("nodes/7.json")
    u = node.step(x, exchange)      # once per control step

``x`` holds the node's own measurements and ``u`` its inputs, in the plant's order and units.

``exchange(outgoing)`` is your transport. It is called once per round with ``{listener: array}``,
and returns what has come from the ``speakers`` for that round: ``{speaker: array}`` for this
step's message, or ``{speaker: {step: array}}`` for any steps'. ``node.time`` is the step. A speaker
may be missing: the node uses the newest message that is as old as its link's delay, or else zeros.
"""

import hashlib
import json
import math
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 3
Messages = dict[int, np.ndarray]
Arrivals = Mapping[int, Any]
Rounds = Generator[Messages, Arrivals, np.ndarray]

_NONLINEARITIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "tanh": np.tanh,
    "relu": lambda z: np.maximum(z, 0),
    "leaky_relu": lambda z: np.maximum(z, 0.01 * z),
    "softsign": lambda z: z / (1 + np.abs(z)),
    "sigmoid": lambda z: (1 + np.tanh(z / 2)) / 2,
    "identity": lambda z: z,
}
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "cos", "exp", "expm1", "log", "sin", "sqrt")},
    **{name: getattr(np, name) for name in ("add", "greater", "matmul", "maximum", "square")},
    **{name: _NONLINEARITIES[name] for name in ("relu", "sigmoid", "tanh")},
    "atan": np.arctan,
    "div": np.divide,
    "erf": np.vectorize(math.erf),
    "mul": np.multiply,
    "softplus": lambda z: np.logaddexp(z, 0),
    "sub": np.subtract,
    "where": np.where,
}


class _Program:
    """A traced function. Each operation reads registers by number, and appends its results."""

    def __init__(self, data: dict[str, Any], weights: Mapping[str, np.ndarray]) -> None:
        self.arguments, self.results = data["arguments"], np.array(data["results"], int)
        constants = np.array([float(constant) for constant in data["constants"]])
        self.fixed = np.concatenate([*(weights[name] for name in data["weights"]), constants])
        if unknown := {name for name, *_ in data["operations"]} - _OPERATIONS.keys():
            raise ValueError(f"its program has an unknown operation, {min(unknown)}")
        self.operations = [
            (_OPERATIONS[name], [np.array(operand, int) for operand in operands])
            for name, *operands in data["operations"]
        ]
        try:
            self(**{name: np.ones(size) for name, size in self.arguments.items()})
        except (IndexError, TypeError) as error:
            raise ValueError(f"its program cannot run: {error}") from None

    def __call__(self, **arguments: Any) -> np.ndarray:
        registers = np.concatenate([*(arguments[name] for name in self.arguments), self.fixed])
        with np.errstate(all="ignore"):
            for function, operands in self.operations:
                result = function(*(registers[operand] for operand in operands))
                registers = np.append(registers, result)
        return np.asarray(registers[self.results])


class _Side:
    """A node's measurements, or its inputs. Format 1 had only nodes that are alike and unscaled."""

    def __init__(self, description: dict[str, Any], kind: str) -> None:
        self.count: int = description[f"{kind}s"]
        own = np.arange(self.count)
        self.width: int = description.get(f"{kind}_width", self.count)
        self.slots = np.array(description.get(f"{kind}_slots", own), int)
        self.sizes = np.array(description.get(f"{kind}_sizes", np.ones(self.count)), float)
        self.rest = np.array(description.get(f"{kind}_rest", np.zeros(self.count)), float)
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
        self.delays: list[int] = description.get("speaker_delays", [0] * len(self.speakers))
        self.waits: list[int] = description.get("actuator_delay", [0] * self.inputs.count)
        self.integrators = {k: np.array(v) for k, v in description.get("integrators", {}).items()}
        limit = np.array(description["actuator_limit"] or np.inf)
        self.low, self.high = (
            np.array([default if end is None else end for end in description[key]])
            if key in description
            else np.sign(default) * limit
            for key, default in (("actuator_min", -np.inf), ("actuator_max", np.inf))
        )
        rates = description.get("rate_limit", [None] * self.inputs.count)
        self.rates = np.array([np.inf if rate is None else rate for rate in rates])
        self.programs = [
            [_Program(each[name], self.weights) for name in ("message", "update")]
            for each in description.get("rounds", ())
        ]
        self.reset()

    @classmethod
    def load(cls, path: str | Path) -> "Node":
        """Read a node's file. To edit one by hand, remove its ``checksum``."""
        try:
            description = json.loads(Path(path).read_text(encoding="utf-8"))
            stored = description.pop("checksum", None)
            found = hashlib.sha256(json.dumps(description).encode()).hexdigest()[:16]
            if stored not in (None, found):
                raise ValueError("it does not match its checksum")
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}. Export it again") from None
        return cls(description)

    def reset(self) -> None:
        """Forget the past, as at time 0."""
        self.time = 0
        self.memory = np.zeros(self.description["memory_shape"])
        self.sums = np.zeros(len(self.integrators.get("slots", ())))
        self._applied = self.command = self.inputs.rest
        """The latest input before its delay: the one to send to an actuator that is itself late."""
        self._commands = deque([self.command] * (max(self.waits, default=0) + 1))
        self._inbox: dict[tuple[int, int], dict[int, np.ndarray]] = defaultdict(dict)

    def step(
        self, x: np.ndarray, exchange: Callable[[Messages], Arrivals], reference: Any = None
    ) -> np.ndarray:
        """The input that acts now. ``reference`` has the set points of what this node holds."""
        rounds = self.rounds(x, reference)
        try:
            outgoing = next(rounds)
            while True:
                outgoing = rounds.send(exchange(outgoing))
        except StopIteration as finished:
            return np.asarray(finished.value)

    def rounds(self, x: np.ndarray, reference: Any = None) -> Rounds:
        """One step as a generator: it yields what to send, and is sent what arrived."""
        y = np.reshape(x, self.states.count) - self.states.rest
        sums, self._round = self.integrators, 0
        if reference is not None:
            if not sums:
                raise ValueError(f"node {self.name} holds nothing at a set point")
            y = y - sums["reference_map"] @ (reference - sums.get("rest", np.zeros(len(self.sums))))
        signal, y = np.zeros(self.states.width), y / self.states.sizes
        signal[self.states.slots] = y
        signal[sums.get("slots", [])] = self.sums
        laws = {"filters": self._filters, "passing": self._passing, "relay": self._relay}
        law = laws[self.description["kind"]]
        demand = (yield from law(signal))[self.inputs.slots] * self.inputs.sizes
        demand = demand + self.inputs.rest
        self.command = self._limited(demand, self.command)
        self._commands.appendleft(demand)
        self._commands.pop()
        u = np.array([self._commands[wait][own] for own, wait in enumerate(self.waits)])
        if sums:
            change, beyond = sums["rates"] @ y, 1.0 * (u > self.high) - (u < self.low)
            # A sum stops while it would push an input further past its limit.
            self.sums += change * (change * (sums["pushes"] @ beyond) <= 0)
        self.time += 1
        self._applied = self._limited(u, self._applied)
        return self._applied.copy()

    def _limited(self, u: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Within the rate limit, and then within the range."""
        last = np.where(np.isinf(self.rates), 0, last)
        return np.asarray(u.clip(last - self.rates, last + self.rates).clip(self.low, self.high))

    def _exchange(
        self, outgoing: Messages, sizes: list[int]
    ) -> Generator[Messages, Arrivals, list[np.ndarray]]:
        """One round. For each speaker, the newest message that is due; it stays till the next."""
        arrived, due = (yield outgoing), []
        for speaker, delay, size in zip(self.speakers, self.delays, sizes, strict=True):
            inbox, news = self._inbox[self._round, speaker], arrived.get(speaker)
            stamped = (
                news if isinstance(news, Mapping) else {} if news is None else {self.time: news}
            )
            for step, message in stamped.items():
                # A damaged message counts as lost.
                if np.size(message) == size and np.isfinite(message).all():
                    inbox[step] = np.array(message, float).ravel()
            ripe = sorted(step for step in inbox if step <= self.time - delay)
            for step in ripe[:-1]:
                del inbox[step]
            due.append(inbox[ripe[-1]] if ripe else np.zeros(size))
        self._round += 1
        return due

    def _filters(self, x: np.ndarray) -> Rounds:
        own, row = self.description["own_weight"], self.description["speaker_weights"]
        signal, beside = np.concatenate([x, self.memory]), np.zeros(1)
        # Neighbours put no weight on these first entries, so they are not sent.
        unsent = self.description.get("unsent", 0)
        for depth in range(self.description["layers"]):
            taps = self.weights[f"layer{depth}"]
            shifted = [
                _NONLINEARITIES[self.description["nonlinearity"]](signal) if depth else signal
            ]
            for _ in taps[1:]:
                outgoing = dict.fromkeys(self.listeners, shifted[-1][unsent:])
                received = yield from self._exchange(outgoing, [len(signal) - unsent] * len(row))
                shifted.append(own * shifted[-1])
                for weight, message in zip(row, received, strict=True):
                    shifted[-1][unsent:] += weight * message
            signal = np.tensordot(shifted, taps)
            if depth == 0 and "linear" in self.weights:
                beside = np.tensordot(shifted, self.weights["linear"])
        u, self.memory = np.split(signal + beside, [self.inputs.width])
        return u

    def _passing(self, x: np.ndarray) -> Rounds:
        about, signal = self.description, np.concatenate([x, self.memory])
        node, links = about["node_features"], about["link_features"]
        for each, (message, update) in zip(about["rounds"], self.programs, strict=True):
            outgoing = dict.fromkeys(self.listeners, signal[each["sent"]])
            heard = yield from self._exchange(outgoing, [len(each["sent"])] * len(self.speakers))
            received = np.zeros(len(message.results))
            for other, weight, link in zip(heard, about["speaker_weights"], links, strict=True):
                received += message(own=signal, other=other, weight=[weight], node=node, link=link)
            signal = update(own=signal, received=received, node=node)
        u, self.memory = np.split(signal, [self.inputs.width])
        return u

    def _relay(self, x: np.ndarray) -> Rounds:
        """With ``estimates`` the memory holds every source's past signals, and else its own."""
        estimates = self.weights.get("estimates")
        if estimates is None:
            x = np.concatenate([x, self.memory.ravel()])
        elif self.memory.size:
            x = x - np.einsum("sfm,sm->f", estimates, self.memory)
        known = {self.index: x}
        for sends, receives in zip(
            self.description["send"], self.description["receive"], strict=True
        ):
            outgoing = {
                listener: np.array([known[source] for source in sources]).ravel()
                for listener, sources in zip(self.listeners, sends, strict=True)
            }
            received = yield from self._exchange(
                outgoing, [len(x) * len(each) for each in receives]
            )
            for message, sources in zip(received, receives, strict=True):
                known.update(zip(sources, message.reshape(-1, len(x)), strict=True))
        signals = np.array([known[source] for source in self.description["sources"]])
        if estimates is not None:
            signals = np.hstack([signals, self.memory])
            self.memory = signals[:, : self.memory.shape[1]]
        mixed = np.einsum("sgm,sm->g", self.weights["gains"], signals)
        u, kept = np.split(mixed, [self.inputs.width])
        if "hidden" in self.weights:
            activate = _NONLINEARITIES[self.description["nonlinearity"]]
            hidden = activate(mixed @ self.weights["hidden"] + self.weights.get("biases", 0))
            if "biases" in self.weights:
                hidden = hidden - activate(self.weights["biases"])
            return u + hidden @ self.weights["readout"]
        self.memory = kept if estimates is None else self.memory
        return u


def step_all(nodes: list[Node], x: np.ndarray, reference: Any = None) -> tuple[np.ndarray, int]:
    """One step of a whole network in this process: the inputs, and how many numbers were sent.

    The plant's flat measurements give its flat input. A row for each node gives a row each.
    ``reference`` has a set point for each quantity that is held, in the plant's order.
    """
    is_flat = np.ndim(x) == 1 and len(x) == sum(node.states.count for node in nodes)
    parts = [np.asarray(x)[node.states.rows] for node in nodes] if is_flat else x
    aims = np.zeros(sum(len(node.sums) for node in nodes)) + (0 if reference is None else reference)
    if reference is not None and not len(aims):
        raise ValueError("these nodes hold nothing at a set point")
    running = [
        node.rounds(
            own,
            aims[node.integrators["rows"]] if node.integrators and reference is not None else None,
        )
        for node, own in zip(nodes, parts, strict=True)
    ]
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
