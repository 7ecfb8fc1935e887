"""However a log is saved, it reads as the clean file does."""

import gzip

import numpy as np
import pandas as pd
import pytest

from fewsense import InputError, Notice
from fewsense.logs import read_log
from harness.logs import field, frame
from harness.support import real_data

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")

NAMES = ["007", "12", "Café nord", "zone b"]
CLEAN = frame((field(260, 4) * [1, 100, 1, 1] - [0, 0, 20, 0]).round(2), NAMES)
CLEAN.iloc[[3, 50, 51], 1] = CLEAN.iloc[[0, 80], 3] = np.nan
LONG = CLEAN.reset_index().melt("time", var_name="sensor").dropna()
TEXT = CLEAN.to_csv()
HEAD, BODY = TEXT.split("\n", 1)


def assert_clean(log, names=NAMES, timed=True):
    assert log.sensors == tuple(names)
    np.testing.assert_array_equal(log.values, CLEAN.to_numpy())
    assert (log.dt, log.start) == ((3600, CLEAN.index[0].timestamp()) if timed else (1, None))


def grouped(mark, group):
    return lambda value: f"{value:,.2f}".translate(str.maketrans({".": mark, ",": group}))


FORMS = {
    "clean": TEXT,
    "semicolons and decimal commas": CLEAN.to_csv(sep=";", decimal=","),
    "tabs": CLEAN.to_csv(sep="\t"),
    "tabs and decimal commas": CLEAN.to_csv(sep="\t", decimal=","),
    "bars": CLEAN.to_csv(sep="|"),
    "spaces": CLEAN.to_csv(sep=" ", na_rep="NaN"),
    "spaces inside the time": 'date time 007 12 "Café nord" "zone b"\n'
    + CLEAN.to_csv(header=False, na_rep="NaN").replace(",", "   "),
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "thousands": CLEAN.to_csv(float_format=grouped(".", ",")),
    "German thousands": CLEAN.to_csv(sep=";", float_format=grouped(",", ".")),
    "French thousands": CLEAN.to_csv(sep=";", float_format=grouped(",", "\u202f")),
    "units in cells": CLEAN.to_csv(float_format=lambda value: f"{value} °C".replace("-", "−")),
    "exponents": CLEAN.to_csv(float_format="%+.8E"),
    "padded": TEXT.replace(",", " , "),
    "all quoted": CLEAN.to_csv(quoting=1),
    "declared delimiter": "sep=;\n" + CLEAN.to_csv(sep=";"),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "trailing gaps left off": TEXT.replace(",\n", "\n"),
    "mark": TEXT.encode("utf-8-sig"),
    "UTF-16": CLEAN.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 with no mark": TEXT.encode("utf-16-be"),
    "Windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": TEXT.replace("\n", "\r"),
    "gzip": gzip.compress(TEXT.encode()),
    "titles": "Plant report\nExported,2024-05-01 10:00\n\n" + TEXT,
    "padded titles": "Plant report,,,,\n2024-05-01,,,,\n,,,,\n" + TEXT,
    "title as wide as the log": "Site,North,Line,4,Rev B\n" + TEXT,
    "comments": "# logger 7, firmware 2.1\n# columns follow\n" + TEXT + "# end\n",
    "units": f"{HEAD}\n,°C,hPa,°C,%\n{BODY}",
    "odd units": f"{HEAD}\nlocal,furlong,stone,knot,gill\n{BODY}",
    "title, units and blanks": f"Report\n\n{HEAD}\nUTC,[K],[Pa],[K],[K]\n\n"
    + BODY.replace("\n", "\n,,,,\n\n", 9),
    "totals": TEXT + "Total,1,2,3,4\n",
    "two files joined": CLEAN[:99].to_csv() + "\ufeff" + CLEAN[99:].to_csv(),
    "row numbers": CLEAN.reset_index().to_csv(),
    "time last": CLEAN.assign(when=CLEAN.index).to_csv(index=False),
    "a column of text": CLEAN.assign(status=["ok", "warn"] * 130).to_csv(),
    "shuffled": CLEAN.sample(frac=1, random_state=0).to_csv(),
    "newest first": CLEAN[::-1].to_csv(),
    "every row twice": pd.concat([CLEAN, CLEAN]).to_csv(),
    "long": LONG.to_csv(index=False),
    "long, shuffled and doubled": pd.concat([LONG, LONG[:300]])
    .sample(frac=1, random_state=0)
    .to_csv(index=False),
    "long with no header": LONG.to_csv(index=False, header=False),
    "long, sensor first": LONG[["sensor", "value", "time"]].to_csv(index=False, sep=";", decimal=","),
    "long with more columns": LONG.rename(columns={"sensor": "where", "value": "level"})
    .assign(unit="K", height=lambda rows: rows["where"].str.len())
    .to_csv(index=False),
    **{
        f"missing as {marker}": CLEAN.to_csv(na_rep=marker)
        for marker in ("NA", "n/a", "null", "None", "-", "?", "#N/A", "-999", "-9999.0", "ERR", "inf")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_untidy_files_read_as_the_clean_one(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("table", [CLEAN, LONG.set_index("time")], ids=["wide", "long"])
def test_workbooks_parquet_and_frames(tmp_path, table):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["a cover sheet"]}).to_excel(book, sheet_name="Cover", index=False)
        table.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    table.to_parquet(tmp_path / "log.parquet")
    table.astype({table.columns[-1]: "float32"}).to_parquet(tmp_path / "small.parquet")
    for source in (*tmp_path.iterdir(), table, table.reset_index(), table.tz_localize("UTC")):
        assert_clean(read_log(source))
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read_log(tmp_path / "log.xlsx", sheet="Dat")


def test_without_a_time_column_or_a_header(read):
    default = ["s0", "s1", "s2", "s3"]
    assert_clean(read(CLEAN.to_csv(index=False)), timed=False)
    assert_clean(read(CLEAN.to_csv(index=False) + "Total,1,2,3\n"), timed=False)
    assert_clean(read("# " + CLEAN.to_csv(index=False)), timed=False)
    assert_clean(read(CLEAN.to_csv(header=False)), default)
    assert_clean(read(CLEAN.to_csv(header=False, index=False, sep=" ", na_rep="nan")), default, timed=False)
    assert_clean(read(CLEAN.to_csv(header=False, index=False, sep=";", decimal=",")), default, timed=False)
    assert_clean(read_log(CLEAN.to_numpy()), default, timed=False)


@pytest.mark.parametrize(
    "names", [["001", "002", "003", "010"], ["22016001", "22092001", "35228001", "56004001"]]
)
def test_names_that_are_all_numbers(read, names):
    renamed = CLEAN.set_axis(names, axis=1)
    assert_clean(read(renamed.to_csv()), names)
    assert_clean(read(renamed.rename_axis(None).to_csv()), names)
    assert_clean(read(renamed.to_csv(index=False)), names, timed=False)
    assert_clean(read(renamed.reset_index().melt("time", var_name="where").to_csv(index=False)), names)


def test_whole_numbers_are_not_taken_for_a_header_a_time_or_a_sensor_name(read):
    counts = pd.DataFrame(np.rint(field(2000, 4) * 8).astype(int), columns=["s0", "NO", "h", "T"])
    np.testing.assert_array_equal(read(counts.to_csv(index=False)).values, counts)
    np.testing.assert_array_equal(read(counts.to_csv(index=False, header=False)).values, counts)
    np.testing.assert_array_equal(read(counts.set_axis(frame(counts.values).index).to_csv()).values, counts)


def test_a_row_of_empty_cells_is_a_step_unless_told_otherwise(read):
    text = "a,b\n1.5,2\n,\n\n3,4\n"
    with pytest.warns(Notice, match="--skip-empty-rows"):
        np.testing.assert_array_equal(read(text).values, [[1.5, 2], [np.nan, np.nan], [3, 4]])
    np.testing.assert_array_equal(read(text, skip_empty_rows=True).values, [[1.5, 2], [3, 4]])


def test_a_last_line_cut_short_loses_its_last_number(read):
    with pytest.warns(Notice, match="line 4"):
        np.testing.assert_array_equal(read("a,b,c\n1.5,2,3\n4,5,6\n7,8").values[-1], [7, np.nan, np.nan])


def test_a_marker_within_a_sensors_range_is_a_reading(read):
    assert read("a,b\n-1500.5,1\n-999,2\n300,-999\n").values[1:].tolist()[0] == [-999, 2]
    assert read("a,b\n1.5,1\n2,2\n3,-999\n", missing="none").values[2, 1] == -999
    assert np.isnan(read("a,b\n1.5,1\n2,2\n3,-200.0\n", missing=[-200]).values[2, 1])


def test_what_is_set_aside_is_said(read):
    with pytest.warns(Notice, match="1 cell .* 'oops' on line 3, column 'b'"):
        read("a,b\n1.5,2\n3,oops\n5,6\n")
    with pytest.warns(Notice, match="--encoding"):
        read(TEXT.encode("cp1252"))
    assert read(FORMS["a column of text"]).left_out == {"status": "text"}


def test_long_form_with_jitter_and_numbers_for_names(read):
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-200, 200, len(LONG)), "s")
    table = pd.DataFrame({"time": LONG.time + jitter, "box": LONG.sensor.map(NAMES.index), "t1": LONG.value})
    assert_clean(read(table.to_csv(index=False)), ["0", "1", "2", "3"])


