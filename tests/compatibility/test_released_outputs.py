"""The topics, message keys, metrics and routes of a release are still there."""

import re

from fewsense.runtime.own_topics import Topics
from fewsense.runtime.virtual_sensors import VirtualSensors

import fewsense
from fewsense.monitoring.metrics import Metrics
from fewsense.monitoring.server import WebServer
from harness.support import random_model
from harness.trials import Trial

METRICS = """build_info trusted broker_connected broker_connections_total sensors audits_total
steps_since_shadow
alarm_active sensor_alarm_active alarms_raised_total error_ratio shadow_gap shadow_gap_expected
predicted_error_rms true_error_rms messages_received_total received_bytes_total net_saving_ratio
messages_shed_total messages_unexpected_total readings_received_total readings_fused_total
readings_dropped_total readings_waiting steps_total step_latency_seconds last_step_timestamp_seconds
backlog_messages lag_seconds"""
ROUTES = "/ /healthz /metrics /api/site /api/now /api/series /api/sensors"


class Pairs(list, fewsense.Observer):
    on_shadow = list.append


def test_nothing_that_programs_read_is_lost():
    plan, pairs = fewsense.plan_for(random_model(2, 4), ["s0", "s1"]), Pairs()
    monitor = Trial(plan, [pairs], shadow="always", virtual="s3").play(10).monitor
    topics = Topics("main")
    ((topic, virtual),) = VirtualSensors(plan, monitor.settings).messages(monitor.latest)
    published = [topics.estimate, topics.shadow, topics.status, topics.shadow_status, topics.truth, topic]
    ends = ["estimate", "shadow", "status", "shadow/status", "truth", "virtual/s3"]
    assert published == [f"fewsense/main/{end}" for end in ends]
    assert monitor.latest.message().keys() >= {"step", "t", "x", "std", "used", "status"}
    assert virtual.keys() >= {"step", "t", "v", "std", "status"}
    assert pairs[-1].message().keys() >= {"step", "t", "x", "std", "gap"}
    assert set(re.findall(r"# TYPE fewsense_(\w+)", Metrics(monitor).text().decode())) >= set(METRICS.split())
    routes = WebServer(monitor, "0")._application().router.resources()
    assert {route.canonical for route in routes} >= set(ROUTES.split())
