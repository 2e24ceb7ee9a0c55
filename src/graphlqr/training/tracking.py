"""A job's logs, opened and closed once per job. None of their failures costs a result."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from graphlqr.config import Config
from graphlqr.errors import GraphlqrError, GraphlqrWarning
from graphlqr.files import atomic
from graphlqr.imports import load
from graphlqr.training.curves import Curves
from graphlqr.wandb_keys import SUMMARY_COLUMNS, is_under_agent, run_id, table_cells, wandb_settings


@contextmanager
def harmless() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        message = f"the logger failed, and the job goes on without it: {error!r}"
        warnings.warn(message, GraphlqrWarning, stacklevel=1)


class Tracker(NamedTuple):
    logger: Any
    """Lightning's. A job that logs to W&B and trains nothing has none."""
    wandb_run: Any
    wandb_curves: Curves | None = None

    def curves_of(self, realizations: Sequence[int]) -> Any:
        """Where a fit of these logs its curves."""
        if self.wandb_curves is None:
            return self.logger
        self.wandb_curves.begin(realizations)
        return self.wandb_curves


NO_TRACKER = Tracker(None, None)


@contextmanager
def tracking(
    config: Config, folder: Path, name: str, group: str | None, kind: str, trains: bool
) -> Iterator[Tracker]:
    """Unless each job finishes its W&B run, a sweep's jobs merge into one."""
    closing, logger, run, curves = ExitStack(), None, None, None
    if config.logger.name == "wandb":
        run = closing.enter_context(_wandb(config, folder, name, group, kind))
        own = range(config.shard, config.realizations, config.shards)
        curves = Curves(run, folder / f".wandb-id-{config.shard}-curves", own)
        curves.log_metrics = harmless()(curves.log_metrics)  # type: ignore[method-assign]
        closing.callback(harmless()(curves.close))
    if trains or run is None:
        logger = load("graphlqr.training.loggers").opened_logger(config, folder, run, closing)
        # Lightning and callbacks call these too.
        for method in ("log_metrics", "log_hyperparams", "log_graph", "save", "finalize"):
            setattr(logger, method, harmless()(getattr(logger, method)))
    try:
        yield Tracker(logger, run, curves)
    except BaseException as error:
        with harmless():
            closing.__exit__(type(error), error, error.__traceback__)
        raise
    with harmless():
        closing.close()


def _wandb(config: Config, folder: Path, name: str, group: str | None, kind: str) -> Any:
    """The run, as a context that finishes it."""
    import wandb

    is_online, values = config.logger.mode == "online", config.model_dump(mode="json")
    settings = {"job_type": kind, "dir": folder, **wandb_settings(config.logger)}
    try:
        if not is_under_agent():
            own = run_id(folder / f".wandb-id-{config.shard}")
            settings |= {"id": own, "resume": "allow" if is_online else None, "config": values}
            return wandb.init(name=name, group=group, allow_val_change=True, **settings)
        # The agent has chosen the run, and its project. A user's function may have opened it.
        del settings["project"], settings["entity"]
        run = wandb.run or wandb.init(**settings)
        # The sweep's own keys are locked, and may name a whole group, as controller=gnn does.
        swept = set(run.config.keys())
        run.config.update(
            {f"resolved_{k}" if k in swept else k: v for k, v in values.items()}, True
        )
        return nullcontext(run) if run is wandb.run else run
    # A failed request raises a plain Exception, not a wandb.Error.
    except Exception as error:
        cure = "logger.mode=offline" if is_online else "logger=csv"
        raise GraphlqrError(f"W&B did not start: {error}. Try {cure}") from None


def log_results(
    tracker: Tracker,
    results: pd.DataFrame,
    files: Mapping[str, Path],
    figures: Mapping[str, Path] | None = None,
) -> None:
    """The first test condition's summary; for W&B also the table, and ``files`` as an artifact."""
    first = results[results["test"] == 0]
    summary: dict[str, Any] = {
        key: float(values.agg(statistic))
        for key, (column, statistic) in SUMMARY_COLUMNS.items()
        if len(values := first[column].dropna().astype(float))
    }
    if (run := tracker.wandb_run) is None:
        tracker.logger.log_metrics(summary)
        return
    import wandb

    run.log(summary)
    columns, rows = table_cells(results)
    run.log({"results": wandb.Table(columns=list(columns), data=rows)})
    for name, path in (figures or {}).items():
        run.log({f"figures/{name}": [wandb.Image(str(path))]})
    artifact = wandb.Artifact(f"controller-{run.id}", type="model")
    for name, path in files.items():
        held = _kept_copy(path) if path.suffix == ".json" else path
        artifact.add_file(str(held), name, skip_cache=True, policy="immutable")
    run.log_artifact(artifact)


def _kept_copy(path: Path) -> Path:
    """An artifact points at its files until it is uploaded, and a resumed run rewrites this one."""
    content = path.read_bytes()
    copy = path.parent / "wandb" / f"held-{hashlib.sha256(content).hexdigest()[:16]}.json"
    if not copy.exists():
        with atomic(copy) as stream:
            stream.write(content)
    return copy
