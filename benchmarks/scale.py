"""From a thousand nodes to a million.

    python benchmarks/scale.py [steps] [million] [grids]

Run it on a quiet machine. With no argument it runs every part.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from commands import measured

SIZES = (1_000, 10_000, 100_000)


def time_steps(nodes: int, out: Path) -> None:
    """In a process of its own: the median time of one update's cost and gradient."""
    import numpy as np
    import torch

    from graphlqr.controllers.base import Shallow
    from graphlqr.controllers.gnn import GNN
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


def million(folder: Path) -> None:
    home = folder / "home"
    report("trained on 200", home, "graphlqr-train", "system=diffusion", "penalty=certificate")
    words = (f"run={home}", "system.nodes=1000000", "data.test=4")
    report("tested on 1,000,000", folder / "million", "graphlqr-eval", *words)


def grids(folder: Path) -> None:
    for case in ("case_ACTIVSg2000", "case_ACTIVSg10k"):
        report(case, folder / case, "graphlqr-train", "system=grid", f"system.case={case}")


def report(title: str, folder: Path, *words: str) -> None:
    usage = measured(*words, f"hydra.run.dir={folder}")
    row = pd.read_csv(folder / "results.csv").iloc[0]
    print(
        f"{title}: {usage.wall:.0f} s, {usage.megabytes:.0f} MB; {row['nodes']} nodes; "
        f"cost {row['normalized_cost']:.4f}, open loop {row['normalized_open_loop']:.2f}; "
        f"certified {row['certified']}, radius {row['spectral_radius']:.4f}"
    )


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {part.__name__: part for part in (steps, million, grids)}
    if sys.argv[1:2] == ["--time"]:
        time_steps(int(sys.argv[2]), Path(sys.argv[3]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for name in sys.argv[1:] or parts:
                parts[name](Path(scratch))
