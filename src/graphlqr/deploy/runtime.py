"""Run one node of an exported controller. This file needs NumPy and nothing else.

    node = Node.load("nodes/7.json")
    u = node.step(x, exchange)      # once per control step

``x`` holds the node's own measurements and ``u`` its inputs, in the plant's order and units. ``u``
is always finite and within its limits. ``node.faults`` says what is wrong, and ``node.source``
where ``u`` came from.

``exchange(outgoing)`` is your transport. It is called once per round with ``{listener: array}``,
and returns what has come from the ``speakers`` for that round: ``{speaker: array}`` for this
step's message, or ``{speaker: {step: array}}`` for any steps'. ``node.time`` is the step. For a
transport of bytes, send ``node.pack(listener, array)``, and hand what comes to ``node.receive``.

A speaker may be missing. The node uses the newest message that is as old as its link's delay, and
zeros before the first. After ``timeout`` steps with no news, it falls back.
"""

import hashlib
import json
import logging
import math
import struct
import zlib
from collections.abc import Callable, Generator, Mapping
from enum import IntEnum, IntFlag
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 4
Messages = dict[int, np.ndarray]
Arrivals = Mapping[int, Any]
Rounds = Generator[Messages, Arrivals, np.ndarray]

PLAUSIBLE = 1e9
"""A sample, a message or a memory of more typical sizes than this counts as damaged."""
BLOCKED = 2
"""The flag of an input that does not follow the law. Otherwise it is 1 or −1 past a limit, or 0."""
_HEADER = struct.Struct("<IIIIHBB")
"""The design, the speaker, the listener, the step, the round, a number's bytes, and the version."""
_PACKET_VERSION, _COUNTER = 1, 2**32


class Source(IntEnum):
    """Where a node's inputs come from."""

    LAW = 0
    MANUAL = 1
    TRACKING = 2
    LOCAL = 3
    """The fallback on a dead link: a law of what the node still has."""
    HELD = 4
    """The last command, while the law gives no number."""
    SAFE = 5


class Fault(IntFlag):
    BAD_SAMPLE = 1
    """A measurement, set point, disturbance or manual input is no number, and the last is held."""
    DEAD_SENSOR = 2
    DEAD_LINK = 4
    LAW_FAILED = 8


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


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def _is_plausible(values: Any) -> np.ndarray:
    """False for NaN too."""
    return np.asarray(np.abs(values) <= PLAUSIBLE)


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


