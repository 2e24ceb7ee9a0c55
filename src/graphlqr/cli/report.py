"""``graphlqr-report``."""

import argparse

from graphlqr.cli.common import preload, short_errors, shown


def main() -> None:
    parser = argparse.ArgumentParser(
        "graphlqr-report", description="Write a page, figures and tables for a run or a sweep."
    )
    parser.add_argument("folder", metavar="DIR", help="a run, a sweep or a folder of runs")
    parser.add_argument("--out", help="where to write (default: DIR/report)")
    parser.add_argument(
        "--wandb",
        choices=["offline", "online", "disabled"],
        help="how to log the report to W&B (default: WANDB_MODE or offline, if the runs used W&B)",
    )
    parser.add_argument(
        "--workspace", metavar="ENTITY", help="also save the ready W&B workspace, which goes online"
    )
    parser.add_argument(
        "--baseline", metavar="RUN", help="set every run against this one (default: the best)"
    )
    arguments = parser.parse_args()
    with short_errors():
        preload("graphlqr.reporting.report")
        from graphlqr.reporting.report import report

        page = report(**vars(arguments))
        print(f"Wrote {shown(page)}, with its figures and tables beside it.")
