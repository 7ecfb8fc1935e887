"""A recorded log as the plant."""

from fewsense.arrays import Floats
from fewsense.models.model import Model
from fewsense.simulators.feeds.feed import Feed, Sample


class LogFeed(Feed):
    """Readings and any inputs, a row per step. Logged inputs take the place of the scenario's."""

    def __init__(self, model: Model, readings: Floats, inputs: Floats | None) -> None:
        super().__init__(model)
        self._readings, self._inputs, self.steps = readings, inputs, len(readings)

    def advance(self, k: int, u: Floats) -> Sample:
        return Sample(self._readings[k], u if self._inputs is None else self._inputs[k])
