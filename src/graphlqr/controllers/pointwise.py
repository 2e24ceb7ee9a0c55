"""A distributed controller as wires, and a static law at each node."""

import numpy as np
import torch
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, Shallow
from graphlqr.controllers.forms import checked_shallow, is_altered
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.operator import Operator
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.systems.features import Feature
from graphlqr.systems.routes import routes
from graphlqr.systems.system import System
from graphlqr.systems.wires import Wires, filter_wires, pair_wires, seats


def wires_of(controller: Controller, system: System) -> Wires | None:
    """``None`` if the controller is neither one layer of filters nor a gain on pairs of nodes."""
    layout, memory = controller.layout, controller.memory_size
    if isinstance(controller, LocalLinear):
        if Feature.LINK_DELAY not in controller.supports or is_altered(controller):
            return None
        return pair_wires(system, layout, memory, routes(system, controller.hops))
    if (form := checked_shallow(controller)) is None:
        return None
    support = controller.get_submodule("support")
    return filter_wires(system, support.source, layout, memory, form.hidden.shape[1])


def is_opaque(controller: Controller) -> bool:
    """Whether only its law at each node shows proofs that it is one hidden layer."""
    return isinstance(controller, LocalLinear) and not controller.is_linear


class Pointwise(Controller):
    """The law that is left of ``inner`` on the augmented plant. It shares ``inner``'s weights."""

    supports = ANY_NODES | {Feature.SENSORS}
    hops = 0
    pair_at: Tensor

    def __init__(self, inner: Controller, system: System, plant: System) -> None:
        super().__init__(plant)
        self.inner, self.support = inner, Operator(plant.S)
        self.is_linear, self.nonlinearity = inner.is_linear, inner.nonlinearity
        if isinstance(inner, LocalLinear):
            ways = routes(system, inner.hops)
            (places, most), own = seats(ways), ways.find(*inner.pairs.numpy(force=True))
            # An empty seat takes the block of zeros that ``shallow`` appends.
            pair_at = np.full(system.nodes * most, len(own))
            pair_at[places[own[own >= 0]]] = np.flatnonzero(own >= 0)
            self.register_buffer("pair_at", torch.from_numpy(pair_at), persistent=False)

    def shallow(self) -> Shallow:
        if isinstance(self.inner, LocalLinear):
            blocks = torch.nn.functional.pad(self.inner.gains(), (0, 0, 0, 0, 0, 1))
            seated = blocks.index_select(0, self.pair_at).mT.reshape(self.nodes, 1, self.states, -1)
            if (network := self.inner.network()) is None:
                none = seated.new_zeros(self.nodes, 0, self.inputs)
                return Shallow(seated[..., :0], none, seated)
            readout = network[1].expand(self.nodes, -1, -1)
            return Shallow(seated @ network[0], readout, seated[..., : self.inputs])
        form = self.inner.shallow()
        assert form is not None
        shape = (len(form.linear), min(form.linear.shape[1], 1), self.states, self.inputs)
        return Shallow(form.hidden.flatten(1, 2)[:, None], form.readout, form.linear.reshape(shape))

    def forward(self, x: Tensor) -> Tensor:
        hidden, readout, linear = self.shallow()
        signals = x.transpose(0, 1)
        u = signals @ linear[:, 0] if linear.shape[1] else 0
        if hidden.numel():
            activate = NONLINEARITIES[self.nonlinearity or "identity"].apply
            u = u + activate(signals @ hidden[:, 0]) @ readout
        return torch.as_tensor(u).transpose(0, 1)
