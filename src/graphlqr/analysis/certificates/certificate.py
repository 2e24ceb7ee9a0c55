"""What was proved about one closed loop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

_COLUMNS = {
    "certified": "certified",
    "certificate": "method",
    "certified_rate": "rate",
    "robustness_margin": "margin",
    "region_radius": "region_radius",
    "spectral_radius": "spectral_radius",
    "certificate_note": "note",
}


@dataclass(frozen=True)
class Certificate:
    """A number that was not proved, or does not apply, is NaN."""

    certified: bool = False
    """Global exponential stability is proved: ``‖x(t)‖ ≤ C rateᵗ ‖x(0)‖`` from every state."""
    method: str | None = None
    """The kind of proof: ``modal``, ``interval``, ``lmi``, ``spectral`` or ``xi``."""
    rate: float = math.nan
    margin: float = math.nan
    """Every system within this distance is globally stable too."""
    region_radius: float = math.nan
    """With no global result: every initial state of at most this norm converges."""
    spectral_radius: float = math.nan
    """Of the loop linearised at the origin. For a nonlinear controller it proves nothing global."""
    note: str | None = None
    """Why there is no global result, or what more the result covers."""
    witness: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    def columns(self) -> dict[str, Any]:
        return {column: getattr(self, name) for column, name in _COLUMNS.items()}

    @classmethod
    def stored(cls, row: Mapping[str, Any], witness: Mapping[str, np.ndarray]) -> Self:
        return cls(witness=witness, **{n: row[c] for c, n in _COLUMNS.items() if c in row})
