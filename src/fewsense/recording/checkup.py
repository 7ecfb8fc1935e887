"""What became of each sensor's messages, and what to try where nothing did. No connection and no clock."""

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import numpy as np

from fewsense.arrays import Floats, row_variances
from fewsense.readings.habits.angles import wrapped
from fewsense.readings.payloads import sparkplug
from fewsense.readings.payloads.discovery import Discovery, may_hold_readings
from fewsense.readings.reasons import Reason
from fewsense.readings.source import Source
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.event import Event
from fewsense.runtime.routing.router import Router
from fewsense.runtime.routing.stray_topics import why_renamed
from fewsense.selection.plans.plan import Plan

_FAR_DEVIATIONS = 6.0
_SHOWN_BYTES = 200
_MOST_TOPICS = 10_000
_MOST_SKEWS = _MOST_SERIES = 200
_MOST_SUGGESTIONS = 200
_ONLY_RETAINED = "only a retained value came, which may be of any age"
_NO_SIGN_OF_LIFE = ". `run` will not trust it until the device reports, or its availability_topic says online"


@dataclass
class _Heard:
    readings: int = 0
    value: float | None = None
    first: float = math.inf
    last: float = -math.inf
    skews: list[float] = field(default_factory=list)
    problem: str = ""
    retained: bool = False
    offline: bool = False
    payload: bytes | None = None
    """The last that gave a reading, since the topic's last may be another device's."""

    def takes(self, value: float, valid: tuple[float, float] | None) -> bool:
        """Whether the value is one to show. If not, that is the problem."""
        if not math.isfinite(value):
            self.problem = "the value is not a finite number"
        elif valid and not valid[0] <= value <= valid[1]:
            self.problem = f"{value:g} is outside valid = [{valid[0]:g}, {valid[1]:g}]"
        else:
            return True
        return False


@dataclass(frozen=True)
class Finding:
    sensor: str
    chosen: bool
    ok: bool
    """It gave a reading that `run` would use, or will once the device shows life."""
    topic: str
    messages: int
    payload: str | None
    value: float | None
    unit: str
    readings: int
    period: float | None
    """Seconds between readings."""
    skew: float | None
    """Seconds by which its stamps are ahead of their arrival."""
    problem: str
    warning: str
    suggestion: str


