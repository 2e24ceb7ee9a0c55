"""The fused rollout as a differentiable torch function of a controller's weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from graphlqr.config import PlantConfig
from graphlqr.controllers.base import Shallow
from graphlqr.rollout.fused.layout import Variant
from graphlqr.rollout.fused.plan import Plan
from graphlqr.systems.system import System


class FusedRollout:
    """The mean cost of a stack of systems under controllers of the ``Shallow`` form.

    ``budget`` is the bytes of history that a thread may hold before it recomputes states instead.
    ``limit`` takes the place of the systems' own actuator limits.
    """

    def __init__(
        self,
        systems: Sequence[System],
        nonlinearity: str | None,
        horizon: int,
        limit: float | None = None,
        threads: int = 1,
        budget: int = 600 * 2**20,
    ) -> None:
        limited = {s: s.under(PlantConfig(actuator_limit=limit)) for s in dict.fromkeys(systems)}
        self.systems = [limited[system] for system in systems]
        self.nonlinearity, self.horizon = nonlinearity, horizon
        self.threads, self.budget = threads, budget
        self._plans: dict[tuple[Variant, int, int], Plan] = {}

    def __call__(self, form: Shallow, states: Tensor, horizon: int) -> Tensor:
        """Weights with a leading stack axis, and states (stack, batch, N, F) → (stack,)."""
        first = self.systems[0]
        stack, groups, taps, width, features = form.hidden.shape
        # The kernel checks no bounds.
        if (
            (stack, states.shape[0]) != (len(self.systems),) * 2
            or (*states.shape[2:], width) != (first.nodes, first.states, first.signals().x.width)
            or (first.C is not None and (taps != 1 or not first.signals().is_plain))
            or groups not in (1, first.nodes)
            or form.readout.shape != (stack, groups, features, first.inputs)
            or form.linear.shape not in [(stack, groups, k, width, first.inputs) for k in (0, taps)]
            or not 2 <= horizon <= self.horizon
        ):
            raise ValueError("the weights, states and horizon do not fit the rollout's systems")
        by_feature = torch.cat([form.hidden.flatten(2, 3).mT, form.readout], dim=-1)
        weights = torch.cat([by_feature.flatten(2), form.linear.flatten(2)], dim=-1).flatten(1)
        variant = Variant(
            taps=taps,
            states=first.states,
            inputs=first.inputs,
            nonlinearity=self.nonlinearity if features else None,
            linear=form.linear.shape[2] > 0,
            per_node=groups > 1,
            limited=first.actuator_limit is not None,
            plant="circuit" if first.circuit else "dense" if first.is_dense else "sparse",
            reads=0 if first.C is None else width,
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
            )
        return _MeanCost.apply(weights, states, self._plans[key], horizon - 1)


class _MeanCost(torch.autograd.Function):
    """The gradient is computed with the cost, while the history is still in the cache."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, states: Tensor, plan: Plan, steps: int) -> Tensor:
        x, w = (np.ascontiguousarray(t.detach().numpy(), np.float32) for t in (states, weights))
        costs, gradients = plan(x, w, steps)
        ctx.gradients = torch.from_numpy(gradients).to(weights)
        return torch.from_numpy(costs).to(weights)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return upstream[:, None] * ctx.gradients, None, None, None
