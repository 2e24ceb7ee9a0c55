"""The way that each node's signal takes to the nodes within reach, and how long it takes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphlqr.systems.system import System


class Routes(NamedTuple):
    """An entry for each pair within reach, sorted by listener and then by source."""

    listener: np.ndarray
    source: np.ndarray
    via: np.ndarray
    """The neighbour that hands it over; the node itself for its own signal."""
    hops: np.ndarray
    age: np.ndarray
    """The steps that it has been on its way."""

    def find(self, listeners: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Where these pairs are; −1 for one that is out of reach."""
        nodes = self.listener[-1] + 1
        keys, wanted = self.listener * nodes + self.source, listeners * nodes + sources
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, places, -1)

    def padded_places(self) -> tuple[np.ndarray, int]:
        """Each pair's flat index in an (N, most) array, and the most sources that a node has."""
        counts = np.bincount(self.listener)
        ranks = np.arange(len(self.listener)) - np.repeat(counts.cumsum() - counts, counts)
        return self.listener * counts.max() + ranks, int(counts.max())

    def needed_for(self, pairs: np.ndarray) -> np.ndarray:
        """Whether each entry is one of these pairs, (2, count), or relays a signal to one."""
        needed, places = np.zeros(len(self.source), bool), self.find(*pairs)
        needed[places[places >= 0]] = True
        for depth in range(self.hops.max(), 1, -1):
            own = needed & (self.hops == depth)
            needed[self.find(self.via[own], self.source[own])] = True
        return needed


def delays_on(system: System, listeners: np.ndarray, speakers: np.ndarray) -> np.ndarray:
    if system.link_delays is None or not len(listeners):
        return np.zeros(len(listeners), int)
    return np.asarray(sp.csr_array(system.link_delays)[listeners, speakers]).astype(int)


def routes(system: System, hops: int) -> Routes:
    """A signal takes the fewest hops, and of such ways the quickest."""
    nodes, tells = system.nodes, sp.csr_array(system.links.T)
    own = np.arange(nodes)
    found = [np.stack([own, own, own, 0 * own, 0 * own])]
    for depth in range(1, hops + 1):
        holder, source, _, _, age = found[-1]
        onward = tells[holder].tocoo()
        listener, via, source = onward.col.astype(int), holder[onward.row], source[onward.row]
        age = age[onward.row] + delays_on(system, listener, via)
        keys = listener * nodes + source
        fresh = np.flatnonzero(~np.isin(keys, np.concatenate([f[0] * nodes + f[1] for f in found])))
        fresh = fresh[np.lexsort((via[fresh], age[fresh], keys[fresh]))]
        fresh = fresh[np.unique(keys[fresh], return_index=True)[1]]
        if not len(fresh):
            break
        found.append(np.stack([listener, source, via, np.full(len(via), depth), age])[:, fresh])
    table = np.hstack(found)
    return Routes(*table[:, np.argsort(table[0] * nodes + table[1])])
