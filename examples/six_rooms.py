"""A building of six rooms, which stands in for a real one in the tutorial "From a log".

    python six_rooms.py log rooms.csv     # two weeks under its old thermostats
    python six_rooms.py model known.npz   # its true matrices, for comparison
    python six_rooms.py run FOLDER        # the cost of exported C nodes, in closed loop

Each room has air, which is measured, and walls, which are not.
"""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg

ROOMS = ("hall", "office", "lab", "kitchen", "library", "studio")
DOORS = ((0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5))
STEP, DAY = 300.0, 288
SET_POINT, USUAL_OUTSIDE, MOST_HEAT, SENSOR_NOISE = 21.0, 5.0, 2000.0, 0.03
Q, R = 1 / 0.5**2, 1 / 500.0**2


def plant() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``x⁺ = A x + B heat + D outside``, with the six air temperatures first, then the walls'."""
    capacities = 1e5 * np.array([3.0, 2.4, 4.2, 2.8, 4.8, 3.5, 50, 38, 72, 44, 80, 56])  # J/K
    to_outside = np.array([38.0, 18, 30, 26, 16, 34, 12, 6, 10, 9, 5, 11])  # W/K
    between = np.zeros((12, 12))
    between[range(6), range(6, 12)] = 160, 120, 220, 140, 240, 180
    between[tuple(zip(*DOORS, strict=True))] = 60, 35, 45, 50, 70, 40, 30
    between += between.T
    flows = between - np.diag(between.sum(axis=1) + to_outside)
    rates = np.column_stack([flows, np.eye(12, 6), to_outside]) / capacities[:, None]
    step = scipy.linalg.expm(STEP * np.vstack([rates, np.zeros((7, 19))]))[:12]
    return step[:, :12], step[:, 12:18], step[:, 18]


def rest() -> tuple[np.ndarray, np.ndarray]:
    """The temperatures and the heat with every room at its set point, on a usual day."""
    A, B, D = plant()
    to_state = np.linalg.solve(np.eye(12) - A, np.column_stack([B, D * USUAL_OUTSIDE]))
    heat = np.linalg.solve(to_state[:6, :6], SET_POINT - to_state[:6, 6])
    return to_state @ np.append(heat, 1.0), heat


def weather(rng: np.random.Generator, steps: int) -> np.ndarray:
    daily = 3 * np.sin(2 * np.pi * (np.arange(steps) / DAY + rng.random()))
    return USUAL_OUTSIDE + daily + np.cumsum(0.04 * rng.standard_normal(steps))


def write_log(path: str, seed: int = 0) -> None:
    """Each thermostat's set point gets a random step every four hours."""
    rng, steps = np.random.default_rng(seed), 14 * DAY
    (A, B, D), (x, usual_heat), outside = plant(), rest(), weather(rng, steps)
    set_points = SET_POINT + rng.uniform(-2, 2, (steps // 48, 6)).repeat(48, axis=0)
    rows = []
    for wanted, cold in zip(set_points, outside, strict=True):
        measured = x[:6] + SENSOR_NOISE * rng.standard_normal(6)
        heat = np.round(usual_heat + 300 * (wanted - measured)).clip(0, MOST_HEAT)
        rows.append([*measured, *heat, cold])
        x = A @ x + B @ heat + D * cold
    names = [*ROOMS, *(f"{room}_heat" for room in ROOMS), "outside"]
    units = 6 * ["°C"] + 6 * ["W"] + ["°C"]
    log = pd.DataFrame(np.round(rows, 2), columns=[names, units]).astype(object)
    times = pd.date_range("2026-03-20", periods=steps, freq="5min", tz="Europe/Berlin")
    log.insert(0, ("time", ""), times.strftime("%d.%m.%Y %H:%M"))
    # What goes wrong in a real log, besides the change of clocks on 29 March.
    log.iloc[[700, 701, 2900], 2] = "Bad"
    log.iloc[1500:1560, 3] = log.iloc[1500, 3]
    log.drop(range(2000, 2030)).to_csv(path, index=False)
    doors = [(ROOMS[one], ROOMS[other]) for one, other in DOORS]
    pd.DataFrame(doors, columns=["source", "target"]).to_csv(
        Path(path).with_name("doors.csv"), index=False
    )


def write_model(path: str) -> None:
    A, B, _ = plant()
    graph = np.zeros((6, 6))
    graph[tuple(zip(*DOORS, strict=True))] = 1
    C, owners = np.eye(6, 12), np.tile(np.arange(6), 2)
    matrices = {"A": A, "B": B, "C": C, "Q": Q * C.T @ C, "R": R * np.eye(6)}
    # The known model is also told how the days of cost_of start.
    matrices["initial_covariance"] = np.eye(12)
    np.savez(path, **matrices, graph=graph + graph.T, state_nodes=owners)


def operating_point(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """As the nodes' headers give it. Those of the true model have none, and count from its rest."""
    headers = "".join((folder / f"node_{node}.h").read_text() for node in range(6))
    outputs = re.findall(r"subtract (\S+) from", headers) or 6 * [SET_POINT]
    inputs = re.findall(r"add (\S+) for", headers) or rest()[1]
    return np.array(outputs, float), np.array(inputs, float)


def cost_of(folder: Path, days: int = 10) -> float:
    """The mean cost of a day that starts with the air and the walls a degree or so off."""
    (A, B, D), (x_rest, heat_rest), (y0, u0) = plant(), rest(), operating_point(folder)
    rng, total = np.random.default_rng(1), 0.0
    for _ in range(days):
        x = x_rest + rng.standard_normal(12)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with subprocess.Popen([folder.resolve() / "replay"], **pipes) as nodes:
            for _ in range(DAY):
                measured = x[:6] + SENSOR_NOISE * rng.standard_normal(6)
                print(*(measured - y0), file=nodes.stdin)
                heat = (u0 + np.array(nodes.stdout.readline().split(), float)).clip(0, MOST_HEAT)
                total += Q * np.sum((x[:6] - SET_POINT) ** 2) + R * np.sum((heat - heat_rest) ** 2)
                x = A @ x + B @ heat + D * USUAL_OUTSIDE
    return total / days


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["log", path]:
            write_log(path)
        case ["model", path]:
            write_model(path)
        case ["run", folder]:
            print(f"cost {cost_of(Path(folder)):.1f}")
        case _:
            sys.exit(__doc__)
