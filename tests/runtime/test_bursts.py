"""The short cut for bursts against one message at a time."""

import json
import math

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fewsense.runtime.bursts import deliver_burst
from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.routing.router import Router
from harness.support import random_model

MODEL = random_model(2, 12)
START = 1_800_000_000
TABLES = {"s1": {"valid": [-1, 1]}, "s2": {"on_change": True}, "s3": {"scale": 2.0}}
JUNK = (
    b"",
    b"\x82",
    b"{",
    b"{}",
    b"1.5",
    b"\x82\xa1t\x01\xa1x\x02",
    b'{"t": 1.5, "v": nan}',
    b"\x82\x90\x01\x02\x03",
)
VALUES = (math.nan, math.inf, 1e200, 3, None, "2.5", True, [1.0])
SHIFTS = (0.001, 0.3, -1.0, -50.0, 1.0, 5.0, 1e9, 1e300, math.nan)


def batches(rng, mess):
    def odd():
        return rng.random() < mess

    def pick(options):
        return options[rng.integers(len(options))]

    for step in range(START, START + 40):
        messages, stamp, now = [], float(step), step + 0.01
        for sensor in [*rng.permutation(MODEL.m + 1), *rng.choice(MODEL.m, 3 * odd())]:
            stamp = step + pick(SHIFTS) if odd() else stamp if rng.random() < 0.7 else float(step)
            document = {"t": step if odd() else stamp, "v": pick(VALUES) if odd() else rng.normal()}
            payload = pick([msgpack.packb, lambda document: json.dumps(document).encode()])(document)
            now += 0.01 * odd()
            messages.append((f"sensors/s{sensor}", pick(JUNK) if odd() else payload, odd(), now))
        cut = rng.integers(len(messages))
        yield from (messages[:cut], messages[cut:])


def outcome(seed, clock, together):
    rng = np.random.default_rng(seed)
    settings = Settings(clock=clock, sensors=TABLES if seed % 2 else {})
    engine, steps, stirred = Engine(MODEL, None, settings), [], []
    router = Router(Routes(MODEL, settings), engine)
    for batch in filter(None, batches(rng, [0.0, 0.02, 0.15][seed % 3])):
        if together:
            deliver_burst(batch, router, engine)
        else:
            for message in batch:
                router.deliver(*message)
        stirred.append(engine.stirred)
        steps += engine.advance(batch[-1][3])
    ledger, said = engine.ledger, [(step.step, step.status, step.ready_at) for step in steps]
    counts = ledger.received, ledger.fused.tolist(), ledger.dropped, router.unexpected
    return [step.estimate.x for step in steps], (said, stirred, counts, engine.events)


@pytest.mark.parametrize("clock", ["wall", "data"])
def test_a_burst_leaves_the_engine_as_its_messages_would_one_by_one(clock):
    steps = 0
    for seed in range(30):
        (x, facts), (expected_x, expected) = outcome(seed, clock, True), outcome(seed, clock, False)
        assert facts == expected
        assert_array_equal(x, expected_x)
        steps += len(x)
    assert steps > 900
