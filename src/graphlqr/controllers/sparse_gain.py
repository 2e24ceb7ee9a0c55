"""The best linear controller within a neighbourhood, static or with some memory at each node."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from scipy.optimize import minimize
from torch import Tensor

from graphlqr.controllers.base import Timing, designed
from graphlqr.controllers.expected_cost import ExpectedCost
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.controllers.long_run_gain import EXACT_LIMIT, best_at_each_node, cost_of
from graphlqr.controllers.memory_starts import cut_observer, low_pass
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.numerics.linalg import require_dense_size, spectral_radius
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.riccati import (
    finite_horizon_gains,
    fits_dense,
    long_run_optimum,
    require_riccati_size,
)
from graphlqr.systems.routes import routes
from graphlqr.systems.system import System
from graphlqr.systems.wires import augmented, pair_wires, seats

# Over the horizon alone, a slowly growing mode is cheap. A small share of the cost over a far
# longer one rules it out, and barely moves a gain that is stable anyway.
_LONG_HORIZON, _LONG_SHARE = 1025, 0.01


class SparseGain(LocalLinear):
    """Every entry of the gain is free. The problem is not convex, so the optimum is a local one.

    ``exact`` runs L-BFGS on the expected cost, from the better of the truncated LQR gain and zero:
    with ``long_run`` the cost of an unending run, and otherwise that over the horizon.
    ``rollouts`` trains like any other controller, and needs no dense matrix.

    With ``memory``, a node keeps so many numbers, and its neighbours hear those too.
    ``damping`` is the least damping ratio that the loop may have; the design gives up cost for it.
    """

    recipe: ClassVar[Mapping[str, Any]] = {"schedule": "cosine", "loss": "log"}

    def __init__(
        self,
        system: System,
        hops: NonNegativeInt = 3,
        method: Literal["auto", "exact", "rollouts"] = "auto",
        iterations: PositiveInt = 150,
        long_run: bool | None = None,
        memory: NonNegativeInt = 0,
        damping: Annotated[float, Field(ge=0, lt=1)] = 0.0,
    ) -> None:
        self.memory_size, self.damping = memory, damping
        super().__init__(system, hops)
        installed = (system.C, system.link_delays, system.actuator_delay)
        self.long_run = bool(
            long_run or memory or damping or any(part is not None for part in installed)
        )
        fits = system.order <= EXACT_LIMIT and (self.long_run or system.initial_samples is None)
        self.exact = method == "exact" or (method == "auto" and (fits or memory + damping > 0))
        self.iterations = iterations
        if memory and not self.exact:
            raise GraphlqrError("controller.memory needs controller.method=exact")
        if damping and not self.exact:
            raise GraphlqrError("controller.damping needs controller.method=exact")
        if memory:
            advice = "Lower controller.memory, or use controller=grnn."
            require_dense_size(
                system.order + system.nodes * memory, "controller.memory", advice, 2000
            )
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
        return self.entry_count(self.layout.u, self.memory_size)

    @property
    def message_size(self) -> int:
        return self.states + self.memory_size

    def warm_start(self, system: System) -> bool:
        is_direct = (
            system.C is None and system.link_delays is None and system.actuator_delay is None
        )
        if not (is_direct and fits_dense(system)) or (optimum := long_run_optimum(system)) is None:
            return False
        gain = self.cut(system, optimum.K)
        if is_stable := math.isfinite(cost_of(system, gain)):
            self.blocks.data = self.as_blocks(gain)
        return is_stable

    def design(self, system: System, horizon: int) -> None:
        zero = torch.zeros(self.pairs.shape[1], self.inputs, self.states, dtype=torch.float64)
        if not self.exact:
            self.blocks.data = zero
            return
        if self.long_run:
            self.blocks.data = self._endless_blocks(system, horizon)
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

    def _endless_blocks(self, system: System, horizon: int) -> Tensor:
        """One static gain on the plant with its memory and delays as further states."""
        ways, memory = routes(system, self.hops), self.memory_size
        wires = pair_wires(system, self.layout, memory, ways)
        plant, (places, most) = augmented(system, wires), seats(ways)
        require_riccati_size(plant, "sparse_gain, with its memory and the messages on their way,")
        height, width = self.inputs + memory, self.states + memory
        writes = np.flatnonzero(np.arange(wires.outputs) % height >= self.inputs)

        def by_output(blocks: np.ndarray) -> np.ndarray:
            seated = np.zeros((self.nodes * most, height, width))
            seated[places] = blocks
            return (
                seated.reshape(self.nodes, most, height, width)
                .swapaxes(1, 2)
                .reshape(wires.outputs, -1)
            )

        guesses = []
        if memory:
            guesses = [
                low_pass(system, ways, memory, max(5, horizon / 10)),
                cut_observer(system, ways, memory),
            ]
        starts = [by_output(blocks) for blocks in guesses if blocks is not None]
        outputs = np.sort(np.concatenate([wires.commands, writes]))
        iterations = self.iterations * (4 if memory else 1)
        weights = best_at_each_node(plant, outputs, starts, iterations, self.damping)
        if weights is None:
            damped = f" with a damping ratio of {self.damping:g}" * bool(self.damping)
            raise NoSolution(
                f"no gain within {self.hops} hops and with controller.memory={memory} was found "
                f"that makes the loop stable{damped}; raise either, or add links"
                + ", or lower controller.damping or R"
                * bool(self.damping)
            )
        seated = weights.reshape(self.nodes, height, most, width).swapaxes(1, 2)
        return torch.tensor(seated.reshape(-1, height, width)[places])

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
