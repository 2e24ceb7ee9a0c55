"""What the commands share: short errors, plain warnings, and running a job."""

import atexit
import codecs
import contextlib
import gc
import importlib
import io
import os
import shlex
import sys
import traceback
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from graphlqr.errors import GraphlqrError, GraphlqrWarning, LongRunWarning
from graphlqr.imports import load
from graphlqr.replacing import newest
from graphlqr.runs.sweep import failure_file

_ASCII = {"÷": "/", "×": "x", "±": "+-", "≤": "<=", "≥": ">=", "−": "-", "‖": "|", "°": " deg"}


@contextlib.contextmanager
def short_errors() -> Iterator[None]:
    """End the process with a line of text for a user's mistake, a full disk or Ctrl-C."""
    _plain_warnings()
    _any_console()
    # The libraries hold a million objects. Each full collection walks through them all, and so
    # would Python's last one, when they are about to go anyway.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        yield
    except (GraphlqrError, OSError, MemoryError) as error:
        if os.environ.get("GRAPHLQR_TRACEBACK") == "1":
            raise
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("\nInterrupted. Finished realizations are kept.", file=sys.stderr)
        sys.exit(130)


def _any_console() -> None:
    """On a console that lacks a symbol, print its nearest ASCII and not an error."""

    def replaced(error: Any) -> tuple[str, int]:
        missing = error.object[error.start : error.end]
        plain = (_ASCII.get(c) or unicodedata.normalize("NFKD", c) for c in missing)
        return "".join(p.encode("ascii", "ignore").decode() or "?" for p in plain), error.end

    codecs.register_error("graphlqr", replaced)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="graphlqr")


def _plain_warnings() -> None:
    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        kind = "warning" if issubclass(category, GraphlqrWarning) else category.__name__
        print(f"{kind}: {message}", file=sys.stderr)

    warnings.showwarning = show
    # The closing table says it.
    warnings.simplefilter("ignore", LongRunWarning)


def plain_values(config: DictConfig) -> dict[str, Any]:
    """The resolved config as a dictionary, with its ``plugins`` imported and taken out."""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise GraphlqrError(str(error).splitlines()[0]) from None
    import_plugins(values.pop("plugins") or [])
    return dict(values)


def import_plugins(modules: str | Sequence[str]) -> None:
    """Modules in the current folder can be named too, but never shadow an installed one."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    for module in [modules] if isinstance(modules, str) else modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise GraphlqrError(f"plugins: cannot import {module}: {error}") from None


def preload(*modules: str) -> None:
    """Import what a command needs, and spare the garbage collector all that it made."""
    for module in modules:
        if module not in sys.modules:
            load(module)
            gc.freeze()


def job_labels(folder: Path, config: DictConfig) -> dict[str, Any]:
    """The job's name and group in W&B."""
    from graphlqr.wandb_keys import group_name

    hydra = HydraConfig.get()
    if hydra.mode == RunMode.RUN:
        return {}
    shard = f" shard {config.shard}" if config.shards > 1 else ""
    return {"name": folder.name + shard, "group": group_name(Path(hydra.sweep.dir))}


@contextlib.contextmanager
def where_started() -> Iterator[None]:
    """Relative paths mean what they did on the command line, also under ``hydra.job.chdir``."""
    hydra = HydraConfig.get()
    with contextlib.chdir(hydra.runtime.cwd if hydra.job.chdir else os.getcwd()):
        yield


def run_job(work: Callable[[Path], Any], config: DictConfig) -> Any:
    """Run one job in Hydra's folder. In a sweep a failure is recorded, and the others go on."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    if hydra.mode == RunMode.RUN:
        try:
            with short_errors(), where_started():
                return _finish(work(folder), config.figure, show=True)
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()

    from graphlqr.files import write_text

    _plain_warnings()
    _any_console()
    record = failure_file(folder, config.shard)
    try:
        with where_started():
            run = _finish(work(folder), config.figure, show=False)
        print(f"done    {folder.name}", file=sys.stderr)
        return run
    except Exception as error:
        if isinstance(error, CalledProcessError) and error.cmd[:2] == ["scontrol", "requeue"]:
            # Slurm has requeued the preempted job itself. A result from here would end the sweep.
            sys.exit(1)
        expected = isinstance(error, GraphlqrError | OSError | MemoryError)
        cause = " ".join((str(error) if expected else repr(error)).split())
        print(f"FAILED  {folder.name}: {cause}", file=sys.stderr, flush=True)
        with contextlib.suppress(OSError):
            write_text(record, f"{cause}\n{'' if expected else traceback.format_exc()}")
        return None


def drawn(run: Any) -> dict[str, Path]:
    """A run's own figure, drawn again if there are newer results."""
    if not run.realizations:
        return {}
    figure = run.path / "figure.png"
    last_result = max(run.store.file(index).stat().st_mtime for index in run.realizations)
    if not figure.exists() or figure.stat().st_mtime < last_result:
        load("graphlqr.reporting.run_figure").save_run_figure(run, figure)
    return {"run": newest(figure)}


def _finish(run: Any, draw: bool, show: bool) -> Any:
    from graphlqr.reporting.summary import run_summary

    if show:
        print(run_summary(run), flush=True)
    if draw:
        drawn(run)
    if show:
        names = ["results.csv"]
        if draw:
            names.append("figure.png")
        print_saved(run.path, *names, "the controllers")
        folder = shlex.quote(shown(run.path))
        print(f"Next, for responses, margins and all notes: graphlqr-report {folder}")
    return run


def print_saved(folder: Path, *names: str) -> None:
    """Say what was saved, under the names that it got: a file held open has a pending one."""
    *others, last = (newest(folder / name).name for name in names)
    print(f"\nSaved in {shown(folder)}: {', '.join(others)} and {last}.")


def shown(path: Path) -> str:
    """A path as the user would type it here."""
    path = path.absolute()
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
