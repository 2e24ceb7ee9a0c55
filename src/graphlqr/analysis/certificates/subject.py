"""A closed loop, and the ways of proving things that its structure allows."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from graphlqr.analysis import theory
from graphlqr.analysis.certificates import linearisation
from graphlqr.analysis.certificates.deep import DeepEnclosure
from graphlqr.analysis.certificates.enclosure import (
    Enclosure,
    LinearEnclosure,
    ShallowEnclosure,
    merged_pairs,
)
from graphlqr.analysis.certificates.interval import IntervalProver, is_as_declared
from graphlqr.analysis.certificates.quadratic import QuadraticJudge
from graphlqr.analysis.certificates.schedule import ScheduleJudge
from graphlqr.analysis.certificates.sparse import SparseLoop
from graphlqr.analysis.certificates.witness import SLOWEST, Judge, Witness
from graphlqr.analysis.loop import ClosedLoop
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import checked_shallow, is_altered, starts_at_rest
from graphlqr.controllers.gnn import GNN
from graphlqr.controllers.mlp import MLP
from graphlqr.controllers.operator import Operator
from graphlqr.controllers.optim import Optim
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.spectrum import Radius, radius_of
from graphlqr.systems.features import COSTS, INSTALLATION, NOISE, Feature, require_support
from graphlqr.systems.memory import Seen, as_seen
from graphlqr.systems.system import System
from graphlqr.thresholds import (
    DENSE_LOOP_LIMIT,
    GRID_PROOF_LIMIT,
    NONLINEAR_PROOF_LIMIT,
    NONLINEAR_READS_LIMIT,
)

SUPPORTS = NOISE | INSTALLATION | COSTS | {Feature.UNLIKE_NODES, Feature.LIMIT, Feature.FACTORISED}
"""A certificate concerns the loop without its noise, and no cost."""


class Subject(ClosedLoop):
    def __init__(self, controller: Controller | np.ndarray, system: System) -> None:
        require_support("a certificate", system, SUPPORTS)
        super().__init__(controller, system)
        controller = self.running
        self.lost_factors = system.factors is not None and self.plant.factors is None
        support = getattr(controller, "support", None)
        # The loop runs on the controller's own copy of S, whatever the system's is.
        self.own_support = (
            isinstance(support, Operator) and abs(support.source - system.S).max() > 0
        )
        if self.own_support and isinstance(support, Operator):
            self.plant = replace(self.plant, S=support.source, polynomials=None)
        self.nonlinearity = "identity" if self.controller.is_linear else controller.nonlinearity
        if is_altered(controller):
            self.nonlinearity = None
        self.function = NONLINEARITIES.get(self.nonlinearity or "")
        self.saturates = self.function is not None and self.function.saturates
        self.is_limited = self.plant.actuator_limit is not None
        # Sums stop while a limit binds, and no enclosure here describes that.
        self.may_bind = self.is_limited and self.given.integrated is None

    @property
    def scope(self) -> str | None:
        """How a proof for ``system`` falls short of one for the whole plant."""
        return "+".join(["conserved"] * bool(self.sums.size) + ["unseen"] * self.is_blind) or None

    def obstacle(self) -> str | None:
        """A reason why nothing at all can be proved."""
        if self.running.is_random:
            return "no proof is known under lost packets"
        if not all(weight.isfinite().all() for weight in self.controller.parameters()):
            return "the weights are not finite"
        if self.function is not None and self.function.slopes is None:
            return f"the {self.nonlinearity} is not zero at zero, so the origin is no equilibrium"
        if not starts_at_rest(self.controller):
            return "the memory does not start at zero"
        if not linearisation.keeps_origin(self.controller):
            return "the input is not zero at the origin, so the origin is no equilibrium"
        return None

    @cached_property
    def form(self) -> list[np.ndarray] | None:
        form = checked_shallow(self.controller) if self.function else None
        if form is None or self.nonlinearity is None:
            return None
        return merged_pairs([part.numpy(force=True) for part in form], self.nonlinearity)

    @property
    def is_scalar_filter(self) -> bool:
        """One state and one input per node, and weights that all nodes share."""
        return (
            self.system.is_scalar
            and self.system.C is None
            and not self.controller.memory_size
            and self.form is not None
            and len(self.form[0]) == 1
        )

    @cached_property
    def interval(self) -> IntervalProver | None:
        if self.system.polynomials and self.is_scalar_filter and is_as_declared(self.system):
            assert self.form is not None and self.nonlinearity is not None
            return IntervalProver(self.system, self.form, self.nonlinearity)
        return None

    @cached_property
    def sparse(self) -> SparseLoop | None:
        if self.fits or self.nonlinearity != "identity" or self.time_varying:
            return None
        own = self.own_sparse_jacobian
        if own is None or not linearisation.acts_linearly(self.controller, own):
            return None
        return SparseLoop(self.system, self.on_state(own), self.on_state(own, absolute=True))

    @cached_property
    def is_dense(self) -> bool:
        """Whether a proof may write the loop out in full."""
        if self.fits:
            return True
        if self.nonlinearity != "identity":
            small = (
                self.order <= NONLINEAR_PROOF_LIMIT
                and self.order * self.plant.outputs <= NONLINEAR_READS_LIMIT
            )
            return small and self.interval is None
        return self.order <= (DENSE_LOOP_LIMIT if self.system.circuit is None else GRID_PROOF_LIMIT)

    @property
    def is_resampled(self) -> bool:
        """Whether ``plants`` starts with the exact step of an approximate one."""
        circuit = self.system.circuit
        return self.is_dense and circuit is not None and circuit.flow is not None

    @cached_property
    def plants(self) -> list[System]:
        """Those that a dense proof must cover."""
        system = self.system
        if system.circuit is None:
            return [system]
        steps = [system.circuit.exact_step()] if self.is_resampled else []
        steps.append((dense(system.A), dense(system.B)))
        return [replace(system, A=A, B=B, circuit=None) for A, B in steps]

    @cached_property
    def enclosure(self) -> Enclosure | None:
        return self._enclosed(self.plants[0]) if self.is_dense else None

    @cached_property
    def judge(self) -> QuadraticJudge:
        """For a subject that has an enclosure."""
        found = [self.enclosure, *map(self._enclosed, self.plants[1:])]
        enclosures = [each for each in found if each is not None]
        if self.schedule is None:
            return QuadraticJudge(enclosures)
        return ScheduleJudge(enclosures, self.schedule)

    def _enclosed(self, system: System) -> Enclosure | None:
        controller, name = self.controller, self.nonlinearity
        if name is None or self.function is None:
            return None
        seen = system.C is None or not controller.memory_size
        if self.form and seen and (self.order <= DENSE_LOOP_LIMIT or not controller.is_linear):
            shallow = ShallowEnclosure(
                as_seen(system, controller.layout, controller.memory_size), self.form, name
            )
            shallow.plant = system
            shallow.covers_support &= not self.own_support
            return shallow
        if controller.is_linear:
            if not linearisation.acts_linearly(controller, self.own_jacobian):
                return None
            terms = self.on_state(self.own_jacobian, absolute=True)
            return LinearEnclosure(system, self.jacobian, terms)
        if type(controller) is GNN:
            return DeepEnclosure(as_seen(system, controller.layout, 0), controller)
        if type(controller) is MLP:
            hidden, readout = (w.numpy(force=True) for w in (controller.hidden, controller.readout))
            form = merged_pairs([hidden[None, None], readout[None], np.zeros(0)], name)
            sensors = None if system.C is None else dense(system.C)
            whole = Seen(system, controller.layout.x, np.arange(system.order), sensors)
            return ShallowEnclosure(whole, form, name, centralised=True)
        return None

    @property
    def schedule(self) -> np.ndarray | None:
        """The gains that a time-varying controller runs through, where they are known."""
        if self.time_varying and type(self.running) is Optim and not self.controller.memory_size:
            return self.running.gains.numpy(force=True)
        return None

    def overshoots(self, judge: Judge, witness: Witness) -> tuple[float, float]:
        """In typical sizes, and in the user's units."""
        if self.time_varying and self.schedule is None:
            return math.nan, math.nan
        x, scaled = self.frame.x, judge.overshoot(witness, np.ones(self.given.order))
        return scaled, judge.overshoot(witness, x.sizes[x.order]) if np.ptp(x.sizes) else scaled

    def margin(self, judge: Judge, witness: Witness) -> float:
        """Commands on their way are states, so an error in ``B`` then adds to the one in ``A``."""
        return judge.margin(witness) / (1 if self.given.actuator_delay is None else math.sqrt(2))

    def paper_rate(self) -> float:
        """The paper's ξ, where its norms are exact, rounded up."""
        system = self.system
        plain = self.running is self.controller and system.C is None
        if plain and system.is_dense and not (system.polynomials or self.scope or self.is_limited):
            with contextlib.suppress(theory.NotApplicable):
                return theory.stability(self.controller, system).xi * (1 + 1e-8)
        return math.inf

    def paper_overshoots(self) -> tuple[float, float]:
        """ξ shrinks the sum of the features' norms, which is up to ``√F`` times the state's."""
        scaled, sizes = (1 + 1e-5) * math.sqrt(self.system.states), self.frame.x.sizes
        return scaled, scaled * float(sizes.max() / sizes.min())

    @property
    def spectral_radius(self) -> float:
        return self.radius.value

    def _radius(self) -> Radius:
        if self.is_resampled:
            exact = self.plants[0]
            return radius_of(linearisation.closed_loop(exact.A, exact.B, self.jacobian))
        # An interval's radius bounds the graph's from above, so it can only show stability.
        if not self.fits and self.interval and (most := self.interval.spectral_radius()) < SLOWEST:
            return Radius(most, most)
        return super()._radius()
