"""The typed config that the commands and the Python calls share. Defaults are the paper's."""

import math
import os
import re
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    StrictBool,
    ValidationError,
    model_validator,
)

from graphlqr.components import Component, as_function, complete, preset
from graphlqr.errors import GraphlqrError

_AS_LIST = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
_BY_NAME = BeforeValidator(lambda value: {"name": value} if isinstance(value, str) else value)
_ARRAY_AS_LIST = BeforeValidator(
    lambda value: value.tolist() if hasattr(value, "tolist") else value
)
_INFINITY_AS_TEXT = BeforeValidator(lambda value: "inf" if value == math.inf else value)
_Optional = Annotated[float | list[float | None] | None, _ARRAY_AS_LIST]


def _infinity_as_none(value: Any) -> Any:
    """JSON has no infinity, so a bound that is none is stored as null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_infinity_as_none(each) for each in value]
    return None if value in (math.inf, -math.inf, "inf", "-inf") else value


def _bound(value: Any) -> Any:
    found = _infinity_as_none(value)
    return [None] if found is None and value is not None else found


def _given_only(values: Any) -> Any:
    """Keys that are null are left open, which ``model_fields_set`` then shows."""
    if not isinstance(values, Mapping):
        return values
    return {key: value for key, value in values.items() if value is not None}


_Bound = Annotated[float | list[float | None] | None, BeforeValidator(_bound)]
_Wait = Annotated[int, Field(ge=0, le=1000)]
Steps = Annotated[int, Field(ge=2)]
Share = Annotated[float, Field(ge=0, le=1)]
# Where a key takes several types, pydantic adds the one that it tried to the key's path.
_KEY = re.compile(r"[^\[-]+")
Forgetting = Annotated[float, Field(ge=0, lt=1)]
_OLD_MODES = {"dryrun": "offline", "run": "online", "shared": "online"}

LIMITS = {
    **dict.fromkeys(("horizon", "window", "realizations", "controller.features"), 1_000_000),
    **dict.fromkeys(("trainer.max_epochs", "controller.lookahead", "shards"), 1_000_000),
    **dict.fromkeys(("evaluation.draws", "trainer.family"), 100_000),
    **dict.fromkeys(("controller.taps", "controller.readout_taps", "controller.signals"), 1000),
    "threads": 4096,
}
"""Past these a job would not end, whatever memory there is."""


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        validate_default=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate, naming the key at fault."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(part for part in map(str, first["loc"]) if _KEY.fullmatch(part))
            if key == "horizon":
                first["msg"] = "it must be a whole number of at least 2, inf or auto"
            if first["type"] == "value_error":
                raise GraphlqrError(first["msg"].removeprefix("Value error, ")) from None
            if first["type"] == "extra_forbidden":
                raise GraphlqrError(f"there is no config key {key}") from None
            raise GraphlqrError(f"{key}={first['input']!r}: {first['msg']}") from None


class DataConfig(Section):
    train: PositiveInt = 500
    validation: PositiveInt = 50
    test: PositiveInt = 50
    batch_size: PositiveInt = 20
    fresh: bool | None = None

    _open_keys = model_validator(mode="before")(_given_only)


class TrainerConfig(Section):
    """A key left at ``None`` takes the penalty's recipe, the controller's, or the paper's."""

    max_epochs: NonNegativeInt | None = None
    learning_rate: PositiveFloat | None = None
    schedule: Literal["constant", "cosine"] | None = None
    gradient_clip_val: NonNegativeFloat | None = None
    loss: Literal["cost", "log"] | None = None
    first_horizon: Steps | None = None
    warm_start: bool | None = None
    long_run: bool | None = None
    rollout: Steps | None = None
    betas: tuple[Forgetting, Forgetting] = (0.9, 0.999)
    val_check_interval: PositiveInt = 5
    family: NonNegativeInt = 0
    family_nodes: Annotated[list[PositiveInt], _AS_LIST] = []
    engine: Literal["auto", "torch", "fused", "modal"] = "auto"
    precision: Literal[32, 64] = 32
    accelerator: str = "cpu"
    devices: PositiveInt = 1
    num_nodes: PositiveInt = 1
    stack: PositiveInt = 100
    memory_mb: PositiveInt = 600
    enable_progress_bar: bool = True
    callbacks: dict[str, dict[str, Any]] = {}
    profiler: Literal["simple", "advanced", "pytorch"] | None = None

    _open_keys = model_validator(mode="before")(_given_only)

    def filled(self, *recipes: Mapping[str, Any]) -> Self:
        """Fill each open key from the first recipe that has it."""
        paper = {
            "max_epochs": 30,
            "learning_rate": 0.01,
            "schedule": "constant",
            "gradient_clip_val": 0.0,
            "loss": "cost",
            "warm_start": False,
            "long_run": False,
        }
        values = self.model_dump()
        if "val_check_interval" not in self.model_fields_set:
            values["val_check_interval"] = None
        for recipe in (*recipes, paper):
            values |= {key: value for key, value in recipe.items() if values[key] is None}
        return self.parse(values)


