"""The centralised gain, cut to a neighbourhood."""

from pydantic import NonNegativeInt
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, designed
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.systems.features import Feature
from graphlqr.systems.riccati import long_run_optimum, require_riccati_size, solved
from graphlqr.systems.system import System


class TruncatedLQR(LocalLinear):
    """The stationary LQR gain with every block beyond ``hops`` set to zero."""

    supports = ANY_NODES | {Feature.LINK_DELAY}

    def __init__(self, system: System, hops: NonNegativeInt = 3) -> None:
        require_riccati_size(system, "controller=truncated_lqr")
        super().__init__(system, hops)
        self.blocks = designed()

    def design(self, system: System, horizon: int) -> None:
        self.blocks.data = self.as_blocks(self.cut(system, solved(long_run_optimum(system)).K))

    def gains(self) -> Tensor:
        return self.blocks

    def parameter_count(self) -> int:
        return self.entry_count(self.layout.u)
