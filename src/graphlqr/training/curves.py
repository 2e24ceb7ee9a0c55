"""Training curves in W&B, each of which runs forward once.

A job may need several fits, which all count their updates from 0. So ``train/cost`` and
``validation/cost`` are the medians over all of the job's realizations. They are live if one fit
holds them all. Otherwise they come at the end, and each fit has live curves of its own.
"""

import contextlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from graphlqr.files import write_text
from graphlqr.wandb_keys import CURVES

_OF_ONE_FIT = "from_realization_"


def stacked_histories(histories: Sequence[np.ndarray]) -> np.ndarray:
    """(realizations, validations, 3). A training that stopped early keeps its last costs."""
    longest = max(histories, key=len)
    padded = np.array([np.pad(h, ((0, len(longest) - len(h)), (0, 0)), "edge") for h in histories])
    padded[..., 0] = longest[:, 0]
    return padded


class Curves:
    """``file`` notes how far each curve has come, since a resumed job goes on in the same run."""

    def __init__(self, run: Any, file: Path, realizations: Sequence[int]) -> None:
        self.run, self.file, self.realizations = run, file, set(realizations)
        self.prefix, self.reached = "", dict[str, float]()
        with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
            self.reached = {k: float(v) for k, v in json.loads(file.read_bytes()).items()}
        self._define()

    def begin(self, realizations: Sequence[int]) -> None:
        """A fit of these is about to start."""
        is_whole = set(realizations) == self.realizations
        self.prefix = "" if is_whole else f"{_OF_ONE_FIT}{min(realizations)}/"
        self._define()

    def _define(self) -> None:
        for curve in CURVES:
            self.run.define_metric(self.prefix + curve, step_metric="update")

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if metrics["update"] > self.reached.get(self.prefix, -1):
            self.reached[self.prefix] = metrics["update"]
            curves = {self.prefix + curve: metrics[curve] for curve in CURVES}
            self.run.log({"update": metrics["update"], **curves})

    def finish(self, histories: Sequence[np.ndarray]) -> None:
        """Log the medians, unless they were live."""
        self.prefix = ""
        costs = np.nan_to_num(stacked_histories(histories), nan=np.inf, posinf=np.inf)
        for row in np.median(costs, axis=0):
            self.log_metrics(dict(zip(("update", *CURVES), map(float, row), strict=True)))

    def close(self) -> None:
        if self.reached:
            write_text(self.file, json.dumps(self.reached))
