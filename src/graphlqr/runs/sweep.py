"""A sweep folder: ``sweep.json`` with the plan, and a run folder per job.

A job that fails leaves ``failure.txt`` in its folder: the cause, then any traceback.
"""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from graphlqr.errors import GraphlqrError

FORMAT = 1


class Plan(NamedTuple):
    varied: list[str]
    """The override keys that take more than one value."""
    jobs: list[str]
    """The folder of each planned run, in order."""


def write_plan(folder: Path, plan: Plan) -> None:
    # It brings in NumPy, which --help should not wait for.
    from graphlqr.files import write_text

    write_text(folder / "sweep.json", json.dumps({"format": FORMAT, **plan._asdict()}, indent=1))


def read_plan(folder: Path) -> Plan | None:
    file = folder / "sweep.json"
    if not file.exists():
        return None
    try:
        stored: dict[str, Any] = json.loads(file.read_text(encoding="utf-8"))
        if stored["format"] <= FORMAT:
            if outside := [n for n in stored["jobs"] if not re.fullmatch(r"(?!\.\.?$)[^/\\:]+", n)]:
                raise ValueError(f"{outside[0]} is not the name of a folder beside it")
            return Plan(stored["varied"], stored["jobs"])
    except (ValueError, KeyError, TypeError) as error:
        raise GraphlqrError(f"{file} is damaged: {error!r}") from None
    raise GraphlqrError(f"{file} has format {stored['format']}: upgrade graphlqr")


def failure_file(run: Path, shard: int) -> Path:
    return run / (f"failure-{shard}.txt" if shard else "failure.txt")


def clear_failures(run: Path) -> None:
    for file in run.glob("failure*.txt"):
        file.unlink(missing_ok=True)


def failures(run: Path) -> list[str]:
    """The cause of each failure recorded in a job's folder."""
    texts = (
        file.read_text("utf-8", "replace")
        for file in sorted(run.glob("failure*.txt"))
        if not file.is_symlink()
    )
    return list(dict.fromkeys(text.partition("\n")[0] for text in texts))
