"""What a prover hands over, and what is asked of whoever checks it."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy.sparse as sp

from graphlqr.numerics.linalg import Matrix

SLOWEST = 1 - 1e-7
"""The rate at which to ask whether any certificate exists."""

NONE = np.zeros(0)
_CSR = ("data", "indices", "indptr")


class Witness(NamedTuple):
    """Claims that ``V = xᵀPx`` shrinks by ``rate²`` a step while pre-activations stay within
    ``amplitude``, even if a disturbance of up to ``disturbance · ‖x‖`` is added to the next state.
    """

    P: Matrix
    multipliers: np.ndarray
    rate: float
    amplitude: float = math.inf
    disturbance: float = 0.0
    overdrive: np.ndarray = NONE
    """How many times its limit each input may be asked for. Empty if the limit must not bind."""
    exponents: np.ndarray = NONE
    """A sparse ``P`` acts on ``x / 2^exponents``, whose range no float could hold."""
    floor: float = 0.0
    """A lower bound on a sparse ``P``'s eigenvalues."""

    def arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        parts = {name: value for name, value in self._asdict().items() if value is not NONE}
        if sp.issparse(self.P):
            parts |= {f"P.{name}": getattr(self.P, name) for name in _CSR}
        del parts["P" if sp.issparse(self.P) else "floor"]
        return {prefix + name: np.asarray(value) for name, value in parts.items()}

    @classmethod
    def stored(cls, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Self | None:
        """``None`` if the arrays are no witness. ``V`` sees only the symmetric part of ``P``."""

        def read(name: str) -> np.ndarray:
            value = arrays.get(prefix + name, cls._field_defaults.get(name))
            return np.asarray(value).astype(float, casting="safe")

        try:
            if f"{prefix}P.data" in arrays:
                places = [np.array(arrays[f"{prefix}P.{name}"]) for name in _CSR[1:]]
                P = sp.csr_array((read("P.data"), *places), shape=(len(places[1]) - 1,) * 2)
                P.check_format()
            elif (P := read("P")).ndim != 2 or len(P) != P.shape[1]:
                return None
            parts = {n: read(n).item() for n in ("rate", "amplitude", "disturbance", "floor")}
            parts |= {name: read(name) for name in ("multipliers", "overdrive", "exponents")}
        except (KeyError, TypeError, ValueError):
            return None
        return cls((P + P.T) / 2, **parts)

    def is_sound(self) -> bool:
        """Whether its numbers lie where the proofs assume."""
        entries = self.P.data if sp.issparse(self.P) else self.P
        finite = np.isfinite(entries).all() and np.isfinite(self.multipliers).all()
        positive = (self.multipliers > 0).all() and self.amplitude > 0
        within = 0 < self.rate < 1 and 0 <= self.disturbance < math.inf
        return bool(finite and positive and within and (self.overdrive >= 1).all())

    def is_global(self, limited: bool) -> bool:
        """Whether it assumes nothing about the size of the state."""
        any_demand = self.overdrive.size > 0 and bool(np.isinf(self.overdrive).all())
        return math.isinf(self.amplitude) and (any_demand or not limited)


class Checker(Protocol):
    """Trusts no prover. All but ``holds`` are for a witness that holds."""

    def holds(self, witness: Witness) -> bool: ...

    def margin(self, witness: Witness) -> float: ...

    def region_radius(self, witness: Witness) -> float: ...

    def overshoot(self, witness: Witness, sizes: np.ndarray | None = None) -> float:
        """The ``C`` of a global witness, for the plant's states multiplied by ``sizes``."""


def bisect(works: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    """The value nearest ``bad`` that was seen to work, or ``good`` itself."""
    for _ in range(steps):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good
