"""A controller and its plant as one loop, in the coordinates that the controller computes in."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch

from graphlqr.analysis.certificates import linearisation
from graphlqr.controllers.base import Controller
from graphlqr.controllers.forms import is_altered, starts_at_rest
from graphlqr.controllers.installed import Integrating, reduced
from graphlqr.controllers.scaled import core_of
from graphlqr.numerics.linalg import Matrix, dense
from graphlqr.numerics.lyapunov import cost_to_go, squares
from graphlqr.numerics.nonlinearities import NONLINEARITIES
from graphlqr.numerics.spectrum import UNKNOWN, Radius, radius_of
from graphlqr.systems.marginal import (
    marginal_modes,
    remaining_sums,
    unseen_modes,
    without_marginal_modes,
)
from graphlqr.systems.riccati import fits_dense
from graphlqr.systems.standard import inward, well_scaled
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_LOOP_LIMIT, SPARSE_LOOP_LIMIT


class ClosedLoop:
    """``running`` on ``given`` is the loop as it runs. For analysis, ``controller`` on ``plant`` is
    the same with what is under way or summed as further states, after the given ones.

    ``with_noise`` adds the sensors' noise as states. ``charges_sums`` adds the squares of the
    integrators' sums to the cost.
    """

    def __init__(
        self,
        controller: Controller | np.ndarray,
        system: System,
        with_noise: bool = False,
        charges_sums: bool = False,
    ) -> None:
        self.running, self.given, self.frame = core_of(controller, system)
        steady = self.running.steady()
        self.time_varying = steady is not self.running
        quiet = self.given if with_noise else self.given.changed(measurement_noise=None)
        self.controller, self.plant = reduced(steady, quiet, charges_sums)
        self.charges_sums = charges_sums and system.integrated is not None
        self.order = self.plant.order + system.nodes * self.controller.memory_size
        is_small = self.order <= DENSE_LOOP_LIMIT and not steady.is_random
        self.fits = is_small and (fits_dense(self.plant) or self._keeps_a_marginal_mode())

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
        ignored, heeded = (
            linearisation.flat_step(self.controller, torch.from_numpy(z)).abs().amax(1)
        )
        return bool(ignored <= 1e-8 * heeded)

    def memory_with(self, sums: np.ndarray) -> torch.Tensor:
        """The running controller's first memory, with these sums, (batch, integrators)."""
        running = self.running
        assert isinstance(running, Integrating)
        memory = torch.zeros(len(sums), running.nodes, running.memory_size, dtype=torch.float64)
        memory[..., : running.added_memory] = running.sums.spread(torch.from_numpy(sums))
        return memory

    def cost_of_sums(self, memory: torch.Tensor) -> torch.Tensor | float:
        """What the running controller's integrators add to one stage cost."""
        if not self.charges_sums:
            return 0.0
        return self.running.unfolded(memory, deep=False)[0].square().sum(1)

    @cached_property
    def own_jacobian(self) -> np.ndarray:
        """Of the step, in the measurements and the memory."""
        return linearisation.jacobian(self.controller)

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
        return promised and linearisation.acts_linearly(self.controller, self.own_jacobian)

    @cached_property
    def has_linearisation(self) -> bool:
        """Whether the Jacobian describes the loop near the origin."""
        if not self.fits or not starts_at_rest(self.controller):
            return False
        if self.is_linear:
            return True
        z = 1e-7 * np.random.default_rng(0).standard_normal((2, self.own_jacobian.shape[1]))
        with torch.no_grad():
            found = linearisation.flat_step(self.controller, torch.from_numpy(z)).numpy()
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
        return linearisation.closed_loop(self.system.A, self.system.B, self.jacobian)

    @cached_property
    def own_sparse_jacobian(self) -> sp.csr_array | None:
        if not sp.issparse(self.system.A) or self.system.order > SPARSE_LOOP_LIMIT:
            return None
        return linearisation.sparse_jacobian(self.controller, self.system)

    @cached_property
    def radius(self) -> Radius:
        """The spectral radius of the linearised loop, of any size."""
        function = NONLINEARITIES.get(self.controller.nonlinearity or "")
        if self.running.is_random:
            return UNKNOWN
        if not self.controller.is_linear and function is not None and not function.smooth:
            return UNKNOWN
        return self._radius()

    def _radius(self) -> Radius:
        system = self.system
        if not self.fits and (own := self.own_sparse_jacobian) is not None:
            return radius_of(linearisation.closed_loop(system.A, system.B, self.on_state(own)))
        if self.order <= DENSE_LOOP_LIMIT:
            return radius_of(self.matrix)
        if system.order > SPARSE_LOOP_LIMIT:
            return UNKNOWN
        return radius_of(linearisation.loop_operator(self.controller, system))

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
