"""One sensor that `record` has found: its table, its habits, and its rows in the log."""

import math
from collections import deque
from typing import Any

from fewsense.readings.habits.device_clock import DeviceClock
from fewsense.readings.habits.not_sensors import COUNTER, ECHO
from fewsense.readings.habits.rhythm import Rhythm, Signs, by_design
from fewsense.readings.payloads.field_roles import names_a_quantity
from fewsense.readings.payloads.found import Found, join
from fewsense.readings.payloads.quantities import convert
from fewsense.recording.doubt import Doubt
from fewsense.recording.log_file import LogFile

_STAMP_KEYS = ("time_field", "time_unit", "timezone")


def as_cell(text: str) -> str:
    """Text on one line, that a spreadsheet will not take for a formula."""
    text = text if text.isprintable() else join(text)
    return f"_{text}" if text.startswith(("=", "+", "-", "@")) else text


class HeardSensor:
    def __init__(
        self, name: str, table: dict[str, Any], clock: DeviceClock, *, may_count: bool = False
    ) -> None:
        self.name, self.table, self.clock = name, table, clock
        self.rhythm = Rhythm()
        self.doubt = Doubt(name) if may_count and not names_a_quantity(name.rpartition("/")[2]) else None
        self.left_out = ""
        """Why its rows have been taken out of the log."""
        self.unit, self.readings, self.value = "", 0, math.nan
        self.on_change: bool | None = None
        """As the log has it."""
        self.likely_on_change = self._by_design = by_design(self.topic)
        """Or it retains its state. That is believed until there are readings to judge by."""
        self.as_its_source = False
        """It reports on change as the rest of its source does, whatever its own readings show."""
        self.retained: tuple[float, float] | None = None
        """A retained value's arrival and the value: a reading only if the sensor reports on change."""
        self.tried_since: float | None = None
        """The time of its earliest row from its topic's present trial."""
        self.predates_trial = False
        self._latest: tuple[float, float] | None = None
        self._device = as_cell(self.topic)

    @property
    def topic(self) -> str:
        topic: str = self.table["topic"]
        return topic

    @property
    def seems_on_change(self) -> bool | None:
        if self.table.get("payload") == "sparkplug" or self.as_its_source:
            return True
        if self._by_design and not self.rhythm.signs.periodic:
            return True
        if self.rhythm.on_change is None and self.likely_on_change:
            return True
        return self.rhythm.on_change

    @property
    def signs(self) -> Signs:
        return self.rhythm.signs._replace(on_change=bool(self.rhythm.on_change))

    def value_of(self, found: Found) -> float:
        """In the first unit that the device named."""
        self.unit = self.unit or as_cell(found.unit)
        converted = (
            convert(found.value, found.unit, self.unit) if found.unit and found.unit != self.unit else None
        )
        return found.value if converted is None else converted

    def write(self, log: LogFile, time: float, value: float) -> None:
        self.readings += 1
        rows = [(time, value)]
        if self.doubt and not self.doubt.lasts(time, value):
            rows[:0] = self.doubt.rows if self.left_out else ()
            self.doubt, self.left_out = None, ""
        elif self.doubt and self.doubt.reason and not self.left_out:
            self.leave_out(log, self.doubt.reason)
        description = self.unit, self._device, "" if self.on_change is None else str(int(self.on_change))
        for row in () if self.left_out else rows:
            log.add(row[0], self.name, row[1], description)
            self._latest = row

    def leave_out(self, log: LogFile, reason: str) -> None:
        self.left_out = reason
        log.withdraw(self.name)

    def take_back_trial(self, log: LogFile) -> None:
        if self.tried_since is not None:
            log.withdraw(self.name, self.tried_since if self.predates_trial else 0.0)
        self.tried_since, self.doubt = None, self.doubt and Doubt(self.name, self.doubt.reason)
        self.rhythm.interrupt()

    def restate(self, log: LogFile) -> None:
        """Its source has shown that it reports on change. The log says so now, as no report may follow."""
        self.on_change = True
        if self.retained:
            self.write_retained(log)
        elif self._latest and not self.left_out:  # a reading twice counts once
            log.add(self._latest[0], self.name, self._latest[1], (self.unit, self._device, "1"))

    def write_retained(self, log: LogFile) -> None:
        if self.retained and self.on_change:
            self.write(log, *self.retained)
        self.retained = None

    def lose(self, log: LogFile, time: float) -> None:
        """Its last value does not hold beyond this time."""
        if self.readings and not self.left_out and not math.isnan(self.value):
            log.add(time, self.name, math.nan)
        self.value, self._latest = math.nan, None
        self.rhythm.interrupt()

    def shift(self, step: float) -> None:
        """The recorder's clock has stepped, and its rows in the log have moved with it."""
        self.rhythm.interrupt()
        self.tried_since = self.tried_since and self.tried_since + step
        self.retained = self.retained and (self.retained[0] + step, self.retained[1])
        self._latest = self._latest and (self._latest[0] + step, self._latest[1])
        if self.doubt:
            self.doubt.rows = deque([(t + step, v) for t, v in self.doubt.rows], self.doubt.rows.maxlen)

    def settings(self) -> dict[str, Any]:
        """Its table in the configuration."""
        table = dict(self.table)
        if self.clock.lead < 0:
            table = {key: value for key, value in table.items() if key not in _STAMP_KEYS}
            if table.get("field", "[*].v").endswith("[*].v") or "payload" in table:  # stamped unless told
                table["time_field"] = ""
        if self.on_change and table.get("payload") != "sparkplug":
            table["on_change"] = True
        return table | ({"unit": self.unit} if self.unit else {})

    def saved(self) -> dict[str, Any]:
        kept = {
            key: getattr(self, key) for key in ("name", "table", "unit", "readings", "on_change", "left_out")
        }
        return kept | {
            "clock": self.clock.lead,
            "lag": self.clock.lag,
            "lead": self.rhythm.lead,
            "period": self.rhythm.period,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self.unit, self.readings, self.predates_trial = str(saved["unit"]), int(saved["readings"]), True
        self.left_out = str(saved["left_out"]) if "left_out" in saved else COUNTER * bool(saved["counter"])
        self.on_change = self.rhythm.on_change = saved["on_change"]
        self.rhythm.lead, self.rhythm.period = int(saved["lead"]), float(saved["period"])
        self.clock.lead, self.clock.lag = int(saved["clock"]), float(saved["lag"])
        self.value = math.inf  # not known, but the log may hold one
        if self.clock.lead > 0:
            self.clock.believe()
        if self.left_out and self.left_out != ECHO:
            self.doubt = Doubt(self.name, self.left_out)
