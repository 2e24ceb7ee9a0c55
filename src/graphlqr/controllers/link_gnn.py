"""A GNN with weights of its own on each pair of nodes."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor, nn

from graphlqr.controllers.base import Controller, Timing, uniform
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.sparse_gain import FROM_A_DESIGN, SparseGain
from graphlqr.design.duties import Duties
from graphlqr.errors import GraphlqrError
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.nonlinearities import NONLINEARITIES, Name
from graphlqr.systems.features import Feature
from graphlqr.systems.system import System
from graphlqr.thresholds import EXACT_DESIGN_LIMIT

_ROUGHNESS = 2e-4
_POLISH = {"max_epochs": 4, "learning_rate": 0.002}
_FROM_LOCAL_MODELS = {"max_epochs": 15, "learning_rate": 0.01}


class LinkGNN(LocalLinear):
    """Each node forms a few linear signals of what it hears within ``hops``, with free weights.

    The first is a linear path to the input, and starts as the best sparse gain. A small network
    that all nodes share reads all of them and adds to it; its readout starts at zero.

    With ``per_node``, each node has a network of its own, with biases. It then need not answer a
    signal and its opposite alike, as a plant with a bound on one side does not.
    """

    recipe: ClassVar[Mapping[str, Any]] = FROM_A_DESIGN | {"warm_start": True}
    is_linear, trains_pointwise = False, True
    nonlinearity: str

    def __init__(
        self,
        system: System,
        hops: NonNegativeInt = 3,
        signals: PositiveInt = 4,
        features: PositiveInt = 16,
        nonlinearity: Name | None = None,
        long_run: bool | None = None,
        per_node: bool | None = None,
    ) -> None:
        super().__init__(system, hops)
        if nonlinearity == "identity":
            raise GraphlqrError("a link_gnn with no nonlinearity is controller=sparse_gain")
        self.nonlinearity, self.long_run, self.is_designed = nonlinearity or "tanh", long_run, False
        self.duties: Duties | None = None
        self.is_smooth = NONLINEARITIES[self.nonlinearity].smooth
        count = self.inputs + signals - 1
        fan_in = self.states * torch.bincount(self.pairs[0])[self.pairs[0], None, None]
        blocks = torch.randn(self.pairs.shape[1], count, self.states, dtype=torch.float64)
        blocks[:, : self.inputs] = 0
        self.blocks = nn.Parameter(blocks / fan_in.sqrt() / 2)
        owners = (self.nodes,) if per_node else ()
        self.hidden = uniform(*owners, count, features, fan_in=count)
        self.readout = nn.Parameter(blocks.new_zeros(*owners, features, self.inputs))
        self.biases = uniform(self.nodes, features, fan_in=1) if per_node else None
        if per_node and not self.is_smooth:
            # So the kinks start within a typical size of the origin, where the signals are.
            self.hidden.data *= 4

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        """A cost of peaks or absolute values calls for exact dead bands, which ``relu`` gives."""
        return {
            "long_run": timing.long_run or bool(timing.true_plant),
            "per_node": bool(timing.true_plant),
            "nonlinearity": "relu" if Feature.OWN_COST in timing.true_plant else "tanh",
        }, None

    @classmethod
    def recipe_for(cls, options: Mapping[str, Any], system: System) -> Mapping[str, Any]:
        """Without a limit the start is all but optimal, and long training would only disturb it."""
        if system.bounds is not None:
            return cls.recipe
        is_designed = system.order <= EXACT_DESIGN_LIMIT
        return {**cls.recipe, **(_POLISH if is_designed else _FROM_LOCAL_MODELS)}

    def structure(self) -> NodeLaw:
        layers = tuple(w.reshape(-1, 1, *w.shape[-2:]) for w in (self.hidden, self.readout))
        return NodeLaw(layers, self.nonlinearity, relay=self.relay(self.blocks), biases=self.biases)

    def take_duties(self, duties: Duties) -> bool:
        """Its start serves them, and training goes on from there."""
        self.duties = duties
        return False

    def design(self, system: System, horizon: int) -> None:
        linear = SparseGain(system, self.hops, long_run=self.long_run)
        if self.duties is not None:
            linear.take_duties(self.duties)
        linear.design(system, horizon)
        self.is_designed = linear.warm_start(system)
        self.blocks.data[:, : self.inputs] = linear.blocks.data

    def start_from(self, linear: Controller) -> bool:
        assert isinstance(linear, SparseGain)
        self.blocks.data[:, : self.inputs] = linear.blocks.data
        return True

    def roughness(self) -> Tensor | float:
        """Smooth units that cancel buy next to nothing, and shrink the proved region."""
        if not self.is_smooth:
            return 0.0
        weights = (self.hidden, self.readout, self.blocks[:, self.inputs :])
        return _ROUGHNESS * torch.stack([w.square().sum() for w in weights]).sum() / self.nodes

    def warm_start(self, system: System) -> bool:
        return self.is_designed

    def load_weights(self, weights: Mapping[str, Any]) -> None:
        self.blocks.data = self.blocks.new_zeros(0)
        super().load_weights(weights)
