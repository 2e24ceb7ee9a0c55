"""Evaluation as a Python call."""

import contextlib
import hashlib
import json
import math
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from graphlqr.components import complete
from graphlqr.config import Config, LoggerConfig
from graphlqr.controllers.base import Controller
from graphlqr.controllers.factory import restored
from graphlqr.controllers.gain import checked_gain
from graphlqr.controllers.given_gain import as_stored
from graphlqr.errors import GraphlqrError
from graphlqr.keywords import TestKeys
from graphlqr.pipeline import job
from graphlqr.pipeline.open_keys import decided_for_testing, with_protocol
from graphlqr.pipeline.repair import repair
from graphlqr.pipeline.reuse import stored_solution, training_of
from graphlqr.pipeline.sizing import require_memory
from graphlqr.pipeline.testing import Solution, examine
from graphlqr.pipeline.true_plant_keys import (
    decided_early,
    is_true_plant,
    with_functions,
    with_functions_of,
)
from graphlqr.problem import LONG_RUN, Problem
from graphlqr.runs.run import Run, load_run
from graphlqr.runs.store import Store
from graphlqr.sources.files.system import read_matrix
from graphlqr.sources.source import SystemSource
from graphlqr.systems.storage import describes, digest, is_twin, system_digest
from graphlqr.systems.system import System

_FIXED = (
    "controller",
    "penalty",
    "trainer",
    "protocol",
    "optimizer",
    "scheduler",
    "imitation",
    "weights",
    "weights_units",
    "variants",
    "variants_aim",
)
_NOT_INHERITED = (
    *("perturbation", "evaluation", "experiment_name"),
    *("shard", "shards", "threads", "reuse", "figure"),
)


def evaluate(
    run: Run | str | Path,
    folder: str | Path | None = None,
    *,
    name: str | None = None,
    group: str | None = None,
    figures: job.Figures | None = None,
    gain: Any = None,
    **keys: Unpack[TestKeys],
) -> Run:
    """Test a stored run's controllers again, as ``graphlqr-eval`` does, into a new folder.

    Args:
        run: A run or its folder.
        folder: Where to store the evaluation. Default: a new folder under ``outputs``.
        name: The job's name in W&B.
        group: Its group there.
        figures: Draws the finished evaluation for W&B, and gives the files by name.
        gain: A matrix ``K`` for ``u = K y``, (inputs, measurements) in the system's own units, or
            a file that holds one. It meets the same tests, and is the result's ``rival``.
        **keys: Config keys that replace the run's own. A dictionary is merged into the stored
            one, unless it gives a ``name``. The run's perturbation and further test conditions
            are not inherited.

    Returns:
        The evaluation, which is a run like any other.
    """
    run = run if isinstance(run, Run) else load_run(run)
    stored = run.realizations
    if not stored:
        raise GraphlqrError(f"{run.path} has no finished realization")
    config, source = job.parsed(_merged(run, keys), keys)
    source.trusted = config.system["_target_"] != run.config["system"]["_target_"]
    config = with_protocol(config, source)
    if config.realizations > run.config["realizations"]:
        raise GraphlqrError(f"the run has only {run.config['realizations']} realizations")

    with job.job_threads(config) as threads:
        if "system" in keys:
            _require_own_files(run, config, keys["system"])
        first = stored_solution(run, stored[0])
        own_model = run.store.system(run.store.facts(stored[0])["model"])
        if "system" in keys:
            source.then(partial(with_functions_of, system=own_model))
        other = source.system(stored[0]) if "system" in keys else None
        if is_true_plant(config, other or own_model):
            config = decided_early(config, other or own_model)[0]
        anew = partial(with_functions, functions=source.functions, horizon=config.steps)
        if other is not None and source.functions:
            source.then(anew)
            other = source.system(stored[0])
        require_memory(config, other or first.made_for, trains=False)
        if first.weights:
            run.require_same_code(stored[0])
            restored(
                config.controller,
                first.weights,
                first.made_for,
                Problem.of(config, other or first.made_for).system,
            )
        is_long_run = _aims_at_long_run(run, keys)
        tested = other or (anew(own_model) if is_true_plant(config, own_model) else first.made_for)
        config, notes = decided_for_testing(config, tested)
        job.rehearse(config, source, tested)
        origin = json.dumps(training_of(run.store.manifest), sort_keys=True)
        inputs = {"run": hashlib.sha256(origin.encode()).hexdigest()[:20]}
        if other is None and source.functions:
            inputs["functions"] = system_digest(anew(own_model))
        fixed = None if other is None or source.is_random else other
        if other is not None and fixed is None:
            inputs["system"] = "drawn"
        digests = {run.store.facts(index)[part] for index in stored for part in ("home", "model")}
        is_one_graph = other is None and len(digests) == 1 and not config.evaluation.nodes
        given = None if gain is None else _given_gain(gain, config, first.made_for, is_one_graph)
        store = job.store_at(folder)
        store.claim("eval", config.model_dump(mode="json"), inputs, notes, fixed)

        def model_of(index: int) -> System:
            if other is None:
                return anew(run.store.system(run.store.facts(index)["model"]))
            return other if index == stored[0] else source.system(index)

        def origins(index: int) -> list[System]:
            return [run.home(index), model_of(index)]

        def examine_one(config: Config, store: Store, weights: Any, index: int) -> None:
            solution = stored_solution(run, index)
            if weights is not None:
                solution = Solution(
                    index, solution.made_for, weights(solution.made_for), {}, {}, 0.0
                )
            system = model_of(index)
            elsewhere = (
                system if system_digest(system) != system_digest(solution.made_for) else None
            )
            trainer = config.trainer.model_copy(update={"long_run": is_long_run})
            tested = config.model_copy(update={"trainer": trainer})
            examine(tested, store, source, solution, elsewhere, with_nominal=False)
            if weights is None:
                advance(1)

        def lacking(store: Store) -> list[int]:
            return [index for index in job.missing(config, store) if index in stored]

        like = other or first.made_for
        if given is not None:
            own, weights, content = given
            rival = Store(store.path / "gain")
            rival.claim("eval", own.model_dump(mode="json"), inputs | {"gain": content}, (), fixed)
            repair(own, rival, source, origins)
            job.for_each(partial(examine_one, own, rival, weights), lacking(rival), like, threads)
            rival.publish()
        repair(config, store, source, origins)
        if missing := lacking(store):
            with job.session(config, store, name, group, len(missing), figures) as (_, advance):
                job.for_each(partial(examine_one, config, store, None), missing, like, threads)
        store.publish()
    return job.finished(store)


