"""Reading a stored run."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from graphlqr.config import NetworkConfig, PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.runs.store import Store
from graphlqr.systems.system import System

# Reports read runs too, and should not wait for torch to load.
if TYPE_CHECKING:
    from graphlqr.analysis.certificates.certificate import Certificate
    from graphlqr.controllers.base import Controller
    from graphlqr.runs.policy import Policy


class Run:
    """A run or an evaluation. ``test`` is the column of that name: 0 is the first condition."""

    def __init__(self, path: Path, store: Store | None = None) -> None:
        self.path, self.store = path, store or Store(path)
        self.config: dict[str, Any] = self.store.manifest["config"]

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def realizations(self) -> list[int]:
        """Those that are finished."""
        return self.store.realizations()

    @property
    def notes(self) -> list[str]:
        """What was decided for the user, such as the horizon and the typical sizes."""
        return list(self.store.manifest.get("notes", ()))

    @cached_property
    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.store.tables()

    @property
    def results(self) -> pd.DataFrame:
        return self._tables[0]

    @property
    def timings(self) -> pd.DataFrame:
        return self._tables[1]

    def system(self, realization: int = 0, test: int = 0) -> System:
        """The system tested, with the run's limits and noise levels."""
        self._row(realization, test)
        return self._posed(self.store.facts(realization)["systems"][test])

    def _posed(self, digest: str) -> System:
        return self.store.system(digest).under(
            PlantConfig.parse(self.config["plant"]),
            NetworkConfig.parse(self.config.get("network", {})),
        )

    def _row(self, realization: int, test: int) -> dict[str, Any]:
        rows = self.store.facts(realization)["rows"]
        if not 0 <= test < len(rows):
            raise GraphlqrError(f"this run has tests 0 to {len(rows) - 1}, not {test}")
        return dict(rows[test])

    def model(self, realization: int = 0) -> System:
        """The system that the tests start from, before any perturbation or lost link."""
        return self._posed(self.store.facts(realization)["model"])

    def home(self, realization: int = 0) -> System:
        """The system that the controller was made for."""
        return self.store.system(self.store.facts(realization)["home"])

    def weights(self, realization: int = 0) -> dict[str, np.ndarray]:
        weights = self.store.arrays(realization, "weights/")
        row = self._row(realization, 0)
        if row["status"].startswith("no solution"):
            raise GraphlqrError(f"realization {realization} has no controller: {row['status']}")
        return weights

    def controller(self, realization: int = 0, test: int = 0) -> Controller:
        """The float64 torch module, as it ran in that test, in the system's own units."""
        from graphlqr.controllers.factory import known_system

        known = self.system(realization, test)
        if self._row(realization, test)["condition"] in ("perturbed", "relative"):
            known = known_system(self.model(realization), known)
        return self.controller_on(known, realization)

    def controller_on(self, system: System, realization: int = 0) -> Controller:
        """The same weights on any system that they transfer to."""
        from graphlqr.controllers.factory import restored

        weights = self.weights(realization)
        return restored(self.config["controller"], weights, self.home(realization), system)

    def policy(self, realization: int = 0, test: int = 0) -> Policy:
        """A fresh NumPy callable from measurements (batch, measurements) to the inputs applied."""
        from graphlqr.runs.policy import Policy

        return Policy(self.controller(realization, test), system=self.system(realization, test))

    def curves(self, realization: int = 0, test: int = 0) -> dict[str, np.ndarray]:
        """Series over time (mean state norms, deviations), and the training ``history``."""
        own = self.store.arrays(realization, f"curves/{test}/")
        return own | self.store.arrays(realization, "training/")

    def certificate(self, realization: int = 0, test: int = 0) -> Certificate:
        """What was proved, with its witness, which ``graphlqr.verify`` checks again."""
        from graphlqr.analysis.certificates.certificate import Certificate

        row = self._row(realization, test)
        return Certificate.stored(row, self.store.arrays(realization, f"witness/{test}/"))


def load_run(path: str | Path) -> Run:
    """Open a run folder, wherever it now is. Nothing in it is unpickled or executed."""
    return Run(Path(path).expanduser().absolute())
