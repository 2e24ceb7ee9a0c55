"""Runs stored by released versions still open, whole. Never regenerate these fixtures.

Beside each run, ``policy.npz`` has three states and the inputs that its policy gave them in turn.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import graphlqr
from graphlqr.components import choices

STORED = sorted(file.parent for file in (Path(__file__).parent / "stored").rglob("run.json"))


def test_every_controller_has_a_stored_run():
    names = {graphlqr.load_run(folder).config["controller"]["name"] for folder in STORED}
    assert names == set(choices("controller"))


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_a_stored_run_gives_the_same_policy_results_and_proof(folder, tmp_path):
    run, then = graphlqr.load_run(folder), np.load(folder / "policy.npz")
    policy = run.policy(0)
    assert np.allclose([policy(x) for x in then["x"]], then["u"], rtol=1e-9, atol=1e-12)
    written = pd.read_csv(folder / "results.csv")
    assert set(written) <= set(run.results)
    assert run.results["cost"].tolist() == pytest.approx(written["cost"].tolist(), rel=1e-12)
    certificate = run.certificate(0)
    if certificate.method is not None:
        assert graphlqr.verify(certificate, run.controller(0), run.system(0))
    again = graphlqr.evaluate(run, tmp_path)
    assert again.results["cost"][0] == pytest.approx(written["cost"][0], rel=1e-9)
