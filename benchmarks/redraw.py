"""Redraw the manual's figures, and its tables of results.

    python benchmarks/redraw.py [gallery] [tables] [leaderboard] [nonlinear] [paper] [kundur]
        [device] [--folder DIR]

The commands are those that the pages show. Their runs stay in the folder, so this resumes. With no
part named it does all, which takes about five CPU hours. Timings come from the other benchmarks.
"""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
from commands import SCRIPTS
from matplotlib.figure import Figure

from graphlqr.reporting.items import to_markdown

HERE = Path(__file__).absolute().parent
DOCS = HERE.parent / "docs"
LEADERBOARD = [
    *("controller", "hops", "cost", "long run", "messages", "parameters", "design time"),
    *("time per step", "certified", "cost under model error"),
]
NONLINEAR = [
    *("controller", "hops", "cost", "break a bound", "by up to"),
    *("linear gain, trained", "design on the linearisation", "region", "fails at"),
]


def follow(page: str, folder: Path, blocks: slice = slice(None)) -> None:
    """Run a page's shell blocks, less what an earlier pass has left behind."""
    for block in re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[blocks]:
        for name in re.findall(r"\bout=(\w+)", block):
            shutil.rmtree(folder / name, ignore_errors=True)
        script = re.sub(r"(?m)^pip .*", "", block).replace("mkdir ", "mkdir -p ")
        path = f"PATH={shlex.quote(str(SCRIPTS))}:$PATH\n"
        subprocess.run(["bash", "-euc", path + script], cwd=folder, check=True)


def keep_figure(source: Path, name: str) -> None:
    shutil.copy(source, DOCS / "figures" / f"{name}.png")


def keep_table(name: str, text: str) -> None:
    """Between ``<!-- begin NAME -->`` and ``<!-- end -->``, on whichever page that is."""
    pattern = re.compile(rf"(<!-- begin {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    (page,) = (page for page in DOCS.rglob("*.md") if pattern.search(page.read_text()))
    page.write_text(
        pattern.sub(lambda old: f"{old[1]}\n{text.strip()}\n\n{old[2]}", page.read_text())
    )


def reported(sweep: Path) -> Path:
    subprocess.run([SCRIPTS / "graphlqr-report", sweep, "--wandb", "disabled"], check=True)
    return sweep / "report"


def cells_of(file: Path) -> pd.DataFrame:
    return pd.read_csv(file, dtype=str, keep_default_na=False)


def gallery(folder: Path) -> None:
    follow("tutorials/first-controller.md", folder, slice(3))
    keep_figure(folder / "door/figure.png", "tutorial")
    follow("tutorials/gallery.md", folder)
    for figure in folder.glob("*/responses/*/figure.png"):
        keep_figure(figure, f"gallery_{figure.parents[2].name}")


def tables(folder: Path) -> None:
    for name in ("plants", "sensors", "unstable", "thresholds"):
        printed = subprocess.check_output(
            [sys.executable, HERE / f"{name}.py"], cwd=folder, text=True
        )
        keep_table(name, printed.replace("*", r"\*"))


def leaderboard(folder: Path) -> None:
    follow("reference/leaderboard.md", folder, slice(1))
    for sweep in ("ideal", "limits", "delays"):
        for file in (reported(folder / sweep) / "tables").glob("leaderboard_*.csv"):
            keep_table(file.stem, to_markdown(cells_of(file).filter(LEADERBOARD)))
    name = "cost_against_communication"
    keep_figure(folder / f"ideal/report/figures/{name}.png", name)


def nonlinear(folder: Path) -> None:
    follow("reference/leaderboard.md", folder, slice(1, 2))
    for file in (reported(folder / "nonlinear") / "tables").glob("leaderboard_*.csv"):
        keep_table(file.stem, to_markdown(cells_of(file).filter(NONLINEAR)))


def paper(folder: Path) -> None:
    follow("explanation/experiments.md", folder)
    keep_experiments(folder / "paper")
    keep_other_reading(folder / "paper")


def keep_other_reading(folder: Path) -> None:
    cells = cells_of(reported(folder / "4b") / "tables/unknown_system.csv")
    columns = ["controller", "ε", "stable (paper's rule)", "paper's stable", "cost change"]
    shown = cells.loc[cells["ε"].isin(["0.01", "0.1"]), [*columns, "paper's change"]]
    keep_table("redrawn", to_markdown(shown))


def keep_experiments(folder: Path) -> None:
    shown = {
        1: ["hyperparameters_gnn", "hyperparameters_gf"],
        2: ["comparison"],
        3: ["open_loop", "state_norm", "cost_against_norm"],
        4: ["unknown_system"],
        5: ["scalability"],
    }
    for number, names in shown.items():
        report = reported(folder / str(number))
        for name in names:
            if (figure := report / f"figures/{name}.png").exists():
                keep_figure(figure, name)
            if (file := report / f"tables/{name}.csv").exists():
                cells = cells_of(file)
                for column, values in (("ε", ["0.01", "0.1"]), ("nodes", ["100"])):
                    cells = cells[cells[column].isin(values)] if column in cells else cells
                keep_table(name, to_markdown(cells))


def kundur(folder: Path) -> None:
    follow("how-to/andes.md", folder, slice(1))
    keep_figure(next(folder.glob("kundur/simulations/*/figure.png")), "kundur")


def device(folder: Path) -> None:
    shutil.copytree(DOCS.parent / "examples", folder / "examples", dirs_exist_ok=True)
    follow("tutorials/device.md", folder)
    log = pd.read_csv(folder / "log.csv")
    figure = Figure(figsize=(8, 5), layout="constrained")
    levels, pumps = figure.subplots(2, sharex=True)
    for side, name in (("L", "left"), ("R", "right")):
        levels.plot(log[f"{side} lower"], label=name)
        pumps.plot(log[f"{side} pump"])
    levels.axhline(20, color="0.3", linestyle="--", label="brim")
    for step, event in {60: "automatic", 300: "NaN", 400: "reboot", 650: "link dead"}.items():
        levels.annotate(event, (step + 5, 18))
        for axes in (levels, pumps):
            axes.axvline(step, color="0.8", zorder=0)
    for axes in (levels, pumps):
        axes.axvspan(650, 750, color="0.93", zorder=0)
    levels.set(ylabel="lower level (cm)")
    levels.legend(loc="lower right", ncols=3)
    pumps.set(xlabel="step of 5 s", ylabel="pump (V)")
    figure.savefig(DOCS / "figures/device.png", dpi=130)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (gallery, tables, leaderboard, nonlinear, paper, kundur, device)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--folder", type=Path, default=Path("outputs/manual"))
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)}")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.parts or parts:
        parts[name](options.folder.absolute())
