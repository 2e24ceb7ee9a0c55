"""The closing text of a run or a sweep."""

import textwrap
from typing import Any

import pandas as pd
from tabulate import tabulate

from graphlqr.config import PlantConfig
from graphlqr.problem import VARIANT, Baseline
from graphlqr.reporting.collection import Collection
from graphlqr.reporting.measure import beside_the_score, cost_sentence, measure_title
from graphlqr.reporting.robustness import margins_sentence
from graphlqr.reporting.statistics import (
    by_condition,
    median,
    number,
    percent,
    quantile,
    scored,
    span,
)
from graphlqr.reporting.true_plant import (
    Rival,
    broken_sentence,
    rival_cells,
    share,
    true_plant_lines,
)
from graphlqr.reporting.true_plant import rivals as linear_rivals
from graphlqr.reporting.variants import listed_plants, peak_lines, variant_lines, worst_sentence
from graphlqr.reporting.verdict import (
    plainly_scored,
    sentence,
    stability_sentence,
    undecided,
    verdict,
)
from graphlqr.runs.results import at_odds
from graphlqr.runs.run import Run
from graphlqr.wording import counted

_ROUTINE_NOTES = (
    "horizon=auto chose",
    "typical sizes were taken from",
    "the optimum is centralised LQG",
)
"""How the notes begin that say what was decided as usual. Only the report shows them."""


def run_summary(run: Run) -> str:
    """The verdict, the table, what is proved, and the notes that qualify them."""
    config, results = run.config, scored(run.results)
    if results.empty:
        return "This shard has no realizations."
    name = config["controller"]["name"]
    plants = listed_plants(results)
    conditions = list(by_condition(results[results["condition"] != VARIANT]))
    lines = []
    verdicts: list[str] = []
    rivals = {} if run.rival is None else dict(by_condition(scored(run.rival.results)))
    shown = pd.concat([results, *rivals.values()])
    for condition, rows in conditions:
        named = len(conditions) > 1 or condition != "nominal"
        test = {"test": condition} if named else {}
        lines.append({"controller": name, **test, **_cells(rows, shown)})
        if condition in rivals:
            lines.append({"controller": "your gain", **test, **_cells(rivals[condition], shown)})
        if rows is conditions[0][1]:
            for other, scores, broken in [*linear_rivals(rows), *_references(rows)]:
                lines.append(
                    {"controller": other, **test, **_spread(scores), "break a bound": broken}
                )
        said = [
            *verdict(rows),
            *true_plant_lines(run, rows),
            *peak_lines(config, rows),
            *_solver_time(rows),
            *_after_a_step(config, rows),
            *(_margins(run, rows) if rows is conditions[0][1] else ()),
        ]
        verdicts += [f"{condition}:", *(f"  {line}" for line in said)] if named else said
    system = config["system"].get("case") or config["system"]["name"]
    title = f"{name} on {system}, {results['nodes'].iloc[0]:,} nodes: {_measure(shown)}"
    verdicts += [*plants["variants_note"].dropna().unique(), *_loose_bound(results)]
    verdicts += [sentence(note) for note in run.notes if not note.startswith(_ROUTINE_NOTES)]
    if run.store.manifest["format"] == 1 and PlantConfig.parse(config["plant"]).noisy:
        verdicts.append("Stability and proofs concern the loop without its noise.")
    wrapped = (textwrap.fill(line, 100, subsequent_indent="    ") for line in verdicts)
    lead, tables = _lead(conditions), [_table(lines), ""]
    if len(plants):
        lead = f"{worst_sentence(plants)} On the nominal plant: {lead}"
        tables += [_table(variant_lines(plants)), ""]
    lead, title = (textwrap.fill(text, 100) for text in (lead, title))
    return "\n".join(["", lead, "", title, "", *tables, *wrapped])


def _lead(conditions: list[tuple[str, pd.DataFrame]]) -> str:
    """The verdict on the first test condition, which is named if there could be doubt."""
    name, rows = conditions[0]
    text = f"{broken_sentence(rows)} {stability_sentence(rows)} {cost_sentence(rows)}".strip()
    if name == "nominal" and len(conditions) == 1:
        return text
    later = (f"{own}: {said} " for own, part in conditions[1:] if (said := broken_sentence(part)))
    return f"{'' if broken_sentence(rows) else next(later, '')}{name}: {text}"


