"""Brokers that allow less than everything: Mosquitto where it can show the limit, and a script where not."""

import asyncio
import contextlib
import ssl
import subprocess

import pytest
import trustme

from fewsense.errors import FewsenseError
from fewsense.runtime.config.addresses import parse_broker
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.mqtt import link as connection
from fewsense.runtime.mqtt import refusals
from fewsense.runtime.mqtt import wire as batched_socket
from fewsense.runtime.mqtt.link import Link
from harness.brokers import Mosquitto, Probe, wait_until
from harness.raw_client import RawClient, packet, publish_packet, text_field
from harness.support import program

STATUS, ESTIMATE = "fewsense/main/status", "fewsense/main/estimate"
OPEN = "allow_anonymous true"
VERSIONS = pytest.mark.parametrize("version", ["3.1.1", "5"])


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(connection, "PROBE_SECONDS", 0.05)
    monkeypatch.setattr(refusals, "_ECHO_SECONDS", 0.3)


@pytest.fixture(params=["private names", "public interface"])
def either_way(request, monkeypatch):
    if public := request.param == "public interface":
        monkeypatch.setattr(batched_socket, "PRIVATE_NAMES", ("_client._renamed",))
        monkeypatch.setattr(connection, "_TIMEOUT", 1.0)
    return public


@contextlib.asynccontextmanager
async def running(port, scheme="mqtt", host="127.0.0.1", will=True, **mqtt):
    settings = Settings(broker=f"{scheme}://{host}:{port}", mqtt=mqtt)
    link = Link(settings, "main", will=(STATUS, b'{"state": "offline"}') if will else None)
    link.said = []
    link.on_event = lambda event: link.said.append(event.message)
    link.want(["sensors/a"])
    task = asyncio.create_task(link.run())
    try:
        yield link
    finally:
        while task.cancel():
            await asyncio.wait([task], timeout=0.2)
        assert task.cancelled(), task.exception()


async def until(link, condition):
    await asyncio.to_thread(wait_until, condition, 30, lambda: link.said)


async def says(link, text):
    await until(link, lambda: any(text in message for message in link.said))


async def both_ways(link, broker):
    await until(link, lambda: link.ready)
    with Probe(broker.url) as probe:
        link.publish(STATUS, b'{"state": "online"}', retain=True, qos=1)
        link.publish(ESTIMATE, b"{}")
        await asyncio.to_thread(probe.publish, "sensors/a", "7")
        await until(link, lambda: link.inbox.messages and probe["estimate"] and probe["status"])
    assert link.inbox.take()[:3] == ("sensors/a", b"7", False)
    assert (link.connections, link.problem) == (1, None)


@VERSIONS
@pytest.mark.parametrize(
    "limits", [["retain_available false"], ["max_qos 0"], ["retain_available false", "max_qos 0"]]
)
async def test_a_broker_with_no_retain_or_no_qos_is_followed(tmp_path, version, limits):
    with Mosquitto(tmp_path, [OPEN, *limits]) as broker:
        async with running(broker.second_port, version=version, qos=1) as link:
            await both_ways(link, broker)
    said = " ".join(link.said)
    assert ("no retained" in said, "QoS 0 only" in said) == ("retain" in limits[0], "qos" in limits[-1])
    assert "password" not in said and "Check the host" not in said


@VERSIONS
async def test_stated_limits_need_no_second_attempt(tmp_path, version, either_way):
    with Mosquitto(tmp_path, [OPEN, "retain_available false", "max_qos 0"]) as broker:
        async with running(broker.second_port, version=version, qos=1, retain=False, max_qos=0) as link:
            await both_ways(link, broker)
        assert broker.log.count("as fewsense-main-main") == 1
    assert any("public interface" in message for message in link.said) == either_way


async def test_a_lost_connection_comes_back_and_leaves_its_will(tmp_path, either_way):
    with Mosquitto(tmp_path) as broker:
        async with running(broker.port, qos=1) as link:
            await both_ways(link, broker)
            broker.kill()
            await says(link, "Lost the connection")
            broker.start()
            await until(link, lambda: link.ready)
            assert link.connections == 2


async def test_a_connection_with_no_will_learns_the_qos_from_its_subscriptions(tmp_path):
    with Mosquitto(tmp_path, [OPEN, "max_qos 0"]) as broker, Probe(broker.url) as probe:
        async with running(broker.second_port, will=False, qos=1) as link:
            await until(link, lambda: link.ready)
            link.publish(ESTIMATE, b"{}")
            await until(link, lambda: probe["estimate"])
            assert link.connections == 1