class _Channel:
    """What one speaker sends in one round.

    A message's age is this node's step less the speaker's, less an ``offset`` between the two
    counters. That is zero until a message comes from the future, or old ones come in two steps
    running. One of the two nodes has then restarted, or a counter has wrapped.
    """

    def __init__(self, delay: int) -> None:
        self.delay, self.offset = delay, 0
        self.transit = delay
        """The age at which the last timely message arrived."""
        self.message: list[float] | None = None
        self.age, self.silence = delay + 1, -delay
        """The age of that message, and the steps since it was taken."""
        self.waiting: list[list[float] | None] = [None] * delay
        """Entry ``k`` is due in ``k + 1`` steps."""
        self.stale: list[int] | None = None
        """The stamp of the last message, and when it came, if it was too old to use."""

    def put(self, time: int, stamp: int, message: list[float]) -> None:
        age = (time - stamp - self.offset + _COUNTER // 2) % _COUNTER - _COUNTER // 2
        if age >= self.age:
            last, self.stale = self.stale, [stamp, time]
            if last is None or last[1] == time or not 0 < (stamp - last[0]) % _COUNTER < 2**31:
                return
        if not 0 <= age < self.age:
            self.offset = (time - stamp - self.transit) % _COUNTER
            age, self.age = self.transit, self.delay + 1
        self.stale = None
        if age <= self.delay:
            self.transit = age
        if age < self.delay:
            self.waiting[self.delay - age - 1] = message
        else:
            self.message, self.age, self.silence = message, age, 0

    def tick(self) -> None:
        self.age, self.silence = self.age + 1, self.silence + 1
        self.waiting.append(None)
        if (due := self.waiting.pop(0)) is not None:
            self.message, self.age, self.silence = due, self.delay, 0


class Node:
    """One node's controller. ``manual``, ``track`` and ``automatic`` choose its mode."""

    _STATE = (
        *("time", "mode", "source", "memory", "sums", "reference", "command", "_wanted", "_given"),
        *("_samples", "_sample_ages", "_failures", "_offset", "_commands", "_applied", "_flags"),
    )

    def __init__(self, description: dict[str, Any]) -> None:
        if description["format"] > FORMAT:
            raise ValueError(f"this runtime reads format {FORMAT}, not {description['format']}")
        self.description = description
        self.index: int = description["index"]
        self.name: str = description["name"]
        self.period: float | None = description.get("period")
        self.speakers: list[int] = description["speakers"]
        self.listeners: list[int] = description["listeners"]
        self.weights = {name: np.array(w, float) for name, w in description["weights"].items()}
        self.states, self.inputs = (_Side(description, kind) for kind in ("state", "input"))
        self.delays: list[int] = description.get("speaker_delays", [0] * len(self.speakers))
        self.waits: list[int] = description.get("actuator_delay", [0] * self.inputs.count)
        self.integrators = {k: np.array(v) for k, v in description.get("integrators", {}).items()}
        self.feedforward = {k: np.array(v) for k, v in description.get("feedforward", {}).items()}
        self.disturbances: list[int] = description.get("disturbances", [])
        limit = np.array(description["actuator_limit"] or np.inf)
        self.low, self.high = (
            np.array([default if end is None else end for end in description[key]])
            if key in description
            else np.full(self.inputs.count, np.sign(default) * limit)
            for key, default in (("actuator_min", -np.inf), ("actuator_max", np.inf))
        )
        rates = description.get("rate_limit", [None] * self.inputs.count)
        self.rates = np.array([np.inf if rate is None else rate for rate in rates])
        self.programs = [
            [_Program(each[name], self.weights) for name in ("message", "update")]
            for each in description.get("rounds", ())
        ]
        # Before format 4 a node had no fallback, and watched only its own inputs.
        self.failsafe = {"timeout": math.inf, "fade": 0.9} | description.get("failsafe", {})
        ends = np.array(self.failsafe.get("valid", [[None] * self.states.count] * 2), float)
        self.valid = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
        own = {"count": self.inputs.count, "send": [[]] * len(self.listeners)}
        self.flags = description.get("flags", own | {"receive": [[]] * len(self.speakers)})
        self.sizes = self._message_sizes()
        """For each round and speaker, how many numbers come."""
        self.reset()

    @classmethod
    def load(cls, path: str | Path) -> "Node":
        """Read a node's file. To edit one by hand, remove its ``checksum``."""
        try:
            description = json.loads(Path(path).read_text(encoding="utf-8"))
            if description.pop("checksum", None) not in (None, _checksum(description)):
                raise ValueError("it does not match its checksum")
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}. Export it again") from None
        return cls(description)

    def _message_sizes(self) -> list[list[int]]:
        about, speakers = self.description, len(self.speakers)
        if about["kind"] == "relay":
            width = self.states.width
            width += 0 if "estimates" in self.weights else about["memory_shape"][1]
            sizes = [[width * len(sources) for sources in each] for each in about["receive"]]
        elif about["kind"] == "passing":
            sizes = [[len(each["sent"])] * speakers for each in about["rounds"]]
        else:
            layers = [self.weights[f"layer{depth}"] for depth in range(about["layers"])]
            widths = [len(tap) - about.get("unsent", 0) for taps in layers for tap in taps[1:]]
            sizes = [[width] * speakers for width in widths]
        for speaker, flags in enumerate(self.flags["receive"] if sizes else ()):
            sizes[0][speaker] += len(flags)
        return sizes

    def reset(self) -> None:
        """Forget the past, as at time 0."""
        self.time, self._round, self._failures = 0, 0, 0
        self.mode = self.source = Source.LAW
        self.faults = Fault(0)
        self.dead_links: list[int] = []
        """The speakers that have been silent for longer than the timeout."""
        self.memory = np.zeros(self.description["memory_shape"])
        self.sums = np.zeros(len(self.integrators.get("slots", ())))
        self.reference = self._wanted = self._held_at_rest
        """The set points that act now, which may be on a ramp."""
        self._applied = self._given = self.command = self.inputs.rest
        """The latest input before its delay: the one to send to an actuator that is itself late."""
        self._commands = np.tile(self.command, (max(self.waits, default=0) + 1, 1))
        self._samples = np.concatenate([self.states.rest, np.zeros(len(self.disturbances))])
        self._sample_ages = np.zeros(len(self._samples), int)
        self._offset, self._flags = np.zeros(self.inputs.count), np.zeros(self.flags["count"])
        self._channels = [[_Channel(delay) for delay in self.delays] for _ in self.sizes]

    @property
    def _held_at_rest(self) -> np.ndarray:
        return self.integrators.get("rest", np.zeros(len(self.sums)))

    def manual(self, u: Any = None) -> None:
        """Give these inputs, within the limits, from the next step on. Default: the last ones."""
        self.mode, self._given = Source.MANUAL, self.command if u is None else self._per_input(u)

    def track(self, u: Any) -> None:
        """Follow the inputs that something else applies, so as to take over from them."""
        self.mode, self._given = Source.TRACKING, self._per_input(u)

    def automatic(self) -> None:
        """Return to the law. Its first command is the last one, and the difference then fades."""
        self.mode = Source.LAW

    def _per_input(self, u: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(u, float), self.inputs.count).copy()

    def save(self) -> str:
        """All that the node remembers between two steps, as JSON."""
        state = {name: np.asarray(getattr(self, name)).tolist() for name in self._STATE}
        state["channels"] = [[vars(channel) for channel in each] for each in self._channels]
        state["node"] = _checksum(self.description)
        return json.dumps({"format": FORMAT, "state": state, "checksum": _checksum(state)})

    def restore(self, saved: str | bytes) -> None:
        """Go on from ``save``. If that is damaged or another node's, nothing changes."""
        try:
            found = json.loads(saved)
            state = found["state"]
            if found["checksum"] != _checksum(state):
                raise ValueError("it does not match its checksum")
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"the saved state is damaged: {error}") from None
        if state["node"] != _checksum(self.description):
            raise ValueError(f"the saved state is not of this export's node {self.name}")
        self.reset()
        for name in self._STATE:
            fresh = getattr(self, name)
            if isinstance(fresh, np.ndarray):
                setattr(self, name, np.array(state[name], fresh.dtype).reshape(fresh.shape))
            else:
                setattr(self, name, type(fresh)(state[name]))
        for channels, stored in zip(self._channels, state["channels"], strict=True):
            for channel, values in zip(channels, stored, strict=True):
                vars(channel).update(values)

    def pack(self, listener: int, message: np.ndarray, single: bool = False) -> bytes:
        """This round's packet, as C nodes read it. ``single`` is for those built with floats."""
        numbers = np.asarray(message, "<f4" if single else "<f8")
        origin = (self.description.get("design", 0), self.index, listener, self.time % _COUNTER)
        body = _HEADER.pack(*origin, self._round, numbers.itemsize, _PACKET_VERSION)
        body += numbers.tobytes()
        return body + zlib.crc32(body).to_bytes(4, "little")

    def receive(self, packet: bytes) -> bool:
        """Take a packet, at any time. False if it is damaged, or not meant for this node."""
        body, checksum = packet[:-4], int.from_bytes(packet[-4:], "little")
        if len(body) < _HEADER.size or zlib.crc32(body) != checksum:
            return False
        design, speaker, listener, stamp, turn, width, version = _HEADER.unpack_from(body)
        expected = (self.description.get("design", 0), self.index, _PACKET_VERSION)
        if (design, listener, version) != expected or speaker not in self.speakers:
            return False
        if turn >= len(self.sizes) or width not in (4, 8) or (len(body) - _HEADER.size) % width:
            return False
        message = np.frombuffer(body, f"<f{width}", offset=_HEADER.size)
        return self._take(turn, self.speakers.index(speaker), stamp, message)

    def _take(self, turn: int, link: int, stamp: int, message: Any) -> bool:
        """A damaged message counts as lost."""
        is_sound = np.size(message) == self.sizes[turn][link] and _is_plausible(message).all()
        if is_sound:
            values = np.asarray(message, float).ravel().tolist()
            self._channels[turn][link].put(self.time, int(stamp), values)
        return bool(is_sound)

    def step(
        self,
        x: np.ndarray,
        exchange: Callable[[Messages], Arrivals],
        reference: Any = None,
        disturbance: Any = None,
    ) -> np.ndarray:
        """The input that acts now. ``reference`` has the set points of what this node holds, and
        ``disturbance`` the values of its ``disturbances``.
        """
        rounds = self.rounds(x, reference, disturbance)
        try:
            outgoing = next(rounds)
            while True:
                outgoing = rounds.send(exchange(outgoing))
        except StopIteration as finished:
            return np.asarray(finished.value)

    def rounds(self, x: np.ndarray, reference: Any = None, disturbance: Any = None) -> Rounds:
        """One step as a generator: it yields what to send, and is sent what arrived."""
        if reference is not None and not self.integrators:
            raise ValueError(f"node {self.name} holds nothing at a set point")
        if disturbance is not None and not self.disturbances:
            raise ValueError(f"node {self.name} measures no disturbance")
        earlier_faults, self.faults, self.dead_links, self._round = self.faults, Fault(0), [], 0
        y, d = self._sampled(x, disturbance)
        if self.integrators:
            self._move_set_points(reference, y)
            y = y - self.integrators["reference_map"] @ (self.reference - self._held_at_rest)
        y, signal = y / self.states.sizes, np.zeros(self.states.width)
        signal[self.states.slots] = y
        signal[self.integrators.get("slots", [])] = self.sums
        known = np.concatenate([self.reference - self._held_at_rest, d])
        if self.feedforward:
            signal -= self.feedforward["signals"] @ known
        laws = {"filters": self._filters, "passing": self._passing, "relay": self._relay}
        outputs = (yield from laws[self.description["kind"]](signal))[self.inputs.slots]
        if self.feedforward and self.inputs.count:
            outputs = outputs + self.feedforward["inputs"] @ known
        u = self._actuated(self._demand(outputs, y))
        self._integrate(y, u)
        self._applied = self._limited(u, self._applied)
        self.time, self._round = self.time + 1, 0
        for channels in self._channels:
            for channel in channels:
                channel.tick()
        if new := self.faults & ~earlier_faults:
            logging.getLogger("graphlqr.node").warning("node %s: %r", self.name, new)
        return self._applied.copy()

    def _sampled(self, x: Any, disturbance: Any) -> tuple[np.ndarray, np.ndarray]:
        """The measurements from rest, and the disturbances. Each bad one keeps its last value."""
        count, extra = self.states.count, len(self.disturbances)
        d = np.broadcast_to(0.0 if disturbance is None else disturbance, extra)
        x = np.reshape(np.asarray(x, float), count)
        sizes = np.concatenate([self.states.sizes, self.feedforward.get("sizes", [])[:extra]])
        is_good = _is_plausible(np.concatenate([x - self.states.rest, d]) / sizes)
        is_good[:count] &= (self.valid[0] <= x) & (x <= self.valid[1])
        self._samples = np.where(is_good, np.concatenate([x, d]), self._samples)
        self._sample_ages = np.where(is_good, 0, self._sample_ages + 1)
        is_dead = self._sample_ages > self.failsafe["timeout"]
        if not is_good.all():
            self.faults |= Fault.BAD_SAMPLE
        if is_dead[:count].any():
            self.faults |= Fault.DEAD_SENSOR
        return self._samples[:count] - self.states.rest, self._samples[count:] * ~is_dead[count:]

    def _move_set_points(self, reference: Any, y: np.ndarray) -> None:
        """Out of automatic a ramp waits at the measured value, so as to start from there."""
        sums, rest = self.integrators, self._held_at_rest
        wanted = np.broadcast_to(rest if reference is None else reference, len(rest))
        is_good = _is_plausible((wanted - rest) / sums.get("sizes", 1.0))
        if not is_good.all():
            self.faults |= Fault.BAD_SAMPLE
        self._wanted = np.where(is_good, wanted, self._wanted)
        if "ramps" not in sums:
            self.reference = self._wanted
        elif self.mode != Source.LAW:
            self.reference = rest + sums["held"] @ y
        else:
            most = sums["ramps"]
            self.reference = self._wanted.clip(self.reference - most, self.reference + most)

    def _demand(self, outputs: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Choose the source of this step's inputs, and give them before any limit."""
        if _is_plausible(outputs).all() and _is_plausible(self.memory).all():
            self._failures = 0
        else:
            self.memory, self._failures = np.zeros_like(self.memory), self._failures + 1
            self.faults |= Fault.LAW_FAILED
        last, self.source = self.source, self._source()
        if self.source in (Source.MANUAL, Source.TRACKING):
            is_good = _is_plausible((self._given - self.inputs.rest) / self.inputs.sizes)
            if not is_good.all():
                self.faults |= Fault.BAD_SAMPLE
            return np.where(is_good, self._given, self.command)
        if self.source == Source.HELD:
            return self.command
        if self.source == Source.SAFE:
            return np.array(self.failsafe["safe_output"], float)
        if self.source == Source.LOCAL and "local_gain" in self.failsafe:
            outputs = np.reshape(self.failsafe["local_gain"], (self.inputs.count, len(y))) @ y
        demand = self.inputs.rest + outputs * self.inputs.sizes
        if self.source == last:
            self._offset = self.failsafe["fade"] * self._offset
        else:
            self._offset = self.command - demand
        return np.asarray(demand + self._offset)

    def _source(self) -> Source:
        if self.mode != Source.LAW:
            return self.mode
        if Fault.DEAD_SENSOR in self.faults:
            return Source.SAFE
        if self.dead_links and self.failsafe["fallback"] == "safe":
            return Source.SAFE
        if self.dead_links and "local_gain" in self.failsafe:
            return Source.LOCAL
        if self._failures:
            return Source.SAFE if self._failures > self.failsafe["timeout"] else Source.HELD
        return Source.LOCAL if self.dead_links else Source.LAW

    def _actuated(self, demand: np.ndarray) -> np.ndarray:
        """The demands that are due, after each actuator's delay."""
        if self.source == Source.TRACKING:
            # These are applied already, so no rate limit or delay is left to wait for.
            self._applied = self.command = demand = demand.clip(self.low, self.high)
            self._commands = np.tile(demand, (len(self._commands), 1))
        self.command = self._limited(demand, self.command)
        self._commands = np.vstack([demand, self._commands[:-1]])
        return self._commands[self.waits, np.arange(self.inputs.count)]

    def _limited(self, u: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Within the rate limit, and then within the range."""
        return np.asarray(u.clip(last - self.rates, last + self.rates).clip(self.low, self.high))

    def _integrate(self, y: np.ndarray, u: np.ndarray) -> None:
        """A sum stops while it would push an input that it watches further past its limit, while
        one of those does not follow the law, and while a measurement is bad.
        """
        if self.dead_links:
            # What it relays no longer reaches the inputs whose flags it passes on.
            self._flags[:] = BLOCKED
        beyond = 1.0 * (u > self.high) - (u < self.low)
        self._flags[: len(u)] = beyond if self.source == Source.LAW else BLOCKED
        if not self.integrators or self.source != Source.LAW or self._sample_ages[: len(y)].any():
            return
        change, pushes = self.integrators["rates"] @ y, self.integrators["pushes"]
        is_blocked = ((pushes != 0) & (self._flags == BLOCKED)).any(axis=1)
        winds_up = (change[:, None] * pushes * self._flags > 0).any(axis=1)
        self.sums = self.sums + change * ~(is_blocked | winds_up)

    def _exchange(self, outgoing: Messages) -> Generator[Messages, Arrivals, list[np.ndarray]]:
        """One round: each speaker's newest message that is due, or zeros if the link is dead.

        The first round's messages end in flags. A node with a dead sensor sends nothing.
        """
        turn, due = self._round, []
        if turn == 0:
            for listener, sent in zip(self.listeners, self.flags["send"], strict=True):
                outgoing[listener] = np.concatenate([outgoing[listener], self._flags[sent]])
        arrived = yield {} if Fault.DEAD_SENSOR in self.faults else outgoing
        for link, speaker in enumerate(self.speakers):
            news = (arrived or {}).get(speaker)
            if news is not None:
                stamped = news if isinstance(news, Mapping) else {self.time: news}
                for stamp in sorted(stamped):
                    self._take(turn, link, stamp, stamped[stamp])
            channel, size = self._channels[turn][link], self.sizes[turn][link]
            is_dead = size > 0 and channel.silence > self.failsafe["timeout"]
            if is_dead and speaker not in self.dead_links:
                self.dead_links.append(speaker)
                self.faults |= Fault.DEAD_LINK
            is_empty = is_dead or channel.message is None
            message = np.zeros(size) if is_empty else np.array(channel.message)
            if turn == 0 and (flags := self.flags["receive"][link]):
                self._flags[flags] = BLOCKED if is_dead else message[-len(flags) :]
                message = message[: -len(flags)]
            due.append(message)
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
                received = yield from self._exchange(outgoing)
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
            heard = yield from self._exchange(outgoing)
            received = np.zeros(len(message.results))
            ends = zip(self.speakers, heard, about["speaker_weights"], links, strict=True)
            for speaker, other, weight, link in ends:
                if speaker not in self.dead_links:
                    given = {"other": other, "weight": [weight], "node": node, "link": link}
                    received += message(own=signal, **given)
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
            received = yield from self._exchange(outgoing)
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


def step_all(
    nodes: list[Node], x: np.ndarray, reference: Any = None, disturbance: Any = None
) -> tuple[np.ndarray, int]:
    """One step of a whole network in this process: the inputs, and how many numbers were sent.

    The plant's flat measurements give its flat input. A row for each node gives a row each.
    ``reference`` has a set point for each quantity that is held, and ``disturbance`` a value for
    each disturbance, in the plant's order.
    """
    is_flat = np.ndim(x) == 1 and len(x) == sum(node.states.count for node in nodes)
    parts = [np.asarray(x)[node.states.rows] for node in nodes] if is_flat else x
    if reference is not None and not any(node.integrators for node in nodes):
        raise ValueError("these nodes hold nothing at a set point")
    if disturbance is not None and not any(node.disturbances for node in nodes):
        raise ValueError("these nodes measure no disturbance")

    def share(values: Any, rows: Any) -> np.ndarray | None:
        if values is None or not len(rows):
            return None
        return np.ravel(values) if np.size(values) == 1 else np.asarray(values)[rows]

    running = [
        node.rounds(
            own,
            share(reference, node.integrators.get("rows", ())),
            share(disturbance, node.disturbances),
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
        arrived = [{j: sent[j].get(node.index) for j in node.speakers} for node in nodes]
