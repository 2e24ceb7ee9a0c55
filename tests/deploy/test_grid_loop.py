"""The exported nodes on ANDES's nonlinear Kundur grid. ANDES is required, never skipped."""

import json
from pathlib import Path

import andes
import numpy as np
import pandas as pd
import pytest
from builders import TINY

import graphlqr
from graphlqr import GraphlqrError
from graphlqr.sources.andes.library import empty_system
from graphlqr.sources.andes.simulator import Simulator

pytestmark = pytest.mark.integration

QUICK = {"logger": "csv", "certificate": {"enabled": False}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Speeds alone, exciter inputs within 0.1, and every message 100 ms late."""
    controller = {"name": "sparse_gain", "hops": 1, "memory": 2, "damping": 0.1}
    folder = tmp_path_factory.mktemp("kundur") / "run"
    return graphlqr.train(
        folder, system="andes", controller=controller, network={"delay": 2}, **QUICK
    )


def andes_alone(until):
    """Speeds in rad/s from one plain ANDES run, in which the case itself trips Line_8."""
    system = empty_system()
    andes.io.xlsx.read(system, andes.get_case("kundur/kundur_full.xlsx"))
    system.Toggle.t.v[0] = 1.0
    system.setup()
    system.PFlow.run()
    system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = until, 0.02, 1
    assert system.TDS.run()
    return system.dae.ts.t, (system.dae.ts.x[:, system.GENROU.omega.a] - 1) * 2 * np.pi * 60


def test_kundur_is_damped_through_a_line_trip(run, command):
    printed = command("simulate", f"run={run.path}", "trip=Line_8", "step=0.025", "out=out")
    free, held = (row for _, row in pd.read_csv("out/summary.csv").iterrows())
    assert free["damping_ratio"] == pytest.approx(0.0343, abs=1e-4) and "3.43%" in printed
    assert held["damping_ratio"] >= 0.1 and held["spread"] <= free["spread"] / 10
    assert "10 to 15 s" in printed and Path("out/figure.png").read_bytes().startswith(b"\x89PNG")

    series = dict(iter(pd.read_csv("out/series.csv", index_col="time").groupby("loop")))
    speeds, inputs = (series["controlled"].filter(like=k).to_numpy() for k in ("speed", "exciter"))
    policy = run.policy()
    assert np.allclose([policy(y[None])[0] for y in speeds], inputs, atol=1e-9)
    assert 0.05 < np.abs(inputs).max() <= 0.1
    # A neighbour's speed counts two steps later, and not before.
    policy = run.policy()
    heard = [policy(np.array([[0.1, 0, 0, 0]]))[0, 1:].any() for _ in range(3)]
    assert heard == [False, False, True]

    uncontrolled = series["no control"].filter(like="speed")
    time, expected = andes_alone(4.0)
    for column, theirs in zip(uncontrolled.loc[:4].T.to_numpy(), expected.T, strict=True):
        assert np.abs(column - np.interp(uncontrolled.loc[:4].index, time, theirs)).max() < 0.01
    late = uncontrolled.loc[10:].to_numpy()
    assert free["spread"] == pytest.approx(np.sqrt(late.var(axis=1).mean()), rel=0.01)


def test_a_fault_saturates_the_inputs_and_a_long_one_gives_no_number(run):
    test = graphlqr.simulate_grid(run, fault=8, at=0.1, clear=0.2, until=1.5, step=0.025)
    assert test.controlled.failure is None and np.abs(test.controlled.inputs).max() == 0.1
    test = graphlqr.simulate_grid(run, fault=1, at=0.1, clear=1.5, until=3, step=0.025)
    assert "GENROU_1 lost synchronism" in test.uncontrolled.failure
    assert pd.read_csv(test.path / "summary.csv")["spread"].isna().all()


def test_a_solver_that_fails_gives_no_number(run, command, monkeypatch):
    start = Simulator._start

    def hobbled(self, said):
        start(self, said)
        self.system.TDS.config.max_iter = self.system.TDS.config.shrinkt = 0

    monkeypatch.setattr(Simulator, "_start", hobbled)
    with pytest.raises(SystemExit, match="did not converge"):
        command("simulate", f"run={run.path}", "fault=8", "at=0.1", "until=1", "out=out")
    summary = pd.read_csv("out/summary.csv")
    assert summary["spread"].isna().all() and summary["status"].str.contains("converge").all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ((), "trip=LINE, fault=BUS"),
        (("trip=Line_99",), "names no single line .* Line_0"),
        (("fault=99",), "names no single bus"),
        (("trip=Line_8", "until=0.5"), "must come after"),
        (("trip=Line_8", "window=[10,20]"), "window="),
        (("trip=Line_8", "window=[2.01,2.02]"), "no sample"),
        (("trip=Line_8", "step=0"), "step=0"),
        (("trip=Line_8", "out=."), "already exists"),
        (("trip=Line_8", "+speed=1"), "no config key speed"),
    ],
)
def test_bad_requests_are_refused(run, command, words, cause):
    with pytest.raises(SystemExit, match=cause):
        command("simulate", f"run={run.path}", *words)


def test_a_run_on_another_system_is_refused(command):
    command("train", "controller=open_loop", *TINY, "hydra.run.dir=run")
    with pytest.raises(SystemExit, match="this one is on system=geometric"):
        command("simulate", "run=run", "trip=Line_8")


def test_a_case_that_changed_since_is_refused(tmp_path):
    tables = json.loads(Path(andes.get_case("kundur/kundur_full.json")).read_text())
    tables["GENROU"][0]["name"] = "=1+1"
    (case := tmp_path / "mine.json").write_text(json.dumps(tables))
    system, controller = {"name": "andes", "case": str(case)}, {"name": "sparse_gain", "hops": 0}
    run = graphlqr.train(tmp_path / "run", system=system, controller=controller, **QUICK)
    test = graphlqr.simulate_grid(run, "Line_8", at=0.05, until=0.2)
    assert "'=1+1 speed" in pd.read_csv(test.path / "series.csv")
    tables["GENROU"][0]["M"] *= 1.01
    case.write_text(json.dumps(tables))
    with pytest.raises(GraphlqrError, match="no longer the grid"):
        graphlqr.simulate_grid(run, "Line_8")
