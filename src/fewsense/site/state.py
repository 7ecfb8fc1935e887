"""What is known of a site now."""

from fewsense.recording.heard_sensor import HeardSensor
from fewsense.selection.plans.plan import Plan, load_plan
from fewsense.site.changes import Changes
from fewsense.site.folder import Folder, Goal


class State:
    def __init__(self, folder: Folder, goal: Goal) -> None:
        self.folder, self.goal = folder, goal
        self.progress, self.changes = folder.load_progress(), Changes.load(folder.changes)
        self.plan: Plan | None = load_plan(folder.plan) if folder.plan.exists() else None
        self.sensors: list[HeardSensor] = []
        self.rows = 0
        """The sensors and rows of the log, as the recorder last had them."""
        self.is_worn_out = False
        """Whether the runtime finds that the model no longer fits."""

    @property
    def is_narrow(self) -> bool:
        """Whether the plan does without some sensors."""
        return self.plan is not None and len(self.plan.names) < self.plan.model.m

    def is_modelled(self, name: str) -> bool:
        return self.plan is not None and name in self.plan.model.sensor_index

    def unmodelled(self) -> dict[str, HeardSensor]:
        """The sensors in the log that are neither in the model nor retired, by their first names."""
        changes = self.changes
        named = {changes.history(s.name)[-1]: s for s in self.sensors if changes.latest(s.name) == s.name}
        return {
            name: s for name, s in named.items() if not (self.is_modelled(name) or changes.is_retired(s.name))
        }

    def unheard_names(self) -> list[str]:
        """Those in `changes.toml` that fit no sensor of the log."""
        return self.changes.unmatched(sensor.name for sensor in self.sensors)
