import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from builders import TINY, quick
from wandb_records import logged, read_back

import graphlqr
from graphlqr.reporting.collection import collect
from graphlqr.reporting.dashboard import workspace_layout
from graphlqr.reporting.items import Item, to_latex, to_latex_float, to_markdown
from graphlqr.reporting.overview import _training
from graphlqr.reporting.statistics import median, median_interval, percent, quantile

SMALL = (*TINY, "realizations=3", "hydra.sweep.dir=sweep")
QUIET = ("logger=csv", "figure=false")
EXPERIMENTS = {
    "hyperparameters": (
        ["controller.features=16", "controller.taps=4"],
        "hyperparameters_gnn",
        "1.1052",
    ),
    "mlp_hyperparameters": (
        ["controller.features=2", "controller=dmlp"],
        "hyperparameters_dmlp",
        "rate",
    ),
    "comparison": ([], "comparison", "80,000"),
    "open_loop": (["system.a_norm=0.995,1.01"], "open_loop", "1.5961"),
    "unknown_system": (
        ["design=gnn_size,dmlp", "perturbation.epsilon=[0.01,0.1]"],
        "unknown_system",
        "90%",
    ),
    "scalability": (["design=gnn,dmlp", "evaluation.nodes=[8,11]"], "scalability", "matched"),
    "leaderboard": (
        ["problem=benchmark,platoon", "design=gf,model_aware_1"],
        "leaderboard_platoon",
        "messages",
    ),
}


@pytest.mark.renders
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_runs_and_gets_its_tables(command, name):
    smaller, table, expected = EXPERIMENTS[name]
    command("train", "-m", f"experiment={name}", *smaller, *SMALL)
    command("report", "sweep")
    page, out = Path("sweep/report/index.html").read_text(), Path("sweep/report")
    assert expected in page and "http" not in page.replace("data:image", "").split("base64")[0]
    assert all((out / f"tables/{table}.{suffix}").exists() for suffix in ("csv", "md", "tex"))
    assert page.count("<img") == len(list(out.glob("figures/*.pdf"))) > 0
    if name == "hyperparameters":
        rows = pd.read_csv(out / "tables/all_rows.csv").query("controller == 'gnn'")
        by_run = rows.pivot(index="realization", columns="run", values="validation_cost")
        best = by_run.div(by_run.min(axis=1), axis=0).median().idxmin()
        assert best.endswith(f"={pd.read_csv(out / f'tables/{table}.csv')['rate'][0]}")


def test_an_experiment_keeps_apart_whatever_else_varies(command):
    others = ("system.a_norm=0.5", "controller=truncated_lqr", "controller.hops=0,3")
    command("train", "-m", "experiment=open_loop", *others, *SMALL)
    command("report", "sweep")
    lines = pd.read_csv("sweep/report/tables/open_loop.csv")["controller"]
    assert set(lines) == {"open loop", "truncated_lqr hops=0", "truncated_lqr hops=3"}


def test_a_partial_ad_hoc_sweep_gets_paired_differences(command):
    command("train", "-m", "controller=open_loop,optim,gf", *SMALL)
    Path("sweep/controller=gf/realizations/2.npz").unlink()
    command("report", "sweep")
    assert "2 of 3 realizations are done" in Path("sweep/report/index.html").read_text()
    paired = pd.read_csv("sweep/report/tables/paired.csv", index_col="run")
    free = pd.read_csv("sweep/controller=open_loop/results.csv")["normalized_cost"]
    assert paired["pairs"].to_dict() == {"gf": 2, "open_loop": 3}
    assert paired["median difference"]["open_loop"] == pytest.approx(free.median() - 1, abs=1e-4)


@pytest.mark.renders("all")
def test_a_users_text_stays_text(tmp_path):
    name = r"=1+1 <script>$\x$|_&"
    target = "graphlqr.controllers.open_loop.OpenLoop"
    run = quick(tmp_path, controller={"name": name, "_target_": target})
    page = graphlqr.report(run.path)
    assert "<script>" not in page.read_text() and "&lt;script&gt;" in page.read_text()
    assert pd.read_csv(run.path / "results.csv")["controller"][0] == "'" + name
    assert pd.read_csv(page.parent / "tables/summary.csv")["run"][0] == "'" + name
    cells = pd.DataFrame({"a": [r"$\x$|_&<"]})
    assert r"\$\textbackslash{}x\$$|$\_\&$<$" in to_latex(cells)
    assert r"\$\\x\$\|\_\&\<" in to_markdown(cells)


def test_statistics_keep_diverged_runs_and_agree_with_scipy():
    assert median([1, np.inf, np.inf]) == np.inf and median([1, 2, np.inf]) == 2
    assert percent(0.99999) == "99.9%"
    values = np.random.default_rng(0).standard_normal(100)
    assert quantile(values, 0.3) == pytest.approx(np.quantile(values, 0.3))
    theirs = scipy.stats.bootstrap([values], np.median, method="percentile", rng=1)
    assert median_interval(values) == pytest.approx(tuple(theirs.confidence_interval), abs=0.04)


