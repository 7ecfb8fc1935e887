"""A listener's side of Sparkplug B: what to subscribe to, whom births and deaths concern, and rebirths."""

import math
from collections.abc import Callable, Iterable

from fewsense.readings.payloads.sparkplug import Address, Birth, Decoder, Update, rebirth_request
from fewsense.runtime.event import Event

_SECONDS_BETWEEN_REQUESTS = 15.0
_SECONDS_BETWEEN_NOTES = 600.0
_MOST_REMEMBERED = 30_000
_REMEDY = "Restart that node, or let fewsense ask it with rebirth = true under [sparkplug]."


def lifecycle_filters(node: Address) -> list[str]:
    """All births and deaths of a node. They are rare, and a spare needs its birth long before its turn."""
    devices = node._replace(device="+")
    return [whose.topic(kind) for whose in (node, devices) for kind in ("BIRTH", "DEATH")]


class SparkplugHost:
    def __init__(
        self,
        hears: Callable[[str], bool],
        births: dict[Address, Birth] | None = None,
        *,
        rebirth: bool = False,
    ) -> None:
        self.decoder = Decoder(hears, births)
        self.on_event: Callable[[Event], None] = lambda event: None
        self.publish: Callable[[str, bytes], None] | None = None
        """Set by the one listener that may send commands."""
        self._rebirth = rebirth
        self._last_said: dict[tuple[Address, str], float] = {}

    def read(self, topic: str, payload: bytes, now: float) -> Update | None:
        update = self.decoder.read(topic, payload)
        if update and update.unnamed:
            self._need_birth(
                update.address.of_node, "its metrics come by alias, and only a birth names them", now
            )
        elif update and update.untyped:
            self._need_birth(update.address.of_node, "only a birth says which of its numbers are signed", now)
        elif update and update.after_gap:
            why = "some of its messages were lost, so each value is unknown until it is sent again"
            self._need_birth(update.address.of_node, why, now)
        return update

    def need_values(self, nodes: Iterable[Address], now: float) -> None:
        for node in nodes:
            self._need_birth(node, "until then, each value is unknown until it changes", now, warning=False)

    def _need_birth(self, node: Address, why: str, now: float, *, warning: bool = True) -> None:
        if self._rebirth and self.publish:
            if self._is_due(node, "", now, _SECONDS_BETWEEN_REQUESTS):
                self.publish(*rebirth_request(node))
                because = f": {why}" if warning else ""
                self.on_event(
                    Event(
                        "sparkplug", f"Asking Sparkplug node {node} for a rebirth{because}.", warning=warning
                    )
                )
        elif self._is_due(node, why, now, _SECONDS_BETWEEN_NOTES):
            message = f"Waiting for a birth of Sparkplug node {node}: {why}. {_REMEDY}"
            self.on_event(Event("sparkplug", message, warning=warning))

    def _is_due(self, node: Address, what: str, now: float, pause: float) -> bool:
        if abs(now - self._last_said.get((node, what), -math.inf)) < pause:
            return False
        if len(self._last_said) > _MOST_REMEMBERED:
            del self._last_said[next(iter(self._last_said))]
        self._last_said[node, what] = now
        return True
