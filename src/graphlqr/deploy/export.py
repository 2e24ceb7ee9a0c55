"""Take a controller out of a run."""

import copy
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from graphlqr.config import FailsafeConfig
from graphlqr.controllers.base import Controller
from graphlqr.controllers.factory import restored
from graphlqr.controllers.given_gain import as_stored
from graphlqr.controllers.scaled import fitted
from graphlqr.controllers.wrapper import innermost, require_current
from graphlqr.errors import GraphlqrError
from graphlqr.replacing import replace
from graphlqr.runs.run import Run, load_run
from graphlqr.systems.features import require_support
from graphlqr.systems.system import System

_SUFFIXES = {"onnx": ".onnx", "nodes": "-nodes", "mat": ".mat", "c": "-c", "fmu": ".fmu"}
_BY_NODE = ("nodes", "c", "fmu")


class Export(NamedTuple):
    path: Path
    note: str
    """What was checked, or what the export holds."""


def export(
    run: Run | str | Path | Controller | np.ndarray,
    format: str,
    out: str | Path | None = None,
    realization: int = 0,
    nodes: Sequence[int] | None = None,
    *,
    system: System | None = None,
    failsafe: Mapping[str, Any] | None = None,
) -> Export:
    """Write a controller for deployment, in the system's own order and units.

    Args:
        run: A run or its folder. With ``system``, a controller or a matrix ``K`` for ``u = K y``,
            (inputs, measurements).
        format: ``c`` or ``nodes`` for C or Python at each node, ``fmu`` for a simulator, ``onnx``
            for one model, or ``mat``.
        out: A path that does not exist yet. Default: under the run's ``exports`` folder, where it
            replaces an earlier export of the same controller.
        realization: Which of the run's controllers.
        nodes: ``(first, stop)``, for part of a large network.
        system: The plant of a controller or a matrix, with any limits and delays.
        failsafe: What a node does on a dead link or sensor: ``timeout`` and ``fade`` in steps,
            ``fallback`` (``local`` or ``safe``), ``safe_output`` for each input, and the
            ``measurement_min`` and ``measurement_max`` of valid samples.

    Returns:
        The ``path`` written, and a ``note`` of what was checked.
    """
    if format not in _SUFFIXES:
        raise GraphlqrError(f"format={format} is unknown; choose from {', '.join(_SUFFIXES)}")
    options = FailsafeConfig.parse({k: v for k, v in (failsafe or {}).items() if v is not None})
    if options != FailsafeConfig() and format not in _BY_NODE:
        raise GraphlqrError(f"format={format} has no nodes to fall back, so it takes no failsafe")
    if isinstance(run, Run | str | PathLike):
        if system is not None:
            raise GraphlqrError(
                "a run has its own system; give system= only with a controller or a matrix"
            )
        run = run if isinstance(run, Run) else load_run(run)
        run.store.require_contained()
        system, folder, name = run.model(realization), run.path, run.config["controller"]["name"]
        made = partial(run.controller_on, system, realization)
    elif system is None or out is None:
        raise GraphlqrError("to export a controller or a matrix, give system= and out= too")
    else:
        folder, name, made = Path(), type(run).__name__, partial(_copy_of, run, system)
    controller = made()
    from graphlqr.deploy.check import SUPPORTS

    if reason := innermost(controller).why_no_export:
        raise GraphlqrError(f"controller={name} cannot be exported: {reason}")
    require_support(f"format={format}", system, SUPPORTS)
    if nodes and (
        format not in ("nodes", "c")
        or len(nodes) != 2
        or not 0 <= nodes[0] < nodes[1] <= system.nodes
    ):
        raise GraphlqrError(
            "nodes=[FIRST,STOP] needs format=nodes or format=c, and "
            f"0 ≤ FIRST < STOP ≤ {system.nodes}"
        )
    part = f"-{nodes[0]}-{nodes[1]}" if nodes else ""
    default = folder / "exports" / f"realization-{realization}{_SUFFIXES[format]}{part}"
    path = default if out is None else Path(out).expanduser()
    if out is not None and path.exists():
        raise GraphlqrError(f"{path} already exists; remove it, or choose another out")

    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as scratch:
        draft = Path(scratch) / path.name
        if format == "onnx":
            from graphlqr.deploy.onnx import export_onnx

            note = export_onnx(controller, made(), system, draft)
        elif format == "mat":
            from graphlqr.deploy.matlab import export_mat

            note = export_mat(controller, system, draft)
        else:
            chosen = range(*nodes or [system.nodes])
            note = _node_by_node(format, controller, system, options, draft, chosen)
        if path.is_dir():
            # Moved, not deleted: if one of its files is held open, it stays whole.
            path.replace(Path(scratch) / "old")
        replace(draft, path)
    return Export(path, note)


def _node_by_node(
    format: str,
    controller: Controller,
    system: System,
    options: FailsafeConfig,
    path: Path,
    chosen: range,
) -> str:
    from graphlqr.deploy.c.fmu import export_fmu
    from graphlqr.deploy.c.folder import export_c
    from graphlqr.deploy.nodes import Network, export_nodes, require_few_files

    require_few_files(format, chosen)
    network = Network(controller, system, options)
    if format == "fmu":
        return export_fmu(network, path)
    return (export_c if format == "c" else export_nodes)(network, path, chosen)


def _copy_of(controller: Any, system: System) -> Controller:
    if isinstance(controller, Controller):
        require_current(controller)
        return fitted(copy.deepcopy(controller).eval(), system).eval()
    return restored(*as_stored(controller, system), system)
