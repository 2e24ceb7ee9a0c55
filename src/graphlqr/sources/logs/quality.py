"""How well a model of a log predicts the rows that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import warn
from graphlqr.sources.logs.equation import Equation
from graphlqr.sources.logs.fitting import SPREAD, Fitted
from graphlqr.sources.logs.log import Log
from graphlqr.sources.logs.model import assembled, estimated_states, simulated, step_responses
from graphlqr.systems.system import System, remembered
from graphlqr.wording import counted, first_few

_POOR_FIT = 0.3
"""The error, as a share of an output's variation, at which the user is warned."""


@dataclass(frozen=True, repr=False)
class LogFit:
    """What ``identify`` found, in the log's own units.

    Attributes:
        table: For each output: its ``node``, its ``states``, the root mean square ``error`` of the
            simulation on the held-out rows, that as a ``share`` of the output's standard deviation
            there, and the ``noise`` that is left in a prediction one step ahead.
        measured, simulated: The outputs in the held-out rows, by experiment and step.
        operating_point: The value of every column at which the model's signals are zero.
        uncertainty: The standard error of the inputs' step responses, as a share of their size.
            NaN with no variants.
        remarks: All this in words, with what was mended in the log. A run keeps them as notes.
    """

    table: pd.DataFrame
    measured: pd.DataFrame
    simulated: pd.DataFrame
    operating_point: pd.Series
    uncertainty: float
    remarks: tuple[str, ...]

    def __repr__(self) -> str:
        formats = {"share": "{:.1%}".format, "error": "{:.3g}".format, "noise": "{:.3g}".format}
        return "\n".join([self.table.to_string(formatters=formats), *self.remarks])


@remembered
def kept_fits(system: System) -> list[LogFit]:
    """Holds the fit of a system from ``identify``."""
    return []


def fit_of(system: System) -> LogFit:
    """How well a model from ``identify`` predicts the part of its log that was held out.

    Args:
        system: As ``identify`` returned it.
    """
    if not isinstance(system, System) or not kept_fits(system):
        raise GraphlqrError(
            "fit_of takes a system just as identify returned it. A run keeps the fit in its notes"
        )
    return kept_fits(system)[0]


def _fit_remark(table: pd.DataFrame, steps: int, runs: int) -> str:
    shares = table["share"].dropna().sort_values(ascending=False)
    if shares.empty:
        return "the model is untested, since no usable rows were held out"
    each = first_few([f"{name} {share:.1%}" for name, share in shares.items()], 8)
    parts = f", in {runs:,} runs" if runs > 1 else ""
    return (
        f"simulated on {counted(steps, 'held-out step')}{parts}, the model is off by "
        f"{np.sqrt((shares**2).mean()):.1%} of the outputs' variation, "
        f"sensor noise included: {each}"
    )


def assessed(
    system: System,
    log: Log,
    held_out: np.ndarray,
    fitted: Fitted,
    variants: Sequence[Sequence[Equation]],
    point: np.ndarray,
) -> LogFit:
    """Test the model, and warn if it is poor."""
    roles, outputs = log.roles, len(log.roles.outputs)
    measured, predicted, runs = _held_out(log, held_out, fitted.equations)
    error = ((measured - predicted) ** 2).mean() ** 0.5
    table = pd.DataFrame(
        {
            "node": [system.node_names()[node] for node in system.output_owners],
            "states": [each.order for each in fitted.equations],
            "error": error,
            "share": error / measured.where(predicted.notna()).std(ddof=0),
            "noise": fitted.noise * log.sizes[:outputs],
        },
        index=roles.outputs,
    )
    uncertainty = _uncertainty(log, fitted.equations, variants)
    values = zip(roles.names, point, log.units, strict=True)
    remarks = [
        *log.notes,
        _owners_remark(system, log),
        _fit_remark(table, int(predicted.notna().any(axis=1).sum()), runs),
        "signals count from the operating point: "
        + ", ".join(f"{name} {value:.7g} {unit}".strip() for name, value, unit in values),
    ]
    if variants:
        remarks.append(
            f"the inputs' step responses have a standard error of about {uncertainty:.1%}, and the "
            f"{counted(len(variants), 'variant')} lie {SPREAD:g} times as far from the model"
        )
    model = assembled(fitted.equations, len(roles.names))
    if model.longest_run < held_out.sum():
        warn(
            f"the model is unstable: a mode grows by {model.radius - 1:.2%} in a step, so it was "
            f"tested on runs of only {model.longest_run:.0f} steps. If the plant is stable without "
            "feedback, the model is wrong: try a lower order"
        )
    if poor := list(table.index[table["share"] > _POOR_FIT]):
        warn(
            f"the model misses {first_few(poor, 6)} by up to {table['share'].max():.0%} on the "
            "held-out rows. A disturbance or a link may be missing, the plant may be nonlinear, or "
            "those outputs may hardly move but for their noise"
        )
    if uncertainty > _POOR_FIT / 2:
        warn(
            f"the log gives the slow response to the inputs only to about {uncertainty:.0%}. To "
            "improve it, hold each input or set point at other levels for longer"
        )
    rest = pd.Series(point, roles.names)
    return LogFit(table, measured, predicted, rest, uncertainty, tuple(remarks))


def _held_out(
    log: Log, rows: np.ndarray, equations: Sequence[Equation]
) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """The outputs as measured and as simulated, and the number of runs that the latter took."""
    signals, outputs = log.signals, len(equations)
    equations = [each.within(len(log.roles.names)) for each in equations]
    states = np.hstack([estimated_states(signals, each) for each in equations])
    model = assembled(equations, len(log.roles.names))
    predicted, runs = simulated(model, signals.values[:, outputs:], states, rows)
    predicted = log.means[:outputs] + log.sizes[:outputs] * predicted
    steps = np.arange(len(rows)) - np.searchsorted(log.experiment, log.experiment)
    kept = rows & log.measured.any(axis=1)
    index = pd.MultiIndex.from_arrays(
        [log.experiment[kept], steps[kept]], names=["experiment", "step"]
    )
    measured = np.where(log.measured, log.values[:, :outputs], np.nan)
    one, other = (pd.DataFrame(y[kept], index, log.roles.outputs) for y in (measured, predicted))
    return one, other, runs


def _uncertainty(
    log: Log, equations: Sequence[Equation], variants: Sequence[Sequence[Equation]]
) -> float:
    """Over a quarter of the log's length."""
    if not variants:
        return np.nan
    models = [assembled(each, len(log.roles.names)) for each in (equations, *variants)]
    steps = int(min(len(log.values) / 4, *(model.longest_run for model in models)))
    own, *others = (step_responses(model, len(log.roles.inputs), steps) for model in models)
    return float(np.sqrt(np.square(np.array(others) - own).mean() / np.square(own).mean()) / SPREAD)


def _owners_remark(system: System, log: Log) -> str:
    owners = np.concatenate([system.output_owners, system.input_owners])
    names = np.array(log.roles.outputs + log.roles.inputs)
    each = [
        f"{name} ({', '.join(names[owners == k])})" for k, name in enumerate(system.node_names())
    ]
    pairs = system.nodes * (system.nodes - 1)
    linked = ", which are all linked" if pairs and system.links.nnz == pairs else ""
    states = counted(system.order, "state")
    return f"the model has {states}, at the nodes {first_few(each, 8)}{linked}"
