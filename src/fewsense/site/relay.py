"""Publishes the readings of sensors that no model has yet, so that their topics work from the start."""

import math
import time
from collections.abc import Mapping

from fewsense.recording.heard_sensor import HeardSensor
from fewsense.runtime.config.settings import Settings
from fewsense.runtime.outputs.outputs import Outputs
from fewsense.runtime.outputs.protected_sensors import message

# A value that is sent only on change is said again this often, or it would expire.
_REPEAT_SECONDS = 30.0
# Until a sensor has shown how often it reports.
_ASSUMED_PERIOD_SECONDS = 3600.0


class Relay:
    def __init__(self) -> None:
        self.heard_at: dict[str, float] = {}
        """When each sensor last gave a reading."""
        self._readings: dict[str, int] = {}
        self._sent_at: dict[str, float] = {}

    def tick(
        self, outputs: Outputs, settings: Settings, sensors: Mapping[str, HeardSensor], dt: float
    ) -> None:
        """`sensors` are all that it is to serve, by the names to publish them under."""
        beside = {name: (settings.source(s.name).unit or s.unit, _period(s)) for name, s in sensors.items()}
        if beside != outputs.beside:
            outputs.beside = beside
            outputs.announce()
        now = time.time()
        for name, sensor in sensors.items():
            if not math.isfinite(sensor.value):
                continue
            if self._readings.get(name) != sensor.readings:
                self._readings[name], self.heard_at[name] = sensor.readings, now
            elif not sensor.on_change or now - self._sent_at[name] < _REPEAT_SECONDS:
                continue
            self._sent_at[name], source = now, settings.source(sensor.name)
            value, step = sensor.value * source.scale + source.offset, round(now / (dt or 1.0))
            outputs.pass_on(name, message(step, now, value, None, None, "measured", trusted=True))


def _period(sensor: HeardSensor) -> float:
    """Rounded up to a power of two, so that a little jitter does not announce the sensor again."""
    period = _REPEAT_SECONDS if sensor.on_change else sensor.rhythm.period or _ASSUMED_PERIOD_SECONDS
    return float(2 ** math.ceil(math.log2(max(period, _REPEAT_SECONDS))))