class Checkup:
    """The `Receiver` of a Router that follows every sensor. It passes all on to the engine of `run`."""

    def __init__(self, plan: Plan, routes: Routes) -> None:
        self.model, self._routes = plan.model, routes
        self.members = range(plan.model.m)
        self.chosen = {*plan.indices.tolist(), *(sensor for turn in plan.turns for sensor in turn.tolist())}
        # With no gate, since a far value is told of apart.
        self._engine, self._now = Engine(plan.model, None, routes.settings.replace(gate=0)), -math.inf
        self.router = Router(routes, self)
        self.events: list[Event] = []
        self._heard = [_Heard() for _ in self.members]
        self._last: dict[str, tuple[int, bytes]] = {}
        self._series: dict[str, dict[str, dict[str, Any]]] = {}
        """By topic, the tables that would read what it really holds."""
        self._elsewhere: dict[str, None] = {}
        self._discovery, self._payload = Discovery(), b""

    def speak_through(self, publish: Callable[[str, bytes], None]) -> None:
        self.router.speak_through(self.events.append, publish)

    def take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        self._payload = payload[: _SHOWN_BYTES + 1]
        self._advance(now)
        self.router.deliver(topic, payload, retained, now)
        parsed = sparkplug.parse_topic(topic)
        home = parsed[0].topic("DATA") if parsed else topic
        if home not in self.router.channels:
            return self.overhear(topic)
        self._last[home] = self._last.get(home, (0,))[0] + 1, self._payload
        series = self._series.setdefault(home, {})
        if len(series) < _MOST_SERIES and any(
            not self._heard[c.index].readings for c in self.router.channels[home] if not c.is_input
        ):
            series |= {
                f.series.name: f.series.table
                for f in self._discovery.find(topic, payload, now)
                if not f.series.left_out
            }
        return None

    def overhear(self, topic: str, *_: object) -> None:
        if len(self._elsewhere) < _MOST_TOPICS and may_hold_readings(topic) and not self.router.hears(topic):
            self._elsewhere[topic] = None

    def has_heard(self, readings: int) -> bool:
        return all(self._heard[sensor].readings >= readings for sensor in self.chosen)

    def reading(self, sensor: int, value: float, stamp: float | None, now: float) -> None:
        self._engine.reading(sensor, value, stamp, now)
        heard = self._heard[sensor]
        if heard.takes(value := self._as_sent(sensor, value), self._source(sensor).valid) and math.isfinite(
            stamp or 0
        ):
            time = now if stamp is None else stamp
            heard.readings, heard.value, heard.offline = heard.readings + 1, value, False
            heard.payload = self._payload
            heard.first, heard.last = min(heard.first, time), max(heard.last, time)
            if stamp is not None:
                heard.skews = [*heard.skews[-_MOST_SKEWS:], stamp - now]

    def retained(self, sensor: int, value: float, stamp: float | None, now: float) -> None:
        self._engine.retained(sensor, value, stamp, now)
        heard = self._heard[sensor]
        if not heard.readings and heard.takes(
            value := self._as_sent(sensor, value), self._source(sensor).valid
        ):
            heard.value, heard.retained = value, True

    def alive(self, sensor: int, now: float) -> None:
        self._engine.alive(sensor, now)
        heard = self._heard[sensor]
        heard.problem = heard.problem or "its messages did not mention it"

    def available(self, sensor: int, now: float) -> None:
        self._engine.available(sensor, now)
        self._heard[sensor].offline = False

    def unavailable(self, sensor: int, now: float) -> None:
        self._engine.unavailable(sensor, now)
        self._heard[sensor].offline = True

    def refuse(self, sensor: int, reason: Reason, detail: str = "") -> None:
        self._engine.refuse(sensor, reason, detail)
        if reason is not Reason.REPEAT:
            self._heard[sensor].problem = detail or f"its message was dropped as {reason}"

    def input(self, index: int, value: float, stamp: float | None, now: float) -> None:
        pass

    def refuse_input(self, index: int, reason: Reason, detail: str = "") -> None:
        if len(self.events) < 20:
            self.events.append(Event("dropped", f"Input {self.model.inputs[index]!r}: {detail or reason}."))

    def findings(self, seconds: float) -> list[Finding]:
        """The chosen sensors first."""
        low, high = self._usual_range()
        if math.isfinite(self._now):
            self._advance(self._now + self.model.dt + self._routes.settings.wait_seconds(self.model.dt))
        drops = self._engine.ledger.drops_by_sensor()
        findings, suggestions = [], 0
        for sensor in sorted(self.members, key=lambda sensor: sensor not in self.chosen):
            heard, topic = self._heard[sensor], self._routes.sensor_topics[sensor]
            messages, payload = self._last.get(topic, (0, None))
            problem = suggestion = warning = ""
            used = self._engine.ledger.received[sensor] > sum(drops.get(sensor, {}).values())
            if (
                heard.retained
                and not (heard.readings or heard.offline)
                and self.router.channel_of(sensor).on_change
            ):
                warning = _ONLY_RETAINED + ("" if used else _NO_SIGN_OF_LIFE)
            elif not used:
                problem = self._problem(sensor, messages, seconds)
            if heard.value is None and (suggestions := suggestions + 1) <= _MOST_SUGGESTIONS:
                suggestion = self._near_field(sensor) if messages else self._near_topic(topic)
            if heard.value is not None and not (
                low[sensor] <= heard.value <= high[sensor] or self.model.facts.wraps[sensor].any()
            ):
                warning = f"{warning}. " * bool(warning) + (
                    f"{heard.value:g} is far from the model's range of {low[sensor]:.4g} to "
                    f"{high[sensor]:.4g}. Check its unit, scale and field"
                )
            findings.append(
                Finding(
                    sensor=self.model.sensors[sensor],
                    chosen=sensor in self.chosen,
                    ok=not problem,
                    topic=topic,
                    messages=messages,
                    payload=None if payload is None else _shown(heard.payload or payload),
                    value=heard.value,
                    unit=self._source(sensor).unit or self.model.facts.units[sensor],
                    readings=heard.readings,
                    period=(heard.last - heard.first) / (heard.readings - 1) if heard.readings > 1 else None,
                    skew=median(heard.skews) if heard.skews else None,
                    problem=problem,
                    warning=warning,
                    suggestion=suggestion,
                )
            )
        return findings

    def _advance(self, now: float) -> None:
        self._now = now
        while self._engine.advance(now):
            self._engine.events.clear()

    def _as_sent(self, sensor: int, value: float) -> float:
        ends = self.model.facts.wraps[sensor]
        return float(wrapped(np.array(value), ends)) if math.isfinite(value) else value

    def _source(self, sensor: int) -> Source:
        return self.router.channel_of(sensor).source

    def _usual_range(self) -> tuple[Floats, Floats]:
        """The long-run mean ± 6 √(CΣCᵀ + R). With inputs or no long run, only what `fit` saw."""
        model, spread = self.model, self.model.stationary_covariance
        if spread is None or model.p:
            return model.facts.valid[:, 0], model.facts.valid[:, 1]
        reach = _FAR_DEVIATIONS * np.sqrt(row_variances(model.C, spread) + model.variances)
        return model.usual_readings - reach, model.usual_readings + reach

    def _problem(self, sensor: int, messages: int, seconds: float) -> str:
        """Why the engine used nothing of it."""
        heard, channel = self._heard[sensor], self.router.channel_of(sensor)
        if heard.readings:
            return self._why_dropped(self._engine.ledger.last_reason[sensor], heard.skews)
        if heard.offline:
            return heard.problem or "the device is said to be offline"
        if heard.retained:
            return "only a retained value came. If it reports on change, set on_change = true"
        if messages:
            absent = (
                f"no message has {_inline(channel.match)}"
                if channel.match
                else f"no message holds {channel.record_name!r}"
            )
            return heard.problem or absent
        period = max(channel.source.period or 0, self.model.facts.period[sensor], self.model.dt)
        if channel.source.payload == "sparkplug":
            return f"nothing came in {seconds:.3g} s, and Sparkplug sends only births and changes"
        if channel.on_change or period > seconds:
            habit = "only on change" if channel.on_change else f"every {period:g} s"
            return f"nothing came in {seconds:.3g} s, but it reports {habit}. Try a longer --duration"
        return f"nothing came in {seconds:.3g} s. Check the topic, and the broker's ACL for this user"

    def _why_dropped(self, reason: Reason, skews: list[float]) -> str:
        if reason is Reason.UNSTAMPED:
            return "the data clock needs a time in each reading"
        if not skews or reason not in (Reason.TOO_LATE, Reason.FUTURE, Reason.UNWANTED):
            return f"`run` would drop its readings as {reason}"
        skew = median(skews)
        return (
            f"its stamps are {abs(skew):,.1f} s {'ahead' if skew > 0 else 'behind'}, so `run` would drop "
            'them. Set its clock, check time_unit and timezone, or use arrival times with time_field = ""'
        )

    def _near_topic(self, topic: str) -> str:
        for other in self._elsewhere:
            if why := why_renamed(topic, other):
                return f"{why} Messages arrive on {other!r}"
        last = topic.rpartition("/")[2]
        same_end = [other for other in self._elsewhere if last in other.split("/")]
        near = difflib.get_close_matches(topic, same_end, 1, 0.0) or difflib.get_close_matches(
            topic, list(self._elsewhere)[:2000], 1
        )
        return f"Did you mean topic = {near[0]!r}?" if near else ""

    def _near_field(self, sensor: int) -> str:
        channel = self.router.channel_of(sensor)
        wanted = f"{channel.record_name} {_inline(channel.match)}"
        offers = {
            f"{table.get('field', '')} {_inline(table.get('match', {}))}": table
            for table in self._series.get(self._routes.sensor_topics[sensor], {}).values()
        }
        if wanted in offers or not (near := difflib.get_close_matches(wanted, offers, 1, 0.0)):
            return ""
        keys = {key: value for key, value in offers[near[0]].items() if key in ("payload", "field", "match")}
        return f"Did you mean {_inline(keys)}?" if keys else "It is a plain reading: remove `field`"


def _inline(table: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {{ {_inline(value)} }}" if isinstance(value, dict) else f"{key} = {str(value)!r}"
        for key, value in sorted(table.items())
    )


def _shown(payload: bytes) -> str:
    text = payload[:_SHOWN_BYTES].decode(errors="replace")
    if "\ufffd" in text[:-1] or not "".join(text.split()).isprintable():
        return f"(binary) {payload[:24].hex(' ')}{' …' * (len(payload) > 24)}"
    return " ".join(text.split()) + "…" * (len(payload) > _SHOWN_BYTES)
