"""The three commands of a small design, against starting Python and importing torch.

    python benchmarks/everyday.py

Run it on a quiet machine.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from commands import measured

ROUNDS = 5


def one_round(folder: Path) -> dict[str, float]:
    """Wall times, each over the mean time that importing torch took before and after them."""
    importing = (sys.executable, "-c", "import torch")
    design = ("system=building", "controller=sparse_gain", f"hydra.run.dir={folder}")
    before = measured(*importing).wall
    seconds = {
        "design": measured("graphlqr-train", *design).wall,
        "response": measured("graphlqr-response", f"run={folder}").wall,
        "report": measured("graphlqr-report", folder).wall,
    }
    unit = (before + measured(*importing).wall) / 2
    seconds["all three"] = sum(seconds.values())
    return {name: value / unit for name, value in seconds.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # The first round fills the caches, and does not count.
        _, *rounds = (one_round(Path(scratch) / str(number)) for number in range(ROUNDS + 1))
    for name in rounds[0]:
        ratios = [each[name] for each in rounds]
        print(f"{name}: {statistics.median(ratios):.1f}× ({min(ratios):.1f} to {max(ratios):.1f})")
