"""A distributed controller on links that lose packets. A node holds the last value that it got."""

from collections import deque
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.pointwise import Pointwise, wires_of
from graphlqr.controllers.wrapper import Wrapper
from graphlqr.errors import GraphlqrError
from graphlqr.systems.routes import delays_on, routes
from graphlqr.systems.system import System
from graphlqr.systems.wires import augmented, seats

Gather = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Signals (batch, N, width) and arrivals (rounds, batch, links) → what each node has in hand."""


class Lossy(Wrapper):
    """Each packet, one for every round and link, is lost by chance. Each rollout draws the same.

    What nodes hold is not in the memory, so nothing can be proved of it, and it is never exported.
    """

    def __init__(self, inner: Controller, system: System, probability: float, seed: int) -> None:
        super().__init__(inner, system)
        wires = wires_of(inner, system)
        if wires is None:
            raise GraphlqrError(
                f"this {type(inner).__name__} does not support evaluation.packet_loss: that needs "
                "one hidden layer of filters, or a gain on pairs of nodes"
            )
        self.pointwise = Pointwise(inner, system, augmented(system, wires))
        self.system, self.probability, self.seed = system, probability, seed
        self.is_linear, self.nonlinearity, self.is_random = False, None, True
        self.listeners, self.speakers = system.links.nonzero()

    def law(self) -> Law:
        rng, pairs = np.random.default_rng(self.seed), isinstance(self.inner, LocalLinear)
        gather = self._relay() if pairs else self._filter()

        def step(x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            arrived = rng.random((self.hops or 0, len(x), len(self.speakers))) >= self.probability
            signals = gather(torch.cat([x, memory], dim=-1).numpy(force=True), arrived)
            out = self.pointwise(torch.from_numpy(signals))
            return out[..., : self.inputs], out[..., self.inputs :]

        return step

    def _filter(self) -> Gather:
        support = sp.csr_array(self.inner.get_submodule("support").source)
        count = len(self.speakers)
        weights = np.asarray(support[self.listeners, self.speakers]) if count else np.zeros(0)
        summing = sp.csr_array((weights, (self.listeners, np.arange(count))), (self.nodes, count))
        ages = delays_on(self.system, self.listeners, self.speakers)
        lines = [_Line(self.speakers, ages) for _ in range(self.hops or 0)]

        def gather(signal: np.ndarray, arrived: np.ndarray) -> np.ndarray:
            shifted = [signal]
            for line, arrivals in zip(lines, arrived, strict=True):
                held = line.passed(shifted[-1], arrivals)
                heard = np.stack([summing @ each for each in held])
                shifted.append(support.diagonal()[:, None] * shifted[-1] + heard)
            return np.concatenate(shifted, axis=-1)

        return gather

    def _relay(self) -> Gather:
        ways, legs = routes(self.system, self.hops or 0), []
        places, most = seats(ways)
        for depth in range(1, (self.hops or 0) + 1):
            pairs = np.flatnonzero(ways.hops == depth)
            listeners, via = ways.listener[pairs], ways.via[pairs]
            keys = self.listeners.astype(int) * self.nodes + self.speakers
            order = np.argsort(keys)
            links = order[np.searchsorted(keys[order], listeners * self.nodes + via)]
            ages = delays_on(self.system, listeners, via)
            legs.append((pairs, links, _Line(ways.find(via, ways.source[pairs]), ages)))

        def gather(signal: np.ndarray, arrived: np.ndarray) -> np.ndarray:
            known = signal[:, ways.source]
            for (pairs, links, line), arrivals in zip(legs, arrived, strict=True):
                known[:, pairs] = line.passed(known.copy(), arrivals[:, links])
            seated = np.zeros((len(signal), self.nodes * most, signal.shape[-1]))
            seated[:, places] = known
            return seated.reshape(len(signal), self.nodes, -1)

        return gather


class _Line:
    """Carries the rows ``senders`` of what it is given, each ``ages`` steps late."""

    def __init__(self, senders: np.ndarray, ages: np.ndarray) -> None:
        self.senders, self.ages = senders, ages
        self.sent: deque[np.ndarray] = deque(maxlen=int(ages.max(initial=0)) + 1)
        self.held: np.ndarray | float = 0.0

    def passed(self, values: np.ndarray, arrived: np.ndarray) -> np.ndarray:
        self.sent.appendleft(values[:, self.senders])
        due = np.zeros_like(self.sent[0])
        for age, messages in enumerate(self.sent):
            due[:, self.ages == age] = messages[:, self.ages == age]
        self.held = np.where(arrived[..., None], due, self.held)
        return self.held
