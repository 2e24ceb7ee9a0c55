"""How far models of a log are off on fresh inputs, beside least squares one step ahead.

The plant is the tutorial's six rooms. Each log is two weeks long.
"""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import graphlqr

BUILDING = runpy.run_path(str(Path(__file__).parents[1] / "examples/six_rooms.py"))
A, B, D = BUILDING["plant"]()
ROOMS, DOORS, DAY = list(BUILDING["ROOMS"]), BUILDING["DOORS"], BUILDING["DAY"]
HEATERS = [f"{room}_heat" for room in ROOMS]
CASES = {
    "random steps in the heat, sensor noise of 0.03 K": {},
    "sensor noise of 0.1 K": {"noise": 0.1},
    "under thermostats, with steps in their set points": {"feedback": 300.0},
    "30 W of slow, unlogged heat in each room": {"unlogged": 30.0},
}


def log_of(
    seed: int, noise: float = 0.03, feedback: float = 0.0, unlogged: float = 0.0
) -> pd.DataFrame:
    """Counted from the rest point. Each random step lasts two hours."""
    rng, steps = np.random.default_rng(seed), 14 * DAY
    outside = BUILDING["weather"](rng, steps) - BUILDING["USUAL_OUTSIDE"]
    x, extra, rows = np.zeros(12), np.zeros(6), []
    for step, cold in zip(rng.uniform(-1, 1, (steps // 24, 6)).repeat(24, 0), outside, strict=True):
        y = x[:6] + noise * rng.standard_normal(6)
        heat = feedback * (2 * step - y) if feedback else 400 * step
        extra = 0.95 * extra + unlogged * np.sqrt(1 - 0.95**2) * rng.standard_normal(6)
        rows.append([*y, *heat, cold])
        x = A @ x + B @ (heat + extra) + D * cold
    return pd.DataFrame(rows, columns=[*ROOMS, *HEATERS, "outside"])


def by_identify(log: pd.DataFrame, driving: np.ndarray) -> np.ndarray:
    graph = [(ROOMS[one], ROOMS[other]) for one, other in DOORS]
    model = graphlqr.identify(log, ROOMS, HEATERS, ["outside"], graph=graph, variants=0, quiet=True)
    x, outputs = np.zeros(model.order), []
    for row in driving:
        outputs.append(model.C @ x)
        x = model.A @ x + model.B @ row[:6] + model.disturbance @ row[6:]
    return np.array(outputs)


def by_least_squares(log: pd.DataFrame, driving: np.ndarray) -> np.ndarray:
    """Each room on the last two values of itself, its neighbours, its heater and the outside."""
    values, gains = log.to_numpy(), np.zeros((6, 2, 13))
    for room in range(6):
        near = {end for door in DOORS if room in door for end in door}
        read = [*near, 6 + room, 12]
        terms = np.hstack([values[:-2, read], values[1:-1, read]])
        gains[room][:, read] = np.linalg.lstsq(terms, values[2:, room])[0].reshape(2, -1)
    rows = np.pad(driving, ((2, 0), (6, 0)))
    for step in range(2, len(rows)):
        rows[step, :6] = np.tensordot(gains, rows[step - 2 : step], 2)
    return rows[2:, :6]


def main() -> None:
    warnings.simplefilter("ignore", graphlqr.GraphlqrWarning)
    fresh = log_of(99, noise=0.0).to_numpy()
    truth, driving = fresh[:, :6], fresh[:, 6:]
    print("| log | `identify` | least squares |\n| --- | --- | --- |")
    for name, options in CASES.items():
        logs, cells = [log_of(seed, **options) for seed in range(3)], []
        for method in (by_identify, by_least_squares):
            misses = [np.linalg.norm(method(log, driving) - truth) for log in logs]
            shares = 100 * np.array(misses) / np.linalg.norm(truth)
            cells.append(f"{shares.min():.1f}–{shares.max():.1f}%")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
