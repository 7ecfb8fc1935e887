"""What the clock needs in order to say when a step closes: how complete it is, and how late readings come."""

import math

from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.intake.clocks import Clock, Progress
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.intake.late_readings import LateReadings
from fewsense.runtime.core.intake.open_steps import OpenSteps
from fewsense.runtime.core.open_step import OpenStep

# A reading this long before its step's time, in steps, does not close the step before that time.
_OLD = 0.05


def progress_of(taken: OpenStep, health: Health, roster: Roster, turn_until: float | None) -> Progress:
    """`turn_until` is as from `Rotation.open_until`."""
    heard, awaited = taken.values, health.awaited
    complete = len(heard) >= len(awaited) and not awaited.difference(heard)
    everyone = complete and (len(awaited) == len(roster.members) or heard.keys() >= roster.slots.keys())
    open_until = health.open_until if awaited or everyone else 0.5
    if complete and taken.offsets:
        earliest = min(taken.offsets.values())
        if health.unsettled and (taken.several or max(-earliest, taken.latest_offset) > _OLD):
            open_until = 0.5  # it may be a fast one
        elif earliest < -_OLD:
            open_until = max(open_until, 0.0)
    if turn_until is not None:
        open_until = max(open_until, turn_until)
    return Progress(
        taken.first_arrival, taken.last_arrival, complete, everyone, open_until, turn_until is not None
    )


def note_delay(clock: Clock, step: int, taken: OpenStep | None, late: LateReadings, later: OpenSteps) -> None:
    """Of many steps' readings sent at once only the newest counts, so that no step waits for a batch."""
    delay = -math.inf
    if taken:
        delay = taken.last_arrival - clock.time_of(step) - taken.latest_offset * clock.dt
    for sensor, reading in late.newest.items():
        if not ((taken and sensor in taken.values) or later.has_heard(sensor)):
            delay = max(delay, reading.arrival - reading.stamp)
    if delay > -math.inf:
        clock.note_delay(delay)
