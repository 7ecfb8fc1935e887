"""The readings of the steps that have yet to close."""

from collections.abc import Iterable, Mapping

from fewsense.readings.reasons import Reason
from fewsense.runtime.core.intake.drops import Drops
from fewsense.runtime.core.open_step import OpenStep


class OpenSteps(dict[int, OpenStep]):
    """By step number. Whatever leaves unfused is counted."""

    def __init__(self, drops: Drops) -> None:
        self._drops = drops

    def has_heard(self, sensor: int) -> bool:
        return any(sensor in step.values for step in self.values())

    def drop(self, step: OpenStep, sensors: Iterable[int], reason: Reason) -> None:
        for sensor, count in step.counts_of(sensors):
            for _ in range(count):
                self._drops.count(sensor, reason)
            for table in (step.values, step.offsets, step.several):
                table.pop(sensor, None)

    def drop_before(self, number: float, reason: Reason) -> None:
        for step in [self.pop(old) for old in list(self) if old < number]:
            self.drop(step, step.values, reason)

    def take_over(self, old: "OpenSteps", shared: Mapping[int, int]) -> None:
        for number, step in old.items():
            old.drop(step, step.values.keys() - shared.keys(), Reason.UNWANTED)
            self[number] = step.renumbered(shared)
