"""Controllers at their defaults on the example plants, judged by plain NumPy.

    python benchmarks/plants.py [CONTROLLER ...]

Each cell is the score, then that of a long simulation from 100 other states of typical
size; both are divided by the centralised optimum. A star marks a certified loop.
"""

import sys
import tempfile
import warnings

import numpy as np
from tabulate import tabulate

import graphlqr
from graphlqr.systems.states import admissible

PLANTS = ("tanks", "building", "load_frequency", "convoy", "canal", "microgrid")


def judged(run: graphlqr.Run) -> float:
    system, policy, steps = run.system(), run.policy(), 20 * run.config["horizon"]
    _, A, B, Q, R = system.matrices()
    x = np.random.default_rng(1).standard_normal((100, len(A))) * system.state_sizes
    x, cost, P = admissible(system, x), 0.0, Q
    start = x
    for _ in range(steps):
        u = policy(x)
        cost += (x @ Q * x).sum() + (u @ R * u).sum()
        x = x @ A.T + u @ B.T
        P = Q + A.T @ P @ (A - B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
        P = (P + P.T) / 2
    return float(cost / (start @ P * start).sum())


def main(controllers: list[str]) -> None:
    warnings.simplefilter("ignore", graphlqr.GraphlqrWarning)
    lines = []
    for plant in PLANTS:
        line = {"system": f"`{plant}`"}
        for name in controllers:
            with tempfile.TemporaryDirectory() as folder:
                run = graphlqr.train(folder, system=plant, controller=name, logger="csv")
                row = run.results.iloc[0]
                cell = f"{row['score']:.3f}, {judged(run):.3f}" + "*" * int(row["certified"])
                line |= {"horizon": run.config["horizon"], f"`{name}`": cell}
        lines.append(line)
    print(tabulate(lines, "keys", "github"))


if __name__ == "__main__":
    main(sys.argv[1:] or ["sparse_gain", "model_aware", "gnn", "sls"])
