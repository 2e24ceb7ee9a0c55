"""The starts from which a linear loop never reaches its actuator limit (Gilbert and Tan 1991).

Sums stop at a limit, so a proof with integrators holds only while none binds. From a plant state of
norm ``r``, with the sums and the memory at zero, ``z(t) = Mᵗ E x`` and

    |u_i(t)| ≤ r ‖K_i Mᵗ E‖.

That is worked out step by step until the witness's ellipsoid bounds all later steps by less. The
ellipsoid alone would give a far smaller ``r``, since slow sums stretch it.
"""

import math
from collections.abc import Sequence

import numpy as np

from graphlqr.analysis.certificates.clipped import limits_of
from graphlqr.analysis.certificates.enclosure import Enclosure, row_sizes
from graphlqr.analysis.certificates.quadratic import (
    QuadraticChecker,
    inverse_bound,
    largest_eigenvalue,
)
from graphlqr.analysis.certificates.witness import Witness
from graphlqr.numerics.definite import EPS
from graphlqr.numerics.lyapunov import unit_sizes
from graphlqr.numerics.scaling import rescaled

_STEPS, _WORK = 20_000, 4e9
"""The most steps, and the most of those times the multiplications in one."""


class IdleLimitChecker(QuadraticChecker):
    """``states`` is the number of the plant's own. Only those start away from zero."""

    def __init__(self, enclosures: Sequence[Enclosure], states: int) -> None:
        super().__init__(enclosures)
        self.own = np.flatnonzero(self.first.order < states)

    def region_radius(self, witness: Witness) -> float:
        on_states = largest_eigenvalue(witness.P[np.ix_(self.own, self.own)])
        radius = self.level(witness) / math.sqrt(on_states)
        is_linear = self.first.nonlinearity == "identity" and len(self.enclosures) == 1
        if is_linear and not witness.overdrive.size:
            radius = max(radius, 1 / max(self._largest_share(witness), 1e-300))
        return 0.999 * radius

    def _largest_share(self, witness: Witness) -> float:
        """A bound on ``|u_i(t)| / limit_i`` for ``r = 1``, with round-off allowed for."""
        enclosure, sizes = self.first, unit_sizes(witness.P)
        loop, limits = enclosure.loop(witness.amplitude, witness.multipliers), limits_of(enclosure)
        if loop.spread.any() or not (limits > 0).all():
            return math.inf
        # In units that even out the diagonal of P, and with each input as a share of its limit.
        P, M = witness.P * sizes * sizes[:, None], rescaled(loop.closed, sizes, sizes)
        K = loop.K * sizes / limits[:, None]
        rounding, stretch = 8 * len(P) * EPS, math.sqrt(largest_eigenvalue(P))
        of_M = np.linalg.norm(np.abs(M) + rescaled(enclosure.loop_terms, sizes, sizes))
        of_K = np.linalg.norm(np.abs(K) + enclosure.gain_terms[: len(K)] * sizes / limits[:, None])
        inverse = inverse_bound(P)
        on_ellipsoid = row_sizes(K, inverse).max()
        on_ellipsoid += math.sqrt(rounding * largest_eigenvalue(inverse)) * of_K

        X, largest = np.diag(1 / sizes)[:, self.own], 0.0
        error = 0.0  # Of X, in the norm of P, which M does not increase.
        for _ in range(int(np.clip(_WORK / (len(P) * X.size), 1, _STEPS))):
            size = float(np.linalg.norm(X))
            in_norm_of_P = math.sqrt(
                abs((P @ X * X).sum()) + rounding * len(P) * (stretch * size) ** 2
            )
            from_now_on = on_ellipsoid * (in_norm_of_P + error)
            if from_now_on <= largest:
                break
            now = np.linalg.norm(K @ X, axis=1).max() + rounding * of_K * size
            largest = max(largest, now + on_ellipsoid * error)
            X, error = M @ X, error + rounding * stretch * of_M * size
        return float(max(largest, from_now_on))