class PlantConfig(Section):
    """Limits, noise and integral action, in the system's own units.

    Each is one number for all, or a list with one for each input, state or measurement.

    Attributes:
        actuator_limit: Each input is clipped to ± this.
        process_noise: The standard deviation that each next state gains.
        measurement_noise: That of the error in each measurement.
        actuator_min: The least absolute input, for a range that is not symmetric.
        actuator_max: The greatest.
        operating_point: The absolute input at which the model's ``u`` is zero.
        integrate: The measurements to hold at a set point: by index, by name, or a row of weights.
        integral_time: In steps, for each of those. Default: from the optimal loop.
        state_min: The least that each state should be. ``None`` or ``-inf`` is no bound.
        state_max: The greatest.
        rate_limit: The most that an input changes in a unit of time, or in a step if the system
            has no period. Inputs start from the operating point.
        feedforward: The disturbances that are measured: ``True`` for all, or a list in which each
            is its index or name, or that and then the nodes that measure it.
        steady_targets: Whether set points are fed forward too.
        reference_rate: The most that a set point moves in a unit of time, or in a step.
        q_scale: Multiplies the weight of each state in ``Q``.
        r_scale: Multiplies that of each input in ``R``.
    """

    actuator_limit: Annotated[PositiveFloat | list[PositiveFloat] | None, _ARRAY_AS_LIST] = None
    process_noise: Annotated[NonNegativeFloat | list[NonNegativeFloat], _ARRAY_AS_LIST] = 0.0
    measurement_noise: Annotated[NonNegativeFloat | list[NonNegativeFloat], _ARRAY_AS_LIST] = 0.0

    actuator_min: _Bound = None
    actuator_max: _Bound = None
    operating_point: _Optional = None
    integrate: Annotated[list[NonNegativeInt | str | list[float]], _AS_LIST, _ARRAY_AS_LIST] = []
    integral_time: Annotated[PositiveFloat | list[PositiveFloat] | None, _ARRAY_AS_LIST] = None
    state_min: _Bound = None
    state_max: _Bound = None
    rate_limit: _Bound = None
    feedforward: (
        StrictBool | Annotated[list[NonNegativeInt | str | list[NonNegativeInt | str]], _AS_LIST]
    ) = False
    steady_targets: bool = False
    reference_rate: Annotated[PositiveFloat | list[PositiveFloat] | None, _ARRAY_AS_LIST] = None
    q_scale: Annotated[PositiveFloat | list[PositiveFloat] | None, _ARRAY_AS_LIST] = None
    r_scale: Annotated[PositiveFloat | list[PositiveFloat] | None, _ARRAY_AS_LIST] = None

    @property
    def noisy(self) -> bool:
        levels = (self.process_noise, self.measurement_noise)
        return any(any(level) if isinstance(level, list) else level for level in levels)

    @property
    def ideal(self) -> bool:
        return self == PlantConfig()


