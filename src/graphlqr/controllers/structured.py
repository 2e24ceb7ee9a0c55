"""The base of the controllers that describe their law, and leave the rest to graphlqr."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from graphlqr.controllers.base import ANY_NETWORK, Controller, Law
from graphlqr.controllers.forms import is_altered
from graphlqr.laws.node_law import NodeLaw, Shallow
from graphlqr.systems.standard import Frame, shared_sizes
from graphlqr.systems.system import System


class StructuredController(Controller):
    """A subclass makes its weights, calls ``declare``, and defines ``structure``.

    From that one description come its step, the compiled rollout, sensors, delays, lost packets,
    proofs and every export.
    """

    runs_its_structure, supports = True, ANY_NETWORK
    measuring_weights: tuple[str, ...] = ()
    """The weights whose rows multiply measurements, by name. With ``acting_weights``, whose columns
    give inputs, they let ``format=mat`` write the weights in the user's units."""
    acting_weights: tuple[str, ...] = ()

    def structure(self) -> NodeLaw:
        raise NotImplementedError

    def declare(self, system: System) -> None:
        """Set the attributes that follow from a law of filters."""
        law = self.structure().collapsed()
        self.nonlinearity, self.is_linear = law.nonlinearity, law.is_linear
        self.memory_size, self.unsent = law.memory, law.unsent
        self.hops = len(law.message_sizes)
        self.messages = system.links.nnz * sum(law.message_sizes)

    def forward(self, x: Tensor) -> Tensor:
        return self.structure().step(x, self.initial_memory(x))[0]

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if self.memory_size:
            return self.structure().step(x, memory)
        return self(x), memory

    def law(self) -> Law:
        return self.step if is_altered(self) else self.structure().step

    def shallow(self) -> Shallow | None:
        return self.structure().shallow()

    def in_user_units(
        self, weights: Mapping[str, np.ndarray], frame: Frame
    ) -> dict[str, np.ndarray] | None:
        """A filter can absorb only the typical sizes that all nodes share."""
        of_measurements = shared_sizes(self.layout.x.spread(frame.y.sizes))
        of_inputs = shared_sizes(self.layout.u.spread(frame.u.sizes))
        if of_measurements is None or of_inputs is None or not self.measuring_weights:
            return None
        of_signals = np.concatenate([of_measurements, np.ones(self.memory_size)])
        converted = dict(weights)
        for name in converted.keys() & self.measuring_weights:
            converted[name] = converted[name] / of_signals[:, None]
        for name in converted.keys() & self.acting_weights:
            # Any further columns write the memory.
            of_outputs = np.concatenate([of_inputs, np.ones(self.memory_size)])
            converted[name] = converted[name] * of_outputs[: converted[name].shape[-1]]
        return converted
