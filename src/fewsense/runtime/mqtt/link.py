"""One MQTT connection that keeps itself up.

Every attempt builds a new client with a clean session and subscribes afresh, so the broker never holds an
old topic list. Nothing here blocks its callers: messages wait in bounded mailboxes.
"""

import asyncio
import contextlib
import logging
import math
import random
import socket
import time
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from fewsense.errors import FewsenseError
from fewsense.runtime.config.addresses import parse_broker
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.event import Event
from fewsense.runtime.mqtt.carrier import Carrier, Ends
from fewsense.runtime.mqtt.complaints import Ending, Reason, explain
from fewsense.runtime.mqtt.mailbox import Mailbox
from fewsense.runtime.mqtt.packets import Message
from fewsense.runtime.mqtt.quota import Quota
from fewsense.runtime.mqtt.refusals import PROBE_SECONDS, Refusals
from fewsense.runtime.mqtt.security import load_security
from fewsense.runtime.mqtt.subscriptions import Subscriptions
from fewsense.runtime.mqtt.terms import Terms
from fewsense.runtime.mqtt.wire import Wire, missing_names

_TIMEOUT = 5.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_SHORT_LIFE = 5.0
_MOST_GATHERED = 8
# While a broker only hangs up, other terms are tried after every so many attempts.
_ATTEMPTS_PER_SEARCH = 10

# Failures are reported as events, once each, and not through the client's own log.
_SILENT = logging.Logger("fewsense.mqtt", logging.CRITICAL + 1)


