"""The LightningModule and the DataModule, ready for a Trainer of your own."""

from typing import NamedTuple, Unpack

from graphlqr.controllers.base import Controller
from graphlqr.controllers.factory import restored
from graphlqr.errors import GraphlqrError
from graphlqr.keywords import TrainKeys
from graphlqr.pipeline import job
from graphlqr.pipeline.open_keys import decided_for_training, with_protocol
from graphlqr.pipeline.sizing import require_memory
from graphlqr.pipeline.synthesis import Synthesizer
from graphlqr.problem import Problem
from graphlqr.training.data import InitialStates
from graphlqr.training.fit import prepared
from graphlqr.training.module import ControllerModule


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
    config, source = job.parsed(keys)
    with job.job_threads(config) as threads:
        config = with_protocol(config, source)
        system = source.system(realization)
        require_memory(config, system)
        config = decided_for_training(config, source, system).config
        synthesizer = Synthesizer(config, source, system, threads)
        if synthesizer.engine is None:
            name = config.controller["name"]
            raise GraphlqrError(f"controller={name} is designed here, and has nothing to train")
        learners = synthesizer.learners(realization)
        module, data = prepared(config, learners, synthesizer.engine, threads)

    def installed(trained: Controller) -> Controller:
        return restored(config.controller, trained.weights(), Problem.of(config, system).system)

    module.install = installed
    return LightningParts(module, data)
