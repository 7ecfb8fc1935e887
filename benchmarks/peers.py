"""What the runtime is measured against: `python -m benchmarks.peers bare|relay|script PORT PLAN`."""

import asyncio
import json
import socket
import sys
from pathlib import Path

import aiomqtt
import msgpack

ESTIMATE = "fewsense/main/estimate"


async def bare(client, plan, names):
    """Only unpacks."""
    async for message in client.messages:
        msgpack.unpackb(message.payload)


async def relay(client, plan, names):
    """Only counts, and republishes each step's last reading."""
    count = 0
    async for message in client.messages:
        count += 1
        if count % len(names) == 0:
            await client.publish(ESTIMATE, message.payload)


async def script(client, plan, names):
    """What a user would write without selection: every topic into filterpy."""
    import numpy as np
    from filterpy.kalman import KalmanFilter

    import fewsense

    model = fewsense.load_plan(plan).model
    kalman = KalmanFilter(model.n, model.m)
    kalman.F, kalman.H, kalman.Q, kalman.R = model.A, model.C, model.Q, model.R
    rows, y, count = {f"sensors/{name}": row for row, name in enumerate(names)}, np.zeros(model.m), 0
    await client.publish("fewsense/main/status", '{"state":"online"}')
    async for message in client.messages:
        y[rows[message.topic.value]] = msgpack.unpackb(message.payload)["v"]
        count += 1
        if count % model.m == 0:
            kalman.predict()
            kalman.update(y)
            await client.publish(ESTIMATE, json.dumps({"x": kalman.x.ravel().tolist()}))


async def main(kind, port, plan, names):
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", int(port), socket_options=no_delay) as client:
        await client.subscribe([(f"sensors/{name}", 0) for name in names])
        if kind != "script":
            await client.publish("fewsense/main/status", '{"state":"online"}')
        await {"bare": bare, "relay": relay, "script": script}[kind](client, plan, names)


if __name__ == "__main__":
    peer, broker_port, path = sys.argv[1:]
    document = json.loads(Path(path).read_text())
    wanted = document["model"]["sensors"] if peer == "script" else [s["name"] for s in document["sensors"]]
    asyncio.run(main(peer, broker_port, path, wanted))
