"""The part of a report that any run or sweep gets."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from graphlqr.errors import GraphlqrError
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item, cost_cells, table
from graphlqr.reporting.measure import beside_the_score, measure_title, measures
from graphlqr.reporting.run_figure import run_figure
from graphlqr.reporting.statistics import (
    FEWEST,
    by_condition,
    median,
    median_interval,
    number,
    percent,
    quantile,
    span,
    uncontrolled,
)
from graphlqr.reporting.style import COLOURS, log_scale
from graphlqr.reporting.true_plant import rival_cells, share
from graphlqr.reporting.weights import NOT_COMPARABLE
from graphlqr.training.curves import stacked_histories

_DASHES = ("-", "--", ":")


def overview(sweep: Collection) -> Iterator[Item]:
    caption = (
        f"The median is of the {measure_title(sweep.results)}. "
        f"From {FEWEST} realizations on, it has a bootstrap interval. "
        "A diverged or unsolved one counts as an infinite cost. "
        "Horizon and long run are the cost of Q and R over those, against the optimum's. "
        "Certified means proved globally stable, within the scope that the verdicts name."
    )
    if sweep.weight_groups:
        caption = f"{NOT_COMPARABLE} {caption}"
    yield Item("summary", "Costs", caption, table(_summary(sweep)))
    differences = table(_paired(sweep) if len(sweep.runs) > 1 or sweep.baseline else ())
    if sweep.baseline and not len(differences):
        raise GraphlqrError(
            f"no other run met the systems and test states that {sweep.baseline} met"
        )
    if len(differences):
        other = sweep.baseline or "the best run"
        if sweep.weight_groups and not sweep.baseline:
            other = "the lowest of those with its own weights"
        caption = (
            f"Each run minus {other}, on the same systems and test states, realization by "
            "realization. "
        ) + (
            "An interval that excludes 0 is a difference beyond chance."
            if "95% interval" in differences
            else f"Under {FEWEST} pairs give no interval, and a difference may be chance."
        )
        yield Item("paired", "Paired differences", caption, differences)
    if len(sweep.runs) > 1 and not sweep.weight_groups:
        caption = "Each run's first test condition: the median, and the quartiles as a bar."
        yield Item("costs", "", caption, _costs(sweep))


def background(sweep: Collection) -> Iterator[Item]:
    if len(sweep.runs) == 1:
        (run,) = sweep.runs.values()
        yield Item("run", "The graph and the state norm", "", run_figure(run, with_response=False))
    if len(sweep.runs) <= len(COLOURS) * len(_DASHES) and (figure := _training(sweep)):
        caption = (
            "Validation cost over the lowest that any of these runs reached on the same validation "
            "states: the median over realizations, with the quartiles shaded."
        )
        yield Item("training", "Training", caption, figure)


def _summary(sweep: Collection) -> Iterator[dict[str, str]]:
    named = set(sweep.results["condition"]) != {"nominal"}
    for label, own in sweep.results.groupby("label", sort=False):
        for condition, rows in by_condition(own):
            costs, status = rows["score"], rows["status"]
            yield {
                "run": label,
                "test": condition if named else "",
                "n": str(len(rows)),
                **cost_cells(costs),
                "quartiles": span(quantile(costs, 0.25), quantile(costs, 0.75)) * (len(rows) > 1),
                **beside_the_score(rows, sweep.results),
                **rival_cells(rows),
                "stable": percent(rows["stable_fraction"].mean()),
                "certified": str(rows["certified"].sum()),
                "diverged": str((status == "diverged").sum()),
                "failed": str(
                    (~status.isin(["ok", "diverged"])).sum() + sweep.lost(own["run"].iloc[0])
                ),
                "cause": sweep.failed.get(own["run"].iloc[0], ""),
            }
    for label, peers in _alike(sweep):
        idle = uncontrolled(peers).dropna(subset="score")
        for condition, rows in by_condition(idle) if label else ():
            cells = {"test": condition * named, "n": str(len(rows))}
            cells["break a bound"] = share(rows["open_loop_violation_fraction"].mean())
            yield {"run": label, **cells, **cost_cells(rows["score"])}
    for name, cause in sweep.failed.items():
        if name not in sweep.runs:
            yield {"run": name, "n": "0", "failed": "all", "cause": cause}


def paired_difference(first: pd.DataFrame, second: pd.DataFrame, column: str) -> dict[str, str]:
    """``first − second`` over the tests in which both met the same system."""
    both = first.merge(second, on=["realization", "draw", "system"])
    with np.errstate(invalid="ignore"):
        gaps = (both[f"{column}_x"] - both[f"{column}_y"]).dropna()
    # The optimum that both are divided by is good to no more than this.
    gaps = gaps.mask(gaps.abs() < 1e-9, 0.0)
    return {
        "pairs": str(len(gaps)),
        "median difference": number(median(gaps), 4),
        "95% interval": span(*median_interval(gaps), 4),
        "lower in": percent((gaps < 0).mean()),
    }


def _alike(sweep: Collection) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of runs that met the same problem, each group with a label for its open loop."""

    def setting(name: str) -> str:
        config = sweep.runs[name].config
        shared = [config[key] for key in ("seed", "horizon", "plant")]
        shared.append(config.get("network", {}).get("actuator_delay", 0))
        shared += [config.get("cost"), config.get("constraints")]
        shared.append(measures(sweep.runs[name].results))
        first = sweep.runs[name].results.iloc[0]
        system = [config["system"], first["system"] if config["system"]["name"] == "given" else ""]
        return json.dumps([*shared, config["data"]["test"], config["bound"]["name"], system])

    settings = sweep.results["run"].map({name: setting(name) for name in sweep.runs})
    groups = [peers for _, peers in sweep.results.groupby(settings, sort=False)]
    for peers in groups:
        if not (peers["controller"] == "open_loop").any():
            yield "open loop" + (f", as {peers['label'].iloc[0]}" if len(groups) > 1 else ""), peers
        else:
            yield "", peers


