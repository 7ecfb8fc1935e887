"""Which sensors are due in a step, and which have been silent for too long.

A synchronous sensor, with one reading at nearly every step's own time, costs little here. Only the others are
followed.
"""

import math
from collections.abc import Collection, Iterable, Mapping

from fewsense.models.model import Model
from fewsense.readings.cadence import SAFE_OFFSET
from fewsense.readings.on_change import FEWEST_SILENCES, Hold, longest_hold
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.finding import Cause, Finding
from fewsense.runtime.core.intake.sensor_status import SensorStatus
from fewsense.runtime.core.ledger import Ledger
from fewsense.runtime.core.open_step import OpenStep
from fewsense.runtime.event import Event

_MISSED_REPORTS = 3
# A sensor that misses two reports within this many steps may have slowed down.
_LAPSES_APART = 3
# A sensor heard only once may be slow. It gets this many times `lost_after` to show its period.
_GRACE = 8
_NEVER_HEARD = (
    "Check its topic for a typo, and the broker's access list: Mosquitto grants a subscription that its ACL "
    "forbids, and then delivers nothing."
)


class Health:
    def __init__(
        self, model: Model, settings: Settings, ledger: Ledger, events: list[Event], *, live: bool = True
    ) -> None:
        """Unless `live`, an empty step is a gap in the data that has already ended, and blames nobody."""
        self._model, self._settings, self._ledger, self._events = model, settings, ledger, events
        self._live = live
        self.statuses: dict[int, SensorStatus] = {}
        """Of every sensor that has been listened to."""
        self.findings: list[Finding] = []
        """The silences of the last step."""
        self.paused_until = -math.inf
        """Before this step the gateway was not listening, so nobody is to blame."""
        self.holds: dict[int, Hold] = {}
        self.awaited: set[int] = set()
        """The next step is complete once these have reported."""
        self.open_until = -math.inf
        """How far past the next step's time, in steps, readings that are not awaited may be taken."""
        self.unsettled = True
        """Whether some sensor has yet to show how often it reports."""
        self.site_quiet = 0
        """Steps since any member showed life."""
        self.connected = True
        self.topics: list[str] | None = None
        """Each sensor's, for messages."""
        self.members: set[int] = set()
        self._followed: set[int] = set()
        self._synchronous: set[int] = set()
        self._last_offsets: dict[int, float] = {}
        self._alive: set[int] = set()
        self._blackout = self._longest_site_quiet = 0
        self.heard_anything = False

    def status(self, sensor: int) -> SensorStatus:
        if sensor not in self.statuses:
            self.statuses[sensor] = SensorStatus.of(sensor, self._model, self._settings)
        return self.statuses[sensor]

    def reports_on_change(self, sensor: int) -> bool:
        return self.status(sensor).hold is not None

    def is_missed(self, sensor: int, steps: int) -> bool:
        """Whether a sensor that is listened to, though no member, is silent after so many steps unheard."""
        status = self.status(sensor)
        return status.hold is None and steps > max(
            self._settings.lost_after, _MISSED_REPORTS * status.cadence.period
        )

    @property
    def unheard(self) -> list[int]:
        return sorted(sensor for sensor in self._followed if not self.statuses[sensor].heard)

    @property
    def only_held(self) -> bool:
        """Whether nothing but retained values has been heard."""
        return not self.heard_anything and any(hold.value is not None for hold in self.holds.values())

    @property
    def holds_in_doubt(self) -> bool:
        """Devices that used to report have all gone silent. The site may be calm, or it may be dead."""
        talkative = (hold.silences >= FEWEST_SILENCES for hold in self.holds.values())
        return self.site_quiet > 0 and any(talkative) and self.site_quiet >= self.patience

    @property
    def patience(self) -> float:
        """The steps for which the whole site may be silent before nothing shows that it is alive."""
        if self._synchronous:
            return _MISSED_REPORTS
        return min(self._patience_with(self.statuses[sensor]) for sensor in self.members)

    @property
    def fastest_period(self) -> float:
        """In steps, as far as it is known."""
        return self.patience / _MISSED_REPORTS

    # Changes of course

    def enrol(self, members: Collection[int], excused_until: float = -math.inf) -> None:
        """Set the sensors to follow. Newcomers get until `excused_until` for their subscription to start."""
        newcomers, leavers = set(members) - self.members, self.members - set(members)
        self.members = set(members)
        self.forget(leavers)
        for sensor in leavers:
            status = self.statuses[sensor]
            status.overdue, status.heard, status.quiet = False, False, 0
        for sensor in newcomers:
            self.status(sensor).excused_until = excused_until
        self._followed = (self._followed | newcomers) - leavers
        self.holds = {s: hold for s in members if (hold := self.statuses[s].hold) is not None}
        self.expect(None)

    def take_over(self, old: "Health", shared: Mapping[int, int], excused_until: float) -> None:
        """Keep what was learnt of the members that stay, unless their tables have changed."""
        for sensor in self.members:
            self.statuses[sensor].excused_until = excused_until
        for before, now in shared.items():
            if before in old.members and now in self.members:
                status, fresh = old.statuses[before], self.statuses[now]
                same_table = old._settings.source(status.name) == self._settings.source(status.name)
                if same_table and (status.hold is None) == (fresh.hold is None):
                    self.statuses[now] = status
                    if before in old._synchronous:
                        self._followed.remove(now)
                        self._synchronous.add(now)
        self.connected, self.heard_anything = old.connected, old.heard_anything

    def set_connected(self, connected: bool) -> None:
        self.connected, self._blackout = connected, 0
        for sensor in self._followed:
            self.statuses[sensor].quiet = 0
        if not connected:
            self.interrupt()

    def interrupt(self) -> None:
        """Readings may be missed from here on, so no value holds and the next gap is no period."""
        self.forget(self.statuses)
        self.resynchronise()

    def forget(self, sensors: Iterable[int]) -> None:
        """These are no longer listened to, or not for a while."""
        for sensor in sensors:
            status = self.status(sensor)
            self._synchronous.discard(sensor)
            status.cadence.last = None
            if status.hold is not None:
                status.hold.forget()
                status.hold.ended, status.hold.since = False, -math.inf

    def resynchronise(self) -> None:
        """Time has leapt, so the next gap is no period."""
        self._followed, self._synchronous = set(self.members), set()
        for sensor in self.members:
            self.statuses[sensor].cadence.last = None
        self.expect(None)

    def sign_of_life(self, sensor: int, position: float) -> None:
        """Of a member that reports on change. Until it has given a value, it still counts as unheard."""
        self._alive.add(sensor)
        if (hold := self.holds[sensor]).value is not None:
            self.statuses[sensor].heard = hold.confirmed = True
            if math.isfinite(position):
                hold.sign_of_life(position)

    # Step by step

    def held_values(self, step: int) -> dict[int, float]:
        """The values that stand for sensors which report on change, should they be silent in this step."""
        return {
            sensor: hold.value
            for sensor, hold in self.holds.items()
            if hold.stands and hold.value is not None and not self._expired(self.statuses[sensor], step)
        }

    def observe(
        self,
        step: int,
        taken: OpenStep,
        late: dict[int, float],
        held: Collection[int],
        now: float,
    ) -> set[int]:
        """Take one step's outcome, and return the sensors that should have reported in it and did not.

        `late` has the position of the newest reading that came for an earlier step.
        """
        self.findings = []
        in_step = self._synchronous
        missed: set[int] = set()
        if taken.offsets or in_step.difference(taken.values):
            missed = self._follow_lapses(step, taken).difference(late)
        self._last_offsets = taken.offsets
        if in_step or self._alive or late or not self._followed.isdisjoint(taken.values):
            if self.site_quiet:
                self._end_silence()
            self.site_quiet, self.heard_anything = 0, True
            self._alive.clear()
        else:
            self.site_quiet += 1
        if self._followed:
            missed |= self._follow(step, taken, late, held, now)
        self._blackout *= self.site_quiet > 0
        return missed

    def expect(self, step: int | None) -> None:
        """Work out whom to wait for in this step, or in whichever is next."""
        self.awaited, self.open_until, self.unsettled = set(self._synchronous), -math.inf, False
        for sensor in self._followed:
            status = self.statuses[sensor]
            cadence = status.cadence
            if status.hold is not None:
                self.open_until = 0.5
            elif status.quiet < self._settings.lost_after or (cadence.is_slow and not status.overdue):
                self.unsettled |= not cadence.known
                if status.excused_until > -math.inf and not status.heard:
                    continue
                if not cadence.is_slow if step is None else cadence.due(step):
                    self.awaited.add(sensor)
                if step is not None or cadence.last is None:
                    self.open_until = max(self.open_until, cadence.latest_in(step or 0))

    # The rest is private

    def _follow(
        self, step: int, taken: OpenStep, late: dict[int, float], held: Collection[int], now: float
    ) -> set[int]:
        """`observe`, for the sensors that are not synchronous."""
        silent = [s for s in self._followed if s not in taken.values and s not in late and s not in held]
        missed = {sensor for sensor in silent if self._missed(self.statuses[sensor], step, now)}
        if self._sensors_are_to_blame(step):
            slowest = self._slowest() if silent else 0.0
            for sensor in silent:
                self._note_silence(sensor, step, slowest, now)
        for sensor in self._followed.difference(silent):
            self._note_report(sensor, step, taken, late.get(sensor))
        self.expect(step + 1)
        return missed

    def _end_silence(self) -> None:
        self._longest_site_quiet = max(self._longest_site_quiet, self.site_quiet * self.heard_anything)
        # A silence that long was the site's, and no sensor's own.
        if self._blackout >= self._settings.lost_after:
            for status in map(self.status, self._followed):
                status.quiet *= status.overdue

    def _follow_lapses(self, step: int, taken: OpenStep) -> set[int]:
        """Follow those that are synchronous no more. Returns the absent whose message may just be lost."""
        in_step = self._synchronous
        absent = in_step.difference(taken.values)
        leaving = {
            s
            for s, at in taken.offsets.items()
            if s in in_step and (abs(at) > SAFE_OFFSET or s in taken.several)
        }
        for sensor in absent:
            if step - self.statuses[sensor].lapsed_at <= _LAPSES_APART:
                leaving.add(sensor)
        if len(absent | leaving) == len(in_step) or self._settings.lost_after == 1:
            leaving = set(in_step)
        for sensor in leaving:
            status = self.statuses[sensor]
            if status.lapsed_at == step - 1:
                status.quiet = 1
            status.cadence.fall_out_of_step(step - 1 - status.quiet + self._last_offsets.get(sensor, 0.0))
            in_step.remove(sensor)
            self._followed.add(sensor)
        for sensor in absent:
            self.statuses[sensor].lapsed_at = step
        return absent - leaving

    def _patience_with(self, status: SensorStatus) -> float:
        hold, cadence, lost_after = status.hold, status.cadence, self._settings.lost_after
        if hold is not None and status.declared_period is None:
            if hold.online:
                return math.inf
            return max(lost_after, _MISSED_REPORTS * max(self._longest_site_quiet, status.logged_silence))
        if status.heard and not cadence.known:
            return lost_after
        if not status.heard and not cadence.known and self.heard_anything:
            return math.inf
        return _MISSED_REPORTS * max(1.0, round(cadence.period + cadence.margin / 4 * cadence.is_slow))

    def _expired(self, status: SensorStatus, step: int) -> bool:
        hold = status.hold
        assert hold is not None
        if hold.seen_at is None:
            hold.seen_at = step
        silence = step - hold.seen_at
        if status.declared_period:
            return silence > max(_MISSED_REPORTS * status.declared_period, 1)
        if (hold.online and hold.value is not None) or silence <= self._settings.lost_after:
            return False
        # When the rest of the site fell silent too, it may be calm and not dead. Then only trust ends early.
        lively = self.site_quiet < silence / 2
        dt, least = self._model.dt, self._settings.lost_after
        return silence > longest_hold(hold.longest_silence, hold.silences * lively, dt, least)

    def _missed(self, status: SensorStatus, step: int, now: float) -> bool:
        if now < status.excused_until and not status.heard:
            return False
        if status.hold is None:
            return status.cadence.missed(step)
        return status.hold.ended or self._expired(status, step)

    def _sensors_are_to_blame(self, step: int) -> bool:
        """Total silence is far more often the broker's fault, or the network's, than every sensor's."""
        if step < self.paused_until:
            return False
        periodic = (self.statuses[s].cadence for s in self.members - self.holds.keys())
        if not self.site_quiet or (self.connected and len(self.holds) == len(self.members)):
            return True
        if self.connected and any(c.last is not None and step + 0.5 < c.last + c.period for c in periodic):
            return True
        if not (self.connected and self._live):
            return False
        self._blackout += 1
        lost_after = self._settings.lost_after
        limit = max(lost_after, self.patience)
        if any(status.heard and not status.cadence.known for status in map(self.status, self.members)):
            limit = _GRACE * lost_after
        if self._blackout == limit:
            if any(self._ledger.received[sensor] for sensor in self.members):
                advice = "Check the devices, their clocks and their network."
            else:
                advice = (
                    "None was ever heard. Check the topics for typos, and the broker's access list (ACL)."
                )
            self._events.append(Event("silence", f"No usable reading for {limit:,.0f} steps. {advice}"))
        if len(self.members) == 1 and self.heard_anything:
            return True
        # By then a dead link would have missed its keepalive. One round of spares is tried, and no more.
        proven = max(limit, 3 * self._settings.mqtt.keepalive / self._model.dt)
        return self.heard_anything and proven < self._blackout <= proven + limit

    def _slowest(self) -> float:
        """The longest period that a member has shown, or is showing by its silence after one report."""
        statuses = (self.statuses[sensor] for sensor in self._followed - self.holds.keys())
        return max(
            (s.cadence.period if s.cadence.known else s.quiet for s in statuses if s.heard and not s.overdue),
            default=0.0,
        )

    def _note_silence(self, sensor: int, step: int, slowest: float, now: float) -> None:
        status, lost_after = self.statuses[sensor], self._settings.lost_after
        cadence = status.cadence
        if (now < status.excused_until and not status.heard) or (
            status.hold is not None and not self._missed(status, step, now)
        ):
            return
        status.quiet += 1
        if status.hold is not None:
            limit = float(lost_after if status.hold.ended else 1)
        elif cadence.known:
            limit = max(
                lost_after, round(_MISSED_REPORTS * (cadence.period + cadence.margin - 0.1 * cadence.period))
            )
        else:
            limit = _GRACE * lost_after if status.heard else max(lost_after, 2 * slowest)
        if status.quiet >= limit:
            story = "" if status.overdue else self._story(sensor)
            excusable = not status.heard or bool(self._blackout and self.site_quiet and len(self.members) > 1)
            self.findings.append(Finding(Cause.SILENT, True, sensor, evidence=story, excusable=excusable))
            status.overdue = True

    def _story(self, sensor: int) -> str:
        if self._ledger.received[sensor] or self.statuses[sensor].heard:
            reason = self._ledger.last_reason.get(sensor)
            dropped = f" The last reading dropped from it was {reason}." if reason else ""
            return f"has gone silent. Check its power and its link.{dropped}"
        where = f" on {self.topics[sensor]!r}" if self.topics else ""
        return f"is subscribed to, but was never heard{where}. {_NEVER_HEARD}"

    def _note_report(self, sensor: int, step: int, taken: OpenStep, late: float | None) -> None:
        status = self.statuses[sensor]
        status.heard, status.quiet, status.overdue, cadence = True, 0, False, status.cadence
        if status.hold is not None:
            return
        if late is not None:
            cadence.heard(late, late)
        if sensor in taken.values:
            last = step + taken.offsets.get(sensor, 0.0)
            first = step + taken.several[sensor].entries[0][0] if sensor in taken.several else last
            cadence.heard(first, last, taken.count_of(sensor))
            if cadence.synchronous:
                self._followed.remove(sensor)
                self._synchronous.add(sensor)
