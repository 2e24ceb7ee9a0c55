"""Centralised model predictive control, the usual answer to an actuator limit."""

import math
import time
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from pydantic import PositiveInt
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, Law, designed
from graphlqr.design.receding import RecedingHorizon
from graphlqr.errors import GraphlqrError, NoSolution, require
from graphlqr.numerics.linalg import dense, spectral_radius
from graphlqr.numerics.planning import ActiveSetPlanner, OsqpPlanner, PlanningProblem
from graphlqr.systems.features import Feature, require_support
from graphlqr.systems.riccati import require_riccati_size, solved, stabilising_optimum
from graphlqr.systems.standard import Frame
from graphlqr.systems.system import System

_ENTRIES = 5_000_000

# How many times the uncontrolled plant may grow over a plan: for OSQP to be tried first, and for
# float64 to find any plan.
_MILD_GROWTH, _MOST_GROWTH = 10.0, 1e11

_RUNAWAY = 1e6
"""A state of so many typical sizes has diverged, and gets the clipped LQR input."""


class MPC(Controller):
    """At each step it plans ``lookahead`` inputs within the limit, and applies the first.

    The plan ends on the LQR cost-to-go, so where LQR keeps the limit, this is LQR. A step for
    which no plan is found gets the clipped LQR input, and counts among the ``failed_solves``.

    On a true plant ``design.trajectories`` makes the plans, each from the one before.
    """

    supports, keeps_limits = ANY_NODES - {Feature.ACTUATOR_DELAY}, True
    why_no_export = "it solves a quadratic programme, or a nonlinear one, at every step"

    def __init__(self, system: System, lookahead: PositiveInt = 20) -> None:
        super().__init__(system)
        require_riccati_size(system, "controller=mpc")
        if lookahead * system.order * (system.order + system.B.shape[1]) > _ENTRIES:
            raise GraphlqrError(
                f"controller=mpc would plan with over {_ENTRIES:,} matrix entries; "
                "lower controller.lookahead"
            )
        self.lookahead, self.bounds = lookahead, system.bounds
        self.A, self.B, self.Q, self.R, self.P, self.K = (designed() for _ in range(6))
        self.N: Tensor | None = None
        self.slowest_step: float | None = 0.0
        self.receding: RecedingHorizon | None = None

    def take_frame(self, frame: Frame) -> None:
        self.frame = frame

    def take_plant(self, system: System) -> None:
        require_support("controller=mpc", system, set(Feature) - {Feature.OWN_COST})
        if system.has_bounds or system.rate_limit is not None or system.equations is not None:
            if system.integrated is not None:
                raise GraphlqrError(
                    "on a true plant, controller=mpc does not support plant.integrate"
                )
            self.receding = RecedingHorizon(system, self.lookahead)
            self.is_random, self.slowest_step = True, None

    def law(self) -> Law:
        if self.receding is None:
            return self.step
        planned, frame = self.receding.policy(), self.frame

        def step(x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
            u = planned(frame.x.outward(self.state_wiring.collect(x).numpy(force=True)))
            return self.input_wiring.spread(torch.from_numpy(frame.u.inward(u))), memory

        return step

    def design(self, system: System, horizon: int) -> None:
        if system.bounds is not None and self.receding is None:
            require("osqp", "mpc", "controller=mpc")
        (K, P), (_, *model) = solved(stabilising_optimum(system)), system.matrices()
        weights = dict(zip("ABQRPK", [*map(dense, model), P, K], strict=True))
        if system.cross_weight is not None:
            weights["N"] = dense(system.cross_weight)
        self.load_weights(weights)
        if self.bounds is not None and self.lookahead > self._steps_to_grow(_MOST_GROWTH):
            raise NoSolution(
                f"the plant grows over {_MOST_GROWTH:.0e} times in {self.lookahead} steps, so "
                "round-off would decide each plan; lower controller.lookahead to "
                f"{math.floor(self._steps_to_grow(_MOST_GROWTH))}"
            )

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        self.N = designed() if "N" in weights else None
        super().load_weights(weights)

    def parameter_count(self) -> int:
        return 0

    def forward(self, x: Tensor) -> Tensor:
        if self.receding is not None:
            return self.law()(x, self.initial_memory(x))[0]
        state = self.state_wiring.collect(x)
        u = state @ self.K.T
        if self.bounds is not None:
            with torch.no_grad():
                planned = self._planned(state.numpy(force=True), u.numpy(force=True))
            u = u + (torch.from_numpy(planned) - u.detach())
        return self.input_wiring.spread(u)

    def _planned(self, states: np.ndarray, unlimited: np.ndarray) -> np.ndarray:
        A, B, K, bounds = self._problem.A, self._problem.B, self._problem.K, self._problem.bounds
        x, binds, inputs = states, np.zeros(len(states), bool), unlimited.copy()
        for _ in range(self.lookahead):
            u = x @ K.T
            binds |= (u != u.clip(*bounds)).any(axis=1)
            x = x @ A.T + u @ B.T
        for index in np.flatnonzero(binds & (np.abs(states) < _RUNAWAY).all(axis=1)):
            start = time.thread_time()
            first = self._first_input(states[index])
            self.slowest_step = max(self.slowest_step or 0.0, time.thread_time() - start)
            if first is None:
                self.failed_solves += 1
            else:
                inputs[index] = first
        return np.asarray(inputs.clip(*bounds))

    def _first_input(self, x: np.ndarray) -> np.ndarray | None:
        if self.lookahead <= self._steps_to_grow(_MILD_GROWTH):
            first = self._osqp.first_input(x)
            if first is not None:
                return first
        return self._active_set.first_input(x)

    def _steps_to_grow(self, factor: float) -> float:
        return math.log(factor) / math.log(self._radius) if self._radius > 1 else math.inf

    @cached_property
    def _radius(self) -> float:
        return spectral_radius(self.A.numpy(force=True))

    @cached_property
    def _problem(self) -> PlanningProblem:
        assert self.bounds is not None
        A, B, Q, R, P, K = (getattr(self, name).numpy(force=True) for name in "ABQRPK")
        N = None if self.N is None else self.N.numpy(force=True)
        return PlanningProblem(A, B, Q, R, N, P, K, self.bounds, self.lookahead)

    @cached_property
    def _osqp(self) -> OsqpPlanner:
        return OsqpPlanner(self._problem)

    @cached_property
    def _active_set(self) -> ActiveSetPlanner:
        return ActiveSetPlanner(self._problem)
