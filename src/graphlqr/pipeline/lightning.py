"""The LightningModule and the DataModule, ready for a Trainer of your own."""

import io
import json
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch

from graphlqr.components import built, target_of
from graphlqr.config import Config
from graphlqr.controllers.base import Controller
from graphlqr.controllers.factory import restored
from graphlqr.controllers.probing import is_same
from graphlqr.errors import GraphlqrError
from graphlqr.keywords import TrainKeys
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.loop.trajectory import Simulation
from graphlqr.pipeline import job
from graphlqr.pipeline.given import Given, given_start, with_entry
from graphlqr.pipeline.open_keys import decided_for_training, with_protocol
from graphlqr.pipeline.sizing import require_memory
from graphlqr.pipeline.true_plant_keys import with_true_plant
from graphlqr.pipeline.true_plant_synthesis import synthesizer_for
from graphlqr.pipeline.variants import with_variants
from graphlqr.plants.plant import draw_noise, scenarios_for
from graphlqr.problem import Problem
from graphlqr.seeds import Stream, generator
from graphlqr.sources.source import SystemSource
from graphlqr.systems import storage
from graphlqr.training.data import InitialStates
from graphlqr.training.fit import prepared
from graphlqr.training.module import CHECKPOINT_FORMAT, CHECKPOINT_KEY, ControllerModule
from graphlqr.training.penalties import Penalty


class LightningParts(NamedTuple):
    """What ``lightning_parts`` gives.

    Attributes:
        module: The LightningModule. It logs ``train/cost`` and ``validation/cost``.
        data: The DataModule, which draws the initial states and any noise.
    """

    module: ControllerModule
    data: InitialStates


def lightning_parts(realization: int = 0, **keys: Unpack[TrainKeys]) -> LightningParts:
    """Build a module and its data as ``train`` would, and leave the fitting to you.

    After ``trainer.fit(module, datamodule=data)``, ``module.controller()`` has the weights that
    validated best, in float64 and in the system's own units.

    Args:
        realization: Which random draw of the system, the data and the initial weights.
        **keys: As for ``train``. The ``trainer`` keys set the optimiser, the loss and the rollout.

    Returns:
        The module and the data.
    """
    config, source = job.parsed(with_entry(keys))
    given = given_start(config, keys.get("controller"))
    with job.job_threads(config):
        config = with_true_plant(with_protocol(config, source), source, realization)[0]
        if config.variants not in (None, "none"):
            raise GraphlqrError("lightning_parts does not support variants; use graphlqr.train")
        with_variants(config, source)
        system = source.system(realization)
        if system.variants:
            raise GraphlqrError('lightning_parts does not support variants; give variants="none"')
        require_memory(config, system)
        config = decided_for_training(config, source, system).config
    return _parts(config, source, realization, given)


def _parts(
    config: Config, source: SystemSource, realization: int, given: Given | None = None
) -> LightningParts:
    system = source.system(realization)
    with job.job_threads(config) as threads:
        synthesizer = synthesizer_for(config, source, system, threads, given)
        if synthesizer.engine is None:
            name = config.controller["name"]
            raise GraphlqrError(f"controller={name} is designed here, and has nothing to train")
        learners = synthesizer.learners(realization)
        module, data = prepared(config, learners, synthesizer.engine, threads)
    data.problem = problem = Problem.of(config, system)

    def installed(trained: Controller) -> Controller:
        return restored(config.controller, trained.weights(), problem.system)

    def simulated(controller: Controller, states: np.ndarray) -> Simulation:
        rng = generator(config.seed, realization, Stream.TEST_NOISE)
        scenarios = scenarios_for(
            Stream.TEST, problem.system, config.data, config.seed, realization
        )
        noise = draw_noise(problem.system, rng, config.steps, len(states), scenarios)
        return ClosedLoop(controller, problem.system).simulate(states, config.steps, noise)[0]

    module.install, module.simulate = installed, simulated
    module.origin = {"config": config.model_dump_json(), "realization": realization}
    if (code := synthesizer.code(realization)) is not None:
        module.origin["code"] = torch.from_numpy(code)
    if not source.is_random:
        stream = io.BytesIO()
        np.savez(stream, allow_pickle=False, **storage.to_arrays(system))
        module.origin["system"] = torch.frombuffer(stream.getbuffer(), dtype=torch.uint8).clone()
    return LightningParts(module, data)


def from_checkpoint(path: str | Path, strict: bool = True, weights_only: bool = True) -> Any:
    """What ``ControllerModule.load_from_checkpoint`` does."""
    if not weights_only:
        raise GraphlqrError("graphlqr's checkpoints need no pickles; leave weights_only on")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        kept = checkpoint[CHECKPOINT_KEY]
        origin, is_newer = kept["origin"], kept["format"] > CHECKPOINT_FORMAT
        stored = json.loads(origin["config"])
    except (EOFError, KeyError, RuntimeError, TypeError, UnpicklingError, ValueError):
        raise GraphlqrError(
            f"{path} does not say how its module was built: it is damaged, or from version 0.2. "
            "Call lightning_parts as you did then, and load_state_dict on its module"
        ) from None
    if is_newer:
        raise GraphlqrError(f"{path} has format {kept['format']}; upgrade graphlqr")
    stored["trainer"]["callbacks"] = {}
    config = Config.parse(stored)
    _require_known_code(config)
    source = SystemSource(config.system, config.seed, trusted=False)
    if "system" in origin:
        with np.load(io.BytesIO(origin["system"].numpy().tobytes())) as arrays:
            source.given = storage.from_arrays(dict(arrays))
        source.keep(source.given)
    elif not source.is_random:
        raise GraphlqrError(f"{path} is damaged: it has lost its system")
    elif config.cost or config.constraints:
        raise GraphlqrError(
            f"{path} draws its system, and so keeps no cost or constraints. Call lightning_parts "
            f"as you did then, and load_state_dict on its module"
        )
    module = _parts(with_protocol(config, source), source, int(origin["realization"])).module
    codes = [each["code"].numpy() for each in (origin, module.origin) if "code" in each]
    if len(codes) == 2 and not is_same(*codes):
        raise GraphlqrError(
            f"the code of {config.controller['_target_']} has been edited since {path} was saved. "
            "To use the weights even so, call lightning_parts and load_state_dict"
        )
    module.load_state_dict(checkpoint["state_dict"], strict=strict)
    return module


def _require_known_code(config: Config) -> None:
    """A stored config may name only classes of the right kind that are imported already."""
    entries = {
        "controller": (config.controller, Controller),
        "imitation.expert": (config.imitation.expert if config.imitation else None, Controller),
        "penalty": (config.penalty, Penalty),
        "optimizer": (config.optimizer, torch.optim.Optimizer),
        "scheduler": (config.scheduler, torch.optim.lr_scheduler.LRScheduler),
    }
    for key, (entry, base) in entries.items():
        if entry is None:
            continue
        kind = target_of(entry, trusted=False)
        if not (isinstance(kind, type) and issubclass(kind, base)):
            raise GraphlqrError(f"{key}: {entry['_target_']} is not a {base.__name__}")
        built({name: value for name, value in entry.items() if name != "_target_"}, key, False)
