"""The topics that a deployment publishes on."""

from fewsense.readings.topic_names import escape


class Topics:
    """What one deployment publishes."""

    def __init__(self, name: str, most_levels: int | None = None) -> None:
        self._most_levels = most_levels
        self.root = f"fewsense/{name}/"
        self.estimate = f"{self.root}estimate"
        self.shadow = f"{self.root}shadow"
        self.shadow_status = f"{self.root}shadow/status"
        self.status = f"{self.root}status"
        self.truth = f"{self.root}truth"
        self.rotation = f"{self.root}rotation"
        self.health = f"{self.root}health"

    def virtual(self, sensor: str) -> str:
        return self._within_depth(f"{self.root}virtual/{escape(sensor)}")

    def sensor(self, sensor: str) -> str:
        return self._within_depth(f"{self.root}sensor/{escape(sensor)}")

    def _within_depth(self, topic: str) -> str:
        """The slashes that are too many are escaped, as wildcards are."""
        if self._most_levels is None:
            return topic
        *upper, last = topic.split("/", self._most_levels - 1)
        return "/".join([*upper, last.replace("/", "%2F")])