class NetworkConfig(Section):
    """Delays, in steps.

    Attributes:
        delay: Across each link, or an N×N matrix whose entry ``[i, j]`` is from ``j`` to ``i``.
        link_delays: ``(from, to, steps)`` for single links.
        actuator_delay: From a command to its effect: one number, or one for each input.
    """

    delay: Annotated[_Wait | list[list[_Wait]], _ARRAY_AS_LIST] = 0
    link_delays: list[tuple[NonNegativeInt | str, NonNegativeInt | str, _Wait]] = []
    actuator_delay: Annotated[_Wait | list[_Wait], _ARRAY_AS_LIST] = 0


class PerturbationConfig(Section):
    name: Literal["none", "gaussian", "relative", "redrawn"] = "none"
    epsilon: Annotated[list[NonNegativeFloat], _AS_LIST] = [0.05]

    @model_validator(mode="before")
    @classmethod
    def _a_distance_implies_noise(cls, values: Any) -> Any:
        has_distance = isinstance(values, Mapping) and "epsilon" in values
        return {"name": "gaussian", **values} if has_distance else values

    @model_validator(mode="before")
    @classmethod
    def _a_share_has_its_own_default(cls, values: Any) -> Any:
        is_relative = isinstance(values, Mapping) and values.get("name") == "relative"
        return {"epsilon": 0.1, **values} if is_relative else values

    @model_validator(mode="after")
    def _a_share_keeps_signs(self) -> Self:
        if self.name == "relative" and max(self.epsilon, default=0) > 1:
            raise ValueError(
                "with perturbation=relative, perturbation.epsilon is a share of at most 1: "
                "0.1 means ±10%"
            )
        return self


class EvaluationConfig(Section):
    nodes: Annotated[list[PositiveInt], _AS_LIST] = []
    transfer: Annotated[list[Literal["fresh", "matched"]], _AS_LIST] = ["fresh"]
    link_failure: Annotated[list[Share], _AS_LIST] = []
    packet_loss: Annotated[list[Share], _AS_LIST] = []
    disturbance: Annotated[list[float], _AS_LIST] = []
    draws: PositiveInt = 1


class BoundConfig(Section):
    name: Literal["riccati", "sdp"] = "riccati"
    solver: str = "SCS"
    limited: bool | None = None
    cache: str | None = None


class CertificateConfig(Section):
    """How hard to look for a proof.

    Attributes:
        enabled: Whether to look at all.
        region: Whether to look for a region of convergence, where no global proof is found.
        lmi_limit: The most states plus inputs for which an LMI solver is called.
    """

    enabled: bool = True
    region: bool = True
    lmi_limit: NonNegativeInt = 60


