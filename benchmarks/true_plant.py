"""A training update on a nonlinear plant: the scan kernel against eager float32 torch.

    python benchmarks/true_plant.py

Both take the loss and its gradient on the same batch, on one core, in turns. Run it on a quiet
machine.
"""

import statistics
import time
from collections.abc import Callable

import torch

import graphlqr


def update(system: str, engine: str) -> Callable[[], None]:
    trainer = {"engine": engine, "max_epochs": 1, "enable_progress_bar": False}
    controller = {"name": "link_gnn", "hops": 1}
    module, data = graphlqr.lightning_parts(
        system=system, controller=controller, trainer=trainer, threads=1
    )
    batch = next(iter(data.train_dataloader()))
    return lambda: module.training_step(batch, 0).backward()


def seconds(work: Callable[[], None], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


if __name__ == "__main__":
    torch.set_num_threads(1)
    for system in ("nonlinear_tanks", "reactors", "traffic", "robots"):
        fused, eager = update(system, "fused"), update(system, "torch")
        fused()
        eager()
        rounds = [(seconds(eager, 2), seconds(fused, 10)) for _ in range(5)]
        ratios = [slow / fast for slow, fast in rounds]
        slow, fast = (1000 * statistics.median(each) for each in zip(*rounds, strict=True))
        print(
            f"{system}: eager {slow:.0f} ms, fused {fast:.1f} ms, {statistics.median(ratios):.1f}× "
            f"({min(ratios):.1f} to {max(ratios):.1f})"
        )
