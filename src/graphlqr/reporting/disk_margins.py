"""The disk margin's cells in the table of margins.

It takes many times as long as the other margins, so runs do not store it. The report works
it out for as many of each run's first realizations as a fixed amount of work allows.
"""

import math

import pandas as pd

from graphlqr.analysis.robustness import disk_margin_of
from graphlqr.errors import GraphlqrError
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.reporting.robustness import disk_cells
from graphlqr.runs.run import Run

_WORK = 100_000
"""The sum of inputs² over a report's loops: 40 loops of 50 inputs."""
_LEAST_WORK = 1000
"""What a small loop counts as."""


def worst_disk_cells(run: Run, rows: pd.DataFrame, tests: int, runs: int) -> dict[str, str]:
    """For a run's ``rows`` that have margins, out of its ``tests``, in a report of ``runs``."""
    if rows["phase_margin"].isna().any():
        return {}
    realizations = [int(index) for index in rows["realization"]]
    try:
        inputs = run.system(realizations[0]).B.shape[1]
        count = _WORK // (runs * max(inputs**2, _LEAST_WORK))
        loops = (ClosedLoop(run.controller(i), run.system(i)) for i in realizations[:count])
        found = [disk_margin_of(loop.linearised()) for loop in loops]
    except GraphlqrError:
        # Such as a user's controller whose code is not loaded. The closer look says so.
        found = []
    found = [each for each in found if not math.isnan(each.size)]
    cells = disk_cells(min(found)) if found else {}
    return cells | {"disk known for": f"{len(found)} of {tests}"}
