"""Every way of writing the time puts the rows on the same steps."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fewsense import InputError, Model, Notice
from fewsense.logs import read_log
from harness.logs import field

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")

VALUES = field(400, 2).round(2)
HOURS = pd.date_range("2024-01-03", periods=400, freq="h")
UNIX = HOURS.as_unit("s").astype("int64").to_numpy()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("times") / "log.csv"

    def read(times, rows=slice(None), **flags):
        columns = times if isinstance(times, dict) else {"time": times}
        table = pd.DataFrame({name: list(column) for name, column in columns.items()})
        table[["a", "b"]] = VALUES[: len(table)]
        table.iloc[rows].to_csv(path, index=False)
        return read_log(path, **flags)

    return read


def assert_steps(log, dt=3600, start=UNIX[0]):
    np.testing.assert_array_equal(log.values, VALUES[: len(log.values)])
    assert log.dt == dt
    assert start is None or log.start == pytest.approx(start, abs=1e-3)


PATTERNS = [
    "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M%SZ", "%Y%m%d%H",
    "%Y%m%d%H%M%S",
    "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M:%S", "%d.%m.%y %H:%M", "%m/%d/%y %I:%M %p",
    "%m/%d/%Y %I:%M:%S%p", "%d-%b-%Y %H:%M", "%d-%b-%y %H:%M", "%B %d, %Y %I %p", "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %H:%M:%S %Y", "%d/%m/%Y %H.%M.%S", "%Y-%m-%d %H:%M:%S UTC", "%y-%m-%d %H:%M", "%Y-%m-%d %H",
    "%d/%b/%Y:%H:%M:%S +0000", "%H:%M %d/%m/%Y",
]  # fmt: skip
COLUMNS = {
    **{pattern: HOURS.strftime(pattern) for pattern in PATTERNS},
    "offset": HOURS.tz_localize("UTC").tz_convert("Asia/Kolkata"),
    "midnight without its clock": [str(time).removesuffix(" 00:00:00") for time in HOURS],
    **{f"unix × {scale}": UNIX * scale for scale in (1, 1.0, 10**3, 10**6, 10**9)},
    "unix under any name": {"logged": UNIX},
    "serial days": (UNIX / 86400 + 25569).round(8),
    "date and clock": {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H:%M:%S")},
    "date and dotted clock": {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H.%M.%S")},
    "date and hour": {"date": HOURS.strftime("%Y-%m-%d"), "hour": HOURS.hour},
    "parts": {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour},
}


@pytest.mark.parametrize("form", COLUMNS)
def test_written_times(read, form):
    log = read(COLUMNS[form])
    assert log.values.shape == VALUES.shape
    assert_steps(log)


def test_elapsed_times(read):
    count = np.arange(400)
    assert_steps(read({"t": (count * 0.1).round(1)}), 0.1, 0)
    assert_steps(read({"Time (ms)": count * 20}), 0.02, 0)
    assert_steps(read({"step": count}, dt=5), 5, 0)
    assert_steps(read(count * 3, time_format="min"), 180, 0)
    assert_steps(read(HOURS.strftime("%H:%M")), 3600, 0)
    assert_steps(read((UNIX[0] + count * 0.004).round(3)), 0.004)
    assert_steps(read(HOURS.strftime("%j/%Y %Hh"), time_format="%j/%Y %Hh"))


@pytest.mark.parametrize(
    "pattern", ["%Y-%m", "%Y-%m-%d", "%b %Y", "%b-%y", "%m/%Y", "%YM%m", "%Y%m", "%d/%m/%Y", "%m/%d/%Y"]
)
@pytest.mark.parametrize("period", ["MS", "ME"])
def test_months_are_even_steps(read, pattern, period):
    months = pd.date_range("1990-01", periods=400, freq=period).strftime(pattern)
    log = read(months, np.arange(400) != 13)
    assert log.dt == 2_629_746
    np.testing.assert_array_equal(log.values, np.where(np.arange(400)[:, None] == 13, np.nan, VALUES))
    assert list(log.time_labels())[13] in (months[13], "1991-02-01")


def test_quarters_years_and_weeks(read):
    assert_steps(read(pd.period_range("1920Q1", periods=400, freq="Q")), 3 * 2_629_746, None)
    assert_steps(read({"year": 1800 + np.arange(200)}), 12 * 2_629_746, None)
    assert_steps(read(pd.date_range("2015-01-04", periods=400, freq="W")), 7 * 86400, None)


def test_day_against_month_is_decided_by_the_whole_column(read):
    for pattern in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        assert_steps(read(HOURS[:200].strftime(pattern)))  # no day above 12, but one reading has no holes
    days = pd.date_range("2024-01-01", periods=12).strftime("%d/%m/%Y")
    with pytest.raises(InputError, match="--day-first or --month-first"):
        read(days)
    assert read(days, day_first=True).dt == 86400
    assert read(days, day_first=False).dt == 2_629_746


@pytest.mark.parametrize(
    ("zone", "start"),
    [("Europe/Paris", "2024-03-29"), ("Europe/Paris", "2024-10-25"), ("America/Chicago", "2023-11-03")],
)
@pytest.mark.parametrize("minutes", [15, 60])
def test_daylight_saving_is_no_gap_and_no_duplicate(read, zone, start, minutes):
    times = pd.date_range(start, periods=400, freq=f"{minutes}min", tz=zone)
    dt, start, local = 60 * minutes, times[0].timestamp(), times.tz_localize(None)
    assert_steps(read(times), dt, start)
    assert_steps(read(times.strftime("%Y-%m-%d %H:%M %Z")), dt, start)
    assert_steps(read(local, timezone=zone), dt, start)
    assert_steps(read(local, slice(None, None, -1), timezone=zone), dt, start)
    with pytest.warns(Notice, match="--timezone"):
        log = read(local)
    assert len(log.values) == 400
    assert_steps(log, dt, None)
    assert_steps(read(times.tz_convert(None)), dt, start)  # a clock that never changes is left alone


def test_a_time_that_the_zone_skips_is_refused(read):
    with pytest.raises(InputError, match="does not exist in Europe/Paris"):
        read(pd.date_range("2024-03-29", periods=400, freq="h"), timezone="Europe/Paris")


@settings(max_examples=25)
@given(
    dt=st.sampled_from([0.1, 1, 10, 60, 900, 3600, 86400]),
    phase=st.sampled_from([0, 0.25, 0.5, 0.9]),
    jitter=st.sampled_from([0, 0.01, 0.1, 0.3]),
    kept=st.sampled_from([1, 0.9, 0.4]),
    seed=st.integers(0, 1000),
)
def test_jittered_shuffled_and_dropped_rows_keep_their_steps(read, dt, phase, jitter, kept, seed):
    rng = np.random.default_rng(seed)
    times = UNIX[0] + (np.arange(400) + phase + rng.uniform(-jitter, jitter, 400)) * dt
    present = (rng.random(400) < kept) | np.isin(np.arange(400), [0, 399])
    log = read(times, rng.permutation(np.flatnonzero(present)))
    assert log.dt == dt
    np.testing.assert_array_equal(log.values, np.where(present[:, None], VALUES, np.nan))
    if phase == 0:
        assert log.first_step == round(times[0] / dt)


def test_a_pause_is_a_gap_and_its_steps_are_written_as_the_log_writes_them(read):
    for times in (HOURS.strftime("%d/%m/%Y %H:%M"), HOURS.strftime("%Y-%m-%dT%H:%M:%S+02:00"), UNIX * 1000):
        log = read(times, np.r_[:50, 350:400])
        assert np.isnan(log.values[50:350]).all()
        assert list(log.time_labels()) == list(map(str, times))


@pytest.mark.parametrize(
    "stamp", ["1970-01-01 00:00:00", "9999-12-31 00:00:00", "0001-01-01 00:00:00", "soon"]
)
def test_one_wild_stamp_is_left_out_and_named(read, stamp):
    times = [*map(str, HOURS)]
    times[100] = stamp
    with pytest.warns(Notice, match=f"'{stamp}' on line 102"):
        log = read(times)
    assert len(log.values) == 400
    assert np.isnan(log.values[100]).all()


def test_a_grid_that_would_be_giant_is_refused(read):
    with pytest.raises(InputError, match=r"pauses from .* line 201 to .* line 202"):
        read(np.r_[np.arange(200), UNIX[0] + np.arange(200)] + 10**9)
    with pytest.raises(InputError, match="larger --dt"):
        read(HOURS, dt=0.001)


def test_several_rows_in_a_step_give_their_weighted_least_squares_mean(read):
    model = Model(0.5, [[1], [2]], 0.3, 0.2, dt=5 * 3600, sensors=["a", "b"])
    log = read(HOURS, model=model)
    offsets = UNIX / model.dt - log.first_step - 7
    inside = np.abs(offsets) < 0.5
    d = offsets[inside]
    shared = np.minimum.outer(np.abs(d), np.abs(d)) * (np.outer(d, d) > 0)
    for column, q in enumerate([0.3, 1.2]):
        weights = np.linalg.solve(0.2 * np.eye(5) + q * shared, np.ones(5))
        assert log.values[7, column] == pytest.approx(weights @ VALUES[inside, column] / weights.sum())
    np.testing.assert_allclose(log.reports[0].positions, offsets + 7)
    assert read(HOURS).reports is None


def test_different_readings_at_one_time_are_averaged_if_few_and_refused_if_many(read):
    with pytest.warns(Notice, match="Averaged 1 row"):
        np.testing.assert_allclose(read([HOURS[0], *HOURS[:-1]]).values[0], VALUES[:2].mean(axis=0))
    with pytest.raises(InputError, match="--time-column none"):
        read(HOURS.floor("D"))
    assert_steps(read(HOURS.floor("D"), time_column="none", dt=3600), start=None)


def test_unreadable_times_name_the_line(read):
    with pytest.raises(InputError, match=r"'week 0' on line 2.*--time-format"):
        read([f"week {k}" for k in range(400)])


def test_columns_line_up_with_a_model_by_name():
    model = Model(0.5, [[1], [2], [3]], 1, 1, B=[[1]], sensors=["a", "b", "c"], inputs=["heat"])
    table = pd.DataFrame({"c": [1, 2, 3.5], "other": 0.0, "heat": [np.nan, 5, np.nan], "a": [4, np.nan, 6]})
    log = read_log(table, model=model)
    readings, inputs = log.line_up(model, ["a"])
    np.testing.assert_array_equal(readings.T, [[4, np.nan, 6], [np.nan] * 3, [1, 2, 3.5]])
    np.testing.assert_array_equal(inputs.T, [[0, 5, 5]])
    with pytest.raises(InputError, match="no readings of 'b'"):
        log.line_up(model, ["a", "b"])


def test_an_input_that_the_log_does_not_give_is_at_the_operating_point():
    model = Model(0.5, 1, 1, 1, B=[[1, 1]], u_op=[40, 7], sensors=["a"], inputs=["heat", "flow"])
    log = read_log(pd.DataFrame({"a": [4.0, 5.5, 6.0], "heat": [np.nan, 5, np.nan]}), model=model)
    with pytest.warns(Notice, match="'flow', so they are at u_op"):
        np.testing.assert_array_equal(log.line_up(model)[1].T, [[40, 5, 5], [7, 7, 7]])


def test_columns_without_names_are_never_mistaken_for_the_first_sensors():
    model = Model(0.5, np.ones((4, 1)), 1, 1)
    log = read_log([[1.0, 2.0]])
    np.testing.assert_array_equal(log.line_up(model, ["s1", "s3"])[0], [[np.nan, 1, np.nan, 2]])
    with pytest.raises(InputError, match="no header"):
        log.line_up(model, ["s1"])
