"""The fused rollout as a differentiable torch function of a controller's weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.config import PlantConfig
from graphlqr.laws.node_law import Shallow
from graphlqr.rollout.fused import cubic
from graphlqr.rollout.fused.layout import Variant
from graphlqr.rollout.fused.pairs import Entries
from graphlqr.rollout.fused.plan import Plan
from graphlqr.rollout.fused.round_layout import Deliveries, PassingShape
from graphlqr.systems.system import System


class FusedRollout:
    """The mean cost of a stack of systems under controllers of the ``Shallow`` form.

    ``budget`` is the bytes of history that a thread may hold before it recomputes states instead.
    ``limit`` takes the place of the systems' own actuator limits. With ``entries``, one for each
    system, the layer reads signals that trained weights on those entries form. Message passing
    needs the ``deliveries`` of each.
    """

    def __init__(
        self,
        systems: Sequence[System],
        nonlinearity: str | None,
        horizon: int,
        limit: float | None = None,
        threads: int = 1,
        budget: int = 600 * 2**20,
        entries: Sequence[Entries] = (),
        deliveries: Sequence[Deliveries] = (),
    ) -> None:
        limited = {s: s.under(PlantConfig(actuator_limit=limit)) for s in dict.fromkeys(systems)}
        self.systems = [limited[system] for system in systems]
        self.nonlinearity, self.horizon = nonlinearity, horizon
        self.threads, self.budget, self.entries = threads, budget, entries
        self.deliveries = deliveries
        self._plans: dict[tuple[Variant, int, int], Plan] = {}

    def __call__(
        self,
        form: Shallow,
        states: Tensor,
        horizon: int,
        on_entries: Tensor | None = None,
        **noise: Tensor,
    ) -> Tensor:
        """Weights with a leading stack axis, and states (stack, batch, N, F) → (stack,).

        ``on_entries`` is (stack, most entries, signals). The noise is ``kicks``, which each next
        state gains, and ``errors`` in what the law sees; each is (stack, steps, batch, N, F).
        """
        first, paired = self.systems[0], on_entries is not None
        stack, groups, taps, width, features = form.hidden.shape
        most = max((len(each.nodes) for each in self.entries), default=None)
        if on_entries is None:
            reads_fit = width == first.signals().x.width and most is None
            reads_fit &= first.C is None or (taps == 1 and first.signals().is_plain)
        else:
            reads_fit = on_entries.shape == (stack, most, width) and groups == taps == 1
        # The kernel checks no bounds.
        if (
            not reads_fit
            or groups not in (1, first.nodes)
            or form.readout.shape != (stack, groups, features, first.inputs)
            or form.linear.shape not in [(stack, groups, k, width, first.inputs) for k in (0, taps)]
        ):
            raise ValueError("the weights, states and horizon do not fit the rollout's systems")
        by_feature = torch.cat([form.hidden.flatten(2, 3).mT, form.readout], dim=-1)
        weights = torch.cat([by_feature.flatten(2), form.linear.flatten(2)], dim=-1).flatten(1)
        is_cubic = self.nonlinearity == "tanh" and groups == 1
        is_cubic &= cubic.pays(taps * width, first.inputs, features)
        if is_cubic:
            table = cubic.Table.apply(form.hidden.flatten(1, 3), form.readout[:, 0])
            weights = torch.cat([weights, table], dim=1)
        if on_entries is not None:
            weights = torch.cat([weights, on_entries.flatten(1)], dim=1)
        law = {
            "taps": taps,
            "nonlinearity": self.nonlinearity if features else None,
            "linear": form.linear.shape[2] > 0,
            "per_node": groups > 1,
            "reads": 0 if first.C is None and not paired else width,
            "paired": paired,
            "cubic": is_cubic,
        }
        return self._run(law, features, weights, states, horizon, noise)

    def passing(
        self, shape: PassingShape, weights: Tensor, states: Tensor, horizon: int, **noise: Tensor
    ) -> Tensor:
        """The same for message passing, from the ``kernel_weights`` of each system."""
        length = shape.shared_weights + self.systems[0].nodes * shape.feature_planes
        if weights.shape != (len(self.deliveries), length):
            raise ValueError("the weights do not fit the rollout's programs")
        no_layer = {"taps": 1, "nonlinearity": None, "linear": False, "per_node": False}
        law = {**no_layer, "reads": shape.signal_planes, "passing": shape}
        return self._run(law, 0, weights, states, horizon, noise)

    def _run(
        self,
        law: dict[str, Any],
        features: int,
        weights: Tensor,
        states: Tensor,
        horizon: int,
        noise: dict[str, Tensor],
    ) -> Tensor:
        """``law`` has the fields of the kernel's ``Variant`` that describe the controller."""
        first = self.systems[0]
        if (
            (len(weights), len(states)) != (len(self.systems),) * 2
            or states.shape[2:] != (first.nodes, first.states)
            or any(n.shape != (len(states), horizon - 1, *states.shape[1:]) for n in noise.values())
            or not 2 <= horizon <= self.horizon
        ):
            raise ValueError("the weights, states and horizon do not fit the rollout's systems")
        variant = Variant(
            **law,
            states=first.states,
            inputs=first.inputs,
            limited=first.actuator_limit is not None,
            plant="circuit" if first.circuit else "dense" if first.is_dense else "sparse",
            kicked="kicks" in noise,
            misread="errors" in noise,
            backward=weights.requires_grad,
        )
        key = (variant, features, states.shape[1])
        if key not in self._plans:
            self._plans[key] = Plan(
                variant,
                self.systems,
                features,
                states.shape[1],
                self.horizon - 1,
                self.threads,
                self.budget,
                self.entries,
                self.deliveries,
            )
        return _MeanCost.apply(weights, states, self._plans[key], horizon - 1, noise)


def _floats(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), np.float32)


class _MeanCost(torch.autograd.Function):
    """The gradient is computed with the cost, while the history is still in the cache."""

    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, states: Tensor, plan: Plan, steps: int, noise: dict[str, Tensor]
    ) -> Tensor:
        added = {name: _floats(values) for name, values in noise.items()}
        costs, gradients = plan(_floats(states), _floats(weights), steps, **added)
        ctx.gradients = torch.from_numpy(gradients).to(weights)
        return torch.from_numpy(costs).to(weights)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return upstream[:, None] * ctx.gradients, None, None, None, None
