"""The figure of a loop's frequency responses."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from graphlqr.analysis.frequency import FrequencyResponses, frequency_responses
from graphlqr.controllers.base import Controller
from graphlqr.errors import GraphlqrError
from graphlqr.reporting.items import Item
from graphlqr.reporting.responses import LOOKS
from graphlqr.reporting.style import log_scale
from graphlqr.systems.system import System

_TITLE = "Frequency responses"


def frequency_item(controller: Controller, system: System) -> Item:
    try:
        found = frequency_responses(controller, system)
    except GraphlqrError as error:
        return Item("frequency", _TITLE, f"None are shown: {error}.", pd.DataFrame())
    return Item("frequency", _TITLE, _caption(found, system), _figure(found, system))


def _figure(found: FrequencyResponses, system: System) -> Figure:
    figure = Figure(figsize=(8.5, 3.4))
    gain, sensitivity = figure.subplots(1, 2, sharex=True)
    for (name, curves), look in zip(found.loops.items(), LOOKS, strict=False):
        if name == "optimum" and not system.is_linear_quadratic:
            name = "LQR"
        label = f"{name} (unstable)" if curves.grows else name
        gain.plot(found.frequencies, curves.gain, label=label, **look)
        sensitivity.plot(found.frequencies, curves.sensitivity, **look)
    source = "Disturbance" if system.disturbance is not None else "Disturbance at the inputs"
    gain.set(title=f"{source} to √(stage cost)", ylabel="largest gain")
    sensitivity.set(title="Input sensitivity", ylabel="largest gain")
    unit = (system.time_unit or "unit of time") if system.period else "step"
    for axes in (gain, sensitivity):
        log_scale(axes.xaxis, minor=False)
        _scale_gains(axes)
        axes.set_xlabel("frequency (Hz)" if unit == "s" else f"frequency (cycles per {unit})")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _scale_gains(axes: Axes) -> None:
    """The axis fits the controlled loops, since an open one's gain may have no bound."""
    controlled, free, *best = (np.asarray(line.get_ydata()) for line in axes.lines)
    held = np.concatenate([controlled, *best])
    held = held[held > 0]
    if not held.size:
        return
    top = min(np.nanmax([*free, held.max()]), 100 * held.max())
    bottom = max(min(held.min(), free[free > 0].min(initial=np.inf)), 1e-5 * held.max())
    log_scale(axes.yaxis)
    axes.set_ylim(bottom / 1.1, top * 1.1)


def _caption(found: FrequencyResponses, system: System) -> str:
    source = "in the units of the disturbance"
    if system.disturbance is None:
        source = "added to the inputs in their typical sizes"
    sentences = [
        f"Left: how large the worst sinusoid of norm 1, {source}, makes the signal whose square is "
        "the stage cost. Right: how much of a disturbance at the inputs reaches the plant, in "
        "typical sizes; above 1, feedback amplifies it. The loops are linearised at the origin, "
        "and sampled at these frequencies only, so a peak here is no bound."
    ]
    if system.has_feedforward:
        sentences.append("Feed-forward is left out.")
    if any(curves.grows for curves in found.loops.values()):
        sentences.append("An unstable loop never settles to its curve.")
    return " ".join(sentences)
