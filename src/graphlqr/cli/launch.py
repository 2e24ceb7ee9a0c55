"""Start a Hydra command."""

import os
import sys
from collections.abc import Callable

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from graphlqr.cli.arguments import for_hydra
from graphlqr.cli.common import short_errors
from graphlqr.cli.sweep import EARLIER_PLANS
from graphlqr.errors import GraphlqrError
from graphlqr.runs.sweep import write_plan

_LAUNCHERS = ("joblib.", "submitit.")


def launch(job: Callable[[DictConfig], object], config_name: str) -> None:
    sys.argv[1:] = for_hydra(sys.argv[1:])
    # Hydra then raises its errors, instead of printing some of them with a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    EARLIER_PLANS.clear()
    with short_errors():
        try:
            hydra.main("pkg://graphlqr.conf", config_name, version_base="1.3")(job)()
        except (HydraException, OmegaConfBaseException) as error:
            for folder, plan in EARLIER_PLANS.items():
                write_plan(folder, plan)
            raise GraphlqrError(_short(error)) from error
        except Exception as error:
            if type(error).__module__.startswith("sqlalchemy."):
                raise GraphlqrError(
                    f"hydra.sweeper.storage cannot be used: {str(error).splitlines()[0]}. For "
                    "SQLite it is sqlite:///FILE, in a folder that exists or in the sweep's own"
                ) from error
            if not type(error).__module__.startswith(_LAUNCHERS):
                raise
            raise GraphlqrError(
                f"the launcher lost a job ({_short(error)}). Finished realizations are kept: "
                "resume the sweep"
            ) from error


def _short(error: Exception) -> str:
    text = str(error).partition("Config search path")[0].partition("    full_key")[0]
    if "Could not find 'hydra/launcher/" in text:
        text += " The joblib and submitit launchers come with graphlqr's 'launchers' extra."
    if "Could not find 'hydra/sweeper/" in text:
        text += " The Optuna sweeper comes with graphlqr's 'optuna' extra."
    if "To append to your config" in text:
        text = text.partition("To append")[0] + "There is no such key; --help lists them."
    return " ".join(text.split())[:600]
