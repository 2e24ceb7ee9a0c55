import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import TINY, benchmark
from hydra import compose, initialize_config_module
from logged import Line
from omegaconf import OmegaConf

import graphlqr
import graphlqr.cli.sweep
from graphlqr.components import choices
from graphlqr.config import Config

GROUPS = ("controller", "penalty", "perturbation", "bound", "data", "trainer", "system")
NEEDS = {
    "penalty=links": ["controller=grnn", "controller.learn_links=true"],
    "system=file": ["system.path=plant.npz"],
    "system=data": ["system.path=log.csv", "system.outputs=[y0,y1]", "system.inputs=[u0,u1]"],
    "system=function": [
        *("system.f._target_=builders.leaky", "system.x_rest=[0,0]", "system.u_rest=[0,0]"),
        "system.graph=[[0,1]]",
    ],
}


def composed(*overrides):
    with initialize_config_module("graphlqr.conf", version_base="1.3"):
        values = OmegaConf.to_container(compose("train", list(overrides)))
    del values["plugins"]
    return Config.parse(values)


def marked(choice):
    marks = [pytest.mark.renders] if choice.startswith("system=") else []
    return pytest.param(choice, marks=[pytest.mark.integration] if "andes" in choice else marks)


@pytest.mark.parametrize("choice", [marked(f"{g}={name}") for g in GROUPS for name in choices(g)])
def test_every_config_runs(command, choice):
    np.savez("plant.npz", **benchmark().matrices()._asdict())
    Line("tanks", nodes=2).log(steps=400).to_csv("log.csv", index=False)
    group, _, name = choice.partition("=")
    sized = group != "system" or name in ("geometric", "diffusion", "district", "platoon")
    tiny = TINY if sized else TINY[1:]
    printed = command(
        "train", choice, *tiny, *NEEDS.get(choice, ()), "figure=true", "hydra.run.dir=run"
    )
    results = pd.read_csv("run/results.csv")
    assert set(results["status"]) == {"ok"} and "open loop" in printed and "roved" in printed
    within_bounds = results[~(results["violation_fraction"] > 0)]
    assert (within_bounds["cost"] >= within_bounds["optimal_cost"] * (1 - 1e-12)).all()
    assert Path("run/figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_and_python_share_their_defaults():
    assert composed() == Config()


@pytest.mark.parametrize("group", ["design", "problem", "experiment"])
def test_every_overlay_composes_and_changes_something(group):
    configs = [composed(f"{group}={name}").model_dump_json() for name in choices(group)]
    assert len(set(configs)) == len(configs)


def test_runs_started_together_get_their_own_folders(command):
    for _ in range(2):
        command("train", "controller=open_loop", *TINY)
    names = [folder.name for folder in Path("outputs").glob("*/*")]
    assert len({name.rpartition("-")[2] for name in names}) == 2


def test_a_sweeps_run_can_be_named_as_it_is_and_exports_undamaged(command):
    command("train", "-m", "controller=gnn,gf", "controller.taps=2,3", *TINY, "hydra.sweep.dir=é's")
    run = "é's/controller=gf,controller.taps=2"
    command("eval", f"run={run}", "evaluation.link_failure=1", "hydra.run.dir=cut off")
    printed = command("export", "run=cut off", "format=nodes")
    assert f"{pd.read_csv(f'{run}/results.csv')['messages'][0]} numbers" in printed


def test_a_diverged_training_is_not_shown_at_its_initial_cost(command):
    printed = command("train", "controller=gf", *TINY, "trainer.learning_rate=1e30")
    assert printed.split("\ngf  ")[1].split()[:2] == ["inf", "0%"] and "diverged" in printed


def test_eval_changes_only_the_keys_given(command):
    command("train", *TINY, "seed=3", "system.a_norm=0.5", "realizations=2", "hydra.run.dir=run")
    command(
        "eval", "run=run", "perturbation=gaussian", "perturbation.epsilon=0.07", "hydra.run.dir=a"
    )
    assert pd.read_csv("a/results.csv")["distance"].tolist() == pytest.approx([0.07] * 2)
    command("eval", "run=run", "system.nodes=13", "data.test=2", "hydra.run.dir=b")
    other = graphlqr.load_run("b")
    assert (other.config["seed"], other.config["data"]["train"]) == (3, 20)
    assert np.linalg.norm(other.system(1).A, 2) == pytest.approx(0.5) and other.system().nodes == 13
    np.savez("other.npz", **benchmark(nodes=9).matrices()._asdict())
    command("eval", "run=run", "system=file", "system.path=other.npz", "hydra.run.dir=c")
    assert pd.read_csv("c/results.csv")["nodes"].tolist() == [9, 9]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("train realizations=0", "realizations=0"),
        ("train controller.taps=0", "controller.taps=0"),
        ("train +controller.tap=2", "did you mean controller.taps"),
        ("train controller.nonlinearity=cube", "controller.nonlinearity"),
        ("train trainer.learning_rate=fast", "trainer.learning_rate"),
        ("train trainer.accelerator=abacus", "abacus"),
        ("train system.nodes=3", "neighbours"),
        ("train system.nodes=100000", "system=diffusion"),
        ("train system=file system.path=missing.npz", "missing.npz"),
        ("train controller=mlp penalty=size", "graph filters"),
        ("train controller=optim trainer.family=2", "trainer.family"),
        ("train controller=mlp evaluation.nodes=[60]", "cannot run on 60"),
        ("train controller=mlp trainer.engine=fused", "cannot run this job"),
        ("train system=platoon evaluation.nodes=[9]", "draws further systems"),
        ("train controler=gnn", "no such key"),
        ("train controller=gcn", "Available options.* gnn"),
        ("train seed=1,2", "multirun"),
        ("train seed=[", "override_grammar"),
        ("train -m experiment=comparison,open_loop", "one at a time"),
        ("train -m seed=interval(0,1)", "list the values"),
        ("train -m controller=gnn,gf design=mlp,gf", "Sweep over design alone"),
        ("train horizon=100000000", "horizon=100000000 is past the limit"),
        ("train controller.taps=100000", "controller.taps=100000 is past"),
        ("train realizations=1000000000", "realizations=1000000000 is past"),
        ("train controller.features=10000000", "controller.features=10000000 is past"),
        (
            "train controller=mlp controller.features=1000000 system.nodes=400",
            "GB. Lower controller.features",
        ),
        ("train data.train=10000000000", "GB. Lower data.train"),
        (
            "train system=diffusion system.nodes=200000 controller=sparse_gain controller.hops=200",
            "Lower controller.hops=200",
        ),
        ("train +trainer.callbacks.x._target_=os.system", "is a Callback"),
        ("train perturbation=gaussian evaluation.nodes=[60,3]", "neighbours"),
        ("eval", "run=DIR"),
        ("eval run=nowhere", "not a run folder"),
        ("export format=onnx", "run=DIR"),
        ("report nowhere", "no folder"),
    ],
)
def test_a_mistake_gets_one_short_message(command, words, cause):
    with pytest.raises(SystemExit, match=cause) as stop:
        command(*words.split())
    assert stop.value.code.startswith("error: ") and len(stop.value.code) < 400
    assert not list(Path().rglob("results.csv"))


@pytest.mark.parametrize(("word", "code"), [("--help", 0), ("controler=gnn", 1)])
def test_help_and_typos_are_answered_without_loading_torch(tmp_path, word, code):
    program = "from graphlqr.cli.train import main; main()"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", program, word],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == code and "| hydra" in " ".join(done.stderr.split())
    assert "torch" not in done.stderr and "Traceback" not in done.stderr
