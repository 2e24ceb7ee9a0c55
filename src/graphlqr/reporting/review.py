"""What a reviewer asks first: the plant in a few lines, the verdict, and the margins."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from graphlqr.imports import load
from graphlqr.numerics.linalg import dense
from graphlqr.numerics.margins import loop_margins
from graphlqr.numerics.spectrum import radius_of
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item, table
from graphlqr.reporting.measure import cost_sentence
from graphlqr.reporting.robustness import margin_cells
from graphlqr.reporting.statistics import median
from graphlqr.reporting.true_plant import broken_sentence, true_plant_lines
from graphlqr.reporting.verdict import sentence, verdict
from graphlqr.runs.run import Run
from graphlqr.systems.signals import described, signals_of
from graphlqr.systems.system import System
from graphlqr.thresholds import DENSE_COPY_LIMIT
from graphlqr.wording import first_few

_OPEN_LOOPS = 300
"""The most plants whose own damping is worked out for one table."""


def plant_lines(run: Run) -> list[str]:
    """Of the first realization's first test."""
    system, config = run.system(run.realizations[0]), run.config["system"]
    name = config.get("case") or config.get("path") or config["name"]
    lines = [f"{name}: {described(system)}; {system.links.nnz:,} one-way links."]
    for kind in ("state", "input", "measurement")[: 2 + (system.C is not None)]:
        if system.order <= 10_000 and (system.state_names or system.state_units):
            signals = signals_of(system, kind)  # type: ignore[arg-type]
            named = list(dict.fromkeys(s._replace(label=s.quantity).title for s in signals))
            lines.append(f"{kind.title()}s: {first_few(named, 8).replace('...', 'and more')}.")
    if system.bounds is not None:
        low, high = map(_range, system.bounds + system.rest.u)
        inputs = "About their operating point, inputs" if system.equations is None else "Inputs"
        lines.append(f"{inputs} go from {low} up to {high}.")
    if system.rate_limit is not None:
        lines.append(f"In a step, inputs change by at most {_range(system.rate_limit)}.")
    if (late := system.link_delays) is not None:
        where = f"{late.nnz:,} of {system.links.nnz:,} links"
        lines.append(f"On {where}, messages are late by {_range(late.data)}, in steps.")
    if system.actuator_delay is not None:
        lines.append(f"Commands are late by {_range(system.actuator_delay)}, in steps.")
    if system.order <= DENSE_COPY_LIMIT and not math.isnan(
        radius := radius_of(dense(system.A)).value
    ):
        state = "stable" if radius < 1 - 2e-6 else "unstable" if radius > 1 + 2e-6 else "marginal"
        state += " at the operating point" * (system.equations is not None)
        lines.append(f"With no control it is {state}: the spectral radius is {radius:.6g}.")
    return lines


def _range(values: Any) -> str:
    low, high = f"{np.min(values):.4g}", f"{np.max(values):.4g}"
    return low if low == high else f"between {low} and {high}"


def verdict_lines(run: Run, rows: pd.DataFrame) -> list[str]:
    """How well it does, what is proved, and what was decided for the user."""
    cost, free = cost_sentence(rows), median(rows["open_loop_score"])
    if math.isfinite(median(rows["score"])) and free > 0:
        idle = f"costs {free:.3g} times that" if math.isfinite(free) else "does not settle"
        cost += f" With no control the plant {idle}."
    lines = [
        broken_sentence(rows),
        cost,
        *verdict(rows),
        *true_plant_lines(run, rows),
        *map(sentence, run.notes),
    ]
    return [line for line in lines if line]


def margins_item(sweep: Collection) -> Iterator[Item]:
    rows = sweep.results[(sweep.results["test"] == 0) & sweep.results["damping_ratio"].notna()]
    if rows.empty:
        return
    tests = sweep.results[sweep.results["test"] == 0].groupby("label").size()
    worst_disk_cells = load("graphlqr.reporting.disk_margins").worst_disk_cells
    lines = []
    for label, own in rows.groupby("label", sort=False):
        known = f"{len(own)} of {tests[label]}"
        disk = worst_disk_cells(sweep.runs[own["run"].iloc[0]], own, tests[label], len(tests))
        lines.append({"run": label, **margin_cells(own), "known for": known, **disk})
    plants = rows.groupby("run", sort=False)["system"].agg(frozenset).drop_duplicates()
    if sum(map(len, plants)) > _OPEN_LOOPS:
        plants = plants[:0]
    for name in plants.index:
        own, run = rows[rows["run"] == name].drop_duplicates("system"), sweep.runs[name]
        idle = margin_cells(pd.DataFrame(_uncontrolled(run.system(i)) for i in own["realization"]))
        label = "open loop" + (f", as {own['label'].iloc[0]}" if len(plants) > 1 else "")
        lines.append({"run": label, **dict(list(idle.items())[:2])})
    caption = (
        "Near the origin; the worst over inputs and realizations, rounded the safe way. Gain "
        "factor, phase and delay are for one input at a time. The disk margin is for all inputs at "
        "once, each changed in its own way: by that gain factor, or else by that phase. It is "
        "worked out for the first realizations only, where there are many or they are large. "
        "Times are in the unit of the period, or in steps if there is none. All are computed, not "
        "proved."
    )
    yield Item("margins", "Margins", caption, table(lines))


def _uncontrolled(system: System) -> dict[str, float]:
    A, B = dense(system.A), dense(system.B)
    return loop_margins(A, B[:, :0], B.T[:0], system.period or 1.0)._asdict()
