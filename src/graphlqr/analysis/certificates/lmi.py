"""Witnesses for general systems: multipliers from a semidefinite program, ``P`` from Riccati."""

import importlib.util
import math
import threading
import warnings
from collections.abc import Iterator

import numpy as np

from graphlqr.analysis.certificates.enclosure import (
    Enclosure,
    Loop,
    ShallowEnclosure,
    sector,
)
from graphlqr.analysis.certificates.modal import SLOWEST
from graphlqr.analysis.certificates.quadratic import bisect, disturbed
from graphlqr.errors import require
from graphlqr.numerics.linalg import dense, spectral_radius

ORDER_LIMIT = 300
"""The most states for which the Riccati equation is solved again and again."""

CVXPY = threading.Lock()
"""cvxpy numbers its variables with a global counter, so threads take turns."""


class LmiProver:
    name = "lmi"

    def __init__(self, enclosure: Enclosure, hint: np.ndarray | None, solver_limit: int) -> None:
        self.enclosure, self.hint, self.solver_limit = enclosure, hint, solver_limit
        self.scales: tuple[float, ...] = (1.0,)
        self.remark = "the LMI solver found no multipliers that pass the check"

    def _candidates(self, amplitude: float) -> Iterator[np.ndarray | None]:
        enclosure, guess = self.enclosure, self.enclosure.guess()
        if self.hint is not None and enclosure.takes(self.hint):
            yield self.hint
        yield guess
        if math.isfinite(amplitude):
            return
        size = sum(enclosure.system.B.shape)
        if not isinstance(enclosure, ShallowEnclosure) or enclosure.readout.shape[1] > 128:
            self.remark = (
                "only a simple bound is tried for a network this deep or wide, and it fails"
            )
        elif size > self.solver_limit:
            self.remark = (
                f"the LMI has {size} rows, more than certificate.lmi_limit={self.solver_limit}, "
                "and the multipliers that need no solver fail"
            )
        elif importlib.util.find_spec("cvxpy") is None:
            self.remark = "the LMI needs cvxpy, from graphlqr's 'sdp' extra"
        else:
            yield solve_lmi(enclosure)

    def multipliers(self, amplitude: float) -> np.ndarray | None:
        if (
            spectral_radius(self.enclosure.loop(amplitude, self.enclosure.guess()).closed)
            >= SLOWEST
        ):
            return None
        for multipliers in self._candidates(amplitude):
            if multipliers is None:
                continue
            loop = self.enclosure.loop(amplitude, multipliers)
            if loop.E.any() and loop.Z.any():
                multipliers = multipliers * np.linalg.norm(loop.E) / math.sqrt(np.trace(loop.Z))
            if self.matrix(multipliers, amplitude, SLOWEST, 0.0) is not None:
                return multipliers
        return None

    def least_rate(self, multipliers: np.ndarray, amplitude: float) -> float:
        loop = self.enclosure.loop(amplitude, multipliers)
        radius = spectral_radius(loop.closed)
        if not loop.E.size:
            return radius
        steps = 8 if math.isinf(amplitude) else 3
        return bisect(lambda rate: riccati(loop, rate, 0.0) is not None, SLOWEST, radius, steps)

    def most_disturbance(self, multipliers: np.ndarray, amplitude: float, rate: float) -> float:
        loop = self.enclosure.loop(amplitude, multipliers)
        if len(loop.Z) > ORDER_LIMIT:
            return 0.0
        power = bisect(lambda power: riccati(loop, rate, 10**power) is not None, -9, 0, 7)
        return float(10**power)

    def matrix(
        self, multipliers: np.ndarray, amplitude: float, rate: float, disturbance: float
    ) -> np.ndarray | None:
        return riccati(self.enclosure.loop(amplitude, multipliers), rate, disturbance)


def riccati(loop: Loop, rate: float, disturbance: float) -> np.ndarray | None:
    """The bounded-real Riccati solution for a slightly harder problem, by doubling.

    Iterate ``k`` is the worst case over ``2ᵏ`` steps, which grows with ``k`` as long as it exists.
    """
    E, Z = disturbed(loop, disturbance)
    identity = np.eye(len(Z))
    A, G = loop.closed / rate, -(1 + 1e-4) * E @ E.T
    P = (Z + (1e-4 * np.abs(Z).max() or 1.0) * identity) / rate**2
    with np.errstate(all="ignore"):
        for _ in range(40):
            solved = A
            if E.size:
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
                bounded = not E.size or np.linalg.eigvalsh(E.T @ P @ E)[-1] < 1
                return P if bounded and np.linalg.eigvalsh(P)[0] > 0 else None
    return None


def solve_lmi(enclosure: ShallowEnclosure) -> np.ndarray | None:
    """The multipliers, one for each hidden unit of each node, with the most room to spare.

    Only the sum of a node's remainders reaches the plant, so the main inequality has one row per
    state and input, not per unit: a small one at each node bounds that sum, ``rᵀ T r``.
    """
    cp = require("cvxpy", "sdp", "the LMI certificate")
    nodes, order = len(enclosure.reads), enclosure.system.order
    guess, radius = enclosure.guess(), sector(enclosure.nonlinearity, math.inf)[1]
    closed, B = enclosure.loop(math.inf, guess).closed, dense(enclosure.system.B)
    # Unknowns relative to the guess are all of one size, which the solver needs.
    root = np.broadcast_to(np.sqrt(guess), (nodes, guess.shape[1]))
    rows = ((enclosure.hidden.mT @ enclosure.reads) * root[..., None]).reshape(-1, order)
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
