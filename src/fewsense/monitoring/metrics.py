"""Prometheus metrics, read off the monitor at each scrape. Only opt-in ones grow with the sensors."""

import time
from collections.abc import Iterator, Mapping
from itertools import accumulate

import numpy as np
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from fewsense.monitoring.overview import learning_of
from fewsense.monitoring.sensor_table import count_roles, roles_of
from fewsense.runtime.core.verdict.alarms import ADVICE
from fewsense.runtime.core.verdict.pace import LATENCY_BUCKETS
from fewsense.runtime.watching.monitor import Monitor, judge
from fewsense.version import __version__

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Values = float | None | Mapping[str, float | None]


class Metrics(Collector):
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._highest: dict[str, int] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(namespace="fewsense", registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        parts = self._health, self._alarms, self._errors, self._learning, self._traffic, self._readings
        for part in (*parts, self._pace, self._values) if self._monitor.attached else ():
            yield from part()

    def _health(self) -> Iterator[Metric]:
        monitor, settings, vitals = self._monitor, self._monitor.settings, self._monitor.vitals
        labels = {"version": __version__, "name": settings.name, "estimator": settings.estimator}
        labels["shadow"] = settings.shadow
        info = GaugeMetricFamily("fewsense_build_info", "The version and settings.", labels=list(labels))
        info.add_metric(list(labels.values()), 1)
        yield info
        yield _gauge("trusted", "1 while the estimate can be trusted.", judge(monitor).trusted)
        connected = {
            "main": vitals.online,
            "shadow": None if settings.shadow == "off" else vitals.shadow_online,
        }
        yield _gauge("broker_connected", "1 while connected to the broker.", connected, "filter")
        yield _counter("broker_connections", "Times that the broker was connected to.", vitals.connections)
        yield _gauge("sensors", "Sensors in each role.", count_roles(roles_of(monitor)), "role")
        yield _counter("audits", "Spells in which the shadow listened.", vitals.audits)
        yield _gauge("steps_since_shadow", "Steps since the shadow's last check.", monitor.steps_since_shadow)
        yield _gauge(
            "evidence_age_seconds", "Since unused sensors last checked the estimate.", monitor.evidence_age
        )

    def _alarms(self) -> Iterator[Metric]:
        board = self._monitor.board
        alarms = list(board.active.values())
        active = GaugeMetricFamily("fewsense_alarm_active", "1 while raised.", labels=["alarm", "advice"])
        for kind, advice in ADVICE.items():
            active.add_metric([kind.value, advice], any(alarm.kind is kind for alarm in alarms))
        named = GaugeMetricFamily(
            "fewsense_sensor_alarm_active",
            "The sensors named, ten a kind at most.",
            labels=["alarm", "sensor"],
        )
        for alarm in alarms:
            if alarm.sensor is not None:
                named.add_metric([alarm.kind.value, alarm.sensor], 1)
        yield from (active, named)
        raised = {kind.value: count for kind, count in board.raised.items()}
        yield _counter("alarms_raised", "Alarms raised.", raised, "alarm")

    def _errors(self) -> Iterator[Metric]:
        monitor, gaps = self._monitor, self._monitor.history.gaps
        size, expected = (gaps[-1].size, gaps[-1].expected) if gaps else (None, None)
        ratios = {name: level.ratio for name, level in monitor.levels.items()}
        yield _gauge("error_ratio", "Recent RMS error over what the model predicts.", ratios, "check")
        yield _gauge("shadow_gap", "The distance between the two filters' states.", size)
        yield _gauge("shadow_gap_expected", "The RMS of that distance, by the model.", expected)
        latest = monitor.latest
        predicted = float(np.sqrt(np.mean(latest.estimate.spread.std**2))) if latest else None
        yield _gauge("predicted_error_rms", "The latest estimate's error per state, by the model.", predicted)
        errors = {which: monitor.history.true_error(which) for which in ("main", "shadow")}
        measured = {which: error.measured for which, error in errors.items() if error}
        yield _gauge("true_error_rms", "Recent error per state against a simulator.", measured, "filter")

    def _learning(self) -> Iterator[Metric]:
        if (learnt := learning_of(self._monitor)) is None:
            return
        yield _counter(
            "model_updates", "Times that the model has been updated by learning.", learnt["updates"]
        )
        text = "How far the sensors' means have moved from the fitted model's, in their usual deviations."
        yield _gauge("model_moved", text, learnt["moved"])
        crept = {each["name"]: each["amount"] for each in learnt["crept"]}
        yield _gauge(
            "sensor_crept", "How far it has drifted on its own, in its unit; five at most.", crept, "sensor"
        )
        yield _gauge(
            "error_over_plan_ratio", "The virtual sensors' error over the promised one.", learnt["over_plan"]
        )

    def _values(self) -> Iterator[Metric]:
        monitor = self._monitor
        if not monitor.settings.sensor_metrics or (step := monitor.latest) is None:
            return
        names, everyone = monitor.model.sensors, np.arange(monitor.model.m)
        estimates, deviations = monitor.estimates(everyone)
        for name, text, column in (
            ("reading", "Each sensor's last reading.", monitor.readings),
            ("reading_age_seconds", "The age of that reading.", step.t - monitor.read_at),
            ("estimate", "Each sensor's estimate.", estimates),
            ("estimate_std", "The deviation of a real reading from that estimate.", deviations),
            (
                "sound",
                "1 unless the sensor is suspect or out.",
                [monitor.standings.state(s) == "sound" for s in range(len(names))],
            ),
        ):
            yield _gauge(f"sensor_{name}", text, dict(zip(names, map(float, column), strict=True)), "sensor")

    def _traffic(self) -> Iterator[Metric]:
        vitals, traffic = self._monitor.vitals, self._monitor.vitals.traffic
        messages = {"main": traffic.main_messages, "shadow": traffic.shadow_messages}
        yield _counter("messages_received", "Sensor messages received.", messages, "filter")
        sizes = {"main": traffic.main_bytes, "shadow": traffic.shadow_bytes}
        yield _counter("received_bytes", "Bytes of sensor messages received.", sizes, "filter")
        text = "The share of all sensors' messages saved, after the shadow's are paid for."
        yield _gauge("net_saving_ratio", text, traffic.net_saving)
        shed = {"in": vitals.shed_in, "out": vitals.shed_out}
        yield _counter("messages_shed", "Messages shed from full queues.", shed, "direction")
        yield _counter("publishes_refused", "Messages that the broker would not take.", vitals.refused)
        text = "Requests and acknowledgements spent on following the rotation."
        yield _counter("subscription_packets", text, traffic.subscription_packets)
        yield _counter("messages_unexpected", "Messages on topics not asked for.", vitals.unexpected)

    def _readings(self) -> Iterator[Metric]:
        vitals = self._monitor.vitals
        if vitals.ledger is None:
            return
        # A late reading can overturn a verdict, and a counter that falls would look like a restart.
        totals = {key: max(n, self._highest.get(key, 0)) for key, n in vitals.ledger.totals().items()}
        self._highest = dict(totals)
        yield _counter("readings_received", "Readings of the main filter's sensors.", totals.pop("received"))
        yield _counter("readings_fused", "Readings that went into an estimate.", totals.pop("fused"))
        yield _counter("readings_dropped", "Readings that did not.", totals, "reason")
        yield _gauge("readings_waiting", "Readings whose step is still open.", vitals.waiting)

    def _pace(self) -> Iterator[Metric]:
        monitor, vitals = self._monitor, self._monitor.vitals
        yield _counter("steps", "Estimates published.", monitor.steps, "status")
        bounds = [*map(floatToGoString, LATENCY_BUCKETS), "+Inf"]
        yield HistogramMetricFamily(
            "fewsense_step_latency_seconds",
            "From when a step could be closed until its estimate was sent.",
            buckets=list(zip(bounds, accumulate(monitor.pace.bucket_counts[:]), strict=True)),
            sum_value=monitor.pace.total_seconds,
        )
        sent = time.time() - (time.monotonic() - monitor.last_step_at) if monitor.latest else None
        yield _gauge("last_step_timestamp_seconds", "When the latest estimate was sent.", sent)
        yield _gauge("backlog_messages", "Messages not yet looked at.", vitals.backlog)
        yield _gauge("lag_seconds", "The age of the oldest of them.", vitals.lag_seconds)


def _gauge(name: str, text: str, values: Values, label: str | None = None) -> Metric:
    return _fill(GaugeMetricFamily(f"fewsense_{name}", text, labels=[label] if label else []), values)


def _counter(name: str, text: str, values: Values, label: str | None = None) -> Metric:
    return _fill(CounterMetricFamily(f"fewsense_{name}", text, labels=[label] if label else []), values)


def _fill(family: GaugeMetricFamily | CounterMetricFamily, values: Values) -> Metric:
    """What is not known yet is left out."""
    samples = [([key], v) for key, v in values.items()] if isinstance(values, Mapping) else [([], values)]
    for labels, value in samples:
        if value is not None and value == value:
            family.add_metric(labels, value)
    return family
