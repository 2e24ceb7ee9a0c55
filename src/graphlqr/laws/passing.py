"""Message passing (Gilmer et al. 2017). From ``h_i``, a node's measurements and memory, a round is

    h_i ← update(h_i, Σ_j message(h_i, h_j, S_ij)),

summed over the nodes ``j`` that ``i`` hears. After the last round ``h_i`` holds the node's inputs
and its next memory. What crosses a link is the part of ``h_j`` that ``message`` reads, and the
listener computes the message from it.

On a real network a node has a *slot* for each neighbour. Behind wires (``laws.network``) its first
signals are its own ``h_i`` and then those slots, and each later round has slots of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.numerics.linalg import Matrix
from graphlqr.programs.evaluation import NUMBERS, Arithmetic, evaluate
from graphlqr.programs.program import Program

Exchange = Callable[[Tensor, int], Tensor]
"""From what each node sends, and a number of taps or slots, to what the network delivers there."""
Functions = list[Callable[[dict[str, Tensor]], Tensor]]
"""A round's message and update, each as a function of its arguments by name."""


class Round(NamedTuple):
    message: Program
    """Of ``own``, ``other``, ``weight``, ``node`` and ``link``."""
    update: Program
    """Of ``own``, ``received`` and ``node``."""
    sent: tuple[int, ...]
    """The entries of a node's signal that make up ``other``."""

    @property
    def width(self) -> int:
        return self.update.arguments["own"]

    @property
    def is_linear(self) -> bool:
        is_linear = self.message.is_linear_in("own", "other")
        return is_linear and self.update.is_linear_in("own", "received")

    def as_data(self) -> dict[str, Any]:
        programs = {"message": self.message.as_data(), "update": self.update.as_data()}
        return programs | {"sent": list(self.sent)}

    @classmethod
    def from_data(cls, data: Any) -> "Round":
        message, update = (Program.from_data(data[name]) for name in ("message", "update"))
        return cls(message, update, tuple(data["sent"]))


class Links(nn.Module):
    """Who hears whom, in the order of the listeners and then of the speakers."""

    listeners: Tensor
    speakers: Tensor
    weights: Tensor
    """(links, 1): ``S[listener, speaker]``."""
    places: Tensor
    """Each link's flat index in an (N, slots) array."""

    def __init__(self, support: Matrix) -> None:
        super().__init__()
        matrix = sp.csr_array(support, dtype=float)
        matrix = sp.csr_array(matrix - sp.diags_array(matrix.diagonal()))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        self.matrix, self.nodes, counts = matrix, matrix.shape[0], np.diff(matrix.indptr)
        self.slots = max(1, int(counts.max()))
        listeners = np.repeat(np.arange(self.nodes), counts)
        places = listeners * self.slots + np.arange(matrix.nnz) - matrix.indptr[listeners]
        buffers = {"listeners": listeners, "speakers": matrix.indices.astype(int), "places": places}
        for name, values in (buffers | {"weights": matrix.data[:, None]}).items():
            self.register_buffer(name, torch.tensor(values), persistent=False)

    def __len__(self) -> int:
        return len(self.listeners)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Links":
        """Back in float64 the weights are exact again."""
        was_rounded = self.weights.dtype != torch.float64
        super()._apply(fn, recurse)
        if was_rounded and self.weights.dtype == torch.float64:
            self.weights = torch.tensor(self.matrix.data[:, None], device=self.weights.device)
        return self

    def ends(self) -> tuple[np.ndarray, ...]:
        """The listeners, the speakers and the places."""
        return tuple(
            each.numpy(force=True).copy() for each in (self.listeners, self.speakers, self.places)
        )

    def from_slots(self, slots: Tensor) -> Tensor:
        """(batch, N, slots · width) → (batch, links, width)."""
        by_slot = slots.unflatten(-1, (self.slots, -1)).flatten(1, 2)
        return by_slot.index_select(1, self.places)

    def in_slots(self, values: Tensor) -> Tensor:
        """The reverse, with zeros in the slots that no link uses."""
        by_slot = _scattered(values, self.places, self.nodes * self.slots)
        return by_slot.unflatten(1, (self.nodes, self.slots)).flatten(2)

    def one_round(
        self,
        functions: Functions,
        own: Tensor,
        heard: Tensor,
        features: Mapping[str, Tensor],
    ) -> Tensor:
        """``own`` is (batch, N, width), and ``heard`` (batch, links, width). ``features`` has
        ``node``, ``link`` and ``weight``, each with a batch axis too.
        """
        message, update = functions
        at_links = {**features, "own": own.index_select(1, self.listeners), "other": heard}
        at_links["node"] = features["node"].index_select(1, self.listeners)
        received = _scattered(message(at_links), self.listeners, self.nodes)
        return update({"own": own, "received": received, "node": features["node"]})


def _scattered(values: Tensor, rows: Tensor, count: int) -> Tensor:
    zeros = values.new_zeros(values.shape[0], count, values.shape[2])
    return zeros.scatter_add(1, rows[:, None].expand_as(values), values)


@dataclass(frozen=True, eq=False)
class Passing:
    """The weights are a controller's own, so gradients reach it."""

    rounds: tuple[Round, ...]
    weights: Mapping[str, Tensor]
    links: Links
    node_features: Tensor
    """(N, features)"""
    link_features: Tensor
    """(links, features)"""
    is_prompt: Tensor | None = None
    """Behind wires: which links have no delay, (links, 1)."""
    stand_in: Callable[[int, tuple[int, ...]], Functions] | None = None
    """What training runs in place of a round's programs, if they lack its dropout or BatchNorm."""

    @property
    def programs(self) -> list[Program]:
        return [program for each in self.rounds for program in (each.message, each.update)]

    @property
    def has_kink(self) -> bool:
        return any(program.has_kink for program in self.programs)

    def outputs(
        self, signal: Tensor, exchange: Exchange | None = None, arithmetic: Arithmetic = NUMBERS
    ) -> Tensor:
        """The last ``h``. Behind wires, ``exchange`` delivers each round after the first."""
        links, run = self.links, partial(evaluate, weights=self.weights, arithmetic=arithmetic)
        plain = {"node": self.node_features, "link": self.link_features, "weight": links.weights}
        features = {name: arithmetic.lifted(each) for name, each in plain.items()}
        for index, (message, update, sent) in enumerate(self.rounds):
            width = self.rounds[index].width
            if self.is_prompt is not None and index == 0:
                signal, heard = signal[..., :width], links.from_slots(signal[..., width:])
            elif exchange is not None:
                heard = links.from_slots(exchange(signal[..., list(sent)], links.slots))
            else:
                heard = signal[..., list(sent)].index_select(1, links.speakers)
            functions: Functions = [partial(run, message), partial(run, update)]
            if self.stand_in is not None and arithmetic is NUMBERS:
                functions = self.stand_in(index, sent)
            signal = links.one_round(functions, signal, heard, features)
        return signal

    def delivered_at_once(self, sent: Tensor) -> Tensor:
        """Behind wires: the slots as the links with no delay fill them."""
        assert self.is_prompt is not None
        heard = sent.index_select(1, self.links.speakers)
        return self.links.in_slots(torch.where(self.is_prompt, heard, 0))
