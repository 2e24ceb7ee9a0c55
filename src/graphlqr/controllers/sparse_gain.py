"""The best linear controller within a neighbourhood, static or with some memory at each node."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveInt
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from graphlqr.controllers.base import Controller, Timing, designed
from graphlqr.controllers.local_linear import LocalLinear
from graphlqr.design.duties import Duties
from graphlqr.design.entry_rules import Amount, Entry, Fixed, Price, Rules, Share
from graphlqr.design.expected_cost import ExpectedCost
from graphlqr.design.local_lqr import LOOKAHEAD, affordable_lookahead, local_gains
from graphlqr.design.local_start import local_start
from graphlqr.design.long_run_gain import cost_of
from graphlqr.design.memory_starts import cut_observer, low_pass
from graphlqr.design.node_design import Budget, Pattern, Variants, best_at_each_node
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.numerics.linalg import require_dense_size, spectral_radius
from graphlqr.numerics.structured import UNFINISHED
from graphlqr.systems.augmented import augmented, with_noise_states
from graphlqr.systems.marginal import without_marginal_modes
from graphlqr.systems.riccati import (
    finite_horizon_gains,
    long_run_optimum,
    require_riccati_size,
)
from graphlqr.systems.routes import Routes, routes
from graphlqr.systems.standard import Frame
from graphlqr.systems.system import System
from graphlqr.systems.timescale import PAPER_HORIZON
from graphlqr.systems.wires import pair_wires
from graphlqr.thresholds import DENSE_COPY_LIMIT, EXACT_DESIGN_LIMIT, RICCATI_LIMIT

# Over the horizon alone, a slowly growing mode is cheap. A small share of the cost over a far
# longer one rules it out, and barely moves a gain that is stable anyway.
_LONG_HORIZON, _LONG_SHARE = 1025, 0.01

_ITERATIONS = 150
_SPARE_ITERATIONS, _SPARE_WORK = 5000, 2e9
"""The most further iterations of a descent that has not converged, and of those times states³."""

FROM_A_DESIGN = {
    "learning_rate": 0.05,
    "max_epochs": 60,
    "schedule": "cosine",
    "loss": "log",
    "gradient_clip_val": 20.0,
    "fresh": True,
}
"""The recipe for refining an exact design by rollouts."""


def _fits_exact_design(system: System, hops: int) -> bool:
    """Whether the plant is small, and stays within dense methods with what is on its way."""
    if system.order > EXACT_DESIGN_LIMIT:
        return False
    if not system.has_delays:
        return True
    wires = pair_wires(system, system.signals(), 0, routes(system, hops))
    return with_noise_states(system).order + len(wires.owners) <= RICCATI_LIMIT


class SparseGain(LocalLinear):
    """Every entry of the gain is free. The problem is not convex, so the optimum is a local one.

    ``exact`` runs L-BFGS on the expected cost, from the better of the truncated LQR gain and zero:
    with ``long_run`` the cost of an unending run, and otherwise that over the horizon.
    ``rollouts`` trains like any other controller, and needs no dense matrix.

    With ``memory``, a node keeps so many numbers, and its neighbours hear those too. With a
    budget of ``entries`` or ``links`` the design chooses them, and only pairs in use are kept.
    ``damping`` is the least damping ratio that the loop may have; the design gives up cost for it.
    ``under_limit`` goes on from the exact design by rollouts, which feel the actuator limit
    and the true plant.
    """

    recipe: ClassVar[Mapping[str, Any]] = {"schedule": "cosine", "loss": "log"}
    frozen: Tensor | None
    """The entries that training must leave as they are."""

    def __init__(
        self,
        system: System,
        hops: NonNegativeInt = 3,
        method: Literal["auto", "exact", "rollouts"] = "auto",
        iterations: PositiveInt | None = None,
        long_run: bool | None = None,
        memory: NonNegativeInt = 0,
        damping: Annotated[float, Field(ge=0, lt=1)] = 0.0,
        entries: NonNegativeInt | Share | None = None,
        links: Amount | Share | None = None,
        prices: Sequence[Price] = (),
        forbid: Sequence[Entry] = (),
        fix: Sequence[Fixed] = (),
        under_limit: bool | None = None,
    ) -> None:
        self.memory_size, self.budget = memory, Budget(links, entries)
        self.rules, self.damping = Rules(prices, forbid, fix), damping
        self.chooses = self.budget != Budget() or any(self.rules)
        self.pattern: Pattern | None = None
        self.duties: Duties | None = None
        self.lookahead = LOOKAHEAD
        if prices and links is None:
            raise GraphlqrError("controller.prices needs a budget, controller.links")
        self.plant, self.ways = system, routes(system, hops) if self.chooses else None
        super().__init__(system, hops)
        must_be_exact = bool(memory or damping or self.chooses)
        self.long_run = bool(long_run or must_be_exact or system.C is not None or system.has_delays)
        fits = _fits_exact_design(system, hops) and (
            self.long_run or system.initial_samples is None
        )
        self.exact = method == "exact" or (method == "auto" and (fits or must_be_exact))
        self.iterations, self.may_go_on = iterations or _ITERATIONS, iterations is None
        if must_be_exact and not self.exact:
            keys = {"memory": memory, "damping": damping, "entries, links, forbid or fix": True}
            key = next(name for name, is_set in keys.items() if is_set)
            raise GraphlqrError(f"controller.{key} needs controller.method=exact")
        if damping and under_limit:
            raise GraphlqrError("controller.under_limit would not keep controller.damping")
        if self.chooses:
            advice = "Choose links on a reduced model."
            require_dense_size(system.order, "choosing entries or links", advice, DENSE_COPY_LIMIT)
        if memory:
            advice = "Lower controller.memory, or use controller=grnn."
            require_dense_size(
                system.order + system.nodes * memory, "controller.memory", advice, 2000
            )
        if self.exact:
            require_riccati_size(system, "controller.method=exact")
        self.trains_pointwise = bool(under_limit and self.exact)
        self.blocks = designed().requires_grad_(not self.exact or self.trains_pointwise)
        self.register_buffer("frozen", None, persistent=False)
        if self.trains_pointwise:
            shape = (self.pairs.shape[1], self.inputs + memory, self.states + memory)
            self.blocks.data = self.blocks.new_zeros(shape)

    def weights(self) -> dict[str, np.ndarray]:
        weights = super().weights()
        if not self.chooses:
            return weights
        used = weights["blocks"].any(axis=(1, 2)) | np.equal(*weights["pairs"])
        return {"pairs": weights["pairs"][:, used], "blocks": weights["blocks"][used]}

    def load_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        self.blocks.data = self.blocks.new_zeros(0)
        super().load_weights(weights)

    def follow(self, other: Controller) -> None:
        """With all its pairs, used or not, and the entries that training must leave."""
        assert isinstance(other, SparseGain)
        self.load_weights(LocalLinear.weights(other))
        self.frozen = other.frozen

    def take_frame(self, frame: Frame) -> None:
        if self.ways is not None:
            self.pattern = self.rules.pattern(self.plant, self.ways, self.memory_size, frame)

    def take_duties(self, duties: Duties) -> bool:
        if not self.exact:
            return False
        self.duties, self.long_run = duties, True
        return True

    def _count_links(self) -> None:
        super()._count_links()
        if (ways := self.ways) is not None:
            relayed = ways.needed_for(self.pairs.numpy(force=True)) & (ways.hops > 0)
            self.messages = int(relayed.sum()) * self.message_size

    def gains(self) -> Tensor:
        if self.frozen is None:
            return self.blocks
        return torch.where(self.frozen, self.blocks.detach(), self.blocks)

    @classmethod
    def recipe_for(cls, options: Mapping[str, Any], system: System) -> Mapping[str, Any]:
        return FROM_A_DESIGN if options.get("under_limit") else cls.recipe

    @classmethod
    def open_options(
        cls, options: Mapping[str, Any], system: System, timing: Timing
    ) -> tuple[dict[str, Any], str | None]:
        fits = options.get("method") != "rollouts" and _fits_exact_design(
            system, options.get("hops", 3)
        )
        wanted = (fits or options.get("method") == "exact") and not options.get("damping")
        return {
            "long_run": timing.long_run or bool(timing.true_plant),
            "under_limit": wanted and (system.bounds is not None or bool(timing.true_plant)),
        }, None

    def parameter_count(self) -> int:
        if self.chooses:
            return int(self.blocks.count_nonzero())
        return self.entry_count(self.layout.u, self.memory_size)

    @property
    def message_size(self) -> int:
        return self.states + self.memory_size

    def warm_start(self, system: System) -> bool:
        if self.exact:
            return True
        if system.C is not None or system.has_delays:
            return self._start_locally(system)
        if not system.fits_dense:
            local = local_gains(system, self.hops, self.lookahead, False).mean(1)
            self.blocks.data = torch.from_numpy(local)
            return False
        if (optimum := long_run_optimum(system)) is None:
            return False
        gain = self.cut(system, optimum.K)
        if not math.isfinite(cost_of(system, gain)):
            return self._start_locally(system)
        self.blocks.data = self.as_blocks(gain)
        return True

    def _start_locally(self, system: System) -> bool:
        ways = routes(system, self.hops)
        start = local_start(system, pair_wires(system, self.layout, 0, ways), per_node=True)
        if start is not None:
            padded = start.gain.reshape(-1, self.states, self.inputs).mT
            self.blocks.data = torch.tensor(padded[ways.padded_places()[0]])
        return start is not None

    def design(self, system: System, horizon: int) -> None:
        zero = torch.zeros(self.pairs.shape[1], self.inputs, self.states, dtype=torch.float64)
        if not self.exact:
            self.blocks.data = zero
            if self.long_run and horizon > PAPER_HORIZON:
                self.lookahead = affordable_lookahead(system, horizon)
            return
        if self.long_run:
            blocks = self._endless_blocks(system, horizon)
            if self.chooses:
                fixed = np.zeros(1) if self.pattern is None else self.pattern.values
                self.frozen = (blocks == 0) | torch.from_numpy(fixed != 0)
            self.blocks.data = blocks
            return
        cost = ExpectedCost(without_marginal_modes(system))

        def is_stable(blocks: Tensor) -> bool:
            return spectral_radius((cost.A + cost.B @ self.as_matrix(blocks)).numpy()) < 1

        truncated = self.as_blocks(finite_horizon_gains(system, horizon)[0])
        blocks = min(truncated, zero, key=lambda b: float(cost(self.as_matrix(b), horizon)))
        # An unstable gain would overflow on the long horizon, so that is approached in steps.
        long = horizon
        while not is_stable(blocks) and long < _LONG_HORIZON:
            blocks, long = self._descend(cost, blocks, horizon, long)[0], 4 * long
        long, spare = max(_LONG_HORIZON, horizon), self._spare_iterations(system.order)
        self.blocks.data, unfinished = self._descend(cost, blocks, horizon, long, spare)
        self._note_if_unfinished(unfinished)

    def _endless_blocks(self, system: System, horizon: int) -> Tensor:
        """One static gain on the plant with its memory and delays as further states."""
        ways, memory = routes(system, self.hops), self.memory_size
        wires = pair_wires(system, self.layout, memory, ways)
        plant = augmented(system, wires)
        places, most = ways.padded_places()
        require_riccati_size(plant, "sparse_gain, with its memory and the messages on their way,")
        height, width = self.inputs + memory, self.states + memory
        writes = np.flatnonzero(np.arange(wires.outputs) % height >= self.inputs)

        def by_output(blocks: np.ndarray) -> np.ndarray:
            padded = np.zeros((self.nodes * most, height, width), blocks.dtype)
            padded[places] = blocks
            return (
                padded.reshape(self.nodes, most, height, width)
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
        pattern, iterations = None, self.iterations * (4 if memory else 1)
        if self.chooses:
            own = self.pattern or self.rules.pattern(system, ways, memory, None)
            free, values, stays, link = map(by_output, own[:4])
            pattern = Pattern(free, values, stays, link, own.prices)
        found = best_at_each_node(
            plant,
            outputs,
            starts,
            iterations,
            pattern,
            self.budget,
            self.damping,
            self._spare_iterations(plant.order),
            None if self.duties is None else self._variants(self.duties, ways),
        )
        if found is None:
            damped, advice = "", "raise either, or add links"
            if self.damping:
                damped = f" with a damping ratio of {self.damping:g}"
                advice += ", or lower controller.damping or R"
            raise NoSolution(
                f"no gain within {self.hops} hops and with controller.memory={memory} was found "
                f"that makes the loop stable{damped}; {advice}"
            )
        self._note_if_unfinished(found.unfinished)
        padded = found.weights.reshape(self.nodes, height, most, width).swapaxes(1, 2)
        return torch.tensor(padded.reshape(-1, height, width)[places])

    def _variants(self, duties: Duties, ways: Routes) -> Variants:
        """Where a link is lost, signals take other ways, or do not arrive."""
        (places, most), width = ways.padded_places(), self.states + self.memory_size
        plants, signals = [], []
        for model in duties.models[1:]:
            own = routes(model, self.hops)
            plants.append(augmented(model, pair_wires(model, self.layout, self.memory_size, own)))
            (own_places, own_most), found = (
                own.padded_places(),
                own.find(ways.listener, ways.source),
            )
            slots = np.full(self.nodes * most, -1)
            slots[places] = np.where(found >= 0, own_places[found] % own_most, -1)
            entries = np.where(slots[:, None] >= 0, slots[:, None] * width + np.arange(width), -1)
            signals.append(entries.reshape(self.nodes, -1))
        return Variants(duties, plants, signals)

    def _spare_iterations(self, order: int) -> int:
        return int(min(_SPARE_ITERATIONS, _SPARE_WORK // order**3)) if self.may_go_on else 0

    def _note_if_unfinished(self, share: float) -> None:
        if share > UNFINISHED:
            self.design_note = (
                "the design stopped before it converged, with its cost still falling by "
                f"{share:.1%} in 25 iterations; raise controller.iterations"
            )

    def _descend(
        self, cost: ExpectedCost, start: Tensor, horizon: int, long: int, spare: int = 0
    ) -> tuple[Tensor, float]:
        """The gain, and the share by which its last 25 iterations lowered the cost, if cut off."""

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

        log_costs: list[float] = []

        def recent_fall() -> float:
            return 1 - math.exp(log_costs[-1] - log_costs[-26:][0])

        def watch(intermediate_result: OptimizeResult) -> None:
            log_costs.append(intermediate_result.fun)
            if len(log_costs) >= self.iterations and recent_fall() <= UNFINISHED:
                raise StopIteration

        most, first = self.iterations + spare, start.numpy().ravel() / unit
        options = {"maxiter": most, "ftol": 1e-8, "gtol": 1e-8}
        with torch.enable_grad():
            found = minimize(
                scaled, first, jac=True, method="L-BFGS-B", callback=watch, options=options
            )
        unfinished = recent_fall() if len(log_costs) >= most else 0.0
        return torch.from_numpy(found.x * unit).reshape(start.shape), unfinished
