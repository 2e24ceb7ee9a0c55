"""What a node does on a dead link or sensor, and whether the loop is then stable.

A node that has lost a link switches to a local gain, ``u_i = K_i y_i``: the ``sparse_gain`` of no
hops, for the plant without integrators. It goes on sending, with zeros for what it has lost. One
with a dead sensor gives its safe output and falls silent. Either way, the sums that watch its
inputs stop.

Each such failure leaves another loop. Its linearisation ``M`` is proved stable by some ``P ≻ 0``
with ``P − MᵀP M ≻ 0``. For a smooth loop that proves stability near the operating point (Lyapunov's
indirect method), and for a linear one from everywhere.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from graphlqr.config import FailsafeConfig
from graphlqr.controllers.base import Controller
from graphlqr.controllers.installed import installed
from graphlqr.controllers.integrating import Integrating
from graphlqr.controllers.scaled import core_of
from graphlqr.controllers.sparse_gain import SparseGain
from graphlqr.controllers.structured import StructuredController
from graphlqr.controllers.wrapper import innermost
from graphlqr.errors import GraphlqrError, NoSolution
from graphlqr.laws.node_law import NodeLaw
from graphlqr.laws.passing import Links
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.jacobians import jacobian, keeps_origin, loop_order
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.lyapunov import is_proved_stable
from graphlqr.numerics.operator import Operator, matrix_of
from graphlqr.plants.equations import is_smooth_at_rest
from graphlqr.systems.augmented import augmented
from graphlqr.systems.flags import Link
from graphlqr.systems.integrators import with_integrators
from graphlqr.systems.marginal import marginal_modes, without_marginal_modes
from graphlqr.systems.routes import routes
from graphlqr.systems.settings import one_for_each
from graphlqr.systems.system import System
from graphlqr.systems.timescale import PAPER_HORIZON
from graphlqr.systems.wires import direct_wires
from graphlqr.thresholds import EXACT_DESIGN_LIMIT, FAILURES_LIMIT, MULTIPLIER_SEARCH_LIMIT
from graphlqr.wording import counted


class Failure(NamedTuple):
    kind: str
    name: str
    dead: frozenset[Link]
    blind: int | None = None
    """The node whose sensor is dead."""


class Fallback:
    """``hears`` has an entry for each link that carries anything."""

    def __init__(
        self,
        controller: Controller,
        system: System,
        law: NodeLaw,
        hears: sp.csr_array,
        options: FailsafeConfig,
    ) -> None:
        self.controller, self.system, self.law, self.options = controller, system, law, options
        self.core, self.safe = core_of(controller, system), _safe_output(system, options)
        self.valid = _valid_ranges(system, options)
        self.links = sorted(zip(*(ends.tolist() for ends in hears.tocoo().coords), strict=True))
        if not controller.hops:
            self.links = []
        self.gain = None
        """In standard form."""
        if self.links and options.fallback == "local":
            self.gain = _local_gain(self.core.system)

    def at(self, node: int) -> dict[str, Any]:
        """A node's share, as its file has it."""
        span = self.system.span if self.system.span not in (None, math.inf) else None
        fade = self.options.fade or (span or PAPER_HORIZON) / 4
        found = {
            "timeout": self.options.timeout,
            "fallback": self.options.fallback,
            "fade": math.exp(-1 / fade),
            "safe_output": self.safe[self.controller.layout.u.of(node)],
        }
        if np.isfinite(self.valid).any():
            # JSON has no infinity, so an open end is null.
            own = self.valid[:, self.controller.layout.x.of(node)]
            found["valid"] = np.where(np.isfinite(own), own.astype(object), np.array(None))
        if self.gain is not None:
            layout = self.core.controller.layout
            found["local_gain"] = self.gain[np.ix_(layout.u.of(node), layout.x.of(node))]
        return found

    @cached_property
    def note(self) -> str:
        """What it does and what is proved, in sentences."""
        on_link = "runs its law without that link, since no local gain is to be had"
        if self.options.fallback == "safe":
            on_link = "gives its safe output"
        elif self.gain is not None:
            on_link = "switches to a local gain"
        does = f"After {counted(self.options.timeout, 'step')}, a node with a dead "
        if self.links:
            does += f"link {on_link}, and one with a dead "
        return f"{does}sensor gives its safe output. {self._verdict()}"

    def _verdict(self) -> str:
        if reason := self._obstacle():
            return f"Nothing is proved of that, since {reason}"
        failures = list(self.failures())
        untried = ""
        if len(failures) > FAILURES_LIMIT:
            failures, untried = failures[:1], ". Single failures are too many to try"
        proved, unproved = [], []
        for kind in dict.fromkeys(failure.kind for failure in failures):
            own = [failure for failure in failures if failure.kind == kind]
            missed = [each.name for each in own if not is_proved_stable(self.loop_matrix(each))]
            if not missed:
                proved.append(kind)
            elif len(missed) == len(own):
                unproved.append(kind)
            else:
                unproved.append(f"{kind} (in {len(missed)} of {len(own)} cases, as {missed[0]})")
        sentences = []
        if proved:
            sentences.append(
                f"The loop is then proved stable {self._scope}, with {_listed(proved)}"
            )
        if unproved:
            sentences.append(f"Not proved: with {_listed(unproved)}")
        return ". ".join(sentences) + untried

    @property
    def _is_linear(self) -> bool:
        limits = (self.system.equations, self.system.bounds, self.system.rate_limit)
        return self.law.is_linear and all(each is None for each in limits)

    @property
    def _scope(self) -> str:
        scope = "near the operating point"
        if self._is_linear:
            scope = "from every start of the linear model"
        if marginal_modes(self.core.system).conserved.size:
            scope += " while each conserved sum is zero"
        return scope

    def _obstacle(self) -> str | None:
        system, order = self.system, loop_order(self.core.controller)
        if max(system.order, order) > MULTIPLIER_SEARCH_LIMIT or system.circuit is not None:
            return "the loop is too large"
        if system.bounds is not None and not system.bounds.all():
            return "the operating point lies on an actuator's limit"
        if not is_smooth_at_rest(system):
            return "the plant has no derivative at the operating point"
        loop = ClosedLoop(self.controller, system).linearised()
        if not (loop.is_smooth and keeps_origin(self.core.controller)):
            return "the law is not smooth at the operating point, or does not hold it"
        return None

    def failures(self) -> Iterator[Failure]:
        names, links = self.system.node_names(), frozenset(self.links)
        if links:
            yield Failure("every link dead", "", links)
        for i, j in self.links:
            yield Failure("one link dead one way", f"{names[j]} to {names[i]}", frozenset({(i, j)}))
            if i < j and (j, i) in links:
                both = frozenset({(i, j), (j, i)})
                yield Failure("one link dead both ways", f"{names[i]} and {names[j]}", both)
        # Any other safe output would move the loop away from the operating point.
        if (self.safe == self.system.rest.u).all() or self._is_linear:
            for node in np.unique(self.system.output_owners).tolist():
                silent = frozenset(link for link in links if link[1] == node)
                yield Failure("one node's sensors dead", f"at {names[node]}", silent, node)

    def loop_matrix(self, failure: Failure) -> np.ndarray:
        """Near the operating point, on the plant's state, the sums that still run, and the memory.

        It is NaN where the loop does not rest at that point.
        """
        scaled, plant = self.core.system, self._plant
        deaf = [listener for listener, _ in failure.dead]
        is_deaf, is_blind = np.isin(scaled.input_owners, deaf), scaled.input_owners == failure.blind
        is_safe = is_blind | (is_deaf & (self.options.fallback == "safe"))
        is_local = is_deaf & ~is_safe & (self.gain is not None)
        is_moved = self.core.frame.u.inward(self.safe - self.system.rest.u) != 0
        if (is_safe & is_moved).any() and not self._is_linear:
            return np.full((1, 1), np.nan)
        summing = self._running_sums(failure, is_deaf | is_blind)
        (inputs, outputs), sums = (len(is_deaf), scaled.outputs), len(summing)

        # [v; m⁺] = step · [y; q; m]
        step = np.zeros((inputs, outputs + sums))
        if not (is_safe | is_local).all():
            law = self._with_dead_links(failure.dead)
            step = jacobian(law) * (1 if keeps_origin(law) else np.nan)
        step[:inputs][is_safe | is_local] = 0
        if self.gain is not None:
            step[:inputs][is_local, :outputs] = self.gain[is_local]
        is_running = summing.any(axis=1)
        count = plant.order + int(is_running.sum()) + len(step) - inputs
        x, q, memory = np.vsplit(np.eye(count), plant.order + np.array([0, is_running.sum()]))
        y = dense(plant.C) @ x
        signals = np.vstack([y, np.eye(sums)[:, is_running] @ q, memory])
        v, next_memory = np.vsplit(step @ signals, [inputs])
        following = dense(plant.A) @ x + dense(plant.B) @ v
        return np.vstack([following, q + summing[is_running] @ y, next_memory])

    @cached_property
    def _plant(self) -> System:
        """With the commands that are on their way to late actuators as further states."""
        plant = without_marginal_modes(self.core.system.ideal())
        return augmented(plant, direct_wires(plant))

    def _running_sums(self, failure: Failure, is_off_the_law: np.ndarray) -> np.ndarray:
        """``H``, with zeros for each sum that has stopped."""
        if not isinstance(sums := self.core.controller, Integrating):
            return np.zeros((0, self.system.outputs))
        stopped = (sums.pushes.numpy()[:, is_off_the_law] != 0).any(axis=1)
        deaf = {listener for listener, _ in failure.dead}
        stopped |= np.isin(sums.holders, list(deaf)) | (sums.holders == failure.blind)
        for (held, each), links in sums.routes.paths.items():
            is_cut = any(listener in deaf for listener, _ in links)
            stopped[held] |= is_cut and bool(sums.pushes[held, each])
        return np.asarray(sums.summing * ~stopped[:, None])

    @cached_property
    def _model(self) -> System:
        return with_integrators(self.core.system.ideal().changed(actuator_delay=None))

    def _with_dead_links(self, dead: frozenset[Link]) -> Controller:
        law = _without_links(self.law, self._model, dead)
        return installed(_Given(self._model, law, innermost(self.controller)), self._model)


