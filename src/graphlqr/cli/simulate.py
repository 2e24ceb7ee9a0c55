"""``graphlqr-simulate``."""

import inspect

from omegaconf import DictConfig

from graphlqr.cli.common import plain_values, print_saved, short_errors, where_started
from graphlqr.cli.launch import launch
from graphlqr.errors import GraphlqrError


def job(config: DictConfig) -> None:
    with short_errors(), where_started():
        from graphlqr.deploy.grid_loop import simulate_grid
        from graphlqr.reporting.grid_test import grid_test_summary, plot_grid_test

        options = plain_values(config)
        if unknown := options.keys() - inspect.signature(simulate_grid).parameters.keys():
            raise GraphlqrError(f"there is no config key {min(unknown)}")
        if options["run"] is None:
            raise GraphlqrError("say which run to simulate: graphlqr-simulate run=DIR trip=LINE")
        paths = {key: str(options[key]) for key in ("run", "out") if options[key] is not None}
        options |= paths
        test = simulate_grid(**options)
        print(grid_test_summary(test), flush=True)
        plot_grid_test(test)
        print_saved(test.path, "figure.png", "series.csv", "summary.csv")
        # No control may well fail; a script needs to know when the controller does.
        if failure := test.controlled.failure:
            raise GraphlqrError(f"the simulation with control stopped: {failure}")


def main() -> None:
    launch(job, "simulate")
