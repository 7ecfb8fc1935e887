"""Which step each row of a table belongs to, and what to tell the user about the rows that fit none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fewsense.arrays import Floats, Indices, Mask
from fewsense.errors import InputError, notice
from fewsense.logs.cells.series import Series
from fewsense.logs.cells.table import MOST_CELLS, MOST_STEPS, Options, Table
from fewsense.logs.log import Clock
from fewsense.logs.timing import grid
from fewsense.logs.timing.times import MONTH, Times
from fewsense.logs.timing.zones import utc_offsets
from fewsense.readings.habits import angles
from fewsense.readings.habits.rhythm import Signs, on_change_by_source, signs_in
from fewsense.readings.recorded import Reports, steps_of
from fewsense.text import count_text, listing

_MOST_SAMPLED = 60
# More than `fit` would bridge as a hole.
_PAUSE_STEPS = 10
# A step that suits the readings leaves far more than this share of steps with one, outside pauses.
_LEAST_OCCUPIED, _FEWEST_TO_DOUBT = 0.15, 10
# A reading halfway between two steps must stay in its own when steps are counted from the log's first.
_NEARLY_HALF = 0.5 - 1e-7


class Timeline:
    """`owners` tells apart the rows that keep their own time: by sensor in long form, and by file."""

    def __init__(
        self, table: Table, times: Times | None, owners: Indices, series: Sequence[Series], options: Options
    ) -> None:
        self._table, self._times, self._options, self._series = table, times, options, series
        filled = np.zeros(len(owners), dtype=bool)
        for one in series:
            filled[one.rows] |= ~np.isnan(one.values)
        self.start: float | None = None
        self.clock: Clock | None = None
        self.steps: Indices | None = None
        self._off_beat = np.zeros(len(owners))
        if times is None:
            self.dt = float(options.dt or 1.0)
            self._steps = _count_off(owners).astype(float)
            self._kept = owners >= 0
            empty = np.flatnonzero(~filled)
            if options.skip_empty_rows and not owners.any():
                self._kept, self._steps = filled, np.cumsum(filled) - 1.0
            elif empty.size and table.delimiter and not owners.any():
                notice(
                    f"Took {count_text(empty.size, 'empty row')}, such as {table.place(empty[0])}, for steps "
                    "with no readings. If they only set blocks apart, give --skip-empty-rows."
                )
            return

        self._offsets = np.zeros(len(owners))
        if times.offsets.size:
            self._offsets = utc_offsets(times.seconds, times.offsets, owners, options.timezone)
        seconds = times.seconds - self._offsets
        self._kept = ~np.isnan(seconds) & (owners >= 0)
        self._check_unread(np.flatnonzero(np.isnan(seconds) & filled), int(filled.sum()))
        self._tell_habits(seconds)
        self.dt = self._period(seconds, wide=not owners.any())
        self._drop_wild(seconds)

        stamps, on_change = self._stamps(seconds)
        shared = not stamps or (not all(on_change) and grid.share_a_phase(stamps, self.dt))
        phase = grid.find_phase(seconds[self._kept], self.dt) if shared else 0.0
        blur = 1e-6 + 4 * np.spacing(np.abs(seconds[self._kept]).max()) / self.dt
        steps = steps_of((seconds - phase) / self.dt)
        off_beat = np.clip((seconds - phase) / self.dt - steps, -_NEARLY_HALF, _NEARLY_HALF)
        if self.dt % MONTH == 0:  # months are even steps, whatever their lengths
            blur = 3.5 * 86_400 / self.dt
        self._off_beat = np.where(np.abs(off_beat) > blur, off_beat, 0.0)
        self._steps = steps - steps[self._kept].min()
        self.start = float(phase + steps[self._kept].min() * self.dt)

    def arrange(self, movements: Mapping[str, float]) -> tuple[Floats, tuple[Reports, ...] | None]:
        """Steps × sensors; and each sensor's reports, unless the steps tell all that there is to them."""
        count = self._steps[self._kept].max() + 1
        self.steps, between = self._steps_read(int(count))
        rows = slice(None) if self.steps is None else self.steps
        self._check_size(count, len(self._series) * (1 if self.steps is None else len(self.steps) / count))
        positions = self._steps + self._off_beat
        values = np.empty((int(count) if self.steps is None else len(self.steps), len(self._series)))
        tied = np.zeros(len(positions), dtype=bool)
        occupied = np.zeros(int(count), dtype=bool)
        plain = not self._off_beat[self._kept].any()
        for column, one in enumerate(self._series):
            one.keep(self._kept[one.rows])
            one.keep(grid.settle(positions[one.rows], one.values))
            own = one.reports(positions)
            values[:, column] = _column(own, one.wraps, int(count), self.dt, movements.get(one.name, 0.0))[
                rows
            ]
            heard = one.rows[~np.isnan(one.values)]
            occupied[self._steps[heard].astype(np.intp)] |= not own.on_change
            repeats = heard[1:][np.diff(positions[heard]) == 0]
            tied[repeats] |= not own.on_change
            plain = plain and not own.on_change and not repeats.size
        if self._times is not None:
            self._tell_of_ties(np.flatnonzero(tied))
            self._doubt_the_grid(occupied[rows])
            self.clock = self._clock(self._times, len(values)) if self.steps is None else None
        values[between] = np.nan
        return values, None if plain and self.steps is None else tuple(
            one.reports(positions) for one in self._series
        )

    def _steps_read(self, count: int) -> tuple[Indices | None, Indices]:
        """Those of the stretches, each followed by a pause; and which of the rows are those pauses."""
        if not (edges := self._table.layout.stretches) or self.start is None:
            return None, np.zeros(0, dtype=np.intp)
        inside = np.searchsorted(edges, self.start + np.arange(count) * self.dt + self.dt / 2) % 2 == 1
        inside[-1] = True
        steps = np.flatnonzero(np.convolve(inside, np.ones(_PAUSE_STEPS + 1))[:count])
        return steps, np.flatnonzero(~inside[steps])

    def _tell_habits(self, seconds: Floats) -> None:
        """Settle, by their readings, whether sensors report on change where nothing else has said."""
        signs = {one.name: Signs(True) for one in self._series if one.on_change}
        unknown = [one for one in self._series if one.on_change is None]
        for one in unknown:
            order = np.argsort(seconds[one.rows], kind="stable")
            signs[one.name] = signs_in(seconds[one.rows[order]], one.values[order])
        on_change = on_change_by_source(signs)
        self._on_a_beat = {name for name in signs if signs[name].even}
        for one in unknown:
            one.on_change = one.name in on_change
        found = [one.name for one in unknown if one.on_change]
        if found:
            notice(
                f"Took {listing(found)} to report on change, so each value holds until the next. "
                "If not, give --periodic."
            )

    def _stamps(self, seconds: Floats) -> tuple[list[Floats], list[bool]]:
        """For a sample of the sensors, the times of their readings, and whether they report on change."""
        stamps, on_change = [], []
        for one in self._series[:: 1 + len(self._series) // _MOST_SAMPLED]:
            # Mostly in order already, which the stable sort is quick to see.
            own = np.sort(seconds[one.rows[self._kept[one.rows] & ~np.isnan(one.values)]], kind="stable")
            if len(own := own[np.diff(own, prepend=-np.inf) > 0]) > 1:
                stamps.append(own)
                on_change.append(bool(one.on_change) and one.name not in self._on_a_beat)
        return stamps, on_change

    def _stamp(self, row: int) -> str:
        text = self._times.cells[int(row)].as_py() if self._times else ""
        return f"{text[:60]!r} on {self._table.place(row)}"

    def _check_unread(self, unread: Indices, rows: int) -> None:
        if not unread.size:
            return
        if np.isnan(self._offsets[unread]).any():
            skipped = unread[np.isnan(self._offsets[unread])][0]
            raise InputError(
                f"the time {self._stamp(skipped)} does not exist in {self._options.timezone}, where clocks "
                "went forward then. If the log's clock does not change, give --timezone UTC."
            )
        if unread.size > max(3, rows / 100) or 2 * unread.size >= rows:
            raise InputError(
                f"cannot read the time {self._stamp(unread[0])}, nor {unread.size - 1:,} more. Give "
                "--time-format with a pattern such as '%d.%m.%Y %H:%M', or --time-column with another "
                "column or none."
            )
        notice(
            f"Left out {count_text(unread.size, 'row')} with no readable time, "
            f"such as {self._stamp(unread[0])}."
        )

    def _period(self, seconds: Floats, wide: bool) -> float:
        moments, given = np.unique(seconds[self._kept]), self._options.dt
        if len(moments) < 2:
            if given is None:
                raise InputError(
                    "every row has the same time. Give --time-column with another column or none."
                )
            return float(given)
        gaps, (stamps, on_change) = np.diff(moments), self._stamps(seconds)
        even_rows = wide and np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.1) > 0.9
        if stamps and not even_rows:
            own = grid.common_period(stamps, on_change)
        else:
            own = grid.find_period(moments, gaps)
        if given is not None and own > 1.5 * given and not any(on_change):
            notice(
                f"The log has a row every {grid.duration_text(own)}, but a step is "
                f"{grid.duration_text(given)}, so the steps between are gaps."
            )
        return float(given or own)

    def _drop_wild(self, seconds: Floats) -> None:
        rows = np.flatnonzero(self._kept)
        wild = rows[grid.wild(seconds[rows], self.dt)]
        if wild.size:
            self._kept[wild] = False
            notice(
                f"Left out {count_text(wild.size, 'row')} stamped far from the rest of the log, "
                f"such as {self._stamp(wild[0])}."
            )

    def _check_size(self, steps: float, sensors: float) -> None:
        rows = np.flatnonzero(self._kept)
        hollow = steps > 1000 * len(rows) + 100_000
        if steps <= MOST_STEPS and steps * sensors <= MOST_CELLS and not hollow:
            return
        rows = rows[np.argsort(self._steps[rows])]
        at = int(np.diff(self._steps[rows]).argmax())
        remedy = "Keep a shorter stretch of time with --since or --until, or give a larger --dt."
        if self._steps[rows[at + 1]] - self._steps[rows[at]] > steps / 4:
            remedy = (
                f"It pauses from {self._stamp(rows[at])} to {self._stamp(rows[at + 1])}: mend those times, "
                "keep one side of the pause, or give a larger --dt."
            )
        limit = (
            "nearly all empty"
            if hollow
            else f"past the limit of {MOST_STEPS:,} steps or {MOST_CELLS:,} cells"
        )
        raise InputError(
            f"the log spans {steps:,.0f} steps of {grid.duration_text(self.dt)}, {limit}. {remedy}"
        )

    def _doubt_the_grid(self, occupied: Mask) -> None:
        """Pauses leave long runs of empty steps. Readings strewn thinly among them mean a misreading."""
        steps = np.flatnonzero(occupied)
        held = sum(bool(one.on_change) for one in self._series)
        if self._options.dt is not None or len(steps) < _FEWEST_TO_DOUBT or 2 * held > len(self._series):
            return
        if occupied.mean() < _LEAST_OCCUPIED and np.median(np.diff(steps)) > 1:
            raise InputError(
                f"only {occupied.mean():.1%} of its {len(occupied):,} steps of {grid.duration_text(self.dt)} "
                "hold a reading, so it was most likely misread. If a column tells devices apart, give "
                "--sensor-column. If the times are wrong, give --time-column or --time-format. "
                "If the readings really come so unevenly, give the step as --dt."
            )

    def _tell_of_ties(self, averaged: Indices) -> None:
        if averaged.size > 0.3 * self._kept.sum() and self._options.dt is None:
            raise InputError(
                f"{averaged.size:,} rows repeat a time with other readings, "
                f"such as {self._stamp(averaged[0])}. "
                "If a column names the sensor, give --sensor-column. If the times are too coarse, give "
                "--time-column none with --dt. To average such rows, give --dt alone."
            )
        if averaged.size:
            notice(
                f"Averaged {count_text(averaged.size, 'row')} with others of the same time, "
                f"such as {self._stamp(averaged[0])}. If the clocks went back then, give --timezone."
            )

    def _clock(self, times: Times, count: int) -> Clock:
        rows = np.flatnonzero(self._kept)
        rows = rows[np.argsort(np.abs(self._off_beat[rows]), kind="stable")]
        occupied, nearest = np.unique(self._steps[rows].astype(np.intp), return_index=True)
        own = np.full(count, -1, dtype=np.intp)
        own[occupied] = rows[nearest]
        latest = own[np.maximum.accumulate(np.where(own >= 0, np.arange(count), 0))]
        return Clock(times, own, self._offsets[latest])


def _column(reports: Reports, wraps: angles.Range, steps: int, dt: float, movement: float) -> Floats:
    """An angle's readings within a step are averaged on the circle."""
    if wraps == angles.NO_RANGE or np.diff(steps_of(reports.positions)).all():
        return reports.column(steps, dt, movement)
    values, heard = reports.values.copy(), np.isfinite(reports.values)
    values[heard] = np.unwrap(values[heard], period=wraps[1] - wraps[0])
    return angles.wrapped(replace(reports, values=values).column(steps, dt, movement), np.array(wraps))


def _count_off(owners: Indices) -> Indices:
    """With no times, each sensor's k-th row is step k."""
    counts = np.bincount(owners[owners >= 0])
    if np.ptp(counts):
        raise InputError(
            f"the log is in long form with no time column, and its sensors have from {counts.min()} to "
            f"{counts.max()} rows, so their readings cannot be paired. Give --time-column."
        )
    steps = np.zeros(len(owners), dtype=np.intp)
    steps[np.argsort(owners, kind="stable")[(owners < 0).sum() :]] = np.tile(
        np.arange(counts[0]), len(counts)
    )
    return steps
