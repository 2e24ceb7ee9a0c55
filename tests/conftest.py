import gc
import importlib
import os
import sys
import warnings

import pytest
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure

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
def private_folders(tmp_path_factory, pytestconfig):
    """Nothing is read from, or left in, the user's own caches.

    Compiled kernels are named by their code, so workers and later runs can share pytest's.
    """
    home = tmp_path_factory.mktemp("home")
    for name in ("GRAPHLQR_CACHE", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        os.environ[name] = str(home / name)
    if hasattr(pytestconfig, "cache"):
        (kernels := pytestconfig.cache.mkdir("kernels")).chmod(0o700)
        (home / "GRAPHLQR_CACHE").mkdir()
        (home / "GRAPHLQR_CACHE" / "private-kernels").symlink_to(kernels)


def pytest_configure():
    # The libraries hold millions of objects, which each full collection would walk through.
    gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def cheap_figures(request, monkeypatch):
    """Rendering is most of a report's time, so a test's figures are saved blank.

    With the mark ``renders`` its PNG files are drawn, coarsely, and with ``renders("all")`` every
    file is as a user gets it.
    """
    mark = request.node.get_closest_marker("renders")
    save, blank = Figure.savefig, Figure(figsize=(0.1, 0.1))

    def cheaply(figure, file, **options):
        if mark is not None and options.get("format") == "png":
            return save(figure, file, **options | {"dpi": 40})
        return save(blank, file, **options)

    if mark is None or not mark.args:
        monkeypatch.setattr(Figure, "savefig", cheaply)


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
