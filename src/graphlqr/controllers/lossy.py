"""A distributed controller on links that lose packets. A node holds the last value that it got."""

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import Controller, Law, Targets
from graphlqr.controllers.pointwise import traced_form, wirable_law
from graphlqr.controllers.wrapper import Wrapper, installation_of
from graphlqr.errors import GraphlqrError
from graphlqr.laws.network import BehindWires, by_exchange, wires_for
from graphlqr.systems.system import System


class Lossy(Wrapper):
    """Each packet, one for every round and link, is lost by chance. Each rollout draws the same.

    It includes the system's delays. What nodes hold belongs to one rollout and is not in the
    memory, so nothing can be proved of it, and it is never exported.
    """

    def __init__(self, inner: Controller, system: System, probability: float, seed: int) -> None:
        super().__init__(inner, system)
        law = wirable_law(inner)
        if law is None:
            raise GraphlqrError(
                f"this {type(inner).__name__} does not support evaluation.packet_loss: that needs "
                f"graph filters, a gain on pairs of nodes, or {traced_form(inner)}"
            )
        self.wires = wires_for(law, system, inner.layout, lossy=True)
        self.local_law = BehindWires(law, system)(law)
        self.includes, self.link_total = installation_of(system), system.links.nnz
        self.probability, self.seed = probability, seed
        self.is_linear, self.nonlinearity, self.is_random = False, None, True

    def law(self) -> Law:
        return _Rollout(self).step


class _Rollout:
    """Keeps the vector ``z`` of ``systems.wires``, with a column for each trajectory."""

    def __init__(self, controller: Lossy) -> None:
        self.controller, self.wires = controller, controller.wires
        self.rng = np.random.default_rng(controller.seed)
        self.delay_states = np.zeros((len(self.wires.owners), 1))

    def step(
        self, x: Tensor, memory: Tensor, targets: Targets | None = None
    ) -> tuple[Tensor, Tensor]:
        controller, wires, law = self.controller, self.wires, self.controller.local_law
        y, batch = controller.state_wiring.collect(x).numpy(force=True).T, len(x)
        if targets is not None:
            y = y - targets.signals.numpy(force=True).T
        states = np.broadcast_to(self.delay_states, (len(wires.owners), batch))
        z = np.vstack([y, np.zeros((wires.outputs, batch)), states])
        outputs = z[len(y) : len(y) + wires.outputs].reshape(controller.nodes, -1, batch)
        draws = self.rng.random((controller.hops or 0, batch, controller.link_total))
        rounds = list(zip(wires.rounds, draws >= controller.probability, strict=False))

        def signals_after(count: int) -> tuple[Tensor, ...]:
            """Deliver so many rounds, and give what the nodes then have."""
            for packets, arrives in rounds[:count]:
                held = z[packets.places]
                z[packets.places] = np.where(arrives.T[packets.links], packets.due @ z, held)
            del rounds[:count]
            signals = (wires.reads @ z).T.reshape(batch, controller.nodes, -1)
            return by_exchange(law, torch.from_numpy(signals))

        # A node's outputs are its inputs and its memory, and then each hidden signal that it sends.
        widths = [width for _, width in law.exchanges]
        ends = np.cumsum([controller.inputs + controller.inner.memory_size, *widths])
        finals, *hidden_signals = np.split(outputs, ends[:-1], axis=1)

        def exchange(hidden: Tensor, taps: int) -> Tensor:
            hidden_signals.pop(0)[:] = hidden.permute(1, 2, 0).numpy(force=True)
            return signals_after(law.rounds_of(taps))[-1 - len(hidden_signals)]

        later_rounds = sum(law.rounds_of(taps) for taps, _ in law.exchanges)
        first = signals_after(len(rounds) - later_rounds)[0]
        finals[:] = law.outputs(first, exchange).permute(1, 2, 0).numpy(force=True)
        if targets is not None:
            z[len(y) + wires.commands] += targets.inputs.numpy(force=True).T
        self.delay_states = wires.stores @ z
        return controller.input_wiring.spread(torch.from_numpy((wires.applies @ z).T)), memory
