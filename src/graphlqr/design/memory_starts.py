"""First guesses for a gain with memory: what each node should remember before any descent.

A guess is (pairs, G + M, F + M) blocks, from a source's measurements and memory to a listener's
inputs and next memory.
"""

import numpy as np

from graphlqr.numerics.linalg import dense
from graphlqr.systems.layout import Slots
from graphlqr.systems.observer import state_estimator
from graphlqr.systems.riccati import long_run_optimum
from graphlqr.systems.routes import Routes
from graphlqr.systems.system import System


def low_pass(system: System, ways: Routes, memory: int, slowest: float) -> np.ndarray:
    """Smooth a node's own measurements, ``m ← (1 − 1/T) m + y/T``, with T up to ``slowest``."""
    y, u = system.signals().x, system.signals().u
    blocks = np.zeros((len(ways.source), u.width + memory, y.width + memory))
    for pair in np.flatnonzero(ways.hops == 0):
        count = len(y.of(ways.source[pair]))
        times = np.geomspace(2, slowest, -(-memory // max(count, 1)) + 1)
        for slot in range(memory if count else 0):
            rate = 1 / times[1:][slot // count]
            blocks[pair, u.width + slot, [slot % count, y.width + slot]] = rate, 1 - rate
    return blocks


def cut_observer(system: System, ways: Routes, memory: int) -> np.ndarray | None:
    """Centralised LQG, with each node's memory as the estimate of its own states, cut to reach."""
    if memory < system.states:
        return None
    optimum, L = long_run_optimum(system), state_estimator(system)
    if optimum is None or L is None:
        return None
    C = np.eye(system.order) if system.C is None else dense(system.C)
    loop = dense(system.A) + dense(system.B) @ optimum.K
    whole = np.vstack([optimum.K, loop]) @ np.hstack([L, np.eye(system.order) - L @ C])
    states, signals = system.layout().x, system.signals()
    kept = np.pad(states.entries, ((0, 0), (0, memory - states.width)), constant_values=-1)

    def entries(slots: Slots) -> np.ndarray:
        return np.hstack([slots.entries, np.where(kept < 0, -1, kept + len(slots.places))])

    rows, columns = entries(signals.u)[ways.listener], entries(signals.x)[ways.source]
    return np.asarray(np.pad(whole, (0, 1))[rows[:, :, None], columns[:, None, :]])
