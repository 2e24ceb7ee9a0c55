"""Localized System Level Synthesis (Wang, Matni and Doyle 2019), with its robust form."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from torch import Tensor

from graphlqr.controllers.base import ANY_NODES, Timing, designed
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.errors import NoSolution
from graphlqr.laws.node_law import NodeLaw
from graphlqr.numerics.linalg import dense, require_dense_size, spectral_radius, square_root
from graphlqr.numerics.stage_cost import stage_costs
from graphlqr.systems.layout import Slots
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.riccati import dense_problem
from graphlqr.systems.system import System
from graphlqr.systems.timescale import PAPER_HORIZON

# Prices of the residual, relative to Q. The last is high enough to enforce the constraint.
_PRICES = (1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e5, 1e16)
_FEASIBLE = 1e-7
_LENGTH = 10
_AUTO_LOOP = 1000
"""The most states × length that ``horizon=auto`` chooses, so that the loop is proved in seconds."""


class SLS(LocalLinear):
    """Designs the responses ``Φx[k], Φu[k]``, ``k < length``, to a disturbance at each node.

    They are zero beyond ``hops``, with ``Φx[0] = I`` and a residual
    ``Δ[k] = Φx[k+1] − A Φx[k] − B Φu[k]``. The controller estimates the disturbances,
    ``w(t) = x(t) − Σ_{k≥1} Φx[k] w(t−k)``, and applies ``u(t) = Σ_k Φu[k] w(t−k)``.

    ``exact`` demands ``Δ = 0``. ``robust`` puts a price on ``‖Δ‖²`` instead; the loop is then
    stable exactly if ``(I + Δ)⁻¹`` is, and of the prices that give that it keeps the cheapest loop.
    """

    supports = ANY_NODES

    def __init__(
        self,
        system: System,
        hops: NonNegativeInt = 3,
        length: PositiveInt | None = None,
        form: Literal["robust", "exact"] = "robust",
    ) -> None:
        length = length or _LENGTH
        advice = "Lower controller.length, or use controller=model_aware."
        require_dense_size(
            system.order, f"controller=sls of length {length}", advice, 4000 // length
        )
        super().__init__(system, hops)
        self.length, self.form = length, form
        self.memory_size = (length - 1) * self.states
        self.state_response, self.input_response = designed(), designed()

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        wanted = timing.steps // 2 if timing.long_run and timing.steps > PAPER_HORIZON else _LENGTH
        length = max(_LENGTH, min(wanted, _AUTO_LOOP // (system.nodes * system.states)))
        if length == wanted or options.get("length"):
            return {"length": length}, None
        return {"length": length}, (
            f"controller=sls would need responses of about {wanted} steps on this plant, but its "
            f"size allows controller.length={length}, which may cost far more. Sample more slowly, "
            "or use controller=sparse_gain"
        )

    def parameter_count(self) -> int:
        of_x, of_u = map(self.entry_count, (self.layout.x, self.layout.u))
        return (self.length - 1) * of_x + self.length * of_u

    def structure(self) -> NodeLaw:
        predictor, relay = self.relay(self.state_response), self.relay(self.input_response)
        return NodeLaw(relay=relay, predictor=predictor, memory=self.memory_size)

    def design(self, system: System, horizon: int) -> None:
        A, B, Q, R = dense_problem(without_marginal_modes(system), "controller=sls")
        N = np.zeros(B.shape) if system.cross_weight is None else dense(system.cross_weight)
        problem = (A, B, Q, R, N)
        prices = np.array(_PRICES[-1:] if self.form == "exact" else _PRICES)
        of_x, of_u = self._responses(problem, prices * (np.abs(Q).max() or 1.0))
        residuals = of_x[:, 1:] - A @ of_x[:, :-1] - B @ of_u
        where = f"within {self.hops} hops and {self.length} steps"
        if self.form == "exact" and np.abs(residuals).max() > _FEASIBLE:
            raise NoSolution(
                f"SLS cannot confine a disturbance {where}; raise controller.hops or "
                "controller.length, or use controller.form=robust"
            )
        costs = [_cost(problem, *each, horizon) for each in zip(of_u, residuals, strict=True)]
        for best in np.argsort(costs):
            companion = np.eye(system.order * self.length, k=-system.order)
            companion[: system.order] = -np.hstack(residuals[best])
            if spectral_radius(companion) < 1:
                self.state_response.data = self._joined(of_x[best, :-1], self.layout.x)[
                    ..., self.states :
                ]
                self.input_response.data = self._joined(of_u[best], self.layout.u)
                return
        raise NoSolution(f"no robust SLS response {where} gives a stable loop")

    def _joined(self, response: np.ndarray, rows: Slots) -> Tensor:
        return torch.cat([self.as_blocks(matrix, rows) for matrix in response], dim=-1)

    def _responses(
        self, problem: tuple[np.ndarray, ...], prices: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """``Φx`` (prices, length + 1, NF, NF) and ``Φu``; each node's columns are one problem."""
        A, B, Q, R, N = problem
        of_x = np.zeros((len(prices), self.length + 1, *A.shape))
        of_u = np.zeros((len(prices), self.length, *B.T.shape))
        listeners, speakers = self.pairs.numpy()
        for node in range(self.nodes):
            near = listeners[speakers == node]
            own, xs, us = self.layout.x.of(node), self.layout.x.of(near), self.layout.u.of(near)
            if not len(own):
                continue
            mismatch = np.hstack([np.eye(len(A))[:, xs], -B[:, us], -A[:, xs]])
            root = _stage_root(Q[np.ix_(xs, xs)], R[np.ix_(us, us)], N[np.ix_(xs, us)])
            x = np.eye(len(A))[np.ix_(xs, own)][None]
            for k, policy in enumerate(_policies(mismatch, root, prices, self.length)):
                of_x[:, k, xs[:, None], own] = x
                chosen = policy @ x
                x, of_u[:, k, us[:, None], own] = np.split(
                    chosen, [chosen.shape[1] - len(us)], axis=1
                )
        return of_x, of_u


