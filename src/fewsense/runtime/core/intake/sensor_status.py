"""How one sensor reports, and when it was last heard."""

import math
from dataclasses import dataclass

from fewsense.models.model import Model
from fewsense.readings.cadence import Cadence
from fewsense.readings.on_change import Hold
from fewsense.runtime.config.settings import Settings


@dataclass(slots=True)
class SensorStatus:
    name: str
    cadence: Cadence
    hold: Hold | None
    """Only for a sensor that reports on change."""
    declared_period: float | None
    logged_silence: float
    """Both in steps: what the configuration says, and the longest that the model's log held a value."""

    heard: bool = False
    """Whether it has ever given a usable reading or a sign of life."""
    quiet: int = 0
    """Steps since it last did, not counting those in which the whole site was silent."""
    lapsed_at: float = -math.inf
    """The last step that it missed while it was synchronous."""
    excused_until: float = -math.inf
    """A newcomer is not missed until its subscription has had time to start."""
    overdue: bool = False
    """Whether it has been found silent, and not been heard since."""

    @classmethod
    def of(cls, sensor: int, model: Model, settings: Settings) -> "SensorStatus":
        """What the configuration says of the sensor stands; where it is silent, the model's log speaks."""
        name, facts = model.sensors[sensor], model.facts
        source = settings.source(name)
        on_change = source.on_change if "on_change" in source.model_fields_set else facts.on_change[sensor]
        on_change = on_change or source.ignore_repeats or source.payload == "sparkplug"
        declared = source.period and source.period / model.dt
        silence = float(facts.longest_silence[sensor]) / model.dt
        return cls(
            name,
            Cadence(declared, float(facts.period[sensor]) / model.dt),
            Hold(silence) if on_change else None,
            declared,
            silence,
        )
