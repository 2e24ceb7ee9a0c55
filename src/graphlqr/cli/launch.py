"""Start a Hydra command."""

import sys
from collections.abc import Callable

import hydra
from omegaconf import DictConfig

import graphlqr.cli.sweep  # noqa: F401  (registers the resolvers that the configs use)
from graphlqr.cli.common import short_errors


def launch(job: Callable[[DictConfig], None], config_name: str) -> None:
    # argparse refuses overrides on both sides of a flag, so move the sweep flag to the front.
    sys.argv[1:] = sorted(sys.argv[1:], key=lambda word: word not in ("-m", "--multirun"))
    with short_errors():
        hydra.main("pkg://graphlqr.conf", config_name, version_base="1.3")(job)()