class _Given(StructuredController):
    """Runs a law that is like that of another controller."""

    def __init__(self, system: System, law: NodeLaw, like: Controller) -> None:
        self.by_kind = like.by_kind
        super().__init__(system)
        self.given = law
        for name in ("hops", "memory_size", "is_linear", "nonlinearity"):
            setattr(self, name, getattr(like, name))

    def structure(self) -> NodeLaw:
        return self.given


def _without_links(law: NodeLaw, system: System, dead: frozenset[Link]) -> NodeLaw:
    """Nothing is sent another way: a relayed signal is lost with any link on its route."""
    is_dead = np.zeros(system.S.shape, bool)
    for link in dead:
        is_dead[link] = True
    if law.passing is not None:
        listeners, speakers, _ = law.passing.links.ends()
        features = law.passing.link_features[~is_dead[listeners, speakers]]
        links = Links(dense(law.passing.links.matrix) * ~is_dead)
        return replace(law, passing=replace(law.passing, links=links, link_features=features))
    if law.relay is None:
        return replace(
            law, support=Operator(dense(matrix_of(law.support, system.nodes)) * ~is_dead)
        )
    ways = routes(system, law.relay.hops)
    is_lost = is_dead[ways.listener, ways.via]
    for _ in range(law.relay.hops):
        is_lost = is_lost | is_lost[ways.find(ways.via, ways.source)]
    arrives = torch.from_numpy(~is_lost[ways.find(*law.relay.pairs.numpy())])[:, None, None]
    relays = {"relay": law.relay, "predictor": law.predictor}
    cut: dict[str, Any] = {k: replace(r, gains=r.gains * arrives) for k, r in relays.items() if r}
    return replace(law, **cut)


