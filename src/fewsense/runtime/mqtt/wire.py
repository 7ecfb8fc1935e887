"""Drive the socket of aiomqtt's paho client in batches, and hear what the broker says.

Left to aiomqtt, paho makes three system calls and one pass of the event loop per message, and a publish
takes three passes more. Here one read serves every message that has arrived, and one write every message
that waits. All use of the two libraries' private names is in this file, and `missing_names` checks for them.
"""

import asyncio
import contextlib
import itertools
import socket
import time
from collections.abc import Callable, Coroutine, Sequence
from io import BytesIO
from typing import Any

import aiomqtt

from fewsense.runtime.mqtt.carrier import Carrier, Ends
from fewsense.runtime.mqtt.complaints import Reason
from fewsense.runtime.mqtt.packets import Splitter, publish_packet
from fewsense.runtime.mqtt.terms import Terms

PRIVATE_NAMES = (
    "_disconnected", "_client._sock_recv", "_client._sock_send", "_client._sock_close",
    "_client._last_bytes_received",
)  # fmt: skip
_BATCH_BYTES = 65536
_PACKETS_PER_PASS = 2000
_DISCONNECT = 0xE0


def missing_names(client: aiomqtt.Client) -> list[str]:
    def present(path: str) -> bool:
        holder: Any = client
        return all((holder := getattr(holder, name, None)) is not None for name in path.split("."))

    return [path for path in PRIVATE_NAMES if not present(path)]


def _through_one_buffer(connection: socket.socket) -> Callable[[int], bytes]:
    """`recv` allocates its full size and then shrinks it, which slowly fills the heap with holes."""
    buffer = memoryview(bytearray(_BATCH_BYTES))
    return lambda size: bytes(buffer[: connection.recv_into(buffer, size)])


