"""The account of every reading: received = fused + waiting + dropped, per sensor, at all times."""

from array import array
from collections import Counter
from collections.abc import Mapping

from fewsense.readings.reasons import Reason


class Ledger:
    """Counts by the sensor's index in the full model."""

    def __init__(self, sensors: int) -> None:
        self.received = [0] * sensors
        self.fused = array("q", self.received)
        self.dropped: Counter[tuple[int, Reason]] = Counter()
        self.last_reason: dict[int, Reason] = {}
        self.off_time: Counter[int] = Counter()
        """Readings stamped more than two steps from when they came."""
        self.skew: dict[int, float] = {}
        """Stamp minus the present, in seconds, of the last such reading."""
        self._departed: Counter[str] = Counter()

    def take_over(self, old: "Ledger", shared: Mapping[int, int]) -> None:
        """Carry on another model's counts. Those of sensors that are gone stay in the totals."""
        for before, now in shared.items():
            self.received[now], self.fused[now] = old.received[before], old.fused[before]
        self.dropped.update({(shared[s], why): n for (s, why), n in old.dropped.items() if s in shared})
        self._departed = Counter(old.totals()) - Counter(self.totals())

    def totals(self) -> dict[str, int]:
        totals = {"received": sum(self.received), "fused": sum(self.fused)} | dict.fromkeys(Reason, 0)
        for (_, reason), count in list(self.dropped.items()):
            totals[reason] += count
        return {str(key): count + self._departed[key] for key, count in totals.items()}

    def drops_by_sensor(self) -> dict[int, dict[str, int]]:
        drops: dict[int, dict[str, int]] = {}
        for (sensor, reason), count in list(self.dropped.items()):
            if count:
                drops.setdefault(sensor, {})[reason.value] = count
        return drops
