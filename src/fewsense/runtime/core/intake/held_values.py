"""The values of sensors that report on change: how a hold starts, goes on and ends.

A held value is only as good as its evidence. It stands once its device has shown life, or is vouched for by
an availability topic, and it ends when any report of that device is lost.
"""

import math

import numpy as np

from fewsense.estimators.spread import Estimate, Spread
from fewsense.readings.reasons import Reason
from fewsense.runtime.core.filter.roster import Roster
from fewsense.runtime.core.intake.health import Health
from fewsense.runtime.core.ledger import Ledger
from fewsense.runtime.core.open_step import OpenStep
from fewsense.runtime.core.step import Belief

# With no availability topic, the steps for which a rotating sensor's report stands while it is listened to.
_TURN_HOLD = 100
_NO_SIGN_OF_CHANGE = frozenset(
    {Reason.MISSING, Reason.NON_FINITE, Reason.OUT_OF_RANGE, Reason.BAD_QUALITY, Reason.UNWANTED}
)


class HeldValues:
    """Positions are in steps. A sensor that reports on a period has no hold, and nothing here touches it."""

    def __init__(self, health: Health, ledger: Ledger) -> None:
        self._health, self._ledger = health, ledger
        self._changed: set[int] = set()
        self._unused: set[int] = set()
        """Sensors whose retained value is counted as dropped, until it stands."""

    def start_from(self, sensor: int, value: float, position: float | None) -> None:
        """Keep a retained value, unless a newer one is held."""
        hold = self._health.status(sensor).hold
        if hold is not None and not (hold.confirmed and hold.value is not None):
            hold.value = value
            self._unused.add(sensor)
            if position is not None and hold.seen_at is None:
                hold.since = hold.seen_at = position

    def take_old(self, sensor: int, value: float, position: float) -> bool:
        """A report from before the lateness window, which is taken only as a device's first word.

        Gateways stamp that with the value's last change. A later one shows a backlog, or a wrong clock.
        """
        hold = self._health.holds.get(sensor)
        if hold is None or position < hold.since:
            return False
        if first_word := hold.since == -math.inf or (position == hold.since and hold.value == value):
            hold.take(value, position, math.inf)
        else:
            self.lose_report(sensor, Reason.TOO_LATE)
            hold.since = position
        return first_word

    def alive(self, sensor: int, position: float) -> None:
        if sensor in self._health.holds:
            self._health.sign_of_life(sensor, position)

    def revive(self, sensor: int, *, vouched_for: bool = False) -> None:
        if hold := self._health.status(sensor).hold:
            hold.ended, hold.online = False, hold.online or vouched_for

    def end(self, sensor: int) -> None:
        if hold := self._health.status(sensor).hold:
            hold.forget()
            hold.ended = True

    def lose_report(self, sensor: int, reason: Reason) -> None:
        hold = self._health.holds.get(sensor)
        if hold and hold.stands and hold.value is not None and reason not in _NO_SIGN_OF_CHANGE:
            self._changed.add(sensor)
        self.end(sensor)

    def take_changed(self, taken: OpenStep) -> frozenset[int]:
        """The members that have reported a change since the last step, by an amount that is not known."""
        changed, self._changed = self._changed, set()
        return frozenset(changed.intersection(self._health.holds).difference(taken.values))

    def fill_turn(self, step: int, taken: OpenStep, turn: frozenset[int]) -> None:
        """A rotating sensor that has not changed is heard through its value, if that stands."""
        for sensor in turn:
            if (hold := self._health.status(sensor).hold) is None:
                continue
            if sensor in taken.values:
                hold.ended = False
                hold.take(taken.values[sensor], step, math.inf)
            elif hold.stands and hold.value is not None and (hold.online or step - hold.since < _TURN_HOLD):
                taken.values[sensor] = hold.value
                self._ledger.received[sensor] += not self._take_up(sensor)

    def at_close(self, step: int, taken: OpenStep, roster: Roster) -> dict[int, float]:
        """Take the step's reports, and return the values that stand for the sensors that made none."""
        health = self._health
        for sensor in health.holds.keys() & taken.values.keys():
            usual = _usual_change(roster, sensor)
            for offset, value, _ in taken.readings_of(sensor).entries:
                health.holds[sensor].take(value, step + offset, usual)
            health.sign_of_life(sensor, step + taken.offsets.get(sensor, 0.0))
        held = {s: value for s, value in health.held_values(step).items() if s not in taken.values}
        for sensor in self._unused.intersection(held) if self._unused else ():
            self._ledger.fused[sensor] += self._take_up(sensor)
        self._unused.difference_update(taken.values)
        return held

    def guess(self, belief: Belief, roster: Roster) -> Estimate:
        """With nothing else to go by, retained values are shown, untrusted, and kept out of the filter."""
        holds = self._health.holds
        values = [hold.value if (hold := holds.get(s)) and not hold.ended else None for s in roster.members]
        prior = Estimate(belief.estimate.x, belief.estimate.spread.sharing(None))
        return roster.estimator.update(prior, np.array(values, dtype=float) * roster.weights, belief.u)

    def _take_up(self, sensor: int) -> bool:
        """Whether its value is a retained one, which from now on is no longer counted as dropped."""
        if unused := sensor in self._unused:
            self._unused.remove(sensor)
            self._ledger.dropped[sensor, Reason.RETAINED] -= 1
        return unused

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