def test_several_quantities_for_each_sensor(read):
    table = LONG.rename(columns={"value": "t"}).assign(rh=lambda rows: rows.t * 2)
    log = read(table.to_csv(index=False), value_column="t,rh")
    assert log.sensors == (*(f"{name}.t" for name in NAMES), *(f"{name}.rh" for name in NAMES))
    np.testing.assert_array_equal(log.values, np.hstack([CLEAN, 2 * CLEAN]))
    stacked = table.melt(["time", "sensor"], var_name="parameter")
    assert sorted(read(stacked.to_csv(index=False)).sensors) == sorted(log.sensors)


AMBIGUOUS = [
    ('a,b\n"1,234",5\n"2,345",6\n', "--decimal", {"decimal": "."}, [1234, 5]),
    ("a;b\n1.234;5\n987;6\n", "--decimal", {"decimal": ","}, [1234, 5]),
    ("1,2,3\n2,2,1\n3,1,4\n1,1,2\n", "--header-line", {"header_line": 1}, [2, 2, 1]),
    ("ť,b\n1.5,2\n3,4\n".encode("cp1250"), "--encoding", {"encoding": "cp1250"}, [1.5, 2]),
    (LONG.rename(columns={"value": "a"}).assign(b=LONG.value).to_csv(index=False), "--value-column",
     {"value_column": "a"}, CLEAN.iloc[0]),
]  # fmt: skip


