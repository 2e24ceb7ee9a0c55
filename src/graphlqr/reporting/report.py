"""One self-contained page for a run or a sweep, with its figures and tables as files."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from graphlqr.errors import GraphlqrError
from graphlqr.files import require_inside, write_text
from graphlqr.reporting import experiments
from graphlqr.reporting.collection import Collection, collect
from graphlqr.reporting.dashboard import log_report, save_workspace
from graphlqr.reporting.items import Item, write
from graphlqr.reporting.leaderboard import leaderboard
from graphlqr.reporting.link_budget import link_budget
from graphlqr.reporting.overview import overview
from graphlqr.reporting.style import styled
from graphlqr.reporting.verdict import sentence, verdict
from graphlqr.runs.results import to_csv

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
) -> Path:
    """Write the report and return its page.

    ``wandb`` is a W&B mode; by default offline, if the runs used W&B. ``workspace`` names
    a W&B entity for which to save the ready layout.
    """
    folder = Path(folder).expanduser()
    sweep = collect(folder)
    require_inside(folder, *["report"] * (out is None))
    if not (sweep.runs or sweep.failed or sweep.unfinished):
        raise GraphlqrError(f"{folder} holds no run: there is no run.json in it or below it")
    target, items = folder / "report" if out is None else Path(out).expanduser(), []
    if sweep.runs:
        with styled():
            special = _EXPERIMENTS.get(sweep.experiment or "")
            items = [*(special(sweep) if special else ()), *overview(sweep)]
            for item in items:
                write(item, target)
        write_text(target / "tables" / "all_rows.csv", to_csv(sweep.rows))
    page = target / "index.html"
    write_text(page, _page(sweep, sweep.experiment or folder.absolute().name, items, target))
    if sweep.runs:
        log_report(sweep, folder, items, target, wandb)
    if sweep.runs and workspace:
        save_workspace(sweep, workspace)
    return page


def _page(sweep: Collection, title: str, items: list[Item], folder: Path) -> str:
    def shown(item: Item) -> dict[str, Any]:
        text = {"title": item.title, "caption": item.caption}
        if isinstance(item.content, Figure):
            image = (folder / "figures" / f"{item.name}.png").read_bytes()
            width = round(105 * item.content.get_figwidth())
            return text | {"image": base64.b64encode(image).decode(), "width": width}
        return text | {"columns": list(item.content), "rows": item.content.to_numpy().tolist()}

    rows, problems, verdicts, diverged = sweep.results, sweep.unfinished | sweep.failed, {}, 0
    if sweep.runs:
        first = rows[rows["test"] == 0]
        verdicts = {
            label: [*verdict(own), *map(sentence, sweep.runs[own["run"].iloc[0]].notes)]
            for label, own in first.groupby("label", sort=False)
        }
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
    )
