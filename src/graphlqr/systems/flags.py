"""How an integrator hears that an input of another node is at its limit.

An input's flag is known at the end of a step. It goes out with the next step's first message, and
each node on the way passes it on in the step after it arrives. So its age on arrival is

    Σ (1 + delay of the link),

summed along the quickest way.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from graphlqr.systems.system import System

Link = tuple[int, int]
"""A listener and a speaker."""


class FlagRoutes(NamedTuple):
    ages: np.ndarray
    """(sums, inputs): how many steps old each flag is when a sum uses it; −1 if it gets none."""
    paths: dict[tuple[int, int], list[Link]]
    """The links that a flag crosses, by the sum and the input."""

    @property
    def carried(self) -> dict[Link, list[int]]:
        """The inputs whose flags cross each link."""
        found = defaultdict(set)
        for (_, each), links in self.paths.items():
            for link in links:
                found[link].add(each)
        return {link: sorted(inputs) for link, inputs in found.items()}

    @property
    def numbers_sent(self) -> int:
        return sum(map(len, self.carried.values()))


def flag_routes(
    system: System, holders: np.ndarray, is_wanted: np.ndarray, is_centralised: bool
) -> FlagRoutes:
    """``is_wanted`` says which sum needs which input's flag. ``holders`` are the sums' nodes."""
    owners, ages = system.input_owners, np.where(is_wanted, 0, -1)
    remote = np.argwhere(is_wanted & (holders[:, None] != owners))
    if is_centralised or not len(remote):
        return FlagRoutes(ages, {})
    times = system.links if system.link_delays is None else system.links + system.link_delays
    sources = np.unique(owners[remote[:, 1]])
    paths: dict[tuple[int, int], list[Link]] = {}
    distances, before = dijkstra(sp.csr_array(times.T), indices=sources, return_predecessors=True)
    for held, each in remote.tolist():
        source, node = np.searchsorted(sources, owners[each]), int(holders[held])
        if np.isinf(distances[source, node]):
            ages[held, each] = -1
            continue
        ages[held, each], paths[held, each] = distances[source, node], []
        while node != owners[each]:
            paths[held, each].append((node, int(before[source, node])))
            node = int(before[source, node])
    return FlagRoutes(ages, paths)
