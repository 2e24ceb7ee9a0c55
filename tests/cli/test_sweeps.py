"""Sweeps in real processes, interrupted and spread."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import pandas as pd
import pytest
from builders import TINY

TRAIN = str(Path(sysconfig.get_path("scripts")) / "graphlqr-train")
SWEEP = ("-m", "controller=gf,gnn", *TINY, "realizations=6", "trainer.stack=1", "threads=1")


def start(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([*map(str, words)], start_new_session=True, **pipes, **options)


def results(folder):
    return {file.parent.name: file.read_bytes() for file in Path(folder).glob("*/results.csv")}


def finished(folder):
    return {file: file.stat().st_mtime_ns for file in Path(folder).glob("*/realizations/*.npz")}


@pytest.fixture
def undisturbed(command, tmp_path_factory):
    """The sweep in the folder ``whole``. It is run once, and later tests get a copy."""
    kept = tmp_path_factory.getbasetemp() / "undisturbed"
    if kept.exists():
        shutil.copytree(kept, "whole")
    else:
        command("train", *SWEEP, "hydra.sweep.dir=whole")
        shutil.copytree("whole", kept)
    assert len(results("whole")) == 2
    return results("whole")


def test_kill_interrupt_and_a_full_disk_lose_nothing(command, undisturbed):
    words = (*SWEEP, "hydra.sweep.dir=sweep")
    kept = {}
    for stop in (signal.SIGKILL, signal.SIGINT):
        # A test runner started in the background would pass on that Ctrl-C is ignored.
        process = start(
            TRAIN, *words, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        while len(finished("sweep")) < len(kept) + 2:
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.005)
        os.killpg(process.pid, stop)
        printed = process.communicate()[0]
        assert process.returncode != 0 and "Traceback" not in printed
        assert kept.items() < finished("sweep").items() and len(finished("sweep")) < 12
        kept = finished("sweep")

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    process = start(TRAIN, *words, preexec_fn=small_disk)
    printed = process.communicate()[0]
    assert process.returncode == 1 and "File too large" in printed and "Traceback" not in printed

    command("train", *words)
    assert results("sweep") == undisturbed and kept.items() < finished("sweep").items()
    assert not list(Path("sweep").rglob("failure*"))


def test_a_failed_job_is_listed_and_the_others_finish(command, capsys):
    with pytest.raises(SystemExit, match=r"1 of .*\n.*controller=mlp: the size and Lipschitz"):
        command("train", "-m", "controller=mlp,gnn", "penalty=size", *TINY, "hydra.sweep.dir=s")
    log = capsys.readouterr().err
    assert log.index("FAILED  controller=mlp") < log.index("done    controller=gnn")
    assert list(results("s")) == ["controller=gnn"]
    command("report", "s")
    assert "Failed runs: 1" in Path("s/report/index.html").read_text()


def test_a_changed_config_is_refused_and_a_wider_sweep_does_only_what_is_new(command, undisturbed):
    before = finished("whole")
    with pytest.raises(SystemExit, match="seed was 0 and is now 1"):
        command("train", *SWEEP, "seed=1", "hydra.sweep.dir=whole")
    with pytest.raises(SystemExit, match="varies controller"):
        command("train", *SWEEP, "seed=0,1", "hydra.sweep.dir=whole")
    with pytest.raises(SystemExit, match="Available options"):
        command("train", "-m", "controller=gnn,typo", *SWEEP[2:], "hydra.sweep.dir=whole")
    command("report", "whole")
    assert "This report is partial" not in Path("whole/report/index.html").read_text()
    command("train", "-m", "controller=gnn", *SWEEP[2:], "hydra.sweep.dir=whole")
    assert finished("whole") == before
    command("train", "-m", "controller=open_loop,gnn,gf", *SWEEP[2:], "hydra.sweep.dir=whole")
    assert before.items() < finished("whole").items() and len(finished("whole")) == 18


LAUNCHERS = {
    "joblib": ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"],
    "slurm": ["hydra/launcher=submitit_slurm", "hydra.launcher.timeout_min=5"],
}


def one_node():
    if not shutil.which("slurmctld") or os.geteuid():
        pytest.skip("needs Slurm's daemons, and root to start them")
    return Path(__file__).parents[1] / "slurm" / "one-node"


@pytest.mark.integration
def test_a_preempted_job_is_requeued_and_ends_as_an_undisturbed_one(command):
    words = ("-m", *TINY, "realizations=3", "trainer.stack=1", "trainer.max_epochs=300")
    command("train", *words, "hydra.sweep.dir=whole")
    script = """
        "$@" & sweep=$!
        until [ -e sweep/run/realizations/0.npz ]; do kill -0 $sweep || exit 1; sleep 0.1; done
        sleep 0.3
        sbatch --partition=urgent --exclusive --wrap=true
        wait $sweep
    """
    slurm = (*LAUNCHERS["slurm"][:1], "hydra.launcher.timeout_min=60", "hydra.sweep.dir=sweep")
    process = start(one_node(), "bash", "-c", script, "-", TRAIN, *words, *slurm)
    printed = process.communicate(timeout=400)[0]
    assert process.returncode == 0, printed
    log = "".join(file.read_text() for file in Path("sweep/.submitit").rglob("*log.*"))
    assert "this job is preempted" in log
    # Slurm sends several signals at once. If submitit is still logging one when it handles the
    # next, logging swallows the error that ends the job, which then finishes in its grace time.
    assert log.count("Starting with JobEnvironment") == 2 or "--- Logging error ---" in log
    assert results("sweep") == results("whole")


@pytest.mark.parametrize(
    "launcher", ["joblib", pytest.param("slurm", marks=pytest.mark.integration)]
)
def test_shards_on_a_launcher_give_the_same_results(undisturbed, launcher):
    cluster = [one_node()] if launcher == "slurm" else []
    shards = ("shards=2", "shard=range(2)", "hydra.sweep.dir=spread")
    process = start(*cluster, TRAIN, *SWEEP, *shards, *LAUNCHERS[launcher])
    printed = process.communicate(timeout=400)[0]
    assert process.returncode == 0, printed
    assert results("spread") == undisturbed


def test_two_ddp_processes_train_as_one_does(command):
    words = ("system=diffusion", *TINY, "system.nodes=300", "trainer.max_epochs=12")
    command("train", *words, "hydra.run.dir=one")
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    process = start(TRAIN, *words, "trainer.devices=2", env=loopback)
    printed = process.communicate(timeout=200)[0]
    assert process.returncode == 0, printed
    (file,) = Path("outputs").rglob("results.csv")
    one, two = pd.read_csv("one/results.csv"), pd.read_csv(file)
    for column in ("cost", "validation_cost", "best_update"):
        assert two[column][0] == pytest.approx(one[column][0], rel=1e-4)


def test_a_script_trains_with_ddp_twice(tmp_path):
    (tmp_path / "twice.py").write_text(
        "import graphlqr\n"
        "keys = dict(horizon=5, data={'train': 20}, trainer={'devices': 2, 'max_epochs': 2})\n"
        "runs = [graphlqr.train(seed=seed, logger='csv', **keys) for seed in (0, 1)]\n"
        "print('done', *(run.results['status'][0] for run in runs))\n"
    )
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    process = start(sys.executable, "twice.py", env=loopback, cwd=tmp_path)
    printed = process.communicate(timeout=200)[0]
    assert process.returncode == 0 and printed.count("done ok ok") == 1, printed
    assert len(list(tmp_path.rglob("run.json"))) == 2


def test_a_lone_job_of_another_rank_on_a_legacy_console(tmp_path):
    odd = os.environ | {"SLURM_PROCID": "1", "PYTHONIOENCODING": "cp1251"}
    words = [word for word in TINY if word != "logger=csv"]
    process = start(TRAIN, *words, "hydra.run.dir=run", env=odd, cwd=tmp_path, encoding="cp1251")
    printed = process.communicate(timeout=200)[0]
    assert process.returncode == 0 and "cost / the centralised" in printed, printed
    assert "logger failed" not in printed and (tmp_path / "run/results.csv").exists()
    assert list(tmp_path.glob("run/wandb/offline-run-*/files/media/table/*"))