@pytest.mark.parametrize(
    ("content", "flag", "flags", "first_row"), AMBIGUOUS, ids=[case[1] for case in AMBIGUOUS]
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, flag, flags, first_row):
    with pytest.raises(InputError, match=flag):
        read(content)
    np.testing.assert_array_equal(read(content, **flags).values[0], first_row)


BAD = {
    "empty": b"",
    "no rows of readings": HEAD,
    "not a text file": bytes(range(9)) * 50,
    "JSON": '[{"a": 1}]',
    "gzip file is damaged": gzip.compress(TEXT.encode())[:200],
    "damaged, or is not an .xlsx": b"PK\x03\x04 nothing",
    "damaged, or is not Parquet": b"PAR1\0\0 nothing",
    "duplicate name 'a'": "a,b,a\n1,2,3.5\n4,5,6\n",
    "line 3 has 4 cells": "a,b,c\n1.5,2,3\n4,5,5,6\n7,8,9\n",
    "line 3 has 2 cells": "a b c\n1.5 2 3\n4 6\n7 8 9\n1 2 3\n",
    "line 3 opens a quote": 'a,b,c\n1.5,2,3\n4,"5,6\n7,8,9\n1,2,3\n',
    "line 4 is not UTF-8": "é,è,à\n1.5,2,3\n4,5,6\n".encode() + b"7,8,\xe9\n",
    "no rows of numbers": "Some prose\nand some more\nand yet more\n",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_refused_with_the_file_and_the_cause(read, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(BAD[message])


def test_a_wrong_column_flag_suggests_the_right_one(read):
    with pytest.raises(InputError, match=r"--time-column names 'tme'.*Did you mean 'time'"):
        read(TEXT, time_column="tme")
    assert_clean(read(FORMS["long with no header"], time_column="1", sensor_column="2", value_column="3"))


def test_size_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(2**30 + 1)
    with pytest.raises(InputError, match="limit of 1 GiB"):
        read_log(tmp_path / "huge.csv")
    monkeypatch.setattr("fewsense.logs.formats.sources.MOST_BYTES", 10**5)
    with pytest.raises(InputError, match="unpacked"):
        read(gzip.compress(b"1,2\n" * 10**5))
    monkeypatch.setattr("fewsense.logs.cells.table.MOST_CELLS", 1000)
    with pytest.raises(InputError, match="more than 1,000 cells"):
        read(TEXT)


@pytest.mark.parametrize(
    ("name", "shape", "dt"),
    [
        ("molene/temperature.csv", (744, 50), 3600),
        ("beijing_pm25/pm25_ground.txt", (8759, 36), 3600),
        ("birmingham_parking/dataset.csv", (3666, 30), 1800),
        ("tennessee_eastman/d00_te.dat", (960, 52), 1),
    ],
)
def test_real_logs_need_no_flags(name, shape, dt):
    log = read_log(real_data(name))
    assert (log.values.shape, log.dt) == (shape, dt)
    if dt == 3600:
        expected = pd.read_csv(real_data(name), index_col=0)
        assert log.sensors == tuple(expected.columns)
        np.testing.assert_array_equal(log.values, expected)
