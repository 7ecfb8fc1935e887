"""Brokers that throttle: refused subscriptions, a rate of publishing, and a depth of topics."""

import itertools
import time

import pytest

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.host import say_goodbye
from fewsense.runtime.mqtt import quota, subscriptions
from fewsense.runtime.outputs.outputs import Outputs
from fewsense.selection.choose import plan_for
from fewsense.simulators.site import Site
from harness.brokers import Probe
from harness.raw_client import packet
from harness.support import random_model
from harness.trials import Trial
from tests.live.test_broker_limits import STATUS, either_way, running, says, scripted, until  # noqa: F401


async def test_a_refused_subscription_is_asked_for_again_ever_more_seldom(monkeypatch):
    monkeypatch.setattr(subscriptions, "_FIRST_RETRY_SECONDS", 0.02)
    asked = []

    async def script(next_packet, writer):
        await next_packet()
        writer.write(b"\x20\2\0\0")
        while (request := await next_packet())[0] in (0x82, 0xA2):
            kind, body = request
            if b"sensors/a" in body:
                asked.append(time.monotonic())
            code = b"\x80" if b"sensors/a" in body and len(asked) < 5 else b"\0"
            writer.write(packet(0x90, body[:2] + code) if kind == 0x82 else packet(0xB0, body[:2]))

    async with scripted(script) as port, running(port) as link:
        await says(link, "refused the subscription")
        for turn in range(3):  # a rotation does not hasten it
            link.want(["sensors/a", f"turn/{turn}"])
            await until(link, lambda: link.ready)
        await says(link, "granted now")
    pauses = [later - earlier for earlier, later in itertools.pairwise(asked)]
    assert len(pauses) == 4 and all(pause >= 0.02 * 2**at for at, pause in enumerate(pauses))
    assert sum("refused" in message for message in link.said) == link.connections == 1


@pytest.mark.parametrize("rate", [1, 7, 25, 100])
async def test_no_second_holds_more_than_the_quota(monkeypatch, rate):
    now, sent = 0, []
    monkeypatch.setattr(quota, "time", type("Clock", (), {"monotonic": lambda: now / 1024}))
    allowance = quota.Quota(rate, lambda: None)
    for now in range(10 * 1024):
        while allowance.take():
            sent.append(now)
    assert min(later - earlier for earlier, later in zip(sent, sent[rate:], strict=False)) >= 1024
    assert len(sent) > 9 * rate


async def test_a_burst_is_spread_out_and_none_of_it_is_lost(mosquitto, either_way):  # noqa: F811
    with Probe(mosquitto.url) as probe:
        async with running(mosquitto.port, max_publish_rate=100) as link:
            await until(link, lambda: link.ready)
            began = time.monotonic()
            link.publish_all(("fewsense/main/estimate", b'{"step": %d}' % step) for step in range(35))
            await until(link, lambda: len(probe["estimate"]) == 35)
            assert time.monotonic() - began >= 0.3
    assert [message["step"] for message in probe["estimate"]] == list(range(35))


async def test_beyond_the_quota_every_topic_gets_its_latest_and_the_goodbye_gets_through(mosquitto):
    topics = [f"sensor/{at}" for at in range(30)]
    with Probe(mosquitto.url) as probe:
        async with running(mosquitto.port, max_publish_rate=100) as link:
            await until(link, lambda: link.ready)
            for step in range(100):
                link.publish_all((f"fewsense/main/{topic}", b'{"step": %d}' % step) for topic in topics)
            await until(link, lambda: all({"step": 99} in probe[topic] for topic in topics))
            await says(link, "skips to its latest")
            assert sum(len(probe[topic]) for topic in topics) + link.outbox.shed == 3000

            link.publish_all((f"fewsense/main/other/{at}", b"{}") for at in range(3000))
            await say_goodbye(link, STATUS)
            await until(link, lambda: probe["status"])
    assert probe["status"][0]["state"] == "offline"


def test_every_topic_can_be_kept_within_the_seven_slashes_of_aws_iot():
    deep = "v3/farm@ttn/devices/probe-7/up/decoded_payload/moisture"
    plan = plan_for(random_model(2, 3, sensors=["hall", deep, f"{deep}/2"]), ["hall"])
    keys = {"protect": True, "virtual": "all", "retain_virtual": True, "home_assistant": {"discovery": True}}
    sent = {}

    class Link:
        connected = True

        def publish(self, topic, payload, **options):
            sent[topic] = payload

    outputs = Outputs(Link(), plan, Settings(**keys, mqtt={"max_topic_levels": 8}))
    trial = Trial(plan)
    outputs.announce()
    for step in trial.run.play(Site(plan.model), 2):
        outputs.sensors(step, trial.run.engine)
    assert max(topic.count("/") for topic in sent) == 7 and max(map(len, sent)) <= 256
    folded = "fewsense/main/sensor/v3/farm@ttn/devices/probe-7/up%2Fdecoded_payload%2Fmoisture"
    assert {folded, f"{folded}%2F2", "fewsense/main/sensor/hall"} <= sent.keys()
    assert any(f'"state_topic":"{folded}"'.encode() in payload for payload in sent.values())
