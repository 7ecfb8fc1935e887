"""Folders, archives and lists of files."""

import gzip
import io
import lzma
import shutil
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fewsense import InputError, Model, Notice
from fewsense.logs import read_log
from harness.logs import field, frame

pytestmark = pytest.mark.filterwarnings("ignore::fewsense.errors.Notice")

NORTH, SOUTH = (frame(field(72, 2, seed).round(2), ["t", "rh"], start="2024-01-11") for seed in (0, 1))


def write(folder, files, **options):
    for name, table in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(folder / name, **options)
    return folder


def days(table):
    return {f"{day:%Y-%m-%d}": rows for day, rows in table.groupby(table.index.floor("D"))}


@pytest.mark.parametrize("pattern", ["{station}_{day}.csv", "{station}/{day}.csv.gz", "{day}/{station}.csv"])
def test_a_file_for_each_station_and_day(tmp_path, pattern):
    stations = {"north": NORTH, "south": SOUTH}
    files = {
        pattern.format(station=s, day=d): rows
        for s, table in stations.items()
        for d, rows in days(table).items()
    }
    log = read_log(write(tmp_path, files))
    assert log.sensors == ("north.t", "north.rh", "south.t", "south.rh")
    assert_array_equal(log.values, np.hstack([NORTH, SOUTH]))


def test_day_or_month_is_settled_across_files_and_overlaps_count_once(tmp_path):
    write(tmp_path, days(NORTH) | {"again": NORTH[20:40]}, date_format="%m/%d/%Y %H:%M")
    for source in (tmp_path, sorted(tmp_path.iterdir(), reverse=True)):
        log = read_log(source)
        assert (log.sensors, log.start) == (("t", "rh"), NORTH.index[0].timestamp())
        assert_array_equal(log.values, NORTH)


def test_files_with_other_columns_and_units(tmp_path):
    later = NORTH[36:].assign(t=lambda rows: rows.t.map("{} kW".format), wind=SOUTH.t)
    log = read_log(
        write(
            tmp_path, {"1.csv": NORTH[:36].assign(t=lambda rows: rows.t.map("{} W".format)), "2.csv": later}
        )
    )
    assert log.sensors == ("t", "rh", "wind")
    assert log.values[35:37, 0].tolist() == [NORTH.t.iloc[35], round(NORTH.t.iloc[36] * 1000)]


def test_files_that_never_overlap_can_be_read_either_way(tmp_path):
    write(tmp_path, {"north.csv": NORTH[:36], "south.csv": SOUTH[36:]})
    with pytest.warns(Notice, match="--files stations"):
        assert read_log(tmp_path).sensors == ("t", "rh")
    assert read_log(tmp_path, files="stations").sensors == ("north.t", "north.rh", "south.t", "south.rh")


def test_a_model_knows_a_station_from_its_file_alone(tmp_path):
    model = Model(0.5, [[1], [1]], 1, 1, dt=3600, sensors=["north.t", "south.t"])
    log = read_log(write(tmp_path, {"south-2024-01.csv": SOUTH}) / "south-2024-01.csv", model=model)
    assert_array_equal(log.line_up(model)[0][:, 1], SOUTH.t)


def test_a_file_whose_sensors_are_its_own_is_no_station(tmp_path):
    write(tmp_path, {"out/north.csv": NORTH, "out/south.csv": SOUTH, "hall.csv": SOUTH.add_prefix("hall ")})
    assert read_log(tmp_path).sensors == ("hall t", "hall rh", "north.t", "north.rh", "south.t", "south.rh")


def test_a_stations_name_keeps_its_points_and_digits(tmp_path):
    write(tmp_path, {"sensor.hall1.csv": NORTH[["t"]], "sensor.loft2.csv.gz": SOUTH[["t"]]})
    assert read_log(tmp_path).sensors == ("sensor.hall1.t", "sensor.loft2.t")


def test_a_column_that_names_the_station(tmp_path):
    write(tmp_path, {"1.csv": NORTH.assign(station="hill"), "2.csv": SOUTH.assign(station="dale")})
    assert read_log(tmp_path).sensors == ("dale.t", "hill.t", "dale.rh", "hill.rh")


@pytest.mark.parametrize("kind", ["zip", "gztar", "bztar", "xztar"])
def test_archives_with_other_things_in_them(tmp_path, kind):
    folder = write(tmp_path / "site", {"41001.csv": NORTH, "41002.csv": SOUTH, "__MACOSX/41001.csv": SOUTH})
    (folder / "notes.txt").write_text("Some prose\nand some more\nand yet more\n")
    (folder / "places.csv").write_text("station,x,y\nnorth,1.5,2\nsouth,3,4\n")
    archive = shutil.make_archive(tmp_path / "all", kind, tmp_path, "site")
    before = set(tmp_path.rglob("*"))
    with pytest.warns(Notice, match="places.csv"):
        assert read_log(archive).sensors == ("41001.t", "41001.rh", "41002.t", "41002.rh")
    assert set(tmp_path.rglob("*")) == before


def test_a_broken_file_is_named(tmp_path):
    write(tmp_path, days(NORTH) | {"last": NORTH[:0]})
    with open(tmp_path / "2024-01-12", "a") as file:
        file.write("2024-01-12 23:30:00,1,2,3\n")
    with pytest.raises(InputError, match="2024-01-12: line 26 has 4 cells"):
        read_log(tmp_path)
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_log([tmp_path / "2024-01-11", tmp_path / "absent.csv"])


def test_all_that_an_archive_holds_counts_toward_the_limit(read, monkeypatch):
    monkeypatch.setattr("fewsense.logs.formats.sources.MOST_BYTES", 10**4)
    text, packed = NORTH.to_csv().encode(), io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for k in range(6):
            archive.writestr(f"{k}.csv.gz", gzip.compress(text))
    for content in (packed.getvalue(), lzma.compress(text * 6)):
        with pytest.raises(InputError, match="larger than the limit"):
            read(content)
    assert len(read(lzma.compress(text)).values) == 72
