"""The best static gain within a neighbourhood."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import NonNegativeInt, PositiveInt
from scipy.optimize import minimize
from torch import Tensor

from graphlqr.controllers.base import Timing, designed
from graphlqr.controllers.expected_cost import ExpectedCost
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.long_run_gain import EXACT_LIMIT, best_weights, cost_of
from graphlqr.errors import NoSolution
from graphlqr.numerics.linalg import spectral_radius
from graphlqr.numerics.structured import gain_of
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.riccati import (
    finite_horizon_gains,
    fits_dense,
    long_run_optimum,
    require_riccati_size,
)
from graphlqr.systems.system import System

# Over the horizon alone, a slowly growing mode is cheap. A small share of the cost over a far
# longer one rules it out, and barely moves a gain that is stable anyway.
_LONG_HORIZON, _LONG_SHARE = 1025, 0.01
_WORTH_AN_OFFSET = 1.05


class SparseGain(LocalLinear):
    """Every entry of the gain is free. The problem is not convex, so the optimum is a local one.

    ``exact`` runs L-BFGS on the expected cost, from the better of the truncated LQR gain and zero:
    with ``long_run`` the cost of an unending run, and otherwise that over the horizon.
    ``rollouts`` trains like any other controller, and needs no dense matrix.
    """

    recipe: ClassVar[Mapping[str, Any]] = {"schedule": "cosine", "loss": "log"}

    def __init__(
        self,
        system: System,
        hops: NonNegativeInt = 3,
        method: Literal["auto", "exact", "rollouts"] = "auto",
        iterations: PositiveInt = 150,
        long_run: bool | None = None,
    ) -> None:
        super().__init__(system, hops)
        fits = system.order <= EXACT_LIMIT and (bool(long_run) or system.initial_samples is None)
        self.long_run = long_run
        self.exact, self.iterations = method == "exact" or (method == "auto" and fits), iterations
        if self.exact:
            require_riccati_size(system, "controller.method=exact")
        self.blocks = designed().requires_grad_(not self.exact)

    def gains(self) -> Tensor:
        return self.blocks

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        return {"long_run": timing.long_run}, None

    def parameter_count(self) -> int:
        return self.entry_count(self.layout.u)

    def warm_start(self, system: System) -> bool:
        if not fits_dense(system) or (optimum := long_run_optimum(system)) is None:
            return False
        gain = self.cut(system, optimum.K)
        if is_stable := math.isfinite(cost_of(system, gain, blind=True)):
            self.blocks.data = self.as_blocks(gain)
        return is_stable

    def design(self, system: System, horizon: int) -> None:
        zero = torch.zeros(self.pairs.shape[1], self.inputs, self.states, dtype=torch.float64)
        if not self.exact:
            self.blocks.data = zero
            return
        if self.long_run:
            self.blocks.data = self.as_blocks(self._endless_gain(system))
            return
        cost = ExpectedCost(without_marginal_modes(system))

        def is_stable(blocks: Tensor) -> bool:
            return spectral_radius((cost.A + cost.B @ self.as_matrix(blocks)).numpy()) < 1

        truncated = self.as_blocks(finite_horizon_gains(system, horizon)[0])
        blocks = min(truncated, zero, key=lambda b: float(cost(self.as_matrix(b), horizon)))
        # An unstable gain would overflow on the long horizon, so that is approached in steps.
        long = horizon
        while not is_stable(blocks) and long < _LONG_HORIZON:
            blocks, long = self._descend(cost, blocks, horizon, long), 4 * long
        self.blocks.data = self._descend(cost, blocks, horizon, max(_LONG_HORIZON, horizon))

    def _endless_gain(self, system: System) -> np.ndarray:
        """A gain that ignores what costs nothing, such as a common angle, unless it is far worse.

        Its cost is then the same at any offset. No gain may weigh a mode that no input can move.
        """
        modes, found = marginal_modes(system), []
        options = [(modes.unseen, True, 1.0)]
        if modes.inert.shape != modes.unseen.shape:
            options.append((modes.inert, False, _WORTH_AN_OFFSET))
        for ignored, blind, handicap in options:
            rows = self.free_rows(system, ignored)
            if weights := best_weights(system, rows, None, self.iterations, blind):
                gain = gain_of(rows, weights, system.order)
                found.append((handicap * cost_of(system, gain, blind), gain))
        if not found:
            raise NoSolution(
                f"no static gain within {self.hops} hops was found that makes the loop stable; "
                "raise controller.hops, or add links"
            )
        return min(found, key=lambda pair: pair[0])[1]

    def _descend(self, cost: ExpectedCost, start: Tensor, horizon: int, long: int) -> Tensor:
        def objective(entries: np.ndarray) -> tuple[float, np.ndarray]:
            blocks = torch.tensor(entries).reshape(start.shape).requires_grad_()
            gain = self.as_matrix(blocks)
            value = (cost(gain, horizon) + _LONG_SHARE * cost(gain, long)).log()
            (gradient,) = torch.autograd.grad(value, blocks)
            if not (value.isfinite() and gradient.isfinite().all()):
                # Above any finite logarithm, so the line search steps back.
                return 2 * math.log(np.finfo(float).max), np.zeros_like(entries)
            return value.item(), gradient.numpy().ravel()

        # L-BFGS first tries a step of length 1, which in these units is a small change of gain.
        unit = 0.05

        def scaled(entries: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = objective(entries * unit)
            return value, gradient * unit

        options = {"maxiter": self.iterations, "ftol": 1e-8, "gtol": 1e-8}
        with torch.enable_grad():
            found = minimize(
                scaled, start.numpy().ravel() / unit, jac=True, method="L-BFGS-B", options=options
            )
        return torch.from_numpy(found.x * unit).reshape(start.shape)