def sweep_summary(sweep: Collection) -> str:
    results, lines = sweep.results, []
    named = set(results["condition"]) != {"nominal"}
    for label, own in results.groupby("label", sort=False):
        for condition, rows in by_condition(own):
            lines.append(
                {
                    "run": label,
                    **({"test": condition} if named else {}),
                    **_cells(rows, results),
                    **rival_cells(rows),
                }
            )
    title = _measure(results)
    scoped = " in its certified_scope" if results["certified_scope"].notna().any() else ""
    legend = (
        f"certified: proved stable from every initial state{scoped}. stable: the state settles."
    )
    apart = [
        f"{label} ({len(at_odds(own))} of {len(own)})"
        for label, own in plainly_scored(results[results["test"] == 0]).groupby("label", sort=False)
        if len(at_odds(own))
    ]
    warning = f"Warning: the long run is over 5% from the horizon's cost for {', '.join(apart)}."
    warnings = ([warning] if apart else []) + _loose_bound(results) + undecided(results)
    for label, own in results.groupby("label", sort=False):
        if len(plants := listed_plants(own)):
            warnings.append(f"{label}: {worst_sentence(plants)}")
    for name, run in sweep.runs.items():
        for note in run.results["design_note"].dropna()[:1]:
            warnings.append(f"Warning: for {sweep.labels[name]}, {note}.")
    wrapped = (textwrap.fill(line, 100, subsequent_indent="    ") for line in warnings)
    breaking = results.loc[results["violation_fraction"] > 0, "label"].unique()
    if len(breaking):
        title = textwrap.fill(f"Bounds are broken by {', '.join(breaking)}.", 100) + f"\n\n{title}"
    return "\n".join(["", title, "", _table(lines), "", legend, *wrapped])


def _margins(run: Run, rows: pd.DataFrame) -> list[str]:
    known = rows[rows["damping_ratio"].notna()]
    if known.empty:
        return []
    system = run.system(int(known["realization"].iloc[0]), int(known["test"].iloc[0]))
    return [margins_sentence(rows, system.period is not None, system.time_unit)]


def _solver_time(rows: pd.DataFrame) -> list[str]:
    slowest = rows["step_seconds"].max()
    return [f"Its slowest step took {1000 * slowest:.3g} ms of CPU time."] if slowest > 0 else []


def _after_a_step(config: dict[str, Any], rows: pd.DataFrame) -> list[str]:
    peak, offset = rows["step_peak"].max(), rows["step_offset"].max()
    if pd.isna(peak):
        return []
    what = "held quantity" if config["plant"].get("integrate") else "state that costs something"
    return [
        f"After the step in the disturbance, the worst {what} is off by up to {peak:.3g} of its "
        f"typical size, and by {offset:.2g} after ten horizons."
    ]


def _loose_bound(rows: pd.DataFrame) -> list[str]:
    excess = (rows["bound"] / rows["optimal_cost"]).max() - 1
    warning = (
        f"Warning: the SDP figure lies up to {excess:.0%} above the centralised optimum, so it is "
        "no lower bound here, and a ratio may be below 1. Use bound=riccati."
    )
    gap = rows["optimum_gap"].max()
    open_gap = (
        f"Warning: the optimum under the limit is known only from below; it may be up to {gap:.2%} "
        "higher, and the ratios that much lower."
    )
    return [text for text, due in ((warning, excess > 0.05), (open_gap, gap > 1e-3)) if due]


def _measure(rows: pd.DataFrame) -> str:
    return f"{measure_title(rows)}, {counted(rows['realization'].nunique(), 'realization')}"


def _references(rows: pd.DataFrame) -> list[Rival]:
    """The scores of the centralised controller and of no control, where they are known."""
    rows = rows[rows["aim"].notna()]
    # Only the SDP bound differs from the centralised controller's cost.
    best = (rows["optimal_cost"] / rows["bound"]).where(rows["baseline"] == Baseline.SDP, 1.0)
    name = "baseline" if (rows["baseline"] == Baseline.CLIPPED).any() else "optimum"
    name = "best found" if (rows["baseline"] == Baseline.LOCAL).any() else name
    found = [
        Rival(name, best, share(rows["optimum_violation_fraction"].mean())),
        Rival(
            "open loop", rows["open_loop_score"], share(rows["open_loop_violation_fraction"].mean())
        ),
    ]
    return [each for each in found if each.scores.notna().any()]


def _spread(costs: pd.Series) -> dict[str, str]:
    quartiles = span(quantile(costs, 0.25), quantile(costs, 0.75)) if len(costs) > 1 else ""
    return {"median": number(median(costs)), "quartiles": quartiles}


def _cells(rows: pd.DataFrame, table: pd.DataFrame) -> dict[str, str]:
    hops, parameters = rows["hops"].max(), median(rows["parameters"])
    failed, reach = (rows["status"] != "ok").sum(), "all" if pd.isna(hops) else str(hops)
    return {
        **_spread(rows["score"]),
        "stable": percent(rows["stable_fraction"].mean()),
        **beside_the_score(rows, table),
        "certified": f"{rows['certified'].sum()} of {len(rows)}",
        "hops": "" if pd.isna(parameters) else reach,
        "parameters": "" if pd.isna(parameters) else f"{parameters:,.0f}",
        "failed": str(failed or ""),
    }


def _table(lines: list[dict[str, str]]) -> str:
    table = pd.DataFrame(lines).fillna("")
    table = table.loc[:, (table != "").any()]
    align = [
        "left" if name in ("run", "controller", "test", "plant", "against") else "right"
        for name in table
    ]
    return tabulate(table, "keys", showindex=False, disable_numparse=True, colalign=align)
