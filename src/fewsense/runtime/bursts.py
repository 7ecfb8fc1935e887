"""A short cut for the usual traffic: many sensors' `{"t": …, "v": …}` in a row, all with one stamp."""

import math

from fewsense.readings.payloads.documents import PARSER_ERRORS, SHORT_MAP_PARSERS, SHORT_PAYLOAD
from fewsense.readings.payloads.stamps import LATEST_SECONDS
from fewsense.runtime.core.engine import Engine
from fewsense.runtime.mqtt.packets import Message
from fewsense.runtime.routing.router import Router

_OTHER_SHAPE = (KeyError, *PARSER_ERRORS)


def deliver_burst(batch: list[Message], router: Router, engine: Engine) -> None:
    """The same as `router.deliver` for each message."""
    plain, parsers = router.plain, SHORT_MAP_PARSERS
    short = min(router.routes.settings.limits.payload_bytes, SHORT_PAYLOAD)
    together: dict[int, float] = {}
    common = arrival = math.nan
    for topic, payload, retained, now in batch:
        value = stamp = None
        if topic in plain and not retained and 0 < len(payload) <= short and payload[0] in parsers:
            try:
                document = parsers[payload[0]](payload)
                if len(document) == 2:  # or else a unit or a mark may be there
                    value, stamp = document["v"], document["t"]
            except _OTHER_SHAPE:
                pass
        if type(value) is not float or type(stamp) is not float or not stamp < LATEST_SECONDS:
            if together:
                engine.readings(together, common, arrival)
                together = {}
            router.deliver(topic, payload, retained, now)
            continue
        if stamp != common or now != arrival or plain[topic] in together:
            if together:
                engine.readings(together, common, arrival)
            together, common, arrival = {}, stamp, now
        together[plain[topic]] = value
    if together:
        engine.readings(together, common, arrival)
