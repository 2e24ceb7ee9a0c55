"""The part of a report that looks into one run's loop: responses, modes, frequencies and gains."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from graphlqr.analysis.response import response
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.linearised import LinearisedLoop
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.margins import GONE
from graphlqr.numerics.spectrum import components
from graphlqr.reporting.frequency import frequency_item
from graphlqr.reporting.items import Item, table
from graphlqr.reporting.responses import response_caption, response_cells, response_figure
from graphlqr.reporting.run_figure import node_places
from graphlqr.reporting.statistics import plain
from graphlqr.reporting.style import COLOURS, log_scale
from graphlqr.runs.run import Run
from graphlqr.systems.standard import standard_form
from graphlqr.thresholds import MODES_FIGURE_LIMIT

_ROWS = 4
_BEHIND = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5}


def loop_items(run: Run, index: int) -> Iterator[Item]:
    controller, system = run.controller(index), run.system(index)
    steps = system.own_horizon or min(5000, 2 * run.steps)
    cases = {"response": ("Response to an initial state", run.response(index, steps=steps))}
    steps = min(5000, 10 * run.steps)
    if levels := run.config["evaluation"].get("disturbance"):
        found = response(controller, system, steps=steps, disturbance=levels)
        cases["disturbance"] = (
            f"Response to a disturbance of {', '.join(map(plain, levels))}",
            found,
        )
    if system.integrated is not None:
        sizes = np.linalg.norm(system.integrated * standard_form(system).frame.y.sizes, axis=1)
        reference = system.integrated @ system.rest.y + sizes
        found = response(controller, system, steps=steps, reference=reference)
        cases["set_point"] = ("Response to set points of one typical size", found)
    for name, (title, found) in cases.items():
        caption = "The signals that move most. graphlqr-response gives all of them."
        yield Item(name, title, caption, response_figure(found))
        yield Item(name, "", response_caption(found), response_cells(found))
    loop = ClosedLoop(controller, system).linearised()
    if loop.order <= MODES_FIGURE_LIMIT:
        yield from _modes(loop)
        yield frequency_item(controller, system)
        yield Item("gains", "The network and its gains", _GAINS, _gains_figure(loop))


def poles_of(matrix: np.ndarray) -> np.ndarray:
    """Block by block, since a one-way coupling would ruin their accuracy."""
    labels = components(matrix)
    blocks = (matrix[np.ix_(labels == label, labels == label)] for label in np.unique(labels))
    return np.concatenate([np.linalg.eigvals(block) for block in blocks]).astype(complex)


def modes_table(poles: np.ndarray, period: float) -> pd.DataFrame:
    """One row for each real mode or pair, the least damped and then the slowest first."""
    s = np.log(poles[(np.abs(poles) >= GONE) & (poles.imag >= 0)])
    # Round-off moves a marginal mode, and splits a repeated real one into a pair that hardly turns.
    decay = np.where(np.abs(s.real) < 1e-7, 0.0, -s.real)
    turn = np.where(np.abs(s.imag) < 1e-3 * np.abs(decay) + 1e-7, 0.0, np.abs(s.imag))
    modes = {
        "damping": decay / np.hypot(decay, turn).clip(min=1e-300),
        "frequency": turn / (2 * np.pi * period),
        "decay": decay / period,
    }
    return pd.DataFrame(modes).sort_values(["damping", "decay"])


def _modes(loop: LinearisedLoop) -> Iterator[Item]:
    if not loop.has_linearisation or np.isnan(loop.radius.value):
        note = (
            "None are shown: the loop has no linearisation, or round-off moves its modes too far."
        )
        yield Item("modes", "Modes and damping", note, pd.DataFrame())
        return
    period = loop.given.period
    poles = {"open loop": poles_of(dense(loop.given.A)), "closed loop": poles_of(loop.matrix)}
    figure, lines = Figure(figsize=(8, 3.3)), []
    plane, damping = figure.subplots(1, 2, width_ratios=[1, 1.4])
    circle = np.exp(np.linspace(0, 2j * np.pi, 200))
    plane.plot(circle.real, circle.imag, color="0.7", linewidth=0.8)
    unit = (loop.given.time_unit or "unit of time") if period else "step"
    frequency = f"frequency (cycles per {unit})"
    for (name, own), colour, marker in zip(poles.items(), COLOURS[1::-1], "xo", strict=True):
        modes = modes_table(own, period or 1.0)
        plane.plot(own.real, own.imag, marker, color=colour, alpha=0.7)
        speeds = np.hypot(modes["frequency"], modes["decay"] / (2 * np.pi))
        damping.plot(speeds.mask(speeds == 0), modes["damping"], marker, color=colour, label=name)
        for ratio, cycles, decay in modes[:_ROWS].to_numpy():
            lasts = "grows" if decay < 0 else "never decays"
            if decay > 0:
                lasts = plain(1 / decay)
            cells = {"damping ratio": plain(ratio), frequency: plain(cycles)}
            lines.append({"loop": name, **cells, "time constant": lasts})
    plane.set(title="Eigenvalues", xlabel="real part", ylabel="imaginary part", aspect="equal")
    damping.set(title="Damping", xlabel=f"natural {frequency}", ylabel="damping ratio")
    damping.set_ylim(min(-0.05, damping.get_ylim()[0]), 1.05)
    if any(np.isfinite(line.get_xdata()).any() for line in damping.lines):
        log_scale(damping.xaxis, minor=False)
    damping.legend()
    caption = (
        "Of the loop linearised at the origin, where no limit binds and no packet is lost. Modes "
        "inside the circle decay. These are computed, not proved."
    )
    if loop.system is not loop.plant:
        caption += " The closed loop leaves out the marginal modes that need no control."
    yield Item("modes", "Modes and damping", caption, figure)
    yield Item("modes", "", "The least damped modes, and of those the slowest.", table(lines))


_GAINS = (
    "How strongly a node's inputs answer a small pulse in a node's measurements, in typical sizes. "
    "Grey lines are the links. Arrows point to the listener, and show the strongest gains."
)


@torch.no_grad()
def node_gains(loop: LinearisedLoop, steps: int = 30) -> np.ndarray:
    """Entry ``[i, j]`` is the norm of node ``i``'s largest answers to node ``j``'s pulses."""
    controller, system, tiny = loop.running, loop.given, 1e-6
    y = tiny * torch.eye(system.outputs, dtype=torch.float64)
    law, memory = controller.flat_law(), controller.first_memory(y)
    peaks = np.zeros((system.outputs, system.B.shape[1]))
    for _ in range(steps if controller.memory_size else 1):
        u, memory = law(y, memory)
        peaks, y = np.maximum(peaks, np.abs(u.numpy()) / tiny), 0 * y
    squares = np.zeros((system.nodes,) * 2)
    np.add.at(squares, (system.input_owners[None], system.output_owners[:, None]), peaks**2)
    return np.sqrt(np.nan_to_num(squares))


def _gains_figure(loop: LinearisedLoop) -> Figure:
    system, gains = loop.given, node_gains(loop)
    figure, everyone = Figure(figsize=(8.5, 3.6)), np.arange(system.nodes)
    network, grid = figure.subplots(1, 2)
    points, between = node_places(system, everyone), gains * (1 - np.eye(system.nodes))
    network.plot(
        *points[np.array(system.links.nonzero())].transpose(2, 0, 1), color="0.85", zorder=0
    )
    for place in np.argsort(-between, axis=None)[: min(2 * system.nodes, 120)]:
        listener, speaker = divmod(int(place), system.nodes)
        if share := between[listener, speaker] / (between.max() or 1):
            look = {"arrowstyle": "-|>", "color": "0.25", "connectionstyle": "arc3,rad=0.15"}
            sizes = {"linewidth": 0.2 + 2 * share, "mutation_scale": 8, "shrinkB": 4}
            network.annotate("", points[listener], points[speaker], arrowprops=look | sizes)
    scale = {"cmap": "Blues", "vmin": 0, "vmax": gains.max() or 1}
    size = min(70, 2500 / system.nodes)
    network.scatter(*points.T, s=size, c=gains.diagonal(), edgecolors="0.2", zorder=4, **scale)
    network.set(title="Own gains (colour) and gains on others (arrows)")
    network.set_axis_off()
    network.margins(0.12)
    figure.colorbar(grid.imshow(gains, interpolation="nearest", **scale), label="gain")
    grid.set(title="All gains", xlabel="node heard", ylabel="node acting")
    if system.nodes <= 20:
        for name, point in zip(system.node_names(), points, strict=True):
            network.annotate(
                name, point, (7, -9), textcoords="offset points", fontsize=8, bbox=_BEHIND
            )
        grid.set_xticks(everyone, system.node_names(), rotation=90 * bool(system.names))
        grid.set_yticks(everyone, system.node_names())
    return figure
