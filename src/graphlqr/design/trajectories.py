"""The best inputs that a local search finds for each run, on the true plant and within its bounds.

The inputs are ``u_t = K x_t + S v_t``, with the LQR gain ``K`` of the linearisation and
``S = (R + BᵀP B)^-½``. The feedback keeps an unstable plant's rollout tame, and for a linear plant
the cost is ``Σ ‖v_t‖²`` plus a constant. L-BFGS minimises the augmented Lagrangian

    J(v) + Σ (ρ / 2) max(0, λ / ρ − m)²

over the offsets ``v``, where each ``m`` is the margin of a bound, an input's range or its rate.
Then ``λ ← max(0, λ − ρ m)``, and ``ρ`` grows where margins stay negative (Nocedal and Wright 2006,
17.4).
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from graphlqr.compiler.scan import Scan
from graphlqr.numerics.linalg import dense, square_root
from graphlqr.numerics.operator import write_out_sparse_products
from graphlqr.numerics.quasi_newton import minimised
from graphlqr.plants.plant import External, Plant
from graphlqr.programs.tracing import trace_at
from graphlqr.systems.riccati import require_riccati_size, stabilising_optimum
from graphlqr.systems.sizes import typical_frame
from graphlqr.systems.system import System

_ROOM = 1e-3
"""The share of its size that a bound is tightened by, so that an inexact solution keeps it."""
_FIRST_WEIGHT, _MOST_WEIGHT = 10.0, 1e5
_FIRM_WEIGHT = 1e3
"""For a start that keeps the bounds. With less, the search may leave them and find no way back."""


class Effort(NamedTuple):
    """How long to search."""

    updates: int = 12
    """Of the multipliers."""
    rounds: int = 100
    """Of L-BFGS, between two updates."""
    tolerance: float = 3e-5
    """The share of the cost that is not worth ten more rounds."""


class Cases(NamedTuple):
    """What each run starts from and meets, counted from the operating point."""

    x: Tensor
    last: Tensor
    """The input before the first."""
    pushes: Tensor
    """(runs, steps, ...): the process noise if there is any, and then the disturbances."""

    def of_runs(self, which: np.ndarray) -> "Cases":
        return Cases(*(part[which] for part in self))


class Plan(NamedTuple):
    """Each is (runs, steps, ...)."""

    offsets: np.ndarray
    multipliers: np.ndarray
    weights: np.ndarray
    """``ρ``, which is the same at all steps."""

    def adopt(self, which: np.ndarray, other: "Plan", is_better: np.ndarray) -> None:
        """Take ``other``, which is a plan for the runs ``which``, where it is better."""
        for part, new in zip(self, other, strict=True):
            part[which[is_better]] = new[is_better]

    def shifted(self) -> "Plan":
        """As it stands a step later."""
        offsets, multipliers = (np.pad(each[:, 1:], ((0, 0), (0, 1), (0, 0))) for each in self[:2])
        return Plan(offsets, multipliers, np.maximum(self.weights / 2, _FIRST_WEIGHT))


class TrajectoryOptimiser:
    """It sees the whole state and all that is to come, and has no delays."""

    def __init__(self, system: System, threads: int = 1) -> None:
        require_riccati_size(system, "the trajectory optimiser")
        self.system, self.frame = system, typical_frame(system)
        self.plant = Plant(system, fixed_substeps=True)
        write_out_sparse_products(self.plant)
        best, B, sizes = stabilising_optimum(system), dense(system.B), self.frame.u.sizes
        curvature = dense(system.R) + (0 if best is None else B.T @ best.P @ B)
        root = square_root(curvature * sizes * sizes[:, None] / self.frame.cost)
        self.K = torch.tensor(np.zeros(B.T.shape) if best is None else best.K)
        self.S = torch.tensor(sizes[:, None] * np.linalg.inv(root))
        self.sizes = torch.tensor(np.concatenate([self.frame.x.sizes, sizes]))
        self.widths = [len(sizes), system.order * (system.process_noise is not None)]
        self.widths.append(self.plant.disturbances)
        draw = partial(torch.randn, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        given = 0.1 * draw(3, sum(self.widths))
        given[:, len(sizes) :] = 0
        samples = {"carried": 0.1 * self.sizes * draw(3, len(self.sizes)), "given": given}
        self.scan = Scan(trace_at(self._step, samples), threads)

    def _step(self, carried: Tensor, given: Tensor) -> Tensor:
        x, offsets = carried[:, : self.system.order], given[:, : self.widths[0]]
        u = x @ self.K.T + offsets @ self.S.T
        return torch.cat([self._moved(self.plant, x, u, given[:, self.widths[0] :]), u], dim=1)

    def _moved(self, plant: Plant, x: Tensor, u: Tensor, pushes: Tensor) -> Tensor:
        noise, disturbance = pushes.split(self.widths[1:], dim=1)
        following = plant.dynamics.step(x, u, disturbance if self.widths[2] else None)
        return following + noise if self.widths[1] else following

    def cases(self, x: Tensor, externals: Sequence[External], last: Tensor | None = None) -> Cases:
        pushes = []
        for external in externals:
            parts = (x[:, :0], external.process_noise, external.disturbance)
            pushes.append(torch.cat([part for part in parts if part is not None], dim=1))
        last = x.new_zeros(len(x), self.widths[0]) if last is None else last
        return Cases(x, last, torch.stack(pushes, dim=1))

    def searched(self, cases: Cases) -> Plan:
        """The search from LQR, as if nothing bound it.

        A nonlinear plant can run away from that start, past any repair. Runs that still break a
        bound start again with the inputs held: at their least, at their greatest, and at rest.
        """
        offsets = np.zeros((*cases.pushes.shape[:2], self.widths[0]))
        plan = self.improved(cases, self._plan(cases, offsets), Effort())
        if self.system.equations is None and self.system.constraints is None:
            return plan
        for inputs in self._inputs_to_hold():
            excess = self._excess(cases, plan)
            if not len(which := np.flatnonzero(excess > _ROOM)):
                break
            own = cases.of_runs(which)
            other = self.improved(own, self._holding(own, inputs), Effort())
            is_better = self._excess(own, other) < excess[which] - _ROOM
            plan.adopt(which, other, is_better)
        return self._polished(cases, plan)

    def _inputs_to_hold(self) -> list[Tensor]:
        """The least, the greatest, and those at rest. An input with no limit stays at rest."""
        found = []
        if (bounds := self.plant.actuators.bounds) is not None:
            for limits in bounds:
                inputs = limits.nan_to_num(nan=0, posinf=0, neginf=0).double()
                if inputs.any():
                    found.append(inputs)
        return [*found, torch.zeros(self.widths[0], dtype=torch.float64)]

    def _polished(self, cases: Cases, plan: Plan) -> Plan:
        """Search once more with ``λ`` and ``ρ`` reset, since a large ``ρ`` stalls the descent."""
        other = self.improved(cases, self._plan(cases, plan.offsets, _FIRM_WEIGHT), Effort())
        before, after = (
            self._outcome(cases, torch.from_numpy(p.offsets))[0] for p in (plan, other)
        )
        is_better = (after < before).numpy() & (self._excess(cases, other) <= _ROOM)
        plan.adopt(np.arange(len(is_better)), other, is_better)
        return plan

    def _excess(self, cases: Cases, plan: Plan) -> np.ndarray:
        """How far each run's worst margin lies below zero. Infinite for a run that diverges."""
        costs, margins, *_ = self._outcome(cases, torch.from_numpy(plan.offsets))
        worst = (-margins.numpy()).max(axis=(1, 2), initial=0)
        return np.where(np.isfinite(costs.numpy() + worst), worst, np.inf)

    @torch.no_grad()
    def _holding(self, cases: Cases, demand: Tensor) -> Plan:
        """The plan that asks the actuators for the same inputs at every step."""
        states, inputs = [cases.x], [cases.last]
        for pushes in cases.pushes.unbind(1):
            inputs.append(self.plant.actuators(demand.expand_as(cases.last), inputs[-1]))
            states.append(self._moved(self.plant, states[-1], inputs[-1], pushes))
        x, u = (torch.stack(each, dim=1).numpy() for each in (states, inputs[1:]))
        with np.errstate(all="ignore"):
            return self.from_runs(cases, x, u)

    def from_runs(self, cases: Cases, x: np.ndarray, u: np.ndarray) -> Plan:
        """The plan that repeats these trajectories."""
        missed = u - x[:, :-1] @ self.K.numpy().T
        return self._plan(cases, missed @ np.linalg.inv(self.S.numpy()).T, _FIRM_WEIGHT)

    def _plan(self, cases: Cases, offsets: np.ndarray, weight: float = _FIRST_WEIGHT) -> Plan:
        shape = self._outcome(cases, torch.from_numpy(offsets))[1].shape
        return Plan(offsets, np.zeros(shape), np.full((shape[0], 1, shape[2]), weight))

    def _outcome(self, cases: Cases, offsets: Tensor) -> tuple[Tensor, ...]:
        """The costs, the margins in their sizes, and the trajectories."""
        system, sizes = self.system, self.sizes[self.system.order :]
        start = torch.cat([cases.x, cases.last], dim=1)
        history = self.scan(start, torch.cat([offsets, cases.pushes], dim=2), {}).contiguous()
        x, every_u = history.split(system.B.shape, dim=2)
        u, margins = every_u[:, 1:], [x[:, 1:, :0]]
        if system.has_bounds:
            bounds = self.plant.bounds
            margins.append(bounds.margins(x, u) / torch.from_numpy(bounds.sizes) - _ROOM)
        # Clipping an input that is a little too large could push a state past its bound.
        room = _ROOM / 2 * system.has_bounds
        if (ends := self.plant.actuators.bounds) is not None:
            margins += [(u - ends[0]) / sizes - room, (ends[1] - u) / sizes - room]
        if (rates := self.plant.actuators.rates) is not None:
            change, scale = u - every_u[:, :-1], (sizes * torch.minimum(rates, sizes)).sqrt()
            margins += [(rates - change) / scale, (rates + change) / scale]
        # An input with no limit has an infinite margin.
        found = torch.cat(margins, dim=2).clamp(max=1e9)
        return self.plant.trajectory_cost(x, u), found, x, u

    @np.errstate(all="ignore")
    def improved(self, cases: Cases, plan: Plan, effort: Effort) -> Plan:
        offsets, multipliers, weights = (each.copy() for each in plan)
        costs, margins, x, u = self._outcome(cases, torch.from_numpy(offsets))
        unit = self._unit_of_cost(costs, x, u)
        which, worst_before = np.arange(len(offsets)), np.full(weights.shape, np.inf)
        for _ in range(effort.updates):
            own = cases.of_runs(which)
            objective = partial(self._lagrangian, own, multipliers[which], weights[which], unit)
            least = effort.tolerance * np.abs(costs.numpy() / unit) + 1e-14
            flat = minimised(
                objective, offsets[which].reshape(len(which), -1), effort.rounds, least
            )
            offsets[which] = flat.reshape(len(which), *offsets.shape[1:])
            before, (costs, margins, *_) = (
                costs,
                self._outcome(own, torch.from_numpy(offsets[which])),
            )
            misses = np.nan_to_num(
                np.maximum(-margins.numpy(), -multipliers[which] / weights[which])
            )
            multipliers[which] += weights[which] * misses
            worst = np.abs(misses).max(axis=1, keepdims=True)
            is_slow = (worst > _ROOM / 2) & (worst > worst_before[which] / 4)
            weights[which] = np.minimum(np.where(is_slow, 4, 1) * weights[which], _MOST_WEIGHT)
            worst_before[which] = worst
            goes_on = (worst > _ROOM / 2).any(axis=(1, 2))
            goes_on |= ((before - costs) / unit).numpy() > 100 * least
            which, costs = which[goes_on], costs[goes_on]
            if not len(which):
                break
        return Plan(offsets, multipliers, weights)

    def _unit_of_cost(self, costs: Tensor, x: Tensor, u: Tensor) -> float:
        """One in which an own cost is about as large as the quadratic one is in typical sizes."""
        if self.system.own_cost is None:
            return self.frame.cost
        ratios = costs.abs() / self.plant.cost(x[:, :-1], u).sum(1)
        return self.frame.cost * (float(ratios.nanmedian().nan_to_num(1, 1)) or 1.0)

    def _lagrangian(
        self,
        cases: Cases,
        multipliers: np.ndarray,
        weights: np.ndarray,
        unit: float,
        points: np.ndarray,
        which: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        with torch.enable_grad():
            offsets = torch.from_numpy(points).requires_grad_()
            own = cases.of_runs(which)
            costs, margins, *_ = self._outcome(own, offsets.unflatten(1, (-1, self.widths[0])))
            rho = torch.from_numpy(weights[which])
            excess = (torch.from_numpy(multipliers[which]) / rho - margins).relu()
            values = costs / unit + (rho / 2 * excess.square()).sum((1, 2))
            (gradients,) = torch.autograd.grad(values.sum(), offsets)
        return values.detach().numpy(), gradients.numpy()

    def first_inputs(self, cases: Cases, plan: Plan) -> Tensor:
        return cases.x @ self.K.T + torch.from_numpy(plan.offsets[:, 0]) @ self.S.T

    def applied(self, cases: Cases, plan: Plan) -> tuple[Tensor, Tensor]:
        """The trajectories in plain float64, through the real actuators."""
        plant, states, inputs = Plant(self.system), [cases.x], [cases.last]
        for offsets, pushes in zip(
            torch.from_numpy(plan.offsets).unbind(1), cases.pushes.unbind(1), strict=True
        ):
            demand = states[-1] @ self.K.T + offsets @ self.S.T
            inputs.append(self.plant.actuators(demand, inputs[-1]))
            states.append(self._moved(plant, states[-1], inputs[-1], pushes))
        return torch.stack(states, dim=1), torch.stack(inputs[1:], dim=1)