class LoggerConfig(Section):
    name: Literal["wandb", "csv", "tensorboard"] = "wandb"
    mode: Literal["offline", "online", "disabled"] = "offline"
    project: str = "graphlqr"
    entity: str | None = None

    @classmethod
    def inherited(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        """A stored file never decides to go online, nor where the environment's uploads go."""
        dropped = ["mode", "project"] if os.environ.get("WANDB_PROJECT") else ["mode"]
        if cls.parse({}).mode == "online":
            dropped += ["project", "entity"]
        return {**stored, **dict.fromkeys(dropped)}

    @model_validator(mode="before")
    @classmethod
    def _from_the_environment(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        # An agent waits for the results, so under one they go online unless the user says no.
        default = "online" if os.environ.get("WANDB_SWEEP_ID") else "offline"
        mode = os.environ.get("WANDB_MODE") or default
        found = {"mode": _OLD_MODES.get(mode, mode), "project": os.environ.get("WANDB_PROJECT")}
        given = {key: value for key, value in values.items() if value is not None}
        return {key: value for key, value in found.items() if value} | given


class ImitationConfig(Section):
    expert: Annotated[Component, BeforeValidator(partial(complete, "controller"))]
    dagger: bool = False


def _imitation(entry: Any) -> Any:
    entry = preset("imitation", entry)
    return None if entry == {"expert": None} else entry


def _optimizer(entry: Any) -> Component | None:
    """Plain Adam is ``None``, as it is in runs from before there was a choice."""
    entry = complete("optimizer", entry or "adam")
    entry = {key: value for key, value in entry.items() if key != "lr"}
    return None if entry == {"name": "adam", "_target_": "torch.optim.Adam"} else entry


def _scheduler(entry: Any) -> Component | None:
    entry = complete("scheduler", entry or "auto")
    if "_target_" not in entry and len(entry) > 1:
        raise ValueError("scheduler=auto takes no options; choose a scheduler, or give a _target_")
    return entry if "_target_" in entry else None


def _cost(entry: Any) -> Any:
    return entry if isinstance(entry, str) and entry == "hinf" else _function(entry)


def _variants(entry: Any) -> Any:
    """Named before pydantic sees it, whose word on a union would name only its first kind."""
    entry = list(entry) if isinstance(entry, tuple) else entry
    if not entry or entry in ("none", "links", "lines", "given"):
        return entry or None
    if isinstance(entry, list) and all(isinstance(each, Mapping) for each in entry):
        return entry
    if not isinstance(entry, Mapping):
        raise ValueError(
            "variants takes links, lines, none, ranges such as {inertia:[3,7]}, or a list of "
            "systems or of the source's options"
        )
    for key, ends in entry.items():
        is_pair = isinstance(ends, list | tuple) and len(ends) == 2
        if not (
            is_pair and all(isinstance(end, int | float) for end in ends) and ends[0] < ends[1]
        ):
            raise ValueError(f"variants.{key} must be a range, [LOW,HIGH]")
    return entry


def _function(entry: Any) -> Component | None:
    if entry is None:
        return None
    if not (callable(entry) or (isinstance(entry, Mapping) and "_target_" in entry)):
        raise ValueError(
            "cost and constraints take a function, or a dictionary with its _target_; "
            "cost also takes hinf"
        )
    return as_function(entry)


SHAPES_TRAINING = (
    *("seed", "protocol", "horizon", "window", "system", "controller", "penalty", "data"),
    *("trainer", "plant", "network", "optimizer", "scheduler", "imitation", "cost", "constraints"),
    *("hinf_bound", "string_bound", "variants", "variants_aim"),
)
"""The keys on which a trained controller depends."""


class Config(Section):
    seed: NonNegativeInt = 0
    realizations: PositiveInt = 1
    protocol: Literal["paper", "plant"] | None = None
    horizon: Annotated[Steps | Literal["inf", "auto"] | None, _INFINITY_AS_TEXT] = None
    window: Steps | None = None
    shard: NonNegativeInt = 0
    shards: PositiveInt = 1
    threads: PositiveInt | None = None
    reuse: Annotated[list[str], _AS_LIST] = []
    experiment_name: str | None = None
    system: Annotated[Component, BeforeValidator(partial(complete, "system"))] = {
        "name": "geometric"
    }
    controller: Annotated[Component, BeforeValidator(partial(complete, "controller"))] = {
        "name": "gnn"
    }
    penalty: Annotated[Component, BeforeValidator(partial(complete, "penalty"))] = {"name": "none"}
    data: Annotated[DataConfig, BeforeValidator(partial(preset, "data"))] = DataConfig()
    trainer: Annotated[TrainerConfig, BeforeValidator(partial(preset, "trainer"))] = TrainerConfig()
    optimizer: Annotated[Component | None, BeforeValidator(_optimizer)] = None
    scheduler: Annotated[Component | None, BeforeValidator(_scheduler)] = None
    imitation: Annotated[ImitationConfig | None, BeforeValidator(_imitation)] = None
    cost: Annotated[Literal["hinf"] | Component | None, BeforeValidator(_cost)] = None
    hinf_bound: PositiveFloat | None = None
    string_bound: Annotated[float, Field(gt=1)] | None = None
    variants: Annotated[
        str | list[dict[str, Any]] | dict[str, list[float]] | None, BeforeValidator(_variants)
    ] = None
    variants_aim: Literal["worst", "mean"] | None = None
    constraints: Annotated[Component | None, BeforeValidator(_function)] = None
    weights: str | None = None
    weights_units: Literal["system", "typical"] | None = None
    plant: PlantConfig = PlantConfig()
    network: NetworkConfig = NetworkConfig()
    perturbation: Annotated[PerturbationConfig, _BY_NAME] = PerturbationConfig()
    evaluation: EvaluationConfig = EvaluationConfig()
    bound: Annotated[BoundConfig, _BY_NAME] = BoundConfig()
    certificate: CertificateConfig = CertificateConfig()
    margins: bool = True
    figure: bool = True
    logger: Annotated[LoggerConfig, _BY_NAME] = Field(
        default_factory=lambda: LoggerConfig.parse({})
    )

    @property
    def is_hinf(self) -> bool:
        return self.cost == "hinf"

    @property
    def has_own_cost(self) -> bool:
        return self.cost is not None and not self.is_hinf

    @property
    def steps(self) -> int:
        """The states in a simulated trajectory, once the horizon is decided."""
        return self.horizon if isinstance(self.horizon, int) else self.window or 50

    @model_validator(mode="before")
    @classmethod
    def _lr_is_the_learning_rate(cls, values: Any) -> Any:
        optimizer = values.get("optimizer") if isinstance(values, Mapping) else None
        if not isinstance(optimizer, Mapping) or optimizer.get("lr") is None:
            return values
        trainer = dict(preset("trainer", values.get("trainer", {})))
        if trainer.get("learning_rate") not in (None, optimizer["lr"]):
            raise ValueError("optimizer.lr and trainer.learning_rate are one thing; give only one")
        return {**values, "trainer": trainer | {"learning_rate": optimizer["lr"]}}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scheduler and self.trainer.schedule == "cosine":
            raise ValueError("scheduler takes the place of trainer.schedule; give only one")
        if len(self.trainer.family_nodes) > self.trainer.family:
            raise ValueError("trainer.family must be at least the length of trainer.family_nodes")
        for key, most in LIMITS.items():
            value: Any = self
            for part in key.split("."):
                value = value.get(part) if isinstance(value, dict) else getattr(value, part)
            values = value if isinstance(value, list) else [value]
            if any(isinstance(each, int | float) and each > most for each in values):
                raise ValueError(f"{key}={value} is past the limit of {most:,}")
        if self.shard >= self.shards:
            raise ValueError(f"shard={self.shard} must be below shards={self.shards}")
        if self.bound.name == "sdp" and self.plant.process_noise:
            raise ValueError("bound=sdp knows no process noise; use bound=riccati")
        if self.bound.name == "sdp" and self.horizon == "inf":
            raise ValueError("bound=sdp needs a finite horizon; use bound=riccati")
        if self.window and self.horizon != "inf":
            raise ValueError("window is for horizon=inf; give a number as horizon instead")
        return self


class ResponseConfig(Section):
    run: str | None
    realization: NonNegativeInt
    initial_state: list[float] | dict[str, float] | None
    disturbance: float | list[float] | None
    reference: float | list[float] | None
    start: NonNegativeInt
    steps: Annotated[int, Field(ge=2, le=LIMITS["horizon"])] | None
    seed: NonNegativeInt
    signals: Annotated[list[str], _AS_LIST]
    out: str | None


class ExportConfig(Section):
    run: str | None
    format: str
    realization: NonNegativeInt
    out: str | None
    nodes: tuple[int, int] | None
    failsafe: dict[str, Any]


class FailsafeConfig(Section):
    """What an exported node does when a link or a sensor fails. Times are in steps.

    Attributes:
        timeout: How long a node holds the last good message or sample.
        fallback: After that, on a dead link: ``local`` for a law of its own measurements, or
            ``safe`` for the safe output. A dead sensor always leads to the safe output.
        safe_output: One number, or one for each input, counted as the export's inputs are.
            Default: the operating point.
        fade: The time constant with which the difference between two laws dies away after a switch.
            Default: a quarter of the horizon.
        measurement_min: A sample below this is a bad one. One number, or one for each.
        measurement_max: Likewise above.
    """

    timeout: Annotated[int, Field(ge=0, le=1_000_000)] = 10
    fallback: Literal["local", "safe"] = "local"
    safe_output: Annotated[float | list[float] | None, _ARRAY_AS_LIST] = None
    fade: Annotated[float, Field(gt=0, le=1e6)] | None = None
    measurement_min: _Bound = None
    measurement_max: _Bound = None
