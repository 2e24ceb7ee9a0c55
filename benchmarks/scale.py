"""From a thousand nodes to a million.

    python benchmarks/scale.py [rivals] [steps] [growth] [million] [grids]

Run it on a quiet machine. With no argument it runs every part.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from commands import Usage, measured

SIZES = (1_000, 10_000, 100_000)
ON_PAIRS = ("sparse_gain", "model_aware", "link_gnn")


def time_steps(nodes: int, out: Path) -> None:
    """In a process of its own: the median time of one update's cost and gradient."""
    import numpy as np
    import torch

    from graphlqr.controllers.gnn import GNN
    from graphlqr.laws.node_law import Shallow
    from graphlqr.rollout.fused.engine import FusedRollout
    from graphlqr.sources.diffusion import diffusion

    torch.manual_seed(0)
    torch.set_num_threads(1)
    system = diffusion(np.random.default_rng(0), nodes)
    controller, states = GNN(system), torch.randn(1, 20, nodes, 1)
    rollout, seconds = FusedRollout([system], "tanh", 50, threads=2), []
    for _ in range(max(6, 100_000 // nodes)):
        start = time.perf_counter()
        rollout(Shallow(*(part[None] for part in controller.shallow())), states, 50).backward()
        seconds.append(time.perf_counter() - start)
    (plan,) = rollout._plans.values()
    workspace = sum(each.nbytes for each in plan.workspaces) / 2**20
    out.write_text(f"{statistics.median(seconds[1:])} {workspace}")


def steps(folder: Path) -> None:
    previous = None
    for nodes in SIZES:
        usage = measured(sys.executable, __file__, "--time", nodes, folder / "seconds")
        now = [*map(float, (folder / "seconds").read_text().split()), usage.megabytes]
        growth = [f" ({a / b:.1f}×)" for a, b in zip(now, previous or (), strict=False)] or [""] * 3
        print(
            f"{nodes:,} nodes: {now[0]:.4f} s a step{growth[0]}; "
            f"workspace {now[1]:.0f} MB{growth[1]}; "
            f"process {now[2]:.0f} MB{growth[2]}"
        )
        previous = now


def rivals(folder: Path) -> None:
    """Whole commands at their defaults, against the GNN's on the same system."""
    systems = {
        "case_ACTIVSg2000": ("system=grid", "system.case=case_ACTIVSg2000"),
        "diffusion": ("system=diffusion", "system.nodes=10000"),
    }
    for title, words in systems.items():
        gnn = report(folder, f"{title} gnn", "graphlqr-train", *words)
        for name in ON_PAIRS:
            own = report(folder, f"{title} {name}", "graphlqr-train", *words, f"controller={name}")
            print(f"    {own.cpu / gnn.cpu:.2f}× the GNN's CPU time")


def growth(folder: Path) -> None:
    """Whole commands, cut to five updates and four test states."""
    short = ("trainer.max_epochs=1", "data.train=100", "data.validation=20", "data.test=4")
    for name in ON_PAIRS:
        previous = None
        for nodes in SIZES:
            words = ("system=diffusion", f"system.nodes={nodes}", f"controller={name}", *short)
            now = report(folder, f"{name} {nodes}", "graphlqr-train", *words)
            if previous:
                time, memory = now.cpu / previous.cpu, now.megabytes / previous.megabytes
                print(f"    CPU time × {time:.1f}, memory × {memory:.1f}")
            previous = now


def million(folder: Path) -> None:
    """Trained on 200 nodes, and tested on a million."""
    designs = {
        "district model_aware": ("system=district", "controller=model_aware", "controller.hops=1"),
        "district gnn": ("system=district",),
        "diffusion gnn": ("system=diffusion", "penalty=certificate"),
    }
    for title, words in designs.items():
        report(folder, title, "graphlqr-train", *words)
        states = f"data.test={4 if title.startswith('diffusion') else 1}"
        large = (f"run={folder / title.replace(' ', '-')}", "system.nodes=1000000", states)
        report(folder, f"{title} million", "graphlqr-eval", *large)


def grids(folder: Path) -> None:
    for name in (*ON_PAIRS, "gnn"):
        words = ("system=grid", "system.case=case_ACTIVSg10k", f"controller={name}")
        report(folder, f"case_ACTIVSg10k {name}", "graphlqr-train", *words)


def report(parent: Path, title: str, *words: str) -> Usage:
    folder = parent / title.replace(" ", "-")
    usage = measured(*words, f"hydra.run.dir={folder}")
    row = pd.read_csv(folder / "results.csv").iloc[0]
    print(
        f"{title}: {usage.cpu:.0f} CPU s, {usage.wall:.0f} s, {usage.megabytes:.0f} MB; "
        f"{row['nodes']} nodes; cost {row['normalized_cost']:.7f}, "
        f"open loop {row['normalized_open_loop']:.2f}; certified {row['certified']}"
    )
    return usage


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (rivals, steps, growth, million, grids)}
    if sys.argv[1:2] == ["--time"]:
        time_steps(int(sys.argv[2]), Path(sys.argv[3]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for name in sys.argv[1:] or parts:
                parts[name](Path(scratch))
