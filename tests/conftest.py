import importlib
import os
import sys
import warnings

import pytest
from hypothesis import HealthCheck, settings

# The tests' matrices are tiny, and library threads only get in each other's way.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["WANDB_SILENT"] = "true"

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Nothing is read from, or left in, the user's own caches."""
    home = tmp_path_factory.mktemp("home")
    for name in ("GRAPHLQR_CACHE", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        os.environ[name] = str(home / name)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    modules = {"eval": "evaluate", "response": "respond"}

    def run(name, *words):
        module = importlib.import_module(f"graphlqr.cli.{modules.get(name, name)}")
        monkeypatch.setattr(sys, "argv", [f"graphlqr-{name}", *map(str, words)])
        monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
        capsys.readouterr()
        module.main()
        return capsys.readouterr().out

    return run
