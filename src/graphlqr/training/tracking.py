"""Lightning's loggers, opened and closed once per job."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from graphlqr.config import Config
from graphlqr.errors import GraphlqrError
from graphlqr.wandb_keys import CURVES, SUMMARY_COLUMNS, table_cells, wandb_settings


@contextmanager
def tracking(
    config: Config, folder: Path, name: str, group: str | None, kind: str
) -> Iterator[Logger]:
    """The job's logger. Unless each job finishes its W&B run, a sweep's jobs merge into one."""
    options = config.logger
    if options.name == "csv":
        logger = CSVLogger(folder, name="logs", version=f"{config.shard}-{os.getpid()}")
        yield logger
        logger.finalize("success")
        return
    import wandb

    try:
        run = wandb.init(
            name=name,
            group=group,
            job_type=kind,
            dir=folder,
            config=config.model_dump(mode="json"),
            **wandb_settings(options),
        )
    except wandb.Error as error:
        raise GraphlqrError(f"W&B did not start: {error}. Try logger.mode=offline") from None
    with run:
        for curve in CURVES:
            run.define_metric(curve, step_metric="update")
        yield WandbLogger(experiment=run)


def log_results(logger: Logger, results: pd.DataFrame, files: Mapping[str, Path]) -> None:
    """The first test condition's summary; for W&B also the table, and ``files`` as an artifact."""
    first = results[results["test"] == 0]
    summary: dict[str, Any] = {
        key: float(values.agg(statistic))
        for key, (column, statistic) in SUMMARY_COLUMNS.items()
        if len(values := first[column].dropna().astype(float))
    }
    logger.log_metrics(summary)
    if isinstance(logger, WandbLogger):
        import wandb

        logger.log_table("results", *table_cells(results))
        artifact = wandb.Artifact(f"controller-{logger.experiment.id}", type="model")
        for name, path in files.items():
            artifact.add_file(str(path), name, skip_cache=True, policy="immutable")
        logger.experiment.log_artifact(artifact)
