"""Whole commands against plain eager float64 torch, one realization at a time.

    python benchmarks/speed.py [gnn] [cores] [gf] [dmlp] [noise] [start] [memory] [quality]

Run it on a quiet machine. With no argument it runs every part.
"""

import statistics
import sys
import tempfile
from itertools import count
from pathlib import Path

import pandas as pd
from commands import Usage, measured

from graphlqr.reporting.overview import paired_difference

BASELINE = ("trainer.engine=torch", "trainer.precision=64", "trainer.stack=1", "threads=1")
SCRATCH = tempfile.TemporaryDirectory()
FOLDERS = (Path(SCRATCH.name) / str(index) for index in count())


def train(*overrides: str) -> tuple[Usage, pd.DataFrame]:
    folder = next(FOLDERS)
    usage = measured("graphlqr-train", *overrides, f"hydra.run.dir={folder}")
    results, timings = (pd.read_csv(folder / name) for name in ("results.csv", "timings.csv"))
    return usage, results.merge(timings)


def against_baseline(name: str, rounds: int = 1) -> None:
    """The baseline is charged for its training alone; graphlqr for its whole command.

    A shared machine's speed drifts, so each command is set against the baselines on either side.
    """

    def baseline() -> float:
        return train(f"controller={name}", *BASELINE)[1]["design_seconds"][0]

    before, ratios = baseline(), []
    for _ in range(rounds):
        usage, after = train(f"controller={name}", "realizations=100", "threads=2")[0], baseline()
        ratios.append(100 * (before + after) / 2 / usage.cpu)
        print(
            f"{name}: baselines {before:.1f} and {after:.1f} s; {usage.cpu / 100:.3f} s each, "
            f"{ratios[-1]:.1f}×; {usage.wall:.0f} s wall; {usage.megabytes:.0f} MB"
        )
        before = after
    print(f"{name}: median {statistics.median(ratios):.1f}×")


def gnn() -> None:
    against_baseline("gnn", rounds=3)


def noise() -> None:
    levels = ("plant.process_noise=0.1", "plant.measurement_noise=0.05")
    (plain, calm), (noisy, rows) = train("realizations=10"), train("realizations=10", *levels)
    training = rows["design_seconds"].sum() / calm["design_seconds"].sum()
    print(f"noise: {noisy.cpu / plain.cpu:.2f}× the CPU time; training alone {training:.2f}×")


def cores() -> None:
    usage, rows = train("realizations=100", "threads=2")
    alone = train("realizations=100", "threads=1")[0]
    print(f"one core: {alone.wall:.0f} s wall; two are {alone.wall / usage.wall:.2f}× faster")
    cost, proved = train("penalty=certificate", "realizations=100", "threads=2")
    print(
        f"penalty=certificate: {proved['certified'].sum()} certified, against "
        f"{rows['certified'].sum()}; paired cost × {(proved['cost'] / rows['cost']).median():.4f}; "
        f"time × {cost.wall / usage.wall:.2f}"
    )


def gf() -> None:
    against_baseline("gf")


def dmlp() -> None:
    against_baseline("dmlp")


def start() -> None:
    train()
    runs = [train()[0] for _ in range(3)]
    print(f"default run, to the table: {statistics.median(run.to_table for run in runs):.1f} s")
    print(f"--help: {measured('graphlqr-train', '--help').wall:.2f} s")
    print(f"a mistyped key: {measured('graphlqr-train', 'sed=1', succeeds=False).wall:.2f} s")


def memory() -> None:
    """The peak comes in the first updates, so these runs are cut to one epoch."""
    for name, realizations in (("optim", 100), ("mlp", 20), ("gf", 100), ("gf", 1000)):
        usage = train(f"controller={name}", f"realizations={realizations}", "trainer.max_epochs=1")[
            0
        ]
        print(f"{name}, {realizations} realizations: {usage.megabytes:.0f} MB")


def quality() -> None:
    """Ten epochs, since the plain rollout would need half an hour for all thirty."""
    keys = ("realizations=100", "trainer.max_epochs=10", "trainer.stack=10")
    fused, plain = (train(*keys, f"trainer.engine={engine}")[1] for engine in ("fused", "torch"))
    medians = [round(float(rows["normalized_cost"].median()), 4) for rows in (fused, plain)]
    difference = paired_difference(fused, plain, "normalized_cost")
    print(f"fused and torch medians: {medians}; fused − torch: {difference}")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (gnn, cores, gf, dmlp, noise, start, memory, quality)}
    for name in sys.argv[1:] or parts:
        parts[name]()
