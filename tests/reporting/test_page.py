"""The page that goes to a reviewer."""

import shutil

import control
import numpy as np
import pandas as pd
import pytest
from builders import by_default
from playwright.sync_api import sync_playwright

import graphlqr
from graphlqr.loop.closed_loop import ClosedLoop
from graphlqr.reporting.loops import node_gains
from graphlqr.reporting.overview import paired_difference

QUIET = ("--disable-background-networking", "--disable-component-update", "--disable-sync")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    system = {"name": "microgrid", "units": 3}
    run = by_default(tmp_path_factory.mktemp("run"), system, {"name": "sparse_gain", "hops": 1})
    graphlqr.report(run.path)
    return run


@pytest.mark.integration
def test_in_a_browser_with_nothing_but_the_one_file(run, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    alone, asked = shutil.copy(run.path / "report/index.html", tmp_path), []
    with sync_playwright() as browsers:
        page = browsers.chromium.launch(executable_path=chromium, args=QUIET).new_page(offline=True)
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"file://{alone}")
        titles = " ".join(page.locator("h2").all_inner_texts())
        for word in ("plant", "verdict", "Margins", "Response", "Modes", "gains"):
            assert word in titles
        assert "Proved: the state converges" in page.locator("details").inner_text()
        widths = page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth)")
        assert len(widths) >= 4 and min(widths) > 0
        assert all("open loop" in table for table in page.locator("table").all_inner_texts())
        page.get_by_role("link", name="Modes and damping").click()
        assert 0 <= page.locator("h2:target").bounding_box()["y"] < 100
        page.set_viewport_size({"width": 400, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
    assert {url.partition("#")[0] for url in asked if url[:5] != "data:"} == {f"file://{alone}"}


def test_its_modes_and_gains_are_those_of_the_matrices(run):
    system = run.system()
    K = graphlqr.gain_matrix(run.controller(), system)
    modes = pd.read_csv(run.path / "report/tables/modes.csv", index_col="loop", dtype=str)
    for name, gain in (("open loop", 0 * K), ("closed loop", K)):
        loop = control.ss(system.A + system.B @ gain, system.B, K, 0, system.period)
        least = control.damp(loop, doprint=False)[1].min()
        assert float(modes.loc[name, "damping ratio"].iloc[0].strip("'")) == pytest.approx(
            least, rel=5e-3
        )
    scaled = K * system.state_sizes / system.input_sizes[:, None]
    wanted = np.linalg.norm(scaled[system.input_owners == 0][:, system.state_owners == 1])
    assert node_gains(ClosedLoop(run.controller(), system).linearised())[0, 1] == pytest.approx(
        wanted
    )


@pytest.mark.parametrize(
    ("count", "gap", "interval"),
    [(2, 0.1, ""), (5, 0.1, ""), (6, 0.1, "0.1000"), (9, 3.5e-12, "0.0000")],
)
def test_an_interval_needs_enough_pairs_and_more_than_round_off(count, gap, interval):
    rows = pd.DataFrame({"realization": range(count), "draw": 0, "system": "s", "cost": 1.0})
    found = paired_difference(rows.assign(cost=1 + gap), rows, "cost")
    assert found["95% interval"].partition(" ")[0] == interval
