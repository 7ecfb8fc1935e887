"""What becomes of the values of members that report on change: how a hold starts, goes on and ends."""

import math

from fewsense.estimators.spread import Estimate, Spread
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.intake.open_steps import OpenStep
from fewsense.runtime.core.step import Belief


class HeldValues:
    """Positions are in steps. A sensor that reports on a period has no hold, and nothing here touches it."""

    def __init__(self, health: Health) -> None:
        self._health, self._has_example = health, False

    def start_from(self, sensor: int, value: float, position: float | None) -> bool:
        """Take a retained value, unless a newer one is held. It shows nothing of the device's being alive."""
        hold = self._health.holds.get(sensor)
        if hold is None or hold.value is not None:
            return False
        hold.value, self._health.status(sensor).heard = value, True
        if position is not None and hold.seen_at is None:
            hold.since = hold.seen_at = position
        return True

    def take_old(self, sensor: int, value: float, position: float) -> bool:
        """Take a report from before the lateness window: gateways stamp a value with its last change."""
        hold = self._health.holds.get(sensor)
        if hold is None or (hold.value is not None and position < hold.since):
            return False
        hold.take(value, position, math.inf)
        return True

    def alive(self, sensor: int, position: float) -> None:
        if sensor in self._health.holds:
            self._health.sign_of_life(sensor, position)

    def revive(self, sensor: int, *, vouched_for: bool = False) -> None:
        if hold := self._health.holds.get(sensor):
            hold.ended, hold.online = False, hold.online or vouched_for

    def end(self, sensor: int) -> None:
        if hold := self._health.holds.get(sensor):
            hold.forget()
            hold.ended = True

    def at_close(self, step: int, taken: OpenStep, roster: Roster) -> dict[int, float]:
        """Take the step's reports, and return the values that stand for the sensors that made none."""
        health, widest = self._health, 0.0
        for sensor in health.holds.keys() & taken.values.keys():
            usual = _usual_change(roster, sensor)
            for offset, value, _ in taken.readings_of(sensor).entries:
                health.holds[sensor].take(value, step + offset, usual)
            widest = max(widest, health.holds[sensor].band.width / usual)
            health.sign_of_life(sensor, step + taken.offsets.get(sensor, 0.0))
        if widest and not self._has_example:  # the first band to show is the best guess at the others
            self._has_example = True
            for sensor, hold in health.holds.items():
                hold.band.assume(widest * _usual_change(roster, sensor))
        return {s: value for s, value in health.held_values(step).items() if s not in taken.values}

    def allowing_for_death(self, belief: Belief, roster: Roster) -> Estimate:
        """The held values stand, but the error stated is what it would be if their devices had died."""
        held = belief.estimate
        coasted = roster.estimator.skip(held, self._health.site_quiet, belief.u)
        apart = coasted.x - held.x
        return Estimate(held.x, Spread(coasted.spread.P + apart[:, None] * apart), held.used)


def _usual_change(roster: Roster, sensor: int) -> float:
    """√(q + 2r): from one reading to the next, in the sensor's own unit."""
    slot = roster.slots[sensor]
    return math.sqrt(roster.movement[slot] + 2 * roster.model.variances[slot]) / float(roster.weights[slot])
