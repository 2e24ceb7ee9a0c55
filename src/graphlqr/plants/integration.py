"""Choose a plant's integrator, by comparing single periods with SciPy's adaptive solvers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from scipy.integrate import solve_ivp

from graphlqr.errors import GraphlqrError
from graphlqr.plants.equations import NonlinearDynamics, jacobians
from graphlqr.systems.sizes import typical_frame
from graphlqr.systems.system import SUBSTEP_LIMIT, System

_STIFF = 30.0
"""The period times the fastest rate, past which the reference is an implicit method."""
_MOST_EVALUATIONS = 15_000


class _GivenUp(Exception):
    pass


class Periods:
    """Single periods from some states, inputs and disturbances, solved far more accurately.

    ``system`` gives the typical sizes. An error is the largest over all states, in those sizes, or
    relative to a state that is larger.
    """

    def __init__(self, system: System, x: np.ndarray, u: np.ndarray, d: np.ndarray) -> None:
        assert system.equations is not None and system.period is not None
        self.points, self.period = [torch.tensor(each) for each in (x, u, d)], system.period
        self.dynamics, self.sizes = NonlinearDynamics(system), typical_frame(system).x.sizes
        self.slopes = self._slopes(x)
        self.speeds = np.abs(np.linalg.eigvals(self.slopes)).max(axis=1) * system.period
        self.exact = self._solved(x, 1e-2 * system.equations.tolerance)

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        found = jacobians(self.dynamics.f, torch.tensor(x), *self.points[1:])[1]
        return np.nan_to_num(found, nan=0, posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def _solved(self, x: np.ndarray, tolerance: float) -> np.ndarray:
        """All of them as one large equation. NaN stands for what could not be solved."""
        evaluations = 0

        def rate(time: float, flat: np.ndarray) -> np.ndarray:
            nonlocal evaluations
            evaluations += 1
            if evaluations > _MOST_EVALUATIONS:
                raise _GivenUp
            state = torch.from_numpy(flat.reshape(x.shape))
            # A run that leaves the equations' domain stops there, and is left out below.
            return self.dynamics.f(state, *self.points[1:]).nan_to_num(0, 0, 0).numpy().ravel()

        def slopes(time: float, flat: np.ndarray) -> sp.csc_array:
            return sp.csc_array(sp.block_diag(list(self._slopes(flat.reshape(x.shape)))))

        is_stiff = self.speeds.max() > _STIFF
        method = {"method": "Radau", "jac": slopes} if is_stiff else {"method": "RK45"}
        # SciPy's error is a root mean square over all entries.
        tolerance = max(tolerance / x.size**0.5, 1e-13)
        errors = {"rtol": tolerance, "atol": tolerance * np.tile(self.sizes, len(x))}
        try:
            found = solve_ivp(rate, (0, self.period), x.ravel(), **method, **errors)
        except _GivenUp:
            return np.full(x.shape, np.nan)
        ends = found.y[:, -1].reshape(x.shape)
        is_inside = self.dynamics.f(torch.tensor(ends), *self.points[1:]).isfinite().all(1).numpy()
        return np.where(found.success & is_inside[:, None], ends, np.nan)

    def error_of(self, system: System, fixed_substeps: bool = False) -> float:
        """NaN if there is nothing to compare with."""
        known = np.isfinite(self.exact).all(axis=1)
        if not known.any():
            return np.nan
        with torch.no_grad():
            found = NonlinearDynamics(system, fixed_substeps).step(*self.points).numpy()[known]
        errors = np.abs(found - self.exact[known]) / np.maximum(
            self.sizes, np.abs(self.exact[known])
        )
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def with_integrator(system: System, periods: Periods, at_rest: np.ndarray) -> System:
    """With the cheapest method that meets its tolerance. ``at_rest`` is ``∂f/∂x`` there."""
    assert system.equations is not None
    least = np.inf
    for substeps, stiff_part in _methods(at_rest, periods.slopes[periods.speeds.argmax()]):
        equations = system.equations._replace(substeps=substeps, stiff_part=stiff_part)
        error = periods.error_of(candidate := replace(system, equations=equations), True)
        if np.isnan(error):
            raise GraphlqrError(
                "SciPy could not integrate f over one dt from the initial states. f may jump, or "
                "the state may run off to infinity. Smooth any jump, or lower dt"
            )
        if error <= equations.tolerance:
            return candidate
        least = min(least, error)
    raise GraphlqrError(
        f"with up to {SUBSTEP_LIMIT} substeps, one period of f still errs by {least:.1e} of a "
        f"typical size, where tolerance is {system.equations.tolerance:g}. Its stiffness changes "
        f"too much with the state: lower dt, raise tolerance, or replace the fastest states by "
        f"their steady values"
    )


def _methods(at_rest: np.ndarray, stiffest: np.ndarray) -> Iterator[tuple[int, np.ndarray | None]]:
    """In order of cost. An exponential substep takes about as long as two plain ones."""
    counts = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, SUBSTEP_LIMIT]
    methods: list[tuple[int, int, np.ndarray | None]] = [(n, n, None) for n in counts]
    methods += [(2 * n + 1, n, part) for n in counts for part in (at_rest, stiffest)]
    if np.array_equal(at_rest, stiffest):
        # The plant seems linear, which one exponential step solves exactly.
        yield 1, at_rest
    for _, substeps, part in sorted(methods, key=lambda method: method[0]):
        yield substeps, part
