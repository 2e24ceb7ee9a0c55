"""The run folder on disk.

    run.json               the format, the resolved config, notes, package versions and a checksum
    config.yaml            the same config, for reading
    realizations/N.npz     a finished realization: result rows, weights, curves and certificates
    systems/DIGEST.npz     each distinct system, once
    results.csv            all rows;  timings.csv  how long each realization took

Every file appears whole or not at all, and a realization's file is written after its systems.
So whatever is in ``realizations`` is finished work, whenever the process died.
A realization's file that is damaged later is kept as ``N.npz.damaged-…``, and made again.
"""

import contextlib
import json
import platform
import uuid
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
from graphlqr.files import (
    prefixed,
    read_arrays,
    require_inside,
    write_arrays,
    write_json,
    write_text,
)
from graphlqr.integrity import is_intact
from graphlqr.replacing import newest
from graphlqr.runs.formats import FORMAT, differences, upgraded_row
from graphlqr.runs.manifest import read_manifest
from graphlqr.runs.results import results_table, to_csv
from graphlqr.systems import storage
from graphlqr.systems.system import System

_OWN_FILES = ("results.csv", "timings.csv", "config.yaml", "figure.png", "realizations")
_ALSO_OURS = (
    *("run.json", ".lock", "systems", "logs", "wandb", "lightning"),
    *("exports", "report", "simulations", "responses", "gain"),
)
_PACKAGES = ("graphlqr", "torch", "pytorch-lightning", "numpy", "scipy", "llvmlite")
_REMEDY = "To repair the run, repeat the command that made it, on the same folder"


@dataclass
class Record:
    """One finished realization."""

    made_for: System
    """The system that the controller was made for."""
    model: System
    """The system that the tests start from: ``made_for``, unless an evaluation named another."""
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
        self._checked: set[Path] = set()
        self._facts: dict[int, dict[str, Any]] = {}
        self._results: tuple[list[int], pd.DataFrame] | None = None

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return read_manifest(self.path)

    def first_system(self) -> System | None:
        """The system that the run was begun with, if it has a single one and that can be read."""
        try:
            return self.system(read_manifest(self.path)["inputs"].get("system", ""))
        except GraphlqrError:
            return None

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
                is_complete = len(self.intact()) == config["realizations"]
                current = self.manifest["format"] == FORMAT or is_complete
                if same_size and current and (self.path / "config.yaml").exists():
                    return
                versions = self.manifest["versions"]
            if system is not None:
                self.save_system(system)
            self.manifest = {"format": FORMAT, **wanted, "versions": versions, "notes": [*notes]}
            write_json(self.path / "run.json", self.manifest)
            write_text(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False))

    def require_contained(self) -> None:
        hidden = (
            file.name for pattern in (".wandb-id*", "failure*") for file in self.path.glob(pattern)
        )
        require_inside(self.path, *_OWN_FILES, *_ALSO_OURS, *hidden)

    def require_same(self, kind: str, config: dict[str, Any]) -> None:
        self._require_same(self.manifest, {**self.manifest, "kind": kind, "config": config})

    def _require_same(self, there: dict[str, Any], wanted: dict[str, Any]) -> None:
        if not (changes := differences(there, wanted)):
            return
        digest = there["inputs"].get("system", "drawn")
        if digest not in ("drawn", wanted["inputs"].get("system")):
            self._require_system(digest)
        raise GraphlqrError(
            f"{self.path} holds the work of another config: {'; '.join(changes[:3])}. "
            "Nothing was changed. Use another folder, or delete this one"
        )

    def _require_system(self, digest: str) -> None:
        """Without the stored system, one that is rounded differently looks like another."""
        if not self._is_intact(self.system_file(digest)):
            raise GraphlqrError(
                f"{self.system_file(digest)} is missing or damaged, and this job does not build "
                "the very same system. Nothing was changed. Restore it from a copy, or repeat the "
                "first command with the same versions on the same kind of CPU"
            )

    def _lock(self) -> FileLock:
        return FileLock(self.path / ".lock")

    def realizations(self) -> list[int]:
        files = (self.path / "realizations").glob("*.npz")
        return sorted(int(file.stem) for file in files if file.stem.isdigit())

    def intact(self) -> list[int]:
        """The finished realizations whose files are not damaged."""
        return [index for index in self.realizations() if self._is_intact(self.file(index))]

    def lost_systems(self, realization: int) -> list[str]:
        """The digests of a realization's systems whose files are missing or damaged."""
        facts = self.facts(realization)
        digests = sorted({facts["home"], facts["model"], *facts["systems"]})
        return [digest for digest in digests if not self._is_intact(self.system_file(digest))]

    def _is_intact(self, file: Path) -> bool:
        """A file that was found whole is not read again."""
        if file not in self._checked and is_intact(file):
            self._checked.add(file)
        return file in self._checked

    def set_aside_damaged(self) -> None:
        """Rename each damaged realization's file, so that it counts as missing."""
        with self._lock():
            for index in sorted(set(self.realizations()) - set(self.intact())):
                file = self.file(index)
                kept = file.rename(f"{file}.damaged-{uuid.uuid4().hex[:6]}")
                message = f"{file} is damaged, and will be made again. It is kept as {kept.name}"
                warnings.warn(message, GraphlqrWarning, stacklevel=2)

    def file(self, realization: int) -> Path:
        return self.path / "realizations" / f"{realization}.npz"

    def system_file(self, digest: str) -> Path:
        if not digest.isalnum():
            raise GraphlqrError(f"{self.path} is damaged: {digest!r} is not a system's digest")
        return self.path / "systems" / f"{digest}.npz"

    def save_system(self, system: System) -> str:
        """Store a system unless it is there and whole, and give its digest."""
        digest = storage.system_digest(system)
        if not self._is_intact(file := self.system_file(digest)):
            write_arrays(file, storage.to_arrays(system))
            self._checked.add(file)
        return digest

    def save(self, realization: int, record: Record) -> None:
        made_for = self.save_system(record.made_for)
        facts = {
            "home": made_for,
            "model": made_for
            if record.model is record.made_for
            else self.save_system(record.model),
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
        return read_arrays(self.file(realization), prefix, _REMEDY)

    def facts(self, realization: int) -> dict[str, Any]:
        """A realization's file never changes, so it is read once."""
        if realization not in self._facts:
            self._facts[realization] = json.loads(self.arrays(realization, "facts")[""].tobytes())
        return dict(self._facts[realization])

    def system(self, digest: str) -> System:
        return storage.from_arrays(read_arrays(self.system_file(digest), remedy=_REMEDY))

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The results and the timings of what is finished."""
        facts = {index: self.facts(index) for index in self.realizations()}
        timings = [(index, each["seconds"]) for index, each in facts.items()]
        kept = self._results
        if kept is None or kept[0] != list(facts):
            rows = [
                upgraded_row(row, self.manifest["config"]) | {"system": digest}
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
