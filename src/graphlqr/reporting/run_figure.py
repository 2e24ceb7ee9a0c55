"""A run's figure: the graph, the state norm, and a response in the user's own names and units."""

import contextlib
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.sparse.csgraph import breadth_first_order

from graphlqr.errors import GraphlqrError
from graphlqr.reporting.style import COLOURS, Shown, finished, log_scale, styled, time_label
from graphlqr.runs.run import Run
from graphlqr.systems.system import System
from graphlqr.thresholds import RESPONSE_FIGURE_LIMIT

_DRAWN_NODES = 450


def save_run_figure(run: Run, path: str | Path | None = None) -> Figure:
    with styled():
        return finished(run_figure(run), path)


def run_figure(run: Run, with_response: bool = True) -> Figure:
    system, solved = run.system(run.realizations[0]), first_solved(run)
    found = None
    if with_response and solved is not None and system.order <= RESPONSE_FIGURE_LIMIT:
        # The curves are stored, so they can be drawn even if the controller cannot be loaded.
        with contextlib.suppress(GraphlqrError):
            found = run.response(solved)
    with_response = found is not None
    # Every job draws this, and an automatic layout would double the time. Matplotlib documents
    # "none", but its type stubs leave it out.
    size = (8, 5.6 if with_response else 3.3)
    figure = Shown(figsize=size, layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(0.1, 0.09 if with_response else 0.15, 0.98, 0.92, 0.27, 0.42)
    grid = figure.add_gridspec(1 + with_response, 2, height_ratios=[1.3, 1][: 1 + with_response])
    draw_graph(figure.add_subplot(grid[0, 0]), system)
    draw_norms(figure.add_subplot(grid[0, 1]), run)
    if found is not None:
        from graphlqr.reporting.responses import draw_signal, leading

        for column, kind in enumerate(found.kinds[:2]):
            draw_signal(figure.add_subplot(grid[1, column]), found, *leading(found, kind, 1))
    return figure


def first_solved(run: Run) -> int | None:
    rows = run.results[~run.results["status"].str.startswith("no solution")]
    return int(rows["realization"].iloc[0]) if len(rows) else None


def draw_norms(axes: Axes, run: Run) -> None:
    """The median over realizations, with the quartiles shaded."""
    curves = [own for index in run.realizations if "controller" in (own := run.curves(index))]
    system = run.system(run.realizations[0])
    series = {
        "open_loop": ("open loop", COLOURS[1], "-"),
        "controller": (run.config["controller"]["name"], COLOURS[0], "-"),
        "optimum": ("centralised optimum", "black", "--"),
    }
    count = (
        f"median of {len(curves)} realizations" if len(curves) > 1 else "mean of the test states"
    )
    axes.set(xlabel=time_label(system), ylabel="‖x‖", title=f"State norm, {count}")
    if not curves:
        return
    for key, (label, colour, line) in series.items():
        norms = np.nan_to_num([own[key] for own in curves], nan=1e30).clip(1e-30, 1e30)
        low, middle, high = np.quantile(norms, [0.25, 0.5, 0.75], axis=0)
        time = np.arange(len(middle)) * (system.period or 1.0)
        axes.plot(time, middle, line, color=colour, label=label)
        axes.fill_between(time, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.locator_params(axis="x", nbins=4)
    log_scale(axes.yaxis)
    axes.legend()


def draw_graph(axes: Axes, system: System) -> None:
    """Of a large graph, only the part around the first node."""
    links, title = system.links + system.links.T, f"Communication graph, {system.nodes:,} nodes"
    chosen = np.arange(system.nodes)
    if system.nodes > _DRAWN_NODES:
        chosen = breadth_first_order(links, 0, return_predecessors=False)[:_DRAWN_NODES]
        links, title = links[chosen][:, chosen], f"{title} ({len(chosen)} shown)"
    points = node_places(system, chosen)
    ends = np.column_stack(sp.triu(links).nonzero())
    axes.add_collection(LineCollection(list(points[ends]), colors="0.65", linewidths=0.7))
    axes.scatter(points[:, 0], points[:, 1], s=min(18, 1800 / len(chosen)), zorder=2)
    axes.set_title(title)
    axes.set_axis_off()


def node_places(system: System, chosen: np.ndarray) -> np.ndarray:
    if system.positions is not None:
        return np.asarray(system.positions[chosen])
    import networkx as nx

    graph = nx.from_scipy_sparse_array((system.links + system.links.T)[chosen][:, chosen])
    if nx.density(graph) > 0.9:
        places = nx.circular_layout(graph)
    elif len(chosen) <= 200 and nx.is_connected(graph):
        places = nx.kamada_kawai_layout(graph, weight=None)
    else:
        places = nx.spring_layout(graph, seed=0)
    return np.array([places[node] for node in graph])
