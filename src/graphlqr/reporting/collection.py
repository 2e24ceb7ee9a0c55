"""Gather the runs under a folder, and find what varies among them."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from graphlqr.errors import GraphlqrError
from graphlqr.reporting.statistics import scored
from graphlqr.reporting.weights import weight_groups
from graphlqr.runs.formats import INCIDENTAL
from graphlqr.runs.results import flattened
from graphlqr.runs.run import Run, load_run
from graphlqr.runs.sweep import failures, read_plan

_OFF = {"optimizer": "adam", "scheduler": "auto", "imitation": "none"}
"""The choices that a config holds as ``None``."""


@dataclass
class Collection:
    runs: dict[str, Run]
    """Those with at least one finished realization, by their folder's name."""
    failed: dict[str, str]
    unfinished: dict[str, str]
    varied: list[str]
    """The keys that the sweep's command varied."""
    baseline: str | None = None
    """What paired differences are taken from: a run's label or folder, or a controller's name."""

    @cached_property
    def configs(self) -> dict[str, dict[str, Any]]:
        return {name: flattened(run.config) for name, run in self.runs.items()}

    @cached_property
    def labels(self) -> dict[str, str]:
        """A short, distinct label for each run."""
        labels = {name: self.label(name) for name in self.runs}
        repeated = pd.Series(labels, dtype=object).duplicated(keep=False)
        return {name: name if repeated[name] else label for name, label in labels.items()}

    def labels_named(self, wanted: str) -> set[str]:
        """The labels of the runs that ``wanted`` means. ``open_loop`` needs no run."""
        for names in (
            {name: (name, label) for name, label in self.labels.items()},
            {name: (config["controller.name"],) for name, config in self.configs.items()},
        ):
            if found := {self.labels[name] for name, known in names.items() if wanted in known}:
                return found
        if wanted in ("open_loop", "open loop"):
            return set()
        raise GraphlqrError(
            f"no run is called {wanted!r}; choose from {list(self.labels.values())}"
        )

    def label(self, name: str, without: tuple[str, ...] = ()) -> str:
        config = self.configs[name]

        def kind(own: dict[str, Any]) -> tuple[str, ...]:
            return own["controller.name"], own["penalty.name"], own["system.name"]

        words = [config["controller.name"]]
        if config["penalty.name"] != "none":
            words.append(f"+ {config['penalty.name']}")
        if len({own["system.name"] for own in self.configs.values()}) > 1:
            words.append(f"on {config.get('system.case') or config['system.name']}")
        peers = [own for own in self.configs.values() if kind(own) == kind(config)]
        for key, value in config.items():
            alike, group = peers, key.partition(".")[0]
            if group in _OFF:
                # The name says what a choice is. Its options count only among runs that share it.
                named = f"{group}.expert.name" if group == "imitation" else f"{group}.name"
                if key in (group, named):
                    if len({own.get(named) for own in peers}) > 1:
                        words.append(f"{group}={value or _OFF[group]}")
                    continue
                alike = [own for own in peers if own.get(named) == config[named]]
            differs = len({json.dumps(own.get(key)) for own in alike}) > 1
            if differs and key not in without and not INCIDENTAL.fullmatch(key):
                words.append(f"{key.removesuffix('.name').rpartition('.')[2]}={value}")
        return " ".join(words)

    @cached_property
    def results(self) -> pd.DataFrame:
        """The rows, scored for statistics."""
        return scored(self.rows) if self.runs else self.rows

    @cached_property
    def rows(self) -> pd.DataFrame:
        """All rows, with each one's ``run``, ``label`` and ``design_seconds``."""
        tables = [
            run.results.merge(run.timings, on="realization").assign(
                run=name, label=self.labels[name]
            )
            for name, run in self.runs.items()
        ]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    @cached_property
    def weight_groups(self) -> list[list[str]]:
        """The runs of each plant that was given several weights. Their scores do not compare."""
        return weight_groups(self.runs)

    def lost(self, name: str) -> int:
        """The realizations that a run lacks because its job failed."""
        run = self.runs[name]
        return (run.config["realizations"] - len(run.realizations)) * (name in self.failed)

    def setting(self, key: str) -> pd.Series:
        """A config key's value for each row of the results."""
        return self.results["run"].map({name: own.get(key) for name, own in self.configs.items()})

    @property
    def experiment(self) -> str | None:
        names = {config.get("experiment_name") for config in self.configs.values()}
        return names.pop() if len(names) == 1 else None


def collect(folder: Path, planned_only: bool = False) -> Collection:
    """One run, a sweep, or any folder of runs. A damaged run is listed as failed."""
    if not folder.is_dir():
        raise GraphlqrError(f"there is no folder {folder}")
    plan = read_plan(folder)
    found = [*folder.rglob("run.json"), *folder.rglob("failure*.txt")]
    places = sorted(
        {file.parent for file in found if "wandb" not in file.relative_to(folder).parts}
    )
    planned = [folder / name for name in plan.jobs] if plan else []
    # A user's own hydra.sweep.subdir puts the runs elsewhere than planned.
    if places and not any(place.exists() for place in planned):
        planned = []
    collection = Collection({}, {}, {}, plan.varied if plan else [])
    for place in dict.fromkeys(planned if planned_only and planned else [*planned, *places]):
        name = place.absolute().name if place == folder else place.relative_to(folder).as_posix()
        if not place.resolve().is_relative_to(folder.resolve()):
            collection.failed[name] = (
                "it is a link that leads out of the folder, and is not followed"
            )
            continue
        if causes := failures(place):
            collection.failed[name] = "; ".join(causes)
        if not (place / "run.json").exists():
            collection.unfinished[name] = "not started"
            continue
        try:
            run = load_run(place)
            run.store.require_contained()
            done, wanted = run.results["realization"].nunique(), run.config["realizations"]
        except GraphlqrError as error:
            collection.failed[name] = str(error)
            continue
        if done:
            collection.runs[name] = run
        if done < wanted:
            collection.unfinished[name] = f"{done} of {wanted} realizations are done"
        elif not (place / "results.csv").exists():
            collection.unfinished[name] = "results.csv is not written yet"
    return collection
