"""Witnesses for general systems: multipliers from a semidefinite program, ``P`` from Riccati."""

import importlib.util
import math
import threading
import warnings
from collections.abc import Iterator

import numpy as np

from graphlqr.analysis.certificates.deep import DeepEnclosure
from graphlqr.analysis.certificates.enclosure import (
    EnclosedLoop,
    Enclosure,
    ShallowEnclosure,
    sector,
)
from graphlqr.analysis.certificates.program import ProgramEnclosure
from graphlqr.analysis.certificates.quadratic import disturbed
from graphlqr.analysis.certificates.witness import SLOWEST, bisect
from graphlqr.errors import require
from graphlqr.numerics.definite import exceeds
from graphlqr.numerics.lyapunov import balanced_sizes, lyapunov_matrix
from graphlqr.numerics.scaling import rescaled
from graphlqr.numerics.spectrum import UNKNOWN, Radius, radius_of
from graphlqr.thresholds import MULTIPLIER_SEARCH_LIMIT

CVXPY = threading.Lock()
"""cvxpy numbers its variables with a global counter, so threads take turns."""


class LmiProver:
    name = "lmi"

    def __init__(
        self,
        enclosure: Enclosure,
        hint: np.ndarray | None,
        solver_limit: int,
        radius: Radius = UNKNOWN,
        plants: int = 1,
    ) -> None:
        """``radius`` is that of the linearised loop, if it is known already. A witness that must
        serve several ``plants`` near the enclosure's is given more room.
        """
        self.spare = 1e-4 if plants == 1 else 2e-2
        self.enclosure, self.hint, self.solver_limit = enclosure, hint, solver_limit
        self.radius, self.is_large = radius, len(enclosure.order) > MULTIPLIER_SEARCH_LIMIT
        self.scales: tuple[float, ...] = (1.0,)
        self.remark = "no multipliers were found that pass the check"
        self.sizes = np.ones(len(enclosure.order))
        """The powers of two that the states are divided by for the search."""

    def _candidates(self, amplitude: float) -> Iterator[np.ndarray | None]:
        enclosure, guess = self.enclosure, self.enclosure.guess(self.sizes)
        if self.hint is not None and enclosure.takes(self.hint):
            yield self.hint
        yield guess
        if math.isfinite(amplitude):
            return
        size = sum(enclosure.system.B.shape)
        if isinstance(enclosure, DeepEnclosure):
            self.remark = "no multipliers found for the layers pass the check"
            if not self.is_large:
                yield enclosure.layer_multipliers()
        elif isinstance(enclosure, ProgramEnclosure):
            self.remark = (
                "the program's slopes vary too much; penalty=certificate trains for a proof"
            )
        elif not isinstance(enclosure, ShallowEnclosure) or enclosure.readout.shape[1] > 128:
            self.remark = "only a simple bound is tried for a network this wide, and it fails"
        elif size > self.solver_limit:
            self.remark = (
                f"the LMI has {size} rows, more than certificate.lmi_limit={self.solver_limit}, "
                "and the multipliers that need no solver fail"
            )
        elif importlib.util.find_spec("cvxpy") is None:
            self.remark = "the LMI needs cvxpy, from graphlqr's 'sdp' extra"
        else:
            yield solve_lmi(enclosure, self.sizes)

    def multipliers(self, amplitude: float) -> np.ndarray | None:
        guess = self.enclosure.guess()
        centre = self.enclosure.loop(amplitude, guess)
        if not centre.E.size:
            return guess
        if not np.isfinite(centre.closed).all():
            self.remark = "no bound was found for some of the controller's slopes"
            return None
        if (sizes := balanced_sizes(centre.closed)) is None:
            self.remark = (
                "with every unit at the middle of its range of slopes, the loop does not decay"
            )
            return None
        self.sizes = sizes
        for multipliers in self._candidates(amplitude):
            if multipliers is None:
                continue
            loop = self.enclosure.loop(amplitude, multipliers)
            if loop.E.any() and (trace := loop.Z.diagonal() @ sizes**2) > 0:
                multipliers = multipliers * np.linalg.norm(loop.E.T / sizes) / math.sqrt(trace)
            if self.matrix(multipliers, amplitude, SLOWEST, 0.0) is not None:
                return multipliers
        return None

    def least_rate(self, multipliers: np.ndarray, amplitude: float) -> float:
        loop = self.enclosure.loop(amplitude, multipliers)
        known = not loop.E.size and self.radius is not UNKNOWN
        low, high = self.radius if known else radius_of(loop.closed)
        # Even a radius that cannot be trusted is a place to start from.
        radius = middle if (middle := (low + high) / 2) < 1 else 0.0
        if not loop.E.size:
            return radius

        def works(rate: float) -> bool:
            return riccati(loop, rate, 0.0, self.sizes, self.spare) is not None

        return bisect(
            works, SLOWEST, radius, 8 if math.isinf(amplitude) and not self.is_large else 3
        )

    def most_disturbance(self, multipliers: np.ndarray, amplitude: float, rate: float) -> float:
        if self.is_large:
            return 0.0
        loop = self.enclosure.loop(amplitude, multipliers)
        if not loop.E.size and (sizes := balanced_sizes(loop.closed)) is not None:
            self.sizes = sizes

        def works(power: float) -> bool:
            return riccati(loop, rate, 10**power, self.sizes, self.spare) is not None

        return float(10 ** bisect(works, -9 + 2 * math.log10(self.sizes.min()), 0, 7))

    def matrix(
        self, multipliers: np.ndarray, amplitude: float, rate: float, disturbance: float
    ) -> np.ndarray | None:
        loop = self.enclosure.loop(amplitude, multipliers)
        if not loop.E.size and not disturbance:
            return lyapunov_matrix(loop.closed / rate)
        return riccati(loop, rate, disturbance, self.sizes, self.spare)


