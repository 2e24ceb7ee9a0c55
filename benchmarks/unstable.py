"""How many benchmark realizations end stable when the plant is not, against how many can.

    python benchmarks/unstable.py [--realizations 100] [--folder outputs/unstable]

It resumes if run again on the same folder.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from tabulate import tabulate

import graphlqr
from graphlqr.systems.modes import modes_of


def least_radius(system: graphlqr.System, taps: int = 4) -> float:
    """The least spectral radius that any filter gives: min max |a + b h(λ)|, a linear program.

    Near the origin a GNN is such a filter, so where this is 1 or more no training can succeed.
    """
    _, support, a, b = modes_of(system)
    effect, ones = b[:, None] * support[:, None] ** np.arange(taps), np.ones((len(a), 1))
    rows = np.block([[effect, -ones], [-effect, -ones]])
    return linprog(np.eye(taps + 1)[-1], rows, np.concatenate([-a, a]), bounds=(None, None)).fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realizations", type=int, default=100)
    parser.add_argument("--folder", type=Path, default=Path("outputs/unstable"))
    options = parser.parse_args()
    protocols = {
        "paper": {},
        "unstable, penalty=certificate": {"trainer": "unstable", "penalty": "certificate"},
    }
    lines = []
    for norm in (1.05, 1.2):
        for index, (name, keys) in enumerate(protocols.items()):
            run = graphlqr.train(
                options.folder / f"{norm}-{index}",
                system={"name": "geometric", "a_norm": norm},
                realizations=options.realizations,
                certificate={"region": False},
                logger="csv",
                **keys,
            )
            rows = run.results
            settles, local = rows["stable_fraction"] == 1, rows["spectral_radius"] < 1
            lines.append(
                {
                    "‖A‖": norm,
                    "trainer": name,
                    "can be stable": sum(least_radius(run.system(i)) < 1 for i in run.realizations),
                    "radius < 1": local.sum(),
                    "and every test settles": (local & settles).sum(),
                    "certified": rows["certified"].sum(),
                    "median cost": round(rows["normalized_cost"].median(), 3),
                }
            )
    print(tabulate(lines, "keys", "github"))


if __name__ == "__main__":
    main()
