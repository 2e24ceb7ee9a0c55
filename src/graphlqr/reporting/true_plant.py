"""What is said of a run on a true plant: its bounds, its linear rivals and its region."""

from decimal import ROUND_CEILING, ROUND_FLOOR
from typing import NamedTuple

import numpy as np
import pandas as pd

from graphlqr.numerics.rounding import rounded
from graphlqr.problem import Baseline
from graphlqr.reporting.statistics import median, number
from graphlqr.runs.run import Run
from graphlqr.systems.signals import signals_of
from graphlqr.systems.sizes import typical_frame
from graphlqr.systems.system import System
from graphlqr.wording import first_few

RIVALS = {"linear": "linear gain, trained", "linearised": "design on the linearisation"}
"""By the prefix of their columns."""
_TOLERANCES = 10
"""How many times its tolerance the integrator may err in a test without a warning."""


def share(value: float) -> str:
    """As a percentage that shows none and all only where it is so."""
    if pd.isna(value):
        return ""
    if 0 < value < 0.001 or 0.999 < value < 1:
        return "<0.1%" if value < 0.5 else ">99.9%"
    return f"{100 * value:.1f}".removesuffix(".0") + "%"


def broken_cells(rows: pd.DataFrame) -> dict[str, str]:
    worst = rows["worst_violation"].max()
    broken = share(rows["violation_fraction"].mean())
    return {"break a bound": broken, "by up to": _upwards(worst) if worst > 0 else ""}


def _upwards(value: float) -> str:
    return f"{rounded(value, 3, ROUND_CEILING):.3g}" if np.isfinite(value) else "inf"


def broken_sentence(rows: pd.DataFrame) -> str:
    """Empty unless a test run broke a bound."""
    if not rows["violation_fraction"].max() > 0:
        return ""
    worst = rows.nlargest(1, "worst_violation").iloc[0]
    return (
        f"It breaks a bound in {share(rows['violation_fraction'].mean())} of the test runs: at "
        f"worst {worst['worst_bound']}, by {_upwards(worst['worst_violation'])}."
    )


class Rival(NamedTuple):
    name: str
    scores: pd.Series
    broken: str


def rivals(rows: pd.DataFrame) -> list[Rival]:
    found = []
    for prefix, name in RIVALS.items():
        if (scores := rows[f"{prefix}_score"]).notna().any():
            found.append(Rival(name, scores, share(rows[f"{prefix}_violation_fraction"].mean())))
    return found


def rival_cells(rows: pd.DataFrame) -> dict[str, str]:
    """For a table with one line for each run."""
    cells = {}
    for name, scores, broken in rivals(rows):
        cells[name] = number(median(scores)) + (f", {broken} break" if broken else "")
    return cells


def true_plant_lines(run: Run, rows: pd.DataFrame) -> list[str]:
    """What qualifies the score, and the region in the user's own units."""
    rows = rows[rows["baseline"] == Baseline.LOCAL]
    if rows.empty:
        return []
    worst = rows.sort_values("scaled_region", kind="stable").iloc[0]
    where = (int(worst["realization"]), int(worst["test"]))
    system, which = run.system(*where), f" of realization {where[0]}" * (len(rows) > 1)
    cost, least = (f"{median(rows[name]):.6g}" for name in ("cost", "optimal_cost"))
    lines = [
        f"The mean cost of a test run is {cost}. The best centralised inputs that a search found "
        f"cost {least}; that is a local optimum, and better ones may exist."
    ]
    if (infeasible := rows["optimum_violation_fraction"].mean()) > 0:
        lines.append(
            f"In {share(infeasible)} of the runs that search found none that keep the bounds, "
            "so the score may look better than it is."
        )
    if is_proved := pd.notna(worst["certificate"]) and worst["certificate"] == "sectors":
        lines.append(f"In the loop{which}, {_reaches(system, worst['scaled_region'])}.")
    if pd.notna(distance := worst["nearest_failure"]):
        state = run.store.arrays(where[0], f"witness/{where[1]}/")["failing_state"]
        lines.append(
            f"The nearest failing start that a search found{which} is {distance:.3g} typical sizes "
            f"away, with {_described(system, state)}."
        )
    elif is_proved:
        lines.append(f"A search{which} found no start from which the loop fails.")
    if system.equations is not None and system.equations.substeps:
        error = rows["integration_error"].max()
        if not error <= _TOLERANCES * system.equations.tolerance:
            found = (
                f"errs by up to {error:.1e} of a typical size"
                if error > 0
                else "could not be checked"
            )
            lines.append(
                f"Warning: where the test runs went, one period of the integrator {found}, so "
                f"these figures may be off. Give from_function a shorter dt."
            )
    return lines


def _reaches(system: System, radius: float) -> str:
    """For each quantity, the least distance that the ball allows it alone."""
    least: dict[tuple[str, str], float] = {}
    sizes = typical_frame(system).x.sizes
    for (_, quantity, unit), size in zip(signals_of(system, "state"), sizes, strict=True):
        least[quantity, unit] = min(radius * size, least.get((quantity, unit), np.inf))
    parts = [
        f"{quantity} ±{rounded(reach, 3, ROUND_FLOOR):.3g} {unit}".rstrip()
        for (quantity, unit), reach in least.items()
    ]
    return f"that allows any one state alone to be off by {first_few(parts, 6)}"


def _described(system: System, state: np.ndarray) -> str:
    """The states that make up most of its distance from the operating point."""
    moves = np.abs(state - system.rest.x) / typical_frame(system).x.sizes
    signals, order = signals_of(system, "state"), np.argsort(-moves, kind="stable")
    parts = [
        f"{signals[i].label} at {state[i]:.4g} {signals[i].unit}".rstrip()
        for i in order[:3]
        if moves[i] >= 0.3 * moves.max()
    ]
    return ", ".join(parts)