def riccati(
    loop: EnclosedLoop, rate: float, disturbance: float, sizes: np.ndarray, spare: float
) -> np.ndarray | None:
    """The bounded-real Riccati solution for a problem that is harder by ``spare``, by doubling.

    Iterate ``k`` is the worst case over ``2ᵏ`` steps, which grows with ``k`` as long as it exists.
    """
    E, Z = disturbed(loop, disturbance)
    E, Z, identity = E / sizes[:, None], Z * sizes * sizes[:, None], np.eye(len(Z))
    A, G = rescaled(loop.closed, sizes, sizes) / rate, -(1 + spare) * E @ E.T
    P = (Z + (spare * np.abs(Z).max() or 1.0) * identity) / rate**2
    if not Z.any() and E.any():
        P *= 1e-12 / np.abs(G).max()
    with np.errstate(all="ignore"):
        for _ in range(40):
            try:
                both = np.linalg.solve(identity + G @ P, np.hstack([A, G]))
            except np.linalg.LinAlgError:
                return None
            solved, G = both[:, : len(A)], G + A @ both[:, len(A) :] @ A.T
            growth, A = A.T @ P @ solved, A @ solved
            P = P + (growth + growth.T) / 2
            if not np.isfinite(P).all() or growth.diagonal().min() < -1e-9 * np.abs(P).max():
                return None
            if np.abs(A).max() < 1e-9:
                bounded = exceeds(np.eye(E.shape[1]) - E.T @ P @ E, 0.0) and exceeds(P, 0.0)
                return P / sizes / sizes[:, None] if bounded else None
    return None


def solve_lmi(enclosure: ShallowEnclosure, sizes: np.ndarray | None = None) -> np.ndarray | None:
    """The multipliers, one for each hidden unit of each node, with the most room to spare.

    Only the sum of a node's remainders reaches the plant, so the main inequality has one row per
    state and input, not per unit: a small one at each node bounds that sum, ``rᵀ T r``.
    """
    cp = require("cvxpy", "sdp", "the LMI certificate")
    nodes, order = len(enclosure.reads), enclosure.system.order
    sizes = np.ones(order) if sizes is None else sizes
    guess, radius = enclosure.guess(sizes), sector(enclosure.nonlinearity, math.inf)[1]
    closed = rescaled(enclosure.loop(math.inf, guess).closed, sizes, sizes)
    B = enclosure.B / sizes[:, None]
    # Unknowns relative to the guess are all of one size, which the solver needs.
    root = np.broadcast_to(np.sqrt(guess), (nodes, guess.shape[1]))
    rows = ((enclosure.hidden.mT @ enclosure.reads) * root[..., None]).reshape(-1, order) * sizes
    readout = enclosure.readout / root[..., None]
    inputs = readout.shape[2]
    with CVXPY, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        P, room = cp.Variable((order, order), symmetric=True), cp.Variable()
        relative = cp.Variable(root.shape, nonneg=True)
        T = [cp.Variable((inputs, inputs), symmetric=True) for _ in range(nodes)]
        constraints = [P >> room * np.eye(order), cp.trace(P) <= order, relative <= 1e4]
        for t, w, own in zip(T, readout, relative, strict=True):
            constraints.append(cp.bmat([[t, t @ w.T], [w @ t, cp.diag(own)]]) >> 0)
        outer = np.einsum("ui,uj->iju", rows, rows).reshape(order * order, -1)
        Z = cp.reshape(outer @ cp.vec(relative, order="C"), (order, order), order="C")
        slots = np.split(
            np.eye(order + nodes * inputs), range(order, order + nodes * inputs, inputs)
        )
        step = np.hstack([closed, B])
        form = slots[0].T @ (P - radius**2 * Z) @ slots[0] - step.T @ P @ step
        form += sum(slot.T @ t @ slot for slot, t in zip(slots[1:], T, strict=True))
        constraints.append((form + form.T) / 2 >> room * np.eye(form.shape[0]))
        try:
            cp.Problem(cp.Maximize(room), constraints).solve(solver="CLARABEL")
        except cp.SolverError:
            return None
    if room.value is None or room.value <= 0:
        return None
    return np.asarray(relative.value.clip(min=1e-9 * relative.value.max()) * root**2)
