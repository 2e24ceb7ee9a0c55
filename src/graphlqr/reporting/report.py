"""One self-contained page for a run or a sweep, with its figures and tables as files."""

import base64
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from graphlqr.errors import GraphlqrError
from graphlqr.files import require_inside, write_text
from graphlqr.imports import load
from graphlqr.replacing import newest
from graphlqr.reporting import experiments
from graphlqr.reporting.collection import Collection, collect
from graphlqr.reporting.dashboard import log_report, save_workspace
from graphlqr.reporting.items import Item, write
from graphlqr.reporting.leaderboard import leaderboard
from graphlqr.reporting.link_budget import link_budget
from graphlqr.reporting.overview import background, overview
from graphlqr.reporting.review import margins_item, plant_lines, verdict_lines
from graphlqr.reporting.run_figure import first_solved
from graphlqr.reporting.style import styled
from graphlqr.reporting.variants import variant_items
from graphlqr.runs.results import to_csv
from graphlqr.thresholds import RESPONSE_FIGURE_LIMIT

_CLOSE_LOOKS = 3
_EXPERIMENTS = {
    "hyperparameters": experiments.hyperparameters,
    "mlp_hyperparameters": experiments.hyperparameters,
    "comparison": experiments.comparison,
    "open_loop": experiments.open_loop,
    "unknown_system": experiments.unknown_system,
    "scalability": experiments.scalability,
    "leaderboard": leaderboard,
    "link_budget": link_budget,
}


def report(
    folder: str | Path,
    out: str | Path | None = None,
    wandb: str | None = None,
    workspace: str | None = None,
    baseline: str | None = None,
) -> Path:
    """Write one page that needs no other file, with its figures and tables beside it.

    Args:
        folder: A run, a sweep or any folder of runs, finished or not.
        out: Where to write. Default: ``report`` in that folder.
        wandb: A W&B mode. Default: ``WANDB_MODE`` or offline, if the runs used W&B.
        workspace: A W&B entity for which to save the ready layout, which goes online.
        baseline: The run that every other is set against, by its label, its folder or its
            controller's name. Default: the best.

    Returns:
        The path of the page.
    """
    folder = Path(folder).expanduser()
    sweep = collect(folder)
    if out is None:
        require_inside(folder, "report")
    if not (sweep.runs or sweep.failed or sweep.unfinished):
        raise GraphlqrError(f"{folder} holds no run: there is no run.json in it or below it")
    if baseline is not None:
        sweep.baseline = baseline
        sweep.labels_named(baseline)
    target, items = folder / "report" if out is None else Path(out).expanduser(), []
    if sweep.runs:
        with styled():
            items = [*_leading_items(sweep), *overview(sweep)]
            items += [
                *variant_items(sweep),
                *margins_item(sweep),
                *_loops(sweep),
                *background(sweep),
            ]
            for item in items:
                write(item, target)
        write_text(target / "tables" / "all_rows.csv", to_csv(sweep.rows))
    page = target / "index.html"
    write_text(page, _page(sweep, sweep.experiment or folder.absolute().name, items, target))
    if sweep.runs:
        log_report(sweep, folder, items, target, wandb)
    if sweep.runs and workspace:
        save_workspace(sweep, workspace)
    return newest(page)


def _leading_items(sweep: Collection) -> Iterator[Item]:
    """An experiment's own tables rank runs by score, so runs of unlike weights do not get them."""
    if sweep.weight_groups:
        yield from load("graphlqr.reporting.trade_off_figures").trade_off_items(sweep)
    elif special := _EXPERIMENTS.get(sweep.experiment or ""):
        yield from special(sweep)


def _loops(sweep: Collection) -> Iterator[Item]:
    """A closer look at each run's first realization, if the runs are few."""
    if len(sweep.runs) > _CLOSE_LOOKS:
        return
    loop_items = load("graphlqr.reporting.loops").loop_items
    for number, (name, run) in enumerate(sweep.runs.items(), 1):
        if (index := first_solved(run)) is None:
            continue
        which, suffix = [], ""
        if len(sweep.runs) > 1:
            which, suffix = [sweep.labels[name]], f"_{number}"
        if len(run.realizations) > 1:
            which.append(f"realization {index}")
        try:
            if run.system(index).order > RESPONSE_FIGURE_LIMIT:
                raise GraphlqrError(
                    f"the plant has over {RESPONSE_FIGURE_LIMIT:,} states; use graphlqr-response"
                )
            items = list(loop_items(run, index))
        except GraphlqrError as error:
            items = [Item("response", "Responses", f"None are shown: {error}.", pd.DataFrame())]
        for item in items:
            title = f"{item.title} ({', '.join(which)})" if item.title and which else item.title
            yield item._replace(name=item.name + suffix, title=title)


def _page(sweep: Collection, title: str, items: list[Item], folder: Path) -> str:
    def shown(item: Item) -> dict[str, Any]:
        text = {"title": item.title, "caption": item.caption}
        if isinstance(item.content, Figure):
            image = newest(folder / "figures" / f"{item.name}.png").read_bytes()
            width = round(105 * item.content.get_figwidth())
            return text | {"image": base64.b64encode(image).decode(), "width": width}
        return text | {"columns": list(item.content), "rows": item.content.to_numpy().tolist()}

    rows, problems, verdicts, diverged = sweep.results, sweep.unfinished | sweep.failed, {}, 0
    plants: dict[str, list[str]] = {}
    more = 0
    if sweep.runs:
        first = rows[rows["test"] == 0]
        verdicts = {
            label: verdict_lines(sweep.runs[own["run"].iloc[0]], own)
            for label, own in first.groupby("label", sort=False)
        }
        leading = first.drop_duplicates("run")
        reweighted = {name for names in sweep.weight_groups for name in names[1:]}
        leading = leading[~leading["run"].isin(reweighted)]
        keys = leading["run"].map(
            lambda name: str([sweep.runs[name].config.get(k) for k in ("plant", "network")])
        )
        leading = leading[~(leading["system"].astype(str) + keys).duplicated()]
        plants = {
            row.label: plant_lines(sweep.runs[row.run])
            for row in leading[:_CLOSE_LOOKS].itertuples()
        }
        more = max(0, len(leading) - _CLOSE_LOOKS)
        diverged = (rows["status"] == "diverged").sum()
    headline = (
        f"Runs with results: {len(sweep.runs)}. Failed runs: {len(sweep.failed)}. "
        f"Unfinished runs: {len(problems) - len(sweep.failed)}. "
        f"Tests that diverged: {diverged:,} of {len(rows):,}."
    )
    source = (files("graphlqr.reporting") / "page.html.jinja").read_text(encoding="utf-8")
    return jinja2.Template(source, autoescape=True).render(
        title=title,
        headline=headline,
        problems=problems,
        items=[shown(item) for item in items],
        verdicts=verdicts,
        plants=plants,
        more=more,
        few=len(verdicts) <= _CLOSE_LOOKS,
    )
