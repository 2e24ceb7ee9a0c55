"""What training under an actuator limit buys, and what the nonlinearity adds to that.

    python benchmarks/limits.py [FOLDER]

Each cell is the median over 10 realizations of the cost over the limited optimum's, with every
input limited to 0.3. Given a folder, it resumes there.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from tabulate import tabulate

import graphlqr

SYSTEMS: dict[str, Any] = {
    "platoon": "platoon",
    "case39": {"name": "grid", "case": "case39"},
    "case118": {"name": "grid", "case": "case118"},
}
CONTROLLERS: dict[str, Any] = {
    "clipped": {"name": "sparse_gain", "under_limit": False},
    "sparse_gain": "sparse_gain",
    "link_gnn": "link_gnn",
}
KEYS = {"plant": {"actuator_limit": 0.3}, "certificate": {"enabled": False}, "margins": False}


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", graphlqr.GraphlqrWarning)
    lines = []
    for name, system in SYSTEMS.items():
        line = {"system": name}
        for column, controller in CONTROLLERS.items():
            keys = KEYS | {"system": system, "controller": controller, "realizations": 10}
            run = graphlqr.train(folder / name / column, **keys, logger="csv")
            line[column] = f"{run.results['normalized_cost'].median():.4f}"
        lines.append(line)
    print(tabulate(lines, "keys", "github", disable_numparse=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
