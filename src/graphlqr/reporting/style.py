"""The look of every figure. Figures are made without pyplot, so no display is ever needed."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from graphlqr.errors import GraphlqrError
from graphlqr.files import atomic
from graphlqr.systems.signals import time_unit_of
from graphlqr.systems.system import System

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"


@contextmanager
def styled() -> Iterator[None]:
    settings = {
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.prop_cycle": cycler(color=COLOURS),
        "legend.frameon": False,
        "lines.markersize": 4,
        "figure.constrained_layout.use": True,
        "savefig.dpi": 160,
        "pdf.fonttype": 42,
        # Labels hold users' text, in which a dollar sign is only a dollar sign.
        "text.parse_math": False,
        "axes.formatter.use_mathtext": False,
    }
    with matplotlib.rc_context(settings):  # type: ignore[arg-type]
        yield


def time_label(system: System) -> str:
    return f"time ({time_unit_of(system).removeprefix('the ')})"


def log_scale(axis: matplotlib.axis.Axis, minor: bool = True) -> None:
    """A logarithmic axis with plain numbers as its labels."""
    from matplotlib.ticker import FuncFormatter, LogFormatter

    class Plain(LogFormatter):
        def __call__(self, x: float, pos: int | None = None) -> str:
            return f"{x:g}" if super().__call__(x, pos) else ""

    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")  # type: ignore[attr-defined]
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(Plain(minor_thresholds=(1.5, 0.5) if minor else (0.9, 0)))


class Shown(Figure):
    """A figure that a notebook shows with no backend set up."""

    def _repr_png_(self) -> bytes:
        with styled(), io.BytesIO() as stream:
            self.savefig(stream, format="png", dpi=110)
            return stream.getvalue()


def finished(figure: Figure, path: str | Path | None) -> Figure:
    if path is not None:
        if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise GraphlqrError(
                f"a figure is saved as .png, .pdf or .svg, not as {Path(path).name}"
            )
        with styled():
            save(figure, Path(path).expanduser())
    return figure


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as stream:
        figure.savefig(stream, format=path.suffix[1:])
