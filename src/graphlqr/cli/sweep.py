"""Hydra sweeps that resume: each job's folder is named by what varies, not by its number."""

import os
import shlex
import shutil
import sys
import traceback
import uuid
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from graphlqr.cli.common import short_errors, shown
from graphlqr.cli.job_folders import JobFolders
from graphlqr.cli.search import BEST, best_trial, is_search, name_study
from graphlqr.errors import GraphlqrError
from graphlqr.imports import load
from graphlqr.runs.sweep import Plan, clear_failures, read_plan, write_plan

EARLIER_PLANS: dict[Path, Plan] = {}
"""Hydra composes the jobs only after the plan is written. If that fails, these go back."""

_WEIGHT_KEYS = ("plant.q_scale", "plant.r_scale", "system.Q", "system.R")


def _job_folder(sweep: str, overrides: Sequence[str]) -> str:
    plan = read_plan(Path(sweep)) or Plan([], [])
    return JobFolders(Path(sweep), plan.jobs).name(_values(plan.varied, overrides))


def _values(varied: Sequence[str], overrides: Sequence[str]) -> dict[str, str]:
    """The value that one job's overrides give to each key that varies. Shards share a folder."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    values = {each.key_or_group: each.get_value_element_as_str() for each in parsed}
    return {key: values[key] for key in varied if key != "shard"}


# On import, because a launcher's workers import this module but never run ``main``.
OmegaConf.register_new_resolver(
    "graphlqr_token", lambda: uuid.uuid4().hex[:6], use_cache=True, replace=True
)
OmegaConf.register_new_resolver("graphlqr_job", _job_folder, replace=True)


class SweepCallback(Callback):
    """Writes the plan before the jobs start, and the table and the failures after they end."""

    def on_multirun_start(self, config: DictConfig, **more: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        with short_errors():
            from graphlqr.files import require_inside

            if "SlurmLauncher" in config.hydra.launcher["_target_"] and not shutil.which("srun"):
                raise GraphlqrError(
                    "hydra/launcher=submitit_slurm needs Slurm, but srun is not on the PATH. Run "
                    "it on the cluster's login node, or use hydra/launcher=joblib"
                )
            folders = JobFolders(folder)
            overrides = _overrides(config)
            plan = _plan(config, overrides, folders)
            jobs = {*plan.jobs, *folders.existing}
            require_inside(folder, "multirun.yaml", BEST, ".submitit", *jobs)
            if os.name == "nt":
                folders.warn_if_too_deep(plan.jobs)
            if is_search(config.hydra.sweeper):
                space = [
                    str(each.input_line) for each in overrides.values() if each.is_sweep_override()
                ]
                name_study(config, folder, space)
            write_plan(folder, plan)
            for name in plan.jobs:
                clear_failures(folder / name)
        resume = shlex.quote(f"hydra.sweep.dir={shown(folder)}")
        print(f"To resume this sweep, repeat the command with {resume}", file=sys.stderr)

    def on_multirun_end(self, config: DictConfig, **more: Any) -> None:
        try:
            with short_errors():
                _close(config, Path(config.hydra.sweep.dir))
        except Exception:
            # Hydra would turn it into a warning, and exit as if all were well.
            sys.exit(traceback.format_exc())


def _overrides(config: DictConfig) -> dict[str, Override]:
    """By key: those of the command line, over those of an experiment."""
    fixed = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    parsed = parser.parse_overrides([*fixed, *config.hydra.overrides.task])
    return {each.key_or_group: each for each in parsed}


def _plan(config: DictConfig, overrides: dict[str, Override], folders: JobFolders) -> Plan:
    folder = folders.sweep
    varied = [key for key, each in overrides.items() if each.is_sweep_override()]
    searches = is_search(config.hydra.sweeper)
    for key in varied:
        if key == "experiment" or (overrides[key].is_interval_sweep() and not searches):
            advice = (
                "give one at a time" if key == "experiment" else "list the values, or use range"
            )
            raise GraphlqrError(f"cannot sweep over {overrides[key].input_line}: {advice}")
        if searches and key in _WEIGHT_KEYS:
            raise GraphlqrError(
                f"cannot search over {key}: costs under different weights do not compare. List its "
                "values in a plain sweep, whose report sets error against effort"
            )
    for overlay, group in (("design", "controller"), ("problem", "system")):
        if overlay in varied and group in overrides:
            _require_agreement(overlay, _texts(overrides[overlay]), group, _texts(overrides[group]))

    if (earlier := read_plan(folder)) and any(folder.glob("*/realizations/*.npz")):
        EARLIER_PLANS[folder] = earlier
        named = [key for key in earlier.varied if key != "shard"]
        if not set(varied) - {"shard"} <= set(named) <= overrides.keys():
            raise GraphlqrError(
                f"the sweep in {folder} varies {', '.join(named) or 'nothing'}, and this one does "
                f"not. Use another folder, with reuse=[{folder}] to keep what was trained"
            )
        varied = named + (["shard"] if "shard" in varied else [])

    if searches:
        return Plan(varied, [])

    def values(key: str) -> list[str]:
        return [f"{overrides[key].get_key_element()}={text}" for text in _texts(overrides[key])]

    names = (folders.name(_values(varied, job)) for job in product(*map(values, varied)))
    return Plan(varied, list(dict.fromkeys(names)))


def _texts(override: Override) -> list[str]:
    if override.is_sweep_override():
        return list(override.sweep_string_iterator())
    return [override.get_value_element_as_str()]


def _require_agreement(overlay: str, names: list[str], group: str, given: list[str]) -> None:
    """The command line would win, and the folder would be named after what did not run."""
    loader = GlobalHydra.instance().config_loader()
    for name, source in product(names, loader.get_sources()):
        if source.is_config(f"{overlay}/{name}"):
            content: Any = source.load_config(f"{overlay}/{name}").config
            defaults = content.get("defaults", [])
            own = {entry[key] for entry in defaults for key in entry if key == f"override /{group}"}
            if own and (others := set(given) - own):
                raise GraphlqrError(
                    f"{overlay}={name} stands for {group}={min(own)}, but {group}={min(others)} "
                    f"would run in its folder. Sweep over {overlay} alone"
                )


def _close(config: DictConfig, folder: Path) -> None:
    from graphlqr.reporting.collection import collect
    from graphlqr.reporting.summary import sweep_summary

    sweep = collect(folder, planned_only=True)
    for name in sweep.failed.keys() & sweep.runs.keys() - sweep.unfinished.keys():
        # The job was refused, and the finished run that is there stays as it was.
        clear_failures(folder / name)
        del sweep.runs[name]
    if sweep.runs:
        print(sweep_summary(sweep))
        if sweep.weight_groups:
            print(load("graphlqr.reporting.trade_off").trade_off_text(sweep))
        print(f"\nFor figures and intervals: graphlqr-report {shlex.quote(shown(folder))}")
    searches = is_search(config.hydra.sweeper)
    if searches and sweep.runs and (folder / BEST).exists():
        if sweep.weight_groups:
            print(f"\nNo trial is the best, since their weights differ. Disregard {BEST}.")
        else:
            print(f"\n{best_trial(config.hydra.sweeper, folder)}")
    problems = sweep.unfinished | sweep.failed
    # A user who runs one shard by hand expects the rest to be missing, and a search never
    # returns to a trial that was interrupted.
    if searches or (config.shards > 1 and "shard" not in sweep.varied):
        problems = sweep.failed
    if problems:
        lines = (f"  {name}: {cause}" for name, cause in problems.items())
        sys.exit("\n".join([f"\n{len(problems)} of the sweep's runs did not finish:", *lines]))
