"""Read a run's ``run.json``, and refuse one that is not as it was written."""

import warnings
from pathlib import Path
from typing import Any

import yaml

from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.integrity import checked_json
from graphlqr.runs.formats import FORMAT, upgraded

_REMEDY = "Restore it from a copy, or train again in another folder"

# What a manifest without a checksum must look like.
_KEYS = {"format", "kind", "config", "inputs", "versions"}
_SECTIONS = {
    *("seed", "realizations", "horizon", "system", "controller", "penalty", "data", "trainer"),
    *("plant", "perturbation", "evaluation", "bound", "certificate", "logger"),
}


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest of the run in ``folder``, in today's format."""
    file = folder / "run.json"
    if not file.is_file():
        inner = next(folder.glob("*/run.json"), None)
        hint = f"; it holds runs such as {inner.parent}" if inner else ""
        raise GraphlqrError(f"{folder} is not a run folder: it has no run.json{hint}")
    with checked_json(file, _REMEDY) as manifest:
        if (stored := manifest["format"]) > FORMAT:
            raise GraphlqrError(
                f"{file} has format {stored}; upgrade graphlqr, which reads up to {FORMAT}"
            )
        has_checksum = manifest.pop("checksum", None) is not None
        if not has_checksum:
            _check_keys(manifest)
        current = upgraded(manifest)
    if not has_checksum:
        _compare_with_copy(manifest, file)
    return current


def _check_keys(manifest: dict[str, Any]) -> None:
    if manifest["format"] not in range(1, FORMAT + 1):
        raise ValueError("its format is unknown")
    wrong = (manifest.keys() - {"notes"}) ^ _KEYS
    wrong |= _SECTIONS - manifest["config"].keys()
    if wrong:
        raise ValueError(f"the key {min(wrong)!r} is missing or unknown")


def _compare_with_copy(manifest: dict[str, Any], file: Path) -> None:
    """Every run has its config a second time, in ``config.yaml``."""
    copy = file.with_name("config.yaml")
    # A copy that is gone or is no YAML says nothing against the manifest.
    try:
        text = copy.read_text(encoding="utf-8")
        config = yaml.safe_load(text)
    except (OSError, ValueError, yaml.YAMLError):
        return
    # The texts are compared too, because NaN does not equal itself.
    if config != manifest["config"] and text != yaml.safe_dump(manifest["config"], sort_keys=False):
        warnings.warn(
            f"{file} and {copy} hold different configs, so one of them is damaged or was edited. "
            "The first is used. If it is the damaged one, restore it from a copy",
            GraphlqrWarning,
            stacklevel=2,
        )
