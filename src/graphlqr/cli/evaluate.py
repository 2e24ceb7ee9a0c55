"""``graphlqr-eval``."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from graphlqr.cli.common import drawn, job_labels, plain_values, preload, run_job
from graphlqr.cli.launch import launch
from graphlqr.errors import GraphlqrError


def job(config: DictConfig) -> None:
    def work(folder: Path) -> Any:
        values = plain_values(config)
        if values["run"] is None:
            raise GraphlqrError("say which run to evaluate: graphlqr-eval run=DIR")
        from graphlqr.runs.run import load_run

        run = load_run(str(values["run"]))
        preload("graphlqr.pipeline.evaluate")
        from graphlqr.pipeline.evaluate import evaluate

        keys = job_labels(folder, config) | _given(values)
        return evaluate(run, folder, figures=drawn, **keys)

    run_job(work, config)


def _given(values: dict[str, Any]) -> dict[str, Any]:
    """The part of the config that the command line touched."""
    given: dict[str, Any] = {}
    for override in OverridesParser.create().parse_overrides(
        list(HydraConfig.get().overrides.task)
    ):
        section, _, key = override.key_or_group.partition(".")
        if section in values and section != "run":
            if key:
                given.setdefault(section, {})[key] = values[section].get(key)
            else:
                given[section] = values[section]
    return given


def main() -> None:
    # Which keys ``system`` has depends on the stored run, which Hydra has not seen yet.
    sys.argv[1:] = [f"++{word}" if word.startswith("system.") else word for word in sys.argv[1:]]
    launch(job, "eval")
