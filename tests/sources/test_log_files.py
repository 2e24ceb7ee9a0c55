"""A log as people save it gives the clean file's model, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from logged import Line, miss

import graphlqr
from graphlqr import GraphlqrError

PLANT = Line("tanks", nodes=2)
CLEAN = PLANT.log(steps=600).round(8)
TIMES = pd.date_range("2026-01-11 20:00", periods=600, freq="10min")


def fitted(log, **options):
    return PLANT.fit(log, order=1, variants=0, **options)


def notes(model):
    return " ".join(graphlqr.fit_of(model).remarks)


@pytest.fixture(scope="module")
def clean():
    return fitted(CLEAN)


@pytest.fixture
def saved(tmp_path):
    def save(log, **options):
        log.to_csv(path := tmp_path / "log.csv", index=False, **options)
        return path

    return save


@pytest.mark.parametrize(
    "times",
    [
        *(
            {"time": TIMES.strftime(spelling)}
            for spelling in (
                *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000Z", "%Y/%m/%d %H:%M", "%Y%m%d%H%M"),
                *("%d.%m.%Y %H:%M", "%d/%m/%y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M:%S"),
                *("%a %b %d %H:%M:%S CET %Y", "%B %d, %Y %H:%M", "%H:%M"),
            )
        ),
        {"Date": TIMES.strftime("%d/%m/%Y"), "Time": TIMES.strftime("%H:%M")},
        {"timestamp": 1768161600 + 600 * np.arange(600)},
        {"timestamp": 1768161600_000 + 600_000 * np.arange(600)},
        {"time": 46033 + np.arange(600) / 144},
        {"time [s]": 600 * np.arange(600)},
    ],
)
def test_any_spelling_of_time(times, clean, saved):
    model = fitted(saved(CLEAN.assign(**times)))
    assert (model.period, model.time_unit) == (600, "s") and miss(model, clean) < 1e-9


def test_the_day_and_the_month_are_never_guessed(clean, saved):
    early = TIMES - pd.Timedelta(days=9)
    path = saved(CLEAN.assign(time=early.strftime("%d/%m/%Y %H:%M")))
    with pytest.raises(GraphlqrError, match=r"line 2: '02/01/2026 20:00' may have the day or"):
        fitted(path)
    assert miss(fitted(path, dayfirst=True), clean) < 1e-9
    with pytest.raises(GraphlqrError, match="cannot have the month first"):
        fitted(saved(CLEAN.assign(time=TIMES.strftime("%d/%m/%Y %H:%M"))), dayfirst=False)


@pytest.mark.parametrize("offset", ["", "%z"])
@pytest.mark.parametrize(
    ("start", "zone"),
    [
        ("2026-03-28", "Europe/Berlin"),
        ("2026-10-24", "Europe/Berlin"),
        ("2026-10-31", "US/Eastern"),
    ],
)
def test_a_change_of_clocks(start, zone, offset, clean, saved):
    times = pd.date_range(start, periods=600, freq="10min", tz=zone)
    model = fitted(saved(CLEAN.assign(time=times.strftime("%Y-%m-%d %H:%M" + offset))))
    assert miss(model, clean) < 1e-9 and ("clocks going" in notes(model)) == (not offset)


def test_order_repeats_and_a_european_file(clean, saved):
    log = CLEAN.assign(time=TIMES)
    for changed in (
        log[::-1],
        pd.concat([log[:300], log[280:]]),
        log.sample(frac=1, random_state=0),
    ):
        assert miss(fitted(saved(changed, sep=";", decimal=",")), clean) < 1e-9


def test_units_in_a_second_row_or_in_the_title(clean, saved, tmp_path):
    log = CLEAN.assign(time=TIMES)
    two_rows = log.set_axis([log.columns, ["Pa", "Pa", "m³/s", "m³/s", ""]], axis=1)
    titled = log.set_axis(["y0 [Pa]", "y1 [Pa]", "u0 (m³/s)", "u1 (m³/s)", "time"], axis=1)
    titled.to_excel(tmp_path / "log.xlsx", index=False)
    for source in (saved(two_rows), two_rows, titled, tmp_path / "log.xlsx"):
        model = fitted(source)
        assert model.output_units == ("Pa", "Pa") and model.input_units == ("m³/s", "m³/s")
        assert miss(model, clean) < 1e-9
    other = titled.rename(columns={"y0 [Pa]": "y0 [bar]"})
    with pytest.raises(GraphlqrError, match="give 'y0' in Pa and in bar"):
        fitted([titled, other])


@pytest.mark.parametrize(
    ("rows", "column", "value", "note"),
    [
        ([50, 51, 300], "y0", "Bad", "3 cells ('Bad') of y0"),
        ([49, 200], "u1", "Bad", "2 cells ('Bad') of u1"),
        ([70], "u1", -9999, "as an error code"),
        ([70], "y1", 9e6, "as a spike"),
        (range(100, 180), "y1", CLEAN["y1"][100], "79 readings of y1 as stuck"),
    ],
)
def test_faulty_readings_are_left_out(rows, column, value, note, clean, saved):
    log = CLEAN.assign(time=TIMES).astype(object)
    log.loc[rows, column] = value
    model = fitted(saved(log))
    assert note in notes(model) and miss(model, clean) < 0.01


def test_gaps(clean, saved):
    model = fitted(saved(CLEAN.assign(time=TIMES).drop([30, *range(200, 260)])))
    assert "2 gaps, the longest of 61 steps" in notes(model) and miss(model, clean) < 0.01


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": np.cumsum(np.random.default_rng(0).uniform(1, 9, 600))}, "not evenly sampled"),
        ({"time": TIMES.floor("h")}, "different readings for the same time"),
        ({"y0": "Bad"}, "'y0' holds no number"),
        ({"y0": 3e6}, "y0 never changes"),
        ({"y0": CLEAN["y0"].map("{:.0f} Pa".format)}, "line 2, column 'y0': .* is not a number"),
    ],
)
def test_what_cannot_be_mended_is_named(columns, message, saved):
    with pytest.raises(GraphlqrError, match=message):
        fitted(saved(CLEAN.assign(**columns)))
