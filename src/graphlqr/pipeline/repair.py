"""Repair a run's folder as its job runs again."""

import warnings
from collections.abc import Callable, Iterable, Iterator

from graphlqr.config import Config
from graphlqr.errors import GraphlqrWarning
from graphlqr.pipeline.conditions import further_conditions
from graphlqr.runs.store import Store
from graphlqr.sources.source import SystemSource
from graphlqr.systems.storage import system_digest
from graphlqr.systems.system import System


def repair(
    config: Config, store: Store, source: SystemSource, origins: Callable[[int], Iterable[System]]
) -> None:
    """Set damaged realizations aside to be done again, and rebuild lost or damaged systems.

    ``origins`` gives the systems that a realization was made for and that its tests start from.
    A system is stored only if it has the lost one's digest, so no result changes its meaning.
    """
    store.set_aside_damaged()
    for index in store.realizations():
        if index % config.shards != config.shard or not (lost := store.lost_systems(index)):
            continue
        for system in _rebuilt(config, store, source, index, origins(index)):
            if system_digest(system) in lost:
                store.save_system(system)
        for digest in store.lost_systems(index):
            warnings.warn(
                f"{store.system_file(digest)} is missing or damaged, and this machine does not "
                "build the very same system. Restore it from a copy, or delete "
                f"{store.file(index)} to have that realization done again",
                GraphlqrWarning,
                stacklevel=3,
            )


def _rebuilt(
    config: Config, store: Store, source: SystemSource, index: int, origins: Iterable[System]
) -> Iterator[System]:
    """Every system of one realization, built as when it was first tested."""
    for origin in origins:
        yield origin
        if system_digest(origin) == store.facts(index)["model"]:
            for condition in further_conditions(config, source, origin, index):
                yield condition.system
