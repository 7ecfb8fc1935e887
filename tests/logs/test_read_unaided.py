"""Exports that must be read with no flags, and results that must be doubted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fewsense import InputError, Notice, read_log
from fewsense.fitting.screening import screen
from harness.logs import column, fading, field, frame
from harness.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")

SAMPLES = ROOT / "tests/samples/logs"
TOWNS = [f"{town}.{what}" for what in ("temperature", "humidite") for town in ("Aubry", "Belmont")]
VANTAGE = ["Temp Out", "Hi Temp", "Low Temp", "Out Hum", "Dew Pt.", "Wind Speed"]


@pytest.mark.parametrize(
    ("name", "dt", "sensors", "first"),
    [
        ("motes_no_header.txt", 31, [f"{mote}.{at}" for at in "4567" for mote in "123"], 19.9902),
        ("town_column.csv", 1800, TOWNS, 4.9),
        ("value_comma_quality.csv", 3600, ["TMP", "DEW", "SLP"], 80),
        ("qc_fraction.csv", 86400, ["TA_F", "VPD_F", "WS_F"], 12),
        ("state_of_value.csv", 3600, ["Value[m]"], -0.6),
        ("gps_jitter.csv", 600, ["1.PM10", "2.PM10", "1.Temp", "2.Temp"], 15.1),
        ("wifi_count.csv", 600, ["Hall WiFi Count", "Hall_Demand", "Hall_CO2", "Lab_Demand"], 296),
        ("wind_dd_refused.txt", 3600, ["DD", "FH", "T", "U"], 220),
        ("wind_dd_silent.txt", 3600, ["DD", "FH", "T", "U"], 210),
        ("quoted_times.csv", 3600, ["s0", "s1", "s2"], 119.9),
        ("date_then_hour.csv", 3600, [f"s{j}" for j in range(11)], 8),
        ("hourly_with_specials.csv", 3600, ["TemperatureF", "Humidity"], 50),
        ("two_row_header.txt", 1800, VANTAGE, 50),
        ("station_zip", 3600, ["F", "D"], 4.2),
        ("braced_status", 900, ["Plant_ReturnTemp.Value", "Plant_SupplyTemp.Value"], 71.7),
    ],
)
def test_an_export_needs_no_flags(name, dt, sensors, first):
    log = read_log(SAMPLES / name)
    assert (list(log.sensors), log.dt, log.values[0, 0]) == (sensors, pytest.approx(dt, rel=0.01), first)


def test_an_unknown_mark_over_a_stuck_zero_is_bad():
    supply = column(read_log(SAMPLES / "braced_status"), "Plant_SupplyTemp.Value")
    assert (np.isnan(supply).sum(), np.nanmin(supply) > 50) == (4, True)


def test_marks_are_known_by_their_words_under_any_name(read):
    table, bad = frame(field(60, 2).round(2), ["a", "b"]), np.arange(60) % 7 == 3
    log = read(table.assign(Güte=np.where(bad, "Fault", "OK")).to_csv())
    assert_array_equal(log.values, table.assign(b=table.b.mask(bad)))


def test_stations_are_named_without_their_dates_and_what_follows(tmp_path):
    for seed, station in enumerate((100001, 100002)):
        values = np.random.default_rng(seed).normal(size=(30, 1))
        frame(values, ["t"]).to_csv(tmp_path / f"{station} 2031-03-14 2031-03-15 10-Minute Average.csv")
    assert read_log(tmp_path).sensors == ("100001.t", "100002.t")


def test_totals_may_glitch_and_restart_but_a_tank_is_no_total():
    rng = np.random.default_rng(0)
    table = frame(field(400, 4), list("abcd"))
    used = rng.uniform(1, 2, 400)
    meter = 1200 + used.cumsum()
    table = table.assign(
        dip=np.where(np.arange(400) == 150, 0, meter),
        spike=np.where(np.arange(400) == 99, 2e4, meter),
        swapped=np.r_[meter[:250], used[250:].cumsum()],
        tank=np.cumsum(np.where(np.arange(400) % 200 < 150, used, -3 * used)),
    )
    log = read_log(table.rename(columns={"dip": "dip_kWh"}))
    assert log.left_out == {"dip_kWh": "a running total"}
    assert screen(log, [], []).left_out == dict.fromkeys(["dip_kWh", "spike", "swapped"], "a running total")


def test_a_code_that_is_plain_in_some_columns_is_missing_in_all_where_it_stands_apart():
    rng = np.random.default_rng(0)
    wave, lost = fading(rng, 900, 0.9), rng.random(900) < 0.05
    clean = pd.DataFrame(
        {
            "humidity": (50 + 8 * wave).round(1),
            "wide": (1400 + 500 * wave).clip(250).round(),
            "skewed": np.exp(5 + 1.3 * wave).round(),
            "signed": (300 * wave).round(),
        }
    )
    coded = clean.copy()
    coded.loc[lost, ["humidity", "wide", "skewed"]] = -200
    assert_array_equal(read_log(coded).values, coded.mask((coded == -200) & (clean != -200)))


def test_whole_readings_that_go_together_do_not_make_a_wide_log_long():
    rng = np.random.default_rng(0)
    common, switch = rng.normal(0, 10, 2000), rng.integers(2, size=2000)
    table = frame(
        np.c_[common.round(), common + rng.normal(0, 0.1, 2000), switch, 9.5 * switch + common / 99]
    )
    assert_array_equal(read_log(table).values, table)


# Three devices that nothing names, each on a beat of its own.
STREWN = "time,a\n" + "".join(
    f"{1.9e9 + 40 * k + after + k * after % 3 / 10},{k % 3}.5\n" for k in range(30) for after in (0, 1, 2.5)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("when,a,b\n" + "".join(f"Tag 14 um {k}:00 Uhr,{k}.5,1\n" for k in range(9)), "--time-format"),
        (STREWN, "--sensor-column"),
        ("ID DATE T\n" + "".join(f"1 2031031{k} 5.{k} 24\n" for k in range(9)), "have no name"),
        ("01259000019999920310314000004+50100+010100FM-15+0120 X\n" * 9, "fixed widths"),
    ],
    ids=["times as text", "nearly all gaps", "too few names", "packed"],
)
def test_a_file_that_would_be_misread_is_refused_with_the_cause(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_a_long_pause_is_no_misreading_and_a_count_of_unknown_unit_names_microseconds(read):
    times = np.r_[np.arange(30), 5000 + np.arange(30)] * 4000
    with pytest.warns(Notice, match="4000 s apart.* us,"):
        log = read(pd.DataFrame({"timestamp": times, "a": field(60, 1)[:, 0]}).to_csv(index=False))
    assert len(log.values) == 5030


def test_since_and_until_keep_a_stretch():
    table = frame(field(96, 2).round(2), ["a", "b"])
    day = table.index[0].normalize() + pd.Timedelta("1D")
    expected = table[(table.index >= day) & (table.index < day + pd.Timedelta("30h"))]
    for since in (f"{day:%Y-%m-%d}", day.timestamp(), day.date(), f"{day:%Y-%m-%d} 02:00+02:00"):
        assert_array_equal(read_log(table, since=since, until=day + pd.Timedelta("30h")).values, expected)
    for flags, words in (({"since": "soon"}, "Write it like"), ({"until": "1999-01"}, "no readings lie")):
        with pytest.raises(InputError, match=words):
            read_log(table, **flags)


def test_times_are_known_under_any_name_and_however_they_were_typed(read):
    table = frame(field(48, 2).round(2), ["a", "b"])
    unix, plain = table.index.as_unit("s").astype("int64"), table.reset_index(drop=True)
    hours = table.index.strftime("%d %b %Y,%H,") + plain.to_csv(index=False, header=False).split()
    for text in (
        plain.assign(gemessen=unix / 86400 + 25569).to_csv(index=False),
        plain.assign(gemessen=unix).to_csv(index=False),
        plain.assign(date=table.index.strftime("%Y%m%d%H.0")).to_csv(index=False) + ",,\n" * 3,
        "\n".join([*hours, "Total,552,1,1"]),
    ):
        log = read(text)
        assert (log.dt, log.start) == (3600, unix[0])
        assert_array_equal(log.values, table)
