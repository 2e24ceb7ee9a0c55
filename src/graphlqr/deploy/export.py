"""Take a controller out of a run."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from graphlqr.controllers.wrapper import innermost
from graphlqr.errors import GraphlqrError
from graphlqr.runs.run import Run, load_run
from graphlqr.systems.features import require_support

_SUFFIXES = {"onnx": ".onnx", "nodes": "-nodes", "mat": ".mat"}


class Export(NamedTuple):
    path: Path
    note: str
    """What was checked, or what the export holds."""


def export(
    run: Run | str | Path,
    format: str,
    out: str | Path | None = None,
    realization: int = 0,
    nodes: Sequence[int] | None = None,
) -> Export:
    """Write ``onnx``, ``nodes`` or ``mat`` to ``out``, which must be new.

    By default it goes under the run's ``exports`` folder, where it replaces an earlier export of
    the same controller. ``nodes`` is ``(first, stop)``, for part of a large network.
    """
    if format not in _SUFFIXES:
        raise GraphlqrError(f"format={format} is unknown; choose from {', '.join(_SUFFIXES)}")
    run = run if isinstance(run, Run) else load_run(run)
    run.store.require_contained()
    system = run.model(realization)
    controller = run.controller_on(system, realization)
    from graphlqr.deploy.check import SUPPORTS

    if reason := innermost(controller).why_no_export:
        name = run.config["controller"]["name"]
        raise GraphlqrError(f"controller={name} cannot be exported: {reason}")
    require_support(f"format={format}", system, SUPPORTS)
    if nodes and (
        format != "nodes" or len(nodes) != 2 or not 0 <= nodes[0] < nodes[1] <= system.nodes
    ):
        raise GraphlqrError(
            f"nodes=[FIRST,STOP] needs format=nodes, and 0 ≤ FIRST < STOP ≤ {system.nodes}"
        )
    part = f"-{nodes[0]}-{nodes[1]}" if nodes else ""
    default = run.path / "exports" / f"realization-{realization}{_SUFFIXES[format]}{part}"
    path = default if out is None else Path(out).expanduser()
    if out is not None and path.exists():
        raise GraphlqrError(f"{path} already exists; remove it, or choose another out")

    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as scratch:
        draft = Path(scratch) / path.name
        if format == "onnx":
            from graphlqr.deploy.onnx import export_onnx

            note = export_onnx(controller, run.controller_on(system, realization), system, draft)
        elif format == "mat":
            from graphlqr.deploy.matlab import export_mat

            note = export_mat(controller, system, draft)
        else:
            from graphlqr.deploy.nodes import export_nodes

            note = export_nodes(controller, system, draft, range(*nodes or [system.nodes]))
        if path.is_dir():
            shutil.rmtree(path)
        draft.replace(path)
    return Export(path, note)
