"""Where the kernel keeps the signals and the weights of message passing, and how it gets them.

The weights are first those that all nodes share: for each program, what ``Handover`` lists. Then
come each node's features: its own, and for each slot a 1, the link's weight and its features.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from graphlqr.laws.passing import Passing, Round
from graphlqr.programs.evaluation import Gather, fixed_blocks
from graphlqr.programs.program import Program
from graphlqr.rollout.fused.program import handover

Plane = TypeVar("Plane")

_LONGEST = 12_000
"""The most instructions of a law that is compiled. So many take LLVM some tens of seconds."""


class RoundPlanes(NamedTuple):
    round: Round
    own: range
    heard: range
    """The plane of the first slot, for each entry that is sent. The other slots follow it."""
    received: range
    message_weights: int
    update_weights: int


@dataclass(frozen=True)
class PassingShape:
    """What is fixed of message passing when a kernel is compiled."""

    rounds: tuple[Round, ...]
    slots: int
    learns_features: bool

    @property
    def node_features(self) -> int:
        return self.rounds[0].message.arguments["node"]

    @property
    def link_features(self) -> int:
        return self.rounds[0].message.arguments["link"]

    @property
    def feature_planes(self) -> int:
        return self.node_features + self.slots * (2 + self.link_features)

    @property
    def area_planes(self) -> int:
        return 1 + self.feature_planes * (2 if self.learns_features else 1)

    @cached_property
    def planes(self) -> list[RoundPlanes]:
        found, plane, weight = [], 0, 0
        for each in self.rounds:
            own = range(plane, plane + each.width)
            heard = range(own.stop, own.stop + self.slots * len(each.sent), self.slots)
            received = range(heard.stop, heard.stop + len(each.message.results))
            second = weight + len(handover(each.message).registers)
            found.append(RoundPlanes(each, own, heard, received, weight, second))
            plane, weight = received.stop, second + len(handover(each.update).registers)
        return found

    @property
    def signal_planes(self) -> int:
        return self.planes[-1].received.stop

    @property
    def shared_weights(self) -> int:
        return self.planes[-1].update_weights + len(handover(self.rounds[-1].update).registers)

    def passed_on(self, inputs: Sequence[Plane]) -> Iterator[tuple[int, Plane]]:
        """Behind wires, a later round's signals are inputs too: pairs of a plane and an input."""
        sent = (planes.own[entry] for planes in self.planes[1:] for entry in planes.round.sent)
        return zip(sent, inputs[len(self.rounds[-1].update.results) :], strict=False)


def why_not_compiled(passing: Passing) -> str | None:
    if sum(handover(program).length for program in passing.programs) > _LONGEST:
        return "its program is too long to compile"
    links = passing.links
    if links.nodes * links.slots > max(10**5, 50 * len(links)):
        return "a few of its nodes have far more links than the others"
    return None


class Deliveries(NamedTuple):
    """The matrices that fill the signal planes. Row ``plane + planes · node`` is a node's entry."""

    from_state: sp.csr_array
    rows: np.ndarray
    """Those of ``from_state`` that are written. The kernel writes the rest itself."""
    at_once: sp.csr_array
    """From one plane to its ``slots`` planes, along the links that have no delay."""


def deliveries(shape: PassingShape, passing: Passing, signals: sp.csr_array) -> Deliveries:
    """``signals`` gives what the law reads, node by node, from the state."""
    nodes, (listeners, speakers, places) = passing.links.nodes, passing.links.ends()
    width, slots, first = signals.shape[0] // nodes, places % passing.links.slots, shape.planes[0]
    everyone, total = np.arange(nodes)[:, None], shape.signal_planes
    targets = [everyone * total + np.array(first.own)]
    sources = [everyone * width + np.arange(len(first.own))]
    is_prompt, start = np.ones(len(places), bool), len(first.own)
    for planes in shape.planes[:1] if passing.is_prompt is None else shape.planes:
        sent = np.array(planes.round.sent)
        targets.append((listeners * total + slots)[:, None] + np.array(planes.heard))
        if passing.is_prompt is None:
            sources.append(speakers[:, None] * width + sent)
        else:
            in_slot = listeners * width + start + slots * len(sent)
            sources.append(in_slot[:, None] + np.arange(len(sent)))
            is_prompt, start = (
                passing.is_prompt.numpy()[:, 0],
                start + passing.links.slots * len(sent),
            )
    target, source = (
        np.concatenate([each.ravel() for each in ends]) for ends in (targets, sources)
    )
    picked = sp.csr_array((np.ones(len(target)), (target, source)), (nodes * total, nodes * width))
    # A later round's slots are added to, so they must be written even where nothing is late.
    later = [(listeners * total + slots)[:, None] + np.array(p.heard) for p in shape.planes[1:]]
    rows = np.unique(np.concatenate([target, *(each.ravel() for each in later)]))
    ends = ((listeners * shape.slots + slots)[is_prompt], speakers[is_prompt])
    at_once = sp.csr_array((np.ones(is_prompt.sum()), ends), (nodes * shape.slots, nodes))
    return Deliveries(sp.csr_array(picked @ signals), rows, at_once)


@lru_cache(maxsize=64)
def _handed_over(program: Program) -> Gather | None:
    registers = handover(program).registers
    return Gather(program, registers) if len(registers) else None


def kernel_weights(shape: PassingShape, passing: Passing) -> Tensor:
    """The vector that the kernel takes, as a differentiable function of the law's weights."""
    links, parts = passing.links, []
    for program in passing.programs:
        if (take := _handed_over(program)) is not None:
            parts.append(take(fixed_blocks(program, passing.weights, links.weights)))
    of_links = torch.cat([torch.ones_like(links.weights), links.weights, passing.link_features], 1)
    features = torch.cat([passing.node_features, links.in_slots(of_links[None])[0]], dim=1)
    spare = shape.feature_planes - features.shape[1]
    return torch.cat([*parts, torch.nn.functional.pad(features, (0, spare)).flatten()])
