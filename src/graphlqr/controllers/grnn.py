"""The graph recurrent controller, after Yang and Matni (2021)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from graphlqr.controllers.base import Law, uniform
from graphlqr.controllers.structured import StructuredController
from graphlqr.design.linear_start import best_filter, carry
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.linalg import dense, require_dense_size
from graphlqr.numerics.nonlinearities import Name
from graphlqr.numerics.operator import Operator
from graphlqr.systems.system import System

# A learned weight this close to zero is exactly zero, so that an ℓ1 penalty really removes links.
_DEAD_ZONE = 0.02


class GRNN(StructuredController):
    """``Z = σ(Σ_k Sᵏ [X, Z⁻] H[k])`` and ``U = Z W``, where ``Z`` is each node's memory.

    With ``learn_links`` every link's weight in ``S`` is trained too; ``penalty=links`` prunes them.
    With ``late``, a node hears only its neighbours' memory, which has a whole step to arrive.
    """

    recipe: ClassVar[Mapping[str, Any]] = {"schedule": "cosine", "gradient_clip_val": 20.0}
    transfers, by_kind = True, True
    measuring_weights, acting_weights = ("hidden",), ("readout",)
    nonlinearity: str
    present: Tensor
    used: Tensor
    """Which rows of ``hidden`` have weights, (taps, signals, 1)."""

    def __init__(
        self,
        system: System,
        features: PositiveInt = 4,
        taps: PositiveInt = 2,
        nonlinearity: Name = "tanh",
        learn_links: bool = False,
        late: bool = False,
    ) -> None:
        super().__init__(system)
        if late and taps > 2:
            raise GraphlqrError(
                "with controller.late a message crosses one link a step: use taps=2"
            )
        self.late, self.nonlinearity = late, nonlinearity
        signals = self.states + features
        self.support = Operator(system.S)
        self.hidden = uniform(taps, signals, features, fan_in=taps * signals)
        self.readout = uniform(features, self.inputs, fan_in=features)
        used = torch.ones(taps, signals, 1, dtype=torch.bool)
        used[1:, : self.states] = not late
        self.register_buffer("used", used, persistent=False)
        self.hidden.data *= used
        self.declare(system)
        self.link_weights, self.runs_its_structure = None, not learn_links
        if learn_links:
            require_dense_size(system.nodes, "controller.learn_links", "Leave it off.", 1000)
            support = torch.tensor(dense(system.S))
            self.link_weights = nn.Parameter(support + _DEAD_ZONE * support.sign())
            self.register_buffer("present", support != 0, persistent=False)

    @property
    def is_learning_links(self) -> bool:  # type: ignore[override]
        return self.link_weights is not None and self.training

    @classmethod
    def can_transfer(cls, options: Mapping[str, Any]) -> bool:
        return not options.get("learn_links")

    def learned_support(self) -> Tensor:
        assert self.link_weights is not None
        weights = self.link_weights
        return (weights - weights.clamp(-_DEAD_ZONE, _DEAD_ZONE)) * self.present

    def structure(self) -> NodeLaw:
        hidden = torch.where(self.used, self.hidden, 0.0) if self.late else self.hidden
        features = len(self.readout)
        readout = torch.cat([self.readout, torch.eye(features).to(self.readout)], dim=1)
        layers = (hidden[None], readout[None, None])
        unsent = self.states if self.late else 0
        return NodeLaw(layers, self.nonlinearity, self.support, memory=features, unsent=unsent)

    def law(self) -> Law:
        if self.link_weights is None:
            return super().law()
        learned = self.learned_support()
        return replace(self.structure(), support=lambda signal: signal @ learned.T).step

    def step(self, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if self.link_weights is None:
            return super().step(x, memory)
        return self.law()(x, memory)

    def warm_start(self, system: System) -> bool:
        self.readout.data.zero_()
        # Random weights on the memory could make it unstable on its own.
        self.hidden.data[:, self.states :] *= 0.1
        taps, signals, _ = self.hidden.shape
        prompt = 1 if self.late else taps
        if (start := best_filter(system, prompt, False)) is None:
            return False
        states = np.kron(np.eye(taps, prompt), np.eye(signals, self.states))
        layers = [self.hidden.data.flatten(0, 1), self.readout.data]
        carry(states @ start.gain[0], states @ start.gram[0] @ states.T, layers, self.nonlinearity)
        return self.memory_size >= self.inputs

    def load_weights(self, weights: Mapping[str, Any]) -> None:
        super().load_weights(weights)
        if self.link_weights is not None:
            kept = self.learned_support().detach()
            self.support = Operator(kept.numpy(force=True))
            links = int(kept.count_nonzero() - kept.diagonal().count_nonzero())
            self.messages = links * sum(self.structure().message_sizes)

    def parameter_count(self) -> int:
        links = 0 if self.link_weights is None else int(self.learned_support().count_nonzero())
        return int(self.used.sum()) * self.memory_size + self.readout.numel() + links
