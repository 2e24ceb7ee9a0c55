"""A loop near the origin, in the coordinates that its controller computes in.

Let ``z`` be the state of the augmented plant followed by the controller's memory, and ``J`` the
Jacobian of the controller's step, ``[u; m⁺] = J z``. Then

    z⁺ = ([A 0; 0 0] + [B 0; 0 I] J) z.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch

from graphlqr.controllers.forms import is_altered, starts_at_rest
from graphlqr.controllers.installed import reduced
from graphlqr.controllers.scaled import Core
from graphlqr.controllers.wrapper import innermost
from graphlqr.loop import jacobians
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.operator import Operator
from graphlqr.numerics.spectrum import UNKNOWN, Radius, radius_of
from graphlqr.systems.features import LINEAR_PLANT, unsupported
from graphlqr.systems.marginal import (
    marginal_modes,
    remaining_sums,
    unseen_modes,
    without_marginal_modes,
)
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_LOOP_LIMIT, SPARSE_LOOP_LIMIT


class LinearisedLoop:
    """``ClosedLoop.linearised`` gives one.

    Attributes:
        running, given: The controller with its wrappers and the system, in typical sizes.
        controller, plant: The same loop with what is under way or summed as further states, after
            the given ones. A time-varying controller is the one that it ends up as.
        is_known: Whether matrices can describe it at all. Lost packets or a feature that is not of
            a ``LINEAR_PLANT`` deny that, and all that is known of the loop is then simulated.
        has_own_support: Whether the controller's ``S`` differs from the system's. ``plant`` then
            has the controller's, on which the loop runs.
        order: The length of ``z``.
        fits: Whether it is analysed with dense matrices.
    """

    def __init__(self, core: Core, with_noise: bool, charges_sums: bool) -> None:
        self.running, self.given, self.frame = core
        steady = self.running.steady()
        self.time_varying = steady is not self.running
        system = self.given if with_noise else self.given.changed(measurement_noise=None)
        self.is_known = not steady.is_random and not unsupported(system, LINEAR_PLANT)
        self.controller, self.plant = steady, system
        if self.is_known:
            self.controller, self.plant = reduced(steady, system, charges_sums)
        support = getattr(self.running, "support", None)
        self.has_own_support = False
        if isinstance(support, Operator) and abs(support.source - system.S).max() > 0:
            self.plant = replace(self.plant, S=support.source, polynomials=None)
            self.has_own_support = True
        self.order = self.plant.order + system.nodes * self.controller.memory_size
        is_small = self.order <= DENSE_LOOP_LIMIT and self.is_known
        self.fits = is_small and (self.plant.fits_dense or self._keeps_a_marginal_mode())

    @torch.no_grad()
    def _keeps_a_marginal_mode(self) -> bool:
        """Whether a sum is conserved or a costless mode ignored, which only dense methods allow."""
        conserved, unseen = marginal_modes(self.plant)
        if conserved.size or not unseen.size:
            return bool(conserved.size)
        # The answer to such a mode, beside that to a random state.
        rng = np.random.default_rng(0)
        probes = [unseen.sum(axis=1), rng.standard_normal(len(unseen)) / len(unseen) ** 0.5]
        x = well_scaled(self.plant).frame.x.outward(np.array(probes))
        y = x if self.plant.C is None else x @ self.plant.C.T
        z = np.pad(y, ((0, 0), (0, self.order - self.plant.order)))
        ignored, heeded = jacobians.flat_step(self.controller, torch.from_numpy(z)).abs().amax(1)
        return bool(ignored <= 1e-8 * heeded)

    @cached_property
    def own_jacobian(self) -> np.ndarray:
        """Of the step, in the measurements and the memory."""
        return jacobians.jacobian(self.controller)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The same in the state and the memory."""
        return np.asarray(self.on_state(self.own_jacobian))

    def on_state(self, own: Matrix, absolute: bool = False) -> Matrix:
        """A Jacobian carried through the sensors. ``absolute`` gives the size of its terms."""
        if self.plant.C is None:
            return abs(own) if absolute else own
        memory = sp.eye_array(self.order - self.plant.order)
        sensors = sp.block_diag([sp.csr_array(self.plant.C), memory], format="csr")
        return abs(own) @ abs(sensors) if absolute else own @ sensors

    @cached_property
    def is_linear(self) -> bool:
        """Whether the controller promises that, and keeps the promise on a probe."""
        promised = self.fits and self.controller.is_linear and not is_altered(self.running)
        return promised and jacobians.acts_linearly(self.controller, self.own_jacobian)

    @cached_property
    def has_linearisation(self) -> bool:
        """Whether the Jacobian describes the loop near the origin."""
        if not self.fits or not starts_at_rest(self.controller):
            return False
        if self.is_linear:
            return True
        z = 1e-7 * np.random.default_rng(0).standard_normal((2, self.own_jacobian.shape[1]))
        with torch.no_grad():
            found = jacobians.flat_step(self.controller, torch.from_numpy(z)).numpy()
        expected = z @ self.own_jacobian.T
        return bool(np.abs(found - expected).max() <= 1e-3 * np.abs(expected).max())

    @cached_property
    def is_blind(self) -> bool:
        """Whether some marginal mode costs nothing, and the controller ignores all such modes."""
        unseen = marginal_modes(self.plant).unseen
        if not unseen.size or not self.is_linear:
            return False
        x, u, _ = well_scaled(self.plant).frame
        rows = u.extended(len(self.jacobian) - len(u.order))
        gain = inward(self.jacobian[:, : self.plant.order], rows, x)
        return bool(np.abs(gain @ unseen).max() <= 1e-10 * np.abs(gain).max())

    @cached_property
    def system(self) -> System:
        """The plant without the marginal modes that this loop need not bring back to zero."""
        return without_marginal_modes(self.plant, unseen=self.is_blind)

    @property
    def sums(self) -> np.ndarray:
        """The conserved directions that ``system`` takes to be zero, as in ``marginal_modes``."""
        return remaining_sums(self.plant) if self.is_blind else marginal_modes(self.plant).conserved

    @cached_property
    def matrix(self) -> np.ndarray:
        """The linearised loop, on the state followed by the memory."""
        return jacobians.closed_loop(self.system.A, self.system.B, self.jacobian)

    @cached_property
    def own_sparse_jacobian(self) -> sp.csr_array | None:
        if self.system.circuit is not None or self.system.order > SPARSE_LOOP_LIMIT:
            return None
        return jacobians.sparse_jacobian(self.controller, self.system)

    @property
    def is_smooth(self) -> bool:
        """Whether nothing is known that would deny the step a Jacobian at the origin."""
        function = NONLINEARITIES.get(self.controller.nonlinearity or "")
        has_kink = not self.controller.is_linear and function is not None and not function.smooth
        if has_kink and (law := innermost(self.running).structure()) and law.biases is not None:
            # A bias moves the kink away from the origin.
            has_kink = not law.biases.all()
        if self.controller.nonlinearity == "program" and self.is_known:
            law = innermost(self.running).structure()
            has_kink = law is None or law.passing is None or law.passing.has_kink
        return self.is_known and not has_kink

    @cached_property
    def radius(self) -> Radius:
        """The spectral radius, at any size."""
        if not self.is_smooth:
            return UNKNOWN
        system = self.system
        if not self.fits and (own := self.own_sparse_jacobian) is not None:
            return radius_of(jacobians.closed_loop(system.A, system.B, self.on_state(own)))
        if self.order <= DENSE_LOOP_LIMIT:
            return radius_of(self.matrix)
        if system.order > SPARSE_LOOP_LIMIT:
            return UNKNOWN
        return radius_of(jacobians.loop_operator(self.controller, system))

    @property
    def must_settle(self) -> bool:
        """Whether it is linear and stable, however far a transient may carry it first."""
        linear = self.controller.is_linear and not is_altered(self.running)
        return linear and self.plant.actuator_limit is None and self.radius.high < 1

    @cached_property
    def powers(self) -> list[np.ndarray] | None:
        return squares(self.matrix)

    def cost_to_go(self, trace: float = 0.0) -> np.ndarray | None:
        """``P`` of the linearised loop, with ``trace`` added to each state's weight, if stable."""
        order, inputs = self.plant.B.shape
        gain = self.jacobian[:inputs]
        weight = gain.T @ dense(self.plant.R) @ gain
        weight[:order, :order] += dense(self.plant.Q) + trace * np.eye(order)
        if self.plant.cross_weight is not None:
            cross = self.plant.cross_weight @ gain
            weight[:order] += cross
            weight[:, :order] += cross.T
        powers = self.powers
        if powers is None and self.is_linear and marginal_modes(self.plant).unseen.size:
            # An observer follows a mode that costs nothing, and yet never acts on it.
            unseen = unseen_modes(self.matrix, weight)[0]
            powers = squares(self.matrix - unseen @ (unseen.T @ self.matrix))
        return None if powers is None else cost_to_go(powers, weight)