def test_a_baseline_is_what_the_others_are_set_against(command):
    command("train", "-m", "controller=optim,gf,gnn", *SMALL)
    command("report", "sweep", "--baseline", "gf")
    paired = pd.read_csv("sweep/report/tables/paired.csv", index_col="run")
    gnn, gf = (
        pd.read_csv(f"sweep/controller={name}/results.csv")["score"] for name in ("gnn", "gf")
    )
    assert set(paired["minus"]) == {"gf"} and set(paired.index) == {"optim", "gnn", "open loop"}
    assert paired["median difference"]["gnn"] == pytest.approx((gnn - gf).median(), abs=1e-4)
    with pytest.raises(SystemExit, match=r"no run is called 'mine'; choose from.*gnn"):
        command("report", "sweep", "--baseline", "mine")

    # Each curve is divided by the same yardstick, so the better controller ends lower.
    lines = {
        line.get_label(): line.get_ydata()
        for line in _training(collect(Path("sweep"))).axes[0].lines
    }
    costs = np.array(
        [pd.read_csv(f"sweep/controller={name}/results.csv")["validation_cost"] for name in lines]
    )
    ends = [values[-1] for values in lines.values()]
    assert ends == pytest.approx(np.median(costs / costs.min(axis=0), axis=1))


def test_latex_sets_numbers_as_mathematics_and_compiles(tmp_path):
    cells = pd.DataFrame(
        {
            "run": ["gnn lr=1e-05", "café ‖A‖ ≤ 5 °C × η"],
            "gap": ["-0.012 to -3e-09", "inf"],
            "share": ["12.5%", "(-1,200)"],
        }
    )
    text = to_latex(cells)
    assert r"{lrl}" in text and r"gnn lr=1e-05 & $-0.012$ to $-3 \times 10^{-9}$ & 12.5\%" in text
    assert r"$\times$ eta & $\infty$ & ($-1{,}200$)" in text
    if not shutil.which("pdflatex"):
        return
    wide = pd.concat([cells.add_suffix(str(copy)) for copy in range(4)], axis=1)
    body = to_latex_float(Item("wide_one", "A & B", "50% of ξ_1", wide))
    start = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + body + r"\end{document}", encoding="utf-8")
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path)
    assert b"Overfull" not in log


def test_redrawn_eigenvalues_keep_the_graph_and_the_norms(tmp_path):
    run = quick(tmp_path, perturbation={"name": "redrawn", "epsilon": [0.0, 0.05]})
    old, new, noisy = (run.system(0, test) for test in range(3))
    for name in "AB":
        before, after = getattr(old, name), getattr(new, name)
        assert np.linalg.norm(after, 2) == pytest.approx(np.linalg.norm(before, 2))
        assert (
            np.abs(after @ old.S - old.S @ after).max()
            < 1e-12
            < np.abs(after - before).max() - 0.05
        )
        assert np.linalg.norm(getattr(noisy, name) - after, 2) == pytest.approx(0.05)
    assert list(run.results["condition"]) == ["nominal", "redrawn", "redrawn"]
    with pytest.raises(graphlqr.GraphlqrError, match="perturbation=redrawn needs a scalar system"):
        quick(tmp_path / "platoon", system="platoon", perturbation="redrawn")


def named_keys(panel):
    """Every logged key that a workspace panel refers to."""
    found = [
        getattr(panel, name, None) for name in ("x", "y", "metrics", "table_name", "media_keys")
    ]
    keys = [key for each in found if each for key in (each if isinstance(each, list) else [each])]
    assert keys, f"{panel} names no key that this test knows of"
    return {getattr(key, "name", key) for key in keys}


def test_wandb_gets_one_run_per_job_and_every_key_that_the_workspace_names(command):
    command("train", "-m", "controller.taps=2,3", *(word for word in SMALL if word not in QUIET))
    command("report", "sweep")
    keys, groups = set(), set()
    for name in ("controller.taps=2", "controller.taps=3", "report"):
        records = read_back(f"sweep/{name}")
        (run,) = logged(records, "run")
        history = {k: v for step in logged(records, "history") for k, v in step["item"].items()}
        keys |= {key.partition(".")[0] for key in history}
        groups.add(run["run_group"])
        assert run["display_name"] == name
        if name != "report":
            results = pd.read_csv(f"sweep/{name}/results.csv")
            assert run["config"]["update"]["controller"]["taps"] == int(name[-1])
            assert history["test/normalized_cost"] == pytest.approx(
                results["normalized_cost"].median()
            )
            assert history["validation/cost"] == pytest.approx(results["validation_cost"].median())
            assert any(key.startswith("figures/run") for key in history)
            (table,) = Path(f"sweep/{name}").glob("wandb/offline*/files/media/table/*.json")
            assert len(json.loads(table.read_text())["data"]) == 3
            (model,) = (a for a in logged(records, "artifact") if a["type"] == "model")
            assert "realizations/2.npz" in {file["path"] for file in model["manifest"]["contents"]}
    assert len(groups) == 1
    for section in workspace_layout("entity", "project").sections:
        assert set().union(*map(named_keys, section.panels)) <= keys