def _aims_at_long_run(run: Run, keys: Mapping[str, Any]) -> bool:
    """A horizon that the user gives decides what the score counts. Otherwise the run does."""
    if keys.get("horizon") is not None:
        return keys["horizon"] in ("auto", "inf", math.inf)
    return bool((run.results["aim"] == LONG_RUN).any())


def _given_gain(
    gain: Any, config: Config, made_for: System, is_one_graph: bool
) -> tuple[Config, Callable[[System], Any], str]:
    """The config of its tests, its weights on any system, and a digest of it."""
    if isinstance(gain, str | Path):
        gain = read_matrix(gain, made_for.B.shape[1])
    if isinstance(gain, Controller):
        raise GraphlqrError(
            "gain takes a matrix. A controller becomes a run of its own by graphlqr.train("
            'folder, system=system, controller=controller, trainer={"max_epochs": 0})'
        )
    K = checked_gain(gain, made_for)
    # On another graph its pairs may lie further apart, so there it counts as centralised.
    entry = as_stored(K, made_for, centralised=not is_one_graph)[0]
    plant = config.plant.model_copy(update={"integrate": [], "integral_time": None})
    own = config.model_copy(
        update={"controller": entry, "penalty": complete("penalty", "none"), "plant": plant}
    )
    return own, lambda system: as_stored(K, system, entry["hops"] is None)[1], digest({"K": K})


def _require_own_files(run: Run, config: Config, given: Any) -> None:
    """A file that only the stored config names is used only if the run was made from it."""
    stored = run.config["system"]
    if not isinstance(given, Mapping) or {"name", "_target_"} & given.keys():
        return
    texts = {key: value for key, value in stored.items() if isinstance(value, str)}
    paths = [
        key
        for key, value in texts.items()
        if key not in ("name", "_target_", *given)
        and re.search(r"[./\\~]", value + ("/" if key == "path" else ""))
    ]
    index, source = run.realizations[0], SystemSource(stored, config.seed, trusted=False)
    if not paths or source.is_random:
        return
    with contextlib.suppress(GraphlqrError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with_protocol(config, source)
        own = run.store.system(run.store.facts(index)["model"])
        if is_twin(with_functions_of(source.system(index), own), own) or describes(
            source.raw(index), own
        ):
            return
    raise GraphlqrError(
        f"the run's system.{paths[0]} does not give the system that it stored, and a stored path "
        f"is not followed to anything else. Give system.{paths[0]} yourself"
    )


def _merged(run: Run, keys: Mapping[str, Any]) -> dict[str, Any]:
    if fixed := [key for key in _FIXED if key in keys]:
        raise GraphlqrError(f"an evaluation cannot change {fixed[0]}: train again instead")
    values = {key: value for key, value in run.config.items() if key not in _NOT_INHERITED}
    # A stored file never decides to go online, or where to write.
    values["logger"] = LoggerConfig.inherited(values["logger"])
    values["bound"] = values["bound"] | {"cache": None}
    if "horizon" in keys:
        values["window"] = None
    for key in ("cost", "constraints"):
        if key in keys and keys[key] is None and values.get(key) not in (None, "hinf"):
            raise GraphlqrError(f"an evaluation cannot drop the run's {key}; give another instead")
    for key, value in keys.items():
        if key == "horizon" and value is None:
            value = values[key]
        merges = isinstance(value, Mapping) and not {"name", "_target_"} & value.keys()
        values[key] = {**values.get(key, {}), **value} if merges else value
    for key in ("integrate", "integral_time"):
        if values["plant"].get(key) != run.config["plant"].get(key) and values["plant"].get(key):
            raise GraphlqrError(f"an evaluation cannot change plant.{key}: train again instead")
        values["plant"] = values["plant"] | (
            {key: own} if (own := run.config["plant"].get(key)) else {}
        )
    return values
