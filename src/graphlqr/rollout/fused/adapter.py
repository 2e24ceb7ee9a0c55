"""Bring plants, noise and weights on pairs of nodes into the shapes that the kernel takes."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from graphlqr.controllers.base import Controller, Shallow
from graphlqr.controllers.forms import is_altered
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.pointwise import Pointwise
from graphlqr.controllers.wiring import Wiring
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
            for own, system in zip(values, self.given, strict=True) if name == "kicks" else ():
                if (sums := marginal_modes(system).conserved).size:
                    own.copy_(own @ torch.tensor(projector(system, sums).T).to(unit))
            found[name] = self.spread(values)
        return found


_NOISE = {"errors": "measurement_noise", "kicks": "process_noise"}


def on_pairs(law: Controller) -> LocalLinear | None:
    """The controller whose ``gains`` this law applies, if it is no more than that."""
    inner = law.inner if isinstance(law, Pointwise) else law
    if not isinstance(inner, LocalLinear) or law.memory_size or is_altered(law):
        return None
    return inner if type(inner).law is LocalLinear.law else None


class Hearing(nn.Module):
    """Which of the padded system's states each weight on a pair multiplies, and by how much."""

    source: Tensor
    scale: Tensor

    def __init__(self, law: Controller, padded: System) -> None:
        super().__init__()
        inner = on_pairs(law)
        assert inner is not None
        width = inner.states + inner.memory_size
        if isinstance(law, Pointwise):
            read = sp.coo_array(padded.C)
            seat, slot = np.divmod(read.row, width)
            pair, states, scale = law.pair_at.numpy()[seat], read.col, read.data
            nodes, used = seat // (law.states // width), pair < inner.pairs.shape[1]
        else:
            pair, slot = np.divmod(np.arange(inner.pairs.shape[1] * width), width)
            nodes, speakers = inner.pairs.numpy()[:, pair]
            states, scale = speakers * width + slot, np.ones(len(pair))
            used = inner.heard.numpy().ravel()[pair] & (inner.layout.x.entries[speakers, slot] >= 0)
        rank, kept = node_ranks(padded), np.flatnonzero(used)
        kept = kept[np.argsort((nodes if rank is None else rank[nodes])[kept], kind="stable")]
        self.entries = Entries(nodes[kept], states[kept])
        for name, values in (("source", pair * width + slot), ("scale", scale[:, None])):
            self.register_buffer(name, torch.from_numpy(values[kept]), persistent=False)

    def forward(self, law: Controller, most: int) -> tuple[Shallow, Tensor]:
        """The layer that all nodes share, and the weights on ``most`` entries."""
        inner = law.inner if isinstance(law, Pointwise) else law
        assert isinstance(inner, LocalLinear)
        gains = inner.gains()
        values = gains.mT.flatten(0, 1).index_select(0, self.source) * self.scale
        path = torch.eye(gains.shape[1], law.inputs).to(gains)
        hidden, readout = inner.network() or (path[:, :0], path[:0])
        if most > len(values):
            values = nn.functional.pad(values, (0, 0, 0, most - len(values)))
        return Shallow(hidden[None, None], readout[None], path[None, None]), values
