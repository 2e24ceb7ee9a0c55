"""Checks on a user's own controller: that it does what it declares, and has not been edited."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from graphlqr.controllers.base import Controller
from graphlqr.controllers.probing import (
    FAILURES,
    furthest_heard,
    is_same,
    mixes_samples,
)
from graphlqr.errors import DamagedFile, GraphlqrError, GraphlqrWarning
from graphlqr.runs.run import Run
from graphlqr.systems.system import System


def has_same_code(run: Run, code_now: Callable[[int], np.ndarray | None]) -> bool:
    """Whether the run's controller has today's code, which ``code_now`` gives by realization."""
    if not (whole := run.store.intact()):
        return True
    stored = run.store.arrays(whole[0], "training/")
    code = code_now(whole[0]) if "code" in stored else None
    if code is not None and not is_same(stored["code"], code):
        return False
    try:
        run.require_same_code(whole[0])
    except DamagedFile:
        # The job goes on to repair the run.
        return True
    except GraphlqrError:
        return False
    return True


def corrected_columns(controller: Controller, system: System) -> dict[str, Any]:
    """What to print instead, where a trained controller does not do what a table would claim."""
    name, hops, notes = type(controller).__name__, controller.hops, []
    columns: dict[str, Any] = {}
    try:
        heard = 0.0 if hops is None else furthest_heard(controller, system)
        is_mixing = not controller.is_random and mixes_samples(controller)
    except FAILURES:
        # Its memory may mean something, such as a count, that a random probe does not respect.
        return {}
    if hops is not None and heard > hops:
        far = f"{heard:.0f} or more hops away" if math.isfinite(heard) else "with no path to it"
        notes.append(
            f"{name} declares hops={hops}, but hears nodes {far}. It is listed as centralised"
        )
        columns = dict.fromkeys(("hops", "messages", "links"))
    if is_mixing:
        notes.append(
            f"{name} gives a state another input according to the rest of its batch, so on one "
            "plant it will not cost what is reported here"
        )
    for note in notes:
        warnings.warn(note, GraphlqrWarning, stacklevel=2)
    return columns | {"design_note": ". ".join(notes)} if notes else {}
