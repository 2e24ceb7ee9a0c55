"""What training and evaluation share. Both resume: they do what their folder still lacks."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from graphlqr.analysis.relaxation import check_relaxation
from graphlqr.config import Config
from graphlqr.controllers.factory import require_transfer
from graphlqr.errors import LongRunWarning
from graphlqr.pipeline.conditions import further_conditions
from graphlqr.pipeline.sizing import require_memory
from graphlqr.pipeline.true_plant_keys import functions_of
from graphlqr.pipeline.variants import given_variants
from graphlqr.plants.plant import draw_noise
from graphlqr.problem import Problem
from graphlqr.progress import progress, showing
from graphlqr.runs.results import disagreement
from graphlqr.runs.run import Run
from graphlqr.runs.store import Store
from graphlqr.seeds import Stream
from graphlqr.sources.source import GIVEN, SystemSource
from graphlqr.systems.riccati import require_riccati_size
from graphlqr.systems.states import initial_states
from graphlqr.systems.system import System
from graphlqr.threads import available_threads, parallel_map, using
from graphlqr.thresholds import PARALLEL_TESTS_LIMIT
from graphlqr.training.tracking import Tracker, harmless, log_results, tracking

Figures: TypeAlias = Callable[[Run], Mapping[str, Path]]
"""Draws a finished run, and gives the files by name."""


class Session(NamedTuple):
    tracker: Tracker
    advance: Callable[[float], object]
    """Moves the progress bar on by so many realizations."""


def parsed(
    keys: Mapping[str, Any], trusted: Mapping[str, Any] | None = None
) -> tuple[Config, SystemSource]:
    """``trusted`` are those of the keys that the user gave, if others come from a stored run."""
    given = keys.get("system") if isinstance(keys.get("system"), System) else None
    variants = given_variants(keys)
    handed_over = ({"system": GIVEN} if given else {}) | ({"variants": "given"} if variants else {})
    config = Config.parse({**keys, **handed_over})
    source = SystemSource(config.system, config.seed, given)
    source.variants = variants
    source.functions = functions_of(keys) if trusted is None else functions_of(trusted)
    return config, source


def rehearse(config: Config, source: SystemSource, system: System) -> None:
    """Refuse now, not after training, tests that cannot run."""
    resized = set(config.evaluation.nodes) - {system.nodes}
    require_transfer(config.controller, system.nodes, min(resized, default=system.nodes))
    once = config.evaluation.model_copy(update={"draws": 1})
    further = further_conditions(config.model_copy(update={"evaluation": once}), source, system, 0)
    problems = (Problem.of(config, each.system, each.intact) for each in further)
    for problem in chain([Problem.of(config, system)], problems):
        tested = problem.system
        require_memory(config, tested, trains=False)
        if config.bound.name == "sdp":
            check_relaxation(tested, config.bound)
        if tested.process_noise is not None:
            require_riccati_size(tested, "the optimum under process noise")
    plant = Problem.of(config, system).system
    initial_states(plant, config.data, config.seed, 0, Stream.TEST)
    if plant.scenarios is not None:
        draw_noise(plant, np.random.default_rng(0), config.steps, 1)


def store_at(folder: str | Path | None) -> Store:
    fresh = f"outputs/{datetime.now():%Y-%m-%d/%H-%M-%S}-{uuid.uuid4().hex[:6]}"
    return Store(Path(folder or fresh).expanduser().absolute())


def finished(store: Store) -> Run:
    run = Run(store.path, store)
    if message := disagreement(run.results[run.results["test"] == 0]):
        warnings.warn(message, LongRunWarning, stacklevel=3)
    return run


def missing(config: Config, store: Store) -> list[int]:
    own = range(config.shard, config.realizations, config.shards)
    return sorted(set(own) - set(store.intact()))


def for_each(work: Callable[[Any], None], items: Sequence[Any], like: System, threads: int) -> None:
    """Large systems are tested one at a time, to spare memory."""
    parallel_map(work, items, threads if like.order <= PARALLEL_TESTS_LIMIT else 1)


@contextmanager
def session(
    config: Config,
    store: Store,
    name: str | None,
    group: str | None,
    realizations: int,
    figures: Figures | None = None,
    trains: bool = False,
) -> Iterator[Session]:
    """The logger and the progress bar. At the end, this shard's results are logged."""
    name = name or config.controller["name"]
    with (
        tracking(config, store.path, name, group, store.manifest["kind"], trains) as tracker,
        progress(name, realizations + 1e-6, delay=0) as bar,
    ):
        yield Session(tracker, bar.update)
        store.publish()
        own = [i for i in store.realizations() if i % config.shards == config.shard]
        files = {store.path / "run.json", *map(store.file, own)}
        for facts in map(store.facts, own):
            files |= set(
                map(store.system_file, [facts["home"], facts["model"], facts["systems"][0]])
            )
        results = store.tables()[0]
        names = {file.relative_to(store.path).as_posix(): file for file in sorted(files)}
        wanted = config.figure and config.logger.name == "wandb"
        drawn = figures(Run(store.path, store)) if figures and wanted else {}
        with harmless():
            if trains and (curves := tracker.wandb_curves) is not None and curves.prefix:
                curves.finish(_histories(config, store, own))
            log_results(tracker, results[results["realization"].isin(own)], names, drawn)


def _histories(config: Config, store: Store, realizations: Sequence[int]) -> list[np.ndarray]:
    """In typical sizes, as a fit logs them."""
    found = []
    for index in realizations:
        if (history := store.arrays(index, "training/").get("history")) is not None:
            unit = Problem.of(config, store.system(store.facts(index)["home"])).frame.cost
            found.append(history / [1, unit, unit])
    return found


@contextmanager
def job_threads(config: Config) -> Iterator[int]:
    """Parallelism is across realizations and tiles. Library threads would fight with it, and
    would make sums depend on the thread count.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    threads = config.threads or max(1, available_threads() // config.trainer.devices)
    try:
        with threadpool_limits(1), using(threads), showing(config.trainer.enable_progress_bar):
            yield threads
    finally:
        torch.set_num_threads(before)
