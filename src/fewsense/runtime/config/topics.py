"""The topics that a deployment publishes on."""

from fewsense.readings.topic_names import escape


class Topics:
    """What one deployment publishes."""

    def __init__(self, name: str) -> None:
        self.root = f"fewsense/{name}/"
        self.estimate = f"{self.root}estimate"
        self.shadow = f"{self.root}shadow"
        self.shadow_status = f"{self.root}shadow/status"
        self.status = f"{self.root}status"
        self.truth = f"{self.root}truth"
        self.rotation = f"{self.root}rotation"
        self.health = f"{self.root}health"

    def virtual(self, sensor: str) -> str:
        return f"{self.root}virtual/{escape(sensor)}"

    def sensor(self, sensor: str) -> str:
        return f"{self.root}sensor/{escape(sensor)}"
