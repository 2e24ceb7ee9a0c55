"""Training and evaluation as Python calls. Both resume: they do what their folder still lacks."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from graphlqr.analysis.relaxation import check_relaxation
from graphlqr.config import Config
from graphlqr.controllers.factory import require_transfer, restored
from graphlqr.errors import GraphlqrError
from graphlqr.pipeline.conditions import further_conditions
from graphlqr.pipeline.examine import Design, examine
from graphlqr.pipeline.reuse import same_trainings, stored_design
from graphlqr.runs.run import Run, load_run
from graphlqr.runs.store import Store
from graphlqr.seeds import Stream
from graphlqr.systems import storage
from graphlqr.systems.riccati import require_riccati_size
from graphlqr.systems.source import GIVEN, SystemSource
from graphlqr.systems.states import initial_states
from graphlqr.systems.system import System
from graphlqr.threads import available_threads, parallel_map

# Lightning starts further DDP processes with the same command, and they must find the same folder.
_DDP_FOLDER = "GRAPHLQR_DDP_FOLDER"
_TRAINING_KEYS = ("controller", "penalty", "trainer")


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
    # Evaluation should not wait for Lightning to load.
    from graphlqr.pipeline.design import Designer, resolved
    from graphlqr.training.fit import is_main_process
    from graphlqr.training.tracking import log_results, tracking

    config, source = _parsed(keys)
    with _threads(config) as threads:
        first = source.system(0)
        config = resolved(config, first)
        designer = Designer(config, source, first, threads)
        _rehearse(config, source, first)
        if not is_main_process(config):
            store = Store(Path(os.environ.get(_DDP_FOLDER) or folder or "."))
            for _ in designer.designs(_missing(config, store), None, lambda done: None):
                pass
            raise SystemExit(0)

        store = Store(_folder(folder))
        inputs = {} if source.is_random else {"system": _digest(first)}
        store.claim("train", config.model_dump(mode="json"), inputs)
        os.environ[_DDP_FOLDER] = str(store.path)
        if missing := _missing(config, store):
            label = name or config.controller["name"]
            with (
                tracking(config, store.path, label, group) as logger,
                _progress(config, label, len(missing)) as bar,
            ):
                donors = same_trainings(config.reuse, store)
                reused = [index for index in missing if index in donors]
                for start in range(0, len(reused), threads):
                    designs = [stored_design(donors[i], i) for i in reused[start : start + threads]]
                    _examine_all(config, store, source, designs, threads)
                    bar.update(len(designs))
                missing = [index for index in missing if index not in donors]
                for designs in designer.designs(missing, logger, bar.update):
                    _examine_all(config, store, source, designs, threads)
                _log(config, store, logger, log_results)
        store.publish()
    return load_run(store.path)


def evaluate(run: Run | str | Path, folder: str | Path | None = None, **keys: Any) -> Run:
    """Test a stored run's controllers again, as ``graphlqr-eval`` does, into a new folder.

    ``keys`` replace the run's own; a dictionary is merged into the stored one, unless it gives a
    ``name``. The run's perturbation and further test conditions are not inherited.
    """
    run = run if isinstance(run, Run) else load_run(run)
    if fixed := [key for key in _TRAINING_KEYS if key in keys]:
        raise GraphlqrError(f"an evaluation cannot change {fixed[0]}: train again instead")
    stored = run.realizations
    if not stored:
        raise GraphlqrError(f"{run.path} has no finished realization")
    reset = ("perturbation", "evaluation", "shard", "shards", "threads", "reuse", "experiment_name")
    values = {key: value for key, value in run.config.items() if key not in reset}
    for key, value in keys.items():
        merges = isinstance(value, Mapping) and not {"name", "_target_"} & value.keys()
        values[key] = {**values.get(key, {}), **value} if merges else value
    config, source = _parsed(values)
    source.trusted = (
        "system" in keys and config.system["_target_"] != run.config["system"]["_target_"]
    )
    if config.realizations > run.config["realizations"]:
        raise GraphlqrError(f"the run has only {run.config['realizations']} realizations")

    with _threads(config) as threads:
        store = Store(_folder(folder))
        other = source.system(stored[0]) if "system" in keys else None
        first = stored_design(run, stored[0])
        if first.weights:
            restored(config.controller, first.weights, first.home, other)
        _rehearse(config, source, other or first.home)
        inputs = {"run": storage.digest(first.weights), "system": _digest(other or first.home)}
        store.claim("eval", config.model_dump(mode="json"), inputs)
        missing = [index for index in _missing(config, store) if index in stored]

        def examine_one(index: int) -> None:
            design = stored_design(run, index)
            if other is not None:
                system = other if index == stored[0] else source.system(index)
            else:
                system = run.store.system(run.store.facts(index)["model"])
            elsewhere = system if _digest(system) != _digest(design.home) else None
            examine(config, store, source, design, elsewhere, with_nominal=False)
            bar.update()

        with _progress(config, "evaluating", len(missing)) as bar:
            parallel_map(examine_one, missing, _workers(other or first.home, threads, len(missing)))
        store.publish()
    return load_run(store.path)


def _parsed(keys: Mapping[str, Any]) -> tuple[Config, SystemSource]:
    given = keys.get("system") if isinstance(keys.get("system"), System) else None
    config = Config.parse({**keys, "system": GIVEN} if given else keys)
    return config, SystemSource(config.system, config.seed, given)


def _rehearse(config: Config, source: SystemSource, system: System) -> None:
    """Refuse now, not after training, tests that cannot run."""
    if config.reuse and config.trainer.devices * config.trainer.num_nodes > 1:
        raise GraphlqrError("reuse cannot be combined with DDP")
    if config.bound.name == "sdp":
        check_relaxation(system, config.bound)
    if config.plant.process_noise:
        require_riccati_size(system, "the optimum under process noise")
    if system.initial_samples is not None:
        initial_states(system, config.data, config.seed, 0, Stream.TEST)
    resized = set(config.evaluation.nodes) - {system.nodes}
    require_transfer(config.controller, system.nodes, min(resized, default=system.nodes))
    next(further_conditions(config, source, system, 0), None)


def _examine_all(
    config: Config, store: Store, source: SystemSource, designs: list[Design], threads: int
) -> None:
    workers = _workers(designs[0].home, threads, len(designs))
    parallel_map(lambda design: examine(config, store, source, design), designs, workers)


def _log(config: Config, store: Store, logger: Any, log_results: Any) -> None:
    own = [i for i in store.realizations() if i % config.shards == config.shard]
    systems = {store.facts(i)[key] for i in own for key in ("home", "model")}
    files = [store.path / "run.json", *map(store.file, own), *map(store.system_file, systems)]
    results = store.tables()[0]
    names = {file.relative_to(store.path).as_posix(): file for file in files}
    log_results(logger, results[results["realization"].isin(own)], names)


def _workers(system: System, threads: int, jobs: int) -> int:
    """Large systems are tested one at a time, to spare memory."""
    return threads if system.order <= 10_000 and jobs > 1 else 1


def _digest(system: System) -> str:
    return storage.digest(storage.to_arrays(system))


def _missing(config: Config, store: Store) -> list[int]:
    own = range(config.shard, config.realizations, config.shards)
    return sorted(set(own) - set(store.realizations()))


def _folder(folder: str | Path | None) -> Path:
    fresh = f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{uuid.uuid4().hex[:6]}"
    return Path(folder or fresh).expanduser().absolute()


def _progress(config: Config, label: str, realizations: int) -> tqdm:
    return tqdm(
        desc=label,
        total=realizations + 1e-6,
        disable=not config.trainer.enable_progress_bar,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        leave=False,
        mininterval=0.5,
    )


@contextmanager
def _threads(config: Config) -> Iterator[int]:
    """Parallelism is across realizations and tiles. Library threads would fight with it, and
    would make sums depend on the thread count.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield config.threads or max(1, available_threads() // config.trainer.devices)
    finally:
        torch.set_num_threads(before)
