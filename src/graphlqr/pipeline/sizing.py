"""Refuse, before it starts, a job that would not fit in memory."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from graphlqr.config import Config
from graphlqr.errors import GraphlqrError
from graphlqr.systems.system import System


def require_memory(config: Config, system: System, trains: bool = True) -> None:
    """The estimate counts only the largest arrays, so a job that it refuses could not have run."""
    needs, there = dict(_needs(config, system, trains)), available_memory()
    if (total := sum(needs.values())) > there:
        raise GraphlqrError(
            f"this job needs over {total / 2**30:,.0f} GB of memory on {system.nodes:,} nodes, and "
            f"there are {there / 2**30:,.1f} GB. Lower {max(needs, key=needs.__getitem__)}"
        )


def available_memory() -> float:
    """In bytes: the machine's, or the smaller share of a container or a Slurm job."""
    sizes = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(KeyError, ValueError):
        sizes.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or sizes[0])
    return min(sizes)


def _needs(config: Config, system: System, trains: bool) -> Iterator[tuple[str, float]]:
    """Bytes, by the key that drives them."""
    data, order, steps, inputs = config.data, system.order, config.steps, system.B.shape[1]
    for key, count in data.model_dump(include={"train", "validation", "test"}).items():
        if trains or key == "test":
            yield f"data.{key}={count}", 12.0 * count * order
    each_step = 48 * data.test + 8 * order * inputs * system.fits_dense
    each_step += 16 * data.test * order * (system.is_noisy or config.plant.noisy)
    yield f"{'window' if config.window else 'horizon'}={steps}", float(steps * each_step)

    options = {key: value for key, value in config.controller.items() if _is_size(value)}
    taps, features, hops, signals = (
        float(np.max(options.get(key, 0))) for key in ("taps", "features", "hops", "signals")
    )
    # A test holds a layer's input and output for every node and test state.
    layer = 16.0 * data.test * system.nodes
    weights = {"mlp": order + inputs, "dmlp": taps * system.states}.get(
        config.controller["name"], 0
    )
    if features:
        in_all = features * (layer + 8 * system.nodes * weights)
        yield f"controller.features={options['features']}", in_all
    if taps:
        yield f"controller.taps={options['taps']}", layer * taps * system.states
    if pairs := _pairs(
        system, int(max(hops, (taps - 1) * bool(config.controller.get("directed"))))
    ):
        key = "hops" if hops else "taps"
        block = system.states * (system.inputs + max(0, signals - 1))
        yield f"controller.{key}={options[key]}", pairs * (40 + 40 * block)


def _is_size(value: object) -> bool:
    values = value if isinstance(value, list) and value else [value]
    return all(isinstance(each, int) and each > 0 for each in values)


def _pairs(system: System, hops: int) -> float:
    """The pairs of nodes within ``hops``, estimated from some nodes that are evenly spread."""
    if not hops:
        return 0.0
    chosen = np.unique(np.linspace(0, system.nodes - 1, 16).astype(int))
    links = sp.csr_matrix(system.links)
    reached = (dijkstra(links, indices=node, limit=hops) <= hops for node in chosen)
    return float(np.mean([near.sum() for near in reached]) * system.nodes)