def _stage_root(Q: np.ndarray, R: np.ndarray, N: np.ndarray) -> np.ndarray:
    """``M`` with ``‖M [u; x]‖² = ‖R^½ u + R^-½ Nᵀx‖² + xᵀ(Q − N R⁻¹Nᵀ) x``, the stage cost."""
    of_inputs = square_root(R)
    cross = np.linalg.solve(of_inputs, N.T)
    return np.block([[of_inputs, cross], [np.zeros(N.shape), square_root(Q - cross.T @ cross)]])


def _policies(
    mismatch: np.ndarray, root: np.ndarray, prices: np.ndarray, length: int
) -> list[np.ndarray]:
    """For each step, the map from a response ``x`` to the best ``[x⁺; u]``; at the last, to ``u``.

    This is dynamic programming on square roots, by QR, which stays accurate at a price of 1e16.
    The columns of ``mismatch`` are ``[x⁺, u, x]``.
    """
    states = mismatch.shape[1] - len(root)
    inputs = len(root) - states
    priced = np.sqrt(prices)[:, None, None] * np.linalg.qr(mismatch, mode="r")
    stage = np.pad(root, ((0, 0), (states, 0)))
    fixed = np.concatenate([priced, np.broadcast_to(stage, (len(prices), *stage.shape))], axis=1)
    policies, rows, free = [], fixed[..., states:], inputs
    for _ in range(length):
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        policies.append(-np.linalg.solve(triangle[:, :free, :free], triangle[:, :free, free:]))
        to_go = np.pad(triangle[:, free:, free:], ((0, 0), (0, 0), (0, inputs + states)))
        rows, free = np.concatenate([fixed, to_go], axis=1), states + inputs
    return policies[::-1]


def _cost(
    problem: tuple[np.ndarray, ...], of_u: np.ndarray, residual: np.ndarray, horizon: int
) -> float:
    """The true loop's cost, summed over unit initial states."""
    A, B, Q, R, N = problem
    x, to_input, to_estimate = np.eye(len(A)), np.hstack([*of_u]), -np.hstack([*residual])
    estimates, cost = np.eye(to_input.shape[1], len(A)), 0.0
    with np.errstate(all="ignore"):
        for _ in range(horizon - 1):
            u = to_input @ estimates
            cost += stage_costs(Q, R, N, x.T, u.T).sum()
            x = A @ x + B @ u
            estimates = np.vstack([to_estimate @ estimates, estimates[: -len(A)]])
        return float(cost + (x * (Q @ x)).sum())
