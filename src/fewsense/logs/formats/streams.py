"""Logs that are read a piece at a time, since they may be far larger than memory.

A first pass counts the readings. If they are more than the caller can use, the second keeps even stretches
from the whole of the log, and all of the sensors that seldom report.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, notice
from fewsense.logs.cells.table import MOST_CELLS, Known, Layout, NoReadings, Options, Table
from fewsense.logs.timing.window import Window

_SAMPLED_EVERY = 97
_MOST_STRETCHES, _STRETCH_STEPS = 12, 1000
# Of the readings that are kept, at most this share go to sensors that are kept whole.
_SHARE_OF_THE_SLOW = 0.25
_KEPT_IN_A_STEP = 3
# Spreads the stretches over the hours of the day, whatever the length of the log.
_GOLDEN = 0.618034


class Piece(NamedTuple):
    seconds: Floats
    """NaN for a row that holds no reading."""
    series: Indices
    values: Floats


@dataclass
class Stream:
    pieces: Callable[[], Iterator[Piece]]
    """Starts anew each time it is called, and fills in the rest as it goes."""
    series: list[tuple[str, str]] = field(default_factory=list)
    """The sensor and the unit that each number in `Piece.series` stands for."""
    known: dict[str, Known] = field(default_factory=dict)
    on_change: bool | None = None


class _Census(NamedTuple):
    counts: Indices
    sample: Floats
    """Some of the times, rising, with the first and the last."""


def table_of(stream: Stream, options: Options) -> Table:
    window = Window.of(options)
    census = _census(stream, window)
    total = int(census.counts.sum())
    if not total:
        raise window.empty() if window.given else NoReadings("there are no rows of readings in it.")
    room = options.most_readings or MOST_CELLS // 3
    if total > room and not options.most_readings:
        raise InputError(f"it has {total:,} readings, and the limit is {room:,}. Give --since or --until.")
    share, edges, slow = 1.0, np.zeros(0), np.ones(len(census.counts), dtype=bool)
    if total > room:
        slow = census.counts <= _SHARE_OF_THE_SLOW * room / np.count_nonzero(census.counts)
        share, edges = _thinning(census, slow, room, options.dt)

    def wanted(piece: Piece) -> Mask:
        kept = np.ones(len(piece.seconds), dtype=bool)
        if edges.size:
            kept = edges.searchsorted(piece.seconds, side="right") % 2 == 1
        if share < 1 and options.dt:
            kept &= np.abs((piece.seconds / options.dt + 0.5) % 1 - 0.5) <= share / 2
        # The log may have grown since it was counted.
        counted = (piece.series < len(slow)) & (piece.seconds <= census.sample[-1])
        return np.asarray(
            counted & window.holds(piece.seconds) & (kept | slow.take(piece.series, mode="clip"))
        )

    lines, pieces, first = [], [], 2
    for piece in stream.pieces():
        rows = np.flatnonzero(wanted(piece))
        pieces.append(Piece(piece.seconds[rows], piece.series[rows], piece.values[rows]))
        lines.append(rows + first)
        first += len(piece.seconds)
    # What a busy sensor held at the end of a stretch does not hold until the next.
    busy = np.flatnonzero(~slow)
    for end in edges[1:-1:2]:
        pieces.append(Piece(np.full(len(busy), end), busy, np.full(len(busy), np.nan)))
        lines.append(np.zeros(len(busy), dtype=np.intp))
    if total > room:
        how = f"in {len(edges) // 2} stretches spread over it" if edges.size else "those nearest to each step"
        notice(
            f"The log has {total:,} readings, so {sum(map(len, lines)):,} of them were used, {how}. "
            "To choose others, give --since and --until, or a longer --dt."
        )
    return _as_table(
        stream, Piece(*map(np.concatenate, zip(*pieces, strict=True))), np.concatenate(lines), edges
    )


def _census(stream: Stream, window: Window) -> _Census:
    counts, samples, ends = np.zeros(0, dtype=np.intp), [np.zeros(0)], list[float]()
    for piece in stream.pieces():
        if (inside := window.holds(piece.seconds)).any():
            own = np.bincount(piece.series[inside], minlength=len(counts))
            counts = own + np.pad(counts, (0, len(own) - len(counts)))
            seconds = piece.seconds[inside]
            samples.append(seconds[::_SAMPLED_EVERY].copy())
            ends = [min([*ends, seconds.min()]), max([*ends, seconds.max()])]
    return _Census(counts, np.sort(np.concatenate([*samples, ends])))


def _thinning(census: _Census, slow: Mask, room: int, dt: float | None) -> tuple[float, Floats]:
    """The share of each step to keep, and the starts and ends of the stretches; none for the whole log."""
    busy, sensors = census.counts[~slow].sum(), np.count_nonzero(~slow)
    needed, share = (room - census.counts[slow].sum()) / busy, 1.0
    if dt:
        steps = len(np.unique(np.rint(census.sample / dt)))
        share = min(1.0, max(needed, _KEPT_IN_A_STEP * steps / np.median(census.counts[~slow])))
    if share <= needed:
        return share, np.zeros(0)
    count, kept = int(np.clip(needed * busy / sensors / _STRETCH_STEPS, 2, _MOST_STRETCHES)), needed / share
    places = np.r_[np.arange(count - 1) * _GOLDEN % 1, 1.0]  # the last ends with the log
    starts = (np.arange(count) + places * (1 - kept)) / count
    edges = np.quantile(census.sample, np.c_[starts, starts + kept / count].ravel().clip(0, 1))
    edges[-1] = np.nextafter(census.sample[-1], np.inf)
    return share, edges


def _as_table(stream: Stream, whole: Piece, lines: Indices, edges: Floats) -> Table:
    def coded(texts: tuple[str, ...]) -> pa.DictionaryArray:
        distinct, codes = np.unique(np.array(texts, dtype=object), return_inverse=True)
        return pa.DictionaryArray.from_arrays(codes.astype(np.int32)[whole.series], distinct.tolist())

    sensors, units = zip(*stream.series, strict=True)
    columns = [
        pa.array(whole.seconds),
        coded(sensors),
        pa.array(whole.values, from_pandas=True),
        coded(units),
    ]
    layout = Layout(
        [0],
        [1],
        {2: ""},
        time_format="s",
        on_change=stream.on_change,
        known=stream.known,
        stretches=tuple(edges),
    )
    return Table(
        ["time", "sensor", "value", "unit"][: 3 + any(units)], columns[: 3 + any(units)], lines, layout=layout
    )