class Link:
    def __init__(self, settings: Settings, role: str, will: tuple[str, bytes] | None = None) -> None:
        self.address = parse_broker(settings.broker)
        self._security = load_security(self.address, settings.mqtt)
        self._mqtt, self._will, self._limits = settings.mqtt, will, settings.limits
        self._identifier = settings.mqtt.client_ids.get(role.partition("-")[0]) or (
            f"{settings.mqtt.client_id or f'fewsense-{settings.name}'}-{role}"
        )
        self.now: Callable[[], float] = time.time if settings.clock == "wall" else time.monotonic
        self.inbox: Mailbox[float] = Mailbox(settings.limits)
        self.outbox: Mailbox[int] = Mailbox(settings.limits)
        self.messages = self.bytes = self.connections = 0
        self.ready = False
        """Connected, with every wanted subscription acknowledged."""
        self.on_read: Callable[[], None] = lambda: None
        self.on_shed: Callable[[str], None] = lambda topic: None
        """Told the topic of each message that is shed from the inbox."""
        self.on_change: Callable[[], None] = lambda: None
        self.on_event: Callable[[Event], None] = lambda event: None
        # A reply queues behind every message already on its way, so it gets as long as a ping does.
        self._patience = max(_TIMEOUT, 2 * settings.mqtt.keepalive)
        self._wanted: dict[str, None] = {}
        self._wishes_changed = asyncio.Event()
        self.inbox.on_shed = self._shed_incoming
        self.outbox.on_shed = lambda topic: self._tell_of_shedding("outgoing", self.outbox.shed)
        self._refusals = Refusals(self._tell_soon)
        version_5, largest = settings.mqtt.version == "5", settings.limits.payload_bytes
        rate = settings.mqtt.max_publish_rate
        self._quota = Quota(rate, self._send_more) if rate else None
        self._ends = Ends(
            self.outbox, self._refusals, self._take_in, lambda: self.now(), version_5, largest, self._quota
        )
        self._terms = Terms.stated(settings.mqtt)
        self._carrier: Carrier | None = None
        self._retained: dict[str, bytes] = {}
        self._echo_topic: str | None = None
        self._prompt, self._most_gathered = math.inf, min(_MOST_GATHERED, settings.limits.queue_messages)
        self._told: set[str] = set()

    @property
    def connected(self) -> bool:
        return self._carrier is not None

    @property
    def refused(self) -> int:
        """How many publishes are known to have gone nowhere."""
        return self._refusals.count

    @property
    def problem(self) -> str | None:
        """Why what is published does not get through now, with the remedy."""
        return self._refusals.problem

    def want(self, topics: Collection[str]) -> None:
        """Be subscribed to exactly these topics."""
        if self._wanted.keys() != set(topics):
            self._wanted, self.ready = dict.fromkeys(topics), False
            self._wishes_changed.set()

    def publish(self, topic: str, payload: bytes, *, retain: bool = False, qos: int | None = None) -> None:
        self.outbox.put(topic, payload, retain, self._mqtt.qos if qos is None else qos)
        if retain:
            self._retained[topic] = payload
        elif self._mqtt.echo and self._echo_topic is None:
            self._echo_topic = topic
            self._wishes_changed.set()
        self._flush()

    def publish_all(self, messages: Iterable[tuple[str, bytes]]) -> None:
        qos = self._mqtt.qos
        self.outbox.put_all([(topic, payload, False, qos) for topic, payload in messages])
        self._flush()

    def publish_last(self, topic: str, payload: bytes) -> None:
        """A retained word before leaving, which must not wait behind all that a quota holds back."""
        if self._quota:
            self.outbox.shed_down_to(self._quota.per_second // 2)
        self.publish(topic, payload, retain=True, qos=1)

    def read_after(self, messages: float) -> None:
        """Leave what arrives unread until there are about so many messages. Call it again with 0."""
        if self._carrier is not None:
            # At QoS 1 the broker sends only a few ahead of our acknowledgements.
            waits = messages and self.ready and not self._mqtt.qos
            self._carrier.read_after(int(messages * self.bytes / max(1, self.messages)) if waits else 0)

    def gather(self) -> None:
        """Until `release`, only the first publish goes at once. A write costs as much as a step's sums."""
        self._prompt = 1

    def release(self) -> None:
        self._prompt = math.inf
        if self.outbox.messages:
            self._flush()

    def _flush(self) -> None:
        if self._carrier is not None and (
            self._prompt > 0 or len(self.outbox.messages) >= self._most_gathered
        ):
            self._prompt -= 1
            self._carrier.flush()

    def _send_more(self) -> None:
        """The quota has room again. If it can never catch up, a fresh value is worth more than every one."""
        quota, shed = self._quota, self.outbox.shed
        if quota and len(self.outbox.messages) > quota.longest_queue:
            self.outbox.keep_latest()
            if self.outbox.shed > shed:
                self._tell_once(
                    f"There is more to publish than mqtt.max_publish_rate allows, {quota.per_second:,} a "
                    "second, so each topic skips to its latest value. Publish fewer sensors, or less often."
                )
        self._flush()

    async def drain(self) -> None:
        """Wait until the last message is on its way, or the connection is gone."""
        while self._carrier is not None and not self._carrier.idle:  # noqa: ASYNC110 - there is no event for it
            await asyncio.sleep(0.002)

    async def run(self, *, must_connect: bool = False) -> None:
        """Stay connected until cancelled. With `must_connect`, a first attempt that fails is an error."""
        if type(asyncio.get_running_loop()).__name__ == "ProactorEventLoop":
            raise FewsenseError("MQTT needs a selector event loop on Windows: use asyncio.SelectorEventLoop.")
        pause, last_problem, short_lives, failures = _FIRST_PAUSE, "", 0, 0
        while True:
            started = time.monotonic()
            ending = await self._attempt(self._terms, self._serve)
            failures = failures + 1 if ending.may_be_the_will else 0
            if failures % _ATTEMPTS_PER_SEARCH == 1 and await self._find_terms():
                continue
            brief = time.monotonic() - started < _SHORT_LIFE
            short_lives = short_lives + 1 if ending.was_up and brief else 0
            problem = explain(ending, self.address, self._identifier, short_lives)
            if must_connect and not self.connections:
                raise FewsenseError(problem)
            if ending.was_up or problem != last_problem:
                self.on_event(Event("broker", f"{problem} Trying again."))
            last_problem = problem
            pause = _FIRST_PAUSE if ending.was_up and short_lives < 3 else min(2 * pause, _LONGEST_PAUSE)
            await asyncio.sleep(pause * random.uniform(0.5, 1.0))

    async def _find_terms(self) -> bool:
        """The will is sent before a broker can announce its limits, and one beyond them is refused."""
        for terms in self._terms.humbler() if self._will else ():
            if (await self._attempt(terms, None)).was_up:
                # A broker that has merely come back takes the old terms too.
                if not (await self._attempt(self._terms, None)).was_up:
                    self._terms = terms
                return True
        return False

    def _shed_incoming(self, topic: str) -> None:
        self.on_shed(topic)
        self._tell_of_shedding("incoming", self.inbox.shed)

    def _tell_of_shedding(self, direction: str, count: int) -> None:
        if count == 1 or count % 1000 == 0:
            message = f"Overloaded: the oldest {direction} messages are being shed ({count:,} so far)."
            self._tell_soon(Event("overload", message))

    def _tell_soon(self, event: Event) -> None:
        """Not at once, because nothing may be published from inside the client's own callback."""
        asyncio.get_running_loop().call_soon(self.on_event, event)

    def _tell_once(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            self.on_event(Event("broker", message))

    async def _attempt(
        self, terms: Terms, serve: Callable[[aiomqtt.Client, Carrier], Awaitable[Exception]] | None
    ) -> Ending:
        """Connect, and serve until the connection is lost, or with no `serve` leave politely."""
        client = self._client(terms)
        if missing := missing_names(client):
            self._tell_once(
                f"This aiomqtt or paho-mqtt lacks {', '.join(missing)}, so only their public interface is "
                "used. It is slower, and shows neither the limits that a broker announces nor the publishes "
                "that it refuses. Upgrade fewsense, or state the limits in [mqtt] and set mqtt.echo = true."
            )
        carrier = (Carrier if missing else Wire)(client, self._ends, terms)
        ending = carrier.ending
        try:
            async with contextlib.AsyncExitStack() as stack:
                ending.error = await _first_failure(carrier, stack.enter_async_context(client))
                ending.was_up = ending.error is None
                if serve and ending.was_up:
                    ending.error = await serve(client, carrier)
                    carrier.close()  # a polite goodbye would only wait, and discard the will
                    if not missing:
                        stack.pop_all()
        except (aiomqtt.MqttError, OSError) as failure:
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError from None
            ending.error = failure
        finally:
            carrier.close()
            was_connected, self._carrier, self.ready = self.connected, None, False
            if was_connected:
                self.on_change()
        if missing:
            ending.unanswered = str(ending.error) == "Operation timed out"
            if isinstance(ending.error, MqttConnectError):
                ending.reason = Reason.of(ending.error.rc)
        return ending

    async def _serve(self, client: aiomqtt.Client, carrier: Carrier) -> Exception:
        work = carrier.start()
        self._carrier = carrier
        self.connections += 1
        self._refusals.reconnected()
        self.on_event(Event("broker", f"Connected to {self.address}.", warning=False))
        if losses := carrier.terms.losses(Terms.stated(self._mqtt)):
            self._tell_once(f"{self.address} {', and '.join(losses)}.")
        self.on_change()
        duties = self._keep_subscribed(client, carrier), self._mind_refusals()
        return await _first_failure(carrier, *work, *duties) or ConnectionResetError()

    def _take_in(self, batch: list[Message], size: int) -> None:
        echo = self._echo_topic
        if echo and any(message[0] == echo for message in batch):
            self._refusals.echoed(echo)
            batch = [message for message in batch if message[0] != echo or echo in self._wanted]
        self.messages += len(batch)
        self.bytes += size
        self.inbox.put_all(batch)
        self.on_read()

    def _client(self, terms: Terms) -> aiomqtt.Client:
        address, mqtt, security = self.address, self._mqtt, self._security
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        # The broker discards in silence what is larger. Up to this, a payload too large is seen and counted.
        properties.MaximumPacketSize = min(4 * self._limits.payload_bytes + 2**16, 2**28 - 1)
        return aiomqtt.Client(
            address.host,
            address.port,
            identifier=self._identifier,
            username=security.username,
            password=security.password,
            tls_context=security.tls,
            protocol=aiomqtt.ProtocolVersion.V5 if mqtt.version == "5" else aiomqtt.ProtocolVersion.V311,
            transport="websockets" if address.websockets else "tcp",
            websocket_path=address.path if address.websockets else None,
            will=self._will and aiomqtt.Will(*self._will, qos=terms.max_qos, retain=terms.retain),
            properties=properties if mqtt.version == "5" else None,
            keepalive=mqtt.keepalive,
            timeout=_TIMEOUT,
            max_inflight_messages=terms.in_flight,
            max_queued_incoming_messages=self._limits.queue_messages,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )

    async def _keep_subscribed(self, client: aiomqtt.Client, carrier: Carrier) -> None:
        qos, largest = min(self._mqtt.qos, carrier.terms.max_qos), carrier.terms.packet_bytes
        subscriptions = Subscriptions(
            client, qos, largest, self._patience, lambda event: self.on_event(event)
        )
        while True:
            self._wishes_changed.clear()
            echo = self._echo_topic
            await subscriptions.become({**self._wanted, echo: None} if echo else self._wanted)
            if echo:
                self._refusals.expect_echo(echo)
            if subscriptions.downgraded and not self._will:  # with no will, 3.1.1 gives no other sign of it
                carrier.terms = replace(carrier.terms, max_qos=0)
            if not self._wishes_changed.is_set():
                self.ready = True
                self.on_change()
                self._flush()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(subscriptions.retry_at):
                        await self._wishes_changed.wait()

    async def _mind_refusals(self) -> None:
        """A retained message is sent only when it changes, so one that was refused must be tried again."""
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            self._refusals.check_echo()
            if not self.outbox.messages:
                for topic in self._refusals.standing.keys() & self._retained.keys():
                    self.publish(topic, self._retained[topic], retain=True, qos=1)


async def _first_failure(carrier: Carrier, *work: Awaitable[Any]) -> Exception | None:
    """Run until any of the work ends or the carrier breaks. None if it ended well."""
    tasks = [asyncio.ensure_future(job) for job in work]
    try:
        await asyncio.wait([carrier.broken, *tasks], return_when=asyncio.FIRST_COMPLETED)
    finally:
        errors = [task.exception() for task in tasks if not task.cancel() and not task.cancelled()]
    for error in filter(None, errors):
        if not isinstance(error, aiomqtt.MqttError | OSError):
            raise error
        return error
    return carrier.broken.result() if carrier.broken.done() and not errors else None
