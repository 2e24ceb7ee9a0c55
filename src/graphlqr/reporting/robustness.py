"""Damping and margins in one sentence: the worst realization's, rounded the safe way."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR

import pandas as pd

from graphlqr.numerics.disk_margin import DiskMargin
from graphlqr.numerics.rounding import rounded


def margins_sentence(rows: pd.DataFrame, timed: bool, time_unit: str | None = None) -> str:
    """For rows of which some have a damping ratio. ``timed`` is whether there is a period."""
    known = rows[rows["damping_ratio"].notna()]
    worst = known.iloc[known["damping_ratio"].argmin()]
    scope = ""
    if len(rows) > 1:
        some = f"{len(known)} of " if len(known) < len(rows) else ""
        scope = f" (worst of {some}{len(rows)} tests)"
    unit = (time_unit or "s") if timed else "steps"
    per_unit = {"s": "Hz", "steps": "cycles per step"}.get(unit, f"cycles per {unit}")
    frequency = f"{worst['damping_frequency']:.3g} {per_unit}"
    mode = f"at {frequency}" if worst["damping_frequency"] else "with no oscillation"
    start = (
        f"Near the origin{scope}, the least damping ratio is {_safe(worst['damping_ratio'])} {mode}"
    )
    if unstable := known["phase_margin"].isna().sum():
        where = f" in {unstable} of them" if len(rows) > 1 else ""
        return f"{start}, and the loop is not stable{where}, which leaves no margin."
    up, phase, delay = (known[n].min() for n in ("gain_margin_up", "phase_margin", "delay_margin"))
    down = _safe(known["gain_margin_down"].max(), ROUND_CEILING)
    gain = f"above {down}" if math.isinf(up) else f"between {down} and {_safe(up)}"
    shift = "any phase shift" if math.isinf(phase) else f"a phase shift below {_safe(phase)}°"
    lag = "any delay" if math.isinf(delay) else f"a delay below {_safe(delay)} {unit}"
    rest = f", {shift} or {lag}" if delay else f" or {shift}, with no delay margin"
    if timed and time_unit is None:
        rest += ", with the period read as seconds"
    return f"{start}, and one input at a time tolerates a gain factor {gain}{rest}."


def margin_cells(rows: pd.DataFrame) -> dict[str, str]:
    """The same as cells of a table, for rows that all have a damping ratio."""
    worst = rows.iloc[rows["damping_ratio"].argmin()]
    cells = {
        "least damping ratio": _safe(worst["damping_ratio"] + 0.0),
        "its frequency": f"{worst['damping_frequency']:.3g}",
    }
    if rows["phase_margin"].isna().any():
        return cells | {"gain factor": "not stable"}
    up, phase, delay = (
        "any" if math.isinf(least := rows[name].min()) else _safe(least)
        for name in ("gain_margin_up", "phase_margin", "delay_margin")
    )
    gain = f"{_safe(rows['gain_margin_down'].max(), ROUND_CEILING)} to {up}"
    return cells | {"gain factor": gain, "phase (degrees)": phase, "delay": delay}


def disk_cells(disk: DiskMargin) -> dict[str, str]:
    up = "any" if math.isinf(disk.gain_up) else _safe(disk.gain_up)
    return {
        "disk margin": f"{rounded(disk.size, 3, ROUND_FLOOR):.3g}",
        "gain factor, all inputs": f"{_safe(disk.gain_down, ROUND_CEILING)} to {up}",
        "phase, all inputs (degrees)": _safe(disk.phase),
    }


def _safe(value: float, rounding: str = ROUND_FLOOR) -> str:
    # A factor of 1.004 must not read as 1.
    digits = 3 if value == 1 else max(3, 2 - math.floor(math.log10(abs(value - 1))))
    return f"{rounded(value, digits, rounding):.{digits}g}"
