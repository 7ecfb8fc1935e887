import asyncio
from urllib.parse import urlsplit

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.mqtt.link import Link
from harness.brokers import Probe
from harness.raw_client import RawClient, publish_packet

CONNACK = b"\x20\x02\x00\x00"


async def test_a_message_right_behind_the_connack_does_not_end_the_connection():
    """An unmended amqtt sends other clients' retained messages that early."""

    async def broker(reader, writer):
        await reader.read(1024)
        writer.write(CONNACK + publish_packet("unasked", b"1"))
        if subscribe := await reader.read(1024):
            writer.write(b"\x90\x03" + subscribe[2:4] + b"\x00" + publish_packet("wanted", b"2"))
            await reader.read(1024)
        writer.close()

    async with await asyncio.start_server(broker, "127.0.0.1", 0) as server:
        link = Link(Settings(broker=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"), "main")
        outcome = asyncio.Queue()
        link.on_event = lambda event: event.warning and outcome.put_nowait(event.message)
        link.on_change = lambda: link.ready and outcome.put_nowait("subscribed")
        link.want(["wanted"])
        task = asyncio.create_task(link.run())
        try:
            assert await asyncio.wait_for(outcome.get(), 30) == "subscribed"
            assert link.connections == 1 and link.inbox.messages[-1][:2] == ("wanted", b"2")
        finally:
            task.cancel()
            await asyncio.wait([task])


def test_a_retained_message_goes_only_to_clients_that_subscribe_to_it(broker_url):
    with Probe(broker_url) as first:
        first.publish("fewsense/main/status", '{"state": "online"}', retain=True)
        first.status()
        with RawClient(urlsplit(broker_url).port, "other") as stranger, Probe(broker_url) as second:
            first.publish("other", "mine")
            assert stranger.receive() == b"mine"
            assert second.status() == {"state": "online"}


async def test_a_backlog_of_publishes_leaves_whole_and_in_order(mosquitto):
    link = Link(Settings(broker=mosquitto.url, limits={"queue_messages": 3}), "main")
    ready, waiting = asyncio.Event(), []
    link.on_change = lambda: link.ready and ready.set()
    task = asyncio.create_task(link.run())
    await asyncio.wait_for(ready.wait(), 30)
    with RawClient(mosquitto.port, "t") as listener:
        link.gather()
        for number in range(6):
            link.publish("t", b"%d" % number)
            waiting.append(len(link.outbox.messages))
        link.release()
        assert [int(listener.receive()) for _ in range(6)] == list(range(6))
    task.cancel()
    await asyncio.wait([task])
    assert waiting == [0, 1, 2, 0, 1, 2] and not link.outbox.shed
