"""A sweep folder: ``sweep.json`` with the plan, and a run folder per job.

A job that fails leaves ``failure.txt`` in its folder: the cause, then any traceback.
"""

import re
from pathlib import Path
from typing import NamedTuple

from graphlqr.errors import GraphlqrError
from graphlqr.integrity import checked_json

FORMAT = 1


class Plan(NamedTuple):
    varied: list[str]
    """The override keys that take more than one value."""
    jobs: list[str]
    """The folder of each planned run, in order."""


def write_plan(folder: Path, plan: Plan) -> None:
    # It brings in NumPy, which --help should not wait for.
    from graphlqr.files import write_json

    write_json(folder / "sweep.json", {"format": FORMAT, **plan._asdict()})


def read_plan(folder: Path) -> Plan | None:
    file = folder / "sweep.json"
    if not file.exists():
        return None
    remedy = "Delete it, and repeat the sweep's command on the same folder; the runs are kept"
    with checked_json(file, remedy) as stored:
        if stored["format"] > FORMAT:
            raise GraphlqrError(f"{file} has format {stored['format']}: upgrade graphlqr")
        for name in stored["jobs"]:
            if not re.fullmatch(r"(?!\.\.?$)[^/\\:]+", name):
                raise ValueError(f"{name} is not the name of a folder beside it")
        return Plan(stored["varied"], stored["jobs"])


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
