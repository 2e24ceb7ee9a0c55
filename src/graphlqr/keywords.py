"""The keywords of ``train`` and ``evaluate``, for editors and type checkers."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypedDict

from graphlqr.config import CertificateConfig, NetworkConfig, PlantConfig
from graphlqr.controllers.base import Controller
from graphlqr.systems.system import System

Options: TypeAlias = Mapping[str, Any]
Choice: TypeAlias = str | Options
"""One of a config group's names, or a dictionary with ``name`` and options."""


class TestKeys(TypedDict, total=False):
    seed: int
    realizations: int
    horizon: int | float | Literal["inf", "auto"] | None
    window: int | None
    shard: int
    shards: int
    threads: int | None
    reuse: str | Sequence[str]
    experiment_name: str | None
    system: Choice | System | Callable[..., System]
    data: Choice
    plant: Options | PlantConfig
    network: Options | NetworkConfig
    cost: Callable[..., Any] | Options | Literal["hinf"] | None
    hinf_bound: float | None
    string_bound: float | None
    constraints: Callable[..., Any] | Options | None
    perturbation: Choice
    evaluation: Options
    bound: Choice
    certificate: Options | CertificateConfig
    margins: bool
    figure: bool
    logger: Choice


class TrainKeys(TestKeys, total=False):
    protocol: Literal["paper", "plant"] | None
    controller: Choice | type | Controller
    weights: str | Path | None
    weights_units: Literal["system", "typical"] | None
    penalty: Choice | type
    trainer: Choice
    optimizer: Choice | type | None
    scheduler: Choice | type | None
    imitation: Choice | None
    variants: str | Options | Sequence[System | Options] | None
    variants_aim: Literal["worst", "mean"] | None
