"""The run folder on disk.

    run.json               the format version, the resolved config, notes and the package versions
    config.yaml            the same config, for reading
    realizations/N.npz     a finished realization: result rows, weights, curves and certificates
    systems/DIGEST.npz     each distinct system, once
    results.csv            all rows;  timings.csv  how long each realization took

Every file appears whole or not at all, and a realization's file is written after its systems.
So whatever is in ``realizations`` is finished work, whenever the process died.
"""

import contextlib
import json
import platform
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from filelock import FileLock

from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.files import prefixed, read_arrays, require_inside, write_arrays, write_text
from graphlqr.replacing import newest
from graphlqr.runs.formats import FORMAT, differences, upgraded, upgraded_row
from graphlqr.runs.results import results_table, to_csv
from graphlqr.systems import storage
from graphlqr.systems.system import System

_OWN_FILES = ("results.csv", "timings.csv", "config.yaml", "figure.png", "realizations")
_ALSO_OURS = (
    *("run.json", ".lock", "systems", "logs", "wandb", "lightning"),
    *("exports", "report", "simulations", "responses", "gain"),
)
_PACKAGES = ("graphlqr", "torch", "pytorch-lightning", "numpy", "scipy", "llvmlite")


@dataclass
class Record:
    """One finished realization."""

    home: System
    """The system that the controller was made for."""
    model: System
    """The system that the tests start from: ``home``, unless an evaluation named another."""
    weights: Mapping[str, np.ndarray]
    rows: Sequence[Mapping[str, Any]]
    systems: Sequence[str]
    """The digest of the system that each row tests."""
    arrays: Mapping[str, np.ndarray]
    """Curves, and the certificates' witnesses."""
    seconds: float


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._facts: dict[int, dict[str, Any]] = {}
        self._results: tuple[list[int], pd.DataFrame] | None = None

    @cached_property
    def manifest(self) -> dict[str, Any]:
        file = self.path / "run.json"
        if not file.is_file():
            inner = next(self.path.glob("*/run.json"), None)
            hint = f"; it holds runs such as {inner.parent}" if inner else ""
            raise GraphlqrError(f"{self.path} is not a run folder: it has no run.json{hint}")
        try:
            manifest = dict(json.loads(file.read_text(encoding="utf-8")))
            stored, _ = int(manifest["format"]), dict(manifest["config"])
        except (ValueError, KeyError, TypeError) as error:
            raise GraphlqrError(f"{file} is damaged: {error!r}") from None
        if stored > FORMAT:
            raise GraphlqrError(
                f"{self.path} has format {stored}; upgrade graphlqr, which reads up to {FORMAT}"
            )
        return upgraded(manifest)

    def own(self, system: System) -> System:
        """The system that the run was begun with, if ``system`` is that one up to round-off."""
        try:
            digest = Store(self.path).manifest.get("inputs", {}).get("system", "")
            stored = system if digest == storage.system_digest(system) else self.system(digest)
        except GraphlqrError:
            return system
        return stored if stored is system or storage.is_twin(system, stored) else system

    def claim(
        self,
        kind: str,
        config: dict[str, Any],
        inputs: dict[str, str],
        notes: Sequence[str] = (),
        system: System | None = None,
    ) -> None:
        """Start a run here, or make sure that the one already here is the same work.

        ``inputs`` are digests of what the config only points to, such as another run.
        ``system`` joins them, where all realizations have the same.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        self.require_contained()
        versions = {name: version(name) for name in _PACKAGES}
        versions["python"] = platform.python_version()
        with self._lock():
            if system is not None:
                # A shard on another kind of CPU may have claimed the folder a moment ago.
                system = self.own(system)
                inputs = inputs | {"system": storage.system_digest(system)}
            wanted = {"kind": kind, "config": config, "inputs": inputs}
            if not (self.path / "run.json").exists():
                if found := [name for name in _OWN_FILES if (self.path / name).exists()]:
                    raise GraphlqrError(
                        f"{self.path} is not a run, but has a {found[0]} that a run would "
                        "overwrite; use another folder"
                    )
            elif stored := self.realizations():
                self._require_same(self.manifest, wanted)
                if config["realizations"] <= stored[-1]:
                    raise GraphlqrError(
                        f"realizations was at least {stored[-1] + 1} in {self.path}, and is now "
                        f"{config['realizations']}. Nothing was changed"
                    )
                if versions != self.manifest["versions"]:
                    message = f"{self.path} was begun with other package versions than these"
                    warnings.warn(message, GraphlqrWarning, stacklevel=2)
                same_size = config["realizations"] == self.manifest["config"]["realizations"]
                current = self.manifest["format"] == FORMAT or len(stored) == config["realizations"]
                if same_size and current and (self.path / "config.yaml").exists():
                    return
                versions = self.manifest["versions"]
            if system is not None:
                self.save_system(system)
            self.manifest = {"format": FORMAT, **wanted, "versions": versions, "notes": [*notes]}
            write_text(self.path / "run.json", json.dumps(self.manifest, indent=1))
            write_text(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False))

    def require_contained(self) -> None:
        hidden = (
            file.name for pattern in (".wandb-id*", "failure*") for file in self.path.glob(pattern)
        )
        require_inside(self.path, *_OWN_FILES, *_ALSO_OURS, *hidden)

    def _require_same(self, there: dict[str, Any], wanted: dict[str, Any]) -> None:
        if changes := differences(there, wanted):
            raise GraphlqrError(
                f"{self.path} holds the work of another config: {'; '.join(changes[:3])}. "
                "Nothing was changed. Use another folder, or delete this one"
            )

    def _lock(self) -> FileLock:
        return FileLock(self.path / ".lock")

    def realizations(self) -> list[int]:
        files = (self.path / "realizations").glob("*.npz")
        return sorted(int(file.stem) for file in files if file.stem.isdigit())

    def file(self, realization: int) -> Path:
        return self.path / "realizations" / f"{realization}.npz"

    def system_file(self, digest: str) -> Path:
        if not digest.isalnum():
            raise GraphlqrError(f"{self.path} is damaged: {digest!r} is not a system's digest")
        return self.path / "systems" / f"{digest}.npz"

    def save_system(self, system: System) -> str:
        digest = storage.system_digest(system)
        if not self.system_file(digest).exists():
            write_arrays(self.system_file(digest), storage.to_arrays(system))
        return digest

    def save(self, realization: int, record: Record) -> None:
        home = self.save_system(record.home)
        facts = {
            "home": home,
            "model": home if record.model is record.home else self.save_system(record.model),
            "systems": record.systems,
            "rows": record.rows,
            "seconds": record.seconds,
        }
        encoded = np.frombuffer(json.dumps(facts).encode(), np.uint8)
        arrays = {"facts": encoded, **prefixed("weights/", record.weights), **record.arrays}
        with self._lock():
            # A folder with nothing finished can be claimed by another config while this one trains.
            self._require_same(Store(self.path).manifest, self.manifest)
            write_arrays(self.file(realization), arrays)

    def arrays(self, realization: int, prefix: str) -> dict[str, np.ndarray]:
        if not self.file(realization).exists():
            raise GraphlqrError(
                f"{self.path} has no realization {realization}; it has {len(self.realizations())}"
            )
        return read_arrays(self.file(realization), prefix)

    def facts(self, realization: int) -> dict[str, Any]:
        """A realization's file never changes, so it is read once."""
        if realization not in self._facts:
            self._facts[realization] = json.loads(self.arrays(realization, "facts")[""].tobytes())
        return dict(self._facts[realization])

    def system(self, digest: str) -> System:
        return storage.from_arrays(read_arrays(self.system_file(digest)))

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The results and the timings of what is finished."""
        facts = {index: self.facts(index) for index in self.realizations()}
        timings = [(index, each["seconds"]) for index, each in facts.items()]
        kept = self._results
        if kept is None or kept[0] != list(facts):
            rows = [
                upgraded_row(row) | {"system": digest}
                for each in facts.values()
                for row, digest in zip(each["rows"], each["systems"], strict=True)
            ]
            kept = self._results = list(facts), results_table(rows)
        return kept[1].copy(), pd.DataFrame(timings, columns=["realization", "design_seconds"])

    def publish(self) -> None:
        """Write the CSV files. Jobs that share the folder take turns, so the last sees all."""
        with self._lock():
            for name, table in zip(("results.csv", "timings.csv"), self.tables(), strict=True):
                _write_if_changed(self.path / name, to_csv(table))
            # Once no job has anything left to write, a partial file is a killed job's leftover.
            if len(self.realizations()) == self.manifest["config"]["realizations"]:
                for name in ("realizations", "systems"):
                    for leftover in (self.path / name).glob(".*.partial"):
                        leftover.unlink(missing_ok=True)


def _write_if_changed(file: Path, text: str) -> None:
    # The file may be missing, or held by a program that lets nobody else read it.
    with contextlib.suppress(OSError):
        if newest(file) == file and file.read_bytes() == text.encode():
            return
    write_text(file, text)
