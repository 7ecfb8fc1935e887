"""Messages whose id has been heard only once. It may be a device's, or a passing car's."""

from typing import Any

from fewsense.readings.payloads.senders import Heard

_MOST_BYTES, _BYTES_PER_MESSAGE = 16_000_000, 400

Ids = tuple[tuple[str, Any], ...]


class Newcomers:
    def __init__(self) -> None:
        self._held: dict[tuple[str, Ids], Heard] = {}
        self._bytes = 0

    @property
    def topics(self) -> list[str]:
        return list(dict.fromkeys(topic for topic, _ in self._held))

    def meet(self, ids: Ids, message: Heard) -> Heard | None:
        """The earlier message with these ids. If there is none, this one is held, and the oldest may go."""
        if (key := (message.topic, ids)) in self._held:
            return self._take(key)
        self._held[key] = message
        self._bytes += _size(message)
        while self._bytes > _MOST_BYTES:
            self._take(next(iter(self._held)))
        return None

    def release(self, topics: set[str]) -> list[Heard]:
        return [self._take(key) for key in list(self._held) if key[0] in topics]

    def shift(self, step: float) -> None:
        self._held = {key: held._replace(now=held.now + step) for key, held in self._held.items()}

    def _take(self, key: tuple[str, Ids]) -> Heard:
        message = self._held.pop(key)
        self._bytes -= _size(message)
        return message


def _size(message: Heard) -> int:
    return _BYTES_PER_MESSAGE + len(message.topic) + len(message.payload)
