"""A distributed controller as a static law at each node, on the plant augmented by its wires."""

from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, Law
from graphlqr.controllers.forms import checked_structure
from graphlqr.laws.network import BehindWires, can_be_wired, outputs_behind_wires
from graphlqr.laws.node_law import NodeLaw
from graphlqr.systems.features import Feature
from graphlqr.systems.system import System


def wirable_law(controller: Controller) -> NodeLaw | None:
    """The controller's checked law, if it splits into wires and a law at each node."""
    law = checked_structure(controller)
    return law.collapsed() if law is not None and can_be_wired(law) else None


def traced_form(controller: Controller) -> str:
    """For an error about a controller that has no such law: what its author can do."""
    obstacle = f" without {controller.untraced}" if controller.untraced else ""
    return f"a NodeController{obstacle}"


def is_one_layer(law: NodeLaw) -> bool:
    """Whether what is left of it at each node has one hidden layer at most."""
    return law.relay is not None or law.shallow() is not None


def is_nonlinear_on_pairs(law: NodeLaw | None) -> bool:
    """Proofs and ``format=mat`` see such a law as one hidden layer only behind its wires."""
    return law is not None and law.relay is not None and not law.is_linear


class Pointwise(Controller):
    """What is left of ``inner`` on the augmented ``plant``. It shares ``inner``'s weights."""

    runs_its_structure, supports = True, ANY_NODES | {Feature.SENSORS}
    hops: int | None = 0

    def __init__(self, inner: Controller, law: NodeLaw, system: System, plant: System) -> None:
        super().__init__(plant)
        self.inner, self.behind_wires = inner, BehindWires(law, system)
        self.is_linear, self.nonlinearity = inner.is_linear, inner.nonlinearity
        self.trains_as_it_runs = inner.trains_as_it_runs
        if law.exchanges:
            # Later layers still talk within the step, over the links that have no delay.
            self.hops = inner.hops

    def structure(self) -> NodeLaw:
        law: NodeLaw = self.behind_wires(self.inner.structure())
        return law

    def law(self) -> Law:
        law = self.structure()
        return lambda signals, memory: (outputs_behind_wires(law, signals), memory)

    def forward(self, x: Tensor) -> Tensor:
        return outputs_behind_wires(self.structure(), x)
