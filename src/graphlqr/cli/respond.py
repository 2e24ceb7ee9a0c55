"""``graphlqr-response``."""

import textwrap
from pathlib import Path

from omegaconf import DictConfig

from graphlqr.cli.common import plain_values, preload, print_saved, short_errors, where_started
from graphlqr.cli.launch import launch
from graphlqr.errors import GraphlqrError


def job(config: DictConfig) -> None:
    with short_errors(), where_started():
        preload("graphlqr.reporting.responses", "graphlqr.runs.run")
        from tabulate import tabulate

        from graphlqr.config import ResponseConfig
        from graphlqr.files import write_text
        from graphlqr.reporting.responses import response_caption, response_cells
        from graphlqr.runs.results import to_csv
        from graphlqr.runs.run import load_run

        options = ResponseConfig.parse(plain_values(config))
        if options.run is None:
            raise GraphlqrError("say which run to show: graphlqr-response run=DIR")
        run, case = load_run(options.run), options.model_dump(exclude={"run", "out", "signals"})
        if options.out is None:
            run.store.require_contained()
            given = [key for key in ("disturbance", "reference") if case[key] is not None]
            folder = run.path / "responses" / ("-".join(given) or "initial_state")
        elif (folder := Path(options.out).expanduser()).exists():
            raise GraphlqrError(f"{folder} already exists; remove it, or choose another out")
        found = run.response(**case)
        cells = response_cells(found, options.signals)
        found.to_csv(folder / "series.csv")
        write_text(folder / "summary.csv", to_csv(found.summary()))
        found.plot(folder / "figure.png", options.signals)
        print(tabulate(cells, "keys", showindex=False, disable_numparse=True), end="\n\n")
        print(textwrap.fill(response_caption(found), 100))
        print_saved(folder, "figure.png", "series.csv", "summary.csv")


def main() -> None:
    launch(job, "response")
