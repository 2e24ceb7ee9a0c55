"""The manual's examples run as written."""

import re
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from builders import quick
from hydra import compose, initialize_config_module

import graphlqr.cli.sweep
from graphlqr.config import Config
from graphlqr.runs.results import COLUMNS, flattened

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(text):
    lines = re.findall(r"^\s*graphlqr-.*", text.replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(line.strip().removeprefix("graphlqr-"), comments=True) for line in lines]


@pytest.mark.renders("all")
def test_the_tutorial(command, monkeypatch):
    page = ROOT / "docs/tutorials/first-controller.md"
    for block in blocks(page, "sh"):
        for words in commands(block):
            command(*words)
        if not commands(block):
            subprocess.run(["bash", "-euc", block], check=True)
    monkeypatch.syspath_prepend(Path.cwd())
    (check,) = blocks(page, "python")
    exec(check, names := {})
    assert names["nodes"][4].name == "attic" and names["heat"][0] > 0
    assert pd.read_csv("design/results.csv")["normalized_cost"][0] < 1.01
    assert pd.read_csv("stress/results.csv")["certified"].tolist() == [True] * 5


@pytest.mark.renders
def test_the_tutorial_on_ones_own_architecture(command, monkeypatch):
    """On small systems and few states, as the page's own sizes take minutes."""
    page, small = ROOT / "docs/tutorials/own-controller.md", ("system.nodes=8", "data.train=20")
    Path("conf/controller").mkdir(parents=True)
    for file, language in (("gated.py", "python"), ("conf/controller/gated.yaml", "yaml")):
        Path(file).write_text(*blocks(page, language))
    monkeypatch.syspath_prepend(Path.cwd())
    sweep, report, proof, export = commands("\n".join(blocks(page, "sh")))
    command(*sweep, *small, "logger=csv", "certificate.enabled=false", "trainer.max_epochs=5")
    command(*report)
    assert "Proved: the state converges" in command(*proof, *small, "logger=csv")
    assert set(pd.read_csv("compared/controller=gated/results.csv")["engine"]) == {"fused"}
    table = pd.read_csv("compared/report/tables/paired.csv")
    assert set(table["minus"]) == {"gnn"} and {"gated", "optim", "mlp", "dmlp", "gf"} < {
        *table["run"]
    }
    Path("gated.py").unlink()
    del sys.modules["gated"]
    assert "matches the controller" in command(*export)
    Path("paper.tex").write_text(*blocks(page, "latex"))
    assert Path(*re.findall(r"input\{(.*)\}", Path("paper.tex").read_text())).exists()
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, timeout=60)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_tutorial_on_a_log(command):
    shutil.copytree(ROOT / "examples", "examples")
    text = "\n".join(blocks(ROOT / "docs/tutorials/from-a-log.md", "sh"))
    printed = ""
    for line in filter(None, text.replace("\\\n", " ").splitlines()):
        if line.startswith("graphlqr-"):
            printed += command(*commands(line)[0])
        else:
            words = [sys.executable if word == "python" else word for word in shlex.split(line)]
            printed += subprocess.run(words, check=True, capture_output=True, text=True).stdout
    from_the_log, known = map(float, re.findall(r"^cost ([\d.]+)$", printed, re.MULTILINE))
    assert from_the_log == pytest.approx(known, rel=0.05)
    assert "Over 9 plants, all are certified" in printed


def test_the_readmes_example(command):
    for words in commands("\n".join(blocks(ROOT / "README.md", "sh"))):
        printed = command(*words)
    assert "Proved: the state converges" in printed and Path("ring/report/index.html").exists()


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(ROOT / "docs/tutorials/notebook.md", "python")), names := {})
    assert names["certificate"].certified and names["both"].rival.results["certified"].all()


def test_the_page_on_lightning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(*blocks(ROOT / "docs/how-to/extend.md", "python"), names := {})
    assert names["controller"].parameter_count() == 144


def test_the_controller_on_the_architecture_page(tmp_path):
    exec(
        *blocks(ROOT / "docs/explanation/architecture.md", "python"),
        names := {"__name__": __name__},
    )
    globals()["Small"] = names["Small"]
    run = quick(tmp_path, controller=names["Small"], network={"delay": 1})
    assert run.results["engine"][0] == "fused" and run.certificate().method
    assert "matches the controller" in graphlqr.export(run, "nodes").note


def test_the_page_on_set_points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(*blocks(ROOT / "docs/how-to/sensors.md", "python"), names := {})
    assert abs(names["colder"].states[-1, ::2]).max() < 0.01
    assert names["warmer"].states[-1, ::2] == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*were no equilibrium")
def test_the_page_on_nonlinear_plants(tmp_path, monkeypatch):
    """With two epochs and few runs, as the page's own take a minute each."""
    monkeypatch.chdir(tmp_path)
    few = {"data": {"train": 64, "validation": 8, "test": 4}, "trainer": {"max_epochs": 2}}
    monkeypatch.setattr(graphlqr, "train", partial(graphlqr.train, logger="csv", **few))
    exec("\n".join(blocks(ROOT / "docs/how-to/nonlinear.md", "python")), {})
    tanks, leaks = map(graphlqr.load_run, ("tanks", "leaks"))
    assert tanks.certificate().method == "sectors" and leaks.steps == 41


def test_the_plugin_example(command):
    shutil.copytree(ROOT / "examples/plugin", ".", dirs_exist_ok=True)
    train, export = commands(Path("my_lab.py").read_text())
    command(*train, "trainer.max_epochs=4")
    row = pd.read_csv("run/results.csv").iloc[0]
    assert row["certified"] and row["normalized_cost"] < row["normalized_open_loop"]
    del sys.modules["my_lab"]
    with pytest.raises(SystemExit, match=r"plugins=\[my_lab\]"):
        command(*export[:-1])
    assert "matches the controller" in command(*export)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_training_commands_compose_and_links_resolve(page):
    for name, *words in commands("\n".join(blocks(page, "sh"))):
        # Of a sweep, the first value of each key.
        first = [w if re.search(r"[\[{]", w) else w.partition(",")[0] for w in words if "=" in w]
        first = [
            re.sub(r"range\(\d+\)", "0", w) for w in first if not re.search(r"(glob|tag)\(", w)
        ]
        if name == "train" and not any(word.startswith("--") for word in words):
            with initialize_config_module("graphlqr.conf", version_base="1.3"):
                assert compose("train", first).controller.name
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / link).exists(), link


def test_every_key_and_column_is_documented():
    keys = {key.rpartition(".")[2] for key in flattened(Config().model_dump())}
    config, results = (
        (ROOT / "docs/reference" / name).read_text() for name in ("config.md", "results.md")
    )
    assert not {key for key in keys if f"{key}`" not in config}
    assert not {column for column in COLUMNS if f"`{column}`" not in results}
