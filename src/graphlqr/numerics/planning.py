"""The first input of the cheapest plan that keeps every input within its bounds.

A plan minimises ``Σ_t (xᵀQx + 2 xᵀN u + uᵀRu) + x_Tᵀ P x_T``, where ``P`` is the cost-to-go of the
LQR gain ``K``. Any input within the bounds is allowed, so a plan always exists.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from graphlqr.errors import require

_RHO = 10.0
"""OSQP's first step size."""


class PlanningProblem(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray | None
    P: np.ndarray
    K: np.ndarray
    bounds: np.ndarray
    """The least and the greatest inputs, (2, inputs)."""
    steps: int


class OsqpPlanner:
    """The unknowns are the next states and then the inputs, with the dynamics as constraints.

    It is quick on a large plant, but does not converge if the plant grows much over the plan.
    """

    def __init__(self, problem: PlanningProblem) -> None:
        self.problem, self.osqp = problem, require("osqp", "mpc", "controller=mpc")
        self.solver: Any = None

    def first_input(self, x: np.ndarray) -> np.ndarray | None:
        """``None`` unless OSQP says that it solved the plan."""
        problem = self.problem
        drift = np.pad(problem.A @ x, (0, (problem.steps - 1) * len(x)))
        low, high = (np.r_[drift, np.tile(end, problem.steps)] for end in problem.bounds)
        first = slice(len(drift), len(drift) + len(problem.R))
        self.solver = self.solver or self._set_up(low, high)
        self.solver.update(l=low, u=high)
        if problem.N is not None:
            linear = np.zeros(len(low))
            linear[first] = x @ problem.N
            self.solver.update(q=linear)
        found = self.solver.solve(raise_error=False)
        if found.info.rho_updates:
            self.solver.update_settings(rho=_RHO)
        if found.info.status_val == self.osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        # After a failure, found.x holds numbers that are finite and mean nothing.
        if found.info.status_val != self.osqp.SolverStatus.OSQP_SOLVED:
            return None
        return np.array(found.x[first])

    def _set_up(self, low: np.ndarray, high: np.ndarray) -> Any:
        problem, steps = self.problem, self.problem.steps
        A, B, Q, R, P = (sp.csc_array(getattr(problem, name)) for name in "ABQRP")
        cross = None if problem.N is None else sp.kron(sp.eye_array(steps, k=1), problem.N)
        on_states, on_inputs = sp.block_diag([Q] * (steps - 1) + [P]), sp.block_diag([R] * steps)
        cost = sp.triu(sp.block_array([[on_states, cross], [None, on_inputs]]))
        following = sp.eye_array(on_states.shape[0]) - sp.kron(sp.eye_array(steps, k=-1), A)
        driving, inputs = -sp.kron(sp.eye_array(steps), B), sp.eye_array(on_inputs.shape[0])
        rules = sp.block_array([[following, driving], [None, inputs]])
        solver = self.osqp.OSQP()
        solver.setup(
            sp.csc_matrix(cost),
            np.zeros(cost.shape[0]),
            sp.csc_matrix(rules),
            low,
            high,
            # Each solve starts afresh, so a state's input does not depend on the past.
            warm_starting=False,
            adaptive_rho_interval=100,
            rho=_RHO,
            eps_abs=1e-4,
            eps_rel=1e-4,
            check_termination=10,
            verbose=False,
        )
        return solver


class ActiveSetPlanner:
    """An exact method that an unstable plant does not stop, but that is slow on a large one.

    With ``LᵀL = R + BᵀP B``, a plan costs ``x₀ᵀP x₀ + Σ_t ‖L (u_t − K x_t)‖²``. Each ``x_t`` is
    linear in the inputs, so this is least squares within bounds. Solving it as that, and not as a
    quadratic programme, avoids squaring the plant's growth.
    """

    def __init__(self, problem: PlanningProblem) -> None:
        self.problem = problem
        A, B, steps = problem.A, problem.B, problem.steps
        root = scipy.linalg.cholesky(problem.R + B.T @ problem.P @ B)
        on_start = [root @ problem.K]  # L K Aᵗ
        self.matrix = np.kron(np.eye(steps), root)
        for age in range(1, steps):
            self.matrix -= np.kron(np.eye(steps, k=-age), on_start[-1] @ B)
            on_start.append(on_start[-1] @ A)
        self.on_start = np.vstack(on_start)

    def first_input(self, x: np.ndarray) -> np.ndarray | None:
        """``None`` if the method ran out of iterations."""
        low, high = np.tile(self.problem.bounds, self.problem.steps)
        found = lsq_linear(
            self.matrix, self.on_start @ x, (low, high), "bvls", tol=1e-15, max_iter=10 * len(low)
        )
        return np.array(found.x[: len(self.problem.R)]) if found.success else None
