"""What memory buys and a delay costs, for ``sparse_gain`` at one hop with noisy sensors.

    python benchmarks/sensors.py

States and inputs are in their typical sizes. Every state has unit process noise, and every sensor
noise of 0.1. Each cell is the cost per step over centralised LQG's; a star marks a certified loop.
The last column is the one before it again, from a plain NumPy simulation of both controllers.
"""

import tempfile
import warnings
from typing import Any

import numpy as np
from tabulate import tabulate

import graphlqr
from graphlqr.sources import examples
from graphlqr.sources.grid.model import grid
from graphlqr.systems.sizes import with_typical_sizes
from graphlqr.systems.standard import standard_form
from graphlqr.systems.states import admissible

PLANTS = {
    "`load_frequency`": (examples.load_frequency, "frequency, export", 2),
    "`convoy` at 0.1 s": (lambda: examples.convoy(dt=0.1), "gap, speed", 2),
    "`microgrid`": (examples.microgrid, "voltage", 1),
    "`grid`, `case39`": (lambda: grid("case39"), "angle", 1),
}
"""With what is measured: so many of each node's first states."""


def sensed(plant: graphlqr.System, count: int) -> graphlqr.System:
    if plant.state_names:
        plant = standard_form(with_typical_sizes(plant)).system
    S, A, B, Q, R = plant.matrices()
    owners = plant.state_owners
    seen = np.arange(len(A)) - np.searchsorted(owners, owners) < count
    nodes = {"state_nodes": owners, "input_nodes": plant.input_owners, "output_nodes": owners[seen]}
    return graphlqr.make_system(A, B, Q=Q, R=R, S=S, C=np.eye(len(A))[seen], **nodes)


def simulated(run: graphlqr.Run) -> float:
    system, policy, rng = run.system(), run.policy(), np.random.default_rng(0)
    _, A, B, Q, R = system.matrices()
    x, cost = np.zeros((100, len(A))), 0.0
    for time in range(4000):
        u = policy(x @ system.C.T + 0.1 * rng.standard_normal((len(x), system.outputs)))
        cost += ((x @ Q * x).sum() + (u @ R * u).sum()) * (time >= 1000)
        x = x @ A.T + u @ B.T + admissible(system, rng.standard_normal(x.shape))
    return cost


def designed(folder: str, system: graphlqr.System, controller: Any, delay: int) -> graphlqr.Run:
    noise = {"process_noise": 1, "measurement_noise": 0.1}
    keys = {"horizon": "inf", "plant": noise, "network": {"delay": delay}, "logger": "csv"}
    return graphlqr.train(
        tempfile.mkdtemp(dir=folder), system=system, controller=controller, **keys
    )


def main(folder: str) -> None:
    warnings.simplefilter("ignore", graphlqr.GraphlqrWarning)
    lines = []
    for name, (build, measured, count) in PLANTS.items():
        system, line = sensed(build(), count), {"plant": name, "measured": measured}
        size = int(np.bincount(system.state_owners).max())
        cases = {"no memory": (0, 0), "memory": (size, 0), "and a step's delay": (size, 1)}
        for column, (memory, delay) in cases.items():
            gain = {"name": "sparse_gain", "hops": 1, "memory": memory}
            row = (run := designed(folder, system, gain, delay)).results.iloc[0]
            line[column] = f"{row['normalized_cost']:.3f}" + "*" * int(row["certified"])
        ratio = simulated(run) / simulated(designed(folder, system, "optim", 0))
        lines.append(line | {"simulated": f"{ratio:.3f}"})
    print(tabulate(lines, "keys", "github", disable_numparse=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
