"""What a nonlinear grid simulation found, with and without control."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

SWINGS = (0.1, 2.5)
"""The band of electromechanical modes, in Hz."""


class Mode(NamedTuple):
    damping: float
    frequency: float
    """In Hz."""


class Outcome(NamedTuple):
    time: np.ndarray
    """The sampling instants that were reached, in s."""
    speeds: np.ndarray
    """(time, machines), from synchronous speed, in rad/s."""
    swings: np.ndarray
    """The same, from the speed of the centre of inertia."""
    inputs: np.ndarray
    """(time, inputs)"""
    failure: str | None
    """Why the simulation stopped early."""
    spread: float | None
    """The RMS of ``swings`` over the window. ``None`` after a failure."""
    worst: Mode | None
    """The least damped mode of the linearisation before the event, if the loop has one."""
    worst_swing: Mode | None
    """The same among the electromechanical frequencies."""


class GridTest(NamedTuple):
    path: Path
    """The folder with ``series.csv`` and ``summary.csv``."""
    title: str
    window: tuple[float, float]
    machines: tuple[str, ...]
    input_names: tuple[str, ...]
    uncontrolled: Outcome
    controlled: Outcome

    def outcomes(self) -> dict[str, Outcome]:
        return {"no control": self.uncontrolled, "controlled": self.controlled}

    def series(self) -> pd.DataFrame:
        columns = ["time", *(f"{name} speed" for name in self.machines), *self.input_names]
        tables = []
        for name, outcome in self.outcomes().items():
            values = np.column_stack([outcome.time, outcome.speeds, outcome.inputs])
            tables.append(pd.DataFrame(values, columns=columns))
            tables[-1].insert(0, "loop", name)
        return pd.concat(tables, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        rows = []
        for name, outcome in self.outcomes().items():
            row = {"loop": name, "status": outcome.failure or "ok", "spread": outcome.spread}
            for prefix, mode in (("", outcome.worst), ("swing_", outcome.worst_swing)):
                keys = (f"{prefix}damping_ratio", f"{prefix}damping_frequency")
                row |= dict(zip(keys, mode or (None, None), strict=True))
            rows.append(row | {"window_start": self.window[0], "window_end": self.window[1]})
        return pd.DataFrame(rows).assign(test=self.title)
