"""No control at all."""

from torch import Tensor

from graphlqr.controllers.base import ANY_NETWORK, Controller


class OpenLoop(Controller):
    transfers, supports = True, ANY_NETWORK
    hops = 0
    messages = 0
    is_linear = True

    def forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.inputs)
