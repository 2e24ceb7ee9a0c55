"""What was proved about one closed loop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import ROUND_FLOOR
from typing import Any, Self

import numpy as np

from graphlqr.numerics.rounding import rounded, safe_rate

_COLUMNS = {
    "certified": "certified",
    "certificate": "method",
    "certified_rate": "rate",
    "certified_scope": "scope",
    "robustness_margin": "margin",
    "scaled_margin": "scaled_margin",
    "region_radius": "region_radius",
    "scaled_region": "scaled_region",
    "proved_overshoot": "proved_overshoot",
    "scaled_overshoot": "scaled_overshoot",
    "spectral_radius": "spectral_radius",
    "nearest_failure": "nearest_failure",
    "certificate_note": "note",
}


@dataclass(frozen=True, repr=False)
class Certificate:
    """What is proved of one loop. A number that was not proved, or does not apply, is NaN."""

    certified: bool = False
    """Global exponential stability is proved: ``‖x(t)‖ ≤ C rateᵗ ‖x(0)‖``, within ``scope``."""
    method: str | None = None
    """The kind of proof: ``modal``, ``interval``, ``lmi``, ``spectral``, ``sparse``, ``xi``, or on
    a true plant ``sectors``."""
    rate: float = math.nan
    """By which the state shrinks in a step, at worst."""
    margin: float = math.nan
    """Every system within this distance, in the user's units, is globally stable too."""
    region_radius: float = math.nan
    """With no global result: every initial state this near the operating point converges. With
    ``sectors``, it also keeps the bounds, and ``note`` says how the plant is stepped."""
    spectral_radius: float = math.nan
    """Of the loop linearised at the origin. For a nonlinear controller it proves nothing global."""
    note: str | None = None
    """Why there is no global result, or what more the result covers."""
    witness: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    """What ``verify`` checks, and the ``actuator_limit`` that the claims assume, if any."""
    scope: str | None = None
    """``None`` for the whole state, from everywhere. ``conserved``: from states in which each
    conserved sum is zero. ``unseen``: apart from marginal modes that the cost does not see.
    ``conserved+unseen``: both."""
    scaled_margin: float = math.nan
    """``margin`` with states and inputs in their typical sizes, and so the same in any units."""
    scaled_region: float = math.nan
    """``region_radius`` likewise."""
    proved_overshoot: float = math.nan
    """The ``C`` of a global result, in the user's units. Infinite if no float holds it."""
    scaled_overshoot: float = math.nan
    """``proved_overshoot`` with states in their typical sizes."""

    nearest_failure: float = math.nan
    """On a true plant: how many typical sizes from the operating point the nearest state lies from
    which a search saw the loop fail. ``witness["failing_state"]`` is that state."""

    def __repr__(self) -> str:
        scope = f", scope {self.scope}" if self.scope else ""
        if self.certified:
            return f"<Certificate: globally stable, rate ≤ {safe_rate(self.rate)}{scope}>"
        region = ""
        if self.region_radius > 0:
            region = f"; converges within {rounded(self.region_radius, 3, ROUND_FLOOR):.3g}{scope}"
        return f"<Certificate: not certified globally{region}>"

    def columns(self) -> dict[str, Any]:
        return {column: getattr(self, name) for column, name in _COLUMNS.items()}

    @classmethod
    def stored(cls, row: Mapping[str, Any], witness: Mapping[str, np.ndarray]) -> Self:
        return cls(witness=witness, **{n: row[c] for c, n in _COLUMNS.items() if c in row})
