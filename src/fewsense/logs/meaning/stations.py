"""Whether files that use the same sensor names are stretches of one log, or stations side by side.

Two files that give different readings of one name over the same time are different stations. A station is
then named by as little of the files' paths as keeps all such files apart, so north-2024-01-05.csv and
north/2024-01-06.csv are both `north`.
"""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import numpy as np

from fewsense.arrays import Floats, Indices
from fewsense.errors import InputError, notice
from fewsense.logs.cells.series import Series
from fewsense.logs.cells.table import Options, Table, clean_name

_SUFFIXES = re.compile(r"(\.[a-z][a-z0-9]{0,6}(\.(gz|bz2|xz))?$)|\.(zip|tgz|tar(\.\w+)?)(?=/)", re.IGNORECASE)
_DATE = re.compile(
    r"(?<!\d)(\d\d[-_.]\d\d[-_.](19|20)\d\d|(19|20)\d\d([-_./]?(0\d|1[012])([-_./]?[0-3]\d)?)?)"
    r"([T_ -]?(?!(19|20)\d\d[-_.][01]\d[-_.][0-3]\d)[012]\d([-_:.]?[0-5]\d){1,2})?(?!\d)"
)
_COUNT = re.compile(
    r"\d+(?=\W*$)|(?<![a-z])(jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]*$", re.IGNORECASE
)


def station_of_each_file(
    series: Sequence[Series], table: Table, seconds: Floats, options: Options
) -> list[str]:
    """A file has no station if it is a stretch of the one log, or if no other has any of its sensors."""
    stations = [""] * len(table.files)
    heard = (
        [(np.flatnonzero(np.bincount(table.file_of_row[one.rows])), one.name) for one in series]
        if options.expected
        else []
    )
    strangers = sorted(
        {*range(len(stations))} - {f for files, name in heard if name in options.expected for f in files}
    )
    for names in _namings(table.files, strangers) if heard and strangers else ():
        # A model knows its sensors by station, even where the log has one file.
        if any(f"{names[files[0]]}.{name}" in options.expected for files, name in heard if files.size):
            return names
    if options.files == "periods" or len(stations) < 2:
        return stations
    clashes, sharing = set[tuple[int, int]](), set[int]()
    for pieces in _pieces_by_name(series, table.file_of_row, seconds):
        clashes.update(_clashes(pieces))
        sharing.update(files if len(files := {file for file, _, _ in pieces}) > 1 or options.files else ())
    if not sharing:
        return stations
    namings = list(_namings(table.files, sorted(sharing)))
    if not clashes and options.files is None:
        if len({namings[1][file] for file in sharing}) > 1:
            notice("Read the files as stretches of one log. If each is a station, give --files stations.")
        return stations
    for names in namings if clashes else namings[2:]:
        if all(names[file] for file in sharing) and all(names[one] != names[other] for one, other in clashes):
            return names
    raise InputError(
        "the files give different readings for the same times, and their names are alike. Rename them."
    )


def _namings(files: Sequence[str], chosen: list[int]) -> Iterator[list[str]]:
    """Ever finer names for the chosen files, and none for the others."""
    paths = [PurePath(os.path.abspath(files[at])).as_posix() for at in chosen]
    shared = os.path.commonpath(list(map(os.path.dirname, paths)))
    stems = [_SUFFIXES.sub("", path[len(shared) :].lstrip("/")) for path in paths]
    undated = [_DATE.sub("", stem) for stem in stems]
    # What follows the dates in every name alike describes the export, and not the station.
    endings = {stem[dates[-1].end() :] if (dates := list(_DATE.finditer(stem))) else "" for stem in stems}
    whole = undated
    if len(endings) == 1 and all(name.removesuffix(min(endings)).strip("-_ ./") for name in undated):
        undated = [name.removesuffix(min(endings)) for name in undated]
    uncounted = [_COUNT.sub("", name) for name in undated]
    for names in (
        [os.path.dirname(name) for name in undated],
        uncounted if len(set(uncounted)) < len(set(undated)) else undated,
        undated,
        whole,
        stems,
        [path[len(shared) :] for path in paths],
    ):
        tidied = (clean_name(re.sub(r"([-_ ./])[-_ ./]+", r"\1", name).strip("-_ ./")) for name in names)
        by_file = dict(zip(chosen, tidied, strict=True))
        yield [by_file.get(at, "") for at in range(len(files))]


Piece = tuple[int, Floats, Floats]
"""A file, and the times and values of one name in it."""


def _pieces_by_name(series: Sequence[Series], file_of_row: Indices, seconds: Floats) -> Iterator[list[Piece]]:
    by_name: dict[str, list[Series]] = {}
    for one in series:
        by_name.setdefault(one.name, []).append(one)
    for alike in by_name.values():
        pieces = []
        for one in alike:
            heard = np.flatnonzero(~np.isnan(one.values + seconds[one.rows]))
            files = file_of_row[one.rows[heard]]
            for own in np.split(heard, np.flatnonzero(np.diff(files)) + 1) if heard.size else ():
                pieces.append((int(file_of_row[one.rows[own[0]]]), seconds[one.rows[own]], one.values[own]))
        yield pieces


def _clashes(pieces: list[Piece]) -> Iterator[tuple[int, int]]:
    starts, ends = (np.array([end(times) for _, times, _ in pieces]) for end in (np.min, np.max))
    for at, (file, times, values) in enumerate(pieces):
        overlap = np.minimum(ends[:at], ends[at]) - np.maximum(starts[:at], starts[at])
        for other in np.flatnonzero(
            overlap > 0.1 * np.minimum(ends[:at] - starts[:at], ends[at] - starts[at])
        ):
            other_file, other_times, other_values = pieces[other]
            _, here, there = np.intersect1d(times, other_times, return_indices=True)
            if other_file != file and (here.size < 2 or np.mean(values[here] != other_values[there]) > 0.02):
                yield other_file, file
