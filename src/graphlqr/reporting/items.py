"""The pieces of a report, and the formats in which they are written."""

import re
import unicodedata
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
    **{"×": r"$\times$", "≤": r"$\le$", "≥": r"$\ge$", "−": "$-$", "∞": r"$\infty$"},
    **{"°": r"$^\circ$", "µ": r"$\mu$", "μ": r"$\mu$", "Ω": r"$\Omega$", "·": r"$\cdot$"},
    **{"²": "$^2$", "³": "$^3$", "λ": r"$\lambda$", "ω": r"$\omega$", '"': "''"},
}
_NUMBER = re.compile(r"(?<![\w.=-])(-?)(inf|\d[\d,]*\.?\d*)(?:e([+-]\d+))?(?![\w.])")
_LATEX_WIDTH = 75
"""About how many characters fit across a page."""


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
    write_text(folder / "tables" / f"{item.name}.float.tex", to_latex_float(item))


def to_markdown(cells: pd.DataFrame) -> str:
    def plain(text: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&$~]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))

    escaped = cells.map(plain).rename(columns=plain)
    return tabulate(escaped, "keys", "github", showindex=False, disable_numparse=True) + "\n"


def _latex_text(text: str) -> str:
    """Letters with accents are left to LaTeX. Any other symbol that it may lack is spelt out."""

    def safe(character: str) -> str:
        if character in _LATEX or ord(character) < 0x180:
            return _LATEX.get(character, character)
        return unicodedata.name(character, "?").split()[-1].lower()

    return "".join(map(safe, text))


def _latex_cell(text: str) -> str:
    """Minus signs, powers of ten and infinity are set as mathematics."""
    text, parts, done = " ".join(text.split()), [], 0
    for match in _NUMBER.finditer(text):
        sign, digits, exponent = match.groups()
        if sign or exponent or digits == "inf":
            digits = r"\infty" if digits == "inf" else digits.replace(",", "{,}")
            power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
            parts += [_latex_text(text[done : match.start()]), f"${sign}{digits}{power}$"]
            done = match.end()
    return "".join([*parts, _latex_text(text[done:])])


def to_latex(cells: pd.DataFrame) -> str:
    """A ``tabular`` that needs the booktabs package. Numbers are flush right, and words left."""

    def row(texts: Iterable[str]) -> str:
        return " & ".join(map(_latex_cell, texts)) + r" \\"

    sides = (
        "r" if all(_NUMBER.match(text) or not text for text in cells[name]) else "l"
        for name in cells
    )
    lines = [rf"\begin{{tabular}}{{{''.join(sides)}}}", r"\toprule", row(cells.columns)]
    lines += [r"\midrule", *map(row, cells.to_numpy()), r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def to_latex_float(item: Item) -> str:
    """A whole ``table``, with its caption and label. A wide one is scaled, which needs graphicx."""
    cells = item.content
    assert isinstance(cells, pd.DataFrame)
    body = to_latex(cells).rstrip()
    if sum(3 + max(map(len, [name, *cells[name]])) for name in cells) > _LATEX_WIDTH:
        body = "\\resizebox{\\linewidth}{!}{%\n" + body + "}"
    words = f"{item.title}. {item.caption}" if item.title else item.caption
    caption = _latex_text(" ".join(words.split()))
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}"]
    return "\n".join([*lines, rf"\label{{tab:{item.name}}}", body, r"\end{table}", ""])
