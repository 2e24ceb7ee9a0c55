"""The pieces of a report, and the formats in which they are written."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from tabulate import tabulate

from graphlqr.files import write_text
from graphlqr.reporting.statistics import (
    deviation,
    median,
    median_interval,
    number,
    span,
)
from graphlqr.reporting.style import save
from graphlqr.runs.results import to_csv

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"±": r"$\pm$", "÷": r"$\div$", "‖": r"$\|$", "ε": r"$\varepsilon$", "ξ": r"$\xi$"},
}


class Item(NamedTuple):
    name: str
    """The file name, with no suffix."""
    title: str
    caption: str
    content: pd.DataFrame | Figure


def file_name(text: str) -> str:
    return re.sub(r"\W+", "_", text, flags=re.ASCII)[-60:]


def table(lines: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Cells as text, without the columns that are empty throughout."""
    cells = pd.DataFrame([{key: str(value) for key, value in line.items()} for line in lines])
    return cells.loc[:, (cells.fillna("") != "").any()].fillna("")


def cost_cells(costs: pd.Series) -> dict[str, str]:
    return {
        "median": number(median(costs), 4),
        "95% interval": span(*median_interval(costs)),
        "std": number(deviation(costs)),
    }


def write(item: Item, folder: Path) -> None:
    if isinstance(item.content, Figure):
        for suffix in ("png", "pdf"):
            save(item.content, folder / "figures" / f"{item.name}.{suffix}")
            # The first has settled the layout.
            item.content.set_layout_engine("none")
        return
    if item.content.empty:
        return
    for suffix, render in (("csv", to_csv), ("md", to_markdown), ("tex", to_latex)):
        write_text(folder / "tables" / f"{item.name}.{suffix}", render(item.content))


def to_markdown(cells: pd.DataFrame) -> str:
    def plain(text: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&$~]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))

    escaped = cells.map(plain).rename(columns=plain)
    return tabulate(escaped, "keys", "github", showindex=False, disable_numparse=True) + "\n"


def to_latex(cells: pd.DataFrame) -> str:
    """A ``tabular`` that needs the booktabs package."""

    def row(texts: Iterable[str]) -> str:
        escaped = ("".join(_LATEX.get(c, c) for c in " ".join(text.split())) for text in texts)
        return " & ".join(escaped) + r" \\"

    lines = [
        rf"\begin{{tabular}}{{l{'r' * (cells.shape[1] - 1)}}}",
        r"\toprule",
        row(cells.columns),
    ]
    lines += [r"\midrule", *map(row, cells.to_numpy()), r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
