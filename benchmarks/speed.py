"""Whole commands against plain eager float64 torch, one realization at a time.

    python benchmarks/speed.py [ratios] [start] [memory] [quality]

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


def ratios() -> None:
    """The baseline is charged for its training alone; graphlqr for its whole command."""
    for name in ("gnn", "gf", "dmlp"):
        # A baseline on either side evens out a machine whose speed drifts.
        before = train(f"controller={name}", *BASELINE)[1]["design_seconds"][0]
        usage, rows = train(f"controller={name}", "realizations=100", "threads=2")
        after = train(f"controller={name}", *BASELINE)[1]["design_seconds"][0]
        baseline, each = (before + after) / 2, usage.cpu / 100
        print(
            f"{name}: baseline {before:.1f} and {after:.1f} s; "
            f"{each:.3f} s each, {baseline / each:.0f}×; "
            f"{usage.wall:.0f} s wall; "
            f"{usage.megabytes:.0f} MB; median {rows['normalized_cost'].median():.4f}"
        )
        if name == "gnn":
            alone = train("realizations=100", "threads=1")[0]
            print(
                f"gnn on one core: {alone.cpu / 100:.3f} s each, "
                f"{100 * baseline / alone.cpu:.0f}×; "
                f"{alone.wall:.0f} s wall; two cores are {alone.wall / usage.wall:.2f}× faster"
            )
            cost, proved = train("penalty=certificate", "realizations=100", "threads=2")
            ratio = (proved["cost"] / rows["cost"]).median()
            print(
                f"penalty=certificate: {proved['certified'].sum()} certified "
                f"(plain: {rows['certified'].sum()}); "
                f"paired cost × {ratio:.4f}; time × {cost.wall / usage.wall:.2f}"
            )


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
    fused, plain = (train("realizations=100", f"trainer.engine={e}")[1] for e in ("fused", "torch"))
    medians = [round(rows["normalized_cost"].median(), 4) for rows in (fused, plain)]
    difference = paired_difference(fused.fillna(0), plain.fillna(0), "normalized_cost")
    print(f"fused and torch medians: {medians}; fused − torch: {difference}")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (ratios, start, memory, quality)}
    for name in sys.argv[1:] or parts:
        parts[name]()
