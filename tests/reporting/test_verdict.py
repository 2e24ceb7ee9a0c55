"""Every sentence and figure that is printed with a proof is true."""

import re

import numpy as np
import pandas as pd
import pytest
from builders import by_default, controller
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import plant

from graphlqr import Certificate, certify
from graphlqr.reporting.verdict import stability_sentence, verdict
from graphlqr.runs.results import results_table

SIZES = st.floats(1e-12, 1e12)


def said(certificates):
    return " ".join(verdict(results_table([c.columns() | {"status": "ok"} for c in certificates])))


def figure(text, before):
    return float(re.search(before + r" (\d[\d.]*\d(e[+-]\d+)?|\d(e[+-]\d+)?)", text)[1])


@settings(max_examples=25)
@given(st.lists(st.tuples(st.floats(1e-3, 1 - 1e-15), SIZES, SIZES), min_size=1, max_size=4))
def test_figures_are_the_worst_and_rounded_the_safe_way(rows):
    rates, sizes, peaks = np.array(rows).T
    proved = [Certificate(True, "lmi", r, m, proved_overshoot=c) for r, m, c in rows]
    regional = [Certificate(region_radius=m, spectral_radius=r, note="no") for r, m, _ in rows]
    text = said(proved + regional)
    for words in ("rate of", "radius is at most"):
        assert rates.max() <= figure(text, words) < min(1, rates.max() + 1.1e-6)
    assert 0.9 * sizes.min() < figure(text, "error up to") <= sizes.min()
    assert 0.99 * sizes.min() < figure(text, "norm up to") <= sizes.min()
    assert peaks.max() <= figure(text, "never above") < 1.011 * peaks.max()


def test_a_region_states_its_scope():
    text = said([Certificate(region_radius=1.0, note="no", scope="conserved+unseen")])
    assert "conserved sums are zero" in text and "Q does not see" in text


@pytest.mark.parametrize("name", ["gnn", "dmlp", "mlp", "grnn"])
@pytest.mark.parametrize("a", [1.0, 1.1])
def test_only_an_unstable_plant_is_beyond_a_bounded_input_and_only_a_gnn_has_a_path(name, a):
    system = plant(a * np.eye(2), np.eye(2))
    made = controller(name, system)
    if name == "mlp":
        made.readout.data = -0.5 * made.hidden.data.pinverse()
    else:
        made.warm_start(system)
    note = certify(made, system).note
    assert "bounded input" in note
    assert ("cannot stabilise" in note) == (a > 1) and ("path" in note) == (name == "gnn")


@pytest.mark.parametrize(
    ("certified", "settled", "words"),
    [
        ([True], [1.0], "Certified."),
        ([True, True], [1.0, 1.0], "All 2 loops are certified."),
        ([True, False], [1.0, 1.0], "1 of 2 loops is certified."),
        ([False], [1.0], "Not certified, although every test state settles."),
        ([False, False], [1.0, 0.9999], "Not certified, and 99.9% of the test states settle."),
        ([False, False], [1.0, np.nan], "Not certified."),
    ],
)
def test_the_first_sentence_claims_no_more_than_every_row_shows(certified, settled, words):
    rows = pd.DataFrame({"certified": certified, "stable_fraction": settled})
    assert stability_sentence(rows) == words


def test_the_closing_text_leads_with_the_verdict_and_leaves_routine_notes_out(tmp_path):
    run = by_default(tmp_path, "tanks", "sparse_gain", plant={"process_noise": 0.01})
    text = " ".join(run.summary().split())
    assert text.startswith(f"Certified. It costs {abs(run.results['score'][0] - 1):.2%} more than")
    assert "without its noise" in text
    assert "horizon=auto chose" in " ".join(run.notes) and "horizon=auto" not in text
