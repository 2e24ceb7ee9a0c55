"""The report in Weights & Biases, and a ready workspace layout."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from graphlqr.config import LoggerConfig
from graphlqr.errors import GraphlqrError, require
from graphlqr.imports import load
from graphlqr.replacing import newest
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item
from graphlqr.wandb_keys import (
    CURVES,
    SUMMARY_COLUMNS,
    group_name,
    run_id,
    table_cells,
    wandb_settings,
)


def _logger(sweep: Collection) -> LoggerConfig:
    stored = next(iter(sweep.runs.values())).config["logger"]
    is_off = stored["mode"] == "disabled"
    return LoggerConfig.parse(stored if is_off else LoggerConfig.inherited(stored))


def log_report(
    sweep: Collection, folder: Path, items: list[Item], written: Path, mode: str | None
) -> None:
    """One more W&B run in the sweep's group."""
    options = _logger(sweep)
    mode = mode or (options.mode if options.name == "wandb" else "disabled")
    if mode == "disabled":
        return
    load("wandb.apis.public")
    import wandb

    settings = wandb_settings(options.model_copy(update={"mode": mode}))
    try:
        with wandb.init(
            id=run_id(),
            name="report",
            group=group_name(folder),
            job_type="report",
            dir=written.absolute(),
            **settings,
        ) as run:
            content: dict[str, Any] = {}
            for item in items:
                if isinstance(item.content, Figure):
                    image = newest(written / "figures" / f"{item.name}.png")
                    content[f"figures/{item.name}"] = wandb.Image(
                        str(image), caption=item.title or item.caption
                    )
                elif not item.content.empty:
                    columns, rows = table_cells(item.content)
                    content[f"tables/{item.name}"] = wandb.Table(columns=list(columns), data=rows)
            run.log(content)
    # A failed request raises a plain Exception, not a wandb.Error.
    except Exception as error:
        raise GraphlqrError(f"the report is written, but W&B refused it: {error}") from error


def workspace_layout(entity: str, project: str) -> Any:
    """A ``wandb_workspaces`` Workspace. Building it needs no network; saving it does."""
    spaces = require("wandb_workspaces.workspaces", "workspace", "the W&B workspace")
    panels = require("wandb_workspaces.reports.v2", "workspace", "the W&B workspace")

    def bars(prefix: str) -> list[Any]:
        # Most plants have no bounds, so that key gets no panel.
        keys = (k for k in SUMMARY_COLUMNS if k.startswith(prefix) and "violation" not in k)
        return [panels.BarPlot(title=key, metrics=[key]) for key in keys]

    sections = {
        "Training": [panels.LinePlot(title=key, x="update", y=[key], log_y=True) for key in CURVES],
        "Test": [*bars("test/"), panels.WeavePanelSummaryTable(table_name="results")],
        "Filters": bars("filters/"),
        "Report": [
            panels.WeavePanelSummaryTable(table_name="tables/summary"),
            panels.MediaBrowser(media_keys=["figures/costs"]),
        ],
    }
    return spaces.Workspace(
        entity=entity,
        project=project,
        name="graphlqr",
        sections=[spaces.Section(name=k, panels=v, is_open=True) for k, v in sections.items()],
    )


def save_workspace(sweep: Collection, entity: str) -> None:
    """Save the ready layout in the sweep's W&B project, which goes online."""
    layout = workspace_layout(entity, _logger(sweep).project)
    try:
        layout.save()
    except Exception as error:
        raise GraphlqrError(
            f"the report is written, but W&B did not save the workspace: {error}. Run `wandb "
            f"login`, and check that you may write to {entity}/{layout.project}"
        ) from error