def _local_gain(scaled: System) -> np.ndarray | None:
    """``None`` if the plant is too large, or no gain was found that makes it stable."""
    if scaled.order > EXACT_DESIGN_LIMIT or scaled.circuit is not None:
        return None
    spared = ("integrated", "integral_time", "link_delays", "actuator_limit", "actuator_range")
    model = scaled.changed(**dict.fromkeys(spared))
    gain = SparseGain(model, hops=0, method="exact", iterations=50, long_run=True).double()
    try:
        gain.design(model, PAPER_HORIZON)
    except NoSolution:
        return None
    return jacobian(gain)


def _valid_ranges(system: System, options: FailsafeConfig) -> np.ndarray:
    """The least and the greatest sample that each sensor can give."""
    ends = np.array(
        [
            one_for_each(
                f"failsafe.{name}", getattr(options, name), "measurement", system.outputs, end
            )
            for name, end in (("measurement_min", -np.inf), ("measurement_max", np.inf))
        ]
    )
    if not ((ends[0] < system.rest.y) & (system.rest.y < ends[1])).all():
        raise GraphlqrError(
            "the operating point must lie between failsafe.measurement_min and measurement_max"
        )
    return ends


def _safe_output(system: System, options: FailsafeConfig) -> np.ndarray:
    rest, given = system.rest.u, options.safe_output
    if given is None:
        return rest
    safe = one_for_each("failsafe.safe_output", given, "input", len(rest))
    if system.bounds is not None:
        low, high = system.bounds + rest
        slack = 1e-12 * np.abs(rest)
        if (outside := (safe < low - slack) | (safe > high + slack)).any():
            worst = int(outside.argmax())
            raise GraphlqrError(
                f"failsafe.safe_output of input {worst} (counted from 0) must lie between "
                f"{low[worst]:g} and {high[worst]:g}"
            )
    return safe


def _listed(parts: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
