"""The embedded broker: amqtt on loopback, in a process of its own, for the demo and for tests.

The child watches its standard input, so it ends with its parent even if that one is killed.
"""

import asyncio
import logging
import socket
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fewsense.errors import FewsenseError

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        port: int = probe.getsockname()[1]
        return port


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[str]:
    """Yield the URL of a broker that accepts anyone on this machine. Port 0 means any free one."""
    port = port or free_port()
    # A session of its own, so that Ctrl-C reaches the parent alone, which can then say goodbye through it.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(port)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as child:
        try:
            assert child.stdout is not None
            if (answer := child.stdout.readline().strip()) != "ready":
                raise FewsenseError(f"The embedded broker did not start on {HOST}:{port}: {answer}")
            yield f"mqtt://{HOST}:{port}"
        finally:
            child.kill()


async def _serve(port: int) -> None:
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError

    class MendedBroker(Broker):  # type: ignore[misc]
        """amqtt sends each new client the retained messages of all other clients' subscriptions, and drops
        the connection if anyone subscribes meanwhile."""

        async def _publish_retained_messages_for_subscription(self, subscription: Any, session: Any) -> None:
            subscribers = self._subscriptions.get(subscription[0], ())
            if any(subscriber.client_id == session.client_id for subscriber, _ in subscribers):
                await super()._publish_retained_messages_for_subscription(subscription, session)

    broker = MendedBroker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        print(f"{error.__cause__ or error}. Choose another port.", flush=True)
        return
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore")
    # Not asyncio.run, whose orderly shutdown would wait for amqtt's clients.
    asyncio.SelectorEventLoop().run_until_complete(_serve(int(sys.argv[1])))
