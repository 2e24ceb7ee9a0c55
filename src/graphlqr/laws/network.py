"""A law on a real network, split into linear wires and what is left at each node.

The wires (``systems.wires``) carry the messages, late or not, and hold the memory. What is left is
a law with neither, which reads what the wires have brought to its node:

- A first filter reads ``[X, SX, ...]`` as a signal with one tap.
- Weights on pairs read the node's own copies of its sources.
- A later filter needs ``Sᵏ σ(Z)``, of which some is on its way from earlier steps. Write
  ``S = S_0 + (late links)``. Then ``Sᵏ σ(Z) = S_0ᵏ σ(Z) + late part``. The late part is among the
  node's signals, after the first layer's. ``σ(Z)`` is among its outputs, after the inputs and the
  memory, so that the wires can carry it on.
- Message passing reads a slot for each neighbour. Its later rounds are split as later filters are.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.operator import Operator, matrix_of, shifts
from graphlqr.programs.evaluation import NUMBERS, Arithmetic
from graphlqr.systems.layout import Layout
from graphlqr.systems.routes import delays_on, routes
from graphlqr.systems.system import System
from graphlqr.systems.wires import Wires, filter_wires, pair_wires, slot_wires


def can_be_wired(law: NodeLaw) -> bool:
    return not (law.is_centralised or law.is_behind_wires) and law.predictor is None


def wires_for(law: NodeLaw, system: System, layout: Layout, lossy: bool = False) -> Wires:
    law = law.collapsed()
    if law.relay is not None:
        return pair_wires(system, layout, law.memory, routes(system, law.relay.hops), lossy)
    if law.passing is not None:
        links, later = law.passing.links, [width for _, width in law.exchanges]
        first = law.passing.rounds[0].sent
        return slot_wires(
            system, layout, law.memory, links.ends(), links.slots, first, later, lossy
        )
    support, taps = matrix_of(law.support, system.nodes), law.layers[0].shape[1]
    return filter_wires(system, support, layout, law.memory, taps, law.exchanges, lossy)


class BehindWires(nn.Module):
    """Turns a law into what is left of it at each node. It keeps what the weights do not change."""

    pairs: Tensor
    is_prompt: Tensor

    def __init__(self, law: NodeLaw, system: System) -> None:
        super().__init__()
        self.prompt_support: Operator | None = None
        if law.relay is not None:
            ways, (listeners, sources) = routes(system, law.relay.hops), law.relay.pairs.numpy()
            places, most = ways.padded_places()
            # A pair that is out of reach has no weight, so any place at its node will do.
            found = ways.find(listeners, sources)
            copies = np.where(found >= 0, places[found], listeners * most)
            self.register_buffer("pairs", torch.tensor(np.stack([listeners, copies])), False)
            self.shape = (system.nodes, system.nodes * most)
        elif law.passing is not None:
            delays = delays_on(system, *law.passing.links.ends()[:2])
            self.register_buffer("is_prompt", torch.tensor(delays[:, None] == 0), False)
        elif law.collapsed().exchanges:
            entries = sp.coo_array(matrix_of(law.support, system.nodes), copy=True)
            entries.data[delays_on(system, entries.row, entries.col) > 0] = 0
            self.prompt_support = Operator(entries.toarray() if system.is_dense else entries)

    def forward(self, law: NodeLaw) -> NodeLaw:
        law = replace(law.collapsed(), memory=0, unsent=0, is_behind_wires=True)
        if law.relay is not None:
            return replace(law, relay=replace(law.relay, pairs=self.pairs, shape=self.shape))
        if law.passing is not None:
            return replace(law, passing=replace(law.passing, is_prompt=self.is_prompt))
        return replace(
            law,
            layers=(_as_one_tap(law.layers[0]), *law.layers[1:]),
            linear=None if law.linear is None else _as_one_tap(law.linear),
            support=self.prompt_support or torch.zeros_like,
        )


def _as_one_tap(layer: Tensor) -> Tensor:
    return layer.flatten(1, 2)[:, None]


def by_exchange(law: NodeLaw, signals: Tensor) -> tuple[Tensor, ...]:
    """A node's signals, split into the first layer's and those of each of the ``exchanges``."""
    widths = [taps * width for taps, width in law.exchanges]
    if not widths:
        return (signals,)
    return signals.split([signals.shape[-1] - sum(widths), *widths], dim=-1)


def outputs_behind_wires(law: NodeLaw, signals: Tensor, arithmetic: Arithmetic = NUMBERS) -> Tensor:
    """The inputs, the next memory, and each signal that is sent. Only programs take arithmetic."""
    first, *late_parts = by_exchange(law, signals)
    sent: list[Tensor] = []

    def exchange(hidden: Tensor, taps: int) -> Tensor:
        sent.append(hidden)
        if law.passing is not None:
            return law.passing.delivered_at_once(hidden) + late_parts.pop(0)
        return shifts(law.support, hidden, taps) + late_parts.pop(0)

    if law.passing is not None:
        outputs = law.passing.outputs(first, exchange, arithmetic)
    else:
        outputs = law.outputs(first, exchange)
    return torch.cat([outputs, *sent], dim=-1) if sent else outputs
