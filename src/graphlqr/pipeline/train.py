"""Training as a Python call."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Unpack

from graphlqr.config import Config
from graphlqr.errors import GraphlqrError
from graphlqr.keywords import TrainKeys
from graphlqr.pipeline import job
from graphlqr.pipeline.given import given_start, with_entry
from graphlqr.pipeline.open_keys import as_begun, decided_for_training, with_protocol
from graphlqr.pipeline.own_code import has_same_code
from graphlqr.pipeline.repair import repair
from graphlqr.pipeline.reuse import same_trainings, stored_solution
from graphlqr.pipeline.robust_synthesis import search_ranges
from graphlqr.pipeline.sizing import require_memory
from graphlqr.pipeline.synthesis import Synthesizer
from graphlqr.pipeline.testing import Solution, examine
from graphlqr.pipeline.trial import Trial, trial
from graphlqr.pipeline.true_plant_keys import with_true_plant
from graphlqr.pipeline.true_plant_synthesis import synthesizer_for
from graphlqr.pipeline.variants import with_variants
from graphlqr.runs.run import Run, load_run
from graphlqr.runs.store import Store
from graphlqr.sources.source import SystemSource
from graphlqr.systems.storage import describes
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_COPY_LIMIT
from graphlqr.training.processes import inherited_call, is_main_process, leading
from graphlqr.training.tracking import NO_TRACKER

_TINY = 64
"""Up to so many states, threads that test together only queue for the interpreter."""


def train(
    folder: str | Path | None = None,
    *,
    name: str | None = None,
    group: str | None = None,
    figures: job.Figures | None = None,
    **keys: Unpack[TrainKeys],
) -> Run:
    """Train, test, certify and store, as ``graphlqr-train`` does.

    Called again on the same folder, it does only what is missing.

    Args:
        folder: Where to store the run. Default: a new folder under ``outputs``.
        name: The job's name in W&B.
        group: Its group there.
        figures: Draws the finished run for W&B, and gives the files by name.
        **keys: The config's, as in ``controller={"name": "gnn", "taps": 3}, realizations=10``.
            ``system`` may also be a ``System``, and ``controller`` a class, or an instance to go on
            training. With ``trainer={"max_epochs": 0}`` that is scored as it stands. Limits and
            noise are in the system's own units, and delays and the horizon in steps.

    Returns:
        The finished run.
    """
    inherited, is_over = inherited_call()
    if inherited and is_over:
        return load_run(inherited)
    config, source = job.parsed(with_entry(keys))
    given = given_start(config, keys.get("controller"))
    if config.reuse and config.trainer.devices * config.trainer.num_nodes > 1:
        raise GraphlqrError("reuse cannot be combined with DDP")
    with job.job_threads(config) as threads:
        main = is_main_process(config)
        store = job.store_at(inherited or folder)
        begun = store.realizations() and (store.path / "run.json").exists()
        config = with_protocol(
            config, source, store.manifest["config"]["protocol"] if begun else None
        )
        steps = None
        if begun:
            config = as_begun(config, store.manifest["config"])
            steps = _chosen_steps(store)
        config, early_notes = with_true_plant(config, source)
        early_notes += with_variants(config, source)
        if not source.is_random:
            _keep_stored_system(source, store)
        first = source.system(0)
        require_memory(config, first)
        config, notes = decided_for_training(config, source, first, steps)
        if searched := search_ranges(config, source, threads):
            source.keep(first := store.own(source.system(0)))
            notes += searched
        synthesizer = synthesizer_for(config, source, first, threads, given)
        job.rehearse(config, source, first)
        synthesizer.folder = store.path
        if not main:
            for _ in synthesizer.solutions(
                job.missing(config, store), NO_TRACKER, lambda done: None
            ):
                pass
            raise SystemExit(0)

        fixed = None if source.is_random else first
        inputs = {} if given is None else {"weights": given.digest}
        notes += early_notes + synthesizer.notes
        if begun and not has_same_code(Run(store.path, store), synthesizer.code):
            # Another config is the plainer reason, if there is one.
            store.require_same("train", config.model_dump(mode="json"))
            raise GraphlqrError(
                f"{store.path} was begun with another version of {config.controller['_target_']}: "
                "its code has been edited. Nothing was changed. Use another folder"
            )
        store.claim("train", config.model_dump(mode="json"), inputs, notes, fixed)
        repair(config, store, source, lambda index: [source.system(index)])
        with leading(config, store.path):
            if missing := job.missing(config, store):
                logged = (name, group, len(missing), figures, synthesizer.trains)
                with job.session(config, store, *logged) as session:
                    _produce(config, store, synthesizer, missing, first, session)
        store.publish()
    return job.finished(store)


def _chosen_steps(store: Store) -> int | None:
    """The horizon or window that the run has, unless the user gave it as a number."""
    config, notes = store.manifest["config"], store.manifest.get("notes", ())
    if any(note.startswith(("horizon=auto", "this folder keeps")) for note in notes):
        return Run(store.path, store).steps
    return config.get("window") if store.manifest["format"] < 3 else None


def _keep_stored_system(source: SystemSource, store: Store) -> None:
    """A run goes on with the very system that it stored, also one from before they had periods."""
    if store.realizations() and store.manifest["config"]["protocol"] == "paper":
        stored = store.first_system()
        if stored is not None and describes(source.raw(0), stored):
            source.given = stored
            source.keep(source.finish(stored))
    source.keep(store.own(source.system(0)))


def _produce(
    config: Config,
    store: Store,
    synthesizer: Synthesizer,
    missing: list[int],
    like: System,
    session: job.Session,
) -> None:
    donors, threads = (
        same_trainings(config.reuse, store, synthesizer.code),
        synthesizer.threads,
    )
    ahead: dict[int, Future[Trial]] = {}

    def prepare(made_for: System, index: int) -> Trial:
        store.save_system(made_for)
        return trial(config, made_for, index)

    def finish(solution: Solution) -> None:
        future = ahead.pop(solution.realization, None)
        prepared = None if future is None else future.result()
        examine(config, store, synthesizer.source, solution, prepared=prepared)

    def take_over(index: int) -> None:
        finish(stored_solution(donors[index], index))
        session.advance(1)

    job.for_each(take_over, [index for index in missing if index in donors], like, threads)
    # Testing small systems is mostly Python, which threads cannot share out. The part that needs
    # no controller is therefore done while the compiled rollout leaves the interpreter idle.
    helper, engine = ThreadPoolExecutor(1), synthesizer.engine
    if threads > 1 and engine and engine.frees_interpreter and like.order <= DENSE_COPY_LIMIT:
        synthesizer.before_training = lambda i, made_for: ahead.update(
            {i: helper.submit(prepare, made_for, i)}
        )
    try:
        rest = [index for index in missing if index not in donors]
        for solutions in synthesizer.solutions(rest, session.tracker, session.advance):
            job.for_each(finish, solutions, like, 1 if ahead and like.order <= _TINY else threads)
    finally:
        helper.shutdown(cancel_futures=True)
