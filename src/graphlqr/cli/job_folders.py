"""Name the folder of each job in a sweep by what varies, within the path length of Windows."""

import hashlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from graphlqr.errors import GraphlqrWarning

PATH_LIMIT = 259
"""Windows allows 260 characters, of which one ends the string."""

NESTED = 115
"""Room for the longest path inside a job's folder, which is W&B's copy of the results table."""

_SHORTEST, _LONGEST = 32, 64
"""A name gets the room that is left, within these. The second lets a sweep move to deeper paths."""

_SUFFIX = re.compile(r"-([0-9a-f]{8})$")
_UNSAFE = re.compile(r"[^\w=,.+-]+", re.ASCII)


class JobFolders:
    """The folders of one sweep. A name that had to be altered ends in a checksum of the full one.

    A job keeps a folder that exists or was ``planned``, whichever release or machine named it.
    """

    def __init__(self, sweep: Path, planned: Sequence[str] = ()) -> None:
        self.sweep = sweep
        # W&B puts a run's id, which begins with this, into the name of a folder and of a file.
        nested = NESTED + 2 * len(os.environ.get("WANDB_RUN_ID", "")[:50])
        self.room = PATH_LIMIT - len(os.path.abspath(sweep)) - nested - len("//")
        found = [entry.name for entry in sweep.glob("*")]
        self.existing = [name for name in found if "=" in name or _SUFFIX.search(name)]
        self._known: dict[str, str] = {}
        for name in (*planned, *self.existing):
            self._known[name] = name
            if suffix := _SUFFIX.search(name):
                self._known[suffix[1]] = name

    def name(self, values: Mapping[str, str]) -> str:
        """The folder for these values of the keys that vary."""
        full = ",".join(f"{key}={value}" for key, value in values.items()) or "run"
        full = re.sub(r"(controller\.(links|entries)=[\d.]+)%", r"\1percent", full)
        checksum = hashlib.sha256(full.encode()).hexdigest()[:8]
        if known := self._known.get(full) or self._known.get(checksum):
            return known
        length = min(max(self.room, _SHORTEST), _LONGEST)
        if len(full) <= length and not _UNSAFE.search(full):
            return full
        return f"{_abridged(full, values, length - len(checksum) - 1)}-{checksum}"

    def warn_if_too_deep(self, names: Sequence[str]) -> None:
        """Warn if these folders leave too little room. Without names, allow for any."""
        excess = max(map(len, names), default=_SHORTEST) - self.room
        if excess > 0:
            warnings.warn(
                f"paths under {self.sweep} may pass the 260 characters that Windows allows. "
                f"Enable long paths, or use a hydra.sweep.dir that is {excess} characters shorter",
                GraphlqrWarning,
                stacklevel=2,
            )


def _abridged(full: str, values: Mapping[str, str], length: int) -> str:
    """The first that fits: the full name, the last part of each key and path, the values alone."""
    ends = {key: re.split(r"[/\\]", value)[-1] for key, value in values.items()}
    short = ",".join(f"{key.rpartition('.')[2]}={value}" for key, value in ends.items())
    for name in (full, short, ",".join(ends.values())):
        safe = _UNSAFE.sub("_", name)
        if len(safe) <= length:
            break
    return safe[:length]