class Wire(Carrier):
    """Made before the client connects, so that it sees every byte and never starts in mid-packet."""

    def __init__(self, client: aiomqtt.Client, ends: Ends, terms: Terms) -> None:
        super().__init__(client, ends, terms)
        self._loop = asyncio.get_running_loop()
        self._splitter = Splitter(ends.version_5, ends.largest_payload)
        self._for_paho, self._unread, self._drained = BytesIO(), 0, True
        self._pending: Callable[[], int] = int
        self._queued, self._unsent = bytearray(), b""
        self._unacknowledged: dict[int, str] = {}
        self._descriptor, self._low_water = -1, 1
        self._plain: Any = None
        self._answered = self._flushing = self._awaiting_room = False

        paho: Any = client._client
        self._paho, self._receive, self._send = paho, paho._sock_recv, paho._sock_send
        paho._sock_recv = self._receive_for_paho
        paho.disable_logger()
        paho.on_message, paho.on_publish = self._odd_message, self._acknowledged
        paho.on_connect = _before(self._connected, paho.on_connect)
        paho.on_disconnect = _before(self._disconnected, paho.on_disconnect)
        paho.on_socket_close = _before(lambda *_: self._await_room(False), paho.on_socket_close)

    @property
    def idle(self) -> bool:
        return not (self._ends.outbox.messages or self._unacknowledged or self._queued or self._unsent)

    def start(self) -> Sequence[Coroutine[Any, Any, None]]:
        paho = self._paho
        if (connection := paho.socket()) is None:
            raise ConnectionResetError("closed by the broker")
        self._descriptor = connection.fileno()
        self._pending = getattr(connection, "pending", int)
        if type(connection) is socket.socket:
            self._receive = _through_one_buffer(connection)
        # Without this, Nagle's algorithm adds 40 ms. aiomqtt's own option skips WebSockets.
        if hasattr(plain := getattr(connection, "_socket", connection), "setsockopt"):
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._plain = plain
        paho._sock_send = self._queue
        paho.on_socket_register_write = lambda *_: self._flushing or self._loop.call_soon(self.flush)
        paho.on_socket_unregister_write = lambda *_: None
        self._loop.add_reader(self._descriptor, self._read)
        self._loop.call_soon(self._read)  # whatever came behind the CONNACK
        return (self._listen(),)

    def read_after(self, size: int) -> None:
        if self._plain is not None and (size := min(max(size, 1), _BATCH_BYTES // 2)) != self._low_water:
            self._low_water = size
            try:
                self._plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size)
            except OSError:  # closed, or Windows
                self._plain = None

    def close(self) -> None:
        close(self._paho)
        lost = self._client._disconnected
        if lost.done() and not lost.cancelled():
            lost.exception()  # or asyncio would log that nobody looked at it

    def flush(self) -> None:
        if self._flushing or self._paho.socket() is None:
            return
        self._flushing = True
        try:
            while self._write_out() and self._collect():
                pass
            self._await_room(bool(self._unsent))
        except Exception as error:
            self._loop.call_soon(self._read)  # the broker may have said why it hung up
            self._loop.call_soon(self._break, error)
        finally:
            self._flushing = False

    def _write_out(self) -> bool:
        """Whether all that was waiting has gone. TLS wants a write that stalled repeated as it was."""
        if self._paho.want_write():
            self._paho.loop_write()
        try:
            while self._unsent or self._queued:
                if not self._unsent:
                    self._unsent, self._queued = bytes(self._queued), bytearray()
                if not (sent := self._send(self._unsent)):
                    return False
                self._unsent = self._unsent[sent:]
        except BlockingIOError:
            return False
        return True

    def _collect(self) -> bool:
        """Encode a batch of waiting messages. Whether it took any."""
        ends, terms, queued = self._ends, self.terms, self._queued
        waiting, probing, now = ends.outbox.messages, ends.version_5 and terms.max_qos, time.monotonic()
        while waiting and len(queued) < _BATCH_BYTES:
            if not (probing or ends.refusals.watched or ends.quota) and self._collect_plain():
                continue
            room = len(self._unacknowledged) < terms.in_flight
            if (waiting[0][3] and not room) or (ends.quota and not ends.quota.take()):
                break
            if (message := self._next()) is None:
                continue
            topic, payload, retain, qos = message
            fits = self.ending.largest_sent + 3 <= terms.packet_bytes
            if qos or (probing and room and fits and ends.refusals.wants_probe(topic, now)):
                self._unacknowledged[self._paho.publish(topic, payload, 1, retain).mid] = topic
                self._paho.loop_write()
            else:
                queued += publish_packet(topic, payload, retain, ends.version_5)
        return bool(queued)

    def _collect_plain(self) -> bool:
        """Take the oldest messages for as long as they need no look at the terms. Whether there were any."""
        outbox, version_5, largest = self._ends.outbox, self._ends.version_5, self.ending.largest_sent
        packets = []
        with contextlib.suppress(ValueError):
            for topic, payload, retain, qos in itertools.islice(
                outbox.messages, _BATCH_BYTES // (largest + 1)
            ):
                if qos or retain or len(packet := publish_packet(topic, payload, False, version_5)) > largest:
                    break
                packets.append(packet)
        self._queued += b"".join(packets)
        return bool(outbox.take_up_to(len(packets)))

    def _queue(self, packet: bytes | bytearray) -> int:
        self._queued += packet
        if packet[0] == _DISCONNECT:  # paho closes the socket next
            with contextlib.suppress(OSError):
                self._send(self._unsent + self._queued)
            self._unsent, self._queued = b"", bytearray()
        return len(packet)

    def _await_room(self, wanted: bool) -> None:
        if wanted != self._awaiting_room:
            self._awaiting_room = wanted
            if wanted:
                self._loop.add_writer(self._descriptor, self.flush)
            else:
                self._loop.remove_writer(self._descriptor)

    def _read(self) -> None:
        paho, splitter = self._paho, self._splitter
        if paho.socket() is None:
            return
        try:
            for _ in range(_PACKETS_PER_PASS):
                if (self._unread or self._fetch()) and paho.loop_read():
                    break
                if self._drained and not self._unread:
                    break
            else:
                self._loop.call_soon(self._read)
            if self._pending():
                self._loop.call_soon(self._read)
        except Exception as error:
            self._break(error)
        if splitter.acknowledgements:
            self._queued += splitter.acknowledgements
            splitter.acknowledgements.clear()
        batch, size, splitter.messages, splitter.bytes = splitter.messages, splitter.bytes, [], 0
        self._ends.take_in(batch, size)
        if self._queued or self._ends.outbox.messages:
            self.flush()

    def _fetch(self) -> bool:
        """Take in messages until there is a packet for paho, and say if there is. It reads at most once."""
        if self._drained:
            try:
                data = self._receive(_BATCH_BYTES)
            except BlockingIOError:
                return False
            if not data:
                raise ConnectionResetError("closed by the broker")
            self._splitter.feed(data)
            self._paho._last_bytes_received = time.monotonic()  # or it would take a busy line for a dead one
        packet = self._splitter.split(self._ends.now())
        self._drained = not packet
        if packet:
            self._for_paho, self._unread = BytesIO(packet), len(packet)
        return bool(packet)

    def _receive_for_paho(self, size: int) -> bytes:
        # Until `start`, paho asks for the CONNACK by itself.
        if not (self._unread or (self._descriptor < 0 and self._fetch())):
            raise BlockingIOError
        data = self._for_paho.read(size)
        self._unread -= len(data)
        return data

    def _odd_message(self, _client: Any, _data: Any, got: Any) -> None:
        payload = bytes(got.payload)[: self._ends.largest_payload + 1]
        self._splitter.messages.append((got.topic, payload, got.retain, self._ends.now()))

    def _acknowledged(self, _client: Any, _data: Any, mid: int, code: Any, properties: Any) -> None:
        topic = self._unacknowledged.pop(mid)
        if code.is_failure:
            self._ends.refusals.refused(topic, f"the broker says {Reason.of(code, properties).explained()}")
        elif self._ends.version_5:
            self._ends.refusals.accepted(topic)

    def _connected(self, _client: Any, _data: Any, _flags: Any, code: Any, properties: Any) -> None:
        self._answered, self.terms = True, self.terms.within(properties)
        if code.is_failure:
            self.ending.reason = Reason.of(code, properties)

    def _disconnected(self, _client: Any, _data: Any, flags: Any, code: Any, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self.ending.reason = Reason.of(code, properties)
        if not (self._answered or self.broken.done()):  # aiomqtt would wait out its timeout
            self.ending.unanswered = True
            self.broken.set_result(ConnectionResetError("it closed the connection with no reply"))

    def _break(self, error: Exception) -> None:
        close(self._paho)
        if not self.broken.done():
            self.broken.set_result(error)


def close(paho: Any) -> None:
    """Close the socket, which aiomqtt leaves open after a failed or cancelled attempt."""
    with contextlib.suppress(OSError):
        paho._sock_close()


def _before(ours: Callable[..., object], theirs: Callable[..., object]) -> Callable[..., object]:
    return lambda *arguments: (ours(*arguments), theirs(*arguments))
