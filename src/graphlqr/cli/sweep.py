"""Hydra sweeps that resume: each job's folder is named by what varies, not by its number."""

import hashlib
import re
import shlex
import sys
import uuid
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from graphlqr.cli.common import short_errors, shown


def job_name(varied: Sequence[str], overrides: Sequence[str]) -> str:
    """Shards of one config share a folder. A name that had to be altered gets a checksum."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    values = {each.key_or_group: each.get_value_element_as_str() for each in parsed}
    name = ",".join(f"{key}={values[key]}" for key in varied if key != "shard") or "run"
    safe = re.sub(r"[^\w=,.+-]+", "_", name, flags=re.ASCII)[:150]
    return name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _job_folder(sweep: str, overrides: Sequence[str]) -> str:
    from graphlqr.runs.sweep import read_plan

    plan = read_plan(Path(sweep))
    return job_name(plan.varied if plan else [], overrides)


# On import, because a launcher's workers import this module but never run ``main``.
OmegaConf.register_new_resolver(
    "graphlqr_token", lambda: uuid.uuid4().hex[:6], use_cache=True, replace=True
)
OmegaConf.register_new_resolver("graphlqr_job", _job_folder, replace=True)


class SweepCallback(Callback):
    """Writes the plan before the jobs start, and the table and the failures after they end."""

    def on_multirun_start(self, config: DictConfig, **more: Any) -> None:
        from graphlqr.runs.sweep import Plan, write_plan

        fixed = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
        parsed = OverridesParser.create().parse_overrides([*fixed, *config.hydra.overrides.task])
        swept = {
            key: [f"{override.get_key_element()}={v}" for v in override.sweep_string_iterator()]
            for key, override in {each.key_or_group: each for each in parsed}.items()
            if override.is_discrete_sweep()
        }
        names = (job_name(list(swept), job) for job in product(*swept.values()))
        folder = Path(config.hydra.sweep.dir)
        with short_errors():
            write_plan(folder, Plan(list(swept), list(dict.fromkeys(names))))
        resume = shlex.quote(f"hydra.sweep.dir={shown(folder)}")
        print(f"To resume this sweep, repeat the command with {resume}", file=sys.stderr)

    def on_multirun_end(self, config: DictConfig, **more: Any) -> None:
        from graphlqr.reporting.collection import collect
        from graphlqr.reporting.summary import sweep_summary

        folder = Path(config.hydra.sweep.dir)
        with short_errors():
            sweep = collect(folder, planned_only=True)
            if not sweep.results.empty:
                print(sweep_summary(sweep))
                print(f"\nFor figures and intervals: graphlqr-report {shlex.quote(shown(folder))}")
        # A user who runs one shard by hand expects the rest to be missing.
        partial = config.shards > 1 and "shard" not in sweep.varied
        problems = sweep.failed | ({} if partial else sweep.unfinished)
        if problems:
            lines = (f"  {name}: {cause}" for name, cause in (problems | sweep.failed).items())
            sys.exit("\n".join([f"\n{len(problems)} of the sweep's runs did not finish:", *lines]))
