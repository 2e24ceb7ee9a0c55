"""Training as a Python call."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from graphlqr.errors import GraphlqrError
from graphlqr.pipeline import job
from graphlqr.pipeline.design import Designer, resolved
from graphlqr.pipeline.examine import examine
from graphlqr.pipeline.reuse import same_trainings, stored_design
from graphlqr.runs.run import Run, load_run
from graphlqr.systems.storage import system_digest
from graphlqr.training.fit import is_main_process

# Lightning starts further DDP processes with the same command, and they must find the same folder.
_DDP_FOLDER = "GRAPHLQR_DDP_FOLDER"


def train(
    folder: str | Path | None = None,
    *,
    name: str | None = None,
    group: str | None = None,
    **keys: Any,
) -> Run:
    """Train, test, certify and store, as ``graphlqr-train`` does.

    ``keys`` are the config's: ``train(controller={"name": "gnn", "taps": 3}, realizations=10)``.
    ``system`` may also be a ``System``, and ``controller`` a class. ``name`` and ``group`` label
    the job in W&B.
    """
    config, source = job.parsed(keys)
    if config.reuse and config.trainer.devices * config.trainer.num_nodes > 1:
        raise GraphlqrError("reuse cannot be combined with DDP")
    with job.job_threads(config) as threads:
        first = source.system(0)
        config = resolved(config, first)
        designer = Designer(config, source, first, threads)
        job.rehearse(config, source, first)
        if not is_main_process(config):
            store = job.store_at(os.environ.get(_DDP_FOLDER) or folder)
            for _ in designer.designs(job.missing(config, store), None, lambda done: None):
                pass
            raise SystemExit(0)

        store = job.store_at(folder)
        inputs = {} if source.is_random else {"system": system_digest(first)}
        store.claim("train", config.model_dump(mode="json"), inputs)
        os.environ[_DDP_FOLDER] = str(store.path)
        if missing := job.missing(config, store):
            donors, finish = (
                same_trainings(config.reuse, store),
                partial(examine, config, store, source),
            )
            with job.session(config, store, name, group, len(missing)) as (logger, advance):

                def take_over(index: int) -> None:
                    finish(stored_design(donors[index], index))
                    advance(1)

                job.for_each(take_over, [i for i in missing if i in donors], first, threads)
                rest = [i for i in missing if i not in donors]
                for designs in designer.designs(rest, logger, advance):
                    job.for_each(finish, designs, first, threads)
        store.publish()
    return load_run(store.path)
