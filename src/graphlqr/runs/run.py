"""Reading a stored run."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from graphlqr.config import DataConfig, NetworkConfig, PlantConfig
from graphlqr.errors import GraphlqrError
from graphlqr.runs.store import Store
from graphlqr.seeds import Stream
from graphlqr.systems.system import System

# Reports read runs too, and should not wait for torch to load.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from graphlqr.analysis.certificates.certificate import Certificate
    from graphlqr.analysis.response import Response
    from graphlqr.controllers.base import Controller
    from graphlqr.runs.policy import Policy


class _Text(str):
    """Text that a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


class Run:
    """A training or an evaluation, as ``train``, ``evaluate`` and ``load_run`` give it.

    A realization is one random draw of the system, the data and the initial weights. ``test`` is
    the column of that name, in which 0 is the first test condition.

    Args:
        path: The run's folder.
        store: That folder, if it is open already.
    """

    def __init__(self, path: Path, store: Store | None = None) -> None:
        self.path, self.store = path, store or Store(path)
        self.config: dict[str, Any] = self.store.manifest["config"]

    def __repr__(self) -> str:
        first, config = self.results[self.results["test"] == 0], self.config
        plant = config["system"].get("case") or config["system"]["name"]
        what = f"{config['controller']['name']} on {plant}"
        costs = first["score"].fillna(first["normalized_cost"]).fillna(np.inf)
        found = f"cost {costs.median():.4g}, {first['certified'].sum()} of {len(first)} certified"
        if (broken := first["violation_fraction"].mean()) > 0:
            found = f"{broken:.1%} of the test runs break a bound, {found}"
        return f"<Run: {what}, {found if len(first) else 'no results'}, in {self.path}>"

    @property
    def steps(self) -> int:
        """The states in one of its trajectories."""
        horizon = self.config["horizon"]
        return horizon if isinstance(horizon, int) else self.config.get("window") or 50

    @property
    def rival(self) -> Run | None:
        """For an evaluation with a ``gain``, the same tests of that matrix."""
        folder = self.path / "gain"
        return Run(folder) if (folder / "run.json").exists() and not folder.is_symlink() else None

    def summary(self) -> str:
        """The closing table and the verdict, as the commands print them."""
        from graphlqr.reporting.summary import run_summary

        return _Text(run_summary(self).lstrip("\n"))

    def plot(self, path: str | Path | None = None) -> Figure:
        """The run's figure: the graph, the state norm, and a response.

        Args:
            path: A ``.png``, ``.pdf`` or ``.svg`` file to save it in.
        """
        from graphlqr.reporting.run_figure import save_run_figure

        if not self.realizations:
            raise GraphlqrError(f"{self.path} has no finished realization")
        return save_run_figure(self, path)

    def response(
        self,
        realization: int = 0,
        *,
        initial_state: Any = None,
        steps: int | None = None,
        disturbance: Any = None,
        reference: Any = None,
        start: int = 0,
        seed: int = 0,
    ) -> Response:
        """``graphlqr.response`` of this run's controller and system, in their own units.

        Args:
            realization: Counted from 0.
            initial_state: (states,), or some by name. Default: at rest if there is a disturbance or
                a reference, and else the first test state, under a test scenario if there are any.
            steps: Default: the horizon, or ten of them with a disturbance or a reference.
            disturbance: A step in each of the system's disturbances.
            reference: A step in each set point.
            start: The step at which those begin.
            seed: Of the noise, and of any lost packets.
        """
        from graphlqr.analysis.response import response
        from graphlqr.controllers.factory import restored
        from graphlqr.systems.states import held_for, initial_states, struck_by_disturbance

        system, is_driven = (
            self.system(realization),
            disturbance is not None or reference is not None,
        )
        if initial_state is None and not is_driven:
            struck = struck_by_disturbance(system) if self.config["horizon"] == "inf" else system
            where = (DataConfig.parse(self.config["data"]), self.config["seed"], realization)
            initial_state = system.rest.x + initial_states(struck, *where, Stream.TEST)[0].ravel()
            if system.scenarios is not None:
                scenario = held_for(Stream.TEST, system.scenarios, *where)[0]
                length = (steps or self.steps) - 1
                # Its last value is held, if the response is longer.
                disturbance = scenario[np.arange(length).clip(max=len(scenario) - 1)]
        steps = steps or self.steps * (10 if is_driven else 1)
        case = (initial_state, steps, disturbance, reference, start, seed)
        if not (loss := self._row(realization, 0).get("packet_loss")):
            return response(self.controller(realization), system, *case)
        stored = (self.config["controller"], self.weights(realization), self.home(realization))
        return response(restored(*stored, system, (loss, seed)), system, *case)

    @property
    def realizations(self) -> list[int]:
        """Those that are finished."""
        return self.store.realizations()

    @property
    def notes(self) -> list[str]:
        """Whether a design fell short, and what was decided for the user, such as the horizon."""
        rows = self.results.drop_duplicates("realization").dropna(subset="design_note")
        notes = list(rows["design_note"][:1])
        if notes and len(self.realizations) > 1:
            notes[0] += f" (realization {rows['realization'].iloc[0]}, one of {len(rows)} such)"
        return [*notes, *self.store.manifest.get("notes", ())]

    @cached_property
    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.store.tables()

    @property
    def results(self) -> pd.DataFrame:
        """A row for each realization and test condition, as in ``results.csv``."""
        return self._tables[0]

    @property
    def timings(self) -> pd.DataFrame:
        """The CPU seconds that designing or training each realization took."""
        return self._tables[1]

    def system(self, realization: int = 0, test: int = 0) -> System:
        """The system tested, with the run's limits and noise levels.

        Args:
            realization: Counted from 0.
            test: The test condition, as in the results' column.
        """
        is_cut = self._row(realization, test)["condition"] in ("lost_links", "variant")
        intact = self.model(realization) if is_cut else None
        return self._with_settings(self.store.facts(realization)["systems"][test], intact)

    def _with_settings(self, digest: str, intact: System | None = None) -> System:
        network = NetworkConfig.parse(self.config.get("network", {}))
        plant = PlantConfig.parse(self.config["plant"])
        return self.store.system(digest).under(plant, network, intact)

    def _row(self, realization: int, test: int) -> dict[str, Any]:
        rows = self.store.facts(realization)["rows"]
        if not 0 <= test < len(rows):
            raise GraphlqrError(f"this run has tests 0 to {len(rows) - 1}, not {test}")
        return dict(rows[test])

    def model(self, realization: int = 0) -> System:
        """The system that the tests start from, before any perturbation or lost link.

        Args:
            realization: Counted from 0.
        """
        return self._with_settings(self.store.facts(realization)["model"])

    def home(self, realization: int = 0) -> System:
        """The system that the controller was made for.

        Args:
            realization: Counted from 0.
        """
        return self.store.system(self.store.facts(realization)["home"])

    def weights(self, realization: int = 0) -> dict[str, np.ndarray]:
        """The raw weights by name, which act on signals in typical sizes.

        Args:
            realization: Counted from 0.
        """
        weights = self.store.arrays(realization, "weights/")
        row = self._row(realization, 0)
        if row["status"].startswith("no solution"):
            raise GraphlqrError(f"realization {realization} has no controller: {row['status']}")
        return weights

    def controller(self, realization: int = 0, test: int = 0) -> Controller:
        """The float64 torch module, as it ran in that test, in the system's own units.

        Its signals count from the operating point, and it clips nothing. ``policy`` does both.

        Args:
            realization: Counted from 0.
            test: The test condition, as in the results' column.
        """
        from graphlqr.controllers.factory import known_system

        known = self.system(realization, test)
        condition = self._row(realization, test)["condition"]
        if condition in ("perturbed", "relative", "redrawn", "variant"):
            late = (
                known.link_delays if condition == "variant" else self.model(realization).link_delays
            )
            known = known_system(self.model(realization), known).changed(link_delays=late)
        return self.controller_on(known, realization)

    def controller_on(self, system: System, realization: int = 0) -> Controller:
        """The same weights on any system that they transfer to.

        Args:
            system: A plant with the same kinds of nodes.
            realization: Counted from 0.
        """
        from graphlqr.controllers.factory import restored

        weights = self.weights(realization)
        self.require_same_code(realization)
        return restored(self.config["controller"], weights, self.home(realization), system)

    def require_same_code(self, realization: int = 0) -> None:
        """Refuse a user's controller whose code no longer gives the inputs that it gave.

        Args:
            realization: Counted from 0.
        """
        from graphlqr.controllers.factory import restored
        from graphlqr.controllers.probing import fingerprint, is_same
        from graphlqr.controllers.wrapper import innermost

        stored = self.store.arrays(realization, "training/").get("fingerprint")
        if stored is None:
            return
        entry, systems = (
            self.config["controller"],
            (self.home(realization), self.model(realization)),
        )
        controller = innermost(restored(entry, self.weights(realization), *systems))
        if not is_same(stored, fingerprint(controller)):
            raise GraphlqrError(
                f"the code of {entry['_target_']} has been edited since {self.path} was trained, "
                "and the stored weights now give other inputs. Restore the code, or train again"
            )

    def policy(self, realization: int = 0, test: int = 0) -> Policy:
        """A fresh NumPy callable from measurements (batch, measurements) to the inputs applied.

        Args:
            realization: Counted from 0.
            test: The test condition, as in the results' column.
        """
        from graphlqr.runs.policy import Policy

        return Policy(self.controller(realization, test), system=self.system(realization, test))

    def curves(self, realization: int = 0, test: int = 0) -> dict[str, np.ndarray]:
        """Series over time (mean state norms, deviations), and the training ``history``.

        Args:
            realization: Counted from 0.
            test: The test condition, as in the results' column.
        """
        own = self.store.arrays(realization, f"curves/{test}/")
        return own | self.store.arrays(realization, "training/")

    def certificate(self, realization: int = 0, test: int = 0) -> Certificate:
        """What was proved, with its witness, which ``graphlqr.verify`` checks again.

        Args:
            realization: Counted from 0.
            test: The test condition, as in the results' column.
        """
        from graphlqr.analysis.certificates.certificate import Certificate

        row = self._row(realization, test)
        return Certificate.stored(row, self.store.arrays(realization, f"witness/{test}/"))


def load_run(path: str | Path) -> Run:
    """Open a run folder, wherever it now is. Nothing in it is unpickled or executed.

    Args:
        path: The folder.
    """
    return Run(Path(path).expanduser().absolute())
