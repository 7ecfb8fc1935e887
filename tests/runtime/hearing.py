"""A Router into a receiver that only takes notes."""

from functools import partialmethod

from fewsense.runtime.config.routes import Routes
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.routing.router import Router
from harness.support import random_model

NOW = 1_800_000_000.0


class Notes:
    def __init__(self, sensors, /, *, chosen=None, facts=None, **settings):
        """`sensors` are their tables by name, or only their names."""
        tables = {"sensors": sensors} if isinstance(sensors, dict) else {}
        self.model = random_model(1, len(sensors), sensors=list(sensors), **facts or {})
        self.members = [self.model.find_sensor(name) for name in chosen or sensors]
        self.router = Router(Routes(self.model, Settings(**tables | settings)), self)
        self.calls, self.events, self.published = [], [], []
        self.router.speak_through(self.events.append, lambda *message: self.published.append(message))

    def hear(self, topic, payload, retained=False, now=NOW):
        """Each call as (what, sensor, …), less the arrival or the explanation."""
        self.calls = []
        self.router.deliver(topic, payload if isinstance(payload, bytes) else payload.encode(), retained, now)
        return self.calls

    def readings(self, *message, **options):
        return [call[1:] for call in self.hear(*message, **options) if call[0] == "reading"]

    def _note(self, what, sensor, *more):
        self.calls.append((what, self.model.sensors[sensor], *more[:-1]))
        self.detail = more[-1]

    reading = partialmethod(_note, "reading")
    retained = partialmethod(_note, "retained")
    alive = partialmethod(_note, "alive")
    available = partialmethod(_note, "available")
    unavailable = partialmethod(_note, "unavailable")
    refuse = partialmethod(_note, "refuse")