@pytest.mark.parametrize("mqtt", [{"version": 5}, {"max_packet_bytes": 300}])
async def test_nothing_larger_than_the_broker_takes_is_sent(tmp_path, mqtt):
    with Mosquitto(tmp_path, [OPEN, "max_packet_size 300"]) as broker:
        async with running(broker.second_port, **mqtt) as link:
            link.want(["sensors/a", *(f"{i}" * 100 for i in range(9))])
            await until(link, lambda: link.ready)
            link.publish(ESTIMATE, bytes(400))
            await says(link, "largest packet is 300")
            assert link.refused == 1 and ESTIMATE in link.problem
            await both_ways(link, broker)


async def test_a_packet_too_large_is_among_the_causes_named_under_3_1_1(tmp_path):
    with Mosquitto(tmp_path, [OPEN, "max_packet_size 300"]) as broker:
        async with running(broker.second_port) as link:
            link.on_change = lambda: link.ready and link.publish(ESTIMATE, bytes(400))
            await says(link, "a packet as large as 427 bytes")


@pytest.mark.parametrize("mqtt", [{"version": 5}, {"version": 5, "qos": 1}, {"echo": True}])
async def test_a_read_only_acl_is_noticed_and_so_is_its_mending(tmp_path, mqtt):
    (acl := tmp_path / "acl").write_text("topic read #\n")

    async def publish_until(condition):
        await until(
            link, lambda: condition() or loop.call_soon_threadsafe(link.publish, ESTIMATE, b"{}") is None
        )

    loop = asyncio.get_running_loop()
    with Mosquitto(tmp_path, [OPEN, f"acl_file {acl}"]) as broker, Probe(broker.url) as probe:
        async with running(broker.second_port, **mqtt) as link:
            await until(link, lambda: link.ready)
            link.publish(STATUS, b'{"state": "online"}', retain=True, qos=1)
            await publish_until(lambda: link.refused >= 3)
            assert "ACL" in link.problem and not probe["estimate"]
            acl.write_text("topic readwrite #\n")
            broker.reload()
            await publish_until(lambda: link.problem is None)
            await says(link, "get through again")
            assert sum("do not get through" in message for message in link.said) == 1
            assert not link.inbox.messages
            if "version" in mqtt:
                await until(link, lambda: probe["status"])


def test_a_refusal_lapses_only_when_it_is_old_and_others_get_through():
    now = [0.0]
    known = refusals.Refusals(lambda event: None, lambda: now[0])
    known.refused("once", "no.")
    known.accepted("other")
    now[0] = 3600
    assert "'once'" in known.problem
    known.accepted("other")
    assert (known.problem, known.count) == (None, 1)


@VERSIONS
async def test_a_huge_payload_is_cut_or_never_sent(mosquitto, version):
    async with running(mosquitto.port, version=version) as link:
        await until(link, lambda: link.ready)
        with RawClient(mosquitto.port) as sensor:
            sizes = 300_000, 3_000_000, 1
            await asyncio.to_thread(
                sensor.send, b"".join(publish_packet("sensors/a", bytes(n)) for n in sizes)
            )
            await until(link, lambda: link.inbox.messages and len(link.inbox.messages[-1][1]) == 1)
    assert [len(message[1]) for message in link.inbox.messages] == [262_145] * (1 + (version != "5")) + [1]


@contextlib.asynccontextmanager
async def scripted(script, **options):
    """`script(next_packet, write)` plays the broker for each connection."""

    async def serve(reader, writer):
        async def next_packet():
            kind, size = await reader.readexactly(2)
            return kind, await reader.readexactly(size)

        with contextlib.suppress(asyncio.IncompleteReadError, OSError), contextlib.closing(writer):
            await script(next_packet, writer)

    async with await asyncio.start_server(serve, "127.0.0.1", 0, **options) as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.parametrize(
    ("code", "words"),
    [(0x97, "Quota exceeded ('50 a second')"), (0x95, "Packet too large"), (0x8E, "own --name")],
)
async def test_the_brokers_own_reason_is_given(code, words):
    async def script(next_packet, writer):
        await next_packet()
        writer.write(b"\x20\3\0\0\0")
        await next_packet()
        writer.write(packet(0xE0, bytes([code, 14, 0x1F]) + text_field("50 a second")))

    async with scripted(script) as port, running(port, version=5) as link:
        await until(link, lambda: link.connections > 3)
    complaints = [message for message in link.said if "Connected" not in message]
    assert all(words in message and ("Another client" in message) == (code == 0x8E) for message in complaints)


