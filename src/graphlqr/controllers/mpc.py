"""Centralised model predictive control, the usual answer to an actuator limit."""

import time
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from pydantic import PositiveInt
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Controller, designed
from graphlqr.errors import GraphlqrError
from graphlqr.numerics.linalg import dense
from graphlqr.systems.features import Feature
from graphlqr.systems.riccati import require_riccati_size, solved, stabilising_optimum
from graphlqr.systems.system import System

_ENTRIES = 5_000_000
_STEP = 10.0
"""OSQP's first ``rho``."""


class MPC(Controller):
    """At each step it plans ``lookahead`` inputs within the limit, and applies the first.

    The plan ends on the LQR cost-to-go, so where LQR keeps the limit, this is LQR. OSQP solves
    the other steps.
    """

    supports = ANY_NODES - {Feature.ACTUATOR_DELAY}
    why_no_export = "it solves a quadratic programme at every step"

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
        self.solver: Any = None
        self.slowest_step = 0.0
        if system.bounds is not None:
            _osqp()

    def design(self, system: System, horizon: int) -> None:
        (K, P), (_, *model) = solved(stabilising_optimum(system)), system.matrices()
        self.load_weights(dict(zip("ABQRPK", [*map(dense, model), P, K], strict=True)))

    def parameter_count(self) -> int:
        return 0

    def forward(self, x: Tensor) -> Tensor:
        state = self.state_wiring.collect(x)
        u = state @ self.K.T
        if self.bounds is not None:
            with torch.no_grad():
                planned = self._planned(state.numpy(force=True), u.numpy(force=True))
            u = u + (torch.from_numpy(planned) - u.detach())
        return self.input_wiring.spread(u)

    def _planned(self, states: np.ndarray, unlimited: np.ndarray) -> np.ndarray:
        assert self.bounds is not None
        A, B, K = (matrix.numpy(force=True) for matrix in (self.A, self.B, self.K))
        x, binds, inputs = states, np.zeros(len(states), bool), unlimited.copy()
        for _ in range(self.lookahead):
            u = x @ K.T
            binds |= (u != u.clip(*self.bounds)).any(axis=1)
            x = x @ A.T + u @ B.T
        # A state that has run away is beyond any solver, and gets the clipped LQR input.
        for index in np.flatnonzero(binds & (np.abs(states) < 1e6).all(axis=1)):
            inputs[index] = self._first_input(A @ states[index], unlimited[index])
        return np.asarray(inputs.clip(*self.bounds))

    def _first_input(self, drift: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """The unknowns are the next states and then the inputs."""
        assert self.bounds is not None
        model = np.pad(drift, (0, (self.lookahead - 1) * len(drift)))
        low, high = (np.r_[model, np.tile(end, self.lookahead)] for end in self.bounds)
        self.solver = self.solver or self._solver(low, high)
        start = time.thread_time()
        self.solver.update(l=low, u=high)
        found = self.solver.solve(raise_error=False)
        first = found.x[len(model) : len(model) + len(fallback)].copy()
        if found.info.rho_updates:
            self.solver.update_settings(rho=_STEP)
        self.slowest_step = max(self.slowest_step or 0.0, time.thread_time() - start)
        return np.asarray(first if np.isfinite(first).all() else fallback)

    def _solver(self, low: np.ndarray, high: np.ndarray) -> Any:
        A, B, Q, R, P = (sp.csc_array(getattr(self, name).numpy(force=True)) for name in "ABQRP")
        steps, order = self.lookahead, A.shape[0]
        cost = sp.triu(sp.block_diag([Q] * (steps - 1) + [P] + [R] * steps))
        following = sp.eye_array(steps * order) - sp.kron(sp.eye_array(steps, k=-1), A)
        rules = sp.block_array(
            [
                [following, -sp.kron(sp.eye_array(steps), B)],
                [None, sp.eye_array(steps * R.shape[0])],
            ]
        )
        solver = _osqp().OSQP()
        # Each solve starts afresh, so a state's input does not depend on the past.
        options = {
            "warm_starting": False,
            "adaptive_rho_interval": 100,
            "rho": _STEP,
            "verbose": False,
        }
        cost, rules = sp.csc_matrix(cost), sp.csc_matrix(rules)
        accuracy = {"eps_abs": 1e-4, "eps_rel": 1e-4, "check_termination": 10}
        solver.setup(cost, np.zeros(cost.shape[0]), rules, low, high, **options, **accuracy)
        return solver


def _osqp() -> Any:
    try:
        import osqp
    except ImportError:
        raise GraphlqrError('controller=mpc needs OSQP: pip install "graphlqr[mpc]"') from None
    return osqp