def _paired(sweep: Collection) -> Iterator[dict[str, str]]:
    named = set(sweep.results["condition"]) != {"nominal"}
    for idle, peers in _alike(sweep):
        if sweep.weight_groups and not sweep.baseline and peers["run"].nunique() == 1:
            # A list of each run's lead over its open loop would read as a ranking.
            continue
        if idle:
            peers = pd.concat([peers, uncontrolled(peers).assign(label=idle)])
        for condition, rows in by_condition(peers):
            runs = dict(list(rows.groupby("label", sort=False)))
            scores = pd.Series({k: median(v["score"]) for k, v in runs.items()}).dropna()
            ranked = list(scores.sort_values(kind="stable").index)
            for other in _baselines(sweep, ranked, idle):
                for label in (label for label in ranked if label != other):
                    cells = paired_difference(runs[label], runs[other], "score")
                    if cells["pairs"] != "0":
                        broken = (
                            share(runs[label]["violation_fraction"].mean()) if label != idle else ""
                        )
                        named_cells = {"run": label, "minus": other, "test": condition * named}
                        yield {**named_cells, **cells, "break a bound": broken}


def _baselines(sweep: Collection, ranked: list[str], idle: str) -> list[str]:
    """Of runs that met the same problem, best first: those that the others are set against."""
    if sweep.baseline is None:
        return ranked[:1]
    wanted = sweep.labels_named(sweep.baseline)
    return [label for label in ranked if label in wanted or (label == idle and not wanted)]


def _costs(sweep: Collection) -> Figure:
    first = sweep.results[sweep.results["test"] == 0].groupby("label", sort=False)["score"]
    figure = Figure(figsize=(7, 0.8 + 0.22 * len(first)))
    axes, middles = figure.subplots(), []
    for place, (_, costs) in enumerate(first):
        low, middle, high = (quantile(costs, part) for part in (0.25, 0.5, 0.75))
        axes.plot([low, high], [place, place], color=COLOURS[0], linewidth=3, alpha=0.4)
        axes.plot(middle, place, "o", color=COLOURS[0])
        middles.append(middle)
    if any(3 < middle < np.inf for middle in middles):
        log_scale(axes.xaxis)
    axes.set_yticks(range(len(first)), [label for label, _ in first])
    axes.set(xlabel=measure_title(sweep.results), ylim=(len(first) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    return figure


def _training(sweep: Collection) -> Figure | None:
    """Runs share a yardstick where they share a realization's system, states and cost."""
    curves: dict[str, dict[str, np.ndarray]] = {}
    lowest: dict[str, float] = {}
    for name, run in sweep.runs.items():
        shared = [
            run.config.get(key) for key in ("seed", "horizon", "window", "plant", "network", "cost")
        ]
        shared += [run.config["trainer"].get(key) for key in ("long_run", "family", "family_nodes")]
        for index in run.realizations:
            if (history := run.store.arrays(index, "training/").get("history")) is not None:
                case = [index, run.store.facts(index)["home"], run.config["data"]["validation"]]
                key = json.dumps([*shared, *case])
                history = np.nan_to_num(history, nan=1e30, posinf=1e30).clip(max=1e30)
                curves.setdefault(name, {})[key] = history
                lowest[key] = min(lowest.get(key, np.inf), max(1e-30, history[:, 2].min()))
    if not curves:
        return None
    figure, ends = Figure(figsize=(7, 3.2)), []
    axes = figure.subplots()
    for place, (name, own) in enumerate(curves.items()):
        histories = stacked_histories(list(own.values()))
        relative = histories[..., 2] / np.array([lowest[key] for key in own])[:, None]
        low, middle, high = np.quantile(relative, [0.25, 0.5, 0.75], axis=0)
        updates, (dash, colour) = histories[0, :, 0], divmod(place, len(COLOURS))
        axes.plot(updates, middle, _DASHES[dash], color=COLOURS[colour], label=sweep.labels[name])
        axes.fill_between(updates, low, high, color=COLOURS[colour], alpha=0.12, linewidth=0)
        ends.append(middle.min())
    top = max([1.3, *(2 * end - 1 for end in ends if end < 5)])
    axes.set(xlabel="update", ylabel="validation cost ÷ the lowest", ylim=(0.99, top))
    figure.legend(loc="outside right upper")
    return figure
