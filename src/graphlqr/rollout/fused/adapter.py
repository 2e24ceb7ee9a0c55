"""Bring plants, noise and weights on pairs of nodes into the shapes that the kernel takes."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import Controller
from graphlqr.laws.node_law import NodeLaw, Shallow
from graphlqr.laws.wiring import Wiring
from graphlqr.rollout.fused.pairs import Entries
from graphlqr.rollout.fused.plan import node_ranks
from graphlqr.systems.layout import Layout, Slots
from graphlqr.systems.marginal import marginal_modes, projector
from graphlqr.systems.memory import in_slots
from graphlqr.systems.system import System


class Padding:
    """The systems of a stack with as many states at every node, their memory included."""

    def __init__(self, systems: Sequence[System], law: Controller) -> None:
        first, self.layout, self.memory = systems[0], law.layout, law.memory_size
        if first.C is not None:
            # The law reads through C, so the states need only fill planes, in any order.
            slots = Slots(first.nodes, -(-first.order // first.nodes), np.arange(first.order))
            self.layout = Layout(slots, self.layout.u)
        self.given, self.wiring = systems, Wiring(self.layout.x)
        padded = {s: in_slots(s, self.layout, self.memory, sparse=True) for s in set(systems)}
        self.systems = [padded[system] for system in systems]

    def spread(self, flat: Tensor) -> Tensor:
        signals = self.wiring.spread(flat)
        return nn.functional.pad(signals, (0, self.memory)) if self.memory else signals

    def noise(self, unit: Tensor, horizon: int) -> dict[str, Tensor]:
        """From the unit noise of ``draw_noise``, stacked."""
        found, order = {}, self.given[0].order
        for part, (name, field) in enumerate(_NOISE.items()):
            if getattr(self.given[0], field) is None:
                continue
            levels = torch.tensor(np.array([getattr(s, field) for s in self.given])).to(unit)
            values = unit[:, : horizon - 1, part, :, :order] * levels[:, None, None]
            for own, system in zip(values, self.given, strict=True):
                if name == "kicks" and (sums := marginal_modes(system).conserved).size:
                    own.copy_(own @ torch.tensor(projector(system, sums).T).to(unit))
            found[name] = self.spread(values)
        return found


_NOISE = {"errors": "measurement_noise", "kicks": "process_noise"}


def on_pairs(law: NodeLaw | None) -> bool:
    """Whether it is weights on pairs that the kernel can run: with no memory or biases."""
    if law is None or law.relay is None:
        return False
    return not law.memory and law.predictor is None and law.biases is None


class PairWeights(nn.Module):
    """Which of the padded system's states each weight on a pair multiplies, and by how much."""

    source: Tensor
    scale: Tensor

    def __init__(self, controller: Controller, padded: System) -> None:
        super().__init__()
        law = controller.structure()
        assert law is not None and law.relay is not None
        (listeners, sources), width = law.relay.pairs.numpy(), law.relay.gains.shape[2]
        if law.is_behind_wires:
            signals = sp.csr_array(padded.C)
        else:
            is_used = controller.layout.x.entries.ravel() >= 0
            signals = sp.csr_array(sp.diags_array(is_used.astype(float)))
        # Row ``width · pair + slot`` says which states make up that entry of the pair's source.
        read = signals[(sources[:, None] * width + np.arange(width)).ravel()].tocoo()
        nodes, rank = listeners[read.row // width], node_ranks(padded)
        order = np.argsort(nodes if rank is None else rank[nodes], kind="stable")
        self.entries = Entries(nodes[order], read.col[order])
        for name, values in (("source", read.row.astype(int)), ("scale", read.data[:, None])):
            self.register_buffer(name, torch.from_numpy(values[order]), persistent=False)

    def forward(self, law: NodeLaw, most: int) -> tuple[Shallow, Tensor]:
        """The layer that all nodes share, and the weights on ``most`` entries."""
        assert law.relay is not None
        values = law.relay.gains.mT.flatten(0, 1).index_select(0, self.source) * self.scale
        if most > len(values):
            values = nn.functional.pad(values, (0, 0, 0, most - len(values)))
        return law.after_relay(), values
