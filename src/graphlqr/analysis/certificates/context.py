"""A closed loop, and the ways of proving things that its structure allows."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from graphlqr.analysis import theory
from graphlqr.analysis.certificates.deep import DeepEnclosure
from graphlqr.analysis.certificates.enclosure import (
    Enclosure,
    LinearEnclosure,
    ShallowEnclosure,
    merged_pairs,
)
from graphlqr.analysis.certificates.idle_limit import IdleLimitChecker
from graphlqr.analysis.certificates.interval import IntervalProver, is_as_declared
from graphlqr.analysis.certificates.program import ProgramEnclosure
from graphlqr.analysis.certificates.quadratic import QuadraticChecker
from graphlqr.analysis.certificates.schedule import ScheduleChecker
from graphlqr.analysis.certificates.sparse import SparseLoop
from graphlqr.analysis.certificates.witness import SLOWEST, Checker, Witness
from graphlqr.controllers.forms import (
    checked_shallow,
    checked_structure,
    is_altered,
    starts_at_rest,
)
from graphlqr.controllers.wrapper import innermost
from graphlqr.loop import jacobians
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.spectrum import Radius, radius_of
from graphlqr.systems.features import LINEAR_PLANT, Feature, require_support
from graphlqr.systems.memory import ObservedPlant, observed_plant
from graphlqr.systems.system import System
from graphlqr.thresholds import (
    DENSE_COPY_LIMIT,
    DENSE_LOOP_LIMIT,
    GRID_PROOF_LIMIT,
    HIDDEN_UNITS_LIMIT,
    NONLINEAR_PROOF_LIMIT,
    NONLINEAR_READS_LIMIT,
)

SUPPORTS = LINEAR_PLANT | {Feature.OWN_COST, Feature.SCENARIOS}
"""A certificate concerns the loop without its noise, and no cost."""


class ProofContext:
    """What is known of one loop that a proof can use. Provers and checkers both start from it.

    Attributes:
        loop: The linearised loop, in typical sizes and with its delays and sums as states.
        system: Its plant, without the marginal modes that a proof leaves out.
        nonlinearity: ``None`` if it is not known, or if a subclass has changed the law.
    """

    def __init__(self, closed_loop: ClosedLoop) -> None:
        require_support("a certificate", closed_loop.system, SUPPORTS)
        self.loop = loop = closed_loop.linearised()
        self.system = loop.system
        self.lost_factors = closed_loop.system.factors is not None and loop.plant.factors is None
        self.nonlinearity = "identity" if loop.controller.is_linear else loop.running.nonlinearity
        if is_altered(loop.running):
            self.nonlinearity = None
        self.function = NONLINEARITIES.get(self.nonlinearity or "")
        self.saturates = self.function is not None and self.function.saturates
        # A program's slopes narrow towards the origin, as a saturating function's do.
        self.saturates |= self.nonlinearity == "program"
        self.is_limited = self.loop.plant.actuator_limit is not None
        # Sums stop while a limit binds, and no enclosure here describes that.
        self.may_bind = self.is_limited and self.loop.given.integrated is None

    @property
    def scope(self) -> str | None:
        """How a proof for ``system`` falls short of one for the whole plant."""
        left_out = {"conserved": self.loop.sums.size > 0, "unseen": self.loop.is_blind}
        return "+".join(name for name, applies in left_out.items() if applies) or None

    def obstacle(self) -> str | None:
        """A reason why nothing at all can be proved."""
        if self.loop.running.is_random:
            return "no proof is known under lost packets"
        if not all(weight.isfinite().all() for weight in self.loop.controller.parameters()):
            return "the weights are not finite"
        if self.function is not None and self.function.slopes is None:
            return f"the {self.nonlinearity} is not zero at zero, so the origin is no equilibrium"
        core = innermost(self.loop.running)
        if core.untraced:
            return f"the controller uses {core.untraced}, which no proof covers"
        if core.training and not core.trains_as_it_runs:
            return "the controller is in training mode, where it acts otherwise; call .eval()"
        if not starts_at_rest(self.loop.controller):
            return "the memory does not start at zero"
        if self.nonlinearity == "program" and self.loop.controller is not core:
            # Behind wires its outputs include all that it sends, which may reach no state.
            if jacobians.keeps_origin(self.loop.controller, self.loop.plant):
                return None
            if (core.hops or 0) > 1:
                return "the input, or a signal that is sent late, is not zero at the origin"
        if not jacobians.keeps_origin(self.loop.controller):
            return "the input is not zero at the origin, so the origin is no equilibrium"
        return None

    @cached_property
    def form(self) -> list[np.ndarray] | None:
        form = checked_shallow(self.loop.controller) if self.function else None
        if form is None or self.nonlinearity is None:
            return None
        return merged_pairs([part.numpy(force=True) for part in form], self.nonlinearity)

    @property
    def is_scalar_filter(self) -> bool:
        """One state and one input per node, and weights that all nodes share."""
        return (
            self.system.is_scalar
            and self.system.C is None
            and not self.loop.controller.memory_size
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
        is_small = self.system.order <= DENSE_COPY_LIMIT or self.scope is not None
        if (
            (self.loop.fits and is_small)
            or self.nonlinearity != "identity"
            or self.loop.time_varying
        ):
            return None
        own = self.loop.own_sparse_jacobian
        if own is None or not jacobians.acts_linearly(self.loop.controller, own):
            return None
        return SparseLoop(
            self.system, self.loop.on_state(own), self.loop.on_state(own, absolute=True)
        )

    @cached_property
    def is_dense(self) -> bool:
        """Whether a proof may write the loop out in full."""
        if self.loop.fits:
            return True
        if self.nonlinearity != "identity":
            small = (
                self.loop.order <= NONLINEAR_PROOF_LIMIT
                and self.loop.order * self.loop.plant.outputs <= NONLINEAR_READS_LIMIT
            )
            return small and self.interval is None
        return self.loop.order <= (
            DENSE_LOOP_LIMIT if self.system.circuit is None else GRID_PROOF_LIMIT
        )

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
    def checker(self) -> QuadraticChecker:
        """For a context that has an enclosure."""
        found = [self.enclosure, *map(self._enclosed, self.plants[1:])]
        enclosures = [each for each in found if each is not None]
        if self.schedule is not None:
            return ScheduleChecker(enclosures, self.schedule)
        if self.is_limited and not self.may_bind:
            return IdleLimitChecker(enclosures, self.loop.given.order)
        return QuadraticChecker(enclosures)

    def _enclosed(self, system: System) -> Enclosure | None:
        controller, name = self.loop.controller, self.nonlinearity
        if name == "program":
            law = checked_structure(controller)
            if law is None or (system.C is not None and not law.is_behind_wires):
                return None
            enclosure = ProgramEnclosure(observed_plant(system, controller.layout, law.memory), law)
            enclosure.plant = system
            return enclosure
        if name is None or self.function is None:
            return None
        seen = system.C is None or not controller.memory_size
        if self.form and seen and (self.loop.order <= DENSE_LOOP_LIMIT or not controller.is_linear):
            shallow = ShallowEnclosure(
                observed_plant(system, controller.layout, controller.memory_size), self.form, name
            )
            shallow.plant = system
            shallow.covers_support &= not self.loop.has_own_support
            return shallow
        if controller.is_linear:
            if not jacobians.acts_linearly(controller, self.loop.own_jacobian):
                return None
            terms = self.loop.on_state(self.loop.own_jacobian, absolute=True)
            return LinearEnclosure(system, self.loop.jacobian, terms)
        law = checked_structure(controller)
        if law is not None and law.is_shared_filter:
            units = system.nodes * sum(layer.shape[3] for layer in law.layers[:-1])
            if law.is_behind_wires and units > HIDDEN_UNITS_LIMIT:
                return None
            return DeepEnclosure(observed_plant(system, controller.layout, 0), law)
        if law is not None and law.is_centralised:
            hidden, readout = (layer.numpy(force=True) for layer in law.layers)
            form = merged_pairs([hidden, readout[0], np.zeros(0)], name)
            sensors = None if system.C is None else dense(system.C)
            whole = ObservedPlant(system, controller.layout.x, np.arange(system.order), sensors)
            return ShallowEnclosure(whole, form, name, centralised=True)
        return None

    @property
    def schedule(self) -> np.ndarray | None:
        """The gains that a time-varying controller runs through, where they are known."""
        gains = self.loop.running.scheduled_gains()
        return None if gains is None else gains.numpy(force=True)

    def overshoots(self, checker: Checker, witness: Witness) -> tuple[float, float]:
        """In typical sizes, and in the user's units."""
        if self.loop.time_varying and self.schedule is None:
            return math.nan, math.nan
        x, scaled = self.loop.frame.x, checker.overshoot(witness, np.ones(self.loop.given.order))
        return scaled, checker.overshoot(witness, x.sizes[x.order]) if np.ptp(x.sizes) else scaled

    def margin(self, checker: Checker, witness: Witness) -> float:
        """Commands on their way are states, so an error in ``B`` then adds to the one in ``A``."""
        return checker.margin(witness) / (
            1 if self.loop.given.actuator_delay is None else math.sqrt(2)
        )

    def paper_rate(self) -> float:
        """The paper's ξ, where its norms are exact, rounded up."""
        system = self.system
        plain = self.loop.running is self.loop.controller and system.C is None
        if (
            plain
            and system.fits_dense
            and not (system.polynomials or self.scope or self.is_limited)
        ):
            with contextlib.suppress(theory.NotApplicable):
                return theory.stability(self.loop.controller, system).xi * (1 + 1e-8)
        return math.inf

    def paper_overshoots(self) -> tuple[float, float]:
        """ξ shrinks the sum of the features' norms, which is up to ``√F`` times the state's."""
        scaled, sizes = (1 + 1e-5) * math.sqrt(self.system.states), self.loop.frame.x.sizes
        return scaled, scaled * float(sizes.max() / sizes.min())

    @property
    def spectral_radius(self) -> float:
        return self.radius.value

    @cached_property
    def radius(self) -> Radius:
        if self.loop.is_smooth and self.is_resampled:
            exact = self.plants[0]
            return radius_of(jacobians.closed_loop(exact.A, exact.B, self.loop.jacobian))
        # An interval's radius bounds the graph's from above, so it can only show stability.
        has_bound = self.loop.is_smooth and not self.loop.fits
        if has_bound and self.interval and (most := self.interval.spectral_radius()) < SLOWEST:
            return Radius(most, most)
        return self.loop.radius
