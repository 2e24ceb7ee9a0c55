"""The table and the figure of a nonlinear grid simulation."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tabulate import tabulate

from graphlqr.reporting.style import COLOURS, log_scale, save, styled
from graphlqr.runs.grid_test import SWINGS, GridTest, Mode


def grid_test_summary(test: GridTest) -> str:
    outcomes, (start, end) = test.outcomes(), test.window
    both = outcomes.values()
    rows = [
        ["worst damping", *(_mode(each.worst) for each in both)],
        ["  from {:g} to {:g} Hz".format(*SWINGS), *(_mode(each.worst_swing) for each in both)],
        [
            f"spread of speeds, {start:g} to {end:g} s",
            *("failed" if each.spread is None else f"{each.spread:.3g} rad/s" for each in both),
        ],
        ["largest input", *(f"{np.abs(each.inputs).max():.3g} p.u." for each in both)],
    ]
    notes = [
        f"The simulation {'with' if each is test.controlled else 'without'} control stopped: "
        f"{each.failure}."
        for each in both
        if each.failure
    ]
    free, held = (each.spread for each in both)
    if free and held:
        ratio, word = (free / held, "smaller") if held <= free else (held / free, "larger")
        notes.append(f"With control the spread is {ratio:.3g} times {word}.")
    if test.controlled.worst is None:
        notes.append("The controlled loop is too large, or not smooth enough, to be linearised.")
    notes.append(
        "Damping is that of the linearisation before the event. The spread is the RMS of the "
        "speeds about their centre of inertia, in ANDES's nonlinear simulation with no noise."
    )
    table = tabulate(rows, ["", *outcomes], preserve_whitespace=True)
    return "\n".join([test.title, "", table, "", *(textwrap.fill(note, 100) for note in notes)])


def _mode(mode: Mode | None) -> str:
    if mode is None or math.isnan(mode.damping):
        return "none found"
    if not mode.frequency:
        return "a mode grows without oscillating" if mode.damping < 0 else "no oscillation"
    # Rounded down, so that 9.996% does not pass for 10%.
    return f"{math.floor(mode.damping * 1e4) / 100:.2f}% at {mode.frequency:.2f} Hz"


def plot_grid_test(test: GridTest, path: str | Path | None = None) -> Path:
    """Draw both simulations side by side, by default as ``figure.png`` beside their tables.

    Args:
        test: What ``simulate_grid`` gave.
        path: Where to save the figure.

    Returns:
        That path.
    """
    path = test.path / "figure.png" if path is None else Path(path)
    few = len(test.machines) <= len(COLOURS)
    with styled():
        figure = Figure(figsize=(9, 5.5))
        figure.suptitle(test.title)
        (left, right), (spreads, inputs) = figure.subplots(2, 2, sharex=True)
        right.sharey(left)
        shades = ("0.55", "black")
        for axes, shade, (name, outcome) in zip(
            (left, right), shades, test.outcomes().items(), strict=True
        ):
            lines = axes.plot(outcome.time, outcome.swings, linewidth=1 if few else 0.5)
            axes.set_title(f"{name}: {outcome.failure}" if outcome.failure else name)
            axes.set_ylabel("relative speed (rad/s)")
            rms = np.sqrt(np.mean(outcome.swings**2, axis=1))
            # Before the event there is only round-off, which would stretch the axis.
            spreads.plot(outcome.time, np.where(rms > 1e-5, rms, np.nan), color=shade, label=name)
        if few:
            right.legend(lines, test.machines, ncols=2)
        spreads.axvspan(*test.window, color="0.93", zorder=0)
        log_scale(spreads.yaxis)
        spreads.set(xlabel="time (s)", ylabel="RMS (rad/s)", title="spread")
        spreads.legend()
        held = test.controlled
        lines = inputs.plot(
            held.time, held.inputs, drawstyle="steps-post", linewidth=1 if few else 0.5
        )
        if len(lines) <= len(COLOURS):
            inputs.legend(lines, test.input_names, fontsize="small")
        inputs.set(xlabel="time (s)", ylabel="change of set point (p.u.)", title="inputs")
        save(figure, path)
    return path