async def test_the_announced_receive_maximum_and_keep_alive_are_kept():
    seen = []

    async def script(next_packet, writer):
        await next_packet()
        writer.write(packet(0x20, b"\0\0\6\x21\0\2\x13\0\1"))
        held = []
        while True:
            kind, body = await next_packet()
            seen.append(kind)
            if kind == 0x82:
                writer.write(packet(0x90, body[:2] + b"\0\0"))
            elif kind == 0x32:
                held.append(packet(0x40, body[3:5]))
            elif kind == 0xC0:  # only a ping frees them
                writer.write(b"\xd0\0" + b"".join(held))
                held.clear()

    async with scripted(script) as port, running(port, version=5, qos=1, keepalive=600) as link:
        await until(link, lambda: link.ready)
        link.publish_all([("t", b"1")] * 4)
        await until(link, lambda: seen.count(0x32) == 4)
    assert seen[:6] == [0x82, 0x32, 0x32, 0xC0, 0x32, 0x32]


async def test_a_broker_that_has_merely_come_back_is_not_taken_for_a_limited_one():
    connects = []

    async def script(next_packet, writer):
        connects.append((await next_packet())[1][7])
        if len(connects) > 1:
            writer.write(b"\x20\2\0\0")
            while True:
                await next_packet()

    async with scripted(script) as port, running(port) as link:
        await until(link, lambda: link.connected)
    assert connects[-1] == connects[0] != connects[1]


async def test_alpn_and_an_exact_id(tmp_path):
    authority, context, seen = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), []
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").configure_cert(context)
    context.set_alpn_protocols(["x-amzn-mqtt-ca"])

    async def script(next_packet, writer):
        seen.append(
            (writer.get_extra_info("ssl_object").selected_alpn_protocol(), (await next_packet())[1][10:])
        )
        writer.write(b"\x20\2\0\2")

    mqtt = {"ca_file": tmp_path / "ca.pem", "alpn": "x-amzn-mqtt-ca", "client_ids": {"main": "thing-1"}}
    async with scripted(script, ssl=context) as port, running(port, "mqtts", will=False, **mqtt) as link:
        await says(link, "does not accept the id 'thing-1'")
    assert seen[0] == ("x-amzn-mqtt-ca", text_field("thing-1"))


async def test_an_authority_made_as_mosquittos_manual_shows_serves_where_python_is_strict(
    tmp_path, monkeypatch
):
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"req -new -x509 -days 2 -extensions v3_ca {key} -keyout ca.key -out ca.crt -subj /CN=authority",
        f"req -new {key} -keyout server.key -out server.csr -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2",
    ):
        await asyncio.to_thread(
            subprocess.run, [program("openssl"), *command.split()], cwd=tmp_path, check=True
        )

    def as_from_python_3_13(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    files = f"cafile {tmp_path}/ca.crt", f"certfile {tmp_path}/server.crt", f"keyfile {tmp_path}/server.key"
    with Mosquitto(tmp_path, [OPEN, *files]) as broker:
        async with running(broker.second_port, "mqtts", "localhost", ca_file=tmp_path / "ca.crt") as link:
            await both_ways(link, broker)
        link = Link(
            Settings(broker=f"mqtts://127.0.0.1:{broker.second_port}", mqtt={"ca_file": tmp_path / "ca.crt"}),
            "x",
        )
        with pytest.raises(FewsenseError, match="name or address that the certificate was issued to"):
            await link.run(must_connect=True)


@pytest.mark.parametrize("scheme", ["mqtt", "wss"])
@pytest.mark.parametrize("password", ["1234#rest", "#a", "12/3", "a?b", "p@ss#[w]:x", "77?x"])
def test_no_part_of_a_password_passes_for_the_address(scheme, password):
    address = parse_broker(f"{scheme}://gateway:{password}@broker:9001")
    assert (str(address), address.username, address.password) == (
        f"{scheme}://broker:9001",
        "gateway",
        password,
    )


@pytest.mark.parametrize("path", ["/mqtt?user=a@b", "/a@b"])
def test_a_websockets_own_at_sign_stays(path):
    address = parse_broker(f"wss://me:p%23w@broker{path}")
    assert (address.host, address.path, address.password) == ("broker", path, "p#w")
