"""The messages of virtual sensors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fewsense.runtime.config.settings import Settings
from fewsense.runtime.config.topics import Topics
from fewsense.runtime.core.predicted_sensors import PredictedSensors
from fewsense.runtime.core.step import Step
from fewsense.selection.plans.plan import Plan


class VirtualSensors:
    def __init__(self, plan: Plan, settings: Settings) -> None:
        model, topics = plan.model, Topics(settings.name, settings.mqtt.max_topic_levels)
        if settings.virtual == "all":
            rows = np.setdiff1d(np.arange(model.m), plan.indices).tolist()
        else:
            rows = [model.find_sensor(name) for name in dict.fromkeys(settings.virtual)]
        self.names = [model.sensors[row] for row in rows]
        self.topics = [topics.virtual(name) for name in self.names]
        self._sensors = PredictedSensors(model, np.array(rows, dtype=np.intp))

    def messages(self, step: Step) -> Iterator[tuple[str, dict[str, Any]]]:
        values, stds = self._sensors.virtual(step)
        columns = self._sensors.sensors.tolist(), self.topics, values.tolist(), stds.tolist()
        for sensor, topic, value, std in zip(*columns, strict=True):
            trusted = step.trusts(sensor)
            yield (
                topic,
                {
                    "step": step.step,
                    "t": step.t,
                    "v": value,
                    "std": std,
                    "status": step.status,
                    "trusted": trusted,
                },
            )
